//! One voter's attempt to become the primary, as a state machine. No I/O.
//!
//! ```text
//! Asking ──Promise──▶ Fencing ──Lead──▶ primary
//!    │                 │   ▲
//!    ▼                 ▼   │
//! GiveUp       GiveUp  Pull┘
//! ```
//!
//! Asking changes nothing anywhere, so a member that cannot win deposes nobody. A fence's promise is the
//! vote. Unlike in Raft, a voter gives it whatever the candidate's log, and the candidate pulls what it lacks.
//! It leads once its own log is at least as advanced as those of a majority that has promised, counted by the
//! voters that its own log then names. That is Raft's condition, so the log holds every acknowledged write.
//!
//! Time decides only how long to wait, and never what is safe. `election/model.rs` checks that.

#[cfg(test)]
mod model;

use std::cmp::Reverse;
use std::time::Duration;

use super::suspicion::Stance;
use super::voters::Voters;
use crate::host::Instant;
use crate::log::{Epoch, NodeId, Rank};

/// What a member of the candidate's own history has answered.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Vote {
    pub node: NodeId,
    pub highest_epoch: Epoch,
    pub rank: Rank,
    /// The voters that the member's log names.
    pub voters: Voters,
    pub stance: Stance,
    /// It is 0 if the member would not stand.
    pub priority: u32,
}

/// Why a node stands, which decides whose objections count.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Motive {
    /// It has lost its primary. With `yields`, it leaves the election to a voter that it prefers.
    Suspicion { yields: bool },
    /// An operator has chosen it, whoever leads now.
    Order { least: Epoch },
    /// It is the primary, and some member refuses every epoch below `least`.
    Renewal { least: Epoch },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Timing {
    /// How long a round of questions may take.
    pub patience: Duration,
    /// How long a round goes on once a majority has answered. A member that is frozen costs no more than
    /// this, and one that works gets to object, or to offer a longer log.
    pub grace: Duration,
}

/// What the candidate is to do next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Step {
    /// Wait for more answers, until this time at most.
    Wait(Instant),
    /// Promise this epoch to itself, and fence the members that have answered.
    Promise(Epoch),
    /// Take what its log lacks from this member.
    Pull(NodeId),
    Lead,
    GiveUp(Defeat),
}

