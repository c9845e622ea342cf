//! The state that the log produces: SQLite databases, each a file.
//!
//! Clients read through a [`View`] and write through a [`Transaction`]. Replication reaches the
//! log through the current [`History`], and decides by the [`Gate`] whether clients may write.
//!
//! SQLite runs on the calling task. Its pages come from [`pages`], which ensures that the database files
//! are never ahead of the log, and that readers see a commit only once it is durable and acknowledged.
//!
//! These hold for each history, and are asserted where the state changes:
//!
//! - Records are installed in the order of the log, each once, and none that the log lacks.
//! - The state that new readers see never goes back. It is installed and durable.
//! - A checkpoint is at a durable position, and never before the last one.
//! - A node adds a record of its own only when it has installed the whole log.
//! - A version of a page or of the catalog is kept while any reader can see it.

mod barrier;
mod catalog;
mod changes;
mod checkpoint;
mod checksum;
mod collations;
mod commit;
mod connection_cache;
mod copies;
mod coverage;
mod digest;
mod directory;
mod error;
mod file_watch;
mod filter;
mod follower;
mod history;
mod journal;
mod manifest;
mod open_stages;
mod options;
mod pages;
mod partitions;
mod pause;
mod quorum;
mod reader_space;
mod replay;
mod restoration;
pub(crate) mod rowid_names;
mod salvage;
mod set_aside;
mod setting;
mod snapshot;
mod spool;
mod sqlite;
mod tail;
#[cfg(test)]
mod tests;
mod timeline;
mod transaction;
mod versions;
mod view;

use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

pub(crate) use barrier::BarrierWatch;
pub(crate) use catalog::{Settings, staged_for};
pub(crate) use changes::{bindable, check_rows_can_be_found, loggable};
pub(crate) use checksum::table_checksum;
pub(crate) use collations::{SORT_KEY_FUNCTION, collation_of, sort_key};
pub(crate) use commit::{Commit, Gate};
pub(crate) use copies::{ForeignTransaction, MARKER_PREFIX, Replacement, Stage, marker_key};
pub(crate) use digest::{DatabaseDigest, TableDigest};
pub(crate) use directory::{SetAsideKind, log_directory};
pub(crate) use error::{BadSetting, StoreError};
pub(crate) use filter::{TableFilter, full_text_index_of, full_text_key_of};
pub(crate) use follower::FollowerOptions;
pub(crate) use history::History;
pub(crate) use manifest::Manifest;
pub(crate) use options::StoreOptions;
pub(crate) use pages::{PAGE_BYTES, SchemaStamp, TRAILER_BYTES};
pub(crate) use partitions::{PARTITIONS_CONSTRAINT, Partitions};
pub(crate) use quorum::Stall;
pub(crate) use reader_space::{Lease, ReaderSpace};
pub(crate) use restoration::Restoration;
pub(crate) use set_aside::{ChangeRow, SetAsideHistory, describe, value_to_json};
pub(crate) use setting::{Setting, SettingGroup};
pub(crate) use snapshot::{Install, PageCheck, Snapshot};
pub(crate) use spool::Spool;
pub use sqlite::configure_sqlite;
pub(crate) use sqlite::{
    Interrupt, PrivateConnection, SetUp, TextOrder, create_collation, quote,
    read_unless_over_limit, schema_alias, set_last_insert_rowid, with_memory_limit,
};
pub(crate) use timeline::{Acknowledger, Coverage};
pub(crate) use transaction::Transaction;
pub(crate) use view::{Scope, View};

use crate::config::StorageConfig;
use crate::host::{DiskLock, Host, Signal};
use crate::log::{Body, Halt, Holds, Lineage, NodeId, Position, StateFile};
use crate::notices::Notice;
use connection_cache::ConnectionCache;
use directory::{Directory, NodeFile, SetAsideEntry};
use options::CheckSetting;
use pages::Pool;
use pause::PauseFile;
use sqlite::SqliteConnector;

