//! What a metadb knows, and what follows from it. No I/O.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use crate::config::TreeConfig;
use crate::host::Timestamp;
use crate::log::Position;
use crate::replication::tree::protocol::{Keepalive, NodeName, NodeState, Profile};
use crate::replication::tree::{DEFAULT_FANOUT, KEEPALIVES_MISSED};

/// The rows of the tables.
#[derive(Clone, Debug, Default)]
pub(super) struct MetadbRows {
    pub nodes: BTreeMap<NodeName, NodeEntry>,
    /// The reverse connections: each replicant that waits to be dialled, and the source that dials it. A host
    /// may be the name of a group.
    pub reverse: Vec<(NodeName, NodeName)>,
    pub fanouts: BTreeMap<String, u32>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct NodeEntry {
    pub state: NodeState,
    pub last_keepalive: Timestamp,
    pub profile: Profile,
    /// The link to the node's parent. It is kept when the parent is lost, so that the nodes above go on
    /// keeping the log.
    pub edge: Option<Edge>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Edge {
    pub parent: NodeName,
    /// When the place under `parent` was reserved, or last known to be in use.
    pub confirmed: Timestamp,
}

/// A row of the topology.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct TopologyRow {
    pub node: NodeName,
    pub parent: Option<NodeName>,
    pub tier: u32,
}

pub(super) struct Registry<'a> {
    pub config: &'a TreeConfig,
    pub now: Timestamp,
    pub contents: MetadbRows,
}

/// Each parent's children.
pub(super) type ChildrenByParent<'a> = BTreeMap<&'a NodeName, Vec<(&'a NodeName, &'a NodeEntry)>>;

