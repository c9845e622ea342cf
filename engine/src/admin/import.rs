//! `understudy import`, which creates a database from pages. The pages go through the log like any write,
//! under a name that no client can see until the last page has arrived.

use std::io;
use std::path::Path;
use std::sync::Arc;

use futures_util::future::LocalBoxFuture;

use super::{CommandError, Console, OperatorError, OperatorRequest, permissions};
use crate::config::Config;
use crate::host::{Address, Host};
use crate::log::Level;
use crate::replication::stream::{PageSource, send_pages};
use crate::series::take_over_maintenance;
use crate::sql;
use crate::store::{Commit, Gate, History, Replacement, Stage, Store, StoreError, StoreOptions};

/// Makes a new database from pages.
#[derive(Clone, Debug)]
pub struct Import {
    database: String,
}

impl Import {
    /// Fails for a name that no import may take.
    pub fn new(database: &str) -> Result<Import, CommandError> {
        if sql::is_reserved_database(database) {
            let reason =
                format!("{database} is a system database; choose another name with --database");
            return Err(OperatorError::Impossible(reason).into());
        }
        Ok(Import { database: database.to_owned() })
    }

    /// Sends `chunks`, each of whole pages, to the running server at `target`.
    pub fn run<'a>(
        &'a self,
        host: &'a Host,
        config: &'a Config,
        target: &'a Address,
        chunks: &'a mut dyn Iterator<Item = io::Result<Vec<u8>>>,
    ) -> LocalBoxFuture<'a, Result<(), CommandError>> {
        Box::pin(async move {
            Ok(Console::new(host, config)?.import(target, &self.database, chunks).await?)
        })
    }

    /// Like [`Import::run`], into the directory of a single server that is not running.
    pub(crate) async fn run_at_rest(
        &self,
        host: &Host,
        config: &Config,
        directory: &Path,
        chunks: impl Iterator<Item = io::Result<Vec<u8>>>,
    ) -> Result<(), CommandError> {
        // Any other file shows that the directory belongs to a server that replicates, whose log must not be
        // changed offline.
        let is_plain = |name: &String| {
            name.starts_with("history-")
                || ["backups", "lock", "node", "lost+found"].contains(&name.as_str())
        };
        let names = host.disk.list(directory).unwrap_or_default();
        if config.replicates() || !names.iter().all(is_plain) {
            return Err(OperatorError::Impossible(format!(
                "{} is not a single server's; start its server, and import into its address",
                directory.display()
            ))
            .into());
        }
        let options = StoreOptions::plain(config.storage.clone(), sql::set_up(host));
        let store = Store::open(host, directory, options).await?;
        permissions::set_readers(host, directory, config.storage.readable_by);
        store.set_gate(Gate::Open);
        let imported = async {
            let mut importer = Importer::start(&store, &self.database).await?;
            for chunk in chunks {
                importer.stage.write(&chunk.map_err(OperatorError::Input)?).await?;
            }
            Ok::<_, CommandError>(importer.finish().await?.wait_durable().await?)
        };
        let imported = imported.await;
        let closed = store.close().await;
        imported.and(closed.map_err(CommandError::from))
    }
}

/// The store's end of an import. If it is dropped unfinished, the server discards what it has taken.
pub(crate) struct Importer {
    history: Arc<History>,
    database: String,
    /// The hidden database that takes the pages, which must be whole and in order.
    pub stage: Stage,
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

    pub async fn finish(self) -> Result<Commit, StoreError> {
        let database = self.database.as_str();
        let with = Some(self.stage);
        // An empty marker makes the result an ordinary database, and not a cross-cluster copy.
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
        let mut session = self.open(address).await?;
        if session.link.level < Level::CURRENT {
            return Err(OperatorError::Impossible(format!(
                "{address} is at {}, and may lack what the file's tables need; upgrade it first, \
                 or import with its own binary",
                session.link.level
            )));
        }
        session.ask::<()>(&OperatorRequest::Import { database: database.to_owned() }).await?;
        match send_pages(&mut session.link.sender, &mut FilePages(chunks)).await {
            Ok(read) => read.map_err(OperatorError::Input)?,
            // The server may have said why before it hung up.
            Err(error) => return session.reply::<()>().await.and(Err(session.broke(error))),
        }
        session.ask(&OperatorRequest::EndImport).await
    }
}

/// The pages of the file to import.
struct FilePages<I>(I);

impl<I: Iterator<Item = io::Result<Vec<u8>>>> PageSource for FilePages<I> {
    type Error = io::Error;

    async fn next_pages(&mut self) -> io::Result<Option<Vec<u8>>> {
        self.0.next().transpose()
    }
}
