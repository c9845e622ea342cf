//! `LOAD DATA LOCAL`.

use super::cursor::Cursor;
use super::lexer::Kind;
use super::tree::{Assignment, ObjectName, Resolution};
use super::write::assignments;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::Collation;

#[derive(Clone, Debug)]
pub(in crate::sql) struct LoadData {
    /// The name of the client's file.
    pub file: Vec<u8>,
    /// With `LOCAL`, MySQL does as for `IGNORE` unless the statement says `REPLACE`.
    pub resolution: Resolution,
    pub table: ObjectName,
    /// The default collation of the file's character set, if one was named.
    pub charset: Option<Collation>,
    pub format: FileFormat,
    pub ignored_lines: u64,
    /// Where each field of a line goes. Empty for all of the table's columns.
    pub targets: Vec<LoadTarget>,
    pub assignments: Vec<Assignment>,
}

/// Neither terminator is empty.
#[derive(Clone, Debug)]
pub(in crate::sql) struct FileFormat {
    pub field_terminator: Vec<u8>,
    pub enclosure: Option<u8>,
    pub escape: Option<u8>,
    pub line_prefix: Vec<u8>,
    pub line_terminator: Vec<u8>,
}

#[derive(Clone, Debug)]
pub(in crate::sql) enum LoadTarget {
    Column(String),
    Variable(String),
}

/// What follows `LOAD DATA`.
pub(super) fn load_data(cursor: &mut Cursor) -> Result<LoadData> {
    cursor.eat_any(&["LOW_PRIORITY", "CONCURRENT"]);
    if !cursor.eat("LOCAL") {
        return Err(SqlError::unsupported("LOAD DATA of a file on the server; use LOCAL"));
    }
    cursor.expect("INFILE")?;
    let file = cursor.bytes_constant()?;
    let replaces = cursor.eat_any(&["REPLACE", "IGNORE"]) == Some("REPLACE");
    let resolution = if replaces { Resolution::Replace } else { Resolution::Ignore };
    cursor.expect("INTO TABLE")?;
    let table = cursor.object_name()?;
    cursor.refuse_any(&["PARTITION"])?;
    let charset = cursor.eat_any(&["CHARACTER SET", "CHARSET"]);
    let charset = charset.map(|_| Collation::of_charset(&cursor.name()?)).transpose()?;
    let format = file_format(cursor)?;
    let mut ignored_lines = 0;
    if cursor.eat("IGNORE") {
        ignored_lines = cursor.number()?;
        cursor.expect_any(&["LINES", "ROWS"])?;
    }
    let targets = if cursor.is("(") { cursor.optional_list(load_target)? } else { Vec::new() };
    let assignments = if cursor.eat("SET") { assignments(cursor)? } else { Vec::new() };
    Ok(LoadData { file, resolution, table, charset, format, ignored_lines, targets, assignments })
}

fn file_format(cursor: &mut Cursor) -> Result<FileFormat> {
    let mut format = FileFormat {
        field_terminator: b"\t".into(),
        enclosure: None,
        escape: (!cursor.quoting.plain_backslashes).then_some(b'\\'),
        line_prefix: Vec::new(),
        line_terminator: b"\n".into(),
    };
    if cursor.eat_any(&["FIELDS", "COLUMNS"]).is_some() {
        let options = ["TERMINATED BY", "ESCAPED BY", "ENCLOSED BY", "OPTIONALLY ENCLOSED BY"];
        while let Some(option) = cursor.eat_any(&options) {
            match option {
                "TERMINATED BY" => format.field_terminator = cursor.bytes_constant()?,
                "ESCAPED BY" => format.escape = optional_byte(cursor)?,
                _ => format.enclosure = optional_byte(cursor)?,
            }
        }
    }
    if cursor.eat("LINES") {
        while let Some(option) = cursor.eat_any(&["STARTING BY", "TERMINATED BY"]) {
            match option {
                "STARTING BY" => format.line_prefix = cursor.bytes_constant()?,
                _ => format.line_terminator = cursor.bytes_constant()?,
            }
        }
    }
    if format.field_terminator.is_empty() || format.line_terminator.is_empty() {
        return Err(SqlError::unsupported("an empty TERMINATED BY in LOAD DATA"));
    }
    Ok(format)
}

fn optional_byte(cursor: &mut Cursor) -> Result<Option<u8>> {
    match cursor.bytes_constant()?[..] {
        [] => Ok(None),
        [byte] => Ok(Some(byte)),
        _ => Err(Code::BadFieldSeparator.error("ENCLOSED BY and ESCAPED BY take one byte")),
    }
}

fn load_target(cursor: &mut Cursor) -> Result<LoadTarget> {
    Ok(match cursor.kind(0) {
        Some(Kind::UserVariable) => LoadTarget::Variable(cursor.variable()),
        _ => LoadTarget::Column(cursor.column_name()?.name),
    })
}
