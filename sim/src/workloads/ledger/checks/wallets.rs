//! A read's wallets must be what MySQL would make of the transactions in its ledger.

use super::blame;
use crate::story::{Check, Story, rows_in_words};
use crate::workloads::ledger::LedgerHistory;
use crate::workloads::ledger::wallets::Wallets;

const PROMISE: &str = "a write has the effect that it has in MySQL, on every copy";

pub(super) fn check(story: &Story, history: &LedgerHistory) -> Check {
    let models = history.ledgers.fold(Wallets::default(), |before, link| {
        let mut wallets = before.clone();
        if let Some(change) = history.writes[link.entry.0].wallet {
            wallets.apply(link.entry, change);
        }
        wallets
    });
    for read in &history.reads {
        let Some(shown) = &read.wallets else { continue };
        let expected = models[read.ledger].rows();
        if *shown != expected {
            let did = format!(
                "shows the wallets {}, but the writes in its ledger make {}",
                rows_in_words(shown),
                rows_in_words(&expected)
            );
            let mut entries = history.ledgers.backwards(read.ledger).map(|(_, id)| id);
            let suspect = entries.find(|id| history.writes[id.0].wallet.is_some());
            return Err(blame(PROMISE, story, history, read, did, suspect.as_slice()));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::workloads::ledger::WriteOutcome;
    use crate::workloads::ledger::history::{ChangeKind, WalletChange};
    use crate::workloads::names::Name;

    /// Whether a read may show `rows` after two deposits and a fee, each under another spelling.
    fn may_show(rows: &[&str]) -> bool {
        let mut history = LedgerHistory::default();
        let kinds = [ChangeKind::Close, ChangeKind::Deposit, ChangeKind::Deposit, ChangeKind::Fee];
        for (kind, spelling) in kinds.into_iter().zip(["asa", "Åsa", "asa", "ÅSA"]) {
            history = history.write(0, 1, WriteOutcome::Acknowledged);
            let change = WalletChange { kind, owner: Name { rank: 0, spelling } };
            history.writes.last_mut().unwrap().wallet = Some(change);
        }
        let mut history = history.read(0, 2, &[0, 1, 2, 3]);
        let cells = |row: &&str| row.split(',').map(String::from).collect();
        history.reads[0].wallets = Some(rows.iter().map(cells).collect());
        check(&Story::made_of([]), &history).is_ok()
    }

    #[test]
    fn the_wallets_must_follow_from_the_ledger() {
        assert!(may_show(&["Åsa,0.37,silver,fee for w3,2,1", "Åsa"]));
        assert!(!may_show(&["Åsa,0.36,silver,fee for w3,2,1", "Åsa"]), "a cent was cut off");
        assert!(!may_show(&["Åsa,0.37,silver,fee for w3,2,1"]), "the index lacks a row");
        assert!(!may_show(&["Åsa,0.13,bronze,deposit,0,0", "asa,0.25,bronze,deposit,0,0"]));
    }
}
