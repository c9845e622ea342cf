//! What procedures share: reading their arguments, and their usual answer.

use crate::sql::error::{Code, Result};
use crate::sql::rows::Rows;
use crate::sql::types::{DataType, Value};

pub(super) fn exactly<'a, const N: usize>(
    arguments: &'a [Value<'a>],
    usage: &str,
) -> Result<&'a [Value<'a>; N]> {
    arguments.try_into().map_err(|_| {
        let given = arguments.len();
        Code::ArgumentCount.error(format!(
            "Incorrect number of arguments for PROCEDURE {usage}; expected {N}, got {given}"
        ))
    })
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

pub(super) fn success() -> Rows {
    Rows::of([("status", DataType::Integer)], [[Value::Integer(0)]])
}
