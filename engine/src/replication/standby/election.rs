//! What a promotion concludes from the nodes that it reached. No I/O.

use std::cmp::Reverse;

use super::policy::Terms;
use super::protocol::Witness;
use crate::log::{Lineage, NodeId};
use crate::replication::Role;

/// Which of `witnesses` has the log to go on from. The first is the node being promoted.
///
/// A log wins over another if it extends it, or is of a later epoch. Two that fork within one epoch
/// mean that a primary lost its disk or had a twin, and then length proves nothing: the node being
/// promoted is believed first, then the standbys, and last a node that was never seeded.
pub(super) fn most_advanced(witnesses: &[Witness]) -> usize {
    let mut by_trust: Vec<usize> = (0..witnesses.len()).collect();
    by_trust.sort_by_key(|&index| {
        let Witness { state, lineage, .. } = &witnesses[index];
        (!state.seeded, index != 0, state.standing.role != Role::Standby, Reverse(lineage.rank()))
    });
    let beats = |challenger: &Lineage, holder: &Lineage| {
        challenger.rank().epoch > holder.rank().epoch
            || (challenger.tip() != holder.tip() && holder.is_prefix_of(challenger))
    };
    let better = |best: usize, next: usize| {
        if beats(&witnesses[next].lineage, &witnesses[best].lineage) { next } else { best }
    };
    by_trust.into_iter().reduce(better).expect("the node being promoted is a witness")
}

/// Why going on from `chosen` may lose an acknowledged write; `None` if it cannot.
///
/// An acknowledged write is on the primary and on `guaranteed_copies` standbys, so any
/// `standbys - guaranteed_copies + 1` members include one that holds it. No fewer will do, even
/// with the last known primary among them: the others are enough to have promoted a later one and
/// to have given it a quorum. A policy that promises no copies takes that primary's word.
pub(super) fn risk_of_loss(
    chosen: &Lineage,
    witnesses: &[Witness],
    terms: &Terms,
) -> Option<String> {
    let epoch = chosen.rank().epoch;
    let is_dropped =
        |lineage: &Lineage| lineage.rank().epoch >= epoch && !lineage.is_prefix_of(chosen);
    if witnesses.iter().any(|witness| is_dropped(&witness.lineage)) {
        return Some(
            "a server holds records that the new primary does not; it will set them aside"
                .to_owned(),
        );
    }
    let mut counted: Vec<_> = witnesses
        .iter()
        .filter(|witness| witness.state.seeded && !witness.lineage.is_unrelated_to(chosen))
        .map(|witness| witness.state.node)
        .collect();
    counted.sort();
    counted.dedup();

    let copies = terms.guaranteed_copies();
    let needed = terms.standbys.saturating_sub(copies) + 1;
    let is_safe = counted.len() >= needed
        || (copies == 0 && reached_last_primary(chosen, witnesses, &counted));
    (!is_safe).then(|| {
        format!(
            "it heard from {} of the {needed} seeded servers, itself included, that the \
             acknowledgement policy calls for",
            counted.len()
        )
    })
}

/// A node cannot vouch that it is itself still the last primary. Nor is the writer of the last term
/// known to be, if somebody has heard a later claim.
fn reached_last_primary(chosen: &Lineage, witnesses: &[Witness], counted: &[NodeId]) -> bool {
    let epoch = chosen.rank().epoch;
    let no_later_claim =
        witnesses.iter().all(|witness| witness.state.promise.map(|claim| claim.epoch) <= epoch);
    no_later_claim
        && chosen.last_term().is_some_and(|term| {
            term.epoch == epoch
                && term.writer != witnesses[0].state.node
                && counted.contains(&term.writer)
        })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::{AckMode, ClusterConfig};
    use crate::log::Epoch;
    use crate::replication::Standing;
    use crate::replication::standby::role::{Claim, RoleState};

    /// Node `a` is the primary of epoch 1, and the others are its standbys.
    fn witness(node: u8, sketch: &str) -> Witness {
        let role = if node == b'a' { Role::Primary } else { Role::Standby };
        let mut state =
            RoleState::bootstrap(NodeId(node.into()), Standing { role, epoch: Epoch(1) });
        state.seeded = true;
        let (needs_snapshot, bulletin) = Default::default();
        Witness { state, lineage: Lineage::sketch(sketch), needs_snapshot, bulletin }
    }

    fn is_lossless(witnesses: &[Witness], standbys: usize, min_acks: Option<&str>) -> bool {
        let mut terms = Terms::adopt(None, &ClusterConfig::default());
        terms.standbys = standbys;
        if let Some(min_acks) = min_acks {
            (terms.policy.mode, terms.policy.min_acks) =
                (AckMode::SyncQuorum, min_acks.parse().unwrap());
        }
        risk_of_loss(&witnesses[most_advanced(witnesses)].lineage, witnesses, &terms).is_none()
    }

    #[test]
    fn a_later_epoch_beats_a_longer_log() {
        let witnesses = [witness(b'b', "a1."), witness(b'a', "a1......"), witness(b'c', "a1.. d2")];
        assert_eq!(most_advanced(&witnesses), 2);
        assert_eq!(most_advanced(&witnesses[..2]), 1);
    }

    #[test]
    fn a_rolled_back_primary_never_wins_by_length() {
        let restored = witness(b'a', "a1. a1........");
        let witnesses = [witness(b'b', "a1"), restored.clone(), witness(b'c', "a1...")];
        assert_eq!(most_advanced(&witnesses), 2);
        assert_eq!(most_advanced(&[witness(b'c', "a1..."), restored]), 0);
        assert!(!is_lossless(&witnesses, 2, Some("1")));
    }

    #[test]
    fn lossless_takes_enough_servers_or_an_asynchronous_primary() {
        let [a, b, c] = [b'a', b'b', b'c'].map(|node| witness(node, "a1.."));
        assert!(is_lossless(std::slice::from_ref(&b), 1, Some("1")));
        assert!(!is_lossless(std::slice::from_ref(&b), 1, None));
        assert!(!is_lossless(std::slice::from_ref(&b), 2, Some("1")));
        assert!(is_lossless(&[b.clone(), c.clone()], 2, Some("majority")));
        assert!(is_lossless(&[b.clone(), a.clone()], 2, None));
        assert!(!is_lossless(&[b.clone(), a.clone()], 4, Some("majority")));
        assert!(is_lossless(&[b.clone(), a.clone(), c.clone()], 4, Some("majority")));

        let mut wiped = c;
        wiped.state.seeded = false;
        assert!(!is_lossless(&[b.clone(), wiped], 2, Some("1")));

        let mut deposed = a;
        deposed.state.promise = Some(Claim { epoch: Epoch(2), node: NodeId(9) });
        assert!(!is_lossless(&[b, deposed], 2, None));
    }
}
