//! The log stream, by which a source brings a follower to its own history and keeps it up to date.
//!
//! The source opens with `Continue` if the follower's log is a prefix of its own and it still has the next
//! record, and with a snapshot otherwise. Then the source sends records, and the follower answers with its
//! position. Each side sends a message at every heartbeat, so silence always means trouble.
//!
//! Only a member of the source's cluster gets a record before it is acknowledged. No follower gets a record
//! of a format level that it cannot read.
//!
//! A way of replicating may send *notes* to the follower between the records. Only the latest note matters.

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
        /// The time up to which the source's log is known to be complete. A source at the first format level
        /// sends none.
        #[serde(default)]
        coverage: Option<Coverage>,
    },
    Note(Note),
    /// Tells a standby that no failover will remove the records up to this position. It is sent before the
    /// records that it applies to. [`Position::MAX`] means that each record is acknowledged as soon as the
    /// standby has it.
    Acknowledged(Position),
    Probe(Probe),
}

/// What a primary says to a standby for the sake of reads that may not be stale. Only the latest matters.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Probe {
    /// The standby is to echo this, which proves that it still follows the primary.
    pub round: u64,
    /// The standby's last request that the primary can answer.
    pub answered: u64,
    /// The answer: every write that was acknowledged before that request is at or before this position.
    pub position: Position,
}

/// The standby's counterpart of a [`Probe`].
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Echo {
    pub round: u64,
    /// The number of the standby's latest request for a position to read at.
    pub request: u64,
}

/// A piece of the source's state, such as its bulletin. Two notes with the same id have the same content.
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
    /// The follower is alive, but does not hold the source's history yet. It sends no position, because the
    /// source would take that for an acknowledgement.
    Alive,
    /// The follower holds the source's history up to here, on disk.
    Durable(Position),
    /// The follower has taken the note with this id.
    Noted(u64),
    /// The time on a standby's clock. It is sent about once per heartbeat.
    Clock(Timestamp),
    Echo(Echo),
    Failed(String),
}
