//! What happens to a cluster with automatic failover. All of it happens to the schedule's first cluster.

use std::time::Duration;

use arbitrary::{Result, Unstructured};
use understudy::marks::Mark;

use crate::aim;
use crate::chaos::{self, span};
use crate::scenario::{Action, Cue, FailoverCall, Moment, PRIMARY, Selector, Span, Start, Step};
use crate::schedule::{Episode, Schedule, choose_episodes};
use crate::story::Fault;
use crate::ways::standby::generate::{anyone, policy_change};
use crate::ways::standby::{GO_ON_ALONE, assume_role};

/// An operator cannot know how far elections have raised the epoch, so each order leaps this far.
const EPOCH_LEAP: u64 = 200;
const HUNG_DISK: Span = Span(Duration::from_secs(120));

pub(super) fn choose(draws: &mut Unstructured) -> Result<Vec<Episode>> {
    let others: [Episode; 12] = [
        lost_primary,
        interrupted_election,
        power_cut_before_the_sync,
        stale_candidate,
        forgetful_voter,
        unacknowledged_tail,
        unruly_standby,
        long_outage,
        lost_majority,
        planned_failover,
        careless_order,
        unsynced_copies,
    ];
    let mut episodes = choose_episodes(fault as Episode, &others, || draws.ratio(2, 5))?;
    // A majority that is lost for good excuses losses, so few scenarios have one.
    episodes.extend(draws.ratio(1, 10)?.then_some(destroyed_majority as Episode));
    Ok(episodes)
}

fn fault(schedule: &mut Schedule) -> Result<()> {
    let node = if schedule.draws.arbitrary()? { PRIMARY } else { anyone(schedule)? };
    schedule.fault(node)
}

fn lost_primary(schedule: &mut Schedule) -> Result<()> {
    if schedule.draws.ratio(1, 4)? {
        let length = span(schedule.draws, 100, 5000)?;
        schedule.add_fault(PRIMARY, Action::Stop {}, length);
        return Ok(());
    }
    schedule.outage(PRIMARY, 1000, 10_000)
}

fn interrupted_election(schedule: &mut Schedule) -> Result<()> {
    use Mark::*;
    lost_primary(schedule)?;
    let mark =
        *schedule.draws.choose(&[ElectionBegun, FenceAccepted, PromotionCaughtUp, ElectionWon])?;
    fault_at(schedule, mark)
}

/// The power fails while the standbys have a group that the primary has not synced. A slow disk keeps that
/// window open for longer.
fn power_cut_before_the_sync(schedule: &mut Schedule) -> Result<()> {
    let mut cue = cue(schedule, Mark::SentBeforeSync);
    if schedule.draws.ratio(2, 3)? {
        let latency = span(schedule.draws, 20, 600)?;
        schedule.add_fault(PRIMARY, Action::SlowDisk { latency }, Span::millis(2000));
        cue.since.0 += Span::millis(10).0;
        cue.delay = span(schedule.draws, 1, 300)?;
    }
    let on = match schedule.draws.ratio(1, 4)? {
        true => names(&schedule.clusters[0].hosts),
        false => vec![Selector::Mark.to_string()],
    };
    let step = Step {
        on,
        is_optional: true,
        ..Step::on_no_node(Start::When(cue), Action::PowerLoss(Moment::default()))
    };
    schedule.steps.push(step.lasting(span(schedule.draws, 20, 3000)?));
    Ok(())
}

/// Some members miss writes, and come back just as the primary is lost. They must not win with what they have.
fn stale_candidate(schedule: &mut Schedule) -> Result<()> {
    let stale = a_minority(schedule)?;
    let lag = span(schedule.draws, 1000, 5000)?;
    fault_of(schedule, &stale, chaos::cut_from_all(), lag);
    schedule.time.0 += lag.0;
    schedule.outage(PRIMARY, 2000, 8000)
}

