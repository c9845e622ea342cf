//! A batch of points, in the form in which it is merged, logged and sent.

use bytes::Bytes;
use rusqlite::types::{Assign, FromSql, FromSqlError, FromSqlResult, ToSql, ValueRef};
use serde::Serialize;
use strum::VariantArray;

use super::{Result, Stamp};
use crate::log::{DecodeError, Input, SqliteValue, put_counted, put_varint};

/// The policy that a database starts with. It keeps its points for ever.
pub(crate) const FIRST_POLICY: &str = "autogen";

/// The tag that holds a point's retention policy, unless that is [`FIRST_POLICY`].
pub(crate) const POLICY_TAG: &str = "_rp";

/// What a column holds. The order of the variants is stored, and never changes.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Hash,
    PartialOrd,
    Ord,
    Serialize,
    strum::Display,
    strum::EnumString,
    strum::IntoStaticStr,
    strum::VariantArray,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "snake_case")]
pub(crate) enum ColumnKind {
    Tag,
    Float,
    Integer,
    Unsigned,
    String,
    Boolean,
}

impl ToSql for ColumnKind {
    fn to_sql(&self, assign: Assign) -> rusqlite::Result<()> {
        <&str>::from(self).to_sql(assign)
    }
}

impl FromSql for ColumnKind {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<ColumnKind> {
        value.as_str()?.parse().map_err(|_| FromSqlError::InvalidType)
    }
}

/// A tag or a field. As in SQL, its name ignores ASCII case.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
pub(crate) struct SeriesColumn {
    pub name: String,
    pub kind: ColumnKind,
}

impl SeriesColumn {
    pub fn is_named(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }

    pub fn is_tag(&self) -> bool {
        self.kind == ColumnKind::Tag
    }

    pub(super) fn is(&self, other: &SeriesColumn) -> bool {
        self.kind == other.kind && self.is_named(&other.name)
    }
}

/// The points of one write.
#[derive(Clone, Debug, Default)]
pub(crate) struct Points {
    /// The retention policy. An empty name means the default policy, until the node that accepts the write
    /// fills in that policy's name.
    pub policy: String,
    pub(super) sections: Vec<Section>,
}

/// The points of one measurement, in the order of their lines.
#[derive(Clone, Debug, Default)]
pub(super) struct Section {
    pub measurement: String,
    /// The last drop of the measurement that the origin knew of.
    pub era: Stamp,
    pub columns: Vec<SeriesColumn>,
    /// The line of each point, for messages. Only the parser's sections have this.
    pub lines: Vec<usize>,
    /// What a [`PointWriter`] wrote.
    pub points: Bytes,
}

/// Encodes points. Each value is written after the number of its column, counting from 1. A zero ends the
/// point's values, and the point's time follows.
#[derive(Default)]
pub(super) struct PointWriter(Vec<u8>);

impl PointWriter {
    pub fn value(&mut self, column: usize, value: SqliteValue) {
        put_varint(&mut self.0, column as u64 + 1);
        value.encode_into(&mut self.0);
    }

    pub fn end_point(&mut self, time: i64) {
        self.0.push(0);
        self.0.extend_from_slice(&time.to_le_bytes());
    }

    /// How much has been written, for [`PointWriter::truncate`].
    pub fn size_bytes(&self) -> usize {
        self.0.len()
    }

    pub fn truncate(&mut self, size_bytes: usize) {
        self.0.truncate(size_bytes);
    }

    pub fn finish(self) -> Bytes {
        self.0.into()
    }
}

pub(super) struct PointReader<'a>(Input<'a>);

impl<'a> PointReader<'a> {
    /// Reads the next point into `values`, which has an element for each column, and returns the point's
    /// time.
    pub fn next(&mut self, values: &mut [SqliteValue<'a>]) -> Result<Option<i64>, DecodeError> {
        if self.0.0.is_empty() {
            return Ok(None);
        }
        values.fill(SqliteValue::Null);
        while let Some(column) = self.0.varint()?.checked_sub(1) {
            let place = usize::try_from(column).ok().and_then(|column| values.get_mut(column));
            *place.ok_or(DecodeError::Invalid("a value of no column"))? =
                SqliteValue::decode(&mut self.0)?;
        }
        Ok(Some(self.0.u64()? as i64))
    }
}

impl Section {
    pub fn reader(&self) -> PointReader<'_> {
        PointReader(Input(&self.points))
    }
}

impl Points {
    pub fn is_empty(&self) -> bool {
        self.sections.is_empty()
    }

    pub fn size_bytes(&self) -> usize {
        let names = |section: &Section| -> usize {
            section.columns.iter().map(|column| size_of::<SeriesColumn>() + column.name.len()).sum()
        };
        let size = |section: &Section| {
            let points = section.points.len() + size_of_val(section.lines.as_slice());
            size_of::<Section>() + names(section) + points
        };
        self.sections.iter().map(size).sum()
    }

    pub(super) fn encode_into(&self, output: &mut Vec<u8>) {
        put_counted(output, self.policy.as_bytes());
        for section in &self.sections {
            put_counted(output, section.measurement.as_bytes());
            output.extend_from_slice(&section.era.to_bytes());
            put_varint(output, section.columns.len() as u64);
            for column in &section.columns {
                output.push(column.kind as u8);
                put_counted(output, column.name.as_bytes());
            }
            put_counted(output, &section.points);
        }
    }

    pub(super) fn decode(bytes: &Bytes) -> Result<Points, DecodeError> {
        let input = &mut Input(bytes);
        let mut points = Points { policy: input.text()?.to_owned(), sections: Vec::new() };
        while !input.0.is_empty() {
            let measurement = input.text()?.to_owned();
            let era = Stamp::from_bytes(input.array()?);
            let mut columns = Vec::new();
            for _ in 0..input.varint()? {
                let tag = input.u8()?;
                let kind = ColumnKind::VARIANTS.get(usize::from(tag));
                let kind = *kind.ok_or(DecodeError::Unknown { what: "column", tag })?;
                columns.push(SeriesColumn { name: input.text()?.to_owned(), kind });
            }
            let lines = Vec::new();
            let encoded = bytes.slice_ref(input.counted()?);
            points.sections.push(Section { measurement, era, columns, lines, points: encoded });
        }
        Ok(points)
    }
}
