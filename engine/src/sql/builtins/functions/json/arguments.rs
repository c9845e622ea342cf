//! Reads the arguments of a JSON function, and checks its result.
//!
//! MySQL reads them from left to right and stops at the first that is NULL or wrong. So a bad document is an
//! error even if the path after it is NULL.

use std::borrow::Cow;
use std::fmt;

use crate::sql::MAX_PACKET_BYTES;
use crate::sql::builtins::functions::Call;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::json::{Json, Key, Path};
use crate::sql::types::{Datum, Environment, Operand};

/// Why a function ends without a value.
pub(super) enum Stop {
    Null,
    /// The result would not fit in a packet.
    TooLarge,
    Error(SqlError),
}

pub(super) type Outcome<T> = Result<T, Stop>;

impl From<SqlError> for Stop {
    fn from(error: SqlError) -> Stop {
        Stop::Error(error)
    }
}

impl Stop {
    pub fn result(self, function: &str, environment: &Environment) -> Result<Datum<'static>> {
        match self {
            Stop::Null => {}
            Stop::TooLarge => environment.adjusted(Code::ResultTooLarge.error(format!(
                "Result of {function}() was larger than max_allowed_packet ({MAX_PACKET_BYTES}) - truncated"
            )))?,
            Stop::Error(error) => return Err(error),
        }
        Ok(Datum::Null)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Arguments<'a> {
    pub call: &'a Call<'a>,
    /// The name that errors give.
    pub function: &'static str,
}

pub(super) fn run<'a>(
    call: &'a Call<'a>,
    function: &'static str,
    body: fn(Arguments<'a>) -> Outcome<Datum<'a>>,
) -> Result<Datum<'a>> {
    body(Arguments { call, function }).or_else(|stop| stop.result(function, call.environment))
}

impl<'a> Arguments<'a> {
    pub fn count(self) -> usize {
        self.call.arguments.len()
    }

    pub fn operand(self, index: usize) -> Outcome<&'a Operand<'a>> {
        self.call.arguments.get(index).filter(|it| !it.is_null()).ok_or(Stop::Null)
    }

    pub fn document(self, index: usize) -> Outcome<Cow<'a, Json>> {
        Ok(self.operand(index)?.document(self.function, index + 1)?)
    }

    /// A value to put in a document, where NULL is JSON's null.
    pub fn value(self, index: usize) -> Result<Json> {
        self.call.arguments[index].json(self.call.environment)
    }

    /// Any value but bytes, as text.
    pub fn text(self, index: usize) -> Outcome<Cow<'a, str>> {
        Ok(text(self.operand(index)?, self.call.environment)?)
    }

    pub fn path(self, index: usize) -> Outcome<Path> {
        Ok(Path::parse(&self.text(index)?)?)
    }

    /// A path that matches one value at most.
    pub fn single_path(self, index: usize) -> Outcome<Path> {
        let path = self.path(index)?;
        if path.can_match_many() {
            let message = "In this situation, path expressions may not contain the * and ** tokens or an array range.";
            return Err(Code::JsonWildcard.error(message).into());
        }
        Ok(path)
    }

    /// The part of `document` that an optional path names. [`Path::find`] says what `wraps` means.
    pub fn part(self, document: &Json, index: usize, wraps: bool) -> Outcome<&Json> {
        if index == self.count() {
            return Ok(document);
        }
        self.single_path(index)?.find(document, wraps).pop().ok_or(Stop::Null)
    }

    /// Whether the argument is `'all'` and not `'one'`.
    pub fn is_all(self, index: usize) -> Outcome<bool> {
        let word = self.operand(index)?.text(self.call.environment)?;
        let is_all = word.eq_ignore_ascii_case("all");
        if is_all || word.eq_ignore_ascii_case("one") {
            return Ok(is_all);
        }
        let function = self.function;
        let message =
            format!("The oneOrAll argument to {function} may take these values: 'one' or 'all'.");
        Err(Code::BadOneOrAll.error(message).into())
    }
}

fn text<'a>(operand: &'a Operand, environment: &Environment) -> Result<Cow<'a, str>> {
    match operand.datum {
        Datum::Bytes(_) => Err(SqlError::json_from_bytes()),
        _ => operand.text(environment),
    }
}

pub(super) fn member_name(operand: &Operand, environment: &Environment) -> Result<Key> {
    if operand.is_null() {
        return Err(Code::NullJsonKey.error("JSON documents may not contain NULL member names."));
    }
    Ok(Key(text(operand, environment)?.into_owned()))
}

/// Counts the bytes of a result as it is built.
#[derive(Default)]
pub(super) struct Size(usize);

impl Size {
    pub fn add(&mut self, bytes: usize) -> Outcome<()> {
        self.0 = self.0.saturating_add(bytes);
        if self.0 > MAX_PACKET_BYTES { Err(Stop::TooLarge) } else { Ok(()) }
    }

    /// Counts the text that `printed` stands for, without keeping it.
    pub fn add_text(&mut self, printed: fmt::Arguments) -> Outcome<()> {
        fmt::write(self, printed).map_err(|_| Stop::TooLarge)
    }
}

impl fmt::Write for Size {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.add(text.len()).map_err(|_| fmt::Error)
    }
}

/// Makes a result of a value that may be deeper or larger than any argument was.
pub(super) fn checked(value: Json) -> Outcome<Datum<'static>> {
    value.check_nesting()?;
    Size::default().add_text(format_args!("{value}"))?;
    Ok(Datum::Json(value))
}

pub(super) fn truth(holds: bool) -> Outcome<Datum<'static>> {
    Ok(Datum::Integer(holds.into()))
}
