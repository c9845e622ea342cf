//! The value of `qdump` and `qkafka`.

use std::fmt;
use std::str::FromStr;

use serde::de::value::MapAccessDeserializer;
use serde::de::{self, Visitor};
use serde::{Deserialize, Deserializer};

use super::values::{Item, TablePattern};

/// One log trigger: `database.table target maxsize`, or those three as keys.
#[derive(Clone, Debug)]
pub(crate) struct QueueConfig {
    /// The table whose changes are published. This pattern always names a database.
    pub table: TablePattern,
    /// A file or a topic.
    pub target: String,
    /// Zero stands for the default.
    pub max_bytes: u64,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct QueueKeys {
    queue: String,
    #[serde(rename = "file", alias = "topic")]
    target: String,
    #[serde(default)]
    maxsize: u64,
}

impl TryFrom<QueueKeys> for QueueConfig {
    type Error = String;

    fn try_from(QueueKeys { queue, target, maxsize }: QueueKeys) -> Result<QueueConfig, String> {
        let table = TablePattern::try_from(queue.clone()).ok().filter(|it| it.database.is_some());
        let table = table.ok_or_else(|| format!("write the queue `{queue}` as database.table"))?;
        if target.is_empty() {
            return Err(format!("the queue `{queue}` has no file or topic"));
        }
        Ok(QueueConfig { table, target, max_bytes: maxsize })
    }
}

impl FromStr for QueueConfig {
    type Err = String;

    fn from_str(text: &str) -> Result<QueueConfig, String> {
        let usage = || format!("write `{text}` as `database.table target maxsize`");
        let (queue, rest) = text.trim().split_once(char::is_whitespace).ok_or_else(usage)?;
        let (target, maxsize) = rest.trim().rsplit_once(char::is_whitespace).ok_or_else(usage)?;
        let maxsize = maxsize.parse().map_err(|_| usage())?;
        QueueKeys { queue: queue.to_owned(), target: target.trim().to_owned(), maxsize }.try_into()
    }
}

impl<'de> Deserialize<'de> for QueueConfig {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<QueueConfig, D::Error> {
        struct WordsOrKeys;

        impl<'de> Visitor<'de> for WordsOrKeys {
            type Value = QueueConfig;

            fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                formatter.write_str("`database.table target maxsize`, or those three as keys")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<QueueConfig, E> {
                text.parse().map_err(E::custom)
            }

            fn visit_map<A: de::MapAccess<'de>>(self, keys: A) -> Result<QueueConfig, A::Error> {
                let keys = QueueKeys::deserialize(MapAccessDeserializer::new(keys))?;
                keys.try_into().map_err(de::Error::custom)
            }
        }
        deserializer.deserialize_any(WordsOrKeys)
    }
}

impl Item for QueueConfig {}
