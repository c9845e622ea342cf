//! Random clusters, and an operator who is sometimes careful and sometimes not.

use arbitrary::{Result, Unstructured};
use toml::{Table, Value};

use super::{GO_ON_ALONE, assume_role, promote_accepting_loss};
use crate::chaos::{self, span};
use crate::plot::{Episode, Plot, repertoire};
use crate::scenario::{Action, FailoverCall, Moment, Scenario, Span, Start, Step, merge};
use crate::ways::errands;

const NAMES: [&str; 5] = ["a", "b", "c", "d", "e"];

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
    let mut plot = Plot::new(scenario, draws)?;
    plot.clusters[0].epoch += u64::from(second_primary);
    let end = Span::millis(plot.draws.int_in_range(30_000..=100_000)?);
    let longest_lull_millis = *plot.draws.choose(&[6000, 15_000, 30_000])?;
    let episodes = episodes(plot.draws)?;
    scenario.timeline = plot.unfold(end, 500..=longest_lull_millis, |it| it.one_of(&episodes))?;
    errands::add(scenario, draws, names)?;
    damage_an_early_log(scenario, draws, names)
}

/// Recovery needs the log only after the last checkpoint, and a bit that flips at some random time
/// seldom lands there. Before the first checkpoint it needs all of it.
fn damage_an_early_log(
    scenario: &mut Scenario,
    draws: &mut Unstructured,
    names: &[&str],
) -> Result<()> {
    let has_damage = scenario.timeline.iter().any(|it| matches!(it.action, Action::FlipBit { .. }));
    if has_damage || draws.int_in_range(0..=19)? != 19 {
        return Ok(());
    }
    let (node, time) = (*draws.choose(names)?, span(draws, 700, 1400)?);
    let then = |action| Step::new(Start::After(Span::default()), node, action);
    scenario.timeline.extend([
        Step::new(Start::At(time), node, Action::Crash(Moment::default())),
        then(Action::FlipBit { file: Some(".log".to_owned()) }),
        then(Action::Start {}),
    ]);
    Ok(())
}

pub(crate) fn node_config(names: &[&str], own: &str, role: &str, epoch: i64) -> Table {
    let remote = |name: &&str| {
        let (name, address) = (*name, format!("{name}:8086"));
        Value::from(toml::toml! { name = name address = address })
    };
    let remotes: Vec<Value> = names.iter().filter(|name| **name != own).map(remote).collect();
    toml::toml! {
        [cluster]
        bootstrap_role = role
        bootstrap_epoch = epoch
        standby_remotes = remotes
    }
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

/// They all happen to the plot's first cluster.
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
    repertoire(fault as Episode, &others, || draws.arbitrary())
}

fn fault(plot: &mut Plot) -> Result<()> {
    let node = if plot.draws.ratio(1, 3)? { plot.clusters[0].primary } else { anyone(plot)? };
    plot.fault(node)
}

pub(crate) fn planned_failover(plot: &mut Plot) -> Result<()> {
    let (old, new, epoch) = (plot.clusters[0].primary, a_standby(plot)?, next_epoch(plot));
    let demotion = match plot.draws.ratio(1, 3)? {
        true => format!("CALL transition_to_standby({epoch}, 1)"),
        false => assume_role("standby", epoch),
    };
    if plot.draws.ratio(1, 5)? {
        // A standby has been away for a while, which the operator has not noticed.
        let absent = *plot.draws.choose(&plot.clusters[0].standbys())?;
        plot.outage(absent, 3000, 8000)?;
        plot.pass(500, 3000)?;
    }
    maybe_interfere(plot, &[old, new])?;
    plot.order(old, demotion);
    let start = if plot.draws.ratio(1, 4)? { soon(plot)? } else { Start::After(Span::default()) };
    promote(plot, start, new, epoch)
}

pub(crate) fn forced_failover(plot: &mut Plot) -> Result<()> {
    let (old, new, epoch) = (plot.clusters[0].primary, a_standby(plot)?, next_epoch(plot));
    if plot.draws.ratio(1, 3)? {
        // The successor has fallen behind by the time that it is needed.
        let lag = span(plot.draws, 500, 8000)?;
        plot.steps.push(plot.chaos.outage(plot.draws, plot.time, new)?.lasting(lag));
        plot.time.0 += lag.0;
    }
    let mut outage = plot.chaos.outage(plot.draws, plot.time, old)?;
    if plot.draws.ratio(1, 4)? {
        (outage.on, outage.action) = (vec![old.to_owned()], chaos::cut_from(new));
    }
    plot.steps.push(outage.lasting(span(plot.draws, 1000, 16_000)?));
    plot.pass(5, 4000)?;
    maybe_interfere(plot, &[new])?;
    promote(plot, Start::At(plot.time), new, epoch)
}

