//! An exhaustive check of elections among three members, in every order of events up to a few elections.
//!
//! The decisions are the engine's own: [`Election`], [`RoleState::hear_claim`], [`LeaderProgress`] and
//! [`Voters::revised`]. The model supplies the logs, the disks and the network. Any message may be lost, any
//! wait may time out, any member may stand at any moment, and a primary sends records that it has not synced.
//! A message that arrives late is one whose sender acts late on it.

use std::sync::Arc;

use stateright::{Checker, Model, Property};

use super::*;
use crate::config::ClusterConfig;
use crate::log::{Generation, Position};
use crate::replication::standby::policy::LoggedPolicy;
use crate::replication::standby::progress::LeaderProgress;
use crate::replication::standby::role::{Claim, ClaimPurpose, RoleState};
use crate::replication::standby::voters::{FailoverWish, Sighting};
use crate::replication::{Role, Standing};

const TIMING: Timing = Timing { patience: Duration::from_secs(1), grace: Duration::from_secs(1) };
const NOW: Instant = Instant(Duration::ZERO);
const TOO_LATE: Instant = Instant(Duration::MAX);

/// How often each thing may happen in one run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Budget {
    elections: u8,
    writes: u8,
    wipes: u8,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Record {
    epoch: Epoch,
    voters: Option<Arc<Voters>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Member {
    state: RoleState,
    log: Vec<Record>,
    job: Job,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Job {
    Idle,
    Candidate {
        election: Election,
        unfenced: Vec<usize>,
    },
    /// `synced` counts its own records on disk. `held` is what each member has answered.
    Primary {
        synced: usize,
        held: [Option<(NodeId, usize)>; 3],
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct World {
    members: [Arc<Member>; 3],
    left: Budget,
    /// The longest log that was acknowledged, and the epoch in which it was.
    acknowledged: (Vec<Record>, Epoch),
    has_lost_a_write: bool,
}

/// The first number is the member that acts, and the second its peer.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Event {
    /// Asks the peer, or both with `None`, and promises an epoch if the answers allow that.
    Stand(usize, Option<usize>),
    Fence(usize, usize),
    /// The candidate stops waiting, and takes its next step. A pull moves one record.
    Decide(usize),
    BreakPull(usize),
    Write(usize),
    ChangeVoters(usize),
    Sync(usize),
    Send(usize, usize),
    CutPower(usize),
    Wipe(usize),
}

fn others(index: usize) -> impl Iterator<Item = usize> {
    (0..3).filter(move |&other| other != index)
}

fn sighting(index: usize, node: Option<NodeId>) -> Sighting {
    let wish = FailoverWish { mode: crate::config::FailoverMode::Automatic, priority: 1 };
    Sighting { address: index.to_string(), node, is_ready: node.is_some(), wish }
}

impl Member {
    fn new(node: u64, log: Vec<Record>) -> Member {
        let standing = Standing { role: Role::Standby, epoch: Epoch(0) };
        Member { state: RoleState::bootstrap(NodeId(node), standing), log, job: Job::Idle }
    }

    fn claim(&self) -> Claim {
        self.state.promise.expect("a candidate and a primary have promised")
    }

    fn voters(&self) -> Voters {
        let last = self.log.iter().rev().find_map(|record| record.voters.as_deref());
        last.cloned().unwrap_or_default()
    }

    fn vote(&self) -> Vote {
        let epoch = self.log.last().map(|record| record.epoch);
        Vote {
            node: self.state.node,
            highest_epoch: self.state.highest_epoch(),
            rank: Rank { epoch, position: Position(self.log.len() as u64) },
            voters: self.voters(),
            stance: Stance::Free,
            priority: 1,
        }
    }

    /// Accepting a claim ends whatever the member did, and makes its whole log durable.
    fn accepts(&mut self, claim: Claim, purpose: ClaimPurpose) -> bool {
        let is_accepted = self.state.hear_claim(claim, purpose);
        if is_accepted {
            self.job = Job::Idle;
        }
        is_accepted
    }

    /// Gives up the records that `source` lacks, or else takes one more of its records.
    fn follow(&mut self, source: &[Record]) {
        let fork = self.log.iter().zip(source).take_while(|(ours, theirs)| ours == theirs).count();
        match fork < self.log.len() {
            true => self.log.truncate(fork),
            false => self.log.extend(source.get(fork).cloned()),
        }
    }

    /// What the member knows as the primary. A standby's answer counts only as far as its own disk has come.
    fn progress(&self, index: usize) -> Option<LeaderProgress> {
        let Job::Primary { synced, held } = &self.job else { return None };
        let epoch = self.claim().epoch;
        let start = self.log.iter().position(|record| record.epoch == epoch)? + 1;
        let mut terms = LoggedPolicy::adopt(None, &ClusterConfig::default());
        terms.standbys = 2;
        let mut progress = LeaderProgress::new(epoch, Position(start as u64), 2, terms);
        progress.voters = self.voters();
        for (standby, other) in progress.standbys.iter_mut().zip(others(index)) {
            standby.acknowledged =
                held[other].map(|(node, length)| (node, Position(length.min(*synced) as u64)));
        }
        progress.review();
        Some(progress)
    }
}

impl World {
    fn member(&mut self, index: usize) -> &mut Member {
        Arc::make_mut(&mut self.members[index])
    }

    fn stand(&mut self, index: usize, asked: Option<usize>) -> Option<()> {
        self.left.elections = self.left.elections.checked_sub(1)?;
        let own = self.members[index].vote();
        let motive = Motive::Order { least: Epoch(0) };
        let mut election = Election::begin(NOW, own.clone(), 2, motive, TIMING);
        let unfenced =
            Vec::from_iter(others(index).filter(|&it| asked.is_none_or(|only| only == it)));
        unfenced.iter().for_each(|&other| election.hear(NOW, Some(self.members[other].vote())));
        let Step::Promise(epoch) = election.step(TOO_LATE) else { return None };
        election.begin_fencing(NOW, own, unfenced.len());
        let member = self.member(index);
        member.state.take_role(Role::Standby, member.state.standing.epoch);
        member.state.promise = Some(Claim { epoch, node: member.state.node });
        member.job = Job::Candidate { election, unfenced };
        Some(())
    }

    fn fence(&mut self, index: usize, other: usize) {
        let claim = self.members[index].claim();
        let voter = self.member(other);
        let vote = voter.accepts(claim, ClaimPurpose::Bid).then(|| voter.vote());
        if let Job::Candidate { election, unfenced } = &mut self.member(index).job {
            election.hear(NOW, vote);
            unfenced.retain(|&it| it != other);
        }
    }

    fn decide(&mut self, index: usize, breaks_pull: bool) -> Option<()> {
        let peers = self.members.clone();
        let member = self.member(index);
        let claim = member.claim();
        let Job::Candidate { mut election, .. } = std::mem::replace(&mut member.job, Job::Idle)
        else {
            return None;
        };
        match election.step(TOO_LATE) {
            Step::Pull(node) => {
                let is_source =
                    |it: &&Arc<Member>| it.state.node == node && it.state.honours(claim);
                let source = peers.iter().find(is_source).filter(|_| !breaks_pull);
                source.inspect(|source| member.follow(&source.log));
                if source.is_none_or(|source| source.log == member.log) {
                    election.end_pull(member.vote(), node);
                }
                member.job = Job::Candidate { election, unfenced: Vec::new() };
            }
            _ if breaks_pull => return None,
            Step::Lead => {
                member.state.take_role(Role::Primary, claim.epoch);
                member.log.push(Record { epoch: claim.epoch, voters: None });
                member.job = Job::Primary { synced: member.log.len(), held: [None; 3] };
            }
            _ => {}
        }
        Some(())
    }

    fn change_voters(&mut self, index: usize) -> Option<()> {
        let member = self.member(index);
        let Job::Primary { held, .. } = &member.job else { return None };
        let logged_at = member.log.iter().rposition(|record| record.voters.is_some())? + 1;
        member.progress(index)?.has_majority_for(Position(logged_at as u64)).then_some(())?;
        let found =
            Vec::from_iter(others(index).map(|it| sighting(it, held[it].map(|(node, _)| node))));
        let old = member.voters();
        let next = old.revised((member.state.node, found[0].wish), &found)?;
        // A change of addresses alone is one more write.
        next.nodes().ne(old.nodes()).then_some(())?;
        member.log.push(Record { epoch: member.claim().epoch, voters: Some(next.into()) });
        Some(())
    }

    fn send(&mut self, index: usize, other: usize) -> Option<()> {
        let primary = self.members[index].clone();
        let standby = self.member(other);
        standby.accepts(primary.claim(), ClaimPurpose::Lead).then_some(())?;
        standby.follow(&primary.log);
        let answer = (standby.state.node, standby.log.len());
        if let Job::Primary { held, .. } = &mut self.member(index).job {
            held[other] = Some(answer);
        }
        Some(())
    }

    /// Notes what the member acknowledges as the primary, and whether that or its log lacks an earlier write.
    fn check(&mut self, index: usize) {
        let member = &self.members[index];
        let Some(progress) = member.progress(index) else { return };
        let held = &member.log[..progress.quorum_held.0 as usize];
        let (before, epoch) = &self.acknowledged;
        let contradicts = !before.starts_with(held) && !held.starts_with(before);
        self.has_lost_a_write |=
            contradicts || progress.epoch >= *epoch && !member.log.starts_with(before);
        if held.len() > before.len() {
            self.acknowledged = (held.to_vec(), progress.epoch);
        }
    }

    fn primaries(&self) -> impl Iterator<Item = &Arc<Member>> {
        self.members.iter().filter(|member| matches!(member.job, Job::Primary { .. }))
    }
}

impl Model for Budget {
    type State = World;
    type Action = Event;

    /// The first member leads, and all three hold its list of voters.
    fn init_states(&self) -> Vec<World> {
        let found = [1, 2].map(|index| sighting(index, Some(NodeId(index as u64))));
        let voters = Voters::first(Generation(0), NodeId(0), &found);
        let log = vec![Record { epoch: Epoch(0), voters: Some(voters.into()) }];
        let mut members = [0, 1, 2].map(|node| Member::new(node, log.clone()));
        let claim = Claim { epoch: Epoch(0), node: NodeId(0) };
        members.iter_mut().for_each(|member| member.state.promise = Some(claim));
        members[0].state.take_role(Role::Primary, claim.epoch);
        let held = [None, Some((NodeId(1), 1)), Some((NodeId(2), 1))];
        members[0].job = Job::Primary { synced: 1, held };
        let acknowledged = (log, claim.epoch);
        vec![World {
            members: members.map(Arc::new),
            left: *self,
            acknowledged,
            has_lost_a_write: false,
        }]
    }

    fn actions(&self, world: &World, events: &mut Vec<Event>) {
        for (index, member) in world.members.iter().enumerate() {
            if world.left.elections > 0 {
                events.extend(
                    others(index).map(Some).chain([None]).map(|it| Event::Stand(index, it)),
                );
            }
            events.extend((world.left.wipes > 0).then_some(Event::Wipe(index)));
            match &member.job {
                Job::Idle => {}
                Job::Candidate { unfenced, .. } => {
                    events.extend(unfenced.iter().map(|&other| Event::Fence(index, other)));
                    events.extend([Event::Decide(index), Event::BreakPull(index)]);
                }
                Job::Primary { synced, .. } => {
                    events.extend(others(index).map(|other| Event::Send(index, other)));
                    events.extend((world.left.writes > 0).then_some(Event::Write(index)));
                    events.extend(
                        (self.wipes > world.left.wipes).then_some(Event::ChangeVoters(index)),
                    );
                    if *synced < member.log.len() {
                        events.extend([Event::Sync(index), Event::CutPower(index)]);
                    }
                }
            }
        }
    }

    fn next_state(&self, world: &World, event: Event) -> Option<World> {
        let mut world = world.clone();
        match event {
            Event::Stand(index, asked) => world.stand(index, asked)?,
            Event::Fence(index, other) => world.fence(index, other),
            Event::Decide(index) => world.decide(index, false)?,
            Event::BreakPull(index) => world.decide(index, true)?,
            Event::ChangeVoters(index) => world.change_voters(index)?,
            Event::Send(index, other) => world.send(index, other)?,
            Event::Write(index) => {
                world.left.writes -= 1;
                let member = world.member(index);
                member.log.push(Record { epoch: member.claim().epoch, voters: None });
            }
            Event::Sync(index) => {
                let Member { job: Job::Primary { synced, .. }, log, .. } = world.member(index)
                else {
                    return None;
                };
                *synced = log.len();
            }
            Event::CutPower(index) => {
                let member = world.member(index);
                let Job::Primary { synced, .. } = std::mem::replace(&mut member.job, Job::Idle)
                else {
                    return None;
                };
                member.log.truncate(synced);
                member.state.take_role(Role::Standby, member.state.standing.epoch);
            }
            Event::Wipe(index) => {
                world.left.wipes -= 1;
                *world.member(index) = Member::new(3 + u64::from(world.left.wipes), Vec::new());
            }
        }
        if let Event::Decide(index)
        | Event::Send(index, _)
        | Event::Sync(index)
        | Event::ChangeVoters(index) = event
        {
            world.check(index);
        }
        Some(world)
    }

    fn properties(&self) -> Vec<Property<Budget>> {
        vec![
            Property::always("no acknowledged write is lost", |_, world: &World| {
                !world.has_lost_a_write
            }),
            Property::always("an epoch has one primary", |_, world: &World| {
                let count =
                    |epoch| world.primaries().filter(|it| it.claim().epoch == epoch).count();
                world.primaries().all(|primary| count(primary.claim().epoch) == 1)
                    && world.members.iter().all(|member| member.state.broken_because.is_none())
            }),
            Property::sometimes("two primaries at once", |_, world: &World| {
                world.primaries().count() > 1
            }),
            Property::sometimes(
                "every event happens, and a successor acknowledges",
                |budget, world: &World| {
                    let (log, epoch) = &world.acknowledged;
                    let changes = log.iter().filter(|record| record.voters.is_some()).count() - 1;
                    world.left == Budget { elections: 0, writes: 0, wipes: 0 }
                        && *epoch > Epoch(0)
                        && changes == 2 * usize::from(budget.wipes)
                },
            ),
        ]
    }
}

fn check(budget: Budget) {
    let checker = budget.checker().spawn_dfs().join();
    println!("{budget:?}: {} states", checker.unique_state_count());
    checker.assert_properties();
}

/// It takes three for a primary to return, and find a record of its own that a rival has passed over.
#[test]
fn three_elections_lose_no_write() {
    check(Budget { elections: 3, writes: 1, wipes: 0 });
}

#[test]
fn two_elections_beside_a_wiped_voter_lose_no_write() {
    check(Budget { elections: 2, writes: 1, wipes: 1 });
}
