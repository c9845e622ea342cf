//! The numbers that name a place in history.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A record's place in the log. The first record is at 1 and there are no gaps, so a position
/// also names the state after that many records.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub(crate) struct Position(pub u64);

/// How many positions make one `file` in [`Position::split`]. It is a round number, so that people can
/// convert between the two forms in their heads.
const POSITIONS_PER_FILE: u64 = 1_000_000;

impl Position {
    /// Before the first record.
    pub const ZERO: Position = Position(0);
    /// After every record that there will ever be.
    pub const MAX: Position = Position(u64::MAX);

    pub fn next(self) -> Position {
        Position(self.0.saturating_add(1))
    }

    pub fn previous(self) -> Position {
        Position(self.0.saturating_sub(1))
    }

    /// Splits the position into a `file`, counted from 1, and an `offset`. The pair is the same on every
    /// node, and has nothing to do with segment files.
    pub fn split(self) -> (u64, u64) {
        (self.0 / POSITIONS_PER_FILE + 1, self.0 % POSITIONS_PER_FILE)
    }

    /// The inverse of [`Position::split`]. Returns `None` if the pair is out of range.
    pub fn join(file: u64, offset: u64) -> Option<Position> {
        let position = file.checked_sub(1)?.checked_mul(POSITIONS_PER_FILE)?.checked_add(offset)?;
        (offset < POSITIONS_PER_FILE && position < i64::MAX as u64).then_some(Position(position))
    }
}

/// The number of a cluster's configuration, which rises with each failover. At most one node writes records
/// in each epoch.
///
/// Records from before any cluster have `None` for an epoch, which ranks below every `Some`.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub(crate) struct Epoch(pub u64);

/// Identifies a stretch of history that an operator chose to start. A restore begins a new generation, and
/// so does a data directory that has left its cluster. Epochs are compared only within a generation. The
/// first generation is 0, and the others are drawn at random.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub(crate) struct Generation(pub u32);

/// The hash of a record. It includes the previous record's hash, so it covers all of history up to that
/// record. It guards only against accidents; forgers are kept out by the authentication of peers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Hash(pub u128);

/// Drawn at random for each data directory, so a wiped node is a new node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct NodeId(pub u64);

/// The end of a history. Two logs with equal tips hold the same records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Tip {
    pub position: Position,
    pub hash: Hash,
}

impl fmt::Display for Position {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl fmt::Display for Generation {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            0 => formatter.write_str("the original history"),
            id => write!(formatter, "restored history {id:08x}"),
        }
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:016x}", self.0)
    }
}
