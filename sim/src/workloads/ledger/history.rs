//! What the ledger's clients did and saw.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::tree::{LedgerId, LedgerTree, WriteId};
use crate::client::ClientError;
use crate::stage::OUTCOME_UNKNOWN;
use crate::story::{Entry, NodeId};
use crate::tally::{AckedWrite, Fate, Lag, Tally};
use crate::workloads::names::Name;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WriteOutcome {
    Acknowledged,
    /// The write was refused or rolled back, or its `COMMIT` was never sent.
    Refused,
    Unknown,
}

impl WriteOutcome {
    pub fn of_failed_commit(error: &ClientError) -> WriteOutcome {
        match error {
            ClientError::Lost(_) | ClientError::Server { code: OUTCOME_UNKNOWN, .. } => {
                WriteOutcome::Unknown
            }
            ClientError::Server { .. } => WriteOutcome::Refused,
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Write {
    pub node: NodeId,
    pub database: usize,
    pub started: Duration,
    pub ended: Duration,
    pub outcome: WriteOutcome,
    /// The accounts whose balances the write changes, in order.
    pub accounts: Vec<usize>,
    /// The AUTO_INCREMENT id that the write was given, if it asked for one.
    pub ticket: Option<u64>,
    pub wallet: Option<WalletChange>,
    /// Who sent it, what it sent and what it got, in words. No checker reads these.
    pub client: String,
    pub request: String,
    pub reply: String,
}

impl Write {
    /// A write that has only just begun.
    pub fn new(client: &str, node: NodeId, database: usize, started: Duration) -> Write {
        Write {
            node,
            database,
            started,
            ended: started,
            outcome: WriteOutcome::Refused,
            accounts: Vec::new(),
            ticket: None,
            wallet: None,
            client: client.to_owned(),
            request: "a transaction".to_owned(),
            reply: "is still waiting".to_owned(),
        }
    }
}

/// What one transaction does to the wallet of `owner`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct WalletChange {
    pub kind: ChangeKind,
    pub owner: Name,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum ChangeKind {
    /// Adds an eighth of the write's number, and opens the wallet if there is none.
    Deposit,
    /// Takes 2.5% away, and moves the wallet to the next tier.
    Fee,
    Close,
}

#[derive(Clone, Debug)]
pub(crate) struct Read {
    pub node: NodeId,
    pub database: usize,
    pub started: Duration,
    pub ended: Duration,
    /// The ledger that the read showed, in [`LedgerHistory::ledgers`].
    pub ledger: LedgerId,
    /// `None` before the node has the schema.
    pub balances: Option<Vec<u64>>,
    /// A hash of the other tables, if the read looked at them too.
    pub digest: Option<u64>,
    /// The rows that the queries of the wallets returned, if the read made them.
    pub wallets: Option<Vec<Vec<String>>>,
    /// The place in [`LedgerHistory::reads`] of a read of another database in the same transaction.
    pub companion: Option<usize>,
    /// Whether the read's session had asked for reads that are never stale.
    pub is_linearizable: bool,
}

impl Read {
    /// A read that has found nothing yet.
    pub fn new(node: NodeId, database: usize, started: Duration) -> Read {
        Read {
            node,
            database,
            started,
            ended: started,
            ledger: LedgerId::EMPTY,
            balances: None,
            digest: None,
            wallets: None,
            companion: None,
            is_linearizable: false,
        }
    }
}

/// All that the clients did and saw.
#[derive(Clone, Debug, Default)]
pub(crate) struct LedgerHistory {
    pub writes: Vec<Write>,
    /// In the order in which they ended.
    pub reads: Vec<Read>,
    pub ledgers: LedgerTree,
    /// In a history of [other commits](crate::workloads::commits) than the ledger's: where the writes went,
    /// and what a look for each found at the end. Only stories use these.
    pub destination: Option<String>,
    pub final_looks: BTreeMap<WriteId, Entry>,
}

/// What the nodes hold once they have converged.
#[derive(Clone, Debug, Default)]
pub(crate) struct FinalState {
    /// Each database's ledger.
    pub ledgers: Vec<Vec<WriteId>>,
    /// What each node lists in `understudy.set_aside`, if it has set a history aside.
    pub set_aside: Vec<Option<BTreeSet<WriteId>>>,
}

impl FinalState {
    pub fn survivors(&self) -> BTreeSet<WriteId> {
        self.ledgers.iter().flatten().copied().collect()
    }
}

impl LedgerHistory {
    pub fn acknowledged(&self) -> impl Iterator<Item = (WriteId, &Write)> {
        let numbered = self.writes.iter().enumerate().map(|(index, write)| (WriteId(index), write));
        numbered.filter(|(_, write)| write.outcome == WriteOutcome::Acknowledged)
    }

    /// Adds a read that has shown `entries`, and returns its place.
    pub fn add_read(&mut self, read: Read, entries: &[WriteId]) -> usize {
        let place = self.reads.len();
        let ledger = self.ledgers.add(place, read.database, entries);
        self.reads.push(Read { ledger, ..read });
        place
    }

    pub fn shows(&self, read: &Read, id: WriteId) -> bool {
        self.ledgers.contains(read.ledger, id)
    }

    /// The last entry that the read shows.
    pub fn newest(&self, read: &Read) -> Option<WriteId> {
        self.ledgers.last(read.ledger)
    }

    /// Sums up the history for reports. Without an `ending`, no write counts as lost.
    pub fn tally(&self, ending: Option<&FinalState>) -> Tally {
        let survivors = ending.map(FinalState::survivors);
        let is_lost = |id| survivors.as_ref().is_some_and(|survivors| !survivors.contains(&id));
        let acked = |(id, write): (WriteId, &Write)| AckedWrite {
            number: id.0,
            node: write.node,
            started: write.started,
            time: write.ended,
            fate: Fate::of(is_lost(id)),
        };
        // For each ledger, the number of entries with which the final ledger starts too.
        let common = self.ledgers.fold(0, |&common, link| {
            let due = ending.and_then(|ending| ending.ledgers.get(link.database)?.get(common));
            common + usize::from(common + 1 == link.length && due == Some(&link.entry))
        });
        let lag = |read: &Read| {
            let ledger = ending?.ledgers.get(read.database)?;
            let missing =
                ledger[common[read.ledger]..].iter().filter_map(|id| self.writes.get(id.0));
            let missing = missing.filter(|write| write.outcome == WriteOutcome::Acknowledged);
            let mut missing = missing.take_while(|write| write.ended <= read.started).peekable();
            let behind =
                missing.peek().map_or(Duration::ZERO, |oldest| read.started - oldest.ended);
            Some(Lag { node: read.node, time: read.ended, behind, missing_writes: missing.count() })
        };
        Tally {
            acked: self.acknowledged().map(acked).collect(),
            lag: self.reads.iter().filter_map(lag).collect(),
            ..Tally::default()
        }
    }
}

/// Builds histories for the checkers' tests. Everything is in one database, at whole seconds.
#[cfg(test)]
impl LedgerHistory {
    pub fn write(mut self, node: usize, second: u64, outcome: WriteOutcome) -> LedgerHistory {
        let write = Write::new("writer", NodeId(node), 0, Duration::from_secs(second));
        let ended = write.started + Duration::from_millis(1);
        self.writes.push(Write { ended, outcome, ..write });
        self
    }

    pub fn read(mut self, node: usize, second: u64, entries: &[usize]) -> LedgerHistory {
        let read = Read::new(NodeId(node), 0, Duration::from_secs(second));
        self.add_read(read, &Vec::from_iter(entries.iter().copied().map(WriteId)));
        self
    }
}
