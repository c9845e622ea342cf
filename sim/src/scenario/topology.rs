//! What a scenario's configs say about its nodes. The checkers rely on this, so it is parsed without the
//! engine's code, and takes its defaults from the manual.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Deserializer, de};
use toml::{Table, Value};
use understudy::host::Address;

use super::tree_section::TreeSection;
use crate::story::{AckMode, MinAcks, NodeId, Role, Standing, Story};

const DEFAULT_HTTP_PORT: u16 = 8086;

#[derive(Clone, Debug, Default)]
pub(crate) struct Topology {
    /// Each node's config, indexed by [`NodeId`].
    pub nodes: Vec<NodeConfig>,
}

/// The keys of one config that the simulator cares about.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct NodeConfig {
    /// The node's name in the scenario.
    #[serde(skip)]
    pub host: String,
    /// The name of the node's cluster.
    pub name: Option<String>,
    http: Listener,
    pub behavior: Behavior,
    pub storage: Storage,
    pub cluster: ClusterSection,
    pub physrep: Option<TreeSection>,
    pub cross_cluster: Option<CrossClusterSection>,
    /// What the config becomes with each `reconfigure` of the node, by the index of that step.
    #[serde(skip)]
    pub(super) edits: BTreeMap<usize, NodeConfig>,
}

#[derive(Clone, Debug, Default, Deserialize)]
struct Listener {
    #[serde(alias = "address")]
    host: Option<String>,
    port: Option<u16>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct Behavior {
    pub read_only: bool,
    lock_wait_timeout_ms: Option<u64>,
    idle_lock_timeout_ms: Option<u64>,
}

#[derive(Clone, Debug, Default, Deserialize)]
pub(crate) struct Storage {
    log_max_bytes: Option<u64>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct ClusterSection {
    standby_remotes: Vec<Remote>,
    bootstrap_role: Option<Role>,
    bootstrap_epoch: u64,
    remotesapi: Listener,
    pub replication: Replication,
    pub failover: FailoverSection,
    heartbeat_interval_ms: Option<u64>,
    heartbeat_interval_secs: Option<u64>,
    heartbeat_miss_threshold: Option<u64>,
    peer_timeout_ms: Option<u64>,
    cluster_addr: Option<Url>,
    pub node_id: Option<Value>,
    peers: Vec<Url>,
    pub replication_queue_depth: Option<u64>,
    pub replication_max_inflight_batches: Option<u64>,
    pub replicate_receiver_queue_depth: Option<u64>,
    pub hinted_handoff_max_bytes: Option<u64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default)]
pub(crate) struct Replication {
    pub mode: Option<AckMode>,
    pub min_acks: MinAcks,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default)]
pub(crate) struct FailoverSection {
    mode: FailoverMode,
    pub priority: u64,
    timeout_ms: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum FailoverMode {
    Manual,
    Automatic,
}

#[derive(Clone, Debug, Deserialize)]
struct Remote {
    name: Option<String>,
    #[serde(alias = "remote_url_template")]
    address: Url,
}

#[derive(Clone, Debug, Deserialize)]
pub(crate) struct CrossClusterSection {
    pub mode: CrossClusterMode,
    #[serde(default)]
    master: Vec<Url>,
    pub databases: Option<Vec<String>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum CrossClusterMode {
    Master,
    #[serde(alias = "slave")]
    Receiver,
}

/// The `host:port` of a peer, alone or within a URL.
#[derive(Clone, Debug)]
struct Url(Address);

impl<'de> Deserialize<'de> for Url {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Url, D::Error> {
        let text = String::deserialize(deserializer)?;
        let rest = text.split_once("://").map_or(text.as_str(), |(_, rest)| rest);
        let authority = rest.split_once('/').map_or(rest, |(authority, _)| authority);
        authority.parse().map(Url).map_err(de::Error::custom)
    }
}

/// The host in one item of a list of peers.
pub(crate) fn host_of(peer: &Value) -> Option<String> {
    let url =
        peer.clone().try_into().or_else(|_| peer.clone().try_into().map(|it: Remote| it.address));
    url.ok().map(|Url(address)| address.host)
}

impl Topology {
    pub fn ids(&self) -> impl Iterator<Item = NodeId> + use<> {
        (0..self.nodes.len()).map(NodeId)
    }

