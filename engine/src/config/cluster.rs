//! The `cluster` section: who the other members are, and how soon one counts as dead.

use std::collections::BTreeSet;
use std::fmt;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;

use super::{FailoverConfig, HttpConfig, Millis, MinAcks, ReplicationConfig, forms};
use crate::host::Address;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct ClusterConfig {
    /// Every other member of the cluster, whatever its role is today. The list in the file may also name this
    /// node, whose entry `Config::without_own_entry` removes.
    #[serde(deserialize_with = "forms::section")]
    pub standby_remotes: Vec<Remote>,
    #[serde(deserialize_with = "forms::word")]
    pub bootstrap_role: BootstrapRole,
    #[serde(deserialize_with = "forms::number")]
    pub bootstrap_epoch: u64,
    /// Another name for the `http` section.
    #[serde(deserialize_with = "forms::section")]
    pub remotesapi: HttpConfig,
    pub replication: Option<ReplicationConfig>,
    #[serde(deserialize_with = "forms::section")]
    pub failover: FailoverConfig,
    pub secret_file: Option<PathBuf>,
    /// The secret of peers that only read.
    pub follower_secret_file: Option<PathBuf>,
    /// How often each side of a quiet peer session says that it is alive.
    pub heartbeat_interval_ms: Option<Millis>,
    #[serde(deserialize_with = "forms::number")]
    pub heartbeat_interval_secs: Option<NonZeroU32>,
    /// A peer that is silent for this long, or for this many heartbeats, counts as dead.
    pub peer_timeout_ms: Option<Millis>,
    #[serde(deserialize_with = "forms::number")]
    pub heartbeat_miss_threshold: Option<NonZeroU32>,
    /// How long a demotion waits for the standbys.
    pub demotion_timeout_ms: Millis,
    /// This key and those below it describe a mesh: see [`super::MeshConfig`].
    pub enabled: Option<bool>,
    #[serde(deserialize_with = "forms::number")]
    pub node_id: Option<NonZeroU32>,
    pub cluster_addr: Option<RemoteUrl>,
    #[serde(deserialize_with = "forms::list")]
    pub peers: Option<Vec<RemoteUrl>>,
    #[serde(deserialize_with = "forms::number")]
    pub replication_queue_depth: Option<NonZeroU32>,
    #[serde(deserialize_with = "forms::number")]
    pub replication_max_inflight_batches: Option<NonZeroU32>,
    #[serde(deserialize_with = "forms::size")]
    pub replication_max_coalesce_body_bytes: Option<NonZeroU32>,
    #[serde(deserialize_with = "forms::number")]
    pub replicate_receiver_queue_depth: Option<NonZeroU32>,
    #[serde(deserialize_with = "forms::number")]
    pub replication_truncate_stale_peer_multiplier: Option<u32>,
    #[serde(deserialize_with = "forms::size")]
    pub hinted_handoff_max_bytes: Option<u64>,
    /// This key has no effect: a peer is retried for as long as it is a member.
    #[serde(deserialize_with = "forms::number")]
    pub replication_max_retries: Option<u32>,
}

impl Default for ClusterConfig {
    fn default() -> ClusterConfig {
        ClusterConfig {
            standby_remotes: Vec::new(),
            bootstrap_role: BootstrapRole::Primary,
            bootstrap_epoch: 0,
            remotesapi: HttpConfig::default(),
            replication: None,
            failover: FailoverConfig::default(),
            secret_file: None,
            follower_secret_file: None,
            heartbeat_interval_ms: None,
            heartbeat_interval_secs: None,
            peer_timeout_ms: None,
            heartbeat_miss_threshold: None,
            demotion_timeout_ms: Millis::new(9500),
            enabled: None,
            node_id: None,
            cluster_addr: None,
            peers: None,
            replication_queue_depth: None,
            replication_max_inflight_batches: None,
            replication_max_coalesce_body_bytes: None,
            replicate_receiver_queue_depth: None,
            replication_truncate_stale_peer_multiplier: None,
            hinted_handoff_max_bytes: None,
            replication_max_retries: None,
        }
    }
}

impl ClusterConfig {
    pub fn heartbeat(&self) -> Duration {
        let in_seconds =
            self.heartbeat_interval_secs.map(|secs| Duration::from_secs(secs.get().into()));
        let default = Duration::from_millis(if self.is_mesh() { 2000 } else { 500 });
        self.heartbeat_interval_ms.map(Millis::get).or(in_seconds).unwrap_or(default)
    }

