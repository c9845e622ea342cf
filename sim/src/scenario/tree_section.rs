//! What a node's `physrep` section says of its place in a replica tree.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Deserialize;
use understudy::host::Address;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct TreeSection {
    replicate_from: Option<String>,
    source_dbname: Option<String>,
    source_host: Many<String>,
    metadb: Option<String>,
    metadb_name: Option<String>,
    metadb_host: Many<String>,
    alternate_metadb: Many<String>,
    host_groups: BTreeMap<String, Many<String>>,
    pub advertise: Option<String>,
    pub i_am_metadb: bool,
    replicate_wait: f64,
    keepalive_freq_sec: Option<f64>,
    fanout: Option<usize>,
    ignore: Many<String>,
    qdump: Many<Trigger>,
    qkafka: Many<Trigger>,
    kafka_brokers: Many<String>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(untagged)]
enum Many<T> {
    List(Vec<T>),
    One(T),
}

#[derive(Clone, Debug, Deserialize)]
#[serde(untagged)]
enum Trigger {
    /// The short form, one string: `database.table target maxsize`.
    Words(String),
    Keys {
        queue: String,
        #[serde(alias = "file", alias = "topic")]
        target: String,
    },
}

impl<T> Default for Many<T> {
    fn default() -> Many<T> {
        Many::List(Vec::new())
    }
}

impl<T> Many<T> {
    fn iter(&self) -> impl Iterator<Item = &T> {
        match self {
            Many::List(items) => items.iter(),
            Many::One(item) => std::slice::from_ref(item).iter(),
        }
    }
}

impl Many<Trigger> {
    fn targets_of<'a>(&'a self, table: &'a str) -> impl Iterator<Item = &'a str> {
        self.iter().filter_map(move |trigger| {
            let (queue, target) = match trigger {
                Trigger::Keys { queue, target } => (queue.as_str(), target.as_str()),
                Trigger::Words(words) => {
                    let (queue, rest) = words.trim().split_once(' ')?;
                    (queue, rest.rsplit_once(' ')?.0.trim())
                }
            };
            queue.eq_ignore_ascii_case(table).then_some(target)
        })
    }
}

fn words<'a>(lines: impl Iterator<Item = &'a String>) -> impl Iterator<Item = &'a str> {
    lines.flat_map(|line| line.split([' ', ',', '@'])).filter(|word| !word.is_empty())
}

impl TreeSection {
    pub fn source_name(&self) -> Option<&str> {
        words(self.replicate_from.iter().chain(&self.source_dbname)).next()
    }

    pub fn metadb_name(&self) -> Option<&str> {
        words(self.metadb.iter().chain(&self.metadb_name)).next()
    }

    /// Each `host:port` that the section would have its node connect to.
    pub fn addresses(&self) -> impl Iterator<Item = Address> {
        self.source_addresses()
            .into_iter()
            .chain(self.metadb_addresses())
            .chain(self.kafka_brokers())
    }

    pub fn source_addresses(&self) -> Vec<Address> {
        self.addresses_in(self.replicate_from.iter().chain(self.source_host.iter()))
    }

    pub fn metadb_addresses(&self) -> Vec<Address> {
        let lists = self.metadb_host.iter().chain(self.alternate_metadb.iter());
        self.addresses_in(self.metadb.iter().chain(lists))
    }

    /// The addresses in `lines`, and those of the host groups that they name.
    fn addresses_in<'a>(&'a self, lines: impl Iterator<Item = &'a String>) -> Vec<Address> {
        let group = |word| words(self.host_groups.get(word).into_iter().flat_map(Many::iter));
        let all = words(lines).flat_map(|word| group(word).chain([word]));
        all.filter_map(|word| word.parse().ok()).collect()
    }

    pub fn kafka_brokers(&self) -> impl Iterator<Item = Address> {
        words(self.kafka_brokers.iter()).filter_map(|word| word.parse().ok())
    }

    pub fn delay(&self) -> Duration {
        Duration::from_secs_f64(self.replicate_wait.abs())
    }

    pub fn keepalive(&self) -> Duration {
        Duration::from_secs_f64(self.keepalive_freq_sec.unwrap_or(10.0).abs())
    }

    pub fn fanout(&self) -> usize {
        self.fanout.unwrap_or(8)
    }

    pub fn ignored_tables(&self) -> impl Iterator<Item = &str> {
        words(self.ignore.iter())
    }

    pub fn writes_files(&self) -> bool {
        self.qdump.iter().next().is_some()
    }

    /// The files to which triggers publish `table`.
    pub fn files_of<'a>(&'a self, table: &'a str) -> impl Iterator<Item = &'a str> {
        self.qdump.targets_of(table)
    }

    pub fn topics_of<'a>(&'a self, table: &'a str) -> impl Iterator<Item = &'a str> {
        self.qkafka.targets_of(table)
    }
}
