//! In a cluster of replicants, the primary takes records from outside, under the same lock as a stream
//! from another member.

use super::Cluster;
use crate::replication::Role;
use crate::replication::peer::PeerError;

impl Cluster {
    /// Runs `work` alone, as [`Cluster::under_claim`] would, but only on a primary, and without
    /// ending anything: it gives way to every claim, this node's own promotion included.
    pub(in crate::replication) async fn with_intake<T>(
        &self,
        work: impl Future<Output = T>,
    ) -> Result<T, PeerError> {
        let turn = {
            let _no_call_runs = self.operator.lock().await;
            let _no_change_runs = self.transition.lock().await;
            self.current.read(|current| {
                (current.state.standing.role == Role::Primary).then_some(current.turn)
            })
        };
        self.exclusively(turn, work).await
    }
}
