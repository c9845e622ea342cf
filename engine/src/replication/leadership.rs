//! Whether this node leads its cluster, for the kinds of replication that run on only one member at a time.

use std::sync::Arc;

use serde::Serialize;

use super::bulletin::Bulletin;
use super::peer::PeerError;
use super::standby::Cluster;
use super::tenure::Tenure;
use super::{AckError, LateReplicas};
use crate::log::FileError;
use crate::store::Commit;

/// A primary leads once it has opened its epoch. A single server leads until it stops.
#[derive(Clone)]
pub(crate) struct Leadership {
    tenure: Arc<Tenure>,
    cluster: Option<Arc<Cluster>>,
    pub(super) bulletin: Arc<Bulletin>,
}

impl Leadership {
    pub(super) fn new(
        tenure: Arc<Tenure>,
        cluster: Option<Arc<Cluster>>,
        bulletin: Arc<Bulletin>,
    ) -> Leadership {
        Leadership { tenure, cluster, bulletin }
    }

    pub(super) fn resign(&self) {
        self.tenure.end();
    }

    pub fn leads(&self) -> bool {
        self.tenure.0.get().leads
    }

    /// Waits until this node leads, and then runs `work`.
    ///
    /// If the node stops leading or takes a new epoch before `work` finishes, `work` is dropped at its next
    /// `await` and the result is `None`. Until that `await` it may still run, so only the store's gate keeps
    /// it from writing.
    pub async fn while_leading<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let began = self.tenure.0.wait_for(|&state| state.leads.then_some(state)).await;
        tokio::select! {
            biased;
            () = self.tenure.0.wait_until(|&state| state != began) => None,
            output = work => Some(output),
        }
    }

    pub(super) fn has_standbys(&self) -> bool {
        self.cluster.is_some()
    }

    /// Whether this node leads, or is in touch with the member that does.
    pub(super) fn is_current(&self) -> bool {
        self.leads() || self.cluster.as_ref().is_some_and(|cluster| cluster.follows_a_primary())
    }

    /// Runs `work`, which adds a source's records to the log, and keeps the other members of this cluster
    /// from adding any meanwhile.
    pub(super) async fn with_intake<T>(
        &self,
        work: impl Future<Output = T>,
    ) -> Result<T, PeerError> {
        match &self.cluster {
            Some(cluster) => cluster.with_intake(work).await,
            None => Ok(work.await),
        }
    }

    /// Puts an entry on the bulletin, and waits for the standbys that are connected to have it.
    /// Call it within [`Leadership::while_leading`]: on a node that does not lead it never returns.
    pub(super) async fn post(
        &self,
        key: String,
        value: impl Serialize + Send + 'static,
    ) -> Result<(), FileError> {
        let tenure = self.tenure.clone();
        let began = self.tenure.0.get();
        let epoch = self.cluster.as_ref().and_then(|cluster| cluster.quorum.led_epoch());
        let posted = self.bulletin.change(move |board| {
            (began.leads && tenure.0.get() == began).then(|| {
                board.put(&key, &value);
                board.version =
                    (epoch.unwrap_or_default().max(board.version.0), board.version.1 + 1);
                board.version.1
            })
        });
        let Some(count) = posted.await? else { return std::future::pending().await };
        if let Some(cluster) = &self.cluster {
            cluster.quorum.wait_for_bulletin(count).await;
        }
        Ok(())
    }

    /// Waits until the client may be told that `commit` succeeded: the commit is on this node's disk, and on
    /// as many others as the acknowledgement policy requires.
    pub async fn acknowledge(&self, commit: Commit) -> Result<Option<LateReplicas>, AckError> {
        match &self.cluster {
            Some(cluster) => cluster.quorum.acknowledge(commit).await,
            None => Ok(commit.wait_durable().await.map(|()| None)?),
        }
    }
}
