//! Keeps the log's list of members up to date, and refuses claims from removed members.

use std::sync::Arc;

use super::Cluster;
use super::members::{MEMBERS, Members};
use super::progress::LeaderProgress;
use super::role::{Claim, RoleState};
use crate::log::{Epoch, Lineage};
use crate::marks::Mark;
use crate::store::StoreError;

pub(super) const WAS_REMOVED: &str = "it takes no claim from a member that has been removed; to \
                                      add that again, put it in the primary's standby_remotes";

impl Cluster {
    /// The members of this node's cluster, according to its log. The list is empty on a replicant, whose log
    /// names its source's members, and on a node that was never seeded, whose log may come from a restore.
    pub(super) fn members(&self, state: &RoleState) -> Members {
        if self.store.is_follower() || !state.seeded {
            return Members::default();
        }
        self.logged_members()
    }

    pub(super) fn logged_members(&self) -> Members {
        Members::logged(&self.store.latest(), self.store.history().log().lineage().generation())
    }

    /// Whether to refuse `claim` because the log says that its node was removed. A claimant whose log
    /// (`theirs`) extends this node's is not refused, since its later records may have added it again.
    pub(super) fn is_removed_claimant(&self, claim: Claim, theirs: Option<&Lineage>) -> bool {
        let state = self.current.get().state;
        let ours = self.store.history().log().lineage();
        // A claimant with an outdated epoch is let through, so that it learns of the newer epoch and steps
        // down.
        let is_shut_out = claim.epoch >= state.highest_epoch()
            && self.members(&state).removed.contains(&claim.node)
            && theirs.is_none_or(|theirs| !ours.is_prefix_of(theirs))
            // Where there are voters, they decide who may lead.
            && self.voters(&state).is_empty();
        if is_shut_out {
            Mark::RemovedMemberRefused.hit();
        }
        is_shut_out
    }

    /// Logs the list of members from this node's config, as the node becomes the primary.
    pub(super) fn adopt_members(&self) -> Result<(), StoreError> {
        let history = self.store.history();
        let logged = self.logged_members();
        let generation = history.log().lineage().generation();
        let members =
            logged.clone().adopt(self.store.node(), generation, &self.config.standby_remotes);
        if members != logged {
            drop(MEMBERS.put(&history, &members)?);
        }
        Ok(())
    }

    /// The primary's task that logs who is at each address, and admits newcomers.
    pub(super) async fn keep_members(self: Arc<Cluster>, epoch: Epoch) {
        loop {
            let logged = self.logged_members();
            let position = self.store.latest().position();
            let revised =
                |progress: &Option<LeaderProgress>| logged.revised(progress.as_ref()?, position);
            let next = match self.quorum.progress.read(revised) {
                Some(next) => next,
                None if logged.seats.iter().any(|seat| seat.is_new) => {
                    self.quorum.progress.wait_for(revised).await
                }
                None => {
                    self.standby_met.notified().await;
                    continue;
                }
            };
            // Logging fails while the gate is closed for a demotion. The demotion may yet fail, so try again.
            if self.log_members(epoch, &next).await.is_none() {
                self.host.sleep(self.peers.heartbeat).await;
            }
        }
    }

    async fn log_members(&self, epoch: Epoch, members: &Members) -> Option<()> {
        let _no_other_change = self.transition.lock().await;
        self.store.check_writable().ok().filter(|()| self.quorum.led_epoch() == Some(epoch))?;
        let commit = MEMBERS.put(&self.store.history(), members).ok()?;
        commit.wait_durable().await.ok()?;
        self.quorum.count_members(members);
        Some(())
    }
}