/// An operator who reaches only some standbys takes the rest for dead, while they go on writing.
fn minority_promotion(plot: &mut Plot) -> Result<()> {
    let (new, epoch) = (a_standby(plot)?, next_epoch(plot));
    let mut near = vec![new.to_owned()];
    for other in plot.clusters[0].standbys().into_iter().filter(|other| *other != new) {
        near.extend(plot.draws.ratio(1, 3)?.then(|| other.to_owned()));
    }
    let (before, after) = (span(plot.draws, 500, 4000)?, span(plot.draws, 4000, 16_000)?);
    let cut = Step::new(Start::At(plot.time), new, chaos::cut_from_all());
    plot.steps.push(Step { on: near, ..cut.lasting(Span(before.0 + after.0)) });
    plot.time.0 += before.0;
    promote(plot, Start::At(plot.time), new, epoch)
}

fn racing_promotions(plot: &mut Plot) -> Result<()> {
    let (first, second, epoch) = (a_standby(plot)?, anyone(plot)?, next_epoch(plot));
    let other_epoch = if plot.draws.arbitrary()? { epoch } else { next_epoch(plot) };
    if plot.draws.arbitrary()? {
        plot.outage(plot.clusters[0].primary, 1000, 8000)?;
    }
    promote(plot, Start::At(plot.time), first, epoch)?;
    let start = soon(plot)?;
    promote(plot, start, second, other_epoch)?;
    rescue(plot)
}

/// Two people run the command at once, each at a standby of their own.
fn racing_failovers(plot: &mut Plot) -> Result<()> {
    plot.outage(plot.clusters[0].primary, 8000, 20_000)?;
    plot.pass(100, 10_000)?;
    for _ in 0..2 {
        let node = a_standby(plot)?;
        let to = plot.draws.ratio(1, 2)?.then(|| node.to_owned());
        let call =
            FailoverCall { to, primary_lost: true, any_outcome: true, ..FailoverCall::default() };
        let start = soon(plot)?;
        plot.steps.push(Step::new(start, node, Action::Failover(call)));
    }
    // Each try of theirs takes an epoch.
    plot.clusters[0].epoch += 3;
    rescue(plot)
}

fn blunder(plot: &mut Plot) -> Result<()> {
    let (node, role) = (anyone(plot)?, *plot.draws.choose(&["primary", "standby"])?);
    let highest = plot.clusters[0].epoch;
    let epoch = plot.draws.int_in_range(highest.saturating_sub(2)..=highest + 2)?;
    plot.clusters[0].epoch = highest.max(epoch);
    plot.order(node, assume_role(role, epoch));
    rescue(plot)
}

/// The standbys come back without the primary, so they show only what they had synced.
fn unsynced_copies(plot: &mut Plot) -> Result<()> {
    let (primary, standbys) = (plot.clusters[0].primary, plot.clusters[0].standbys());
    plot.lose_unsynced_copies(primary, chaos::cut_from_all(), &standbys)
}

/// The standbys go away for long enough that writes are refused. The primary may be told to go on
/// alone, and may itself be lost before they are back.
fn lost_quorum(plot: &mut Plot) -> Result<()> {
    let (primary, length) = (plot.clusters[0].primary, span(plot.draws, 4000, 20_000)?);
    for standby in plot.clusters[0].standbys() {
        if plot.draws.ratio(5, 6)? {
            plot.steps.push(plot.chaos.outage(plot.draws, plot.time, standby)?.lasting(length));
        }
    }
    plot.pass(100, 14_000)?;
    if plot.draws.ratio(2, 3)? {
        plot.order(primary, GO_ON_ALONE.to_owned());
        plot.pass(100, 6000)?;
    }
    if plot.draws.arbitrary()? { forced_failover(plot) } else { Ok(()) }
}

