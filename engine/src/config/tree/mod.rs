//! The `physrep` section: a node's place in a replica tree, and its log triggers.

mod kafka;
mod lrl;
mod queue;
mod values;

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroU32;
use std::path::PathBuf;

pub(crate) use kafka::{KafkaLogin, KafkaTls};
use kafka::{KafkaPassword, Mechanism};
pub(crate) use queue::QueueConfig;
use serde::Deserialize;
pub(crate) use values::TablePattern;
use values::{Directive, Hosts, Many, NamedHosts, Seconds, Switch};

use super::{DEFAULT_HTTP_PORT, forms};
use crate::host::Address;

/// Declares each key once, for both ways of setting it: in the config file, and by an lrl directive.
macro_rules! section {
    ($($(#[$attribute:meta])* $access:vis $key:ident: $type:ty = $default:expr,)+) => {
        #[derive(Clone, Debug, Deserialize)]
        #[serde(default, deny_unknown_fields)]
        pub(crate) struct TreeConfig {
            $($(#[$attribute])* $access $key: $type,)+
        }

        impl Default for TreeConfig {
            fn default() -> TreeConfig {
                TreeConfig { $($key: $default,)+ }
            }
        }

        impl TreeConfig {
            /// Sets `key` from the rest of its line. `None` if there is no such key.
            fn read_directive(&mut self, key: &str, words: &str) -> Option<Result<(), String>> {
                match key {
                    $(stringify!($key) => Some(self.$key.read(words)),)+
                    _ => None,
                }
            }
        }
    };
}

section! {
    replicate_from: Option<NamedHosts> = None,
    source_dbname: Option<String> = None,
    source_host: Option<Hosts> = None,
    metadb: Option<NamedHosts> = None,
    metadb_name: Option<String> = None,
    metadb_host: Option<Hosts> = None,
    #[serde(deserialize_with = "forms::section")]
    alternate_metadb: Many<NamedHosts> = Many::default(),
    #[serde(deserialize_with = "forms::section")]
    pub host_groups: BTreeMap<String, Hosts> = BTreeMap::new(),
    /// Where others reach this node's HTTP listener, if not at the address that it binds.
    advertise: Option<Hosts> = None,
    pub i_am_metadb: Switch = Switch(false),
    pub replicate_wait: Seconds = Seconds::new(0),
    #[serde(deserialize_with = "forms::section")]
    pub ignore: Many<TablePattern> = Many::default(),
    /// The most replicants that one node feeds. If it is not set, the metadb's value applies.
    #[serde(deserialize_with = "forms::number")]
    pub fanout: Option<NonZeroU32> = None,
    #[serde(deserialize_with = "forms::section")]
    pub fanout_override: BTreeMap<String, NonZeroU32> = BTreeMap::new(),
    #[serde(deserialize_with = "forms::number")]
    pub max_candidates: NonZeroU32 = NonZeroU32::new(6).expect("it is positive"),
    pub shuffle_host_list: Switch = Switch(false),
    pub keepalive_freq_sec: Seconds = Seconds::new(10),
    pub check_minlog_freq_sec: Seconds = Seconds::new(10),
    pub hung_replicant_check_freq_sec: Seconds = Seconds::new(10),
    pub hung_replicant_threshold: Seconds = Seconds::new(60),
    pub reconnect_penalty: Seconds = Seconds::new(5),
    pub register_interval: Seconds = Seconds::new(3600),
    pub revsql_connect_freq_sec: Seconds = Seconds::new(5),
    pub revsql_host_refresh_freq_sec: Seconds = Seconds::new(5),
    pub exit_on_invalid_logstream: Switch = Switch(false),
    pub debug: Switch = Switch(false),
    pub revsql_debug: Switch = Switch(false),
    pub revsql_cdb2_debug: Switch = Switch(false),
    #[serde(deserialize_with = "forms::section")]
    pub qdump: Many<QueueConfig> = Many::default(),
    #[serde(deserialize_with = "forms::section")]
    pub qkafka: Many<QueueConfig> = Many::default(),
    kafka_brokers: Option<Hosts> = None,
    pub kafka_partition_by_key: Switch = Switch(false),
    kafka_tls: Option<Switch> = None,
    kafka_tls_ca: Option<PathBuf> = None,
    kafka_tls_cert: Option<PathBuf> = None,
    kafka_tls_key: Option<PathBuf> = None,
    kafka_sasl_mechanism: Option<Mechanism> = None,
    kafka_sasl_username: Option<String> = None,
    kafka_sasl_password: Option<KafkaPassword> = None,
    blocking_physrep: Option<Switch> = None,
    nonames: Option<Switch> = None,
    elect_highest_committed_gen: Option<Switch> = None,
    autoanalyze: Option<Switch> = None,
    revsql_allow_command_execution: Option<Switch> = None,
    revsql_force_rte: Option<Switch> = None,
    connect_remote_rte: Option<Switch> = None,
}

const DEFAULT_KAFKA_PORT: u16 = 9092;

/// A cluster's name, and the HTTP listeners of its members.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct NamedCluster {
    pub name: String,
    pub addresses: Vec<Address>,
}

/// The methods that return no error assume that [`TreeConfig::check`] has passed.
impl TreeConfig {
    /// What this node replicates, if it is a replicant.
    pub fn source(&self) -> Option<NamedCluster> {
        self.checked_source().ok().flatten()
    }

    /// The metadb that the config names. The source, or this node, may be a metadb without being named here.
    pub fn metadb(&self) -> Option<NamedCluster> {
        self.checked_metadb().ok().flatten()
    }

    pub fn alternate_metadbs(&self) -> Vec<NamedCluster> {
        self.alternate_metadb.iter().filter_map(|named| self.cluster(named).ok()).collect()
    }

    pub fn advertise(&self) -> Option<Address> {
        self.addresses(self.advertise.as_ref()?, DEFAULT_HTTP_PORT).ok()?.pop()
    }

    pub fn kafka_brokers(&self) -> Vec<Address> {
        let brokers = self.kafka_brokers.iter();
        brokers
            .filter_map(|hosts| self.addresses(hosts, DEFAULT_KAFKA_PORT).ok())
            .flatten()
            .collect()
    }

    /// The listeners that a host, a tier or a cluster name stands for; none if it is malformed.
    pub fn expand(&self, host: &str) -> Vec<Address> {
        let hosts = host.parse::<Hosts>();
        hosts.and_then(|hosts| self.addresses(&hosts, DEFAULT_HTTP_PORT)).unwrap_or_default()
    }

    /// Every node that the section names.
    pub(super) fn peers(&self) -> Vec<Address> {
        let clusters =
            self.source().into_iter().chain(self.metadb()).chain(self.alternate_metadbs());
        let groups = self.host_groups.keys().flat_map(|group| self.expand(group));
        clusters
            .flat_map(|cluster| cluster.addresses)
            .chain(groups)
            .chain(self.advertise())
            .collect()
    }

    /// The keys that are accepted but have no effect, if they are set, each with the reason.
    pub fn idle_keys(&self) -> impl Iterator<Item = (&'static str, &'static str)> {
        let no_routing = "peers are always dialled at their own address";
        let keys = [
            (
                self.blocking_physrep,
                "blocking_physrep",
                "a stream always waits for the next record",
            ),
            (self.nonames, "nonames", "the log names no files"),
            (
                self.elect_highest_committed_gen,
                "elect_highest_committed_gen",
                "a promotion always prefers the highest epoch",
            ),
            (self.autoanalyze, "autoanalyze", "ANALYZE never runs by itself"),
            (
                self.revsql_allow_command_execution,
                "revsql_allow_command_execution",
                "a reverse connection carries only the log",
            ),
            (self.revsql_force_rte, "revsql_force_rte", no_routing),
            (self.connect_remote_rte, "connect_remote_rte", no_routing),
        ];
        keys.into_iter().filter_map(|(set, key, reason)| set.map(|_| (key, reason)))
    }

    fn checked_source(&self) -> Result<Option<NamedCluster>, String> {
        let parts = (&self.source_dbname, &self.source_host);
        self.either(&self.replicate_from, parts, ["replicate_from", "source_dbname", "source_host"])
    }

    fn checked_metadb(&self) -> Result<Option<NamedCluster>, String> {
        let parts = (&self.metadb_name, &self.metadb_host);
        self.either(&self.metadb, parts, ["metadb", "metadb_name", "metadb_host"])
    }

    /// Reads a cluster that is given by one key for the whole, by two keys for its name and hosts, or by all
    /// three if they agree.
    fn either(
        &self,
        whole: &Option<NamedHosts>,
        parts: (&Option<String>, &Option<Hosts>),
        [whole_key, name_key, hosts_key]: [&str; 3],
    ) -> Result<Option<NamedCluster>, String> {
        let named = match (whole, parts) {
            (None, (None, None)) => return Ok(None),
            (Some(named), (name, hosts)) => {
                let set = |hosts| self.addresses(hosts, DEFAULT_HTTP_PORT).map(BTreeSet::from_iter);
                if name.as_ref().is_some_and(|name| *name != named.name)
                    || hosts.as_ref().is_some_and(|hosts| set(hosts) != set(&named.hosts))
                {
                    return Err(format!(
                        "physrep: {whole_key} disagrees with {name_key} and {hosts_key}; keep one \
                         or the other"
                    ));
                }
                named.clone()
            }
            (None, (Some(name), Some(hosts))) => {
                NamedHosts { name: name.clone(), hosts: hosts.clone() }
            }
            _ => {
                return Err(format!(
                    "physrep: give either {whole_key}, or both {name_key} and {hosts_key}"
                ));
            }
        };
        self.cluster(&named).map(Some).map_err(|error| format!("physrep.{whole_key}: {error}"))
    }

    fn cluster(&self, NamedHosts { name, hosts }: &NamedHosts) -> Result<NamedCluster, String> {
        Ok(NamedCluster {
            name: name.clone(),
            addresses: self.addresses(hosts, DEFAULT_HTTP_PORT)?,
        })
    }

    fn addresses(&self, hosts: &Hosts, default_port: u16) -> Result<Vec<Address>, String> {
        let members =
            |word| self.host_groups.get(word).map_or(std::slice::from_ref(word), |it| &it.0);
        let address = |word: &String| {
            let with_port = || format!("{word}:{default_port}").parse::<Address>().ok();
            let fallback = || with_port().filter(|_| !word.contains(':') || word.ends_with(']'));
            word.parse::<Address>().or_else(|error| fallback().ok_or(error.to_string()))
        };
        hosts.0.iter().flat_map(members).map(address).collect()
    }

    pub(super) fn check(&self, name: Option<&str>) -> Result<(), String> {
        let source = self.checked_source()?;
        let metadb = self.checked_metadb()?;
        let lists = self.host_groups.values().map(|hosts| ("host_groups", hosts));
        for (key, hosts) in lists
            .chain(self.alternate_metadb.iter().map(|named| ("alternate_metadb", &named.hosts)))
            .chain(self.kafka_brokers.iter().map(|hosts| ("kafka_brokers", hosts)))
            .chain(self.advertise.iter().map(|hosts| ("advertise", hosts)))
        {
            let addresses = self.addresses(hosts, DEFAULT_HTTP_PORT);
            let count = addresses.map_err(|error| format!("physrep.{key}: {error}"))?.len();
            if key == "advertise" && count > 1 {
                return Err("physrep.advertise is one address".to_owned());
            }
        }
        if source.is_some() && self.i_am_metadb.0 {
            return Err("physrep: a replicant is read-only, so it cannot be a metadb".to_owned());
        }
        if source.is_none() && !(self.replicate_wait.get().is_zero() && self.ignore.is_empty()) {
            return Err("physrep: replicate_wait and ignore need replicate_from".to_owned());
        }
        let reports = metadb.is_some() || !self.alternate_metadb.is_empty();
        if source.is_none() && reports && name.is_none() {
            return Err("a metadb knows a source by its name; set `name`".to_owned());
        }
        for (key, seconds) in [
            ("keepalive_freq_sec", self.keepalive_freq_sec),
            ("check_minlog_freq_sec", self.check_minlog_freq_sec),
            ("hung_replicant_check_freq_sec", self.hung_replicant_check_freq_sec),
            ("hung_replicant_threshold", self.hung_replicant_threshold),
            ("register_interval", self.register_interval),
            ("revsql_connect_freq_sec", self.revsql_connect_freq_sec),
            ("revsql_host_refresh_freq_sec", self.revsql_host_refresh_freq_sec),
        ] {
            if seconds.get().as_millis() == 0 {
                return Err(format!("physrep.{key} must be at least 0.001"));
            }
        }
        self.check_triggers()
    }

    fn check_triggers(&self) -> Result<(), String> {
        if !self.qkafka.is_empty() && self.kafka_brokers.is_none() {
            return Err("physrep.qkafka needs physrep.kafka_brokers".to_owned());
        }
        self.check_kafka_security()?;
        let mut files = BTreeSet::new();
        if let Some(queue) = self.qdump.iter().find(|it| !files.insert(PathBuf::from(&it.target))) {
            return Err(format!(
                "physrep.qdump: two triggers write {}; give each a file",
                queue.target
            ));
        }
        let mut seen = BTreeSet::new();
        for QueueConfig { table, target, .. } in self.qkafka.iter() {
            let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
            if target.len() > 249 || !target.bytes().all(allowed) {
                return Err(format!(
                    "physrep.qkafka: `{target}` is no topic; use up to 249 letters, digits, dots, \
                     dashes and underscores"
                ));
            }
            if !seen.insert((table, target)) {
                return Err(format!("physrep.qkafka sends {table} to {target} twice"));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use crate::config::{Config, Format};

    fn parse(section: &str) -> Result<super::TreeConfig, String> {
        let config = Config::parse(&format!("physrep: {{{section}}}"), Format::Yaml);
        config.map(|config| config.physrep.unwrap()).map_err(|error| error.to_string())
    }

    #[test]
    fn a_source_is_hosts_or_a_group_under_one_key_or_two() {
        for section in [
            r#"replicate_from: "orders @a:8086,b""#,
            r#"replicate_from: "orders prod", host_groups: {prod: [a, "b:8086"]}"#,
            r#"source_dbname: orders, source_host: "@a,b""#,
            r#"replicate_from: "orders @a,b", source_dbname: orders, source_host: "b:8086,a""#,
        ] {
            let source = parse(section).unwrap().source().unwrap();
            let addresses: Vec<_> = source.addresses.iter().map(ToString::to_string).collect();
            assert_eq!((&*source.name, addresses.join(" ")), ("orders", "a:8086 b:8086".into()));
        }
    }

    #[test]
    fn what_cannot_work_is_refused_by_name() {
        for (section, phrase) in [
            ("fanuot: 3", "fanuot"),
            ("fanout: 0", "nonzero"),
            ("replicate_from: orders", "name @host:port"),
            ("replicate_from: 'orders @a:port'", "a:port"),
            ("replicate_from: 'orders @a', source_dbname: orders, source_host: b", "disagrees"),
            ("source_dbname: orders", "both source_dbname and source_host"),
            ("replicate_from: 'orders @a', i_am_metadb: on", "cannot be a metadb"),
            ("replicate_wait: 5", "need replicate_from"),
            ("replicate_from: 'orders @a', replicate_wait: -1", "seconds"),
            ("metadb: 'meta @a'", "set `name`"),
            ("keepalive_freq_sec: 0", "keepalive_freq_sec"),
            ("qdump: 't out.jsonl 0'", "database.table"),
            ("qdump: ['a.t out 0', {queue: a.u, file: out}]", "two triggers"),
            ("qkafka: 'a.t topic 0'", "kafka_brokers"),
            ("kafka_sasl_username: feed", "kafka_sasl_password"),
            ("kafka_sasl_mechanism: GSSAPI", "SCRAM-SHA-512"),
            ("kafka_tls: false, kafka_tls_ca: ca.pem", "would not be used"),
        ] {
            let error = parse(section).expect_err(section);
            assert!(error.contains(phrase), "{section}: {error}");
        }
    }
}
