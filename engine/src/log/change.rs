//! The changes that make up a transaction, in the order that they happened.

use super::codec::{DecodeError, Input, put_counted, put_signed};

const INSERT: u8 = 1;
const UPDATE: u8 = 2;
const DELETE: u8 = 3;
const SCHEMA: u8 = 4;
const CLEAR_COUNTERS: u8 = 5;
const COUNTER: u8 = 6;
pub(super) const SETTING: u8 = 7;
/// Tags from this value up mark notes, which a reader may skip if it does not know the tag.
pub(super) const FIRST_NOTE: u8 = 0x80;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Change<'a> {
    Insert {
        table: &'a str,
        after: Row<'a>,
    },
    Update {
        table: &'a str,
        before: Row<'a>,
        after: Row<'a>,
    },
    Delete {
        table: &'a str,
        before: Row<'a>,
    },
    /// A schema statement in SQLite's dialect: the only SQL that a copy runs again.
    Schema {
        sql: &'a str,
    },
    /// Empties `sqlite_sequence`, which holds the AUTO_INCREMENT counters.
    ClearCounters,
    /// Sets one row of `sqlite_sequence`.
    Counter {
        row: Row<'a>,
    },
}

impl<'a> Change<'a> {
    pub fn encode_into(&self, output: &mut Vec<u8>) {
        let (tag, text, rows) = match *self {
            Change::Insert { table, after } => (INSERT, Some(table), [Some(after), None]),
            Change::Update { table, before, after } => {
                (UPDATE, Some(table), [Some(before), Some(after)])
            }
            Change::Delete { table, before } => (DELETE, Some(table), [Some(before), None]),
            Change::Schema { sql } => (SCHEMA, Some(sql), [None, None]),
            Change::ClearCounters => (CLEAR_COUNTERS, None, [None, None]),
            Change::Counter { row } => (COUNTER, None, [Some(row), None]),
        };
        put_entry(output, tag, |output| {
            if let Some(text) = text {
                put_counted(output, text.as_bytes());
            }
            for row in rows.into_iter().flatten() {
                put_signed(output, row.rowid);
                put_counted(output, row.values);
            }
        });
    }

    fn decode(input: &mut Input<'a>) -> Result<Option<Change<'a>>, DecodeError> {
        let (tag, fields) = take_entry(input)?;
        let fields = &mut Input(fields);
        let row = |fields: &mut Input<'a>| Ok(Row::new(fields.signed()?, fields.counted()?));
        Ok(Some(match tag {
            INSERT => Change::Insert { table: fields.text()?, after: row(fields)? },
            UPDATE => {
                Change::Update { table: fields.text()?, before: row(fields)?, after: row(fields)? }
            }
            DELETE => Change::Delete { table: fields.text()?, before: row(fields)? },
            SCHEMA => Change::Schema { sql: fields.text()? },
            CLEAR_COUNTERS => Change::ClearCounters,
            COUNTER => Change::Counter { row: row(fields)? },
            SETTING | FIRST_NOTE.. => return Ok(None),
            tag => return Err(DecodeError::Unknown { what: "change", tag }),
        }))
    }
}

/// Writes a tag, a length and the fields. The length leaves room for later fields.
pub(super) fn put_entry(output: &mut Vec<u8>, tag: u8, fields: impl FnOnce(&mut Vec<u8>)) {
    output.extend_from_slice(&[tag, 0, 0, 0, 0]);
    let start = output.len();
    fields(output);
    let length = (output.len() - start) as u32;
    output[start - 4..start].copy_from_slice(&length.to_le_bytes());
}

fn take_entry<'a>(input: &mut Input<'a>) -> Result<(u8, &'a [u8]), DecodeError> {
    let tag = input.u8()?;
    let length = input.u32()?;
    Ok((tag, input.take(length as usize)?))
}

/// A list of encoded changes, which are decoded during iteration. Iteration ends after the first error.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Changes<'a>(Input<'a>);

impl<'a> Changes<'a> {
    pub fn new(bytes: &'a [u8]) -> Changes<'a> {
        Changes(Input(bytes))
    }

    pub(super) fn as_bytes(&self) -> &'a [u8] {
        self.0.0
    }

    /// The tag and the fields of each change and remark.
    pub(super) fn entries(self) -> impl Iterator<Item = Result<(u8, &'a [u8]), DecodeError>> {
        decode_all(self.0, take_entry)
    }

