//! How a primary under automatic failover keeps its role or gives it up, with no operator.

use std::sync::Arc;
use std::time::Duration;

use super::election::{Defeat, Motive};
use super::progress::LeaderProgress;
use super::role::RoleState;
use super::{Cluster, RoleRefusal, announce_role, closed_gate};
use crate::log::Epoch;
use crate::marks::Mark;
use crate::replication::retry::Backoff;
use crate::replication::{ElectionCause, Role, Standing};
use crate::store::Gate;

/// The time that a handover gives clients to be told of their last commits, before it ends their connections.
const REPLY_GRACE: Duration = Duration::from_millis(10);

impl Cluster {
    /// The primary's task that resigns when the primary cannot do its job.
    pub(super) async fn watch_own_fitness(self: Arc<Cluster>, epoch: Epoch) {
        let timeout = self.config.failover.timeout_ms.get();
        let mut had_majority = self.host.now();
        let reason = loop {
            self.host.sleep(self.election_heartbeat()).await;
            let now = self.host.now();
            let has_majority = self.read_if_replaceable(LeaderProgress::may_have_majority);
            match (has_majority, self.store.history().log().check_health()) {
                (Some(_), Err(error)) => break error.to_string(),
                (None | Some(true), _) => had_majority = now,
                _ if now.since(had_majority) >= timeout => {
                    break format!("it has reached no majority of the voters for {timeout:?}");
                }
                _ => {}
            }
        };
        Mark::PrimaryResigned.hit();
        tracing::warn!("this server resigns: {reason}");
        self.resign(epoch).await;
    }

    /// The primary's task that moves to a higher epoch when a member refuses this one. That member has
    /// promised its epoch to an election that never finished, and stepping down for it would end a working
    /// primary.
    pub(super) async fn renew_when_outbid(self: Arc<Cluster>, epoch: Epoch) {
        let mut backoff = Backoff::new(self.config.failover.timeout_ms.get());
        loop {
            let outbid = self.quorum.read_with_voters(LeaderProgress::outbid_by).flatten();
            let Some(highest) = outbid else {
                self.host.sleep(self.election_heartbeat()).await;
                continue;
            };
            let renew = async {
                let least = Epoch(highest.0.saturating_add(1));
                let campaign = self.canvass(Motive::Renewal { least }).await?;
                Mark::PrimaryOutbid.hit();
                self.run_unless_busy(campaign, ElectionCause::Outbid).await
            };
            match renew.await {
                Err(RoleRefusal::Defeated(Defeat::Opposed)) => return self.resign(epoch).await,
                _ => backoff.wait(&self.host).await,
            }
        }
    }

    /// Prepares to stop: the node stands no more, and if it is the primary, it stays to vote for a successor.
    pub async fn leave_office(self: &Arc<Cluster>) {
        self.suspicion.update(|suspicion| suspicion.abstains = true);
        let followed = self.next_settling();
        if self.hand_over().await {
            self.host.timeout(self.config.failover.timeout_ms.get(), followed).await;
        }
    }

    /// Lets the commits under way finish, and resigns. Returns false, and does nothing, if this node is no
    /// primary that another voter could replace.
    pub(super) async fn hand_over(self: &Arc<Cluster>) -> bool {
        let replaceable =
            |progress: &LeaderProgress| progress.has_successor().then_some(progress.epoch);
        let Some(epoch) = self.read_if_replaceable(replaceable).flatten() else { return false };
        let drain = async {
            let tip = self.store.latest().position();
            let drained = (self.quorum.progress)
                .wait_until(|it| it.as_ref().is_none_or(|progress| progress.quorum_held >= tip));
            self.host.timeout(self.config.failover.timeout_ms.get(), drained).await;
            self.host.sleep(REPLY_GRACE).await;
            Mark::PrimaryHandedOver.hit();
            self.resign(epoch).await;
        };
        let closed = Gate::Closed("this server is handing over; write to the next primary".into());
        self.with_gate(Standing { role: Role::Primary, epoch }, closed, drain).await;
        true
    }

    /// Looks at the progress of a primary for which the others could elect a successor. They cannot before the
    /// record that switches automatic failover on is durable, and need not after the one that switches it off.
    fn read_if_replaceable<T>(&self, look: impl FnOnce(&LeaderProgress) -> T) -> Option<T> {
        let durable = self.store.history().log().durable();
        let seen =
            self.quorum.read_with_voters(|it| (it.switched_on_at <= durable).then(|| look(it)));
        seen.flatten().filter(|_| self.has_voters())
    }

    /// Stops leading `epoch` at once, so that the others can elect, and then becomes a standby.
    async fn resign(self: &Arc<Cluster>, epoch: Epoch) {
        let cluster = self.clone();
        let resign = async move {
            if cluster.quorum.led_epoch() != Some(epoch) {
                return;
            }
            cluster.stop_leading(Gate::Closed(
                "this server resigns; write to the next primary".into(),
            ));
            cluster.clients.evict(None);
            // This also ends a later epoch that the node was just opening, since that may have lost its tasks.
            let change = cluster.change(None, RoleState::step_down);
            let saved = cluster.store.history().log().unless_hung(change).await;
            if saved.is_none_or(|saved| saved.is_err()) {
                // The role file can stay as it is, since a voter restarts as a standby whatever it says.
                let state = cluster.current.update(|current| {
                    current.state.step_down();
                    current.state.clone()
                });
                announce_role(state.standing);
                cluster.set_gate(closed_gate(&state));
            }
        };
        self.host.uncancellable(resign).await;
    }
}
