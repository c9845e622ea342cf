//! Every ledger that a read has shown, each stored once.
//!
//! A read returns a whole ledger, which is nearly always an earlier one with a few more entries. Keeping
//! each by itself would take memory that grows with the square of the run's length, and checking each would
//! take such time. So the ledgers share their beginnings, as the paths of a tree do.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Index;

/// A write's place in the history. Its ledger entry is `w` and this number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct WriteId(pub usize);

impl WriteId {
    /// Stands for an entry that cannot be parsed. No write accounts for it, so the checkers report it.
    pub const GARBLED: WriteId = WriteId(usize::MAX);

    pub fn parse(entry: &str) -> Option<WriteId> {
        entry.strip_prefix('w')?.parse().ok().map(WriteId)
    }
}

impl fmt::Display for WriteId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            WriteId::GARBLED => formatter.write_str("a garbled entry"),
            WriteId(number) => write!(formatter, "w{number}"),
        }
    }
}

/// One ledger in a [`LedgerTree`]. Equal ledgers of one database have equal ids.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LedgerId(usize);

impl LedgerId {
    pub const EMPTY: LedgerId = LedgerId(0);
}

/// A ledger that is not empty, as its last entry and the ledger before that.
#[derive(Clone, Debug)]
pub(crate) struct Link {
    pub entry: WriteId,
    pub before: LedgerId,
    pub database: usize,
    /// The place in the history of the first read that showed this ledger, or a continuation of it.
    pub first_read: usize,
    pub length: usize,
    /// An earlier ledger, at a distance that lets a search reach any in logarithmically many steps. These
    /// are the jump pointers of Myers's random-access stack.
    jump: LedgerId,
    continuations: Vec<LedgerId>,
}

#[derive(Clone, Debug)]
pub(crate) struct LedgerTree {
    /// By [`LedgerId`]. The first stands for the empty ledger, and its entry means nothing.
    links: Vec<Link>,
    /// The ledgers that end with each entry. Unless the engine is wrong, there is only one.
    by_entry: BTreeMap<WriteId, Vec<LedgerId>>,
}

/// A value for each ledger of a tree.
pub(crate) struct ByLedger<T>(Vec<T>);

impl<T> Index<LedgerId> for ByLedger<T> {
    type Output = T;

    fn index(&self, ledger: LedgerId) -> &T {
        &self.0[ledger.0]
    }
}

impl Default for LedgerTree {
    fn default() -> LedgerTree {
        let empty = Link {
            entry: WriteId::GARBLED,
            before: LedgerId::EMPTY,
            database: 0,
            first_read: 0,
            length: 0,
            jump: LedgerId::EMPTY,
            continuations: Vec::new(),
        };
        LedgerTree { links: vec![empty], by_entry: BTreeMap::new() }
    }
}

impl LedgerTree {
    /// Enters the ledger that the read at the place `read` shows.
    pub fn add(&mut self, read: usize, database: usize, entries: &[WriteId]) -> LedgerId {
        entries.iter().fold(LedgerId::EMPTY, |before, &entry| {
            let mut known = self.link(before).continuations.iter().copied();
            let is_it = |link: &Link| (link.entry, link.database) == (entry, database);
            known
                .find(|ledger| is_it(self.link(*ledger)))
                .unwrap_or_else(|| self.extend(before, entry, database, read))
        })
    }

    fn extend(
        &mut self,
        before: LedgerId,
        entry: WriteId,
        database: usize,
        first_read: usize,
    ) -> LedgerId {
        let parent = self.link(before);
        let near = self.link(parent.jump);
        let far = self.link(near.jump);
        let is_even = parent.length - near.length == near.length - far.length;
        let jump = if is_even { near.jump } else { before };
        let length = parent.length + 1;
        let ledger = LedgerId(self.links.len());
        let continuations = Vec::new();
        self.links.push(Link { entry, before, database, first_read, length, jump, continuations });
        self.links[before.0].continuations.push(ledger);
        self.by_entry.entry(entry).or_default().push(ledger);
        ledger
    }

