//! `LOAD DATA LOCAL`: the lines of a client's file, and the `INSERT` that stores each of them.

use super::MAX_PACKET_BYTES;
use super::bind::{Context, implicit_default};
use super::error::{Code, Result, SqlError};
use super::query::Query;
use super::rows::scratch_failed;
use super::schema::{Column, ShownDefault, Table, TableName};
use super::syntax::tree::{Expr, Insert, InsertedRows, Resolution, RowStatement};
use super::syntax::{FileFormat, LoadData, LoadTarget};
use super::types::{SqlMode, Value};
use crate::store::Spool;

/// The terminators and the prefix are looked for at each byte of a file.
const MAX_MARK_BYTES: usize = 256;

/// What a column gets from a line that is too short to reach it. MySQL leaves out a declared default here.
fn unreached(column: Option<&Column>) -> Expr {
    match column.and_then(|it| Some((it, &it.default.as_ref()?.shown))) {
        None | Some((_, ShownDefault::Constant(Value::Null))) => Expr::Default(None),
        Some((column, ShownDefault::Constant(_))) => Expr::Literal(implicit_default(column)),
        Some(_) => Expr::Literal(Value::Null),
    }
}

pub(crate) struct FileLoad {
    pub(super) data: LoadData,
    pub(super) table: TableName,
    pub(super) context: Context,
}

impl FileLoad {
    pub(super) fn new(data: LoadData, context: &Context) -> Result<FileLoad> {
        let mut assigned = data.assignments.iter().flat_map(|it| &it.columns);
        let is_loaded = |name: &str| {
            let is_it = |it: &LoadTarget| matches!(it, LoadTarget::Column(it) if it.eq_ignore_ascii_case(name));
            data.targets.is_empty() || data.targets.iter().any(is_it)
        };
        if assigned.any(|column| is_loaded(&column.name)) {
            return Err(SqlError::unsupported(
                "LOAD DATA that sets a column which it also loads; load that field into a @variable",
            ));
        }
        let FileFormat { line_prefix, line_terminator, field_terminator, .. } = &data.format;
        if line_terminator == field_terminator {
            return Err(SqlError::unsupported(
                "LOAD DATA with one terminator for fields and lines",
            ));
        }
        if [line_prefix, line_terminator, field_terminator]
            .iter()
            .any(|it| it.len() > MAX_MARK_BYTES)
        {
            return Err(SqlError::unsupported(format!(
                "LOAD DATA with a terminator or a prefix of more than {MAX_MARK_BYTES} bytes"
            )));
        }
        Ok(FileLoad { table: context.table_name(&data.table)?, data, context: context.clone() })
    }

    /// Whether a bad line fails the statement, which it does only with `REPLACE`.
    pub(super) fn is_strict(&self) -> bool {
        self.data.resolution == Resolution::Replace && self.context.mode.contains(SqlMode::STRICT)
    }

    /// The name of the file on the client's machine.
    pub fn file_name(&self) -> &[u8] {
        &self.data.file
    }

    /// The `INSERT` for a line with this many `fields`, which are its parameters.
    pub(super) fn insert(
        &self,
        targets: &[LoadTarget],
        fields: usize,
        table: Option<&Table>,
    ) -> Result<Query> {
        let mut columns = Vec::new();
        let mut row = Vec::new();
        for (index, target) in targets.iter().enumerate() {
            if let LoadTarget::Column(name) = target {
                columns.push(name.clone());
                let column = table.and_then(|table| table.column(name));
                row.push(if index < fields { Expr::Parameter(index) } else { unreached(column) });
            }
        }
        for assignment in &self.data.assignments {
            columns.extend(assignment.columns.iter().map(|column| column.name.clone()));
            row.push(assignment.value.clone());
        }
        let insert = Insert {
            with: Vec::new(),
            resolution: self.data.resolution,
            table: self.data.table.clone().into(),
            columns,
            rows: InsertedRows::Values(vec![row]),
            row_alias: None,
            on_duplicate: Vec::new(),
            on_conflict: Vec::new(),
            returning: Vec::new(),
        };
        Query::new(RowStatement::Insert(insert.into()), &self.context)
    }
}

/// The fields of one line. `None` is NULL.
pub(super) type Line = Vec<Option<Vec<u8>>>;

pub(super) struct LineReader<'a> {
    format: &'a FileFormat,
    file: Spool,
    buffer: Vec<u8>,
    /// Where the unread part of `buffer` starts.
    at: usize,
}

