//! What a primary knows of its standbys. No I/O.

use crate::host::Timestamp;
use crate::log::{Epoch, NodeId, Position};

/// One epoch's view of the standbys.
#[derive(Clone, Debug)]
pub(super) struct Progress {
    pub epoch: Epoch,
    /// The epoch's first record. A standby that lacks it ranks by an older epoch, and could lose
    /// a promotion to a node with less, so what it holds is not safe yet and does not count.
    epoch_start: Position,
    /// In the order of the config.
    pub standbys: Vec<StandbyProgress>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct StandbyProgress {
    /// Who answered at the address, and how much of this log it said that it has on disk. `None`
    /// before its first answer, and while it is being seeded.
    pub acknowledged: Option<(NodeId, Position)>,
    pub last_update: Option<Timestamp>,
    /// Why the last session ended, until the next one is under way.
    pub error: Option<String>,
    /// How many of the bulletin's posts it has said that it holds.
    pub bulletin_posts: u64,
}

impl StandbyProgress {
    pub fn position(&self) -> Option<Position> {
        self.acknowledged.map(|(_, position)| position)
    }

    /// Whether it is alive, and holds everything up to `tip`.
    pub fn is_caught_up(&self, tip: Position) -> bool {
        self.error.is_none() && self.position() >= Some(tip)
    }
}

impl Progress {
    pub fn new(epoch: Epoch, epoch_start: Position, standbys: usize) -> Progress {
        Progress { epoch, epoch_start, standbys: vec![StandbyProgress::default(); standbys] }
    }

    /// How many standbys safely hold `position`. Two addresses of one node count once.
    pub fn copies_of(&self, position: Position) -> usize {
        let needed = position.max(self.epoch_start);
        let holder = |standby: &StandbyProgress| {
            standby.acknowledged.filter(|&(_, held)| held >= needed).map(|(node, _)| node)
        };
        let is_first = |&(index, standby): &(usize, &StandbyProgress)| {
            holder(standby).is_some()
                && self.standbys[..index].iter().all(|other| holder(other) != holder(standby))
        };
        self.standbys.iter().enumerate().filter(is_first).count()
    }

    /// The log after here may still be needed by some standby.
    pub fn floor(&self) -> Position {
        self.standbys
            .iter()
            .map(StandbyProgress::position)
            .min()
            .flatten()
            .unwrap_or(Position::ZERO)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_counts_once_and_only_with_the_start_of_the_epoch() {
        let mut progress = Progress::new(Epoch(2), Position(10), 4);
        for (standby, (node, held)) in progress.standbys.iter_mut().zip([(1, 9), (2, 12), (2, 15)])
        {
            standby.acknowledged = Some((NodeId(node), Position(held)));
        }
        assert_eq!(
            [5, 12, 15, 16].map(|position| progress.copies_of(Position(position))),
            [1, 1, 1, 0]
        );
        assert_eq!(progress.floor(), Position::ZERO);

        progress.standbys[3].acknowledged = Some((NodeId(3), Position(10)));
        assert_eq!((progress.copies_of(Position(5)), progress.floor()), (2, Position(9)));
    }
}
