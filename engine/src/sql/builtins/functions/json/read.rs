//! Functions that take parts out of a document, or describe it.

use super::arguments::{Arguments, Outcome, Size, Stop, checked, run, truth};
use super::{returns_json, returns_truth, text_type};
use crate::sql::builtins::functions::{Binding, Function, MANY};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::json::{Json, Path};
use crate::sql::types::{Collation, DataType, Datum, Type};

/// The most characters that `JSON_VALUE` returns without a `RETURNING` clause.
const VALUE_LENGTH: u32 = 512;

pub(super) const ALL: &[Function] = &[
    Function::scalar(&["json_extract"], 2..=MANY, returns_json, |call| {
        run(call, "json_extract", extract)
    })
    .taking_null(),
    Function::scalar(&["json_value"], 2..=2, value_type, |call| run(call, "json_value", value))
        .taking_null(),
    Function::scalar(&["json_keys"], 1..=2, returns_json, |call| run(call, "json_keys", keys))
        .taking_null(),
    Function::scalar(&["json_length"], 1..=2, returns_count, |call| {
        run(call, "json_length", length)
    })
    .taking_null(),
    Function::scalar(&["json_depth"], 1..=1, returns_count, |call| {
        run(call, "json_depth", |arguments| Ok(Datum::Integer(depth(&*arguments.document(0)?))))
    }),
    Function::scalar(
        &["json_type"],
        1..=1,
        |_| Ok(text_type(DataType::Varchar(17))),
        |call| run(call, "json_type", type_name),
    ),
    Function::scalar(&["json_valid"], 1..=1, returns_truth, |call| run(call, "json_valid", valid)),
    Function::scalar(
        &["json_pretty"],
        1..=1,
        |_| Ok(text_type(DataType::Text("long"))),
        |call| run(call, "json_pretty", pretty),
    ),
    Function::scalar(&["json_table_rows"], 2..=2, returns_json, |call| {
        run(call, "json_table", table_rows)
    }),
    Function::scalar(&["json_table_value"], 2..=2, returns_json, |call| {
        run(call, "json_table", table_value)
    }),
    Function::scalar(
        &["json_storage_size", "json_storage_free"],
        1..=1,
        |_| Err(no_binary_form()),
        |_| Err(no_binary_form()),
    ),
    Function::scalar(
        &["json_schema_valid", "json_schema_validation_report"],
        2..=2,
        |_| Err(no_schemas()),
        |_| Err(no_schemas()),
    ),
];

fn no_binary_form() -> SqlError {
    SqlError::unsupported(
        "JSON_STORAGE_SIZE and JSON_STORAGE_FREE; JSON is kept as text, so use LENGTH",
    )
}

fn no_schemas() -> SqlError {
    SqlError::unsupported("JSON_SCHEMA_VALID and JSON_SCHEMA_VALIDATION_REPORT")
}

fn returns_count(_: &Binding) -> Result<Type> {
    Ok(Type::of(DataType::BIGINT))
}

fn value_type(_: &Binding) -> Result<Type> {
    Ok(Type { collation: Collation::CODE_POINTS, ..Type::of(DataType::Varchar(VALUE_LENGTH)) })
}

/// The matches come in an array if there could have been several, even if there is only one.
fn extract(arguments: Arguments) -> Outcome<Datum> {
    let document = arguments.document(0)?;
    let mut matches = Vec::new();
    let mut size = Size::default();
    for index in 1..arguments.count() {
        let path = arguments.path(index)?;
        let mut found = path.find(&document, true);
        if arguments.count() == 2 && !path.can_match_many() {
            return Ok(Datum::Json(found.pop().ok_or(Stop::Null)?.clone()));
        }
        for value in found {
            size.add_text(format_args!("{value}, "))?;
            matches.push(value.clone());
        }
    }
    if matches.is_empty() { Err(Stop::Null) } else { checked(Json::Array(matches)) }
}

/// The one value that the path matches, unless that is JSON's null.
fn only_match<'a>(document: &'a Json, path: &Path) -> Outcome<&'a Json> {
    match path.find(document, true)[..] {
        [value] if !matches!(value, Json::Null) => Ok(value),
        _ => Err(Stop::Null),
    }
}

