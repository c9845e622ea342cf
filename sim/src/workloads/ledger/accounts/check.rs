//! Logins and privileges on a node follow from its log.
//!
//! `docs/security.md` says that changes of accounts "are records in the log", which "reach standbys,
//! replicants and mesh peers, but not other clusters", and that "a change of privileges holds from
//! each session's next statement". `docs/guarantees.md` adds that a change "holds on a node as soon
//! as it is in that node's log", which may be before the node's readers see the entries around it.

use std::collections::{BTreeMap, BTreeSet};

use super::{Account, AccountChange, AccountHistory, Finding, Privilege, Probe};
use crate::story::{Check, EntryKind, Story, Violation};
use crate::workloads::ledger::tree::{ByLedger, LedgerTree};
use crate::workloads::ledger::{LedgerHistory, LedgerId, WriteId};

const PROMISE: &str = "logins and privileges on a node follow from its log";

/// How many of an account's last changes a violation tells.
const CHANGES_TOLD: usize = 3;

pub(in crate::workloads::ledger) fn check(
    story: &Story,
    ledger: &LedgerHistory,
    history: &AccountHistory,
) -> Check {
    let ledgers = &ledger.ledgers;
    let highest = ledgers.fold(None, |highest, link| Some(link.entry).max(*highest));
    let mut by_account: BTreeMap<_, Vec<usize>> = BTreeMap::new();
    for (place, change) in history.changes.iter().enumerate() {
        by_account.entry(change.account).or_default().push(place);
    }
    for probe in &history.probes {
        let places = by_account.get(&probe.account).into_iter().flatten();
        let sent = places.filter(|place| **place < probe.changes);
        let changes = Vec::from_iter(sent.map(|place| &history.changes[*place]));
        let states = possible_states(&changes, probe, ledgers, &highest);
        // A change may arrive between two findings, so each is judged by itself.
        let is_explained = |finding| states.iter().any(|state| explains(state.as_ref(), finding));
        if let Some(finding) = probe.findings.iter().find(|finding| !is_explained(finding)) {
            let in_words = |state: &Option<Account>| {
                state.as_ref().map_or("does not exist".to_owned(), Account::to_string)
            };
            let met = format!("{} {finding}", probe.account.user());
            let evidence = format!(
                "on {}, {met}, but by that node's ledger the account {}",
                story.name(probe.node),
                Vec::from_iter(states.iter().map(in_words)).join(", or "),
            );
            // The entry after a change shows where that change has arrived.
            let proof = changes.iter().rev().find_map(|change| change.after);
            return Err(Violation::new(PROMISE, evidence, probe.time)
                .telling(changes.iter().rev().take(CHANGES_TOLD).flat_map(|it| it.told.clone()))
                .telling(
                    proof.into_iter().flat_map(|id| ledger.tell_write(story, id, Some(probe.node))),
                )
                .telling([story.entry(EntryKind::Reply, probe.node, probe.time, met)]));
        }
    }
    Ok(())
}

/// Every state that the account may have had during the probe. `None` means that it did not exist. `highest` has
/// each ledger's entry with the highest number.
fn possible_states(
    changes: &[&AccountChange],
    probe: &Probe,
    ledgers: &LedgerTree,
    highest: &ByLedger<Option<WriteId>>,
) -> BTreeSet<Option<Account>> {
    let mut states = BTreeSet::from([None]);
    for change in changes.iter().filter(|_| !probe.is_receiver) {
        let has_it =
            |ledger: &LedgerId| change.after.is_some_and(|it| ledgers.contains(*ledger, it));
        let has_passed_it_by = |ledger: &LedgerId| {
            change.after.is_some()
                && !ledgers.contains(*ledger, change.before)
                && highest[*ledger] >= Some(change.first_later)
        };
        let changed = states.iter().map(|state| change.edit.apply(state.clone())).collect();
        if probe.ledgers.iter().all(has_it) {
            states = changed;
        } else if !probe.ledgers.iter().all(has_passed_it_by) {
            states.extend(changed);
        }
    }
    // A session loses its privileges for good if its account is ever missing, as after the node has left a
    // fork.
    if probe.is_old_session {
        states.insert(None);
    }
    states
}

fn explains(account: Option<&Account>, finding: &Finding) -> bool {
    let held = account.map(|account| account.privileges.clone()).unwrap_or_default();
    match finding {
        Finding::Login { password, is_accepted } => {
            account.is_some_and(|account| account.password == *password) == *is_accepted
        }
        Finding::Grants(listed) => held == *listed,
        Finding::Select { is_allowed } => held.contains(&Privilege::Select) == *is_allowed,
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::super::{AccountId, Edit, PasswordId};
    use super::*;
    use crate::story::NodeId;

    /// The account is created between the entries 0 and 1, granted `SELECT` between 2 and 3, and
    /// has that revoked between 4 and 5.
    fn passes(ledger: &[usize], finding: Finding, vary: fn(&mut Probe)) -> bool {
        let edits = [Edit::Create, Edit::Grant(Privilege::Select), Edit::Revoke(Privilege::Select)];
        let change = |(edit, before)| AccountChange {
            account: AccountId(0),
            edit,
            before: WriteId(before),
            first_later: WriteId(before + 1),
            after: Some(WriteId(before + 1)),
            told: Vec::new(),
        };
        let ledger = LedgerHistory::default().read(0, 0, ledger);
        let mut probe = Probe {
            node: NodeId(0),
            time: Duration::ZERO,
            account: AccountId(0),
            is_receiver: false,
            is_old_session: false,
            changes: edits.len(),
            ledgers: [ledger.reads[0].ledger; 2],
            findings: vec![finding],
        };
        vary(&mut probe);
        let changes = edits.into_iter().zip([0, 2, 4]).map(change).collect();
        check(&Story::made_of([]), &ledger, &AccountHistory { changes, probes: vec![probe] })
            .is_ok()
    }

    #[test]
    fn a_change_holds_where_its_entries_are_and_nowhere_else() {
        let login = |is_accepted| Finding::Login { password: PasswordId(0), is_accepted };
        let select = |is_allowed| Finding::Select { is_allowed };
        let all = [0, 1, 2, 3, 4, 5];
        assert!(passes(&all, login(true), |_| {}) && !passes(&all, login(false), |_| {}));
        assert!(passes(&all, select(false), |_| {}) && !passes(&all, select(true), |_| {}));
        assert!(!passes(&all, select(true), |probe| probe.is_old_session = true));
        assert!(!passes(&all, login(true), |probe| probe.is_receiver = true));
        // A node that lags may or may not have the revocation. A node that has gone on without the entries
        // around it cannot have it.
        assert!(
            passes(&all[..4], select(true), |_| {}) && passes(&all[..4], select(false), |_| {})
        );
        assert!(!passes(&[0, 1, 2, 3, 9], select(false), |_| {}));
        assert!(!passes(&[9], login(true), |_| {}));
    }
}
