//! The one config schema, read from YAML or TOML. `docs/configuration.md` describes each key.

mod acknowledgement;
mod cluster;
mod cross_cluster;
mod expand;
mod failover;
mod foreign;
mod forms;
mod listeners;
mod load;
mod mesh;
mod own_entry;
mod storage;
mod tree;

use std::net::{IpAddr, Ipv6Addr};
use std::num::NonZeroU64;
use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;

pub(crate) use acknowledgement::{AckMode, MinAcks, ReplicationConfig};
pub(crate) use cluster::{BootstrapRole, ClusterConfig, Remote};
pub(crate) use cross_cluster::{CrossClusterConfig, CrossClusterMode};
pub use expand::expand_variables;
pub(crate) use failover::{FailoverConfig, FailoverMode};
pub use forms::parse_size;
pub(crate) use listeners::{HttpConfig, IdentityFiles, ListenerConfig};
pub(crate) use load::read_text;
pub use load::{ConfigError, Format, blame_odd_space, decode_text};
pub(crate) use mesh::MeshConfig;
pub(crate) use storage::StorageConfig;
pub(crate) use tree::{KafkaLogin, KafkaTls, NamedCluster, QueueConfig, TablePattern, TreeConfig};

use crate::host::Address;

const LOOPBACK: &str = "127.0.0.1";
const DEFAULT_HTTP_PORT: u16 = 8086;

/// A node's settings. The default is a single server on loopback.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// The cluster's name. Peers that both have one must agree on it.
    pub(crate) name: Option<String>,
    pub(crate) data_dir: Option<PathBuf>,
    #[serde(deserialize_with = "forms::word")]
    pub(crate) log_level: LogLevel,
    #[serde(deserialize_with = "forms::word")]
    pub(crate) log_format: LogFormat,
    #[serde(deserialize_with = "forms::section")]
    pub(crate) listener: ListenerConfig,
    #[serde(deserialize_with = "forms::present")]
    pub(crate) http: Option<HttpConfig>,
    #[serde(deserialize_with = "forms::section")]
    pub(crate) behavior: BehaviorConfig,
    #[serde(deserialize_with = "forms::section")]
    pub(crate) storage: StorageConfig,
    pub(crate) cluster: Option<ClusterConfig>,
    pub(crate) cross_cluster: Option<CrossClusterConfig>,
    #[serde(deserialize_with = "forms::present")]
    pub(crate) physrep: Option<TreeConfig>,
    #[serde(skip)]
    pub(crate) secret: Option<Secret>,
    #[serde(skip)]
    pub(crate) follower_secret: Option<Secret>,
    /// The password of `root`, if the log has none.
    #[serde(skip)]
    pub(crate) root_password: Option<Secret>,
    /// Resets `root` to its initial state, whatever the log says.
    #[serde(skip)]
    pub(crate) resets_root: bool,
    /// Discards the cluster role that is stored in the data directory.
    #[serde(skip)]
    pub(crate) leaves_cluster: bool,
    /// `serve --set-aside-from`.
    #[serde(skip)]
    pub(crate) sets_aside_from: Option<u64>,
}

impl Config {
    /// Keeps the node's data under `path`.
    pub fn set_data_dir(&mut self, path: impl Into<PathBuf>) {
        self.data_dir = Some(path.into());
    }

    /// Sets the secret that peers prove to each other, in place of `cluster.secret_file`.
    pub fn set_cluster_secret(&mut self, secret: impl Into<Vec<u8>>) {
        self.secret = Some(Secret(secret.into()));
    }

    pub(crate) fn data_dir(&self) -> PathBuf {
        self.data_dir.clone().unwrap_or_else(|| "understudy-data".into())
    }

    /// The `cluster` section, if it describes a primary and its standbys.
    pub(crate) fn standby(&self) -> Option<&ClusterConfig> {
        self.cluster.as_ref().filter(|cluster| !cluster.standby_remotes.is_empty())
    }

    /// Whether the config asks for automatic failover.
    pub(crate) fn asks_for_elections(&self) -> bool {
        self.cluster.as_ref().is_some_and(|cluster| cluster.failover.is_automatic())
    }

    /// Whether the node takes part in any kind of replication.
    pub(crate) fn replicates(&self) -> bool {
        self.has_members() || self.cross_cluster.is_some() || self.physrep.is_some()
    }