/// It acts as with `NULL ON EMPTY` and `NULL ON ERROR`.
fn value(arguments: Arguments) -> Outcome<Datum> {
    let path = arguments.path(1)?;
    let document = match arguments.document(0) {
        Err(Stop::Error(error)) if error.code == Code::BadJsonArgument => {
            arguments.call.environment.warn(error);
            return Err(Stop::Null);
        }
        other => other?,
    };
    let text = only_match(&document, &path)?.unquoted();
    let fits = text.chars().count() <= VALUE_LENGTH as usize;
    if fits { Ok(Datum::Text(text.into())) } else { Err(Stop::Null) }
}

/// The rows of a `JSON_TABLE`. Each is a string that holds its text, which SQLite's `json_each` leaves as it is.
fn table_rows(arguments: Arguments) -> Outcome<Datum> {
    let document = arguments.document(0)?;
    let mut rows = Vec::new();
    let mut size = Size::default();
    for row in arguments.path(1)?.find(&document, true) {
        let text = row.to_string();
        // A NULL would be taken for a table without rows.
        size.add(text.len())
            .map_err(|_| SqlError::unsupported("a JSON_TABLE of more than 64 MiB"))?;
        rows.push(Json::String(text));
    }
    Ok(Datum::Json(Json::Array(rows)))
}

/// A column of a row that [`table_rows`] printed.
fn table_value(arguments: Arguments) -> Outcome<Datum> {
    let row = Json::parse(&arguments.text(0)?)?;
    Ok(Datum::Json(only_match(&row, &arguments.path(1)?)?.clone()))
}

fn keys(arguments: Arguments) -> Outcome<Datum> {
    let document = arguments.document(0)?;
    let Json::Object(members) = arguments.part(&document, 1, false)? else {
        return Err(Stop::Null);
    };
    Ok(Datum::Json(Json::Array(members.keys().map(|name| Json::String(name.0.clone())).collect())))
}

/// With a path, it is the length of what `JSON_EXTRACT` returns.
fn length(arguments: Arguments) -> Outcome<Datum> {
    let document = arguments.document(0)?;
    let path = if arguments.count() == 2 { arguments.path(1)? } else { Path::default() };
    let length = match &path.find(&document, true)[..] {
        [] => return Err(Stop::Null),
        matches if path.can_match_many() => matches.len(),
        [Json::Object(members)] => members.len(),
        [value, ..] => value.elements().len(),
    };
    Ok(Datum::Integer(length as i128))
}

fn depth(value: &Json) -> i128 {
    1 + value.children().map(depth).max().unwrap_or(0)
}

fn type_name(arguments: Arguments) -> Outcome<Datum> {
    let name = match *arguments.document(0)? {
        Json::Null => "NULL",
        // MySQL's parser takes a number for unsigned once it needs more than 32 bits.
        Json::Integer(it) if it > u32::MAX.into() => "UNSIGNED INTEGER",
        Json::Integer(_) => "INTEGER",
        Json::Decimal(_) => "DECIMAL",
        Json::Double(_) => "DOUBLE",
        Json::String(_) => "STRING",
        Json::Object(_) => "OBJECT",
        Json::Array(_) => "ARRAY",
        Json::Boolean(_) => "BOOLEAN",
        Json::Date(_) => "DATE",
        Json::Time(_) => "TIME",
        Json::DateTime(_) => "DATETIME",
        Json::Opaque(..) => "BLOB",
    };
    Ok(Datum::Text(name.into()))
}

fn valid(arguments: Arguments) -> Outcome<Datum> {
    match arguments.document(0) {
        Err(Stop::Error(error)) if error.code != Code::JsonTooDeep => truth(false),
        other => other.and(truth(true)),
    }
}

fn pretty(arguments: Arguments) -> Outcome<Datum> {
    let document = arguments.document(0)?;
    Size::default().add_text(format_args!("{document:#}"))?;
    Ok(Datum::Text(format!("{document:#}").into()))
}
