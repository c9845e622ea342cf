//! Small topologies of several ways, with the episodes of each and the `failover` command.

use arbitrary::{Result, Unstructured};
use toml::Table;

use crate::chaos::span;
use crate::scenario::{Action, FailoverCall, Scenario, Span, Start, Step, merge};
use crate::schedule::{Episode, Schedule, Succession};
use crate::ways::cross_cluster::generate as cross_cluster;
use crate::ways::mesh::generate as mesh;
use crate::ways::standby::generate as standby;
use crate::ways::tree::generate::{self as tree, Outline};
use crate::workloads::{ledger, series};

pub(super) fn fill(scenario: &mut Scenario, draws: &mut Unstructured) -> Result<()> {
    scenario.workload = tree::workload(draws)?;
    if draws.ratio(2, 3)? { around_a_pair(scenario, draws) } else { around_a_mesh(scenario, draws) }
}

/// Adds a cluster of `source`, with a tree and a receiving cluster behind it.
pub(crate) fn add_followed_cluster(
    scenario: &mut Scenario,
    draws: &mut Unstructured,
    source: &'static [&'static str],
) -> Result<()> {
    scenario.every_node = tree::shared_config(draws)?;
    plant(scenario, draws, source.len(), ledger::PUBLISHED, tree::SECRETS)?;
    let receiver: &[&str] = if draws.ratio(1, 5)? { &["x", "y"] } else { &["x"] };
    cross_cluster::connect(scenario, draws, source, &[receiver])
}

fn around_a_pair(scenario: &mut Scenario, draws: &mut Unstructured) -> Result<()> {
    add_followed_cluster(scenario, draws, &["a", "ab"])?;

    let mut schedule = Schedule::new(scenario, draws)?;
    cross_cluster::offer_the_workload(&mut schedule)?;
    let episodes = [standby::episodes, tree::episodes, cross_cluster::episodes];
    let episodes: Result<Vec<_>> = episodes.iter().map(|of_way| of_way(schedule.draws)).collect();
    let episodes = episodes?.concat();
    let failovers: [Episode; 3] = [standby::planned_failover, standby::forced_failover, drill];
    scenario.timeline = unfold(schedule, |schedule| match schedule.draws.ratio(1, 3)? {
        true => schedule.one_of(&failovers),
        false => schedule.one_of(&episodes),
    })?;
    Ok(())
}

fn around_a_mesh(scenario: &mut Scenario, draws: &mut Unstructured) -> Result<()> {
    let names = &["a", "b", "c"][..*draws.choose(&[2, 2, 3])?];
    scenario.workload.hard_sql = draws.ratio(2, 3)?;
    scenario.every_node = mesh::shared_config(draws)?;
    mesh::add_nodes(scenario, draws, names, names)?;
    hand_down(scenario, "cluster");
    let mut shared = tree::shared_config(draws)?;
    shared.remove("cluster");
    merge(&mut scenario.every_node, &shared);
    plant(scenario, draws, 1, series::PUBLISHED, ["db0.padding", "disputed"])?;

    let schedule = Schedule::new(scenario, draws)?;
    let mishaps = mesh::mishaps(schedule.draws)?;
    let episodes = tree::episodes(schedule.draws)?;
    scenario.timeline = unfold(schedule, |schedule| match schedule.draws.arbitrary()? {
        true => mesh::add_member_episode(schedule, &mishaps),
        false => schedule.one_of(&episodes),
    })?;
    Ok(())
}

fn plant(
    scenario: &mut Scenario,
    draws: &mut Unstructured,
    source_members: usize,
    published: &'static str,
    ignored: [&'static str; 2],
) -> Result<()> {
    let outline =
        Outline { source_members, source_trigger_odds: 2, replicants: 1..=2, published, ignored };
    tree::plant(scenario, draws, &outline)?;
    hand_down(scenario, "physrep");
    Ok(())
}

/// Moves a section of `every_node` into the configs of the nodes that already have that section, so that it
/// does not apply to the nodes of other ways.
fn hand_down(scenario: &mut Scenario, section: &str) {
    let Some(shared) = scenario.every_node.remove(section) else { return };
    for own in scenario.nodes.values_mut().filter(|own| own.contains_key(section)) {
        let mut config = Table::from_iter([(section.to_owned(), shared.clone())]);
        merge(&mut config, own);
        *own = config;
    }
}

/// Generates the timeline. A combined scenario has many nodes, so its run is short and its episodes are
/// close together.
pub(crate) fn unfold(
    mut schedule: Schedule,
    episode: impl Fn(&mut Schedule) -> Result<()>,
) -> Result<Vec<Step>> {
    schedule.time = schedule.time.max(Span::millis(tree::CALM));
    let end = Span(schedule.time.0 + Span::millis(schedule.draws.int_in_range(3000..=8000)?).0);
    let longest_lull_millis = *schedule.draws.choose(&[1500, 3000])?;
    schedule.unfold(end, 300..=longest_lull_millis, |schedule| {
        episode(schedule).inspect(|()| tree::drop_clock_faults_of_delayed(schedule))
    })
}

/// Runs `understudy failover` on the source. Its `--primary-lost` may be untrue or missing, and the command
/// may be killed and run again.
fn drill(schedule: &mut Schedule) -> Result<()> {
    let Succession { old, new, .. } = schedule.clusters[0].swap_roles();
    let is_lost = schedule.draws.ratio(1, 3)?;
    if is_lost {
        schedule.outage(old, 1000, 8000)?;
        schedule.pass(5, 2000)?;
    }
    standby::maybe_interfere(schedule, &[old, new])?;
    let machine = if is_lost { new } else { *schedule.draws.choose(&[old, new])? };
    let call = FailoverCall {
        to: schedule.draws.ratio(2, 3)?.then(|| new.to_owned()),
        primary_lost: is_lost != schedule.draws.ratio(1, 8)?,
        accept_loss: schedule.draws.ratio(1, 3)?,
        any_outcome: true,
        ..FailoverCall::default()
    };
    let mut start = Start::At(schedule.time);
    if schedule.draws.ratio(1, 3)? {
        let interrupt_within = Some(span(schedule.draws, 20, 200)?);
        let interrupted = FailoverCall { interrupt_within, ..call.clone() };
        schedule.steps.push(Step::new(start, machine, Action::Failover(interrupted)));
        start = Start::After(Span::default());
    }
    schedule.steps.push(Step::new(start, machine, Action::Failover(call)));
    Ok(())
}
