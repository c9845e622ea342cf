//! Random masters and receivers, with faults, failovers and operators' calls on both sides.

use arbitrary::{Result, Unstructured};
use toml::{Table, Value};

use super::{set_enabled, workload_databases};
use crate::chaos::{self, span};
use crate::scenario::{Action, CrossClusterMode, Scenario, Span, SqlCall, Start, Step, merge};
use crate::schedule::{Episode, Schedule, Succession, choose_episodes};
use crate::ways::standby::generate::{mode, node_config, shared_config};
use crate::ways::standby::{assume_role, promote_accepting_loss};

type Names = &'static [&'static str];

const MASTERS: [Names; 4] = [&["a"], &["a", "b"], &["a", "b"], &["a", "b"]];
const RECEIVERS: [&[Names]; 4] = [&[&["x"]], &[&["x"]], &[&["x", "y"]], &[&["x"], &["z"]]];

pub(super) fn fill(scenario: &mut Scenario, draws: &mut Unstructured) -> Result<()> {
    let masters = *draws.choose(&MASTERS)?;
    let receivers = *draws.choose(&RECEIVERS)?;
    scenario.workload = chaos::workload(draws)?;
    scenario.every_node = shared_config(draws, 1)?;
    let cluster = scenario.every_node.get_mut("cluster").and_then(Value::as_table_mut);
    cluster.and_then(|cluster| cluster.remove("replication"));
    // A replication session sends messages even when there are no tasks, so a fast heartbeat would be most
    // of a run's cost.
    let (heartbeat, patience) = *draws.choose(&[(400, 1200), (500, 3000), (1000, 3000)])?;
    let timing =
        toml::toml! { cluster = { heartbeat_interval_ms = heartbeat, peer_timeout_ms = patience } };
    merge(&mut scenario.every_node, &timing);
    connect(scenario, draws, masters, receivers)?;
    let mut schedule = Schedule::new(scenario, draws)?;
    let end = Span::millis(schedule.draws.int_in_range(8000..=22_000)?);
    offer_the_workload(&mut schedule)?;
    let episodes = episodes(schedule.draws)?;
    let longest_lull_millis = *schedule.draws.choose(&[2000, 5000])?;
    scenario.timeline =
        schedule.unfold(end, 300..=longest_lull_millis, |it| it.one_of(&episodes))?;
    Ok(())
}

/// Makes the `masters` one cluster, and gives it `receivers`.
pub(crate) fn connect(
    scenario: &mut Scenario,
    draws: &mut Unstructured,
    masters: Names,
    receivers: &[Names],
) -> Result<()> {
    let section = toml::toml! {
        http.host = "0.0.0.0"
        cross_cluster.mode = "master"
    };
    add_cluster(scenario, draws, masters, section)?;
    for names in receivers {
        let master: Vec<String> = masters.iter().map(|name| format!("{name}:8086")).collect();
        let workers = draws.int_in_range(1..=4)?;
        let queues = *draws.choose(&[1, 2, 16])?;
        let mut section = toml::toml! {
            cross_cluster = { mode = "receiver", master = master, workers = workers, queues = queues }
        };
        if draws.ratio(1, 8)? {
            merge(&mut section, &toml::toml! { cross_cluster.databases = ["app", "side0"] });
        }
        add_cluster(scenario, draws, names, section)?;
    }
    Ok(())
}

fn add_cluster(
    scenario: &mut Scenario,
    draws: &mut Unstructured,
    names: Names,
    section: Table,
) -> Result<()> {
    let mode = mode(draws)?;
    for (index, name) in names.iter().enumerate() {
        let mut config = section.clone();
        if names.len() > 1 {
            let role = if index == 0 { "primary" } else { "standby" };
            merge(&mut config, &node_config(names, name, role, 1));
            merge(&mut config, &toml::toml! { cluster.replication.ack_timeout_ms = 1000 });
            merge(&mut config, &mode);
        }
        scenario.configure(name, &config);
    }
    Ok(())
}

pub(crate) fn offer_the_workload(schedule: &mut Schedule) -> Result<()> {
    for database in
        workload_databases(schedule.scenario).iter().map(String::as_str).chain(["side0"])
    {
        schedule.pass(20, 1000)?;
        offer(schedule, database);
    }
    Ok(())
}

/// Chooses a scenario's episodes. They take the schedule's first cluster to be the master.
pub(crate) fn episodes(draws: &mut Unstructured) -> Result<Vec<Episode>> {
    let others: [Episode; 6] = [
        planned_failover,
        forced_failover,
        forced_failover,
        intermission,
        rearrangement,
        name_clash,
    ];
    choose_episodes(fault as Episode, &others, || draws.arbitrary())
}

