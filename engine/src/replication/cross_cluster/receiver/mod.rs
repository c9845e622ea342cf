//! The receiver's side of cross-cluster replication.
//!
//! While this node leads its cluster, [`watch`] keeps in touch with the master's primary, and [`jobs`] runs
//! what the master's offers and the logged [`state`] call for. For each execution set that is a [`pull`],
//! which fills [`lanes`] for the [`worker`]s, and a [`seed`] if a copy cannot continue from the master's log.
//!
//! Any job may be cancelled at any `await` and started again. That is safe because each copy has a *marker*,
//! which records its progress: every change to a copy names the marker that it expects, and commits the next
//! one.

mod activity;
mod control;
mod jobs;
mod lag;
mod lanes;
mod meter;
mod operator;
mod pull;
mod seed;
mod state;
mod status;
mod watch;
mod worker;

use std::ops::ControlFlow;
use std::sync::Arc;

use parking_lot::Mutex;

pub(crate) use activity::TaskState;
pub(crate) use operator::detach;
pub(crate) use state::applied;
pub(super) use state::check_setting;

use crate::config::CrossClusterConfig;
use crate::host::Host;
use crate::replication::Leadership;
use crate::replication::peer::{PeerError, Peers};
use crate::replication::retry::reconnect;
use crate::store::{Store, StoreError};
use activity::{Activity, JobKey};
use control::Control;
use watch::MasterWatch;

pub(crate) struct Receiver {
    host: Host,
    config: CrossClusterConfig,
    name: Option<String>,
    store: Arc<Store>,
    peers: Arc<Peers>,
    leadership: Leadership,
    control: Control,
    activity: Mutex<Activity>,
}

/// Why an attempt at a job has ended.
#[derive(Debug, thiserror::Error)]
enum JobError {
    #[error("no server of the master cluster answers as its primary ({0})")]
    NoMaster(String),
    #[error(transparent)]
    Peer(#[from] PeerError),
}

impl Receiver {
    pub(super) fn new(
        config: CrossClusterConfig,
        name: Option<String>,
        store: Arc<Store>,
        peers: Arc<Peers>,
        leadership: Leadership,
    ) -> Arc<Receiver> {
        Arc::new(Receiver {
            host: peers.host.clone(),
            control: Control::new(store.clone()),
            activity: Mutex::new(Activity::new(config.queues())),
            config,
            name,
            store,
            peers,
            leadership,
        })
    }

    pub(super) async fn run(self: Arc<Receiver>) {
        loop {
            let watch = MasterWatch::new(&self);
            let lead = async { tokio::join!(biased; watch.run(), self.keep_jobs_running()) };
            self.leadership.while_leading(lead).await;
            *self.activity.lock() = Activity::new(self.config.queues());
        }
    }

    /// Runs `attempt` for ever, with the retry policy in between, and keeps its last error in status.
    async fn retry_forever<F, E: Into<JobError>>(&self, key: JobKey, attempt: impl Fn() -> F)
    where
        F: Future<Output = Result<(), E>>,
    {
        let attempt = |()| async {
            match attempt().await.map_err(E::into) {
                Ok(()) | Err(JobError::Peer(PeerError::Store(StoreError::Overtaken))) => {}
                Err(error) => {
                    let error = error.to_string();
                    if self.activity.lock().errors.insert(key, error.clone()).as_ref()
                        != Some(&error)
                    {
                        tracing::warn!("cross-cluster replication is interrupted: {error}");
                    }
                }
            }
            self.control.reload();
            ControlFlow::Continue(())
        };
        reconnect(&self.host, 2 * self.peers.heartbeat, (), attempt).await
    }
}
