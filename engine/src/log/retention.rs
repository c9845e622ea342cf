//! Retention, which has a single rule: the log is kept from the lowest position that any reader holds, up
//! to a size cap.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::Position;

/// A segment that takes no more records.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sealed {
    pub first: Position,
    pub last: Position,
    pub bytes: u64,
}

/// The positions from which readers, such as standbys and backups, still need the log. A hold at a position
/// keeps every record after it.
#[derive(Debug, Default)]
pub(crate) struct Holds(Mutex<BTreeMap<String, Hold>>);

#[derive(Clone, Copy, Debug)]
struct Hold {
    position: Position,
    /// Whether the hold is removed once the size cap forces out a record that it needs.
    lapses: bool,
}

impl Holds {
    pub fn set(&self, reader: &str, position: Position) {
        self.put(reader, Hold { position, lapses: false });
    }

    /// Sets a hold that is removed once the size cap overrides it. This suits a reader that may never
    /// return, and that has no use for the rest of the log once a record is missing.
    pub fn set_until_cut_loose(&self, reader: &str, position: Position) {
        self.put(reader, Hold { position, lapses: true });
    }

    /// Removes the holds that lapse because the records up to `last` are being removed.
    pub(super) fn cut_loose(&self, last: Position) {
        self.0.lock().retain(|_, hold| !hold.lapses || hold.position >= last);
    }

    fn put(&self, reader: &str, hold: Hold) {
        let mut holds = self.0.lock();
        match holds.get_mut(reader) {
            Some(held) => *held = hold,
            None => drop(holds.insert(reader.to_owned(), hold)),
        }
    }

    pub fn release(&self, reader: &str) {
        self.0.lock().remove(reader);
    }

    /// The lowest hold; [`Position::MAX`] if there is none.
    pub fn floor(&self) -> Position {
        self.0.lock().values().map(|hold| hold.position).min().unwrap_or(Position::MAX)
    }
}

/// What is to become of the oldest segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum SegmentFate {
    Keep,
    /// Nobody needs it.
    Remove,
    /// A reader still needs the segment, but the log is at its cap, so the segment is removed anyway. That
    /// reader will need a new snapshot.
    CutLoose,
}

/// Decides whether the oldest segment is removed. `floor` is the lowest hold of any reader, and `full` says
/// whether the log is at its cap. The records after `checkpoint` are always kept, because a restart needs
/// them to rebuild the state.
pub(super) fn judge(
    oldest: Sealed,
    checkpoint: Position,
    floor: Position,
    full: bool,
) -> SegmentFate {
    if oldest.last > checkpoint {
        SegmentFate::Keep
    } else if oldest.last <= floor {
        SegmentFate::Remove
    } else if full {
        SegmentFate::CutLoose
    } else {
        SegmentFate::Keep
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hold_that_lapses_ends_with_its_first_missing_record() {
        let holds = Holds::default();
        holds.set_until_cut_loose("backup", Position(10));
        holds.set("standby", Position(11));
        holds.cut_loose(Position(10));
        assert_eq!(holds.floor(), Position(10));
        holds.cut_loose(Position(20));
        assert_eq!(holds.floor(), Position(11));
    }

    #[test]
    fn the_cap_overrides_readers_but_never_the_checkpoint() {
        let oldest = Sealed { first: Position(1), last: Position(10), bytes: 1 };
        let verdict =
            |checkpoint, floor, full| judge(oldest, Position(checkpoint), Position(floor), full);
        assert_eq!(verdict(10, 10, false), SegmentFate::Remove);
        assert_eq!(verdict(10, 9, false), SegmentFate::Keep);
        assert_eq!(verdict(10, 9, true), SegmentFate::CutLoose);
        assert_eq!(verdict(9, 99, true), SegmentFate::Keep);
    }
}
