//! What a scenario's configs say of its tree, read without the engine's help.

use std::collections::BTreeMap;
use std::time::Duration;

use toml::{Table, Value};

use crate::scenario::{Action, Scenario, setting};
use crate::story::NodeId;

const DEFAULT_FANOUT: usize = 8;
const DEFAULT_LOG_MAX_BYTES: i64 = 1 << 30;

#[derive(Default)]
pub(super) struct Plan {
    /// By [`NodeId`].
    pub nodes: Vec<Part>,
    /// The nodes that take the workload's writes.
    pub sources: Vec<NodeId>,
    /// The members of each cluster. A single server is one too.
    pub clusters: Vec<Vec<NodeId>>,
    /// The highest fanout that a config or a call gives.
    pub fanout: usize,
    /// The triggers on the workload's table, each with the nodes that have it.
    pub triggers: BTreeMap<Sink, Vec<NodeId>>,
}

#[derive(Clone, Default)]
pub(super) struct Part {
    pub host: String,
    pub name: String,
    /// The name in its `replicate_from`.
    pub replicates: Option<String>,
    /// The name of the metadb that it reports to first.
    pub metadb: Option<String>,
    pub is_metadb: bool,
    pub delay: Duration,
    pub keepalive: Duration,
    pub ignores: Vec<String>,
    /// Its log is so small that a run may reach the cap.
    pub has_low_cap: bool,
    /// A step of the timeline tells its source to dial it.
    pub is_dialled: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Sink {
    /// The cluster's name, and the path on each of its members.
    File(String, String),
    Topic(String),
}

/// The strings at `key`, which holds one or a list.
fn lines<'a>(config: &'a Table, key: &str) -> Vec<&'a str> {
    match setting(config, &format!("physrep.{key}")) {
        Some(Value::Array(values)) => values.iter().filter_map(Value::as_str).collect(),
        other => other.and_then(Value::as_str).into_iter().collect(),
    }
}

fn first_word(config: &Table, key: &str) -> Option<String> {
    Some(lines(config, key).first()?.split_whitespace().next()?.to_owned())
}

fn seconds(config: &Table, key: &str) -> Option<Duration> {
    let value = setting(config, &format!("physrep.{key}"))?;
    Duration::try_from_secs_f64(value.as_float().or(value.as_integer().map(|it| it as f64))?).ok()
}

fn remotes(config: &Table) -> impl Iterator<Item = &str> {
    let remotes = setting(config, "cluster.standby_remotes").and_then(Value::as_array);
    remotes.into_iter().flatten().filter_map(|remote| remote.get("address")?.as_str())
}

/// The host of each `host:port` that the config would have its node connect to.
pub(super) fn named_hosts(config: &Table) -> Vec<String> {
    let keys = ["replicate_from", "metadb", "alternate_metadb", "kafka_brokers"];
    let texts = keys.into_iter().flat_map(|key| lines(config, key)).chain(remotes(config));
    let words = texts.flat_map(|text| text.split([' ', ',', '@']));
    words.filter_map(|word| Some(word.split_once(':')?.0.to_owned())).collect()
}

