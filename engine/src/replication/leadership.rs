//! Whether this node speaks for its cluster, for the ways that work on one node at a time.

use std::sync::Arc;

use super::standby::Cluster;
use super::{AckError, LateReplicas};
use crate::host::Signal;
use crate::store::Commit;

/// A primary leads once it has opened its epoch. A single server leads until it stops.
#[derive(Clone)]
pub(crate) struct Leadership {
    tenure: Arc<Tenure>,
    cluster: Option<Arc<Cluster>>,
}

/// Counts the times that this node has begun to lead, so that no watcher misses a short break.
#[derive(Default)]
pub(super) struct Tenure(Signal<TenureState>);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct TenureState {
    number: u64,
    leads: bool,
}

impl Tenure {
    pub fn begin(&self) {
        self.0.update(|state| *state = TenureState { number: state.number + 1, leads: true });
    }

    pub fn end(&self) {
        self.0.update(|state| state.leads = false);
    }
}

impl Leadership {
    pub(super) fn new(tenure: Arc<Tenure>, cluster: Option<Arc<Cluster>>) -> Leadership {
        if cluster.is_none() {
            tenure.begin();
        }
        Leadership { tenure, cluster }
    }

    pub(super) fn resign(&self) {
        self.tenure.end();
    }

    pub fn leads(&self) -> bool {
        self.tenure.0.get().leads
    }

    /// Waits until this node leads, and runs `work`. `None` if it stops leading first, or takes a
    /// new epoch: `work` is then dropped at its next wait. Until that wait it may still run, so it
    /// is the store's gate that keeps it from writing.
    pub async fn while_leading<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let began = self.tenure.0.wait_for(|&state| state.leads.then_some(state)).await;
        tokio::select! {
            biased;
            () = self.tenure.0.wait_until(|&state| state != began) => None,
            output = work => Some(output),
        }
    }

    /// Waits until a client may hear of `commit`: it is on this disk, and on as many others as the
    /// policy names.
    pub async fn acknowledge(&self, commit: Commit) -> Result<Option<LateReplicas>, AckError> {
        match &self.cluster {
            Some(cluster) => cluster.acknowledge(commit).await,
            None => Ok(commit.wait_durable().await.map(|()| None)?),
        }
    }
}
