//! Roles, epochs and promises, and how they change when nodes meet. No I/O.
//!
//! A node *claims* an epoch when it asks others to follow it there, or to stand still while it is
//! promoted. Whoever accepts a claim first syncs a promise of that epoch to that node, and from
//! then on refuses lower epochs, and the same epoch from anybody else.
//!
//! [`RoleState::assert_follows`] states what holds through every change.

use serde::{Deserialize, Serialize};

use super::voters::Voters;
use crate::log::{Epoch, Lineage, NodeId, StateFile};
use crate::marks::Mark;
use crate::replication::{ElectionCause, Role, Standing};

/// An epoch and the node that claims it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Claim {
    pub epoch: Epoch,
    pub node: NodeId,
}

/// What a claimant wants.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ClaimPurpose {
    /// The claimant is being promoted, and may yet fail.
    Fence,
    /// Like `Fence`, but the claimant gives up if another node has the epoch.
    Bid,
    /// The claimant is the primary.
    Lead,
}

/// Everything about a node's part in its cluster that outlives the process.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct RoleState {
    pub node: NodeId,
    pub standing: Standing,
    /// The highest claim accepted, this node's own included. Its epoch never goes back.
    pub promise: Option<Claim>,
    /// Whether this data directory has ever held all of the cluster's history. Until it has, it may be the
    /// wiped disk of a node that acknowledged writes, so a promotion does not count its answer.
    pub seeded: bool,
    /// Why the role is `DetectedBrokenConfig`.
    pub broken_because: Option<String>,
    /// Whether the promotion that made this node the primary was forced, and left it without a quorum.
    #[serde(default)]
    pub was_forced: bool,
    /// What has made this node the primary.
    #[serde(default, skip_serializing_if = "Mandate::is_operator")]
    pub mandate: Mandate,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Mandate {
    /// An operator's promotion, or `bootstrap_role`, under manual failover.
    #[default]
    Operator,
    Election(ElectionCause),
    /// It is the first primary of a cluster with automatic failover, whose voters these are.
    Founding(Voters),
}

impl Mandate {
    fn is_operator(&self) -> bool {
        *self == Mandate::Operator
    }
}

impl StateFile for RoleState {
    const NAME: &str = "role";
    const VERSION: u32 = 2;
}

impl RoleState {
    pub fn bootstrap(node: NodeId, standing: Standing) -> RoleState {
        let promise =
            (standing.role == Role::Primary).then_some(Claim { epoch: standing.epoch, node });
        RoleState {
            node,
            standing,
            promise,
            seeded: false,
            broken_because: None,
            was_forced: false,
            mandate: Mandate::Operator,
        }
    }

    /// The highest epoch that this node has taken or promised. It refuses claims of any lower epoch.
    pub fn highest_epoch(&self) -> Epoch {
        self.promise.map_or(self.standing.epoch, |promise| promise.epoch.max(self.standing.epoch))
    }

    /// Whether `claim` is the one that this node has promised, and no later role has replaced it.
    pub fn honours(&self, claim: Claim) -> bool {
        self.promise == Some(claim) && self.standing.epoch <= claim.epoch
    }

    /// Whether this node has promised `claim`'s epoch to another node, or is in `detected_broken_config` at
    /// that epoch.
    pub fn contests(&self, claim: Claim) -> bool {
        let is_taken =
            self.promise.is_some_and(|promise| promise.epoch == claim.epoch && promise != claim);
        is_taken
            || self.standing == Standing { role: Role::DetectedBrokenConfig, epoch: claim.epoch }
    }

    /// Asserts the rules on which fencing rests, for a change from `old` to this state.
    pub fn assert_follows(&self, old: &RoleState) {
        assert_eq!(self.node, old.node, "a data directory keeps its node id");
        assert!(self.standing.epoch >= old.standing.epoch, "the role's epoch never goes back");
        if let Some(promised) = old.promise {
            let is_kept = |promise: Claim| promise == promised || promise.epoch > promised.epoch;
            assert!(self.promise.is_some_and(is_kept), "only a higher epoch replaces a promise");
        }
        if self.standing.role == Role::Primary {
            let is_own = |promise: Claim| promise.node == self.node;
            assert!(self.promise.is_some_and(is_own), "a primary has promised nobody else");
        }
        let is_broken = self.standing.role == Role::DetectedBrokenConfig;
        assert_eq!(self.broken_because.is_some(), is_broken, "a broken config has its reason");
    }

    pub fn take_role(&mut self, role: Role, epoch: Epoch) {
        assert!(epoch >= self.standing.epoch, "epochs never go back");
        self.standing = Standing { role, epoch };
        self.broken_because = None;
        self.was_forced = false;
        self.mandate = Mandate::Operator;
    }

    /// Makes a primary a standby.
    pub fn step_down(&mut self) {
        if self.standing.role == Role::Primary {
            self.take_role(Role::Standby, self.highest_epoch());
        }
    }

    pub fn break_at(&mut self, epoch: Epoch, reason: String) {
        self.take_role(Role::DetectedBrokenConfig, epoch);
        self.broken_because = Some(reason);
    }

    /// Decides on another node's claim, updates the state, and returns whether the claim is accepted.
    pub fn hear_claim(&mut self, claim: Claim, intent: ClaimPurpose) -> bool {
        let epoch = claim.epoch;
        if self.standing == (Standing { role: Role::Primary, epoch }) && intent != ClaimPurpose::Bid
        {
            Mark::EpochClaimedTwice.hit();
            self.break_at(
                epoch,
                format!("another server also claims to be primary at epoch {epoch}"),
            );
            return false;
        }
        if epoch < self.highest_epoch() {
            Mark::StalePrimaryRefused.hit();
            return false;
        }
        if self.contests(claim) {
            return false;
        }
        self.promise = Some(claim);
        // A fence leaves a standby's role epoch alone: if that promotion fails, the operator can
        // still see that nothing has happened at the new epoch.
        if intent == ClaimPurpose::Lead || self.standing.role == Role::Primary {
            self.take_role(Role::Standby, epoch);
        }
        true
    }

