//! MySQL's JSON values.
//!
//! SQLite holds a value as its printed text. That text keeps the digits of a decimal, but not the type of a
//! date, a time or a blob, which read back as strings.

mod order;
mod parse;
mod path;
mod print;

use std::cmp::Ordering;
use std::collections::BTreeMap;

pub(in crate::sql) use parse::Malformed;
pub(in crate::sql) use path::{Leg, Path};
pub(in crate::sql) use print::Quoted;

use super::Decimal;
use super::time::{Date, DateTime, Time};
use crate::sql::error::{Code, Result, SqlError};

/// How deep arrays and objects may nest. This also bounds every recursion over a value.
const MAX_NESTING: usize = 100;

#[derive(Clone, Debug, Default)]
pub(in crate::sql) enum Json {
    #[default]
    Null,
    /// Within 64 bits, signed or not.
    Integer(i128),
    Decimal(Decimal),
    Double(f64),
    String(String),
    Object(Object),
    Array(Vec<Json>),
    Boolean(bool),
    Date(Date),
    Time(Time),
    DateTime(DateTime),
    /// The bytes of a blob or a `BIT`, and the protocol's number for their type.
    Opaque(u8, Vec<u8>),
}

pub(in crate::sql) type Object = BTreeMap<Key, Json>;

/// The name of an object's member. Shorter names come first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::sql) struct Key(pub String);

impl Ord for Key {
    fn cmp(&self, other: &Key) -> Ordering {
        (self.0.len(), &self.0).cmp(&(other.0.len(), &other.0))
    }
}

impl PartialOrd for Key {
    fn partial_cmp(&self, other: &Key) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Json {
    /// The elements of an array, or the values of an object's members.
    pub fn children(&self) -> impl Iterator<Item = &Json> {
        let (elements, members) = match self {
            Json::Array(elements) => (&elements[..], None),
            Json::Object(members) => (&[][..], Some(members.values())),
            _ => (&[][..], None),
        };
        elements.iter().chain(members.into_iter().flatten())
    }

    /// The elements of an array. Any other value stands for an array of itself alone.
    pub fn elements(&self) -> &[Json] {
        match self {
            Json::Array(elements) => elements,
            other => std::slice::from_ref(other),
        }
    }

    /// Takes what [`Json::elements`] shows.
    pub fn into_elements(self) -> Vec<Json> {
        match self {
            Json::Array(elements) => elements,
            other => vec![other],
        }
    }

    pub fn is_scalar(&self) -> bool {
        !matches!(self, Json::Array(_) | Json::Object(_))
    }

    /// Refuses a value that nests too deeply for its text to be read again.
    pub fn check_nesting(&self) -> Result<()> {
        fn fits(value: &Json, levels: usize) -> bool {
            value.is_scalar() || levels > 0 && value.children().all(|child| fits(child, levels - 1))
        }
        if fits(self, MAX_NESTING) { Ok(()) } else { Err(too_deep()) }
    }
}

fn too_deep() -> SqlError {
    Code::JsonTooDeep.error("The JSON document exceeds the maximum depth.")
}
