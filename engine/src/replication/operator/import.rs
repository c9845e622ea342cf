//! A database that arrives as pages. They go through the log like any write, under a name that no
//! client can see until the last has come.

use std::sync::Arc;

use super::{Console, OperatorError, Request};
use crate::host::{Address, Host};
use crate::replication::peer::Kind;
use crate::series::take_over_tending;
use crate::store::{Commit, History, Replacement, Stage, Store, StoreError};

pub(crate) struct Import {
    host: Host,
    history: Arc<History>,
    database: String,
    /// `None` once it is finished.
    stage: Option<Stage>,
}

impl Import {
    pub async fn start(host: &Host, store: &Store, database: &str) -> Result<Import, StoreError> {
        if let Some(taken) = store.view().await.database(database) {
            return Err(StoreError::NameTaken(taken.to_owned()));
        }
        let history = store.history();
        let stage = Some(history.stage(database).await?);
        Ok(Import { host: host.clone(), history, database: database.to_owned(), stage })
    }

    /// Adds whole pages, in order.
    pub async fn write(&mut self, pages: &[u8]) -> Result<(), StoreError> {
        self.stage.as_mut().ok_or(StoreError::Overtaken)?.write(pages).await
    }

    pub async fn finish(&mut self) -> Result<Commit, StoreError> {
        let (database, with) = (self.database.as_str(), self.stage.take());
        // With no marker it is an ordinary database, and no copy of anything.
        let replacement = Replacement { database, with, keep_as: None, expected: None, marker: "" };
        let replaced = self.history.replace_copy(replacement).await?;
        Ok(take_over_tending(&self.history, database).await?.unwrap_or(replaced))
    }
}

impl Drop for Import {
    fn drop(&mut self) {
        // An empty write fails if a later import has taken the name, whose stage must then stay.
        if let Some(mut stage) = self.stage.take() {
            let (history, database) = (self.history.clone(), self.database.clone());
            self.host.detach(async move {
                if stage.write(&[]).await.is_ok() {
                    let _ = history.discard_stage(&database).await;
                }
            });
        }
    }
}

impl Console {
    /// Sends a running server the chunks of pages that `next` gives.
    pub async fn import(
        &self,
        address: &Address,
        database: &str,
        mut next: impl FnMut() -> Result<Option<Vec<u8>>, OperatorError>,
    ) -> Result<(), OperatorError> {
        let mut line = self.open(address).await?;
        line.ask::<()>(&Request::Import { database: database.to_owned() }).await?;
        while let Some(pages) = next()? {
            let sent = line.link.sender.send_with(Kind::Pages, |output| output.extend(pages)).await;
            if let Err(error) = sent {
                // The server may have said why before it hung up.
                return line.reply::<()>().await.and(Err(line.broke(error)));
            }
        }
        line.ask(&Request::EndImport).await
    }
}
