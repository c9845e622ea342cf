//! Random clusters, and an operator who is sometimes careful and sometimes not.

use arbitrary::{Result, Unstructured};
use toml::{Table, Value};

use super::{GO_ON_ALONE, assume_role, promote_accepting_loss};
use crate::chaos::{self, span};
use crate::scenario::{Action, FailoverCall, Moment, Scenario, Span, Start, Step, merge};
use crate::schedule::{Episode, Schedule, choose_episodes};
use crate::ways::admin_commands;

pub(crate) const NAMES: [&str; 5] = ["a", "b", "c", "d", "e"];

pub(super) fn fill(scenario: &mut Scenario, draws: &mut Unstructured) -> Result<()> {
    let names = &NAMES[..*draws.choose(&[2, 2, 2, 2, 3, 3, 3, 3, 4, 5])?];
    scenario.every_node = shared_config(draws, names.len() - 1)?;
    scenario.workload = chaos::workload(draws)?;
    let second_primary = draws.ratio(1, 25)?;
    for (index, name) in names.iter().enumerate() {
        let is_rival = index == 1 && second_primary;
        let epoch = if is_rival { draws.int_in_range(1..=2)? } else { 1 };
        let role = if index == 0 || is_rival { "primary" } else { "standby" };
        scenario.nodes.insert(name.to_string(), node_config(names, name, role, epoch));
    }
    let mut schedule = Schedule::new(scenario, draws)?;
    schedule.clusters[0].epoch += u64::from(second_primary);
    let end = Span::millis(schedule.draws.int_in_range(30_000..=100_000)?);
    let longest_lull_millis = *schedule.draws.choose(&[6000, 15_000, 30_000])?;
    let episodes = episodes(schedule.draws)?;
    scenario.timeline =
        schedule.unfold(end, 500..=longest_lull_millis, |it| it.one_of(&episodes))?;
    admin_commands::add(scenario, draws, names)?;
    damage_an_early_log(scenario, draws, names)
}

/// In a few scenarios, crashes a node early and flips a bit in its log. Recovery needs the log only after
/// the last checkpoint, and a bit that flips at a random time seldom lands there. Before the first
/// checkpoint, recovery needs the whole log.
fn damage_an_early_log(
    scenario: &mut Scenario,
    draws: &mut Unstructured,
    names: &[&str],
) -> Result<()> {
    let has_damage = scenario.timeline.iter().any(|it| matches!(it.action, Action::FlipBit { .. }));
    if has_damage || draws.int_in_range(0..=19)? != 19 {
        return Ok(());
    }
    let node = *draws.choose(names)?;
    let time = span(draws, 700, 1400)?;
    let then = |action| Step::new(Start::After(Span::default()), node, action);
    scenario.timeline.extend([
        Step::new(Start::At(time), node, Action::Crash(Moment::default())),
        then(Action::FlipBit { file: Some(".log".to_owned()) }),
        then(Action::Start {}),
    ]);
    Ok(())
}

pub(crate) fn node_config(names: &[&str], own: &str, role: &str, epoch: i64) -> Table {
    let mut config = toml::toml! { cluster = { bootstrap_role = role, bootstrap_epoch = epoch } };
    merge(&mut config, &remotes(names, own));
    config
}

/// The part of the config of `own` that lists the other members.
pub(crate) fn remotes(names: &[&str], own: &str) -> Table {
    let remote = |name: &&str| {
        let address = format!("{name}:8086");
        let name = *name;
        Value::from(toml::toml! { name = name address = address })
    };
    let remotes: Vec<Value> = names.iter().filter(|name| **name != own).map(remote).collect();
    toml::toml! { cluster.standby_remotes = remotes }
}

