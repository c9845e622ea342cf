//! A write commits once, on top of one history. So every read that shows it shows the same entries
//! before it, which makes each read a prefix of what some writable node held.

use std::time::Duration;

use super::blame;
use crate::story::{Check, Story, seconds};
use crate::workloads::ledger::{LedgerHistory, Read, WriteId, WriteOutcome};

const PREFIX: &str = "every read on a copy is a prefix of its source";
const REAL_TIME: &str = "transactions take effect in the order that clients saw";

pub(super) fn check(story: &Story, history: &LedgerHistory) -> Check {
    let mut first_seen: Vec<Option<(Option<WriteId>, &Read)>> = vec![None; history.writes.len()];
    for read in &history.reads {
        let mut previous = None;
        let mut latest_start = Duration::ZERO;
        for &id in &read.entries {
            let (known, witness) = *first_seen[id.0].get_or_insert((previous, read));
            if known != previous {
                let name = |id: Option<WriteId>| id.map_or("nothing".into(), |id| id.to_string());
                let here = name(previous);
                let there = name(known);
                let other = story.name(witness.node);
                let time = seconds(witness.ended);
                let did =
                    format!("has {id} after {here}, but one on {other} at {time} after {there}");
                return blame(PREFIX, story, read, did);
            }
            let write = &history.writes[id.0];
            if write.outcome == WriteOutcome::Acknowledged && write.ended < latest_start {
                let did = format!("has {id} after a write that began once {id} was acknowledged");
                return blame(REAL_TIME, story, read, did);
            }
            previous = Some(id);
            latest_start = latest_start.max(write.started);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn broken(first: &[usize], second: &[usize]) -> Option<&'static str> {
        let writes = (1..=3).fold(LedgerHistory::default(), |so_far, at| {
            so_far.write(0, at, WriteOutcome::Acknowledged)
        });
        let history = writes.read(0, 4, first).read(1, 5, second);
        check(&Story::made_of([]), &history).err().map(|violation| violation.promise)
    }

    #[test]
    fn a_copy_may_lag_or_fork_but_not_skip_or_reorder() {
        assert_eq!(broken(&[0, 1, 2], &[0, 1]), None);
        assert_eq!(broken(&[0, 1], &[0, 2]), None);
        assert_eq!(broken(&[0, 1, 2], &[0, 2]), Some(PREFIX));
        assert_eq!(broken(&[0, 1, 2], &[1, 2]), Some(PREFIX));
        assert_eq!(broken(&[1, 0], &[1, 0]), Some(REAL_TIME));
    }
}
