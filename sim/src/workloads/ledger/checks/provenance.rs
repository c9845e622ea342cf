//! Each entry that a read shows comes from one write that may have committed.

use super::blame;
use crate::story::{Check, Story};
use crate::workloads::ledger::{LedgerHistory, WriteId, WriteOutcome};

pub(crate) const PROMISE: &str = "refused writes never appear, and no write appears twice";

pub(super) fn check(story: &Story, history: &LedgerHistory) -> Check {
    let ledgers = &history.ledgers;
    // For each ledger, its first entry that no read may show, or else the entry whose write began last.
    let verdicts = ledgers.fold(Ok(None), |before: &Result<Option<WriteId>, _>, link| {
        let latest = (*before)?;
        let id = link.entry;
        let flaw = match history.writes.get(id.0) {
            None => "which nobody wrote",
            Some(write) if write.database != link.database => "which went to another database",
            Some(write) if write.outcome == WriteOutcome::Refused => {
                "which was refused or rolled back"
            }
            Some(_) if ledgers.contains(link.before, id) => "for the second time",
            Some(_) => {
                return Ok(latest
                    .into_iter()
                    .chain([id])
                    .max_by_key(|id| history.writes[id.0].started));
            }
        };
        Err((id, flaw))
    });
    for read in &history.reads {
        let (id, flaw) = match verdicts[read.ledger] {
            Err(flawed) => flawed,
            Ok(Some(id)) if history.writes[id.0].started > read.ended => {
                (id, "which nobody had written yet")
            }
            Ok(_) => continue,
        };
        return Err(blame(PROMISE, story, history, read, format!("shows {id}, {flaw}"), &[id]));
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