    pub fn patience(&self) -> Duration {
        let misses =
            self.heartbeat_miss_threshold.map(NonZeroU32::get).or(self.is_mesh().then_some(5));
        let by_misses = misses.map(|misses| self.heartbeat().saturating_mul(misses));
        self.peer_timeout_ms.map(Millis::get).or(by_misses).unwrap_or(Duration::from_secs(3))
    }

    /// The list in a file may name this node too. With `may_list_itself`, the config passes if it would
    /// without such an entry, and is checked again once that entry is known.
    pub(super) fn check(&self, may_list_itself: bool) -> Result<(), String> {
        let standbys = self.standby_remotes.len();
        let replication = self.replication.unwrap_or_default();
        self.failover.check(standbys, replication).or_else(|refusal| {
            let others = standbys.saturating_sub(may_list_itself.into());
            self.failover.check(others, replication).map_err(|_| refusal)
        })?;
        let has_role = self.bootstrap_role != BootstrapRole::Primary || self.bootstrap_epoch != 0;
        if standbys == 0 && (has_role || self.replication.is_some() && !self.is_mesh()) {
            return Err("cluster.standby_remotes is empty; list the other servers, or remove \
                        the bootstrap and replication keys to run a single server"
                .to_owned());
        }
        let mut names = BTreeSet::new();
        let mut addresses = BTreeSet::new();
        for Remote { name, url } in &self.standby_remotes {
            if name.is_empty() || !names.insert(name) {
                return Err(format!("cluster.standby_remotes: `{name}` is not a name of its own"));
            }
            if !addresses.insert(&url.address) {
                return Err(format!("cluster.standby_remotes lists {} twice", url.address));
            }
        }
        if let Some(ReplicationConfig { min_acks: MinAcks::Count(count), .. }) = self.replication
            && count.get() as usize > standbys
            && !self.is_mesh()
        {
            return Err(format!(
                "cluster.replication.min_acks is {count}, but there are only {standbys} \
                 standby_remotes, so no commit could succeed"
            ));
        }
        if self.bootstrap_epoch > i64::MAX as u64 {
            return Err(format!("cluster.bootstrap_epoch must be at most {}", i64::MAX));
        }
        if self.heartbeat_interval_ms.is_some() && self.heartbeat_interval_secs.is_some() {
            return Err("cluster has heartbeat_interval_ms and _secs; keep one".to_owned());
        }
        if self.peer_timeout_ms.is_some() && self.heartbeat_miss_threshold.is_some() {
            return Err(
                "cluster has peer_timeout_ms and heartbeat_miss_threshold; keep one".to_owned()
            );
        }
        if self.patience() < 2 * self.heartbeat() {
            return Err(
                "cluster.peer_timeout_ms must be at least twice the heartbeat interval, and \
                        heartbeat_miss_threshold at least 2, or live peers would count as dead"
                    .to_owned(),
            );
        }
        Ok(())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum BootstrapRole {
    Primary,
    Standby,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Remote {
    pub name: String,
    #[serde(rename = "remote_url_template", alias = "address")]
    pub url: RemoteUrl,
}

impl fmt::Display for Remote {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} ({})", self.name, self.url.address)
    }
}

/// A peer's address: `http://host:port/{database}`, or just `host:port`. All databases share one stream, so
/// the path only affects the URL that status shows.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct RemoteUrl {
    pub address: Address,
    template: String,
}

impl RemoteUrl {
    /// Whether the scheme asks for TLS, if there is a scheme.
    pub fn is_secure(&self) -> Option<bool> {
        self.template.split_once("://").map(|(scheme, _)| scheme == "https")
    }

    pub fn for_database(&self, database: &str) -> String {
        self.template.replace("{database}", database)
    }
}

impl TryFrom<String> for RemoteUrl {
    type Error = String;

    fn try_from(template: String) -> Result<RemoteUrl, String> {
        let rest = match template.split_once("://") {
            None => template.as_str(),
            Some(("http" | "https", rest)) => rest,
            Some((scheme, _)) => return Err(format!("peers speak http or https, not {scheme}")),
        };
        let authority = rest.split_once('/').map_or(rest, |(authority, _)| authority);
        let address = authority.parse::<Address>().map_err(|error| error.to_string())?;
        Ok(RemoteUrl { address, template })
    }
}