/// A primary logs writes that reach no standby, restarts, is read, and is then replaced.
fn doubtful_tail(plot: &mut Plot) -> Result<()> {
    let (old, new, epoch) = (plot.clusters[0].primary, a_standby(plot)?, next_epoch(plot));
    let length = span(plot.draws, 6000, 12_000)?;
    plot.strike(old, chaos::cut_from_all(), length);
    plot.pass(100, 1500)?;
    let (power, down) = (plot.draws.arbitrary()?, span(plot.draws, 20, 500)?);
    let death = chaos::death(plot.draws, None, power)?;
    plot.strike(old, death, down);
    plot.pass(500, 4000)?;
    promote(plot, Start::At(plot.time), new, epoch)
}

/// A primary that was cut off sets its fork aside, and that is deleted, at times under a fault.
fn clean_up(plot: &mut Plot) -> Result<()> {
    let old = plot.clusters[0].primary;
    forced_failover(plot)?;
    plot.pass(4000, 16_000)?;
    if plot.draws.arbitrary()? {
        let (power, length) = (plot.draws.arbitrary()?, span(plot.draws, 20, 3000)?);
        let death = chaos::death(plot.draws, Some("node"), power)?;
        plot.strike(old, death, length);
        plot.time.0 += Span::millis(10).0;
    }
    let id = plot.draws.int_in_range(1..=2)?;
    plot.order(old, format!("CALL remove_set_aside({id})"));
    Ok(())
}

fn policy_change(plot: &mut Plot) -> Result<()> {
    let standbys = plot.clusters[0].hosts.len() - 1;
    let change = match plot.draws.int_in_range(0..=4)? {
        0 => "cluster_ack_mode = 'async'".to_owned(),
        1 | 2 => "cluster_ack_mode = 'sync_quorum'".to_owned(),
        3 => format!("cluster_min_acks = {}", plot.draws.int_in_range(1..=standbys)?),
        _ => "cluster_ack_all_timeout_secs = 1".to_owned(),
    };
    plot.order(plot.clusters[0].primary, format!("SET GLOBAL {change}"));
    Ok(())
}

/// A proper promotion, so that the rest of the run is not spent without a primary.
fn rescue(plot: &mut Plot) -> Result<()> {
    plot.pass(500, 8000)?;
    let (node, epoch) = (anyone(plot)?, next_epoch(plot));
    promote(plot, Start::At(plot.time), node, epoch)
}

/// Sometimes sets a fault to land within the role change that comes next.
pub(crate) fn maybe_interfere(plot: &mut Plot, nodes: &[&str]) -> Result<()> {
    let node = *plot.draws.choose(nodes)?;
    match plot.draws.int_in_range(0..=7)? {
        0 => {
            let (power, length) = (plot.draws.arbitrary()?, span(plot.draws, 20, 3000)?);
            let death = chaos::death(plot.draws, Some("role"), power)?;
            plot.strike(node, death, length);
            plot.time.0 += Span::millis(10).0;
        }
        1 => fault(plot)?,
        _ => {}
    }
    Ok(())
}

/// Mostly, the operator insists if the promotion is refused. If it was not, that call does nothing.
fn promote<'a>(plot: &mut Plot<'a, '_>, start: Start, node: &'a str, epoch: u64) -> Result<()> {
    plot.clusters[0].primary = node;
    plot.order_at(start, node, assume_role("primary", epoch));
    if plot.draws.ratio(2, 3)? {
        plot.order_at(Start::After(Span::default()), node, promote_accepting_loss(epoch));
    }
    if plot.draws.ratio(1, 6)? {
        plot.order_at(Start::After(Span::default()), node, GO_ON_ALONE.to_owned());
    }
    Ok(())
}

fn soon(plot: &mut Plot) -> Result<Start> {
    let delay = if plot.draws.arbitrary()? { Span::default() } else { span(plot.draws, 1, 500)? };
    Ok(Start::At(Span(plot.time.0 + delay.0)))
}

fn next_epoch(plot: &mut Plot) -> u64 {
    plot.clusters[0].epoch += 1;
    plot.clusters[0].epoch
}

fn anyone<'a>(plot: &mut Plot<'a, '_>) -> Result<&'a str> {
    plot.draws.choose(&plot.clusters[0].hosts).copied()
}

fn a_standby<'a>(plot: &mut Plot<'a, '_>) -> Result<&'a str> {
    plot.draws.choose(&plot.clusters[0].standbys()).copied()
}
