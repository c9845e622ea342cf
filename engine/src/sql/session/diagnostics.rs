//! `SHOW WARNINGS` and `SHOW ERRORS`.

use crate::sql::error::SqlError;
use crate::sql::rows::Rows;
use crate::sql::statement::Diagnostics;
use crate::sql::types::{DataType, Severity, Value, Warnings};

pub(super) fn diagnostics(warnings: &Warnings, asked: Diagnostics) -> Rows {
    let Diagnostics { only_errors, window } = asked;
    let Some((offset, limit)) = window else {
        let (name, count) = match only_errors {
            true => ("@@session.error_count", error_count(warnings)),
            false => ("@@session.warning_count", warnings.count),
        };
        return Rows::of([(name, DataType::UNSIGNED)], [[count.into()]]);
    };
    let shown = warnings.kept.iter().filter(|(level, _)| !only_errors || *level == Severity::Error);
    let rows = shown.skip(offset).take(limit).map(|(level, SqlError { code, message })| {
        [<&str>::from(level).into(), Value::Integer(*code as i64), message.as_str().into()]
    });
    Rows::of(
        [("Level", DataType::Any), ("Code", DataType::Integer), ("Message", DataType::Any)],
        rows,
    )
}

pub(super) fn error_count(warnings: &Warnings) -> u64 {
    warnings.kept.iter().filter(|(level, _)| *level == Severity::Error).count() as u64
}
