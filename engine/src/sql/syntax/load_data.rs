//! `LOAD DATA LOCAL`.

use super::cursor::Cursor;
use super::lexer::Kind;
use super::tree::{Assignment, ObjectName, Resolution};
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

impl Cursor<'_> {
    /// What follows `LOAD DATA`.
    pub(super) fn load_data(&mut self) -> Result<LoadData> {
        self.eat_any(&["LOW_PRIORITY", "CONCURRENT"]);
        if !self.eat("LOCAL") {
            return Err(SqlError::unsupported("LOAD DATA of a file on the server; use LOCAL"));
        }
        self.expect("INFILE")?;
        let file = self.bytes_constant()?;
        let replaces = self.eat_any(&["REPLACE", "IGNORE"]) == Some("REPLACE");
        let resolution = if replaces { Resolution::Replace } else { Resolution::Ignore };
        self.expect("INTO TABLE")?;
        let table = self.object_name()?;
        self.refuse_any(&["PARTITION"])?;
        let charset = self.eat_any(&["CHARACTER SET", "CHARSET"]);
        let charset = charset.map(|_| Collation::of_charset(&self.name()?)).transpose()?;
        let format = self.file_format()?;
        let mut ignored_lines = 0;
        if self.eat("IGNORE") {
            ignored_lines = self.number()?;
            self.expect_any(&["LINES", "ROWS"])?;
        }
        let targets =
            if self.is("(") { self.optional_list(Self::load_target)? } else { Vec::new() };
        let assignments = if self.eat("SET") { self.assignments()? } else { Vec::new() };
        Ok(LoadData {
            file,
            resolution,
            table,
            charset,
            format,
            ignored_lines,
            targets,
            assignments,
        })
    }

    fn file_format(&mut self) -> Result<FileFormat> {
        let mut format = FileFormat {
            field_terminator: b"\t".into(),
            enclosure: None,
            escape: (!self.quoting.plain_backslashes).then_some(b'\\'),
            line_prefix: Vec::new(),
            line_terminator: b"\n".into(),
        };
        if self.eat_any(&["FIELDS", "COLUMNS"]).is_some() {
            let options = ["TERMINATED BY", "ESCAPED BY", "ENCLOSED BY", "OPTIONALLY ENCLOSED BY"];
            while let Some(option) = self.eat_any(&options) {
                match option {
                    "TERMINATED BY" => format.field_terminator = self.bytes_constant()?,
                    "ESCAPED BY" => format.escape = self.optional_byte()?,
                    _ => format.enclosure = self.optional_byte()?,
                }
            }
        }
        if self.eat("LINES") {
            while let Some(option) = self.eat_any(&["STARTING BY", "TERMINATED BY"]) {
                match option {
                    "STARTING BY" => format.line_prefix = self.bytes_constant()?,
                    _ => format.line_terminator = self.bytes_constant()?,
                }
            }
        }
        if format.field_terminator.is_empty() || format.line_terminator.is_empty() {
            return Err(SqlError::unsupported("an empty TERMINATED BY in LOAD DATA"));
        }
        Ok(format)
    }

    fn optional_byte(&mut self) -> Result<Option<u8>> {
        match self.bytes_constant()?[..] {
            [] => Ok(None),
            [byte] => Ok(Some(byte)),
            _ => Err(Code::BadFieldSeparator.error("ENCLOSED BY and ESCAPED BY take one byte")),
        }
    }

    fn load_target(&mut self) -> Result<LoadTarget> {
        Ok(match self.kind(0) {
            Some(Kind::UserVariable) => LoadTarget::Variable(self.variable()),
            _ => LoadTarget::Column(self.column_name()?.name),
        })
    }
}