/// Some members miss writes, and another loses its disk as they come back and the primary goes away. The
/// wiped one has forgotten what it acknowledged and promised, so it must not vote.
fn forgetful_voter(schedule: &mut Schedule) -> Result<()> {
    stale_candidate(schedule)?;
    let node = if schedule.draws.arbitrary()? { "@standby" } else { anyone(schedule)? };
    let down = span(schedule.draws, 20, 1000)?;
    schedule.add_fault(node, Action::Wipe {}, down);
    schedule.pass(2000, 8000)
}

/// A primary logs writes that reach no standby, and may die or be interrupted while it sets them aside.
fn unacknowledged_tail(schedule: &mut Schedule) -> Result<()> {
    let length = span(schedule.draws, 2000, 8000)?;
    schedule.add_fault(PRIMARY, chaos::cut_from_all(), length);
    if schedule.draws.arbitrary()? {
        let power = schedule.draws.arbitrary()?;
        let death = chaos::death(schedule.draws, None, power)?;
        let start = Start::After(span(schedule.draws, 100, 1500)?);
        let step = Step::new(start, &Selector::Same.to_string(), death);
        schedule.steps.push(step.lasting(span(schedule.draws, 20, 3000)?));
    }
    if schedule.draws.arbitrary()? { fault_at(schedule, Mark::TailKept) } else { Ok(()) }
}

/// After a calm time, one member flaps, or loses the primary in one direction or both.
fn unruly_standby(schedule: &mut Schedule) -> Result<()> {
    schedule.time.0 += Span::millis(7000).0;
    let from = Vec::from_iter(schedule.draws.arbitrary::<bool>()?.then(|| PRIMARY.to_owned()));
    let flap =
        if schedule.draws.ratio(1, 3)? { Some(span(schedule.draws, 200, 6000)?) } else { None };
    let action =
        Action::Partition { from, one_way: schedule.draws.ratio(1, 3)?, flap, clients: false };
    let length = span(schedule.draws, 3000, 8000)?;
    schedule.add_fault("@standby", action, length);
    schedule.time.0 += length.0;
    Ok(())
}

/// A minority is out for so long, with nothing else happening, that the rest must take writes.
fn long_outage(schedule: &mut Schedule) -> Result<()> {
    let mut lost = a_minority(schedule)?;
    if schedule.draws.ratio(2, 3)? {
        lost[0] = PRIMARY;
    }
    let mut millis = schedule.draws.int_in_range(12_000..=18_000)?;
    let mut actions = Vec::new();
    for _ in &lost {
        let hang = schedule.draws.ratio(1, 5)?.then_some(Action::SlowDisk { latency: HUNG_DISK });
        actions.push(hang.map_or_else(|| chaos::lasting_fault(schedule.draws), Ok)?);
    }
    if actions.iter().any(|action| matches!(action, Action::SlowDisk { .. })) {
        // A hung disk takes longer to notice, and earlier faults may still be ending meanwhile.
        millis += 22_000;
    }
    for (node, action) in lost.into_iter().zip(actions) {
        let needs_restart = action.fault() == Fault::DiskErrors;
        schedule.add_fault(node, action, Span::millis(millis));
        let start = Start::After(Span::millis(millis + 100));
        let restart = Step::new(start, &Selector::Same.to_string(), Action::Restart {});
        schedule.steps.extend(needs_restart.then_some(restart));
    }
    schedule.time.0 += Span::millis(millis).0;
    Ok(())
}

fn lost_majority(schedule: &mut Schedule) -> Result<()> {
    for node in a_majority(schedule)? {
        schedule.outage(node, 2000, 10_000)?;
    }
    Ok(())
}

/// A majority loses its disks, and the operator goes on with what is left.
fn destroyed_majority(schedule: &mut Schedule) -> Result<()> {
    let lost = a_majority(schedule)?;
    let down = span(schedule.draws, 500, 12_000)?;
    fault_of(schedule, &lost, Action::Wipe {}, down);
    schedule.pass(1000, 5000)?;
    let left = schedule.clusters[0].hosts.iter().find(|host| !lost.contains(host));
    let left = *left.expect("the smallest majority is not all");
    let call = FailoverCall { accept_loss: true, any_outcome: true, ..FailoverCall::default() };
    schedule.steps.push(Step::new(Start::At(schedule.time), left, Action::Failover(call)));
    Ok(())
}

