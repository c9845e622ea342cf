//! What procedures share: reading their arguments, and their usual answer.

use std::fmt::Display;

use super::Procedure;
use crate::log::Position;
use crate::sql::caller::Caller;
use crate::sql::error::{Code, Result};
use crate::sql::rows::Rows;
use crate::sql::types::{DataType, Severity, Value};

/// One `CALL`.
pub(in crate::sql) struct ProcedureCall<'a> {
    pub procedure: &'static Procedure,
    /// The procedure's name, as the client wrote it.
    pub name: &'a str,
    pub arguments: &'a [Value<'a>],
    pub caller: Caller<'a>,
    /// The database whose write lock the caller holds.
    pub locked_database: Option<&'a str>,
    /// A procedure sets this when it changes the server's role, which ends the caller's session.
    pub is_tainted: &'a mut bool,
}

impl<'a> ProcedureCall<'a> {
    pub(super) fn exactly<const N: usize>(&self) -> Result<&'a [Value<'a>; N]> {
        self.arguments.try_into().map_err(|_| {
            Code::ArgumentCount.error(format!(
                "Incorrect number of arguments for PROCEDURE {}({}); expected {N}, got {}",
                self.name,
                self.procedure.parameters,
                self.arguments.len()
            ))
        })
    }

    /// The first `N` arguments, and the one that may follow them.
    pub(super) fn and_optional<const N: usize>(
        &self,
    ) -> Result<(&'a [Value<'a>; N], Option<&'a Value<'a>>)> {
        match self.arguments.split_first_chunk::<N>() {
            Some((required, [optional])) => Ok((required, Some(optional))),
            _ => Ok((self.exactly::<N>()?, None)),
        }
    }

    pub(super) fn is_by_alias(&self) -> bool {
        !self.name.eq_ignore_ascii_case(self.procedure.name)
    }

    pub(super) fn warn(&mut self, message: impl Display) {
        self.caller.warn(Severity::Warning, Code::Other.error(message));
    }
}

/// A count or an id, given as a number or as a string.
pub(super) fn natural(value: &Value, what: &str) -> Result<u64> {
    let number = value.whole().filter(|number| (0..=i64::MAX.into()).contains(number));
    number.map(|number| number as u64).ok_or_else(|| {
        let given = value.excerpt();
        let most = i64::MAX;
        Code::BadArguments
            .error(format!("{what} must be a whole number from 0 to {most}, not '{given}'"))
    })
}

/// A position in the log, given as a number or as `{file:offset}`.
pub(in crate::sql) fn position_argument(value: &Value) -> Result<Position> {
    let split = || {
        let text = value.text()?;
        let (file, offset) = text.trim().trim_matches(['{', '}']).split_once(':')?;
        Position::join(file.trim().parse().ok()?, offset.trim().parse().ok()?)
    };
    let whole =
        || value.whole().and_then(|it| i64::try_from(it).ok()?.try_into().ok()).map(Position);
    whole().or_else(split).ok_or_else(|| {
        let given = value.excerpt();
        Code::BadArguments.error(format!("'{given}' is neither a position nor '{{file:offset}}'"))
    })
}

pub(super) fn success() -> Rows {
    Rows::of([("status", DataType::Integer)], [[Value::Integer(0)]])
}
