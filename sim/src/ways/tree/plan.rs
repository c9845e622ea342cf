//! What a scenario's configs say of its tree, and what its steps add to that.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::scenario::Scenario;
use crate::story::{NodeId, Order};

#[derive(Default)]
pub(super) struct Plan {
    /// What the configs say of each node, indexed by [`NodeId`].
    pub nodes: Vec<Part>,
    /// The nodes that take the workload's writes.
    pub sources: Vec<NodeId>,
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
    /// The name of the first metadb that the node reports to.
    pub metadb: Option<String>,
    pub is_metadb: bool,
    pub delay: Duration,
    pub keepalive: Duration,
    pub ignores: Vec<String>,
    /// Whether the node's cap on its log is so low that a run may reach it.
    pub has_low_cap: bool,
    /// Whether a step of the timeline tells the node's source to dial the node.
    pub is_dialled: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Sink {
    /// The cluster's name, and the path on each of its members.
    File(String, String),
    Topic(String),
}

impl std::fmt::Display for Sink {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Sink::File(cluster, path) => {
                write!(formatter, "the trigger of {cluster} that writes {path}")
            }
            Sink::Topic(topic) => write!(formatter, "the trigger for the topic {topic}"),
        }
    }
}

impl Plan {
    /// Only the triggers on the table `published` are looked at.
    pub fn new(scenario: &Scenario, published: &str) -> Plan {
        let topology = scenario.topology();
        let orders = Vec::from_iter(scenario.orders());
        let mut plan = Plan { sources: topology.tree_sources(), ..Plan::default() };
        for node in topology.ids() {
            let config = &topology[node];
            let host = config.host.clone();
            let name = config.name.clone().unwrap_or_default();
            if config.physrep.is_none() && !plan.sources.contains(&node) {
                // This node is not in the tree, so its defaults must not count among the tree's limits.
                plan.nodes.push(Part { host, ..Part::default() });
                continue;
            }
            let section = config.physrep.clone().unwrap_or_default();
            let files =
                section.files_of(published).map(|path| Sink::File(name.clone(), path.to_owned()));
            let topics = section.topics_of(published).map(|topic| Sink::Topic(topic.to_owned()));
            for sink in files.chain(topics) {
                plan.triggers.entry(sink).or_default().push(node);
            }
            plan.fanout = plan.fanout.max(section.fanout());
            plan.nodes.push(Part {
                replicates: section.source_name().map(String::from),
                metadb: section.metadb_name().map(String::from),
                is_metadb: section.i_am_metadb,
                delay: section.delay(),
                keepalive: section.keepalive(),
                ignores: section.ignored_tables().map(String::from).collect(),
                has_low_cap: config.log_max_bytes() < 4 << 20,
                is_dialled: orders.contains(&Order::AwaitSource(name.to_lowercase())),
                host,
                name,
            });
        }
        for order in orders {
            if let Order::SetFanout(fanout) = order {
                plan.fanout = plan.fanout.max(fanout);
            }
        }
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
