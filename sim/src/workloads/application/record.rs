//! What an application's clients did.

use std::collections::BTreeMap;

use crate::scenario::Application;
use crate::story::{Entry, NodeId, Story};
use crate::tally::{Shortfall, TransactionCounts};
use crate::workloads::commits::Commits;
use crate::workloads::ledger::{WriteId, WriteOutcome};

/// How many transactions the story of some rows tells.
const TRANSACTIONS_TOLD: usize = 2;

pub(super) struct ApplicationRecord {
    /// One write for each try of a transaction that changed something.
    pub commits: Commits,
    pub executions: Vec<Execution>,
    /// By the transactions' order in the file.
    pub counts: Vec<TransactionCounts>,
    pub shortfalls: BTreeMap<NodeId, Shortfall>,
}

/// One transaction with one set of drawn values, and all its tries.
#[derive(Clone)]
pub(super) struct Execution {
    /// The transaction's place in the file.
    pub kind: usize,
    pub tries: Vec<WriteId>,
    /// The values that it drew as `unique`.
    pub uniques: Vec<String>,
    /// Its `kept` query, if that found no row before the transaction and one within it.
    pub proof: Option<Proof>,
}

#[derive(Clone)]
pub(super) struct Proof {
    pub sql: String,
    /// The same query with `unique` values that no transaction has drawn. If that finds a row too, then
    /// other transactions can satisfy `sql`, as with a range of ids, a running total or a reused id.
    pub control: String,
}

/// A query that must show whether a write has survived.
pub(super) struct Question {
    pub id: WriteId,
    pub kind: usize,
    pub proof: Proof,
    /// Whether another transaction may have made the row, as when a failover hands out an id again.
    pub is_shared: bool,
}

impl ApplicationRecord {
    pub fn new(application: &Application) -> ApplicationRecord {
        let names = application.transactions.iter().map(|it| it.name.clone());
        ApplicationRecord {
            commits: Commits::new(&application.database),
            executions: Vec::new(),
            shortfalls: BTreeMap::new(),
            counts: names.map(|name| TransactionCounts { name, ..Default::default() }).collect(),
        }
    }

    /// Counts a transaction that has ended, with `error` unless it committed.
    pub fn count(&mut self, kind: usize, error: Option<String>, is_in_doubt: bool) {
        let counts = &mut self.counts[kind];
        match error {
            None => counts.committed += 1,
            Some(_) if is_in_doubt => counts.unknown += 1,
            Some(_) => counts.failed += 1,
        }
        counts.last_error = error.or(counts.last_error.take());
    }

    pub fn outcome(&self, id: WriteId) -> WriteOutcome {
        self.commits.history.writes[id.0].outcome
    }

    /// The questions for the acknowledged writes, and for those that must not have taken effect.
    pub fn questions(&self, application: &Application) -> Vec<Question> {
        let is_refused =
            |it: &Execution| it.tries.iter().all(|id| self.outcome(*id) == WriteOutcome::Refused);
        let mut askers = BTreeMap::<&str, usize>::new();
        for execution in self.executions.iter().filter(|it| !is_refused(it)) {
            execution.proof.iter().for_each(|it| *askers.entry(&it.sql).or_default() += 1);
        }
        let question = |execution: &Execution| {
            let Execution { kind, tries, proof, .. } = execution;
            let id = *tries.last()?;
            let proof = proof.clone()?;
            let is_shared = askers.get(proof.sql.as_str()).is_some_and(|count| *count > 1);
            let is_asked = self.outcome(id) == WriteOutcome::Acknowledged
                || is_refused(execution) && application.transactions[*kind].has_unique_proof();
            is_asked.then_some(Question { id, kind: *kind, proof, is_shared })
        };
        self.executions.iter().filter_map(question).collect()
    }

    /// The stories of the transactions that drew a value in `rows` as unique, or else that of the last one
    /// which may have committed.
    pub fn tell_rows(&self, story: &Story, rows: &[Vec<String>]) -> Vec<Entry> {
        let is_named =
            |it: &&Execution| rows.iter().flatten().any(|cell| it.uniques.contains(cell));
        let mut told =
            Vec::from_iter(self.executions.iter().filter(is_named).take(TRANSACTIONS_TOLD));
        if told.is_empty() {
            let may_have_committed = |it: &&Execution| {
                it.tries.iter().any(|id| self.outcome(*id) != WriteOutcome::Refused)
            };
            told.extend(self.executions.iter().rfind(may_have_committed));
        }
        // The story of each is that of the tries which may have taken effect.
        let tries = told.into_iter().flat_map(|execution| &execution.tries);
        let tries = tries.filter(|id| self.outcome(**id) != WriteOutcome::Refused);
        tries.flat_map(|id| self.commits.history.tell_write(story, *id, None)).collect()
    }
}