    pub fn node(&self, host: &str) -> Option<NodeId> {
        self.nodes.iter().position(|node| node.host == host).map(NodeId)
    }

    pub fn nodes_where(&self, holds: impl Fn(&NodeConfig) -> bool) -> Vec<NodeId> {
        self.ids().filter(|node| holds(&self[*node])).collect()
    }

    /// The node and its standby remotes. A member that is yet to be added lists the node, and counts too.
    pub fn cluster_of(&self, node: NodeId) -> Vec<NodeId> {
        let own = &self[node];
        let is_member = |other: &NodeId| {
            *other == node || own.lists(&self[*other].host) || self[*other].lists(&own.host)
        };
        self.ids().filter(is_member).collect()
    }

    /// The config of the process that the node runs at `time`.
    pub fn config_at(&self, story: &Story, node: NodeId, time: Duration) -> &NodeConfig {
        let edits = &self[node].edits;
        let begun = story.reconfigurations(node).take_while(|(at, _)| *at <= time);
        let in_effect = begun.filter(|(at, _)| !story.was_up(node, &(*at..=time)));
        in_effect.map(|(_, step)| step).max().and_then(|it| edits.get(&it)).unwrap_or(&self[node])
    }

    /// Whether any config of the run asks for automatic failover.
    pub fn has_elections(&self) -> bool {
        self.nodes.iter().any(NodeConfig::may_vote)
    }

    /// Each primary with its standbys. Any other node is a cluster by itself.
    pub fn clusters(&self) -> Vec<Vec<NodeId>> {
        BTreeSet::from_iter(self.ids().map(|node| self.cluster_of(node))).into_iter().collect()
    }

    pub fn mesh(&self) -> Vec<NodeId> {
        self.nodes_where(NodeConfig::is_in_mesh)
    }

    pub fn across_clusters(&self, mode: CrossClusterMode) -> Vec<NodeId> {
        self.nodes_where(|node| node.cross_cluster.as_ref().is_some_and(|own| own.mode == mode))
    }

    pub fn replicants(&self) -> Vec<NodeId> {
        self.nodes_where(|node| node.replicates().is_some())
    }

    /// The nodes whose log a replica tree carries.
    pub fn tree_sources(&self) -> Vec<NodeId> {
        let is_copied = |name| self.nodes.iter().any(|other| other.replicates() == Some(name));
        let is_source = |node: &NodeId| {
            self[*node].replicates().is_none() && self[*node].name.as_deref().is_some_and(is_copied)
        };
        self.ids().filter(is_source).collect()
    }
}

impl std::ops::Index<NodeId> for Topology {
    type Output = NodeConfig;

    fn index(&self, node: NodeId) -> &NodeConfig {
        &self.nodes[node.0]
    }
}

impl NodeConfig {
    /// Reads a config that the engine has accepted.
    pub fn new(host: &str, config: Table) -> NodeConfig {
        let read: NodeConfig = config.try_into().expect("the engine accepts only these forms");
        let mut node = NodeConfig { host: host.to_owned(), ..read };
        let own = node.http_address();
        node.cluster.standby_remotes.retain(|remote| remote.address.0 != own);
        node
    }

    /// Where the node serves its peers and HTTP.
    pub fn http_address(&self) -> Address {
        let own = self.cluster.cluster_addr.as_ref().map(|own| own.0.port);
        let port = self.http.port.or(self.cluster.remotesapi.port).or(own);
        Address { host: self.host.clone(), port: port.unwrap_or(DEFAULT_HTTP_PORT) }
    }

    /// The interface on which the HTTP listener listens, if the config names one.
    pub fn http_interface(&self) -> Option<&str> {
        self.http.host.as_deref().or(self.cluster.remotesapi.host.as_deref())
    }

    pub fn standby_remotes(&self) -> impl Iterator<Item = &Address> {
        self.cluster.standby_remotes.iter().map(|remote| &remote.address.0)
    }

    /// Whether `host` is among the standby remotes.
    pub fn lists(&self, host: &str) -> bool {
        self.standby_remotes().any(|peer| peer.host == host)
    }

    /// This config, and each that a step makes of it.
    pub fn versions(&self) -> impl Iterator<Item = &NodeConfig> {
        [self].into_iter().chain(self.edits.values())
    }

