//! In a cluster of replicants, the primary takes records from outside, under the same lock as a stream
//! from another member.

use super::Cluster;
use crate::replication::Role;
use crate::replication::peer::PeerError;

impl Cluster {
    /// Runs `work` with exclusive access to the log, like [`Cluster::under_claim`], but only on a primary. It
    /// cancels no other work, and is itself cancelled by any claim, including this node's own promotion.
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
