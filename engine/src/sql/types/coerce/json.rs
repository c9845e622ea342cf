//! Reads a value as JSON.

use std::borrow::Cow;

use super::Purpose;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::json::{Json, Malformed};
use crate::sql::types::{DataType, Datum, Environment, Operand};

impl Operand<'_> {
    /// The value as `JSON_ARRAY` takes it: text is a string, whatever it holds, and NULL is JSON's null.
    pub fn json(&self, _: &Environment) -> Result<Json> {
        Ok(match (&self.datum, &self.of.data_type) {
            (Datum::Null, _) => Json::Null,
            (Datum::Integer(it), DataType::Truth) => Json::Boolean(*it != 0),
            (Datum::Integer(it), bit @ DataType::Bit(bits)) => {
                let bytes = (*it as u64).to_be_bytes();
                let unused = bytes.len().saturating_sub(usize::from(bits.div_ceil(8)));
                Json::Opaque(protocol_type(bit), bytes[unused..].to_vec())
            }
            (Datum::Integer(it), _) => Json::Integer(*it),
            (Datum::Decimal(it), _) => Json::Decimal(it.clone()),
            // An imported file may hold an infinity, which JSON has no text for.
            (Datum::Double(it), _) if !it.is_finite() => {
                return Err(SqlError::unsupported("an infinite number in JSON"));
            }
            (Datum::Double(it), _) => Json::Double(*it),
            (Datum::Text(it), _) => Json::String(it.to_string()),
            (Datum::Bytes(it), binary) => Json::Opaque(protocol_type(binary), it.to_vec()),
            (Datum::Date(it), _) => Json::Date(*it),
            (Datum::DateTime(it), _) => Json::DateTime(*it),
            (Datum::Time(it), _) => Json::Time(*it),
            (Datum::Json(it), _) => it.clone(),
        })
    }

    /// The value where a whole document is expected, so text is parsed. The errors name the argument of
    /// `function` at `position`, which counts from 1.
    pub fn document(&self, function: &str, position: usize) -> Result<Cow<'_, Json>> {
        match (&self.datum, self.json_text()) {
            (Datum::Json(it), _) => Ok(Cow::Borrowed(it)),
            (Datum::Bytes(_), _) => Err(SqlError::json_from_bytes()),
            (_, Some(text)) => Json::parse_input(text)
                .map(Cow::Owned)
                .map_err(|it| it.in_argument(function, position)),
            _ => Err(Code::BadJsonType.error(format!(
                "Invalid data type for JSON data in argument {position} to function {function}; \
                 a JSON string or JSON type is required."
            ))),
        }
    }

    /// The text, if the type is one whose values are parsed as documents.
    fn json_text(&self) -> Option<&str> {
        match (&self.datum, &self.of.data_type) {
            (_, DataType::Enum(_) | DataType::Set(_)) => None,
            (Datum::Text(text), _) => Some(text),
            _ => None,
        }
    }
}

impl SqlError {
    pub(in crate::sql) fn json_from_bytes() -> SqlError {
        Code::BadJsonCharset
            .error("Cannot create a JSON value from a string with CHARACTER SET 'binary'.")
    }
}

/// The number that the printed form of bytes names their type by.
fn protocol_type(of: &DataType) -> u8 {
    match of {
        DataType::Bit(_) => 16,
        DataType::Blob("tiny") => 249,
        DataType::Blob("medium") => 250,
        DataType::Blob("long") => 251,
        DataType::Blob(_) => 252,
        DataType::Binary(_) => 254,
        _ => 15,
    }
}

/// Text that is no JSON is an error in every mode, and even under `IGNORE`.
pub(super) fn convert(
    value: Operand,
    purpose: Purpose,
    environment: &Environment,
) -> Result<Datum<'static>> {
    Ok(Datum::Json(match (purpose, value.datum) {
        (_, Datum::Json(it)) => it,
        (Purpose::Cast, datum) => {
            let value = Operand { datum, of: value.of };
            match value.json_text() {
                Some(_) => value.document("cast_as_json", 1)?.into_owned(),
                None => value.json(environment)?,
            }
        }
        (Purpose::Store { column, .. }, Datum::Text(text)) => {
            Json::parse_input(&text).map_err(|it| it.in_column(column))?
        }
        (Purpose::Store { .. }, Datum::Bytes(_)) => return Err(SqlError::json_from_bytes()),
        (Purpose::Store { column, .. }, _) => {
            let reason = "not a JSON text, may need CAST";
            return Err(Malformed::Syntax { reason, position: 0 }.in_column(column));
        }
    }))
}