pub(crate) struct Store {
    context: Arc<StoreContext>,
    directory: Directory,
    history: Mutex<Arc<History>>,
    /// Locked for the length of a snapshot install.
    node_file: Arc<tokio::sync::Mutex<NodeFile>>,
    /// A copy of the node file's list of set-aside histories, which can be read without waiting for an
    /// install.
    set_aside_entries: Arc<Mutex<Vec<SetAsideEntry>>>,
    disk_lock: Mutex<Option<DiskLock>>,
}

/// What all of a node's histories share.
struct StoreContext {
    host: Host,
    config: StorageConfig,
    node: NodeId,
    follower: Option<FollowerOptions>,
    /// Set while an operator has paused replay: no record after this position is applied.
    paused_after: Signal<Option<Position>>,
    /// The lineage of the source for which this replicant last went back to a fork. See
    /// [`Store::awaited_history`].
    awaited_lineage: Mutex<Option<Lineage>>,
    holds: Arc<Holds>,
    gate: Signal<Gate>,
    acknowledger: Acknowledger,
    stall: Signal<Option<Stall>>,
    /// Held while a new history has the same database files as one that still takes readers. The new one
    /// starts no checkpoint until then.
    shared_files: tokio::sync::Mutex<()>,
    pool: Arc<Pool>,
    reader_space: Arc<ReaderSpace>,
    connector: SqliteConnector,
    connected: ConnectionCache,
    check_setting: CheckSetting,
    copy_refusal: &'static str,
    /// Idle read connections for statements that name no database.
    idle_readers: Mutex<Vec<catalog::ReadConnection>>,
}

impl Store {
    /// Opens or creates a data directory and recovers it. The gate starts closed.
    pub async fn open(
        host: &Host,
        root: &Path,
        options: StoreOptions,
    ) -> Result<Arc<Store>, StoreError> {
        let directory = Directory { host: host.clone(), root: root.to_owned() };
        let claiming = directory.clone();
        let claim = host.blocking(move || claiming.claim()).await?;
        Store::assemble(directory, claim, options).await
    }

    async fn assemble(
        directory: Directory,
        (disk_lock, node): (DiskLock, NodeFile),
        options: StoreOptions,
    ) -> Result<Arc<Store>, StoreError> {
        let Directory { host, root } = &directory;
        let disk = host.disk.clone();
        let directory_root = root.clone();
        let pause = match options.follower {
            Some(_) => host.blocking(move || PauseFile::load(&*disk, &directory_root)).await?,
            None => None,
        };
        let pause = pause.unwrap_or_default();
        let pool = Pool::new(host, root, options.config.page_memory_bytes);
        let reader_space =
            ReaderSpace::new(host, root, options.config.reader_max_bytes, pool.clone());
        let context = Arc::new(StoreContext {
            host: host.clone(),
            config: options.config,
            node: node.id,
            follower: options.follower,
            paused_after: Signal::new(pause.after),
            awaited_lineage: Mutex::default(),
            holds: options.holds,
            gate: Signal::new(Gate::Closed("this server is starting".into())),
            acknowledger: options.acknowledger,
            stall: Signal::new(None),
            shared_files: ().into(),
            pool,
            connector: SqliteConnector::new(host, root, reader_space.clone(), options.set_up),
            reader_space,
            connected: ConnectionCache::default(),
            check_setting: options.check_setting,
            copy_refusal: options.copy_refusal,
            idle_readers: Mutex::default(),
        });
        let layout = directory.layout(node.current);
        let history = History::open(context.clone(), layout, options.set_aside_from).await?;
        let store = Arc::new(Store {
            context,
            directory,
            history: Mutex::new(history.clone()),
            set_aside_entries: Arc::new(Mutex::new(node.set_aside.clone())),
            node_file: Arc::new(node.into()),
            disk_lock: Mutex::new(Some(disk_lock)),
        });
        if history.replay.read(|replay| replay.has_given_up) {
            store.set_aside_after(history.applied()).await?;
        }
        Ok(store)
    }