pub(crate) fn shared_config(draws: &mut Unstructured, standbys: usize) -> Result<Table> {
    let mode = mode(draws)?;
    let count = Value::from(draws.int_in_range(1..=standbys as i64)?);
    let min_acks = if draws.arbitrary()? { count } else { "majority".into() };
    let ack_timeout_ms = *draws.choose(&[50, 1000, 5000])?;
    let heartbeat_interval_ms = *draws.choose(&[100, 500, 500, 1000])?;
    let peer_timeout_ms = heartbeat_interval_ms * draws.int_in_range(3..=6)?;
    let demotion_timeout_ms = *draws.choose(&[100, 2000, 9500])?;
    let lock_timeout_ms = *draws.choose(&[200, 30_000])?;
    let mut config = toml::toml! {
        [behavior]
        lock_wait_timeout_ms = lock_timeout_ms
        idle_lock_timeout_ms = lock_timeout_ms
        [cluster]
        heartbeat_interval_ms = heartbeat_interval_ms
        peer_timeout_ms = peer_timeout_ms
        demotion_timeout_ms = demotion_timeout_ms
        replication = { min_acks = min_acks, ack_timeout_ms = ack_timeout_ms }
    };
    merge(&mut config, &mode);
    merge(&mut config, &chaos::storage(draws)?);
    Ok(config)
}

/// The part of a config that names the acknowledgement mode, or leaves it to the default.
pub(crate) fn mode(draws: &mut Unstructured) -> Result<Table> {
    let mode = *draws.choose(&[None, None, Some("sync_quorum"), Some("async")])?;
    Ok(mode.map(|mode| toml::toml! { cluster.replication.mode = mode }).unwrap_or_default())
}

/// Chooses a scenario's episodes. They all happen to the schedule's first cluster.
pub(crate) fn episodes(draws: &mut Unstructured) -> Result<Vec<Episode>> {
    let others: [Episode; 12] = [
        planned_failover,
        forced_failover,
        forced_failover,
        racing_promotions,
        racing_failovers,
        minority_promotion,
        blunder,
        unsynced_copies,
        policy_change,
        lost_quorum,
        clean_up,
        doubtful_tail,
    ];
    choose_episodes(fault as Episode, &others, || draws.arbitrary())
}

fn fault(schedule: &mut Schedule) -> Result<()> {
    let node =
        if schedule.draws.ratio(1, 3)? { schedule.clusters[0].primary } else { anyone(schedule)? };
    schedule.fault(node)
}

pub(crate) fn planned_failover(schedule: &mut Schedule) -> Result<()> {
    let old = schedule.clusters[0].primary;
    let new = a_standby(schedule)?;
    let epoch = next_epoch(schedule);
    let demotion = match schedule.draws.ratio(1, 3)? {
        true => format!("CALL transition_to_standby({epoch}, 1)"),
        false => assume_role("standby", epoch),
    };
    if schedule.draws.ratio(1, 5)? {
        // A standby has been away for a while, which the operator has not noticed.
        let absent = *schedule.draws.choose(&schedule.clusters[0].standbys())?;
        schedule.outage(absent, 3000, 8000)?;
        schedule.pass(500, 3000)?;
    }
    maybe_interfere(schedule, &[old, new])?;
    schedule.order(old, demotion);
    let start =
        if schedule.draws.ratio(1, 4)? { soon(schedule)? } else { Start::After(Span::default()) };
    promote(schedule, start, new, epoch)
}

pub(crate) fn forced_failover(schedule: &mut Schedule) -> Result<()> {
    let old = schedule.clusters[0].primary;
    let new = a_standby(schedule)?;
    let epoch = next_epoch(schedule);
    if schedule.draws.ratio(1, 3)? {
        // The successor has fallen behind by the time that it is needed.
        let lag = span(schedule.draws, 500, 8000)?;
        schedule
            .steps
            .push(schedule.chaos.outage(schedule.draws, schedule.time, new)?.lasting(lag));
        schedule.time.0 += lag.0;
    }
    let mut outage = schedule.chaos.outage(schedule.draws, schedule.time, old)?;
    if schedule.draws.ratio(1, 4)? {
        outage.on = vec![old.to_owned()];
        outage.action = chaos::cut_from(new);
    }
    schedule.steps.push(outage.lasting(span(schedule.draws, 1000, 16_000)?));
    schedule.pass(5, 4000)?;
    maybe_interfere(schedule, &[new])?;
    promote(schedule, Start::At(schedule.time), new, epoch)
}

