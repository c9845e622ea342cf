//! The servers, their load and their network: all that the drills of a rehearsal share.

use std::cmp::Reverse;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use toml::Value;

use crate::scenario::{
    Action, Application, CrossClusterMode, Expectations, PRIMARY, Scenario, Site, Span, Start, Step,
};
use crate::story::Role;
use crate::ways;

/// A writer is added for each so many writes a second, so that the writers keep up with the rate.
const RATE_OF_A_WRITER: u32 = 20;
/// A delayed replicant must catch up before its drill ends.
const DELAY_MAX_SECS: u32 = 5;

/// What the operator has chosen.
pub(crate) struct Conditions {
    /// The writes a second of the simulator's own clients.
    pub rate: u32,
    pub latencies: Vec<Latency>,
    /// The time from a failure until the operator acts, or until the power returns.
    pub reaction: Span,
    pub application: Option<Arc<Application>>,
    pub budgets: Expectations,
}

/// The time that a packet takes from one group of servers to another, or between any two servers.
#[derive(Clone)]
pub(crate) struct Latency {
    groups: Option<[Vec<String>; 2]>,
    time: Span,
}

impl FromStr for Latency {
    type Err = String;

    fn from_str(text: &str) -> Result<Latency, String> {
        let Some((groups, time)) = text.split_once('=') else {
            return Ok(Latency { groups: None, time: text.parse()? });
        };
        let (near, far) = groups.split_once(':').ok_or("write it as in a,b:c,d=40ms")?;
        let names = |group: &str| group.split(',').map(|name| name.trim().to_owned()).collect();
        Ok(Latency { groups: Some([names(near), names(far)]), time: time.parse()? })
    }
}

impl Conditions {
    /// A scenario of the site's servers in which nothing goes wrong yet. What it changes about them is
    /// added to `notes`.
    pub fn scenario(&self, site: &Site, notes: &mut Vec<String>) -> Result<Scenario, String> {
        let mut scenario = Scenario::new("", String::new());
        scenario.nodes = site.nodes(&[]);
        let topology = scenario.topology();
        scenario.way = ways::fitting(&topology).name();
        let writable = ways::of(&scenario).workload_nodes(&topology).writable;
        let is_one_cluster = writable.first().is_some_and(|first| {
            topology[*first].is_in_mesh() || topology.cluster_of(*first) == writable
        });
        for ((name, config), node) in scenario.nodes.iter_mut().zip(&topology.nodes) {
            let peers = ways::fitting(&topology).peers(&topology, node);
            peers.map_err(|why| format!("{name} does not fit the other configs: {why}"))?;
            if node.physrep.as_ref().is_some_and(|it| it.delay().as_secs() > DELAY_MAX_SECS.into())
            {
                config["physrep"]["replicate_wait"] = DELAY_MAX_SECS.into();
                notes.push(format!("the drills shorten the delay of {name} to {DELAY_MAX_SECS}s"));
            }
            // A receiver must copy the databases that the drills write.
            if let Some(Value::Table(section)) = config.get_mut("cross_cluster") {
                section.remove("databases");
            }
        }
        if scenario.nodes.len() == 1 {
            return Err(
                "it replicates with no other server, so there is nothing to rehearse. Give \
                        one config for each server"
                    .to_owned(),
            );
        } else if !is_one_cluster {
            return Err("the servers that take writes are not one cluster or one mesh; rehearse \
                        each with its own copies"
                .to_owned());
        }

        // Of several bootstrap primaries any may be elected, and the drills must know which one is.
        let mut voters =
            Vec::from_iter(writable.iter().map(|it| &topology[*it]).filter(|it| it.may_vote()));
        voters.sort_by_key(|it| {
            (it.bootstrap().role != Role::Primary, Reverse(it.cluster.failover.priority))
        });
        for voter in voters.iter().skip(1) {
            scenario.configure(&voter.host, &toml::toml! { cluster.bootstrap_role = "standby" });
        }

        let writers = self.rate.div_ceil(RATE_OF_A_WRITER).max(3).min(self.rate);
        scenario.workload.writers = writers as usize;
        scenario.workload.rest =
            Span(Duration::from_secs(writers.max(1).into()) / self.rate.max(1));
        scenario.workload.hard_sql = false;
        scenario.workload.readers = 0;
        scenario.expect = self.budgets.clone();
        scenario.set_application(self.application.clone())?;
        for latency in &self.latencies {
            scenario.timeline.extend(latency.steps(&scenario)?);
        }
        if !topology.across_clusters(CrossClusterMode::Master).is_empty() {
            let offer = [
                "CREATE DATABASE IF NOT EXISTS app",
                "CALL cross_cluster_set_enabled('app', true)",
            ];
            let steps = offer
                .map(|sql| Step::new(Start::After(Span::default()), PRIMARY, Action::attempt(sql)));
            scenario.timeline.extend(steps);
        }
        Ok(scenario)
    }
}

impl Latency {
    fn steps(&self, scenario: &Scenario) -> Result<Vec<Step>, String> {
        let step = |near: &[String], far: &[String]| {
            let action = Action::SlowNetwork {
                from: far.to_vec(),
                latency: Some(self.time),
                bytes_per_second: None,
            };
            Step { on: near.to_vec(), ..Step::on_no_node(Start::At(Span::default()), action) }
        };
        let Some([near, far]) = &self.groups else {
            let names = scenario.names();
            return Ok((1..names.len()).map(|at| step(&names[at - 1..at], &names[at..])).collect());
        };
        for name in near.iter().chain(far) {
            scenario.check_name(name).map_err(|why| format!("--latency: {why}"))?;
        }
        match near.iter().find(|name| far.contains(name)) {
            Some(name) => Err(format!("--latency: {name} is in both groups")),
            None => Ok(vec![step(near, far)]),
        }
    }
}
