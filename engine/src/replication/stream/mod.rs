//! The one log stream: a source brings a follower to its own history, and keeps it there.
//!
//! The source opens with `Continue` if the follower's log is a prefix of its own and it still has
//! what comes next, and with a snapshot otherwise. Then records flow down and positions flow up.
//! Each side says something every heartbeat, so silence always means trouble.
//!
//! Only a member of the source's cluster gets a record before it is acknowledged. Nobody gets one of
//! a format level that it cannot read.
//!
//! A way of replicating may send notes down between the records. Only the latest one matters.

mod pages;
mod receive;
mod send;
#[cfg(test)]
mod tests;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub(crate) use pages::{PageSink, PageSource, receive_pages, send_pages};
pub(crate) use receive::{Follower, receive};
pub(crate) use send::{Source, check_level, send, send_records};

use super::peer::PeerError;
use crate::host::Timestamp;
use crate::log::{Position, Tip};
use crate::store::{Coverage, Manifest};

/// From the source, between its packets of records and pages.
#[derive(Serialize, Deserialize)]
pub(crate) enum Downstream {
    /// Records follow, starting after this one.
    Continue(Tip),
    /// The manifest's pages follow, then `SeedEnd`, then the records after it.
    Seed(Manifest),
    SeedEnd,
    Heartbeat {
        /// The lowest hold on the source's log.
        floor: Position,
        /// A source at the first format level gives none.
        #[serde(default)]
        coverage: Option<Coverage>,
    },
    Note(Note),
    /// For a standby: no failover will remove the records up to here. It comes before the records that
    /// it bears on. [`Position::MAX`] means each record, as soon as the standby has it.
    Acknowledged(Position),
}

/// Something that the source says of itself. Two notes with one id are the same.
#[derive(Serialize, Deserialize)]
pub(crate) struct Note {
    pub id: u64,
    json: String,
}

impl Note {
    pub fn new(id: u64, content: &impl Serialize) -> Note {
        Note { id, json: serde_json::to_string(content).expect("notes have only string keys") }
    }

    pub fn read<T: DeserializeOwned>(&self) -> Result<T, PeerError> {
        serde_json::from_str(&self.json).map_err(|error| PeerError::Protocol(error.to_string()))
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Upstream {
    /// The follower is at work, but does not hold the source's history yet. Its own position
    /// would be taken for an acknowledgement, so it names none.
    Alive,
    /// The follower holds the source's history up to here, on disk.
    Durable(Position),
    /// The follower has taken the note with this id.
    Noted(u64),
    /// What a standby's clock shows, about once in a heartbeat.
    Clock(Timestamp),
    Failed(String),
}