    /// Whether the node asks for automatic failover at any time of the run.
    pub fn may_vote(&self) -> bool {
        self.versions().any(|config| config.cluster.failover.is_automatic())
    }

    pub fn bootstrap(&self) -> Standing {
        let role = self.cluster.bootstrap_role.unwrap_or(Role::Primary);
        Standing { role, epoch: self.cluster.bootstrap_epoch }
    }

    /// How many standbys a commit waits for.
    pub fn standby_acks(&self) -> usize {
        self.cluster.replication.acks(self.cluster.standby_remotes.len())
    }

    /// What this config calls the member at `address`.
    pub fn member_name(&self, address: &Address) -> Option<&str> {
        self.cluster.standby_remotes.iter().find(|it| it.address.0 == *address)?.name.as_deref()
    }

    /// The address that the config gives as the node's own, if it gives one.
    pub fn own_address(&self) -> Option<Address> {
        let advertised = || {
            let text = self.physrep.as_ref()?.advertise.clone()?;
            Some(text.parse().unwrap_or(Address { host: text, port: self.http_address().port }))
        };
        self.cluster.cluster_addr.as_ref().map(|own| own.0.clone()).or_else(advertised)
    }

    pub fn mesh_peers(&self) -> impl Iterator<Item = &Address> {
        self.cluster.peers.iter().map(|peer| &peer.0)
    }

    pub fn is_metadb(&self) -> bool {
        self.physrep.as_ref().is_some_and(|own| own.i_am_metadb)
    }

    pub fn is_in_mesh(&self) -> bool {
        self.cluster.cluster_addr.is_some()
    }

    /// The nodes in `peers`, and this one.
    pub fn mesh_hosts(&self) -> BTreeSet<&str> {
        let all = self.cluster.peers.iter().chain(&self.cluster.cluster_addr);
        all.map(|peer| peer.0.host.as_str()).collect()
    }

    /// How long a mesh node takes to give up a silent peer.
    pub fn mesh_patience(&self) -> Duration {
        let cluster = &self.cluster;
        let in_seconds = cluster.heartbeat_interval_secs.map(|seconds| seconds * 1000);
        let heartbeat = cluster.heartbeat_interval_ms.or(in_seconds).unwrap_or(2000);
        let by_misses = heartbeat.saturating_mul(cluster.heartbeat_miss_threshold.unwrap_or(5));
        Duration::from_millis(cluster.peer_timeout_ms.unwrap_or(by_misses))
    }

    /// How long a member of a cluster with standbys may take to give up a silent peer.
    pub fn peer_timeout(&self) -> Duration {
        match self.cluster.heartbeat_miss_threshold {
            Some(_) => self.mesh_patience(),
            None => Duration::from_millis(self.cluster.peer_timeout_ms.unwrap_or(3000)),
        }
    }

    pub fn masters(&self) -> impl Iterator<Item = &Address> {
        self.cross_cluster.iter().flat_map(|own| &own.master).map(|master| &master.0)
    }

    /// The name of the cluster that this node copies, if it is a replicant.
    pub fn replicates(&self) -> Option<&str> {
        self.physrep.as_ref()?.source_name()
    }

    pub fn log_max_bytes(&self) -> u64 {
        self.storage.log_max_bytes.unwrap_or(1 << 30)
    }
}

impl Replication {
    /// How many of this many standbys a commit waits for.
    pub fn acks(self, standbys: usize) -> usize {
        if self.mode == Some(AckMode::Async) { 0 } else { self.min_acks.of(standbys) }
    }
}

impl Default for FailoverSection {
    fn default() -> FailoverSection {
        FailoverSection { mode: FailoverMode::Manual, priority: 1, timeout_ms: 1000 }
    }
}

impl FailoverSection {
    pub fn is_automatic(self) -> bool {
        self.mode == FailoverMode::Automatic
    }

    pub fn timeout(self) -> Duration {
        Duration::from_millis(self.timeout_ms)
    }
}

impl Behavior {
    pub fn lock_wait_timeout(&self) -> Duration {
        Duration::from_millis(self.lock_wait_timeout_ms.unwrap_or(50_000))
    }

    pub fn idle_lock_timeout(&self) -> Duration {
        Duration::from_millis(self.idle_lock_timeout_ms.unwrap_or(30_000))
    }
}
