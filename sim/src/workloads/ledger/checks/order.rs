//! A write commits once, on top of one history. So every read that shows it shows the same entries
//! before it, which makes each read a prefix of what some writable node held.

use super::blame;
use crate::story::{Check, Story, seconds};
use crate::workloads::ledger::{LedgerHistory, Read, WriteId, WriteOutcome};

const PREFIX: &str = "every read on a copy is a prefix of its source";
const REAL_TIME: &str = "transactions take effect in the order that clients saw";

pub(super) fn check(story: &Story, history: &LedgerHistory) -> Check {
    let ledgers = &history.ledgers;
    let started = |id: &WriteId| history.writes[id.0].started;
    // For each ledger, the entry whose write began last.
    let latest = ledgers.fold(None, |before: &Option<WriteId>, link| {
        before.iter().copied().chain([link.entry]).max_by_key(started)
    });
    let mut first_seen: Vec<Option<(Option<WriteId>, &Read)>> = vec![None; history.writes.len()];
    for link in ledgers.links() {
        let id = link.entry;
        let read = &history.reads[link.first_read];
        let previous = ledgers.last(link.before);
        let (known, witness) = *first_seen[id.0].get_or_insert((previous, read));
        if known != previous {
            let name = |id: Option<WriteId>| id.map_or("nothing".into(), |id| id.to_string());
            let here = name(previous);
            let there = name(known);
            let other = story.name(witness.node);
            let time = seconds(witness.ended);
            let did = format!(
                "has {id} right after {here}, but one on {other} at {time} has it right after {there}"
            );
            // The story tells the write that one of the two reads has skipped.
            let skipped = known.filter(|it| !history.shows(read, *it)).or(previous);
            let writes = Vec::from_iter(skipped.into_iter().chain([id]));
            let violation = blame(PREFIX, story, history, read, did, &writes);
            return Err(violation.telling([history.tell_read(story, witness)]));
        }
        let write = &history.writes[id.0];
        if let Some(later) = latest[link.before].filter(|it| write.ended < started(it))
            && write.outcome == WriteOutcome::Acknowledged
        {
            let did = format!("has {id} after {later}, which began once {id} was acknowledged");
            return Err(blame(REAL_TIME, story, history, read, did, &[id, later]));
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