/// A partition cuts off some standbys. The operator promotes one of them, while the primary on the other
/// side goes on writing.
fn minority_promotion(schedule: &mut Schedule) -> Result<()> {
    let new = a_standby(schedule)?;
    let epoch = next_epoch(schedule);
    let mut near = vec![new.to_owned()];
    for other in schedule.clusters[0].standbys().into_iter().filter(|other| *other != new) {
        near.extend(schedule.draws.ratio(1, 3)?.then(|| other.to_owned()));
    }
    let before = span(schedule.draws, 500, 4000)?;
    let after = span(schedule.draws, 4000, 16_000)?;
    let cut = Step::new(Start::At(schedule.time), new, chaos::cut_from_all());
    schedule.steps.push(Step { on: near, ..cut.lasting(Span(before.0 + after.0)) });
    schedule.time.0 += before.0;
    promote(schedule, Start::At(schedule.time), new, epoch)
}

fn racing_promotions(schedule: &mut Schedule) -> Result<()> {
    let first = a_standby(schedule)?;
    let second = anyone(schedule)?;
    let epoch = next_epoch(schedule);
    let other_epoch = if schedule.draws.arbitrary()? { epoch } else { next_epoch(schedule) };
    if schedule.draws.arbitrary()? {
        schedule.outage(schedule.clusters[0].primary, 1000, 8000)?;
    }
    promote(schedule, Start::At(schedule.time), first, epoch)?;
    let start = soon(schedule)?;
    promote(schedule, start, second, other_epoch)?;
    rescue(schedule)
}

/// Two operators run `understudy failover` at the same time, each on a standby's machine.
fn racing_failovers(schedule: &mut Schedule) -> Result<()> {
    schedule.outage(schedule.clusters[0].primary, 8000, 20_000)?;
    schedule.pass(100, 10_000)?;
    for _ in 0..2 {
        let node = a_standby(schedule)?;
        let to = schedule.draws.ratio(1, 2)?.then(|| node.to_owned());
        let call =
            FailoverCall { to, primary_lost: true, any_outcome: true, ..FailoverCall::default() };
        let start = soon(schedule)?;
        schedule.steps.push(Step::new(start, node, Action::Failover(call)));
    }
    // Each attempt of the two commands uses up an epoch.
    schedule.clusters[0].epoch += 3;
    rescue(schedule)
}

fn blunder(schedule: &mut Schedule) -> Result<()> {
    let node = anyone(schedule)?;
    let role = *schedule.draws.choose(&["primary", "standby"])?;
    let highest = schedule.clusters[0].epoch;
    let epoch = schedule.draws.int_in_range(highest.saturating_sub(2)..=highest + 2)?;
    schedule.clusters[0].epoch = highest.max(epoch);
    schedule.order(node, assume_role(role, epoch));
    rescue(schedule)
}

/// The standbys lose power, and restart while the primary is cut off. They then show only what they had
/// synced.
fn unsynced_copies(schedule: &mut Schedule) -> Result<()> {
    let primary = schedule.clusters[0].primary;
    let standbys = schedule.clusters[0].standbys();
    schedule.lose_unsynced_copies(primary, chaos::cut_from_all(), &standbys)
}

/// The standbys go away for long enough that writes are refused. The primary may be told to go on
/// alone, and may itself be lost before they are back.
fn lost_quorum(schedule: &mut Schedule) -> Result<()> {
    let primary = schedule.clusters[0].primary;
    let length = span(schedule.draws, 4000, 20_000)?;
    for standby in schedule.clusters[0].standbys() {
        if schedule.draws.ratio(5, 6)? {
            schedule.steps.push(
                schedule.chaos.outage(schedule.draws, schedule.time, standby)?.lasting(length),
            );
        }
    }
    schedule.pass(100, 14_000)?;
    if schedule.draws.ratio(2, 3)? {
        schedule.order(primary, GO_ON_ALONE.to_owned());
        schedule.pass(100, 6000)?;
    }
    if schedule.draws.arbitrary()? { forced_failover(schedule) } else { Ok(()) }
}

/// A primary logs writes that reach no standby, restarts, is read, and is then replaced.
fn doubtful_tail(schedule: &mut Schedule) -> Result<()> {
    let old = schedule.clusters[0].primary;
    let new = a_standby(schedule)?;
    let epoch = next_epoch(schedule);
    let length = span(schedule.draws, 6000, 12_000)?;
    schedule.add_fault(old, chaos::cut_from_all(), length);
    schedule.pass(100, 1500)?;
    let power = schedule.draws.arbitrary()?;
    let down = span(schedule.draws, 20, 500)?;
    let death = chaos::death(schedule.draws, None, power)?;
    schedule.add_fault(old, death, down);
    schedule.pass(500, 4000)?;
    promote(schedule, Start::At(schedule.time), new, epoch)
}

