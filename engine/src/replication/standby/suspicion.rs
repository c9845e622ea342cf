//! Whether a member would help to replace its primary, and when it may stand itself. No I/O.
//!
//! A standby trusts its primary for as long as their session lasts. The session's own patience ends it when
//! the primary is silent, so a standby that is merely busy, or was paused itself, suspects nobody.
//!
//! None of this is needed for safety. It keeps a working primary in place, and candidates out of each
//! other's way.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::host::Instant;
use crate::replication::ElectionCause;

/// A primary that has stepped down for an operator opposes elections for this many timeouts.
const HANDOVER_TIMEOUTS: u32 = 5;

/// What a member tells a candidate that asks for its vote.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) enum Stance {
    #[default]
    Free,
    /// It follows a primary, or has just voted. The others may still make a majority.
    Loyal,
    /// It is the primary, or knows that one is on its way. No election is to begin.
    Opposed,
}

pub(super) struct Suspicion {
    timeout: Duration,
    /// How many sessions of a primary are open. There are two only while one replaces the other.
    pub primaries: usize,
    /// How many sessions of a candidate are open, which fences this node or catches up from it.
    pub candidates: usize,
    /// How often this node has begun to lead or to follow a primary.
    pub times_settled: u64,
    loyal_until: Instant,
    opposed_until: Instant,
    /// When this node stops leaving the election to a voter that it prefers.
    yields_until: Option<Instant>,
    /// Why this node has no primary.
    pub cause: ElectionCause,
    pub is_catching_up: bool,
    /// Whether the node is stopping, so that it votes but does not stand.
    pub abstains: bool,
}

impl Suspicion {
    pub fn new(timeout: Duration) -> Suspicion {
        Suspicion {
            timeout,
            primaries: 0,
            candidates: 0,
            times_settled: 0,
            loyal_until: Instant::default(),
            opposed_until: Instant::default(),
            yields_until: None,
            cause: ElectionCause::NoPrimary,
            is_catching_up: false,
            abstains: false,
        }
    }

    pub fn stance(&self, now: Instant) -> Stance {
        if self.is_catching_up || now < self.opposed_until {
            Stance::Opposed
        } else if self.has_session() || now < self.loyal_until {
            Stance::Loyal
        } else {
            Stance::Free
        }
    }

    fn has_session(&self) -> bool {
        self.primaries + self.candidates > 0
    }

    /// The time from which this node may stand, unless it hears of a primary first.
    pub fn stands_from(&self) -> Option<Instant> {
        (!self.has_session() && !self.abstains).then(|| self.loyal_until.max(self.opposed_until))
    }

    /// Forgets the last election, because this node now leads or follows.
    pub fn settle(&mut self) {
        *self = Suspicion {
            primaries: self.primaries,
            candidates: self.candidates,
            times_settled: self.times_settled + 1,
            abstains: self.abstains,
            ..Suspicion::new(self.timeout)
        };
    }

    /// Gives the candidate that this node has voted for the time to finish.
    pub fn vote(&mut self, now: Instant) {
        self.loyal_until = now + self.timeout;
    }

    /// Gives an operator the time to promote this node's successor.
    pub fn hand_over(&mut self, now: Instant) {
        self.opposed_until = now + self.timeout * HANDOVER_TIMEOUTS;
    }

    pub fn yields(&self, now: Instant) -> bool {
        self.yields_until.is_none_or(|until| now < until)
    }

    /// The preferred voter may be unable to win, so it gets only one timeout.
    pub fn note_yielded(&mut self, now: Instant) {
        self.yields_until.get_or_insert(now + self.timeout);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> Instant {
        Instant(Duration::from_secs(seconds))
    }

    #[test]
    fn a_vote_and_a_handover_hold_a_member_back_until_it_has_followed_a_primary() {
        let mut member = Suspicion::new(Duration::from_secs(1));
        member.vote(at(10));
        assert_eq!([10, 11].map(|now| member.stance(at(now))), [Stance::Loyal, Stance::Free]);
        member.hand_over(at(10));
        assert_eq!((member.stance(at(14)), member.stands_from()), (Stance::Opposed, Some(at(15))));

        member.settle();
        member.primaries += 1;
        assert_eq!((member.stance(at(99)), member.stands_from()), (Stance::Loyal, None));
        member.primaries -= 1;
        assert_eq!((member.stance(at(10)), member.stands_from()), (Stance::Free, Some(at(0))));
    }

    #[test]
    fn a_member_yields_for_one_timeout() {
        let mut member = Suspicion::new(Duration::from_secs(2));
        member.note_yielded(at(10));
        member.note_yielded(at(11));
        assert!(member.yields(at(11)) && !member.yields(at(12)));
    }
}