    pub fn iter(self) -> impl Iterator<Item = Result<Change<'a>, DecodeError>> {
        decode_all(self.0, Change::decode).filter_map(Result::transpose)
    }
}

/// A whole row: a value for each column, in the table's order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Row<'a> {
    /// Zero in a `WITHOUT ROWID` table.
    pub rowid: i64,
    values: &'a [u8],
}

impl<'a> Row<'a> {
    /// `values` is what [`SqliteValue::encode_into`] wrote for each column.
    pub fn new(rowid: i64, values: &'a [u8]) -> Row<'a> {
        Row { rowid, values }
    }

    pub fn values(self) -> impl Iterator<Item = Result<SqliteValue<'a>, DecodeError>> {
        decode_all(Input(self.values), SqliteValue::decode)
    }
}

/// A SQLite value, represented without loss.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SqliteValue<'a> {
    Null,
    Integer(i64),
    /// The bits of a float, so that two values are equal only if they are bit for bit the same.
    Real(u64),
    /// Usually UTF-8, but SQLite does not insist.
    Text(&'a [u8]),
    Blob(&'a [u8]),
    /// A value that the row does not store: a virtual column or, in an insert, a column that has its
    /// default.
    Absent,
}

impl<'a> SqliteValue<'a> {
    pub fn encode_into(&self, output: &mut Vec<u8>) {
        match *self {
            SqliteValue::Null => output.push(0),
            SqliteValue::Integer(integer) => {
                output.push(1);
                put_signed(output, integer);
            }
            SqliteValue::Real(bits) => {
                output.push(2);
                output.extend_from_slice(&bits.to_le_bytes());
            }
            SqliteValue::Text(text) => {
                output.push(3);
                put_counted(output, text);
            }
            SqliteValue::Blob(blob) => {
                output.push(4);
                put_counted(output, blob);
            }
            SqliteValue::Absent => output.push(5),
        }
    }

    pub fn decode(input: &mut Input<'a>) -> Result<SqliteValue<'a>, DecodeError> {
        Ok(match input.u8()? {
            0 => SqliteValue::Null,
            1 => SqliteValue::Integer(input.signed()?),
            2 => SqliteValue::Real(input.u64()?),
            3 => SqliteValue::Text(input.counted()?),
            4 => SqliteValue::Blob(input.counted()?),
            5 => SqliteValue::Absent,
            tag => return Err(DecodeError::Unknown { what: "value", tag }),
        })
    }
}

fn decode_all<'a, T>(
    mut input: Input<'a>,
    decode: impl Fn(&mut Input<'a>) -> Result<T, DecodeError>,
) -> impl Iterator<Item = Result<T, DecodeError>> {
    std::iter::from_fn(move || {
        (!input.0.is_empty()).then(|| decode(&mut input).inspect_err(|_| input.0 = &[]))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_and_changes_come_back_exactly() {
        let values = [
            SqliteValue::Null,
            SqliteValue::Integer(i64::MIN),
            SqliteValue::Integer(i64::MAX),
            SqliteValue::Real((-0.0f64).to_bits()),
            SqliteValue::Text(b"\xff\0"),
            SqliteValue::Blob(b""),
            SqliteValue::Absent,
        ];
        let mut encoded = Vec::new();
        values.iter().for_each(|value| value.encode_into(&mut encoded));
        let row = Row::new(-1, &encoded);
        assert_eq!(row.values().collect::<Result<Vec<_>, _>>().unwrap(), values);

        let changes = [
            Change::Insert { table: "t", after: row },
            Change::Update { table: "ü", before: row, after: Row::new(7, &[]) },
            Change::Delete { table: "", before: row },
            Change::Schema { sql: "DROP TABLE t" },
            Change::ClearCounters,
            Change::Counter { row },
        ];
        let mut bytes = Vec::new();
        changes.iter().for_each(|change| change.encode_into(&mut bytes));
        assert_eq!(Changes::new(&bytes).iter().collect::<Result<Vec<_>, _>>().unwrap(), changes);
    }

    #[test]
    fn an_unknown_note_is_passed_over_but_an_unknown_change_is_refused() {
        let bytes = [FIRST_NOTE, 1, 0, 0, 0, 9, CLEAR_COUNTERS, 0, 0, 0, 0, 0x7f, 0, 0, 0, 0];
        let unknown = DecodeError::Unknown { what: "change", tag: 0x7f };
        let decoded: Vec<_> = Changes::new(&bytes).iter().collect();
        assert_eq!(decoded, [Ok(Change::ClearCounters), Err(unknown)]);
    }
}
