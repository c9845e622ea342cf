//! What a standby knows of its primary from their stream. None of it outlasts the process. No I/O.

use super::role::Claim;
use super::twins::Leaders;
use crate::host::{Instant, Timestamp};
use crate::log::Epoch;

#[derive(Default)]
pub(super) struct PrimaryContact {
    /// When a primary last sent anything, the pages of a snapshot included.
    pub last_heard: Option<Timestamp>,
    /// When a primary last sent a heartbeat, which it does only to a node that holds its history.
    pub last_heartbeat: Option<Instant>,
    /// The epoch whose primary this process has caught up with.
    pub in_step: Option<Epoch>,
    pub leaders: Leaders,
}

impl PrimaryContact {
    /// `started` tells the primary's process from another with the same claim.
    pub fn hear_heartbeat(&mut self, now: Instant, claim: Claim, started: Option<Timestamp>) {
        self.last_heartbeat = Some(now);
        self.leaders.hear(claim, started);
    }
}