    fn link(&self, ledger: LedgerId) -> &Link {
        &self.links[ledger.0]
    }

    /// Every link, in the order in which the reads first showed them.
    pub fn links(&self) -> &[Link] {
        &self.links[1..]
    }

    pub fn length(&self, ledger: LedgerId) -> usize {
        self.link(ledger).length
    }

    pub fn last(&self, ledger: LedgerId) -> Option<WriteId> {
        self.backwards(ledger).next().map(|(_, entry)| entry)
    }

    /// The ledger's entries from its last to its first, each with the ledger that ends there.
    pub fn backwards(&self, ledger: LedgerId) -> impl Iterator<Item = (LedgerId, WriteId)> {
        let ledgers = std::iter::successors(Some(ledger), |it| Some(self.link(*it).before));
        ledgers.take_while(|it| *it != LedgerId::EMPTY).map(|it| (it, self.link(it).entry))
    }

    pub fn entries(&self, ledger: LedgerId) -> Vec<WriteId> {
        let mut entries = Vec::from_iter(self.backwards(ledger).map(|(_, entry)| entry));
        entries.reverse();
        entries
    }

    /// Whether `ledger` is `start`, or a continuation of it.
    pub fn starts_with(&self, mut ledger: LedgerId, start: LedgerId) -> bool {
        let length = self.length(start);
        while self.length(ledger) > length {
            let link = self.link(ledger);
            ledger = if self.length(link.jump) >= length { link.jump } else { link.before };
        }
        ledger == start
    }

    pub fn contains(&self, ledger: LedgerId, entry: WriteId) -> bool {
        self.by_entry.get(&entry).into_iter().flatten().any(|end| self.starts_with(ledger, *end))
    }

    /// The entries of `ledger` after those with which `other` starts too, from the last to the first.
    pub fn beyond(&self, ledger: LedgerId, other: LedgerId) -> impl Iterator<Item = WriteId> {
        let own = self.backwards(ledger).take_while(move |(end, _)| !self.starts_with(other, *end));
        own.map(|(_, entry)| entry)
    }

    /// Works out a value for every ledger, each from the value of the ledger before its last entry.
    pub fn fold<T>(&self, empty: T, mut step: impl FnMut(&T, &Link) -> T) -> ByLedger<T> {
        let mut values = vec![empty];
        for link in self.links() {
            values.push(step(&values[link.before.0], link));
        }
        ByLedger(values)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rng::Rng;

    #[test]
    fn the_tree_answers_as_whole_ledgers_would() {
        let mut rng = Rng::new(0, "test");
        let mut tree = LedgerTree::default();
        let mut ledgers = vec![(LedgerId::EMPTY, Vec::new())];
        for read in 0..100 {
            let mut entries: Vec<WriteId> =
                ledgers[ledgers.len() - 1 - rng.below(read.min(3))].1.clone();
            entries.truncate(entries.len().saturating_sub(rng.below(4)));
            entries.extend((0..rng.below(12)).map(|_| WriteId(rng.below(200))));
            ledgers.push((tree.add(read, 0, &entries), entries));
        }
        let sums = tree.fold(0, |sum, link| sum + link.entry.0);
        for (ledger, entries) in &ledgers {
            assert_eq!(tree.entries(*ledger), *entries);
            assert_eq!(sums[*ledger], entries.iter().map(|id| id.0).sum::<usize>());
            assert!(
                (0..200).map(WriteId).all(|id| tree.contains(*ledger, id) == entries.contains(&id))
            );
            for (other, others) in &ledgers {
                let common = entries.iter().zip(others).take_while(|(one, two)| one == two).count();
                assert!(tree.beyond(*ledger, *other).eq(entries[common..].iter().rev().copied()));
            }
        }
    }

    #[test]
    fn a_ledger_that_grows_is_stored_once() {
        let mut tree = LedgerTree::default();
        let entries = Vec::from_iter((0..100).map(WriteId));
        for length in 0..=100 {
            tree.add(length, 0, &entries[..length]);
        }
        assert_eq!(tree.links().len(), 100);
    }
}
