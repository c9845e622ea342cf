//! Rolling restarts that switch the mode of failover, or take a cluster's last member out and in again.

use arbitrary::Result;
use toml::Table;

use crate::chaos::span;
use crate::scenario::{Action, NodeConfig, Scenario, Span, Start, Step};
use crate::schedule::Schedule;
use crate::ways::standby::generate::remotes;

/// The pause between two restarts of the roll that ends a scenario.
const PAUSE_MILLIS: u64 = 500;

pub(super) fn mode(is_automatic: bool) -> Table {
    let mode = if is_automatic { "automatic" } else { "manual" };
    toml::toml! { cluster.failover.mode = mode }
}

pub(super) fn switch_mode(schedule: &mut Schedule) -> Result<()> {
    let hosts = schedule.clusters[0].hosts.clone();
    let is_automatic =
        last_config(schedule.scenario, &schedule.steps, hosts[0]).cluster.failover.is_automatic();
    roll(schedule, &hosts, |_| mode(!is_automatic))
}

/// Removes the last member as the manual says, or adds it if it is out. It may come back with an empty disk.
pub(super) fn resize(schedule: &mut Schedule) -> Result<()> {
    let hosts = schedule.clusters[0].hosts.clone();
    let (last, others) = hosts.split_last().expect("a cluster has members");
    let is_in = last_config(schedule.scenario, &schedule.steps, hosts[0]).lists(last);
    let step = |action| Step::new(Start::At(schedule.time), last, action);
    if is_in {
        schedule.steps.push(step(Action::Stop {}));
    } else if schedule.draws.arbitrary()? {
        schedule.steps.push(step(Action::Wipe {}).lasting(Span::millis(20)));
    } else {
        schedule.steps.push(step(Action::Start {}));
    }
    roll(schedule, others, |own| remotes(if is_in { others } else { &hosts }, own))
}

/// Leaves the last member off the others' lists, and keeps it from starting.
pub(super) fn start_without_the_last(scenario: &mut Scenario, names: &[&str]) {
    let (last, others) = names.split_last().expect("a cluster has members");
    others.iter().for_each(|own| scenario.configure(own, &remotes(others, own)));
    scenario.timeline.push(Step::new(Start::At(Span::default()), last, Action::Stop {}));
}

/// Adds the last member if the timeline leaves it out, since all nodes are compared at the end.
pub(super) fn end_with_all(scenario: &mut Scenario, names: &[&str]) {
    let (last, others) = names.split_last().expect("a cluster has members");
    if !last_config(scenario, &scenario.timeline, names[0]).lists(last) {
        scenario.timeline.push(Step::new(Start::At(scenario.length()), last, Action::Start {}));
        let restart = |own: &&str| {
            restart(Start::After(Span::millis(PAUSE_MILLIS)), own, remotes(names, own))
        };
        scenario.timeline.extend(others.iter().map(restart));
    }
}

/// Restarts the hosts in turn, from a random one on. Faults may come before the roll has ended.
fn roll(schedule: &mut Schedule, hosts: &[&str], edit: impl Fn(&str) -> Table) -> Result<()> {
    let first = schedule.draws.choose_index(hosts.len())?;
    let pause = span(schedule.draws, 100, 2000)?;
    let mut start = Start::At(Span(schedule.time.0 + pause.0));
    for host in hosts.iter().cycle().skip(first).take(hosts.len()) {
        schedule.steps.push(restart(start, host, edit(host)));
        start = Start::After(pause);
    }
    if schedule.draws.ratio(2, 3)? {
        schedule.time.0 += pause.0 * (hosts.len() as u32 + 1);
    }
    Ok(())
}

fn restart(start: Start, host: &str, config: Table) -> Step {
    Step::new(start, host, Action::Reconfigure { config, without: Vec::new() })
}

/// The config that `steps` leave a host with.
fn last_config(scenario: &Scenario, steps: &[Step], host: &str) -> NodeConfig {
    let planned = Scenario { timeline: steps.to_vec(), ..scenario.clone() };
    NodeConfig::new(host, planned.config_after(scenario.node(host), steps.len()))
}