    /// Syncs the log, checkpoints, and frees the data directory.
    pub async fn close(&self) -> Result<(), StoreError> {
        self.set_gate(Gate::Closed(Notice::Stopping.phrase().into()));
        let _no_install_runs = self.node_file.lock().await;
        let history = self.history();
        let closed = history.close(history.usual_reach()).await;
        self.disk_lock.lock().take();
        closed
    }

    async fn save_node_file(&self, node: &NodeFile) -> Result<(), StoreError> {
        let directory = self.directory.clone();
        let node = node.clone();
        let save = move || node.save(&*directory.host.disk, &directory.root);
        Ok(self.context.host.blocking_with_descriptors(save).await?)
    }

    pub fn node(&self) -> NodeId {
        self.context.node
    }

    pub fn root(&self) -> &Path {
        &self.directory.root
    }

    pub fn config(&self) -> &StorageConfig {
        &self.context.config
    }

    pub fn holds(&self) -> &Holds {
        &self.context.holds
    }

    /// The history in use now.
    pub fn history(&self) -> Arc<History> {
        self.history.lock().clone()
    }

    /// The history in use, once no snapshot is being installed and all of its log is durable.
    pub async fn quiet_history(&self) -> Result<Arc<History>, Halt> {
        let _no_install_runs = self.node_file.lock().await;
        let history = self.history();
        history.log.wait_durable(history.log.tip().position).await?;
        history.log.halt().map_or(Ok(history), Err)
    }

    /// Sets whether clients may write. Once a call that closes the gate has returned, no client adds
    /// another record.
    pub fn set_gate(&self, gate: Gate) {
        self.context.gate.set(gate);
        drop(self.history().timeline.lock());
    }

    pub fn check_writable(&self) -> Result<(), StoreError> {
        self.context.gate.read(Gate::check)?;
        Ok(self.history().check_failure()?)
    }

    pub async fn view(&self) -> View {
        self.history().view().await
    }

    /// Waits for a quorum and for the database's write lock. Cancelling loses nothing.
    pub async fn begin(&self, database: &str) -> Result<Transaction, StoreError> {
        self.check_writable()?;
        Transaction::begin(self.history(), database).await
    }

    /// A commit that stands for everything written so far. A write that changed nothing must wait for it,
    /// because that write may be the retry of one that did change something and is not yet safe.
    pub fn latest(&self) -> Commit {
        self.history().latest()
    }

    /// Creates a database. Returns `None` if it exists already.
    pub async fn create_database(&self, name: &str) -> Result<Option<Commit>, StoreError> {
        catalog::check_name(name)?;
        let history = self.history();
        history.admit().await?;
        let sequencer = history.sequencer()?;
        if sequencer.catalog().get(name).is_some() {
            return Ok(None);
        }
        self.context.check_not_copy(sequencer.catalog(), name)?;
        sequencer.commit_to_catalog(Body::CreateDatabase { database: name }).map(Some)
    }

    /// Waits for the database's write lock. `None` if there is no such database.
    pub async fn drop_database(&self, name: &str) -> Result<Option<Commit>, StoreError> {
        self.check_writable()?;
        let history = self.history();
        let (database, _lock) = match history.lock(name).await {
            Err(StoreError::UnknownDatabase(_)) => return Ok(None),
            locked => locked?,
        };
        history.context.check_not_copy(&history.catalog(), name)?;
        history.admit().await?;
        history
            .sequencer()?
            .commit_to_catalog(Body::DropDatabase { database: &database.name })
            .map(Some)
    }

    pub fn reader_space(&self) -> &Arc<ReaderSpace> {
        &self.context.reader_space
    }

    pub fn private_connection(&self) -> Result<PrivateConnection, StoreError> {
        self.context.connector.open_private()
    }
}
