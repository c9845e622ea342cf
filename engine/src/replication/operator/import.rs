//! A database that arrives as pages. They go through the log like any write, under a name that no
//! client can see until the last has come.

use std::io;
use std::sync::Arc;

use super::{Console, OperatorError, OperatorRequest};
use crate::host::Address;
use crate::replication::peer::MessageKind;
use crate::series::take_over_maintenance;
use crate::store::{Commit, History, Replacement, Stage, Store, StoreError};

/// The store's end of an import. If it is dropped unfinished, the server discards what it has taken.
pub(crate) struct Importer {
    history: Arc<History>,
    database: String,
    stage: Stage,
}

impl Importer {
    pub async fn start(store: &Store, database: &str) -> Result<Importer, StoreError> {
        if let Some(taken) = store.view().await.database(database) {
            return Err(StoreError::NameTaken(taken.to_owned()));
        }
        let history = store.history();
        let stage = history.stage(database).await?;
        Ok(Importer { history, database: database.to_owned(), stage })
    }

    /// Adds whole pages, in order.
    pub async fn write(&mut self, pages: &[u8]) -> Result<(), StoreError> {
        self.stage.write(pages).await
    }

    pub async fn finish(self) -> Result<Commit, StoreError> {
        let database = self.database.as_str();
        let with = Some(self.stage);
        // With no marker it is an ordinary database, and no copy of anything.
        let replacement = Replacement { database, with, keep_as: None, expected: None, marker: "" };
        let replaced = self.history.replace_copy(replacement).await?;
        Ok(take_over_maintenance(&self.history, database).await?.unwrap_or(replaced))
    }
}

impl Console {
    /// Sends a running server `chunks` of pages.
    pub async fn import(
        &self,
        address: &Address,
        database: &str,
        chunks: impl Iterator<Item = io::Result<Vec<u8>>>,
    ) -> Result<(), OperatorError> {
        let mut line = self.open(address).await?;
        line.ask::<()>(&OperatorRequest::Import { database: database.to_owned() }).await?;
        for chunk in chunks {
            let pages = chunk.map_err(OperatorError::Input)?;
            let sent =
                line.link.sender.send_with(MessageKind::Pages, |output| output.extend(pages)).await;
            if let Err(error) = sent {
                // The server may have said why before it hung up.
                return line.reply::<()>().await.and(Err(line.broke(error)));
            }
        }
        line.ask(&OperatorRequest::EndImport).await
    }
}
