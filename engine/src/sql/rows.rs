//! A statement's result, held until the client has read it.
//!
//! A statement runs to its end before any of it is sent. So a slow client holds up nothing, and
//! the type of each column can be checked against all of its values.

use std::sync::Arc;

use super::error::{Code, Result};
use super::types::{Collation, Type};
use super::types::{DataType, Value};
use crate::store::{Spool, Store};

/// The limit on one result, which keeps a runaway query from using up the disk space that all readers share.
const MAX_RESULT_BYTES: u64 = 4 << 30;

#[derive(Clone, Debug)]
pub(crate) struct ResultColumn {
    pub name: String,
    pub data_type: DataType,
    /// `database`, `table` and `origin` name the stored column. They are empty for an expression.
    pub database: String,
    pub table: String,
    pub origin: String,
    /// The name that the statement knows the table by.
    pub alias: String,
    pub collation: Collation,
    pub not_null: bool,
    pub is_in_key: bool,
    pub auto_increment: bool,
}

impl ResultColumn {
    pub fn new(name: &str, data_type: DataType) -> ResultColumn {
        ResultColumn {
            name: name.to_owned(),
            data_type,
            database: String::new(),
            table: String::new(),
            origin: String::new(),
            alias: String::new(),
            collation: Collation::DEFAULT,
            not_null: false,
            is_in_key: false,
            auto_increment: false,
        }
    }
}

impl Default for ResultColumn {
    fn default() -> ResultColumn {
        ResultColumn::new("", DataType::Any)
    }
}

/// A summary of the values that a column has in one result.
#[derive(Clone, Copy, Default)]
pub(crate) struct Seen {
    pub null: bool,
    /// The most bytes in a string or a blob.
    pub longest_bytes: usize,
    /// Whether a time had a fraction of a second.
    pub fraction: bool,
    /// Whether a value did not fit the declared type.
    misfit: bool,
    integer: bool,
    /// Whether an integer was too large for a float to hold exactly.
    long_integer: bool,
    real: bool,
    text: bool,
    blob: bool,
}

impl Seen {
    fn note(&mut self, value: &Value, data_type: &DataType) {
        match value {
            Value::Null => return self.null = true,
            Value::Integer(number) => {
                self.integer = true;
                self.long_integer |= number.unsigned_abs() > 1 << 53;
            }
            Value::Real(_) => self.real = true,
            Value::Text(text) | Value::Decimal(text) => {
                self.text = true;
                self.longest_bytes = self.longest_bytes.max(text.len());
                self.fraction |= data_type.is_temporal() && text.contains('.');
            }
            Value::Blob(bytes) => {
                self.blob = true;
                self.longest_bytes = self.longest_bytes.max(bytes.len());
            }
        }
        self.misfit = self.misfit || !data_type.describes(value);
    }

    /// The declared type if it describes every value, or else one that does.
    pub fn data_type(&self, declared: &DataType) -> DataType {
        match self {
            Seen { misfit: false, .. } => declared.clone(),
            Seen { blob: true, .. } => DataType::Blob(""),
            Seen { text: true, .. } | Seen { real: true, long_integer: true, .. } => DataType::Any,
            Seen { real: true, .. } => DataType::Double,
            Seen { .. } => DataType::Integer,
        }
    }
}

pub(crate) struct Rows {
    pub columns: Arc<[ResultColumn]>,
    pub seen: Vec<Seen>,
    pub count: u64,
    /// The name that `/query` gives the result.
    pub table: Option<String>,
    /// Set if the rows answer a query in InfluxQL.
    pub layout: Option<Box<SeriesLayout>>,
    /// The encoded rows. No row is split between two chunks.
    spool: Spool,
}

/// How rows are cut into series. The first column has the name of a row's series, and the next have its tags.
/// The rows of a series are adjacent.
#[derive(Default)]
pub(crate) struct SeriesLayout {
    pub tags: Vec<String>,
    /// Whether the column after the tags holds times.
    pub has_time: bool,
    /// The zone in which those are shown.
    pub zone: Option<jiff::tz::TimeZone>,
}

