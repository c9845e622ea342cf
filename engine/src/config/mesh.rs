//! The keys of the `cluster` section that describe a mesh.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::time::Duration;

use super::{ClusterConfig, Config, MinAcks, ReplicationConfig};
use crate::host::Address;

/// A mesh node's settings, with the defaults filled in.
#[derive(Clone, Debug)]
pub(crate) struct MeshConfig {
    pub node_id: u32,
    /// Where the peers reach this node.
    pub address: Address,
    /// The other nodes. This node's own address is filtered out, so that all configs can have the same list.
    pub peers: Vec<Address>,
    pub replication: ReplicationConfig,
    pub heartbeat: Duration,
    /// A peer that is silent for this long is not active.
    pub patience: Duration,
    /// A peer that is silent for this long is stale. With `None`, no peer ever becomes stale.
    pub stale_after: Option<Duration>,
    pub queue_depth: usize,
    pub batches_in_flight: usize,
    pub coalesce_bytes: usize,
    pub receiver_queue_depth: usize,
    pub hint_bytes_max: u64,
}

impl ClusterConfig {
    pub(super) fn is_mesh(&self) -> bool {
        self.peers.is_some() || self.node_id.is_some() || self.cluster_addr.is_some()
    }

    /// Applies `enabled = false`: resets the section to that of a single server, keeping only the listener
    /// and the secrets.
    pub(super) fn switch_off(&mut self) -> Result<(), String> {
        if !self.standby_remotes.is_empty() {
            return Err("cluster.enabled is for a mesh; to run without standbys, remove \
                        cluster.standby_remotes"
                .to_owned());
        }
        *self = ClusterConfig {
            remotesapi: self.remotesapi.clone(),
            secret_file: self.secret_file.take(),
            follower_secret_file: self.follower_secret_file.take(),
            ..ClusterConfig::default()
        };
        Ok(())
    }

    /// The addresses in `peers`.
    pub(super) fn mesh_peers(&self) -> impl Iterator<Item = &Address> {
        self.peers.iter().flatten().map(|peer| &peer.address)
    }
}

impl Config {
    pub(crate) fn mesh(&self) -> Option<MeshConfig> {
        let cluster = self.cluster.as_ref()?;
        let address =
            cluster.cluster_addr.as_ref().map(|own| own.address.clone()).or(self.http_address())?;
        let count = |given: Option<NonZeroU32>, default| {
            given.map_or(default, |count| count.get() as usize)
        };
        let multiplier = cluster.replication_truncate_stale_peer_multiplier.unwrap_or(2);
        Some(MeshConfig {
            node_id: cluster.node_id?.get(),
            peers: cluster.mesh_peers().filter(|peer| **peer != address).cloned().collect(),
            address,
            replication: cluster.replication.unwrap_or_default(),
            heartbeat: cluster.heartbeat(),
            patience: cluster.patience(),
            stale_after: (multiplier > 0).then(|| cluster.patience().saturating_mul(multiplier)),
            queue_depth: count(cluster.replication_queue_depth, 8192),
            batches_in_flight: count(cluster.replication_max_inflight_batches, 8),
            coalesce_bytes: count(cluster.replication_max_coalesce_body_bytes, 8 << 20),
            receiver_queue_depth: count(cluster.replicate_receiver_queue_depth, 1024),
            hint_bytes_max: cluster.hinted_handoff_max_bytes.unwrap_or(256 << 20),
        })
    }

