//! The format level: one version number for everything that a build stores in its log and sends to its
//! peers.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A build reads its own level and the one before. It writes only its own, and each term says at
/// which level its records are, so a node can tell what a peer would misread.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Level(pub u8);

impl Level {
    /// The level that is assumed for a peer or a term that does not state one.
    pub const FIRST: Level = Level(1);
    pub const CURRENT: Level = Level(2);

    /// Whether a node of this build can work with a peer at this level.
    pub fn is_adjacent(self) -> bool {
        self.0.abs_diff(Level::CURRENT.0) <= 1
    }
}

impl Default for Level {
    fn default() -> Level {
        Level::FIRST
    }
}

impl fmt::Display for Level {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "format level {}", self.0)
    }
}