    /// Whether the node has peers that may write to it.
    pub(crate) fn has_members(&self) -> bool {
        self.standby().is_some() || self.cluster.as_ref().is_some_and(ClusterConfig::is_mesh)
    }

    /// Merges `http` and `cluster.remotesapi`. Also returns a key on which they disagree, if any.
    pub(crate) fn http_sections(&self) -> (HttpConfig, Option<&'static str>) {
        let other_name = self.cluster.as_ref().map(|cluster| cluster.remotesapi.clone());
        self.http.clone().unwrap_or_default().merge(other_name.unwrap_or_default())
    }

    pub(crate) fn mysql_address(&self) -> Address {
        Address { host: self.listener.host.clone(), port: self.listener.port }
    }

    /// Where the HTTP listener binds, if there is to be one.
    pub(crate) fn http_address(&self) -> Option<Address> {
        if self.http.is_none() && !self.replicates() {
            return None;
        }
        let HttpConfig { host, port, .. } = self.http_sections().0;
        let own =
            self.cluster.as_ref().and_then(|cluster| Some(&cluster.cluster_addr.as_ref()?.address));
        // Members all dial each other in the same way, so if a peer has an IPv6 address, this node needs one
        // too.
        let remotes = self.cluster.iter().flat_map(|cluster| &cluster.standby_remotes);
        let members = remotes.map(|remote| &remote.url.address).chain(own);
        let has_ipv6 = (members.chain(self.cluster.iter().flat_map(ClusterConfig::mesh_peers)))
            .any(|member| member.host.parse::<Ipv6Addr>().is_ok());
        let default_host = match own {
            Some(own) if own.is_loopback() => &own.host,
            _ if own.is_some() || self.distant_peer().is_some() => {
                if has_ipv6 {
                    "::"
                } else {
                    "0.0.0.0"
                }
            }
            _ if has_ipv6 => "::1",
            _ => LOOPBACK,
        };
        Some(Address {
            host: host.unwrap_or_else(|| default_host.to_owned()),
            port: port.or(own.map(|own| own.port)).unwrap_or(DEFAULT_HTTP_PORT),
        })
    }

    /// Where a command on the same machine reaches the HTTP listener.
    pub(crate) fn local_http_address(&self) -> Option<Address> {
        let bound = self.http_address()?;
        let is_any = bound.host.parse::<IpAddr>().is_ok_and(|ip| ip.is_unspecified());
        Some(if is_any { Address { host: LOOPBACK.to_owned(), ..bound } } else { bound })
    }

    /// A configured peer that is not on loopback, if there is one.
    pub(crate) fn distant_peer(&self) -> Option<Address> {
        let remotes = self.cluster.iter().flat_map(|cluster| &cluster.standby_remotes);
        let masters = self.cross_cluster.iter().flat_map(|own| &own.master);
        remotes
            .map(|remote| &remote.url.address)
            .chain(self.cluster.iter().flat_map(ClusterConfig::mesh_peers))
            .chain(masters)
            .cloned()
            .chain(self.physrep.iter().flat_map(TreeConfig::peers))
            .find(|address| !address.is_loopback())
    }
}

/// Bytes that never reach a log line.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Secret(pub Vec<u8>);

impl std::fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("Secret(..)")
    }
}

/// A duration, written as a positive number of milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
pub(crate) struct Millis(#[serde(deserialize_with = "forms::number")] NonZeroU64);

impl Millis {
    const fn new(millis: u64) -> Millis {
        Millis(NonZeroU64::new(millis).expect("a default duration is positive"))
    }

    pub fn get(self) -> Duration {
        Duration::from_millis(self.0.get())
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LogLevel {
    Trace,
    Debug,
    #[default]
    Info,
    #[serde(alias = "warn")]
    Warning,
    #[serde(alias = "fatal")]
    Error,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LogFormat {
    #[default]
    Text,
    Json,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct BehaviorConfig {
    /// Refuses clients' writes whatever the role. Replication goes on.
    pub read_only: bool,
    /// How long a statement waits for a database's write lock.
    pub lock_wait_timeout_ms: Millis,
    /// How long a client may hold a write lock without sending anything.
    pub idle_lock_timeout_ms: Millis,
}

impl Default for BehaviorConfig {
    fn default() -> BehaviorConfig {
        BehaviorConfig {
            read_only: false,
            lock_wait_timeout_ms: Millis::new(50_000),
            idle_lock_timeout_ms: Millis::new(30_000),
        }
    }
}
