//! What the ledger's clients did and saw.

use std::collections::BTreeSet;
use std::fmt;
use std::time::Duration;

use crate::story::NodeId;
use crate::tally::{AckedWrite, Lag, Tally};
use crate::workloads::names::Name;

/// A write's place in [`LedgerHistory::writes`]. Its ledger entry is `w` and this number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct WriteId(pub usize);

impl WriteId {
    pub fn parse(entry: &str) -> Option<WriteId> {
        entry.strip_prefix('w')?.parse().ok().map(WriteId)
    }
}

impl fmt::Display for WriteId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "w{}", self.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WriteOutcome {
    Acknowledged,
    /// The write was refused or rolled back, or its `COMMIT` was never sent.
    Refused,
    Unknown,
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
    pub entries: Vec<WriteId>,
    /// `None` before the node has the schema.
    pub balances: Option<Vec<u64>>,
    /// A hash of the other tables, if the read looked at them too.
    pub digest: Option<u64>,
    /// The rows that the queries of the wallets returned, if the read made them.
    pub wallets: Option<Vec<Vec<String>>>,
    /// The place in [`LedgerHistory::reads`] of a read of another database in the same transaction.
    pub companion: Option<usize>,
}

impl Read {
    /// A read that has found nothing yet.
    pub fn new(node: NodeId, database: usize, started: Duration) -> Read {
        let entries = Vec::new();
        Read {
            node,
            database,
            started,
            ended: started,
            entries,
            balances: None,
            digest: None,
            wallets: None,
            companion: None,
        }
    }
}

/// All that the clients did and saw.
#[derive(Clone, Debug, Default)]
pub(crate) struct LedgerHistory {
    pub writes: Vec<Write>,
    /// In the order in which they ended.
    pub reads: Vec<Read>,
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

    /// For each write, whether the read shows it.
    pub fn shown_by(&self, read: &Read) -> Vec<bool> {
        let mut shown = vec![false; self.writes.len()];
        for entry in read.entries.iter().filter(|entry| entry.0 < self.writes.len()) {
            shown[entry.0] = true;
        }
        shown
    }

    /// Sums up the history for reports. Without an `ending`, no write counts as lost.
    pub fn tally(&self, ending: Option<&FinalState>) -> Tally {
        let survivors = ending.map(FinalState::survivors);
        let is_lost = |id| survivors.as_ref().is_some_and(|survivors| !survivors.contains(&id));
        let acked = |(id, write): (WriteId, &Write)| AckedWrite {
            node: write.node,
            started: write.started,
            time: write.ended,
            lost: is_lost(id),
        };
        let lag = |read: &Read| {
            let ledger = ending?.ledgers.get(read.database)?;
            let common = ledger.iter().zip(&read.entries).take_while(|(one, other)| one == other);
            let missing = ledger[common.count()..].iter().filter_map(|id| self.writes.get(id.0));
            let oldest =
                missing.into_iter().find(|write| write.outcome == WriteOutcome::Acknowledged);
            let behind =
                oldest.map_or(Duration::ZERO, |write| read.started.saturating_sub(write.ended));
            Some(Lag { node: read.node, time: read.ended, behind })
        };
        Tally {
            acked: self.acknowledged().map(acked).collect(),
            lag: self.reads.iter().filter_map(lag).collect(),
        }
    }
}

/// Builds histories for the checkers' tests. Everything is in one database, at whole seconds.
#[cfg(test)]
impl LedgerHistory {
    pub fn write(mut self, node: usize, second: u64, outcome: WriteOutcome) -> LedgerHistory {
        let node = NodeId(node);
        let started = Duration::from_secs(second);
        let ended = started + Duration::from_millis(1);
        let accounts = Vec::new();
        self.writes.push(Write {
            node,
            database: 0,
            started,
            ended,
            outcome,
            accounts,
            ticket: None,
            wallet: None,
        });
        self
    }

    pub fn read(mut self, node: usize, second: u64, entries: &[usize]) -> LedgerHistory {
        let read = Read::new(NodeId(node), 0, Duration::from_secs(second));
        self.reads.push(Read { entries: entries.iter().copied().map(WriteId).collect(), ..read });
        self
    }
}
