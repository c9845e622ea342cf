//! The `cross_cluster` section.

use serde::{Deserialize, Deserializer, Serialize, de};

use super::forms;
use crate::host::Address;

const DEFAULT_WORKERS: usize = 4;
const DEFAULT_QUEUES: usize = 16;
const QUEUES_MAX: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum CrossClusterMode {
    Master,
    #[serde(alias = "slave")]
    Receiver,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct CrossClusterConfig {
    #[serde(deserialize_with = "forms::word")]
    pub mode: CrossClusterMode,
    /// Every server of the master cluster.
    #[serde(default, deserialize_with = "addresses")]
    pub master: Vec<Address>,
    #[serde(default, deserialize_with = "forms::number")]
    workers: Option<usize>,
    #[serde(default, deserialize_with = "forms::number")]
    queues: Option<usize>,
    /// If given, the receiver takes only these of the master's databases.
    databases: Option<Vec<String>>,
}

impl CrossClusterConfig {
    pub const WORKERS_MAX: usize = 256;

    /// The number of workers in each execution set.
    pub fn workers(&self) -> usize {
        self.workers.unwrap_or(DEFAULT_WORKERS)
    }

    /// The number of queues in each execution set.
    pub fn queues(&self) -> usize {
        self.queues.unwrap_or(DEFAULT_QUEUES)
    }

    pub fn takes(&self, database: &str) -> bool {
        let names = self.databases.as_ref();
        names.is_none_or(|names| names.iter().any(|name| name.eq_ignore_ascii_case(database)))
    }

    pub(super) fn check(&self) -> Result<(), String> {
        let receivers_keys = [
            ("master", !self.master.is_empty()),
            ("workers", self.workers.is_some()),
            ("queues", self.queues.is_some()),
            ("databases", self.databases.is_some()),
        ];
        let problem = if self.mode == CrossClusterMode::Master {
            let Some((key, _)) = receivers_keys.iter().find(|(_, is_set)| *is_set) else {
                return Ok(());
            };
            format!("{key} is for a receiver, but the mode is master; remove it")
        } else if self.master.is_empty() {
            "master must list the HTTP host:port of each server of the master cluster".to_owned()
        } else if !(1..=Self::WORKERS_MAX).contains(&self.workers()) {
            format!("workers must be between 1 and {}", Self::WORKERS_MAX)
        } else if !(1..=QUEUES_MAX).contains(&self.queues()) {
            format!("queues must be between 1 and {QUEUES_MAX}")
        } else if self.databases.as_ref().is_some_and(Vec::is_empty) {
            "databases is empty, so nothing would replicate; leave it out to take all".to_owned()
        } else {
            return Ok(());
        };
        Err(format!("cross_cluster.{problem}"))
    }
}

fn addresses<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<Address>, D::Error> {
    let texts: Vec<String> = forms::list(input)?;
    texts.iter().map(|text| text.parse().map_err(de::Error::custom)).collect()
}

#[cfg(test)]
mod tests {
    use crate::config::{Config, Format};

    #[test]
    fn a_section_that_cannot_work_is_refused_by_its_key() {
        let parse = |keys| Config::parse(&format!("cross_cluster: {{{keys}}}"), Format::Yaml);
        parse("mode: master").unwrap();
        parse("mode: slave, master: ['a:1'], workers: 1, queues: 1, databases: [app]").unwrap();
        for (keys, phrase) in [
            ("mode: master, workers: 2", "workers is for a receiver"),
            ("mode: receiver", "master must list"),
            ("mode: receiver, master: [a]", "host:port"),
            ("mode: receiver, master: ['a:1'], workers: 0", "workers must be"),
            ("mode: receiver, master: ['a:1'], queues: 0", "queues must be"),
            ("mode: receiver, master: ['a:1'], databases: []", "databases is empty"),
        ] {
            let error = parse(keys).unwrap_err().to_string();
            assert!(error.contains(phrase), "{keys}: {error}");
        }
    }
}
