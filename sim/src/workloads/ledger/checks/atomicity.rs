//! A read's ledger says which transactions it reflects, so it determines all else that it shows.

use std::collections::BTreeMap;

use super::blame;
use crate::story::{Check, Story, seconds};
use crate::workloads::ledger::{LedgerHistory, Read, sql};

const ATOMIC: &str = "transactions are atomic";
const EXACT: &str = "a copy holds exactly what its source held at some position";
const COUNTERS: &str = "the AUTO_INCREMENT id of a surviving commit is not handed out again";

pub(super) fn check(story: &Story, history: &LedgerHistory) -> Check {
    let mut digests: BTreeMap<_, &Read> = BTreeMap::new();
    for read in &history.reads {
        let mut balances = vec![0; sql::ACCOUNTS];
        let mut last_ticket = None;
        for &id in &read.entries {
            let write = &history.writes[id.0];
            for &account in &write.accounts {
                balances[account] = sql::mixed_balance(balances[account], id);
            }
            if let Some(ticket) = write.ticket
                && let Some(earlier) = last_ticket.replace(ticket).filter(|last| *last >= ticket)
            {
                let did = format!("shows {id}, which got id {ticket} after another got {earlier}");
                return blame(COUNTERS, story, read, did);
            }
        }
        if let Some(shown) = read.balances.as_ref().filter(|shown| **shown != balances) {
            let did = format!("shows the balances {shown:?}, but its ledger makes {balances:?}");
            return blame(ATOMIC, story, read, did);
        }
        if read.digest.is_some() {
            let twin = *digests.entry((read.database, read.entries.last())).or_insert(read);
            if twin.digest != read.digest {
                let other = story.name(twin.node);
                let time = seconds(twin.ended);
                let did = format!("has the ledger of one on {other} at {time}, but other rows");
                return blame(EXACT, story, read, did);
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::workloads::ledger::WriteOutcome;

    fn broken(spoil: impl FnOnce(&mut LedgerHistory)) -> Option<&'static str> {
        let history = LedgerHistory::default().write(0, 1, WriteOutcome::Acknowledged).write(
            0,
            2,
            WriteOutcome::Unknown,
        );
        let mut history = history.read(0, 3, &[0, 1]).read(1, 3, &[0, 1]);
        for (write, ticket) in history.writes.iter_mut().zip(1..) {
            write.accounts = vec![0, ticket as usize];
            write.ticket = Some(ticket);
        }
        for read in &mut history.reads {
            read.balances = Some(vec![33, 1, 2, 0]);
            read.digest = Some(7);
        }
        spoil(&mut history);
        check(&Story::made_of([]), &history).err().map(|violation| violation.promise)
    }

    #[test]
    fn all_else_must_follow_from_the_ledger() {
        assert_eq!(broken(|_| {}), None);
        let half_applied = Some(vec![33, 1, 0, 0]);
        assert_eq!(broken(|history| history.reads[1].balances = half_applied), Some(ATOMIC));
        assert_eq!(broken(|history| history.reads[1].digest = Some(8)), Some(EXACT));
        assert_eq!(broken(|history| history.writes[1].ticket = Some(1)), Some(COUNTERS));
    }
}
