//! The one log stream: a source brings a follower to its own history, and keeps it there.
//!
//! The source opens with `Continue` if the follower's log is a prefix of its own and it still has
//! what comes next, and with a snapshot otherwise. Then records flow down and positions flow up.
//! Each side says something every heartbeat, so silence always means trouble.

mod receive;
mod send;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};

pub(super) use receive::{Follower, receive};
pub(super) use send::{send, send_records};

use crate::log::{Position, Tip};
use crate::store::Manifest;

/// From the source, between its packets of records and pages.
#[derive(Serialize, Deserialize)]
pub(super) enum Downstream {
    /// Records follow, starting after this one.
    Continue(Tip),
    /// The manifest's pages follow, then `SeedEnd`, then the records after it.
    Seed(Manifest),
    SeedEnd,
    /// `floor` is the lowest hold on the source's log.
    Heartbeat {
        floor: Position,
    },
}

#[derive(Serialize, Deserialize)]
pub(super) enum Upstream {
    /// The follower is at work, but does not hold the source's history yet. Its own position
    /// would be taken for an acknowledgement, so it names none.
    Alive,
    /// The follower holds the source's history up to here, on disk.
    Durable(Position),
    Failed(String),
}