fn fault(schedule: &mut Schedule) -> Result<()> {
    let cluster = schedule.draws.choose(&schedule.clusters)?;
    let node = *schedule.draws.choose(&cluster.hosts)?;
    schedule.fault(node)
}

fn planned_failover(schedule: &mut Schedule) -> Result<()> {
    let Some(Succession { old, new, epoch }) = schedule.succession()? else {
        return fault(schedule);
    };
    schedule.order(old, assume_role("standby", epoch));
    schedule.order_at(Start::After(Span::default()), new, assume_role("primary", epoch));
    Ok(())
}

fn forced_failover(schedule: &mut Schedule) -> Result<()> {
    let Some(Succession { old, new, epoch }) = schedule.succession()? else {
        return fault(schedule);
    };
    let length = span(schedule.draws, 2000, 12_000)?;
    if schedule.draws.arbitrary()? {
        // The other clusters still reach the old primary, and see what its standby never will.
        schedule.add_fault(old, chaos::cut_from(new), length);
    } else {
        schedule
            .steps
            .push(schedule.chaos.outage(schedule.draws, schedule.time, old)?.lasting(length));
    }
    schedule.pass(50, 3000)?;
    schedule.order(new, promote_accepting_loss(epoch));
    if schedule.draws.ratio(1, 4)? {
        // With the new primary away, the old primary may be the only member that answers.
        schedule.pass(2000, 8000)?;
        schedule
            .steps
            .push(schedule.chaos.outage(schedule.draws, schedule.time, new)?.lasting(length));
    }
    Ok(())
}

/// Stops a cluster, or disables a database, for a while.
fn intermission(schedule: &mut Schedule) -> Result<()> {
    let stop = "CALL cross_cluster_stop()".to_owned();
    let start = "CALL cross_cluster_start()".to_owned();
    let master = schedule.clusters[0].primary;
    let database = a_database(schedule)?;
    let (node, stop, start) = match schedule.draws.int_in_range(0..=2)? {
        0 => (master, set_enabled(&database, false), set_enabled(&database, true)),
        1 => (master, stop, start),
        _ => (a_receiver(schedule)?, stop, start),
    };
    schedule.order(node, stop);
    let pause = span(schedule.draws, 20, 8000)?;
    schedule.order_at(Start::After(pause), node, start);
    Ok(())
}

/// Changes who applies what, while tasks are in flight.
fn rearrangement(schedule: &mut Schedule) -> Result<()> {
    let master = schedule.clusters[0].primary;
    let database = a_database(schedule)?;
    let number = schedule.draws.int_in_range(0..=3)?;
    let (node, call) = match schedule.draws.int_in_range(0..=3)? {
        0 | 1 => (master, format!("set_execution_set('{database}', {})", number % 2)),
        2 => (a_receiver(schedule)?, format!("set_workers({number})")),
        _ => (a_receiver(schedule)?, format!("reseed('{database}')")),
    };
    schedule.order(node, format!("CALL cross_cluster_{call}"));
    Ok(())
}

fn name_clash(schedule: &mut Schedule) -> Result<()> {
    let receiver = a_receiver(schedule)?;
    let name = format!("clash{}", schedule.draws.int_in_range(0..=1)?);
    schedule.order(receiver, format!("CREATE DATABASE {name}"));
    offer(schedule, &name);
    Ok(())
}

fn offer(schedule: &mut Schedule, database: &str) {
    let sql =
        vec![format!("CREATE DATABASE IF NOT EXISTS {database}"), set_enabled(database, true)];
    let call = Action::Sql(SqlCall { sql, any_outcome: true, ..SqlCall::default() });
    schedule.steps.push(Step::new(Start::At(schedule.time), schedule.clusters[0].primary, call));
}

fn a_database(schedule: &mut Schedule) -> Result<String> {
    schedule.draws.choose(&workload_databases(schedule.scenario)).cloned()
}

/// Picks one receiving cluster, and returns its primary.
fn a_receiver<'a>(schedule: &mut Schedule<'a, '_>) -> Result<&'a str> {
    let receivers = schedule.topology.across_clusters(CrossClusterMode::Receiver);
    let receiving = schedule
        .clusters
        .iter()
        .filter(|it| receivers.contains(&schedule.scenario.node(it.hosts[0])));
    let primaries = Vec::from_iter(receiving.map(|cluster| cluster.primary));
    schedule.draws.choose(&primaries).copied()
}