impl Registry<'_> {
    /// How far `time` is from now, in either direction. If future times counted as recent, a clock that went
    /// back would keep dead nodes alive.
    fn age(&self, time: Timestamp) -> Duration {
        Duration::from_micros(self.now.0.abs_diff(time.0))
    }

    /// Whether `time` is so long ago that the node has missed too many keepalives since, or counts as hung.
    pub fn has_lapsed(&self, entry: &NodeEntry, time: Timestamp) -> bool {
        let keepalive = entry.profile.keepalive.unwrap_or(self.config.keepalive_freq_sec.get());
        let limit = keepalive.saturating_mul(KEEPALIVES_MISSED);
        self.age(time) > limit.min(self.config.hung_replicant_threshold.get())
    }

    pub fn is_live(&self, entry: &NodeEntry) -> bool {
        entry.state == NodeState::Active && !self.has_lapsed(entry, entry.last_keepalive)
    }

    pub fn is_hung(&self, entry: &NodeEntry) -> bool {
        self.age(entry.last_keepalive) > self.config.hung_replicant_threshold.get()
    }

    pub fn children_by_parent(&self) -> ChildrenByParent<'_> {
        let mut children_by_parent = ChildrenByParent::new();
        for (node, entry) in &self.contents.nodes {
            if let Some(edge) = &entry.edge {
                children_by_parent.entry(&edge.parent).or_default().push((node, entry));
            }
        }
        children_by_parent
    }

    /// The nodes at and below `tops`, breadth first, descending only into nodes for which `passes` is true.
    /// Each node appears once, even if an operator has written a cycle into the tables.
    pub fn walk<'a>(
        &'a self,
        tops: impl IntoIterator<Item = &'a NodeName>,
        passes: impl Fn(&NodeName, &NodeEntry) -> bool,
    ) -> Vec<TopologyRow> {
        let children_by_parent = self.children_by_parent();
        let mut queue: VecDeque<_> = tops.into_iter().map(|top| (top, None, 0)).collect();
        let mut seen = BTreeSet::new();
        let mut places = Vec::new();
        while let Some((node, parent, tier)) = queue.pop_front() {
            if seen.insert(node) {
                places.push(TopologyRow { node: node.clone(), parent, tier });
                let children = children_by_parent.get(node).into_iter().flatten();
                let children = children.filter(|(child, entry)| passes(child, entry));
                queue.extend(children.map(|&(child, _)| (child, Some(node.clone()), tier + 1)));
            }
        }
        places
    }

    /// The sources, and the live nodes that their logs reach.
    pub fn topology(&self) -> Vec<TopologyRow> {
        let nodes = &self.contents.nodes;
        let sources = nodes.iter().filter(|(_, entry)| entry.profile.source.is_none());
        let unlisted =
            self.children_by_parent().into_keys().filter(|parent| !nodes.contains_key(parent));
        let tops: BTreeSet<_> = sources.map(|(node, _)| node).chain(unlisted).collect();
        self.walk(tops, |_, entry| self.is_live(entry))
    }

    /// The lowest position of any node below `node`. For a source, that covers its whole tree, because any
    /// member of the source may have to feed a node that is looking for a parent.
    pub fn floor(&self, node: &NodeName, profile: &Profile) -> Option<Position> {
        let nodes = &self.contents.nodes;
        let name = Some(&node.name);
        let is_top = profile.source.as_ref() != name;
        let tree = nodes.iter().filter(|(_, it)| is_top && it.profile.source.as_ref() == name);
        let below = self.walk(tree.map(|(member, _)| member).chain([node]), |_, _| true);
        let entries =
            below.iter().filter(|it| it.node != *node).filter_map(|it| nodes.get(&it.node));
        entries.filter(|entry| !self.is_hung(entry)).map(|entry| entry.profile.position).min()
    }

    pub fn overrides(&self) -> BTreeMap<String, u32> {
        let configured =
            self.config.fanout_override.iter().map(|(name, it)| (name.clone(), it.get()));
        configured.chain(self.contents.fanouts.clone()).collect()
    }

    /// The node's fanout. An override for its name comes first, then an override for its source's name, and
    /// then the node's own config.
    pub fn fanout(&self, node: &NodeName, profile: &Profile) -> u32 {
        let overridden = |name: &String| {
            let configured = || self.config.fanout_override.get(name).map(|fanout| fanout.get());
            self.contents.fanouts.get(name).copied().or_else(configured)
        };
        (overridden(&node.name).or_else(|| overridden(profile.source.as_ref()?)))
            .or(profile.fanout)
            .or(self.config.fanout.map(u32::from))
            .unwrap_or(DEFAULT_FANOUT)
    }

    pub fn is_replicated(&self, name: &str) -> bool {
        let mut sources = self.contents.nodes.values().filter_map(|it| it.profile.source.as_ref());
        sources.any(|source| source == name)
    }

    /// The node's last report, without its parent.
    pub fn last_report(&self, node: &NodeName) -> Option<Keepalive> {
        let NodeEntry { state, profile, .. } = self.contents.nodes.get(node)?.clone();
        Some(Keepalive { state, profile, ..Keepalive::of(node.clone()) })
    }

    /// Makes the nodes that have been silent past the threshold inactive, and returns them.
    pub fn mark_hung(&mut self) -> Vec<NodeName> {
        let nodes = self.contents.nodes.iter();
        let hung =
            nodes.filter(|(_, entry)| entry.state != NodeState::Inactive && self.is_hung(entry));
        let hung: Vec<_> = hung.map(|(node, _)| node.clone()).collect();
        for (_, entry) in self.contents.nodes.iter_mut().filter(|(node, _)| hung.contains(node)) {
            entry.state = NodeState::Inactive;
        }
        hung
    }

    pub fn reset(&mut self, name: &str, hosts: &str, state: NodeState) -> u64 {
        let named = self.contents.nodes.keys().filter(|node| node.name == name);
        let chosen =
            named.filter(|node| self.covers(hosts, &Keepalive::of((*node).clone())) == Some(true));
        let chosen: Vec<_> = chosen.cloned().collect();
        for (_, entry) in self.contents.nodes.iter_mut().filter(|(node, _)| chosen.contains(node)) {
            entry.state = state;
        }
        chosen.len() as u64
    }
}
