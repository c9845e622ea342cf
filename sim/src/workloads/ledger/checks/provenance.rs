//! Each entry that a read shows comes from one write that may have committed.

use super::blame;
use crate::story::{Check, Story};
use crate::workloads::ledger::{LedgerHistory, WriteOutcome};

const PROMISE: &str = "refused writes never appear, and no write appears twice";

pub(super) fn check(story: &Story, history: &LedgerHistory) -> Check {
    for read in &history.reads {
        let mut seen = vec![false; history.writes.len()];
        for id in &read.entries {
            let flaw = match history.writes.get(id.0) {
                None => "which nobody wrote",
                Some(write) if write.started > read.ended => "which nobody had written yet",
                Some(write) if write.database != read.database => "which went to another database",
                Some(write) if write.outcome == WriteOutcome::Refused => {
                    "which was refused or rolled back"
                }
                Some(_) if std::mem::replace(&mut seen[id.0], true) => "for the second time",
                Some(_) => continue,
            };
            return blame(PROMISE, story, read, format!("shows {id}, {flaw}"));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_writes_that_may_have_committed_appear_and_only_once() {
        let verdict = |entries: &[usize]| {
            let history = LedgerHistory::default().write(0, 1, WriteOutcome::Acknowledged);
            let history =
                history.write(0, 2, WriteOutcome::Unknown).write(0, 3, WriteOutcome::Refused);
            check(
                &Story::made_of([]),
                &history.write(0, 9, WriteOutcome::Unknown).read(1, 4, entries),
            )
        };
        assert!(verdict(&[0, 1]).is_ok());
        for bad in [[0, 2], [0, 0], [0, 3], [0, 7]] {
            assert!(verdict(&bad).is_err(), "{bad:?}");
        }
    }
}
