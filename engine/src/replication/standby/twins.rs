//! Twins: two processes with one node id, as when a data directory has been copied. No I/O.
//!
//! The processes are told apart by their start times. If both are primaries at one epoch, the one that
//! started later stops.

use super::role::{Claim, RoleState};
use crate::host::Timestamp;
use crate::marks::Mark;
use crate::replication::{Role, Standing};

impl RoleState {
    /// Updates the state after meeting a twin whose role and epoch are `theirs`.
    pub(super) fn meet_twin(&mut self, theirs: Standing, has_started_first: bool) {
        let is_beaten = (theirs.epoch, !has_started_first) > (self.standing.epoch, false);
        if self.standing.role == Role::Primary && theirs.role == Role::Primary && is_beaten {
            self.give_way_to_twin();
        }
    }

    pub(super) fn give_way_to_twin(&mut self) {
        Mark::TwinFound.hit();
        let reason = "another primary has this server's node id, so one data directory is a copy \
                      of the other; stop this server, and empty its directory";
        self.break_at(self.standing.epoch, reason.to_owned());
    }
}

/// The processes that have recently led this standby under one claim, by their start times. After a restart
/// the old process never comes back. So if an earlier process does come back, two are running, and the one
/// that started later is the copy.
#[derive(Default)]
pub(super) struct Leaders {
    claim: Option<Claim>,
    earlier: Option<Timestamp>,
    latest: Option<Timestamp>,
    copy: Option<Timestamp>,
}

impl Leaders {
    /// Records that the process which began at `started` is leading. Call this only for a message that the
    /// process sent after this node's answer, which proves that it is still running.
    pub fn hear(&mut self, claim: Claim, started: Option<Timestamp>) {
        if self.claim != Some(claim) {
            *self = Leaders { claim: Some(claim), ..Leaders::default() };
        }
        if started.is_some() && started != self.latest {
            if started == self.earlier {
                self.copy = started.max(self.latest);
            }
            self.earlier = std::mem::replace(&mut self.latest, started);
        }
    }

    pub fn is_copy(&self, claim: Claim, started: Option<Timestamp>) -> bool {
        self.claim == Some(claim) && started.is_some() && self.copy == started
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::log::{Epoch, NodeId};

    #[test]
    fn of_two_primaries_the_later_epoch_and_then_the_earlier_start_goes_on() {
        let goes_on = |role, epoch, has_started_first| {
            let own = Standing { role: Role::Primary, epoch: Epoch(2) };
            let mut state = RoleState::bootstrap(NodeId(1), own);
            state.meet_twin(Standing { role, epoch: Epoch(epoch) }, has_started_first);
            state.standing == own
        };
        assert!(goes_on(Role::Primary, 2, true) && !goes_on(Role::Primary, 2, false));
        assert!(goes_on(Role::Primary, 1, false) && !goes_on(Role::Primary, 3, true));
        assert!(goes_on(Role::DetectedBrokenConfig, 2, false));
    }

    #[test]
    fn restarts_make_no_copy_but_taking_turns_does() {
        let claim = Claim { epoch: Epoch(1), node: NodeId(1) };
        let copies = |starts: &[i64]| {
            let mut leaders = Leaders::default();
            starts.iter().for_each(|&start| leaders.hear(claim, Some(Timestamp(start))));
            Vec::from_iter((1..4).filter(|&start| leaders.is_copy(claim, Some(Timestamp(start)))))
        };
        assert!(copies(&[1, 1, 3, 2]).is_empty());
        assert_eq!([copies(&[1, 2, 1]), copies(&[2, 1, 2])], [[2], [2]]);
    }
}
