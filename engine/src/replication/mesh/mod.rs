//! The mesh: every node takes writes, and all end up with the same data. `docs/mesh.md` is its manual.
//!
//! Each operation becomes an [`entry`], which the [`merge_writer`] logs in one record with the rows that it
//! merged. A node [`feed`]s every peer the entries that the peer's [`progress`] lacks. They come from the
//! log, or from [`hints`] if the log no longer has them. If neither has them, the peer gets a [`full_sync`].

mod accounts;
mod entry;
mod feed;
mod full_sync;
mod hints;
mod intake;
mod join;
mod members;
mod merge_writer;
mod operator;
mod outbox;
mod peer;
mod progress;
mod protocol;
mod queue;
mod readings;
mod receive;
mod rejoin;
mod roster;
mod settings;
mod status;
mod time;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::Mutex;
use tokio::sync::Notify;

pub(crate) use merge_writer::{Author, MergeOutcome};
pub(crate) use progress::watermarks;
pub(crate) use queue::QueueError;
pub(super) use settings::check_setting;
pub(crate) use status::is_merging;

use super::AckError;
use super::peer::Peers;
use crate::config::{AckMode, MeshConfig};
use crate::host::{Address, Host, Signal, Task};
use crate::log::{Holds, Position};
use crate::marks::Mark;
use crate::notices::Notice;
use crate::series::{Origin, SeriesError, Stamp};
use crate::store::{Commit, Store, StoreError};
use intake::Intake;
use members::Members;
use progress::{VersionVector, Watermark};
use queue::MergeQueue;
use receive::Inbound;
use roster::Roster;
use time::MeshTime;

const HOLD: &str = "mesh";

pub(crate) struct Mesh {
    host: Host,
    config: MeshConfig,
    store: Arc<Store>,
    peers: Arc<Peers>,
    /// The origin of this process.
    origin: Origin,
    /// The latest stamp seen. Only the holder of this lock may add to the log, so that the entries of each
    /// origin are logged in the order of their sequence numbers.
    clock: tokio::sync::Mutex<Stamp>,
    /// The last record that changed this node's progress. It may not be durable yet.
    head: Arc<Signal<Watermark>>,
    /// Read-locked while this node makes an entry of its own, so that [`Mesh::hold_own_writes`] can pause
    /// those.
    own_writes: Arc<tokio::sync::RwLock<()>>,
    members: Arc<Members>,
    pub time: MeshTime,
    /// Notified when a peer's removal needs more transactions, which the task that expires points then runs.
    pub(super) sweep_begun: Notify,
    inbound: Signal<Inbound>,
    intake: Signal<Intake>,
    queue: MergeQueue,
    hints_discarded: AtomicU64,
    full_syncs_sent: AtomicU64,
    feeders: Mutex<BTreeMap<Address, Task>>,
    tasks: Mutex<Vec<Task>>,
}

impl Mesh {
    /// Keeps the whole log, because until the peers have reported, any of it may be needed.
    pub(super) fn hold_everything(holds: &Holds) {
        holds.set(HOLD, Position::ZERO);
    }

    /// Joins the mesh and starts its tasks. The store's gate must be open.
    pub(super) async fn start(
        config: MeshConfig,
        store: Arc<Store>,
        peers: Arc<Peers>,
    ) -> Result<Arc<Mesh>, StoreError> {
        let host = peers.host.clone();
        let latest = store.latest();
        let progress = Arc::new(VersionVector::logged(latest.settings_under(progress::KEY_PREFIX)));
        let (queue, jobs) = MergeQueue::new(config.receiver_queue_depth);
        let origin = Origin { node: config.node_id, incarnation: host.random_u64() };
        let head = Arc::new(Signal::new(Watermark { position: latest.position(), progress }));
        let members = Arc::new(Members::new(&config, store.clone(), origin));
        let time = MeshTime {
            host: host.clone(),
            config: config.clone(),
            members: members.clone(),
            head: head.clone(),
        };
        let mesh = Arc::new(Mesh {
            origin,
            head,
            members,
            time,
            host,
            config,
            store,
            peers,
            queue,
            clock: Default::default(),
            own_writes: Arc::default(),
            sweep_begun: Notify::new(),
            inbound: Signal::default(),
            intake: Signal::default(),
            hints_discarded: AtomicU64::new(0),
            full_syncs_sent: AtomicU64::new(0),
            feeders: Mutex::default(),
            tasks: Mutex::default(),
        });
        mesh.join().await.map_err(SeriesError::into_store_error)?;
        let host = &mesh.host;
        *mesh.tasks.lock() = vec![
            host.spawn(mesh.clone().maintain()),
            host.spawn(mesh.clone().merge_queued(jobs)),
            host.spawn(mesh.clone().watch_removed()),
        ];
        Ok(mesh)
    }

    /// Pauses this node's own writes until the result is dropped. It still merges its peers' entries.
    pub async fn hold_own_writes(&self) -> impl Send + use<> {
        self.own_writes.clone().write_owned().await
    }

    pub(super) fn stop(&self) {
        self.intake.set(Intake::Stopped);
        self.tasks.lock().clear();
        self.feeders.lock().clear();
    }

    /// Waits until `commit` is on this disk and, under `sync_quorum`, until enough peers hold all
    /// that this node had made by then. Returns how many do.
    pub async fn acknowledge(&self, commit: Commit) -> Result<usize, AckError> {
        let host = &self.host;
        let policy = self.config.replication;
        let needed = match policy.mode.unwrap_or(AckMode::Async) {
            AckMode::Async => 0,
            AckMode::SyncQuorum => {
                policy.min_acks.of(self.members.roster.read(|roster| roster.active(host.now())))
            }
        };
        let sequence = VersionVector::logged_of(&commit, self.origin);
        commit.wait_durable().await?;
        let held = |roster: &Roster| roster.holders(self.origin, sequence);
        let timeout = policy.ack_timeout_ms.get();
        host.timeout(timeout, self.members.roster.wait_until(|roster| held(roster) >= needed))
            .await;
        match self.members.roster.read(held) {
            held if held >= needed => Ok(held),
            held => {
                Mark::AcknowledgementTimedOut.hit();
                let reason = format!(
                    "only {held} of the {needed} required peers acknowledged the write within \
                     {timeout:?}; {}: this node has it and goes on delivering it",
                    Notice::OutcomeUnknown
                );
                Err(AckError::Unconfirmed { held, reason })
            }
        }
    }
}
