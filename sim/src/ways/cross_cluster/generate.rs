//! Random masters and receivers, with faults, failovers and operators' calls on both sides.

use arbitrary::{Result, Unstructured};
use toml::{Table, Value};

use super::{set_enabled, workload_databases};
use crate::chaos::{self, span};
use crate::plot::{Episode, Plot, Succession, repertoire};
use crate::scenario::{Action, CrossClusterMode, Scenario, Span, SqlCall, Start, Step, merge};
use crate::ways::standby::generate::{mode, node_config, shared_config};
use crate::ways::standby::{assume_role, promote_accepting_loss};

type Names = &'static [&'static str];

const MASTERS: [Names; 4] = [&["a"], &["a", "b"], &["a", "b"], &["a", "b"]];
const RECEIVERS: [&[Names]; 4] = [&[&["x"]], &[&["x"]], &[&["x", "y"]], &[&["x"], &["z"]]];

pub(super) fn fill(scenario: &mut Scenario, draws: &mut Unstructured) -> Result<()> {
    let (masters, receivers) = (*draws.choose(&MASTERS)?, *draws.choose(&RECEIVERS)?);
    scenario.workload = chaos::workload(draws)?;
    scenario.every_node = shared_config(draws, 1)?;
    let cluster = scenario.every_node.get_mut("cluster").and_then(Value::as_table_mut);
    cluster.and_then(|cluster| cluster.remove("replication"));
    // Sessions speak whether or not there are tasks, so a fast heartbeat would be most of the cost.
    let (heartbeat, patience) = *draws.choose(&[(400, 1200), (500, 3000), (1000, 3000)])?;
    let timing =
        toml::toml! { cluster = { heartbeat_interval_ms = heartbeat, peer_timeout_ms = patience } };
    merge(&mut scenario.every_node, &timing);
    connect(scenario, draws, masters, receivers)?;
    let mut plot = Plot::new(scenario, draws)?;
    let end = Span::millis(plot.draws.int_in_range(8000..=22_000)?);
    offer_the_workload(&mut plot)?;
    let episodes = episodes(plot.draws)?;
    let longest_lull_millis = *plot.draws.choose(&[2000, 5000])?;
    scenario.timeline = plot.unfold(end, 300..=longest_lull_millis, |it| it.one_of(&episodes))?;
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
        let (workers, queues) = (draws.int_in_range(1..=4)?, *draws.choose(&[1, 2, 16])?);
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

pub(crate) fn offer_the_workload(plot: &mut Plot) -> Result<()> {
    for database in workload_databases(plot.scenario).iter().map(String::as_str).chain(["side0"]) {
        plot.pass(20, 1000)?;
        offer(plot, database);
    }
    Ok(())
}

/// The plot's first cluster is the master.
pub(crate) fn episodes(draws: &mut Unstructured) -> Result<Vec<Episode>> {
    let others: [Episode; 6] = [
        planned_failover,
        forced_failover,
        forced_failover,
        intermission,
        rearrangement,
        name_clash,
    ];
    repertoire(fault as Episode, &others, || draws.arbitrary())
}

fn fault(plot: &mut Plot) -> Result<()> {
    let cluster = plot.draws.choose(&plot.clusters)?;
    let node = *plot.draws.choose(&cluster.hosts)?;
    plot.fault(node)
}

fn planned_failover(plot: &mut Plot) -> Result<()> {
    let Some(Succession { old, new, epoch }) = plot.succession()? else { return fault(plot) };
    plot.order(old, assume_role("standby", epoch));
    plot.order_at(Start::After(Span::default()), new, assume_role("primary", epoch));
    Ok(())
}

fn forced_failover(plot: &mut Plot) -> Result<()> {
    let Some(Succession { old, new, epoch }) = plot.succession()? else { return fault(plot) };
    let length = span(plot.draws, 2000, 12_000)?;
    if plot.draws.arbitrary()? {
        // The other clusters still reach the old primary, and see what its standby never will.
        plot.strike(old, chaos::cut_from(new), length);
    } else {
        plot.steps.push(plot.chaos.outage(plot.draws, plot.time, old)?.lasting(length));
    }
    plot.pass(50, 3000)?;
    plot.order(new, promote_accepting_loss(epoch));
    if plot.draws.ratio(1, 4)? {
        // Then the old primary may be the only one that answers.
        plot.pass(2000, 8000)?;
        plot.steps.push(plot.chaos.outage(plot.draws, plot.time, new)?.lasting(length));
    }
    Ok(())
}

/// Stops a cluster, or disables a database, for a while.
fn intermission(plot: &mut Plot) -> Result<()> {
    let (stop, start) =
        ("CALL cross_cluster_stop()".to_owned(), "CALL cross_cluster_start()".to_owned());
    let (master, database) = (plot.clusters[0].primary, a_database(plot)?);
    let (node, stop, start) = match plot.draws.int_in_range(0..=2)? {
        0 => (master, set_enabled(&database, false), set_enabled(&database, true)),
        1 => (master, stop, start),
        _ => (a_receiver(plot)?, stop, start),
    };
    plot.order(node, stop);
    let pause = span(plot.draws, 20, 8000)?;
    plot.order_at(Start::After(pause), node, start);
    Ok(())
}

/// Changes who applies what, while tasks are in flight.
fn rearrangement(plot: &mut Plot) -> Result<()> {
    let (master, database) = (plot.clusters[0].primary, a_database(plot)?);
    let number = plot.draws.int_in_range(0..=3)?;
    let (node, call) = match plot.draws.int_in_range(0..=3)? {
        0 | 1 => (master, format!("set_execution_set('{database}', {})", number % 2)),
        2 => (a_receiver(plot)?, format!("set_workers({number})")),
        _ => (a_receiver(plot)?, format!("reseed('{database}')")),
    };
    plot.order(node, format!("CALL cross_cluster_{call}"));
    Ok(())
}

fn name_clash(plot: &mut Plot) -> Result<()> {
    let (receiver, name) = (a_receiver(plot)?, format!("clash{}", plot.draws.int_in_range(0..=1)?));
    plot.order(receiver, format!("CREATE DATABASE {name}"));
    offer(plot, &name);
    Ok(())
}

fn offer(plot: &mut Plot, database: &str) {
    let sql =
        vec![format!("CREATE DATABASE IF NOT EXISTS {database}"), set_enabled(database, true)];
    let call = Action::Sql(SqlCall { sql, any_outcome: true, ..SqlCall::default() });
    plot.steps.push(Step::new(Start::At(plot.time), plot.clusters[0].primary, call));
}

fn a_database(plot: &mut Plot) -> Result<String> {
    plot.draws.choose(&workload_databases(plot.scenario)).cloned()
}

/// The primary of one.
fn a_receiver<'a>(plot: &mut Plot<'a, '_>) -> Result<&'a str> {
    let receivers = plot.topology.across_clusters(CrossClusterMode::Receiver);
    let mut primaries = Vec::from_iter(plot.clusters.iter().map(|cluster| cluster.primary));
    primaries.retain(|name| receivers.contains(&plot.scenario.node(name)));
    plot.draws.choose(&primaries).copied()
}