/// After a forced failover, the old primary sets its history aside. The operator then removes that history,
/// sometimes as the node crashes or loses power.
fn clean_up(schedule: &mut Schedule) -> Result<()> {
    let old = schedule.clusters[0].primary;
    forced_failover(schedule)?;
    schedule.pass(4000, 16_000)?;
    if schedule.draws.arbitrary()? {
        let power = schedule.draws.arbitrary()?;
        let length = span(schedule.draws, 20, 3000)?;
        let death = chaos::death(schedule.draws, Some("node"), power)?;
        schedule.add_fault(old, death, length);
        schedule.time.0 += Span::millis(10).0;
    }
    let id = schedule.draws.int_in_range(1..=2)?;
    schedule.order(old, format!("CALL remove_set_aside({id})"));
    Ok(())
}

pub(crate) fn policy_change(schedule: &mut Schedule) -> Result<()> {
    let standbys = schedule.clusters[0].hosts.len() - 1;
    let change = match schedule.draws.int_in_range(0..=4)? {
        0 => "cluster_ack_mode = 'async'".to_owned(),
        1 | 2 => "cluster_ack_mode = 'sync_quorum'".to_owned(),
        3 => format!("cluster_min_acks = {}", schedule.draws.int_in_range(1..=standbys)?),
        _ => "cluster_ack_all_timeout_secs = 1".to_owned(),
    };
    schedule.order(schedule.clusters[0].primary, format!("SET GLOBAL {change}"));
    Ok(())
}

/// Promotes some member at a new epoch, so that the rest of the run is not spent without a primary.
fn rescue(schedule: &mut Schedule) -> Result<()> {
    schedule.pass(500, 8000)?;
    let node = anyone(schedule)?;
    let epoch = next_epoch(schedule);
    promote(schedule, Start::At(schedule.time), node, epoch)
}

/// Sometimes sets a fault to land within the role change that comes next.
pub(crate) fn maybe_interfere(schedule: &mut Schedule, nodes: &[&str]) -> Result<()> {
    let node = *schedule.draws.choose(nodes)?;
    match schedule.draws.int_in_range(0..=7)? {
        0 => {
            let power = schedule.draws.arbitrary()?;
            let length = span(schedule.draws, 20, 3000)?;
            let death = chaos::death(schedule.draws, Some("role"), power)?;
            schedule.add_fault(node, death, length);
            schedule.time.0 += Span::millis(10).0;
        }
        1 => fault(schedule)?,
        _ => {}
    }
    Ok(())
}

/// Promotes `node`. Usually a second call with `accept_loss` follows, in case the first is refused. If the
/// first succeeded, the second does nothing.
fn promote<'a>(
    schedule: &mut Schedule<'a, '_>,
    start: Start,
    node: &'a str,
    epoch: u64,
) -> Result<()> {
    schedule.clusters[0].primary = node;
    schedule.order_at(start, node, assume_role("primary", epoch));
    if schedule.draws.ratio(2, 3)? {
        schedule.order_at(Start::After(Span::default()), node, promote_accepting_loss(epoch));
    }
    if schedule.draws.ratio(1, 6)? {
        schedule.order_at(Start::After(Span::default()), node, GO_ON_ALONE.to_owned());
    }
    Ok(())
}

fn soon(schedule: &mut Schedule) -> Result<Start> {
    let delay =
        if schedule.draws.arbitrary()? { Span::default() } else { span(schedule.draws, 1, 500)? };
    Ok(Start::At(Span(schedule.time.0 + delay.0)))
}

fn next_epoch(schedule: &mut Schedule) -> u64 {
    schedule.clusters[0].epoch += 1;
    schedule.clusters[0].epoch
}

pub(crate) fn anyone<'a>(schedule: &mut Schedule<'a, '_>) -> Result<&'a str> {
    schedule.draws.choose(&schedule.clusters[0].hosts).copied()
}

fn a_standby<'a>(schedule: &mut Schedule<'a, '_>) -> Result<&'a str> {
    schedule.draws.choose(&schedule.clusters[0].standbys()).copied()
}