    /// Whether `log` came from a restore, and no primary has claimed the node since. Such a node started as a
    /// standby, so it has not begun a new generation; it does that if it is promoted.
    pub fn holds_a_restore(&self, log: &Lineage) -> bool {
        !self.seeded
            && self.promise.is_none_or(|promise| promise.node == self.node)
            && log.last_term().is_some_and(|term| term.writer != self.node)
    }

    /// Whether to consider a claim from a primary of another generation. That is allowed if this node has
    /// already promised the claim, during an operator's promotion, or if this node is a standby whose log is
    /// a prefix of the claimant's.
    pub fn accepts_other_generation(&self, claim: Claim, is_prefix: bool) -> bool {
        self.promise == Some(claim) || is_prefix && self.standing.role == Role::Standby
    }

    /// Updates a primary's state after `remote` has refused to follow it. `unrelated` is whether the two logs
    /// differ from their first record.
    pub fn hear_refusal(&mut self, remote: &str, theirs: &RoleState, unrelated: bool) {
        let epoch = self.standing.epoch;
        let ours = self.highest_epoch();
        if theirs.contests(Claim { epoch, node: self.node }) {
            return self.break_at(epoch, theirs.explain_contest(remote, epoch));
        }
        let Some(newer) = theirs.promise.filter(|promise| promise.epoch > epoch) else { return };
        let forgot_own_claim = newer.node == self.node && newer.epoch > ours;
        let is_stranger = unrelated && theirs.standing.role != Role::Primary;
        if forgot_own_claim || is_stranger {
            Mark::PrimaryFoundRolledBack.hit();
            let reason = format!(
                "{remote} has followed a primary at epoch {} of which this server has no record; \
                 this server may have come back with an empty or older disk",
                newer.epoch
            );
            self.break_at(epoch, reason);
        } else if newer.node != self.node {
            Mark::PrimarySteppedDown.hit();
            self.take_role(Role::Standby, newer.epoch);
        }
    }

    /// Explains why `remote`, whose state this is, contests a claim of `epoch`.
    pub fn explain_contest(&self, remote: &str, epoch: Epoch) -> String {
        if self.standing == (Standing { role: Role::DetectedBrokenConfig, epoch }) {
            Mark::BrokenConfigSpread.hit();
            let cause = self.broken_because.as_deref().unwrap_or("no reason is given");
            format!("{remote} is in detected_broken_config at epoch {epoch} ({cause})")
        } else {
            Mark::EpochClaimedTwice.hit();
            format!(
                "{remote} has promised epoch {epoch} to another server; either two servers were \
                 made primary at that epoch, or this one has come back with an empty disk"
            )
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Role::{DetectedBrokenConfig, Primary, Standby};
    use super::*;

    fn node(id: u64, role: Role, epoch: u64) -> RoleState {
        RoleState::bootstrap(NodeId(id), standing(role, epoch))
    }

    fn standing(role: Role, epoch: u64) -> Standing {
        Standing { role, epoch: Epoch(epoch) }
    }

    fn claim(id: u64, epoch: u64) -> Claim {
        Claim { node: NodeId(id), epoch: Epoch(epoch) }
    }

    #[test]
    fn a_promise_shuts_out_lower_epochs_and_other_claimants() {
        let mut standby = node(1, Standby, 1);
        assert!(standby.hear_claim(claim(2, 3), ClaimPurpose::Fence));
        assert_eq!(standby.standing, standing(Standby, 1));
        assert!(!standby.hear_claim(claim(3, 2), ClaimPurpose::Lead));
        assert!(!standby.hear_claim(claim(3, 3), ClaimPurpose::Fence));
        assert!(standby.hear_claim(claim(2, 3), ClaimPurpose::Lead));
        assert_eq!(standby.standing, standing(Standby, 3));
    }

    #[test]
    fn two_primaries_of_one_epoch_both_break_and_a_higher_epoch_mends_them() {
        let mut first = node(1, Primary, 1);
        let mut second = node(2, Primary, 1);
        assert!(!second.hear_claim(claim(1, 1), ClaimPurpose::Lead));
        first.hear_refusal("second", &second, true);
        for broken in [&mut first, &mut second] {
            assert_eq!(broken.standing, standing(DetectedBrokenConfig, 1));
            assert!(broken.hear_claim(claim(3, 2), ClaimPurpose::Lead));
            assert_eq!((broken.standing, &broken.broken_because), (standing(Standby, 2), &None));
        }
    }

    #[test]
    fn a_refused_primary_steps_down_only_for_a_newer_primary() {
        let after_refusal = |promise, unrelated| {
            let mut primary = node(1, Primary, 1);
            primary.hear_refusal(
                "standby",
                &RoleState { promise, ..node(2, Standby, 5) },
                unrelated,
            );
            primary.standing
        };
        assert_eq!(after_refusal(Some(claim(1, 1)), false), standing(Primary, 1));
        assert_eq!(after_refusal(Some(claim(3, 4)), false), standing(Standby, 4));
        assert_eq!(after_refusal(Some(claim(3, 4)), true), standing(DetectedBrokenConfig, 1));
        assert_eq!(after_refusal(Some(claim(1, 4)), false), standing(DetectedBrokenConfig, 1));
    }
}
