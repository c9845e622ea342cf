//! A read's ledger says which transactions it reflects, so it determines all else that it shows.

use std::collections::BTreeMap;

use super::blame;
use crate::story::{Check, Story, seconds};
use crate::workloads::ledger::{LedgerHistory, Read, WriteId, sql};

const ATOMIC: &str = "transactions are atomic";
const EXACT: &str = "a copy holds exactly what its source held at some position";
const COUNTERS: &str = "the AUTO_INCREMENT id of a surviving commit is not handed out again";

/// What follows from one ledger.
#[derive(Clone, Copy, Default)]
struct Expected {
    balances: [u64; sql::ACCOUNTS],
    /// The last write that got an AUTO_INCREMENT id, with that id.
    last_ticket: Option<(WriteId, u64)>,
    /// The first two such writes whose ids do not rise.
    misnumbered: Option<[(WriteId, u64); 2]>,
}

pub(super) fn check(story: &Story, history: &LedgerHistory) -> Check {
    let expected = history.ledgers.fold(Expected::default(), |before, link| {
        let id = link.entry;
        let write = &history.writes[id.0];
        let mut next = *before;
        for &account in &write.accounts {
            next.balances[account] = sql::mixed_balance(next.balances[account], id);
        }
        if let Some(ticket) = write.ticket
            && let Some(earlier) =
                next.last_ticket.replace((id, ticket)).filter(|it| it.1 >= ticket)
        {
            next.misnumbered.get_or_insert([earlier, (id, ticket)]);
        }
        next
    });
    let mut digests: BTreeMap<_, &Read> = BTreeMap::new();
    for read in &history.reads {
        let Expected { balances, misnumbered, .. } = expected[read.ledger];
        if let Some([(first, earlier), (id, ticket)]) = misnumbered {
            let did = format!("shows {id}, which got id {ticket} after {first} got {earlier}");
            return Err(blame(COUNTERS, story, history, read, did, &[first, id]));
        }
        if let Some(shown) = read.balances.as_ref().filter(|shown| **shown != balances) {
            let list = |all: &[u64]| Vec::from_iter(all.iter().map(u64::to_string)).join(", ");
            let did = format!(
                "shows the balances {}, but the writes in its ledger make {}",
                list(shown),
                list(&balances)
            );
            let is_wrong = |account: &usize| shown.get(*account) != balances.get(*account);
            let mut entries = history.ledgers.backwards(read.ledger).map(|(_, id)| id);
            let suspect = entries.find(|id| history.writes[id.0].accounts.iter().any(is_wrong));
            return Err(blame(ATOMIC, story, history, read, did, suspect.as_slice()));
        }
        if read.digest.is_some() {
            let twin = *digests.entry((read.database, history.newest(read))).or_insert(read);
            if twin.digest != read.digest {
                let other = story.name(twin.node);
                let time = seconds(twin.ended);
                let did = format!(
                    "has the same ledger as one on {other} at {time}, but other rows beside it"
                );
                let violation =
                    blame(EXACT, story, history, read, did, history.newest(read).as_slice());
                return Err(violation.telling([history.tell_read(story, twin)]));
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
