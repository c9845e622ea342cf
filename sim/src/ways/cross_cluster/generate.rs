//! Random masters and receivers, with faults, failovers and operators' calls on both sides.

use arbitrary::{Result, Unstructured};
use toml::{Table, Value};

use super::{set_enabled, workload_databases};
use crate::chaos::{self, Chaos, span};
use crate::scenario::{Action, Scenario, Span, SqlCall, Start, Step, merge};
use crate::ways::standby::assume_role;
use crate::ways::standby::generate::{node_config, shared_config};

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
    let cluster = |names: &Names| Cluster { names, primary: 0, epoch: 1 };
    let mut plot = Plot {
        chaos: Chaos::new(draws, scenario.names())?,
        draws,
        clusters: [&masters].into_iter().chain(receivers).map(cluster).collect(),
        databases: workload_databases(scenario),
        time: Span::default(),
        steps: Vec::new(),
    };
    plot.unfold()?;
    scenario.timeline = plot.steps;
    Ok(())
}

fn add_cluster(
    scenario: &mut Scenario,
    draws: &mut Unstructured,
    names: Names,
    section: Table,
) -> Result<()> {
    let mode = *draws.choose(&["async", "sync_quorum"])?;
    for (index, name) in names.iter().enumerate() {
        let mut config = section.clone();
        if names.len() > 1 {
            let role = if index == 0 { "primary" } else { "standby" };
            merge(&mut config, &node_config(names, name, role, 1));
            merge(
                &mut config,
                &toml::toml! { cluster.replication = { mode = mode, ack_timeout_ms = 1000 } },
            );
        }
        scenario.nodes.insert(name.to_string(), config);
    }
    Ok(())
}

/// What the operator believes of a cluster.
#[derive(Clone, Copy)]
struct Cluster {
    names: Names,
    primary: usize,
    epoch: u64,
}

struct Plot<'a, 'b> {
    draws: &'a mut Unstructured<'b>,
    chaos: Chaos,
    /// The master, and then the receivers.
    clusters: Vec<Cluster>,
    databases: Vec<String>,
    time: Span,
    steps: Vec<Step>,
}

impl Plot<'_, '_> {
    fn unfold(&mut self) -> Result<()> {
        let end = Span::millis(self.draws.int_in_range(8000..=22_000)?);
        for database in self.databases.clone().iter().map(String::as_str).chain(["side0"]) {
            self.time.0 += span(self.draws, 20, 1000)?.0;
            self.offer(database);
        }
        let mut episodes: Vec<fn(&mut Self) -> Result<()>> = vec![Self::fault, Self::fault];
        for episode in [
            Self::planned_failover,
            Self::forced_failover,
            Self::forced_failover,
            Self::intermission,
            Self::rearrangement,
            Self::name_clash,
        ] {
            if self.draws.arbitrary()? {
                episodes.push(episode);
            }
        }
        let longest_lull_millis = *self.draws.choose(&[2000, 5000])?;
        loop {
            self.time.0 += span(self.draws, 300, longest_lull_millis)?.0;
            if self.time >= end {
                break;
            }
            self.draws.choose(&episodes)?(self)?;
        }
        self.steps.push(Step {
            start: Start::At(end),
            on: Vec::new(),
            action: Action::Wait {},
            lasts: None,
        });
        Ok(())
    }

    fn fault(&mut self) -> Result<()> {
        let names = self.draws.choose(&self.clusters)?.names;
        let node = *self.draws.choose(names)?;
        self.steps.extend(self.chaos.fault(self.draws, self.time, node)?);
        Ok(())
    }

    fn planned_failover(&mut self) -> Result<()> {
        let Some((old, new, epoch)) = self.next_primary()? else { return self.fault() };
        self.order(Start::At(self.time), old, [assume_role("standby", epoch)]);
        self.order(Start::After(Span::default()), new, [assume_role("primary", epoch)]);
        Ok(())
    }