/// An operator moves the role, perhaps while an election is under way.
fn planned_failover(schedule: &mut Schedule) -> Result<()> {
    if schedule.draws.ratio(1, 3)? {
        lost_primary(schedule)?;
        schedule.pass(1, 2000)?;
    }
    let heir = anyone(schedule)?;
    let epoch = next_epoch(schedule);
    match schedule.draws.int_in_range(0..=2)? {
        0 => schedule.order(heir, assume_role("primary", epoch)),
        1 => {
            schedule.order(PRIMARY, assume_role("standby", epoch));
            schedule.order_at(Start::After(Span::default()), heir, assume_role("primary", epoch));
        }
        _ => {
            let call = FailoverCall {
                to: schedule.draws.arbitrary::<bool>()?.then(|| heir.to_owned()),
                primary_lost: schedule.draws.ratio(1, 4)?,
                interrupt_within: schedule.draws.ratio(1, 4)?.then_some(Span::millis(50)),
                any_outcome: true,
                ..FailoverCall::default()
            };
            schedule.steps.push(Step::new(Start::At(schedule.time), heir, Action::Failover(call)));
        }
    }
    Ok(())
}

/// An order that must be refused, or must do no harm.
fn careless_order(schedule: &mut Schedule) -> Result<()> {
    let node = anyone(schedule)?;
    let epoch = if schedule.draws.arbitrary()? { next_epoch(schedule) } else { 1 };
    match schedule.draws.int_in_range(0..=4)? {
        0 => policy_change(schedule)?,
        1 => schedule.order(PRIMARY, GO_ON_ALONE),
        2 => schedule.order(node, assume_role("standby", epoch)),
        3 => schedule.order(node, "CALL remove_set_aside(1)"),
        _ => {
            let rival = anyone(schedule)?;
            schedule.order(node, assume_role("primary", epoch));
            schedule.order(rival, assume_role("primary", epoch));
        }
    }
    Ok(())
}

fn unsynced_copies(schedule: &mut Schedule) -> Result<()> {
    schedule.lose_unsynced_copies(PRIMARY, chaos::cut_from_all(), &["@standbys"])
}

/// Aims a fault at the next passing of `mark`.
fn fault_at(schedule: &mut Schedule, mark: Mark) -> Result<()> {
    let step = aim::fault(schedule.scenario, cue(schedule, mark), schedule.draws)?;
    schedule.steps.push(step);
    Ok(())
}

fn cue(schedule: &Schedule, mark: Mark) -> Cue {
    Cue { mark, by: None, since: schedule.time, delay: Span::default() }
}

fn fault_of(schedule: &mut Schedule, nodes: &[&str], action: Action, length: Span) {
    let step = Step { on: names(nodes), ..Step::on_no_node(Start::At(schedule.time), action) };
    schedule.steps.push(step.lasting(length));
}

fn names(hosts: &[&str]) -> Vec<String> {
    hosts.iter().map(|host| (*host).to_owned()).collect()
}

fn next_epoch(schedule: &mut Schedule) -> u64 {
    schedule.clusters[0].epoch += EPOCH_LEAP;
    schedule.clusters[0].epoch
}

/// As many members as the cluster can do without.
fn a_minority<'a>(schedule: &mut Schedule<'a, '_>) -> Result<Vec<&'a str>> {
    some(schedule, (schedule.clusters[0].hosts.len() - 1) / 2)
}

/// As few members as the cluster cannot do without.
fn a_majority<'a>(schedule: &mut Schedule<'a, '_>) -> Result<Vec<&'a str>> {
    some(schedule, schedule.clusters[0].hosts.len().div_ceil(2))
}

fn some<'a>(schedule: &mut Schedule<'a, '_>, count: usize) -> Result<Vec<&'a str>> {
    let hosts = &schedule.clusters[0].hosts;
    let first = schedule.draws.choose_index(hosts.len())?;
    Ok(hosts.iter().copied().cycle().skip(first).take(count).collect())
}