    pub(super) fn check_mesh(&self, cluster: &ClusterConfig) -> Result<(), String> {
        if !cluster.is_mesh() {
            let knobs = [
                cluster.replication_queue_depth,
                cluster.replication_max_inflight_batches,
                cluster.replication_max_coalesce_body_bytes,
                cluster.replicate_receiver_queue_depth,
            ];
            let has_knob = knobs.iter().any(Option::is_some)
                || cluster.replication_truncate_stale_peer_multiplier.is_some()
                || cluster.hinted_handoff_max_bytes.is_some();
            let complaint =
                "the cluster section sets a mesh's queues or hints, but has no cluster.peers";
            return if has_knob { Err(complaint.to_owned()) } else { Ok(()) };
        }
        if !cluster.standby_remotes.is_empty() {
            return Err("cluster.peers and cluster.node_id describe a mesh, and cluster.standby_remotes a \
                        primary with standbys; a server can be in only one, so remove the other's keys"
                .to_owned());
        }
        if self.physrep.as_ref().is_some_and(|tree| tree.source().is_some()) {
            return Err(
                "a mesh node takes writes, so it cannot have physrep.replicate_from".to_owned()
            );
        }
        if self.cross_cluster.is_some() {
            return Err("a mesh node cannot take part in cross_cluster replication; put a mesh node in the other site instead".to_owned());
        }
        let mesh = self
            .mesh()
            .ok_or("a mesh needs cluster.node_id, a positive number that no other node has")?;
        if mesh.address.port == 0
            || mesh.address.host.parse::<IpAddr>().is_ok_and(|ip| ip.is_unspecified())
        {
            return Err(format!(
                "peers cannot dial {}; set cluster.cluster_addr to the host:port at which they reach this node",
                mesh.address
            ));
        }
        if let Some((_, twice)) =
            mesh.peers.iter().enumerate().find(|(index, peer)| mesh.peers[..*index].contains(peer))
        {
            return Err(format!("cluster.peers lists {twice} twice"));
        }
        match mesh.replication.min_acks {
            MinAcks::Count(count) if count.get() as usize > mesh.peers.len() => Err(format!(
                "cluster.replication.min_acks is {count}, but there are only {} other peers, so no write could succeed",
                mesh.peers.len()
            )),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Format;

    const NODE: &str =
        "[cluster]\nnode_id = 1\ncluster_addr = '127.0.0.1:9001'\npeers = ['127.0.0.1:9002']\n";

    #[test]
    fn three_keys_make_a_mesh_that_listens_at_its_address() {
        let config = Config::parse(NODE, Format::Toml).unwrap();
        assert_eq!(config.http_address().unwrap().to_string(), "127.0.0.1:9001");
        let mesh = config.mesh().unwrap();
        let seconds =
            [mesh.heartbeat, mesh.patience, mesh.stale_after.unwrap()].map(|time| time.as_secs());
        assert_eq!(seconds, [2, 10, 20]);
        let limits = [
            mesh.queue_depth,
            mesh.batches_in_flight,
            mesh.coalesce_bytes,
            mesh.receiver_queue_depth,
        ];
        assert_eq!(limits, [8192, 8, 8 << 20, 1024]);

        let distant =
            Config::parse(&NODE.replace("127.0.0.1", "db.example"), Format::Toml).unwrap();
        assert_eq!(distant.http_address().unwrap().to_string(), "0.0.0.0:9001");
    }

    #[test]
    fn a_section_of_hyperbytedb_is_read() {
        let text = "[cluster]\nenabled = true\nnode_id = 1\ncluster_addr = 'a:1'\npeers = 'b:1, c:1'\n\
                    replication_max_retries = 5\n[cluster.replication.sync_quorum]\nmin_acks = 2";
        let mesh = Config::parse(text, Format::Toml).unwrap().mesh().unwrap();
        assert_eq!((mesh.peers.len(), mesh.replication.min_acks.of(9)), (2, 2));
        let disabled = Config::parse(&text.replace("true", "false"), Format::Toml).unwrap();
        assert!(disabled.mesh().is_none() && !disabled.replicates());
    }

    #[test]
    fn a_mesh_that_cannot_work_is_refused() {
        for (text, phrase) in [
            (format!("{NODE}standby_remotes = [{{ name = 'b', address = 'b:1' }}]"), "only one"),
            (format!("{NODE}replication.min_acks = 2"), "only 1 other peers"),
            (format!("{NODE}bootstrap_role = 'standby'"), "bootstrap"),
            (format!("{NODE}heartbeat_interval_secs = 1\nheartbeat_interval_ms = 5"), "keep one"),
            (NODE.replace("node_id = 1", ""), "needs cluster.node_id"),
            (NODE.replace("127.0.0.1:9001", "0.0.0.0:9001"), "peers cannot dial"),
            (NODE.replace("']", "', '127.0.0.1:9002']"), "twice"),
            (NODE.replace(":9002", ""), "host:port"),
            ("cluster.replication_queue_depth = 5".to_owned(), "no cluster.peers"),
        ] {
            let refusal = Config::parse(&text, Format::Toml).unwrap_err().to_string();
            assert!(refusal.contains(phrase), "{refusal}");
        }
    }
}
