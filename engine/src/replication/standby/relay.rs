//! What a cluster does for the other ways of replicating: it shares the bulletin, and in a cluster
//! of replicants it lets the primary take records from outside.

use super::Cluster;
use super::progress::StandbyProgress;
use crate::host::Timestamp;
use crate::log::Epoch;
use crate::replication::Role;
use crate::replication::peer::PeerError;

/// Clocks that differ by no more than this agree.
const CLOCK_TOLERANCE_MICROS: u64 = 60_000_000;

impl Cluster {
    pub(in crate::replication) fn led_epoch(&self) -> Option<Epoch> {
        self.progress.read(|progress| Some(progress.as_ref()?.epoch))
    }

    /// The time by which a primary expires points, so that no one clock empties every copy.
    pub(in crate::replication) fn agreed_time(&self) -> Option<Timestamp> {
        self.progress.read(|progress| progress.as_ref()?.agreed_time(self.host.wall_time()))
    }

    /// This node's clock, unless it leads and its standbys outvote that.
    pub(in crate::replication) fn time(&self) -> Timestamp {
        let own = self.host.wall_time();
        let median = self.progress.read(|progress| progress.as_ref()?.median_time(own));
        median.filter(|median| median.0.abs_diff(own.0) > CLOCK_TOLERANCE_MICROS).unwrap_or(own)
    }

    pub(in crate::replication) fn follows_a_primary(&self) -> bool {
        let is_recent = |at| self.host.now().since(at) < self.peers.patience;
        self.standing().role == Role::Standby && self.last_in_step.lock().is_some_and(is_recent)
    }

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

    /// Waits until each standby has the bulletin's post number `count`, or is out of reach.
    pub(in crate::replication) async fn wait_for_bulletin(&self, count: u64) {
        let is_settled = |standby: &StandbyProgress| {
            let is_being_seeded = standby.last_update.is_some() && standby.acknowledged.is_none();
            standby.bulletin_posts >= count || standby.error.is_some() || is_being_seeded
        };
        let settled = self.progress.wait_until(|progress| {
            progress.iter().flat_map(|progress| &progress.standbys).all(is_settled)
        });
        self.host.timeout(self.peers.patience, settled).await;
    }
}
