//! The `cluster.replication` section: what a commit waits for.

use std::fmt;
use std::num::NonZeroU32;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::{Millis, forms};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "ReplicationSection")]
pub(crate) struct ReplicationConfig {
    /// `None` if the config gives no mode. Hot standby and the mesh each have their own default.
    pub mode: Option<AckMode>,
    pub min_acks: MinAcks,
    pub ack_timeout_ms: Millis,
}

/// The section as it is written in a file. HyperbyteDB's configs have `min_acks` under `sync_quorum`, so it
/// is accepted there too.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct ReplicationSection {
    #[serde(deserialize_with = "forms::word")]
    mode: Option<AckMode>,
    min_acks: Option<MinAcks>,
    ack_timeout_ms: Option<Millis>,
    #[serde(deserialize_with = "forms::section")]
    sync_quorum: QuorumSection,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct QuorumSection {
    min_acks: Option<MinAcks>,
}

impl TryFrom<ReplicationSection> for ReplicationConfig {
    type Error = &'static str;

    fn try_from(section: ReplicationSection) -> Result<ReplicationConfig, &'static str> {
        let ReplicationSection { mode, min_acks, ack_timeout_ms, sync_quorum } = section;
        let default = ReplicationConfig::default();
        if min_acks.zip(sync_quorum.min_acks).is_some_and(|(one, other)| one != other) {
            return Err("min_acks and sync_quorum.min_acks disagree; keep one");
        }
        Ok(ReplicationConfig {
            mode,
            min_acks: min_acks.or(sync_quorum.min_acks).unwrap_or(default.min_acks),
            ack_timeout_ms: ack_timeout_ms.unwrap_or(default.ack_timeout_ms),
        })
    }
}

impl Default for ReplicationConfig {
    fn default() -> ReplicationConfig {
        ReplicationConfig {
            mode: None,
            min_acks: MinAcks::Majority,
            ack_timeout_ms: Millis::new(5000),
        }
    }
}

/// Whether a commit waits for peers.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display, strum::EnumString,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case", ascii_case_insensitive, parse_err_ty = String, parse_err_fn = unknown_mode)]
pub(crate) enum AckMode {
    Async,
    SyncQuorum,
}

fn unknown_mode(text: &str) -> String {
    format!("the mode is `async` or `sync_quorum`, not `{text}`")
}

/// How many peers must hold a commit. The node that takes the write is never counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum MinAcks {
    Count(NonZeroU32),
    /// Half of the peers, rounded up: with the writer, that is a majority of the cluster.
    Majority,
}

impl MinAcks {
    pub fn of(self, peers: usize) -> usize {
        match self {
            MinAcks::Count(count) => count.get() as usize,
            MinAcks::Majority => peers.div_ceil(2),
        }
    }
}

impl FromStr for MinAcks {
    type Err = String;

    fn from_str(text: &str) -> Result<MinAcks, String> {
        if text.eq_ignore_ascii_case("majority") {
            return Ok(MinAcks::Majority);
        }
        let count = text.parse().map(MinAcks::Count);
        count.map_err(|_| format!("min_acks is a positive number or `majority`, not `{text}`"))
    }
}

impl fmt::Display for MinAcks {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            MinAcks::Count(count) => count.fmt(formatter),
            MinAcks::Majority => formatter.write_str("majority"),
        }
    }
}

impl Serialize for MinAcks {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for MinAcks {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<MinAcks, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged, expecting = "min_acks is a positive number or `majority`")]
        enum Written {
            Number(i64),
            Word(String),
        }
        let text = match Written::deserialize(deserializer)? {
            Written::Number(number) => number.to_string(),
            Written::Word(word) => word,
        };
        text.parse().map_err(de::Error::custom)
    }
}