    fn forced_failover(&mut self) -> Result<()> {
        let Some((old, new, epoch)) = self.next_primary()? else { return self.fault() };
        let length = span(self.draws, 2000, 12_000)?;
        if self.draws.arbitrary()? {
            // The other clusters still reach the old primary, and see what its standby never will.
            let split =
                Action::Partition { from: vec![new.to_owned()], one_way: false, flap: None };
            self.steps.push(Step::new(Start::At(self.time), old, split).lasting(length));
        } else {
            self.steps.push(self.chaos.outage(self.draws, self.time, old)?.lasting(length));
        }
        self.time.0 += span(self.draws, 50, 3000)?.0;
        self.order(Start::At(self.time), new, [assume_role("primary", epoch)]);
        if self.draws.ratio(1, 4)? {
            // Then the old primary may be the only one that answers.
            self.time.0 += span(self.draws, 2000, 8000)?.0;
            self.steps.push(self.chaos.outage(self.draws, self.time, new)?.lasting(length));
        }
        Ok(())
    }

    /// Stops a cluster, or disables a database, for a while.
    fn intermission(&mut self) -> Result<()> {
        let (stop, start) =
            ("CALL cross_cluster_stop()".to_owned(), "CALL cross_cluster_start()".to_owned());
        let database = self.draws.choose(&self.databases)?;
        let (node, stop, start) = match self.draws.int_in_range(0..=2)? {
            0 => (self.primary(0), set_enabled(database, false), set_enabled(database, true)),
            1 => (self.primary(0), stop, start),
            _ => (self.a_receiver()?, stop, start),
        };
        self.order(Start::At(self.time), node, [stop]);
        let pause = span(self.draws, 20, 8000)?;
        self.order(Start::After(pause), node, [start]);
        Ok(())
    }

    /// Changes who applies what, while tasks are in flight.
    fn rearrangement(&mut self) -> Result<()> {
        let database = self.draws.choose(&self.databases)?.clone();
        let number = self.draws.int_in_range(0..=3)?;
        let (node, call) = match self.draws.int_in_range(0..=3)? {
            0 | 1 => (self.primary(0), format!("set_execution_set('{database}', {})", number % 2)),
            2 => (self.a_receiver()?, format!("set_workers({number})")),
            _ => (self.a_receiver()?, format!("reseed('{database}')")),
        };
        self.order(Start::At(self.time), node, [format!("CALL cross_cluster_{call}")]);
        Ok(())
    }

    fn name_clash(&mut self) -> Result<()> {
        let (receiver, name) =
            (self.a_receiver()?, format!("clash{}", self.draws.int_in_range(0..=1)?));
        self.order(Start::At(self.time), receiver, [format!("CREATE DATABASE {name}")]);
        self.offer(&name);
        Ok(())
    }

    fn offer(&mut self, database: &str) {
        let sql =
            [format!("CREATE DATABASE IF NOT EXISTS {database}"), set_enabled(database, true)];
        self.order(Start::At(self.time), self.primary(0), sql);
    }

    /// Moves some pair's role. Returns the old primary, the new one and its epoch.
    fn next_primary(&mut self) -> Result<Option<(&'static str, &'static str, u64)>> {
        let pairs = Vec::from_iter(
            (0..self.clusters.len()).filter(|it| self.clusters[*it].names.len() > 1),
        );
        if pairs.is_empty() {
            return Ok(None);
        }
        let Cluster { names, primary, epoch } = &mut self.clusters[*self.draws.choose(&pairs)?];
        (*primary, *epoch) = (1 - *primary, *epoch + 1);
        Ok(Some((names[1 - *primary], names[*primary], *epoch)))
    }

    fn primary(&self, cluster: usize) -> &'static str {
        self.clusters[cluster].names[self.clusters[cluster].primary]
    }

    fn a_receiver(&mut self) -> Result<&'static str> {
        let cluster = self.draws.int_in_range(1..=self.clusters.len() - 1)?;
        Ok(self.primary(cluster))
    }

    fn order<const N: usize>(&mut self, start: Start, node: &str, sql: [String; N]) {
        let call = SqlCall { sql: sql.into(), any_outcome: true, ..SqlCall::default() };
        self.steps.push(Step::new(start, node, Action::Sql(call)));
    }
}
