//! Random clusters with automatic failover.

use arbitrary::{Result, Unstructured};
use toml::Table;

use super::{episodes, rolling};
use crate::chaos;
use crate::scenario::{PRIMARY, Scenario, Span, remove_key};
use crate::schedule::{Episode, Schedule};
use crate::ways::admin_commands;
use crate::ways::combined::generate as combined;
use crate::ways::cross_cluster::generate as cross_cluster;
use crate::ways::standby::generate::{self as standby, NAMES};
use crate::ways::tree::generate as tree;

/// What rolling restarts change in the course of a scenario.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Rolling {
    Nothing,
    Mode,
    Members,
}

pub(super) fn fill(scenario: &mut Scenario, draws: &mut Unstructured) -> Result<()> {
    match draws.int_in_range(0..=6)? {
        0 => with_followers(scenario, draws),
        1 => alone(scenario, draws, Rolling::Mode),
        2 => alone(scenario, draws, Rolling::Members),
        _ => alone(scenario, draws, Rolling::Nothing),
    }
}

fn alone(scenario: &mut Scenario, draws: &mut Unstructured, rolling: Rolling) -> Result<()> {
    let sizes: &[usize] =
        if rolling == Rolling::Members { &[4, 4, 5] } else { &[3, 3, 3, 3, 4, 5] };
    let names = &NAMES[..*draws.choose(sizes)?];
    scenario.every_node = standby::shared_config(draws, names.len() - 1)?;
    scenario.workload = chaos::workload(draws)?;
    // Under manual failover, several bootstrap primaries would be a mistake of another kind.
    let are_all_primaries = rolling == Rolling::Nothing && draws.arbitrary()?;
    for (index, name) in names.iter().enumerate() {
        let role = if index == 0 || are_all_primaries { "primary" } else { "standby" };
        scenario.configure(name, &standby::node_config(names, name, role, 1));
    }
    ask_for_elections(scenario, draws, names)?;
    let mut episodes = episodes::choose(draws)?;
    match rolling {
        Rolling::Nothing if draws.ratio(1, 6)? => {
            let min_acks = draws.int_in_range(names.len() / 2..=names.len() - 1)? as i64;
            configure(scenario, names, &toml::toml! { cluster.replication.min_acks = min_acks });
        }
        Rolling::Nothing => {}
        Rolling::Mode => {
            episodes.extend([rolling::switch_mode as Episode; 3]);
            if draws.arbitrary()? {
                configure(scenario, names, &rolling::mode(false));
            }
        }
        Rolling::Members => {
            episodes.extend([rolling::resize as Episode; 3]);
            if draws.arbitrary()? {
                rolling::start_without_the_last(scenario, names);
            }
        }
    }

    let mut schedule = schedule(scenario, draws)?;
    let end = Span::millis(schedule.draws.int_in_range(12_000..=40_000)?);
    let longest_lull_millis = *schedule.draws.choose(&[2000, 5000, 10_000])?;
    if schedule.draws.ratio(1, 4)? {
        schedule.lose_a_node(end)?;
    }
    scenario.timeline =
        schedule.unfold(end, 300..=longest_lull_millis, |it| it.one_of(&episodes))?;
    rolling::end_with_all(scenario, names);
    admin_commands::add(scenario, draws, names)
}

fn with_followers(scenario: &mut Scenario, draws: &mut Unstructured) -> Result<()> {
    const SOURCE: &[&str] = &["a", "ab", "ac"];
    scenario.workload = tree::workload(draws)?;
    combined::add_followed_cluster(scenario, draws, SOURCE)?;
    ask_for_elections(scenario, draws, SOURCE)?;
    let mut schedule = schedule(scenario, draws)?;
    cross_cluster::offer_the_workload(&mut schedule)?;
    let own = episodes::choose(schedule.draws)?;
    let others =
        [tree::episodes(schedule.draws)?, cross_cluster::episodes(schedule.draws)?].concat();
    scenario.timeline =
        combined::unfold(schedule, |schedule| match schedule.draws.ratio(2, 3)? {
            true => schedule.one_of(&own),
            false => schedule.one_of(&others),
        })?;
    Ok(())
}

/// Nobody can tell beforehand who leads, so the steps for the first cluster's primary name its role.
fn schedule<'a, 'b>(
    scenario: &'a Scenario,
    draws: &'a mut Unstructured<'b>,
) -> Result<Schedule<'a, 'b>> {
    let mut schedule = Schedule::new(scenario, draws)?;
    schedule.clusters[0].primary = PRIMARY;
    Ok(schedule)
}

/// Gives the members the `failover` section, and the policy that it needs.
fn ask_for_elections(
    scenario: &mut Scenario,
    draws: &mut Unstructured,
    names: &[&str],
) -> Result<()> {
    let timeout_ms = *draws.choose(&[500, 1000, 1000, 2000])?;
    let mut shared = toml::toml! {
        [cluster]
        failover = { mode = "automatic", timeout_ms = timeout_ms }
        replication = { mode = "sync_quorum", min_acks = "majority" }
    };
    if draws.arbitrary()? {
        // With no mode named, a primary under manual failover would go on alone by itself.
        let configs = scenario.nodes.iter_mut().filter(|(name, _)| names.contains(&name.as_str()));
        let configs =
            configs.map(|(_, config)| config).chain([&mut scenario.every_node, &mut shared]);
        configs.for_each(|config| remove_key(config, "cluster.replication.mode"));
    }
    configure(scenario, names, &shared);
    if draws.ratio(1, 3)? {
        // The first two can always lead, so that the loss of one node leaves a successor.
        for (index, name) in names.iter().enumerate() {
            let priority = *draws.choose(if index < 2 { &[1, 1, 2, 9] } else { &[0, 0, 1, 5] })?;
            scenario.configure(name, &toml::toml! { cluster.failover.priority = priority });
        }
    }
    Ok(())
}

fn configure(scenario: &mut Scenario, names: &[&str], config: &Table) {
    names.iter().for_each(|name| scenario.configure(name, config));
}
