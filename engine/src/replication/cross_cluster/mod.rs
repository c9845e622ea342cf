//! Cross-cluster replication: a receiving cluster pulls the transactions of chosen databases from a
//! master cluster, and commits each as one of its own.
//!
//! A task is a record of the master's log and its id is the record's position, so the log is the
//! send queue. All that either side must remember is settings in its own log, which its standbys
//! carry through a failover. Each database's progress commits with its rows.

mod master;
mod protocol;
mod receiver;
mod task;

use std::sync::Arc;

pub(crate) use master::Master;
pub use master::groups::group_tasks;
pub(crate) use receiver::{Receiver, TaskState, applied, detach};
pub(crate) use task::{ExecutionSet, Intent, Operation};

use super::peer::{PeerError, PeerSession, Peers};
use super::{Leadership, NodeReport};
use crate::config::{Config, CrossClusterMode};
use crate::host::Task;
use crate::log::{Holds, Position};
use crate::store::{BadSetting, Store, StoreError};

/// What a client is told when it writes to a receiver's copy.
pub(crate) const COPY_REFUSAL: &str =
    "it is a copy from another cluster; write there, or CALL cross_cluster_detach";

/// The most tasks that a status call returns.
pub(crate) const SHOWN_TASKS_MAX: usize = 10_000;

/// This node's side of cross-cluster replication, master or receiver. It exists whether or not the node leads
/// its cluster.
pub(crate) struct CrossCluster {
    pub side: Side,
    task: parking_lot::Mutex<Option<Task>>,
}

pub(crate) enum Side {
    Master(Arc<Master>),
    Receiver(Arc<Receiver>),
}

/// Why an operator's call did nothing.
#[derive(Debug, thiserror::Error)]
pub(crate) enum CallError {
    #[error("{0}")]
    Invalid(String),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// One database, as either side sees it.
pub(crate) struct DatabaseStatus {
    pub name: String,
    pub is_enabled: bool,
    pub execution_set: Option<ExecutionSet>,
    pub state: &'static str,
    /// On a receiver: the master's position up to which the copy has everything.
    pub applied: Option<Position>,
}

/// The name of the metric by which a master or a receiver reports that it is stopped.
pub(crate) const STOPPED: &str = "cross_cluster_stopped";
const STOPPED_HELP: &str = "1 if an operator or a failed task has stopped replication.";

impl CrossCluster {
    pub(super) fn hold_everything(config: &Config, holds: &Holds) {
        if config.cross_cluster.as_ref().is_some_and(|own| own.mode == CrossClusterMode::Master) {
            holds.set(master::HOLD, Position::ZERO);
        }
    }

    pub(super) fn start(
        config: &Config,
        store: &Arc<Store>,
        peers: &Arc<Peers>,
        leadership: &Leadership,
    ) -> Option<CrossCluster> {
        let own = config.cross_cluster.clone()?;
        let host = &peers.host;
        let store = store.clone();
        let leadership = leadership.clone();
        let (task, side) = match own.mode {
            CrossClusterMode::Master => {
                let master = Master::new(store, peers.clone(), leadership);
                (host.spawn(master.clone().keep_holding()), Side::Master(master))
            }
            CrossClusterMode::Receiver => {
                let name = config.name.clone();
                let receiver = Receiver::new(own, name, store, peers.clone(), leadership);
                (host.spawn(receiver.clone().run()), Side::Receiver(receiver))
            }
        };
        Some(CrossCluster { side, task: Some(task).into() })
    }

    pub(super) fn stop(&self) {
        self.task.lock().take();
    }

    pub fn master(&self) -> Option<&Master> {
        match &self.side {
            Side::Master(master) => Some(master),
            Side::Receiver(_) => None,
        }
    }

    pub(super) fn receiver(&self) -> Option<&Receiver> {
        match &self.side {
            Side::Master(_) => None,
            Side::Receiver(receiver) => Some(receiver),
        }
    }

    pub(super) fn mode(&self) -> CrossClusterMode {
        if self.master().is_some() { CrossClusterMode::Master } else { CrossClusterMode::Receiver }
    }

    pub(super) async fn report(&self, report: &mut NodeReport) {
        match &self.side {
            Side::Master(master) => master.report(report).await,
            Side::Receiver(receiver) => receiver.report(report).await,
        }
    }

    pub(super) async fn serve(&self, mut session: PeerSession) -> Result<(), PeerError> {
        let Some(master) = self.master() else {
            return protocol::refuse(&mut session.link, "it is a receiver, not a master").await;
        };
        master.serve(&mut session.link).await
    }
}

pub(super) fn check_setting(key: &str, value: &str) -> Result<(), BadSetting> {
    master::check_setting(key, value)?;
    receiver::check_setting(key, value)
}
