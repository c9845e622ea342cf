//! The master's side of cross-cluster replication. [`offers`] and [`groups`] make the decisions, and the
//! other files carry them out.

mod feed;
mod footprint;
pub(super) mod groups;
mod offers;
mod operator;
mod receivers;
mod serve;
mod status;

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::task::Intent;
use crate::host::Timestamp;
use crate::log::Position;
use crate::replication::Leadership;
use crate::replication::peer::Peers;
use crate::store::{BadSetting, Commit, Store, StoreError, Transaction};
use footprint::Shapes;
use groups::OpenGroup;
use receivers::KnownReceiver;

/// The name of the hold that keeps the log from the lowest position that any receiver still needs.
pub(super) const HOLD: &str = "cross_cluster";

pub(crate) struct Master {
    store: Arc<Store>,
    peers: Arc<Peers>,
    leadership: Leadership,
    /// The recent tasks of each database. A commit takes the entry out while it holds the database's write
    /// lock, and puts it back afterwards.
    recent_tasks: Mutex<BTreeMap<String, RecentTasks>>,
    /// When each receiver last spoke to this node, by its id.
    last_heard: Mutex<BTreeMap<u64, Timestamp>>,
}

/// What grouping needs to know of a database's latest tasks.
#[derive(Default)]
struct RecentTasks {
    /// The position of the last task. The other fields are valid only while that is the database's last
    /// change.
    last: Position,
    shapes: Shapes,
    group: OpenGroup,
}

pub(super) fn check_setting(key: &str, value: &str) -> Result<(), BadSetting> {
    offers::check_setting(key, value)?;
    receivers::check_setting(key, value)
}

impl Master {
    pub(super) fn new(store: Arc<Store>, peers: Arc<Peers>, leadership: Leadership) -> Arc<Master> {
        Arc::new(Master {
            store,
            peers,
            leadership,
            recent_tasks: Default::default(),
            last_heard: Default::default(),
        })
    }

    /// The task that updates the hold on the log. It runs on standbys too, so that a promoted standby has the
    /// tasks that the receivers still need.
    pub(super) async fn keep_holding(self: Arc<Master>) {
        loop {
            self.hold();
            if !self.leadership.leads() {
                self.recent_tasks.lock().clear();
            }
            self.peers.host.sleep(self.peers.heartbeat).await;
        }
    }

    /// The known receivers, each with its report limited to what it has of this server's history.
    fn known_receivers(&self, latest: &Commit) -> impl Iterator<Item = KnownReceiver> {
        let lineage = self.store.history().log().lineage();
        receivers::all(latest)
            .map(move |known| KnownReceiver { report: known.report.within(&lineage), ..known })
    }

    fn hold(&self) {
        let latest = self.store.latest();
        let reports: Vec<_> = self.known_receivers(&latest).map(|known| known.report).collect();
        let floors =
            offers::plan(&latest).into_iter().map(|offered| offers::floor(&offered, &reports));
        self.store.holds().set(HOLD, floors.min().unwrap_or(Position::MAX));
    }

    /// Commits a client's transaction. If its database has ever been enabled, the record says what
    /// the client did and which group it belongs to.
    ///
    /// Grouping here, and not when tasks are sent, means that the schema is the one that the rows
    /// were written under, and that every server and receiver sees the same groups.
    pub async fn commit(
        &self,
        mut transaction: Transaction,
        intent: Option<Intent>,
    ) -> Result<Commit, StoreError> {
        let key = offers::OFFERS.at(transaction.database()).key().to_owned();
        if self.store.latest().setting(&key).is_none() {
            return transaction.commit().await;
        }
        let tail = self.recent_tasks.lock().remove(&key);
        let mut tail =
            tail.filter(|tail| tail.last == transaction.last_change()).unwrap_or_default();
        let mut is_task = false;
        let commit = transaction.commit_annotated(|sqlite, changes, remarks| {
            let intent = intent.unwrap_or_else(|| Intent::guess(changes));
            let footprint = tail.shapes.footprint(sqlite, changes, &intent);
            let intent = tail.shapes.refine(sqlite, intent);
            intent.write_note(tail.group.admit(footprint), remarks);
            is_task = true;
        });
        let commit = commit.await?;
        if is_task {
            tail.last = commit.position();
            tail.group.name(tail.last);
        }
        self.recent_tasks.lock().insert(key, tail);
        Ok(commit)
    }
}