impl Plan {
    pub fn new(scenario: &Scenario, published: &str) -> Plan {
        let calls = scenario.timeline.iter().flat_map(|step| match &step.action {
            Action::Sql(call) => call.sql.as_slice(),
            _ => &[],
        });
        let calls: Vec<&String> = calls.collect();
        let source_of = |config: &Table| first_word(config, "replicate_from");
        let replicated: Vec<String> = scenario.configs().iter().filter_map(source_of).collect();
        let mut plan = Plan::default();
        let mut clusters: BTreeMap<String, Vec<NodeId>> = BTreeMap::new();
        for (index, (host, config)) in
            scenario.names().into_iter().zip(scenario.configs()).enumerate()
        {
            let name = config.get("name").and_then(Value::as_str).unwrap_or_default().to_owned();
            let cap = setting(&config, "storage.log_max_bytes").and_then(Value::as_integer);
            let row = format!("VALUES ('{name}', ");
            let members = remotes(&config).filter_map(|address| address.split(':').next());
            let first_member = members.fold(host.as_str(), Ord::min).to_owned();
            clusters.entry(first_member).or_default().push(NodeId(index));
            for (key, line) in ["qdump", "qkafka"]
                .into_iter()
                .flat_map(|key| lines(&config, key).into_iter().map(move |line| (key, line)))
            {
                if let [table, target, _] = line.split(' ').collect::<Vec<_>>()[..]
                    && table == published
                {
                    let sink = match key {
                        "qdump" => Sink::File(name.clone(), target.to_owned()),
                        _ => Sink::Topic(target.to_owned()),
                    };
                    plan.triggers.entry(sink).or_default().push(NodeId(index));
                }
            }
            if !config.contains_key("physrep") && !replicated.contains(&name) {
                // Its defaults must not count among the tree's limits.
                plan.nodes.push(Part { host, ..Part::default() });
                continue;
            }
            let fanout = setting(&config, "physrep.fanout").and_then(Value::as_integer);
            plan.fanout = plan.fanout.max(fanout.map_or(DEFAULT_FANOUT, |fanout| fanout as usize));
            plan.nodes.push(Part {
                replicates: source_of(&config),
                metadb: first_word(&config, "metadb"),
                is_metadb: setting(&config, "physrep.i_am_metadb") == Some(&true.into()),
                delay: seconds(&config, "replicate_wait").unwrap_or_default(),
                keepalive: seconds(&config, "keepalive_freq_sec")
                    .unwrap_or(Duration::from_secs(10)),
                ignores: lines(&config, "ignore").into_iter().map(String::from).collect(),
                has_low_cap: cap.unwrap_or(DEFAULT_LOG_MAX_BYTES) < 4 << 20,
                is_dialled: calls.iter().any(|sql| sql.contains("sources") && sql.contains(&row)),
                host,
                name,
            });
        }
        let set_fanouts = calls
            .iter()
            .filter(|sql| sql.contains("fanout"))
            .filter_map(|sql| sql.trim_end_matches(')').rsplit(' ').next()?.parse().ok());
        plan.fanout = set_fanouts.fold(plan.fanout, usize::max);
        let is_source = |node: &NodeId| {
            let Part { name, replicates, .. } = &plan.nodes[node.0];
            replicates.is_none() && plan.nodes.iter().any(|it| it.replicates.as_ref() == Some(name))
        };
        plan.sources = plan.all().filter(is_source).collect();
        plan.clusters = clusters.into_values().collect();
        plan
    }

    pub fn all(&self) -> impl Iterator<Item = NodeId> + use<> {
        (0..self.nodes.len()).map(NodeId)
    }

    pub fn replicants(&self) -> impl Iterator<Item = NodeId> {
        self.all().filter(|node| self.nodes[node.0].replicates.is_some())
    }

    pub fn has_data(&self, node: NodeId) -> bool {
        self.sources.contains(&node) || self.nodes[node.0].replicates.is_some()
    }

    /// The node and the other members of its cluster.
    pub fn members(&self, node: NodeId) -> Vec<NodeId> {
        self.clusters.iter().find(|members| members.contains(&node)).cloned().unwrap_or(vec![node])
    }

    /// The members of the metadb that the node reports to, if it has one.
    pub fn metadb_of(&self, node: NodeId) -> Vec<NodeId> {
        let part = &self.nodes[node.0];
        let name = part.metadb.as_ref().or(part.replicates.as_ref()).unwrap_or(&part.name);
        self.all()
            .filter(|it| self.nodes[it.0].is_metadb && self.nodes[it.0].name == *name)
            .collect()
    }

    /// The node at a `host:port`.
    pub fn at(&self, address: &str) -> Option<NodeId> {
        let host = address.split_once(':')?.0;
        self.nodes.iter().position(|part| part.host == host).map(NodeId)
    }
}

#[cfg(test)]
impl Plan {
    /// The source `a` and its replicants `b` and `c`, with a fanout of 1 and `a` as their metadb.
    pub fn sketch() -> Plan {
        let part = |host: &str| Part {
            host: host.to_owned(),
            name: host.to_owned(),
            replicates: (host != "a").then(|| "a".to_owned()),
            is_metadb: host == "a",
            keepalive: Duration::from_secs(1),
            ..Part::default()
        };
        let nodes = ["a", "b", "c"].map(part).into();
        Plan { nodes, sources: vec![NodeId(0)], fanout: 1, ..Plan::default() }
    }
}