pub(crate) fn scratch_failed(error: std::io::Error) -> super::SqlError {
    Code::Other.error(format!("a large result could not be kept on disk: {error}"))
}

impl Rows {
    pub(super) fn new(columns: Arc<[ResultColumn]>) -> Rows {
        let seen = vec![Seen::default(); columns.len()];
        Rows {
            columns,
            seen,
            count: 0,
            table: None,
            layout: None,
            spool: Vec::with_capacity(256).into(),
        }
    }

    /// A small result that the server makes itself.
    pub(super) fn of<'a, const N: usize>(
        columns: [(&str, DataType); N],
        rows: impl IntoIterator<Item = [Value<'a>; N]>,
    ) -> Rows {
        let mut result = Rows::new(columns.map(|(name, it)| ResultColumn::new(name, it)).into());
        rows.into_iter().for_each(|row| result.push(row));
        result
    }

    pub(super) fn named(self, table: &str) -> Rows {
        Rows { table: Some(table.to_owned()), ..self }
    }

    pub(super) fn push<'a>(&mut self, row: impl IntoIterator<Item = Value<'a>>) {
        for ((value, seen), column) in row.into_iter().zip(&mut self.seen).zip(&*self.columns) {
            seen.note(&value, &column.data_type);
            let (tag, word, bytes): (u8, u64, &[u8]) = match &value {
                Value::Null => (0, 0, &[]),
                Value::Integer(number) => (1, *number as u64, &[]),
                Value::Real(number) => (2, number.to_bits(), &[]),
                Value::Text(text) | Value::Decimal(text) => (3, text.len() as u64, text.as_bytes()),
                Value::Blob(bytes) => (4, bytes.len() as u64, bytes),
            };
            self.spool.tail.push(tag);
            self.spool.tail.extend_from_slice(&word.to_le_bytes());
            self.spool.tail.extend_from_slice(bytes);
        }
        self.count += 1;
    }

    pub fn size_bytes(&self) -> u64 {
        self.spool.size_bytes()
    }

    /// Moves the rows in memory to disk once they are many.
    pub(super) fn spill(&mut self, store: &Store) -> Result<()> {
        if self.spool.size_bytes() > MAX_RESULT_BYTES {
            let gibibytes = MAX_RESULT_BYTES >> 30;
            return Err(
                Code::Other.error(format!("the result exceeds {gibibytes} GiB; ask for less"))
            );
        }
        self.spool.spill_whole(store.reader_space()).map_err(scratch_failed)
    }

    /// Takes out the next rows, or `None` after the last.
    pub fn next_chunk(&mut self) -> Result<Option<Chunk>> {
        Ok(self.spool.next_chunk().map_err(scratch_failed)?.map(Chunk))
    }

    /// The first row, as a client would see it.
    pub(super) fn into_first(mut self) -> Result<Vec<(Value<'static>, Type)>> {
        let Some(chunk) = self.next_chunk()? else { return Ok(Vec::new()) };
        let typed = |((seen, column), value): ((&Seen, &ResultColumn), Value)| {
            let of =
                Type { collation: column.collation, ..Type::of(seen.data_type(&column.data_type)) };
            (of.data_type.for_client(value).into_owned(), of)
        };
        Ok(self.seen.iter().zip(&*self.columns).zip(chunk.values()).map(typed).collect())
    }
}

/// A part of a result, which holds only whole rows.
pub(crate) struct Chunk(Vec<u8>);

impl Chunk {
    pub fn size_bytes(&self) -> usize {
        self.0.len()
    }

    /// The values of one row after another.
    pub fn values(&self) -> impl Iterator<Item = Value<'_>> {
        let mut rest = &self.0[..];
        std::iter::from_fn(move || {
            let (&[tag, word @ ..], after) = rest.split_first_chunk::<9>()?;
            let word = u64::from_le_bytes(word);
            let bytes;
            (bytes, rest) = after.split_at(if tag >= 3 { word as usize } else { 0 });
            Some(match tag {
                0 => Value::Null,
                1 => Value::Integer(word as i64),
                2 => Value::Real(f64::from_bits(word)),
                3 => Value::from_string(bytes.into()),
                _ => Value::Blob(bytes.into()),
            })
        })
    }
}
