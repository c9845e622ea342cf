//! The JSON that triggers publish. `docs/replica-tree.md` lists its fields.

use bytes::Bytes;
use serde::ser::{Serialize, SerializeMap, Serializer};

use super::shape::EventShape;
use crate::host::Timestamp;
use crate::log::{DecodeError, Position, Record, Row};
use crate::store::value_to_json;

/// How every event starts.
pub(super) const OPENING: &[u8] = br#"{"operation":"#;

pub(super) struct Event {
    pub key: Bytes,
    pub value: Bytes,
    pub time: Timestamp,
    pub concerns: Audience,
}

/// Which consumers must see an event, when each consumer sees only some of the keys.
pub(super) enum Audience {
    ItsKey,
    /// The consumers of the event's key, and those of this former key, which an update has changed.
    AlsoKey(Bytes),
    AllKeys,
}

/// An object whose fields keep their order.
#[derive(Default)]
struct Fields<'a>(Vec<(&'a str, EventField<'a>)>);

#[derive(serde::Serialize)]
#[serde(untagged)]
enum EventField<'a> {
    Plain(serde_json::Value),
    Object(Fields<'a>),
}

impl Serialize for Fields<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(Some(self.0.len()))?;
        self.0.iter().try_for_each(|(name, value)| map.serialize_entry(name, value))?;
        map.end()
    }
}

impl<'a> Fields<'a> {
    fn with(mut self, name: &'a str, value: impl Into<serde_json::Value>) -> Fields<'a> {
        self.0.push((name, EventField::Plain(value.into())));
        self
    }

    fn with_object(mut self, name: &'a str, object: Option<Fields<'a>>) -> Fields<'a> {
        self.0.push((
            name,
            object.map_or(EventField::Plain(serde_json::Value::Null), EventField::Object),
        ));
        self
    }

    fn encode(&self) -> Bytes {
        serde_json::to_vec(self).expect("it has only string keys").into()
    }
}

/// Where in the log something happened, and when.
#[derive(Clone, Copy)]
pub(super) struct LogPoint {
    pub position: Position,
    pub time: Timestamp,
}

impl From<&Record> for LogPoint {
    fn from(record: &Record) -> LogPoint {
        LogPoint { position: record.position, time: record.time }
    }
}

/// The table that events are about.
#[derive(Clone, Copy)]
pub(super) struct EventTable<'a> {
    pub database: &'a str,
    pub table: &'a str,
}

impl<'a> EventTable<'a> {
    /// The event for one changed row. `index` numbers the events of one record, so a consumer can recognise a
    /// repeated event by its position and index.
    pub fn row_changed(
        self,
        record: &Record,
        index: u64,
        shape: &EventShape,
        (before, after): (Option<Row>, Option<Row>),
    ) -> Result<Event, DecodeError> {
        let (operation, keyed) = match (before, after) {
            (None, Some(after)) => ("insert", after),
            (Some(_), Some(after)) => ("update", after),
            (before, None) => ("delete", before.expect("a change has a row")),
        };
        let all: Vec<_> = (0..shape.columns.len()).collect();
        let key_of = |row: Row| match shape.key.is_empty() {
            true => Ok(Fields::default().with("rowid", row.rowid)),
            false => named(shape, row, &shape.key),
        };
        let key = key_of(keyed)?;
        let whole = |row: Option<Row>| row.map(|row| named(shape, row, &all)).transpose();
        let encoded_key = key.encode();
        let concerns = match after.and(before).map(key_of).transpose()?.map(|it| it.encode()) {
            Some(former) if former != encoded_key => Audience::AlsoKey(former),
            _ => Audience::ItsKey,
        };
        let fields = (self.in_record(operation, record.into(), index))
            .with_object("key", Some(key))
            .with_object("before", whole(before)?)
            .with_object("after", whole(after)?);
        Ok(Event { key: encoded_key, value: fields.encode(), time: record.time, concerns })
    }

    /// The event for a change of the table's columns. With no `shape`, the table and its rows are gone.
    pub fn reshaped(self, record: LogPoint, index: u64, shape: Option<&EventShape>) -> Event {
        let columns = shape.map(|shape| shape.columns.clone());
        let fields = self.in_record("schema", record, index).with("columns", columns);
        self.notice("schema", &fields, record.time)
    }

    /// The event which says that the events after `position` are void.
    pub fn rewound(self, position: Position, now: Timestamp) -> Event {
        self.notice("rewind", &self.opening("rewind", position), now)
    }

    /// The event which says that the records from `first` to `last` will have no events.
    pub fn gap(self, first: Position, last: Position, now: Timestamp) -> Event {
        self.notice("gap", &self.opening("gap", last).with("first_position", first.0), now)
    }

    fn opening(self, operation: &'static str, position: Position) -> Fields<'a> {
        (Fields::default().with("operation", operation))
            .with("database", self.database)
            .with("table", self.table)
            .with("position", position.0)
    }

    fn in_record(self, operation: &'static str, record: LogPoint, index: u64) -> Fields<'a> {
        let time = jiff::Timestamp::from_microsecond(record.time.0).ok();
        (self.opening(operation, record.position).with("index", index))
            .with("commit_time", time.map(|time| format!("{time:.6}")))
    }

    /// An event that concerns the whole table. It needs a key, because a compacted Kafka topic refuses
    /// records without one. The key is a JSON string, so it differs from every row's key, which is an object.
    fn notice(self, operation: &str, fields: &Fields, time: Timestamp) -> Event {
        let key = serde_json::Value::from(format!("{operation} {}.{}", self.database, self.table));
        Event {
            key: key.to_string().into(),
            value: fields.encode(),
            time,
            concerns: Audience::AllKeys,
        }
    }
}

fn named<'a>(
    shape: &'a EventShape,
    row: Row,
    columns: &[usize],
) -> Result<Fields<'a>, DecodeError> {
    let values = row.values().collect::<Result<Vec<_>, _>>()?;
    if values.len() != shape.columns.len() {
        return Err(DecodeError::Invalid("a row with other columns than its table"));
    }
    let add = |fields: Fields<'a>, &index: &usize| {
        fields.with(&shape.columns[index], value_to_json(values[index]))
    };
    Ok(columns.iter().fold(Fields::default(), add))
}
