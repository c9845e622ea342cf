//! Demotion, by which a primary becomes a standby without losing a write. It stops taking writes, waits for
//! the standbys to catch up, and then steps down.

use std::sync::Arc;

use super::progress::LeaderProgress;
use super::{Cluster, RoleRefusal};
use crate::log::Epoch;
use crate::marks::Mark;
use crate::replication::{ClientId, Role, Standing};
use crate::store::Gate;

impl Cluster {
    /// Steps down from `leading` once all standbys hold everything. With a `minimum`, it is enough that this
    /// many do, once the rest have failed or the time is up. Returns, for each standby, whether it caught up.
    pub(super) async fn demote(
        self: &Arc<Cluster>,
        leading: Standing,
        epoch: Epoch,
        minimum: Option<usize>,
        caller: ClientId,
    ) -> Result<Vec<bool>, RoleRefusal> {
        let reason = format!(
            "this server is becoming a standby at epoch {epoch}; write to the next primary"
        );
        self.with_gate(
            leading,
            Gate::Closed(reason.into()),
            self.drain(leading, epoch, minimum, caller),
        )
        .await
    }

    async fn drain(
        self: &Arc<Cluster>,
        leading: Standing,
        epoch: Epoch,
        minimum: Option<usize>,
        caller: ClientId,
    ) -> Result<Vec<bool>, RoleRefusal> {
        self.clients.evict(Some(caller));
        Mark::DemotionBegun.hit();
        let tip = self.store.latest().position();
        let needed = minimum.unwrap_or(self.config.standby_remotes.len());

        let mut caught_up = vec![false; self.config.standby_remotes.len()];
        let mut deposed = false;
        let drained = self.quorum.progress.wait_until(|progress| {
            let Some(LeaderProgress { standbys, .. }) = progress else {
                deposed = true;
                return true;
            };
            caught_up = standbys.iter().map(|standby| standby.is_caught_up(tip)).collect();
            let nobody_to_wait_for =
                standbys.iter().all(|standby| standby.is_caught_up(tip) || standby.error.is_some());
            count(&caught_up) >= needed && nobody_to_wait_for
        });
        self.host.timeout(self.config.demotion_timeout_ms.get(), drained).await;
        if count(&caught_up) < needed && !deposed {
            Mark::DemotionFailed.hit();
            return Err(RoleRefusal::NotCaughtUp {
                caught_up: count(&caught_up),
                needed,
                epoch: leading.epoch,
            });
        }
        Mark::DemotionDrained.hit();
        self.suspicion.update(|suspicion| suspicion.hand_over(self.host.now()));
        self.stand_by(epoch, caller).await?;
        Ok(caught_up)
    }

    /// Takes the standby role at `epoch`, unless the node has meanwhile taken another role at that epoch or
    /// moved to a later one.
    pub(super) async fn stand_by(
        self: &Arc<Cluster>,
        epoch: Epoch,
        caller: ClientId,
    ) -> Result<(), RoleRefusal> {
        let changed = self.change(Some(caller), move |state| {
            let is_open = state.standing.epoch < epoch
                || state.standing == Standing { role: Role::Standby, epoch };
            if !is_open {
                return Err(RoleRefusal::Overtaken(state.standing));
            }
            state.take_role(Role::Standby, epoch);
            Ok(())
        });
        changed.await?
    }
}

fn count(caught_up: &[bool]) -> usize {
    caught_up.iter().filter(|&&caught_up| caught_up).count()
}