/// Why a candidate has given up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
pub(super) enum Defeat {
    #[error("the other members have a primary")]
    Opposed,
    #[error("another voter is preferred")]
    Yielded,
    #[error(
        "it takes {needed} voters, and only {reached} answered. Bring the others back. If they are \
         lost for good, make sure that they cannot return, and go on with assume_role('primary', \
         epoch, 'accept_loss') or `understudy failover --accept-loss`"
    )]
    NoMajority { reached: usize, needed: usize },
    #[error("it is not a voter yet; it becomes one when it has caught up with a primary")]
    NotAVoter,
    #[error("its cluster.failover.priority is 0")]
    MayNotLead,
    #[error("the cluster has gone back to manual failover")]
    Manual,
    #[error("it has no epoch left that is high enough")]
    NoEpoch,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Phase {
    Asking(Motive),
    Fencing,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Election {
    phase: Phase,
    timing: Timing,
    own: Vote,
    /// The answers to this round, by node.
    votes: Vec<Vote>,
    /// How many members have yet to answer this round, or to fail.
    awaited: usize,
    deadline: Instant,
}

impl Election {
    /// Begins when the candidate, whose own state is `own`, asks `asked` members.
    pub fn begin(
        now: Instant,
        own: Vote,
        asked: usize,
        motive: Motive,
        timing: Timing,
    ) -> Election {
        let phase = Phase::Asking(motive);
        let deadline = now + timing.patience;
        Election { phase, timing, own, votes: Vec::new(), awaited: asked, deadline }
    }

    /// Takes one member's answer. It is `None` if the member failed, refused, or has no say.
    pub fn hear(&mut self, now: Instant, vote: Option<Vote>) {
        self.awaited -= 1;
        let Some(vote) = vote.filter(|vote| vote.node != self.own.node) else { return };
        if let Err(index) = self.votes.binary_search_by_key(&vote.node, |known| known.node) {
            self.votes.insert(index, vote);
        }
        if self.check_majority(|_| true).is_ok() {
            self.deadline = self.deadline.min(now + self.timing.grace);
        }
    }

    /// Follows [`Step::Promise`]. `own` is from after the promise, when nothing else can add to the log.
    pub fn begin_fencing(&mut self, now: Instant, own: Vote, fenced: usize) {
        self.phase = Phase::Fencing;
        self.own = own;
        self.votes.clear();
        self.awaited = fenced;
        self.deadline = now + self.timing.patience;
    }

    /// Follows [`Step::Pull`], whether or not the pull has worked. If it has not, the source's vote no longer
    /// counts, and the others may still make a majority.
    pub fn end_pull(&mut self, own: Vote, source: NodeId) {
        self.votes.retain(|vote| vote.node != source || vote.rank <= own.rank);
        self.own = own;
        self.awaited = 0;
    }

    pub fn step(&self, now: Instant) -> Step {
        let decided = match self.phase {
            Phase::Asking(motive) if self.votes.iter().any(|it| self.is_veto(it, motive)) => {
                Err(Defeat::Opposed)
            }
            _ if self.awaited > 0 && now < self.deadline => Ok(Step::Wait(self.deadline)),
            Phase::Asking(motive) => self.choose_epoch(motive).map(Step::Promise),
            Phase::Fencing => self.check_majority(|_| true).map(|()| match self.best().node {
                best if best == self.own.node => Step::Lead,
                best => Step::Pull(best),
            }),
        };
        decided.unwrap_or_else(Step::GiveUp)
    }

    fn is_veto(&self, vote: &Vote, motive: Motive) -> bool {
        match motive {
            Motive::Suspicion { .. } => vote.stance == Stance::Opposed,
            Motive::Order { .. } => false,
            Motive::Renewal { .. } => vote.rank.epoch > self.own.rank.epoch,
        }
    }

    fn choose_epoch(&self, motive: Motive) -> Result<Epoch, Defeat> {
        self.check_majority(|_| true)?;
        let voters = &self.best().voters;
        let least = match motive {
            Motive::Order { least } | Motive::Renewal { least } => least,
            Motive::Suspicion { yields } => {
                let is_free = |vote: &Vote| vote.stance == Stance::Free;
                self.check_majority(is_free).map_err(|_| Defeat::Opposed)?;
                // Among equals, the longest log saves a pull, and the node id leaves a single candidate.
                let merit = |vote: &Vote| (vote.priority, vote.rank, Reverse(vote.node));
                let is_preferred =
                    |it: &Vote| voters.contains(it.node) && merit(it) > merit(&self.own);
                if yields && self.votes.iter().any(is_preferred) {
                    return Err(Defeat::Yielded);
                }
                Epoch::default()
            }
        };
        let above = self.all().map(|vote| Epoch(vote.highest_epoch.0.saturating_add(1)));
        voters.epoch_of(self.own.node, above.fold(least, Epoch::max)).ok_or(Defeat::NoEpoch)
    }

    /// Checks that the votes which `count` make a majority of the voters that the best log names, and that
    /// the candidate is among those voters.
    fn check_majority(&self, count: impl Fn(&Vote) -> bool) -> Result<(), Defeat> {
        let voters = &self.best().voters;
        let reached = self.all().filter(|vote| voters.contains(vote.node) && count(vote)).count();
        let needed = voters.majority();
        if voters.is_empty() {
            Err(Defeat::Manual)
        } else if reached < needed {
            Err(Defeat::NoMajority { reached, needed })
        } else if !voters.contains(self.own.node) {
            Err(Defeat::NotAVoter)
        } else {
            Ok(())
        }
    }

    /// The vote with the most advanced log. Among equals it is the candidate's own.
    fn best(&self) -> &Vote {
        self.all().max_by_key(|vote| vote.rank).expect("the candidate's own is among them")
    }

    fn all(&self) -> impl Iterator<Item = &Vote> {
        self.votes.iter().chain([&self.own])
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::log::{Generation, Lineage};
    use crate::replication::standby::voters::Sighting;

    const TIMING: Timing =
        Timing { patience: Duration::from_millis(3000), grace: Duration::from_millis(100) };

    fn at(millis: u64) -> Instant {
        Instant(Duration::from_millis(millis))
    }

    /// A free vote, in a cluster of `a`, `b` and `c` at epoch 1.
    fn vote(node: u8, log: &str) -> Vote {
        let others = ["b", "c"].map(Sighting::sketch);
        Vote {
            node: NodeId(node.into()),
            highest_epoch: Epoch(1),
            rank: Lineage::sketch(log).rank(),
            voters: Voters::first(Generation(0), NodeId(b'a'.into()), &others),
            stance: Stance::Free,
            priority: 1,
        }
    }

    /// What `b` does once `answer` has come and the other member has failed.
    fn asked(motive: Motive, answer: Vote) -> Step {
        let mut election = Election::begin(at(0), vote(b'b', "a1.."), 2, motive, TIMING);
        election.hear(at(1), Some(answer));
        election.hear(at(1), None);
        election.step(at(1))
    }

    #[test]
    fn a_frozen_member_costs_only_the_grace() {
        let motive = Motive::Suspicion { yields: true };
        let mut election = Election::begin(at(0), vote(b'b', "a1.."), 2, motive, TIMING);
        assert_eq!(election.step(at(0)), Step::Wait(at(3000)));
        election.hear(at(5), Some(vote(b'c', "a1.")));
        assert_eq!(election.step(at(5)), Step::Wait(at(105)));
        assert_eq!(election.step(at(105)), Step::Promise(Epoch(17)));
    }

    #[test]
    fn only_an_operator_overrules_members_that_have_a_primary() {
        for stance in [Stance::Loyal, Stance::Opposed] {
            let answer = Vote { stance, ..vote(b'c', "a1.") };
            let step = asked(Motive::Suspicion { yields: false }, answer.clone());
            assert_eq!(step, Step::GiveUp(Defeat::Opposed));
            assert_eq!(asked(Motive::Order { least: Epoch(20) }, answer), Step::Promise(Epoch(33)));
        }
        let renewal = Motive::Renewal { least: Epoch(2) };
        assert_eq!(asked(renewal, vote(b'c', "a1. c2")), Step::GiveUp(Defeat::Opposed));
    }

    #[test]
    fn a_candidate_yields_to_priority_and_then_to_the_longer_log() {
        let yields = |priority, log| {
            asked(Motive::Suspicion { yields: true }, Vote { priority, ..vote(b'c', log) })
                == Step::GiveUp(Defeat::Yielded)
        };
        assert!(yields(2, "a1") && yields(1, "a1..."));
        assert!(!yields(1, "a1..") && !yields(0, "a1..."));
    }

    #[test]
    fn a_wiped_member_makes_no_majority() {
        let step = asked(Motive::Order { least: Epoch(2) }, vote(b'x', "a1.."));
        assert_eq!(step, Step::GiveUp(Defeat::NoMajority { reached: 1, needed: 2 }));
    }

    #[test]
    fn a_failed_pull_costs_the_vote_of_its_source() {
        let own = vote(b'b', "a1.");
        let source = vote(b'c', "a1...");
        let after_pull = |log| {
            let motive = Motive::Order { least: Epoch(2) };
            let mut election = Election::begin(at(0), own.clone(), 2, motive, TIMING);
            election.begin_fencing(at(0), own.clone(), 1);
            election.hear(at(1), Some(source.clone()));
            assert_eq!(election.step(at(1)), Step::Pull(source.node));
            election.end_pull(vote(b'b', log), source.node);
            election.step(at(2))
        };
        assert_eq!(after_pull("a1..."), Step::Lead);
        assert_eq!(after_pull("a1.."), Step::GiveUp(Defeat::NoMajority { reached: 1, needed: 2 }));
    }
}
