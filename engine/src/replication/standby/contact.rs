//! What a standby has learnt about its primary from the stream. None of this is persisted. No I/O.

use super::role::Claim;
use super::twins::Leaders;
use crate::host::{Instant, Timestamp};
use crate::log::Epoch;

/// When a standby last heard from a primary, and whether it has caught up with that primary.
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
    /// Records a heartbeat. `started` tells the primary's process from another that has the same claim.
    pub fn hear_heartbeat(&mut self, now: Instant, claim: Claim, started: Option<Timestamp>) {
        self.last_heartbeat = Some(now);
        self.leaders.hear(claim, started);
    }
}
