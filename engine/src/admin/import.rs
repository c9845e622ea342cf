//! `understudy import`, once its file has been rewritten as the store's pages.

use std::io;
use std::path::Path;

use super::{CommandError, permissions};
use crate::config::Config;
use crate::host::{Address, Host};
use crate::replication::operator::{Console, Importer, OperatorError};
use crate::sql;
use crate::store::{Gate, Store, StoreOptions};

/// Makes a new database from pages.
#[derive(Clone, Debug)]
pub struct Import {
    database: String,
}

impl Import {
    /// Fails for a name that no import may take.
    pub fn new(database: &str) -> Result<Import, CommandError> {
        if sql::is_system_database(database) {
            let reason =
                format!("{database} is a system database; choose another name with --database");
            return Err(OperatorError::Impossible(reason).into());
        }
        Ok(Import { database: database.to_owned() })
    }

    /// Sends `chunks`, each of whole pages, to the running server at `target`.
    pub async fn run(
        &self,
        host: &Host,
        config: &Config,
        target: &Address,
        chunks: impl Iterator<Item = io::Result<Vec<u8>>>,
    ) -> Result<(), CommandError> {
        Ok(Console::new(host, config)?.import(target, &self.database, chunks).await?)
    }

    /// Like [`Import::run`], into the directory of a single server that is not running.
    pub(crate) async fn run_at_rest(
        &self,
        host: &Host,
        config: &Config,
        directory: &Path,
        chunks: impl Iterator<Item = io::Result<Vec<u8>>>,
    ) -> Result<(), CommandError> {
        // A directory with any other file has a log that is not its alone.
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
                importer.write(&chunk.map_err(OperatorError::Input)?).await?;
            }
            Ok::<_, CommandError>(importer.finish().await?.wait_durable().await?)
        };
        let imported = imported.await;
        let closed = store.close().await;
        imported.and(closed.map_err(CommandError::from))
    }
}
