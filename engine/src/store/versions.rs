//! The versions of a value by log position. A version is kept only while a reader can still see it.

use std::collections::BTreeMap;

use crate::log::Position;

/// The positions at which readers are reading now, or may start to read later.
#[derive(Clone, Debug, Default)]
pub(super) struct Horizon {
    /// No future reader starts below here. It only rises.
    pub floor: Position,
    /// How many readers look at each position now.
    pins: BTreeMap<Position, usize>,
}

impl Horizon {
    pub fn pin(&mut self, position: Position) {
        assert!(position >= self.floor, "versions at {position} may be gone");
        *self.pins.entry(position).or_default() += 1;
    }

    pub fn unpin(&mut self, position: Position) {
        let readers = self.pins.get_mut(&position).expect("only a pinned position is unpinned");
        *readers -= 1;
        if *readers == 0 {
            self.pins.remove(&position);
        }
    }
}

/// The versions of a value, in order of position. There is always at least one. Each is valid from its
/// position until that of the next.
#[derive(Debug)]
pub(super) struct Versions<T>(Vec<(Position, T)>);

impl<T> Versions<T> {
    pub fn new(position: Position, value: T) -> Versions<T> {
        Versions(vec![(position, value)])
    }

    /// The value that holds at `position`, and since when.
    pub fn at(&self, position: Position) -> &(Position, T) {
        &self.0[self.index_at(position)]
    }

    pub fn latest(&self) -> &T {
        &self.at(Position::MAX).1
    }

    /// The values before the one that holds at `position`, and that one.
    pub fn up_to(&mut self, position: Position) -> (impl Iterator<Item = &mut T>, &mut T) {
        let index = self.index_at(position);
        let (older, rest) = self.0.split_at_mut(index);
        (older.iter_mut().map(|(_, value)| value), &mut rest[0].1)
    }

    /// The value, if it has only one version.
    pub fn sole(&self) -> Option<&T> {
        (self.0.len() == 1).then(|| self.latest())
    }

    pub fn push(&mut self, position: Position, value: T, horizon: &Horizon) {
        assert!(position > self.at(Position::MAX).0, "versions only move forward");
        self.0.push((position, value));
        self.prune(horizon);
    }

    /// Drops the values that no reader can see.
    pub fn prune(&mut self, horizon: &Horizon) {
        let mut index = 0;
        while let Some(&(until, _)) = self.0.get(index + 1)
            && until <= horizon.floor
        {
            if horizon.pins.range(self.0[index].0..until).next().is_some() {
                index += 1;
            } else {
                self.0.remove(index);
            }
        }
    }

    fn index_at(&self, position: Position) -> usize {
        let index = self.0.iter().rposition(|&(since, _)| since <= position);
        index.expect("a pinned position keeps its version")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keeps_what_a_pin_or_a_future_reader_can_see() {
        let mut horizon = Horizon::default();
        let mut versions = Versions::new(Position(0), 0);
        for position in [10, 20, 30, 40] {
            versions.push(Position(position), position, &horizon);
        }
        horizon.pin(Position(15));
        horizon.floor = Position(35);
        versions.prune(&horizon);
        assert_eq!(versions.0.iter().map(|version| version.1).collect::<Vec<_>>(), [10, 30, 40]);
        assert_eq!(versions.at(Position(15)).1, 10);

        horizon.unpin(Position(15));
        horizon.floor = Position(40);
        versions.prune(&horizon);
        assert_eq!(versions.sole(), Some(&40));
    }
}
