//! Chooses the log that a promoted node continues from. No I/O.

use std::cmp::Reverse;

use super::protocol::MemberState;
use crate::log::Lineage;
use crate::replication::Role;

/// Returns the index of the member whose log the new primary continues from. `member_states` are the members that
/// answered, and the first is the node being promoted.
///
/// A log wins over another if it extends that log, or has a later epoch. If two logs fork within one epoch, a
/// primary has lost its disk or had a twin, and their length proves nothing. Then the node being promoted is
/// trusted first, the standbys next, and a node that was never seeded last.
///
/// Only logs of the promoted node's own generation are considered, unless that node is still being seeded
/// from another generation.
pub(super) fn most_advanced(member_states: &[MemberState]) -> usize {
    let own = &member_states[0];
    let is_eligible = |&index: &usize| {
        let theirs = &member_states[index].lineage;
        !own.lineage.is_foreign_to(theirs) || !own.state.seeded && own.lineage.is_prefix_of(theirs)
    };
    let mut by_trust: Vec<usize> = (0..member_states.len()).filter(is_eligible).collect();
    by_trust.sort_by_key(|&index| {
        let MemberState { state, lineage, .. } = &member_states[index];
        (!state.seeded, index != 0, state.standing.role != Role::Standby, Reverse(lineage.rank()))
    });
    let beats = |challenger: &Lineage, holder: &Lineage| {
        (challenger.rank().epoch > holder.rank().epoch && !challenger.is_foreign_to(holder))
            || holder.is_behind(challenger)
    };
    let better = |best: usize, next: usize| {
        if beats(&member_states[next].lineage, &member_states[best].lineage) { next } else { best }
    };
    by_trust.into_iter().reduce(better).expect("the node being promoted is among the members")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn best(sketches: &[(u8, &str)]) -> usize {
        most_advanced(&Vec::from_iter(sketches.iter().map(|it| MemberState::sketch(it.0, it.1))))
    }

    #[test]
    fn a_later_epoch_beats_a_longer_log() {
        let logs = [(b'b', "a1."), (b'a', "a1......"), (b'c', "a1.. d2")];
        assert_eq!((best(&logs), best(&logs[..2])), (2, 1));
    }

    #[test]
    fn a_rolled_back_primary_never_wins_by_length() {
        let restored = (b'a', "a1. a1........");
        assert_eq!(best(&[(b'b', "a1"), restored, (b'c', "a1...")]), 2);
        assert_eq!(best(&[(b'c', "a1..."), restored]), 0);
    }

    #[test]
    fn a_log_that_has_forgotten_the_other_s_terms_still_wins() {
        assert_eq!(best(&[(b'b', "a1."), (b'a', "a1.. | a1.")]), 1);
    }

    #[test]
    fn another_generation_never_wins() {
        let restored = (b'r', "a1. R1");
        let old = (b'b', "a1... b7..");
        assert_eq!((best(&[restored, old]), best(&[old, restored])), (0, 0));
        assert_eq!(best(&[(b'b', "a1."), restored]), 0);
    }
}
