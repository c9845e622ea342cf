//! Who made an operation, and where it stands in the one order that all nodes agree on.

use std::fmt;

use rusqlite::types::{Assign, FromSql, FromSqlResult, ToSql, ValueRef};
use serde::{Deserialize, Serialize};

use crate::host::Timestamp;

/// One run of one node's process. A node cannot tell that its disk was wiped or rolled back, so
/// it starts a new origin every time, and never has to continue a sequence.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct Origin {
    pub node: u32,
    /// A random number that is new at each start of the process.
    pub incarnation: u64,
}

impl Origin {
    /// The origin of a server that is not in a mesh.
    pub const ALONE: Origin = Origin { node: 0, incarnation: 0 };

    pub fn stamp(self, clock: u64) -> Stamp {
        Stamp { clock, node: self.node, run: self.incarnation as u32 }
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}-{:016x}", self.node, self.incarnation)
    }
}

impl From<Origin> for String {
    fn from(origin: Origin) -> String {
        origin.to_string()
    }
}

impl TryFrom<String> for Origin {
    type Error = String;

    fn try_from(text: String) -> Result<Origin, String> {
        let parse = |(node, incarnation): (&str, &str)| {
            let incarnation = u64::from_str_radix(incarnation, 16).ok()?;
            Some(Origin { node: node.parse().ok()?, incarnation })
        };
        text.split_once('-').and_then(parse).ok_or_else(|| format!("`{text}` is not an origin"))
    }
}

/// Orders operations: by hybrid clock, then by node. No two operations on one database have the same stamp.
/// The default stamp is earlier than all others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Stamp {
    /// Nanoseconds since 1970 by the node's clock, or more if it had seen a later stamp.
    pub clock: u64,
    pub node: u32,
    /// The low 32 bits of the origin's incarnation. If another node has pushed this node's clock ahead of
    /// real time, the clock only counts up by one. A node that is then wiped can produce the same clock value
    /// a second time, and this field tells the two stamps apart.
    pub run: u32,
}

impl Stamp {
    /// The stamp of an operation that `origin` makes at `now`, having seen `latest`.
    pub fn after(latest: Stamp, now: Timestamp, origin: Origin) -> Stamp {
        let wall = u64::try_from(now.0).unwrap_or(0).saturating_mul(1000);
        origin.stamp(wall.max(latest.clock.saturating_add(1)))
    }

    pub fn time(self) -> Timestamp {
        Timestamp((self.clock / 1000) as i64)
    }

    /// Bytes that sort as the stamps do.
    pub fn to_bytes(self) -> [u8; 16] {
        let clock = u128::from(self.clock);
        let node = u128::from(self.node);
        (clock << 64 | node << 32 | u128::from(self.run)).to_be_bytes()
    }

    pub fn from_bytes(bytes: [u8; 16]) -> Stamp {
        let number = u128::from_be_bytes(bytes);
        Stamp { clock: (number >> 64) as u64, node: (number >> 32) as u32, run: number as u32 }
    }
}

impl ToSql for Stamp {
    fn to_sql(&self, assign: Assign) -> rusqlite::Result<()> {
        ValueRef::Blob(&self.to_bytes()).to_sql(assign)
    }
}

impl FromSql for Stamp {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Stamp> {
        <[u8; 16]>::column_result(value).map(Stamp::from_bytes)
    }
}