impl<'a> LineReader<'a> {
    pub fn new(format: &'a FileFormat, file: Spool) -> LineReader<'a> {
        LineReader { format, file, buffer: Vec::new(), at: 0 }
    }

    /// Reads the next line, and keeps its first `most_fields` fields. Returns `None` after the last line.
    pub fn next_line(&mut self, most_fields: usize) -> Result<Option<Line>> {
        let FileFormat { line_prefix, line_terminator, field_terminator, .. } = self.format;
        while !self.eat(line_prefix)? {
            if self.next_byte()?.is_none() {
                return Ok(None);
            }
        }
        if self.ahead(1)?.is_empty() {
            return Ok(None);
        }
        let mut line = Line::new();
        let mut room_bytes = MAX_PACKET_BYTES;
        loop {
            let field = self.field(room_bytes)?;
            if line.len() < most_fields {
                room_bytes -= field.as_ref().map_or(0, Vec::len).min(room_bytes);
                line.push(field);
            }
            if self.eat(line_terminator)? || !self.eat(field_terminator)? {
                return Ok(Some(line));
            }
        }
    }

    /// Passes over a line of `IGNORE n LINES`, in which quotes mean nothing. Returns whether there was one.
    pub fn skip_line(&mut self) -> Result<bool> {
        let format = self.format;
        while !self.eat(&format.line_terminator)? {
            match self.next_byte()? {
                None => return Ok(false),
                byte if byte == format.escape => drop(self.next_byte()?),
                Some(_) => {}
            }
        }
        Ok(true)
    }

    /// Reads a field, up to the terminator that follows it.
    fn field(&mut self, room_bytes: usize) -> Result<Option<Vec<u8>>> {
        let FileFormat { enclosure, escape, .. } = *self.format;
        let quote = match enclosure {
            Some(quote) if self.eat(&[quote])? => Some(quote),
            _ => None,
        };
        let mut field = Vec::new();
        let mut has_null_escape = false;
        while quote.is_some() || !self.is_at_end_of_field()? {
            let Some(byte) = self.next_byte()? else {
                // A quote that is never closed is a part of the value.
                return Ok(Some(quote.into_iter().chain(field).collect()));
            };
            if Some(byte) == escape && escape != enclosure {
                let escaped = self.next_byte()?;
                has_null_escape |= escaped == Some(b'N');
                field.push(escaped.map_or(byte, unescaped));
            } else if Some(byte) == quote && !self.eat(&[byte])? && self.is_at_end_of_field()? {
                break;
            } else {
                field.push(byte);
            }
            if field.len() > room_bytes {
                return Err(Code::TooLong.error("a line of the file exceeds max_allowed_packet"));
            }
        }
        let is_null = has_null_escape && field.len() == 1
            || enclosure.is_some() && quote.is_none() && field == b"NULL";
        Ok((!is_null).then_some(field))
    }

    fn is_at_end_of_field(&mut self) -> Result<bool> {
        let FileFormat { line_terminator, field_terminator, .. } = self.format;
        let ahead = self.ahead(line_terminator.len().max(field_terminator.len()))?;
        Ok(ahead.is_empty()
            || ahead.starts_with(line_terminator)
            || ahead.starts_with(field_terminator))
    }

    fn next_byte(&mut self) -> Result<Option<u8>> {
        let byte = self.ahead(1)?.first().copied();
        self.at += usize::from(byte.is_some());
        Ok(byte)
    }

    fn eat(&mut self, bytes: &[u8]) -> Result<bool> {
        let is_next = self.ahead(bytes.len())?.starts_with(bytes);
        self.at += if is_next { bytes.len() } else { 0 };
        Ok(is_next)
    }

    /// The unread bytes, which are at least `least` unless the file ends sooner.
    fn ahead(&mut self, least: usize) -> Result<&[u8]> {
        while self.buffer.len() - self.at < least
            && let Some(chunk) = self.file.next_chunk().map_err(scratch_failed)?
        {
            self.buffer.drain(..std::mem::take(&mut self.at));
            self.buffer.extend(chunk);
        }
        Ok(&self.buffer[self.at..])
    }
}

fn unescaped(byte: u8) -> u8 {
    match byte {
        b'0' => 0,
        b'b' => 8,
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'Z' => 26,
        other => other,
    }
}
