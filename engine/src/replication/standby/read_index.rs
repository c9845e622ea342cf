//! Reads that are never stale, with no clock.
//!
//! A primary begins a *round* after the read has begun. Once a majority of the voters has echoed that round,
//! no other primary can have acknowledged a write before the read began, so the primary's own acknowledged
//! position covers them all. A standby sends its primary a *request*, which begins a round there, and gets
//! that position back. Reads that wait at the same time share their rounds and requests.

use super::Cluster;
use crate::log::Position;
use crate::marks::Mark;
use crate::notices::Notice;
use crate::replication::Role;
use crate::replication::stream::{Echo, Probe};

#[derive(Debug, thiserror::Error)]
pub(crate) enum UnconfirmedRead {
    #[error(
        "this server {}: cluster_read_consistency = 'linearizable' needs a member of a cluster \
         with automatic failover",
        Notice::Unconfirmed
    )]
    NoVoters,
    #[error("this server {}: no primary with a majority has answered in time", Notice::Unconfirmed)]
    NoAnswer,
}

/// A primary's rounds. They are numbered through all the epochs of one process.
#[derive(Default)]
pub(super) struct ReadRounds {
    begun: u64,
    confirmed: u64,
    /// Every write that was acknowledged before the round `confirmed` began is at or before this position.
    position: Position,
}

/// A standby's latest request, and the round that its primary began for it.
#[derive(Clone, Copy, Default)]
pub(super) struct RequestedRound {
    request: u64,
    round: u64,
}

impl ReadRounds {
    fn begin(&mut self) -> u64 {
        self.begun += 1;
        self.begun
    }

    pub fn hear_request(&mut self, request: u64, known: &mut RequestedRound) {
        if request != known.request {
            *known = RequestedRound { request, round: self.begin() };
        }
    }

    pub fn confirm(&mut self, round: u64, position: Position) {
        if round > self.confirmed {
            self.confirmed = round;
            self.position = position;
        }
    }

    /// The probe for a standby, if it says more than the one that was `sent`.
    pub fn probe_after(&self, sent: Probe, requested: RequestedRound) -> Option<Probe> {
        let is_confirmed = requested.round <= self.confirmed;
        let answered = if is_confirmed { requested.request } else { sent.answered };
        ((self.begun, answered) != (sent.round, sent.answered)).then_some(Probe {
            round: self.begun,
            answered,
            position: self.position,
        })
    }
}

/// A standby's requests. One is under way at a time, and the reads that begin meanwhile wait for the next.
#[derive(Default)]
pub(super) struct ReadRequests {
    pub echo: Echo,
    answered: u64,
    position: Position,
    is_next_wanted: bool,
}

impl ReadRequests {
    /// Returns the number of a request that the primary gets only after this call.
    fn request(&mut self) -> u64 {
        if self.answered == self.echo.request {
            self.echo.request += 1;
            return self.echo.request;
        }
        self.is_next_wanted = true;
        self.echo.request + 1
    }

    pub fn hear_probe(&mut self, Probe { round, answered, position }: Probe) {
        self.echo.round = round;
        if answered == self.echo.request && answered > self.answered {
            self.answered = answered;
            self.position = position;
            self.echo.request += u64::from(std::mem::take(&mut self.is_next_wanted));
        }
    }
}

impl Cluster {
    /// Waits until this node's readers see every write that was acknowledged before the call.
    pub(in crate::replication) async fn confirm_read(&self) -> Result<(), UnconfirmedRead> {
        // A member that has no voters in its log yet may be about to get them from its primary.
        let is_manual_primary =
            self.quorum.progress.read(|it| it.as_ref().is_some_and(|it| it.voters.is_empty()));
        if is_manual_primary || !self.config.failover.is_automatic() && !self.has_voters() {
            return Err(UnconfirmedRead::NoVoters);
        }
        let confirm = async {
            let position = if self.standing().role == Role::Primary {
                let round = self.read_rounds.update(ReadRounds::begin);
                self.read_rounds.wait_for(|it| (it.confirmed >= round).then_some(it.position)).await
            } else {
                let request = self.read_requests.update(ReadRequests::request);
                let look = |it: &ReadRequests| (it.answered >= request).then_some(it.position);
                self.read_requests.wait_for(look).await
            };
            self.store.history().hasten_to(position).await.ok()
        };
        let confirmed = self.host.timeout(self.quorum.policy().ack_timeout, confirm).await;
        confirmed.flatten().ok_or_else(|| {
            Mark::LinearizableReadRefused.hit();
            UnconfirmedRead::NoAnswer
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_read_never_takes_the_answer_to_a_request_from_before_it_began() {
        let mut primary = ReadRounds::default();
        let mut requested = RequestedRound::default();
        let mut standby = ReadRequests::default();
        let first = standby.request();
        primary.hear_request(standby.echo.request, &mut requested);
        let second = standby.request();

        let probe = primary.probe_after(Probe::default(), requested).unwrap();
        standby.hear_probe(probe);
        assert!(standby.answered < first && primary.probe_after(probe, requested).is_none());

        primary.confirm(standby.echo.round, Position(7));
        standby.hear_probe(primary.probe_after(probe, requested).unwrap());
        assert_eq!((standby.answered, standby.position), (first, Position(7)));
        assert!(second > first && standby.echo.request == second);
    }
}
