//! Checks the order of tasks: the master must put conflicting tasks in different groups, and no copy may
//! apply a task before an earlier one.

use std::fmt;
use std::time::Duration;

use crate::story::{Check, Entry, Violation};

const IN_ORDER: &str = "a database's tasks take effect in their order";
const APART: &str = "tasks that conflict are in different groups";
const TOGETHER: &str = "a task that conflicts with nothing in the open group joins it";

/// One write to the database `grid`: its place in commit order, the partition or table that it changed, and
/// the key value that it touched.
#[derive(Clone, Copy, Debug)]
pub(in crate::ways::cross_cluster) struct Turn {
    pub number: i64,
    pub chunk: i64,
    pub key: i64,
}

impl fmt::Display for Turn {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Turn { number, chunk, key } = self;
        write!(
            formatter,
            "turn {number} of the writes to `grid` (partition or table {chunk}, key {key})"
        )
    }
}

/// Checks that `turns`, which one read on `node` showed, count up from 1 without a gap.
pub(in crate::ways::cross_cluster) fn check_order(
    node: &str,
    turns: &[Turn],
    time: Duration,
    tell: impl Fn(&Turn) -> Vec<Entry>,
) -> Check {
    match (1..).zip(turns).find(|(expected, turn)| turn.number != *expected) {
        None => Ok(()),
        Some((expected, turn)) => {
            let evidence = format!(
                "a read on {node} shows turn {} of the writes to `grid` in place of turn {expected}",
                turn.number
            );
            Err(Violation::new(IN_ORDER, evidence, time).telling(tell(turn)))
        }
    }
}

/// Checks where the master has ended its groups. `groups` has the group of each of the last turns. A master
/// that has restarted or failed over starts a new group, so the groups must be as large as possible only if
/// `was_undisturbed`.
pub(in crate::ways::cross_cluster) fn check_groups(
    turns: &[Turn],
    groups: &[u64],
    was_undisturbed: bool,
    time: Duration,
    tell: impl Fn(&Turn) -> Vec<Entry>,
) -> Check {
    let fail = |promise, evidence, about: &[&Turn]| {
        Err(Violation::new(promise, evidence, time)
            .telling(about.iter().flat_map(|turn| tell(turn))))
    };
    let Some(skipped) = turns.len().checked_sub(groups.len()) else {
        return fail(
            IN_ORDER,
            format!("the master lists {} tasks for {} writes", groups.len(), turns.len()),
            &[],
        );
    };
    let turns = &turns[skipped..];
    let mut start = 0;
    for (index, turn) in turns.iter().enumerate().skip(1) {
        let conflicts = |other: &&Turn| other.chunk == turn.chunk || other.key == turn.key;
        let rival = turns[start..index].iter().find(conflicts);
        let joins = groups[index] == groups[index - 1];
        if groups[index] < groups[index - 1] {
            return fail(
                IN_ORDER,
                format!("{turn} is in an earlier group than the turn before"),
                &[&turns[index - 1], turn],
            );
        } else if let Some(rival) = rival.filter(|_| joins) {
            return fail(
                APART,
                format!("{rival} and {turn} share group {}", groups[index]),
                &[rival, turn],
            );
        } else if !joins && rival.is_none() && was_undisturbed && start > 0 {
            // The first group is left out, since it may have begun before the listed tasks.
            return fail(
                TOGETHER,
                format!(
                    "{turn} starts group {}, though it conflicts with no turn of the open one",
                    groups[index]
                ),
                &[&turns[index - 1], turn],
            );
        }
        start = if joins { start } else { index };
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn turns(touched: &[(i64, i64)]) -> Vec<Turn> {
        (1..).zip(touched).map(|(number, &(chunk, key))| Turn { number, chunk, key }).collect()
    }

    #[test]
    fn groups_must_end_at_conflicts_and_only_there() {
        let turns = turns(&[(0, 9), (0, 1), (1, 2), (2, 1), (2, 3)]);
        let broken = |groups: &[u64], was_undisturbed| {
            check_groups(&turns, groups, was_undisturbed, Duration::ZERO, |_| Vec::new())
                .err()
                .map(|it| it.promise)
        };
        assert_eq!(broken(&[1, 2, 2, 4, 5], true), None);
        assert_eq!(broken(&[2, 4, 5], true), None);
        assert_eq!(broken(&[1, 2, 2, 2, 5], true), Some(APART));
        assert_eq!(broken(&[1, 2, 2, 4, 4], true), Some(APART));
        assert_eq!(broken(&[1, 2, 3, 3, 5], true), Some(TOGETHER));
        assert_eq!(broken(&[1, 2, 3, 3, 5], false), None);
        assert_eq!(broken(&[1, 2, 2, 1, 5], false), Some(IN_ORDER));
    }

    #[test]
    fn a_read_may_not_skip_a_turn() {
        let turns = turns(&[(0, 0); 3]);
        assert!(check_order("a", &turns[..2], Duration::ZERO, |_| Vec::new()).is_ok());
        assert!(check_order("a", &[turns[0], turns[2]], Duration::ZERO, |_| Vec::new()).is_err());
    }
}
