//! The values of system variables, as they are read and as `SET` gives them.

use std::borrow::Cow;
use std::fmt;
use std::ops::RangeInclusive;

use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::{Coercibility, Collation, DataType, Severity, Type, Value, Warnings};

const MAX_SETTING_BYTES: usize = 1000;

#[derive(Clone)]
pub(in crate::sql) enum VariableValue {
    Null,
    Switch(bool),
    Number(u64),
    /// It is shown in seconds.
    Micros(i64),
    Text(Cow<'static, str>),
}

pub(super) const fn text(text: &'static str) -> VariableValue {
    VariableValue::Text(Cow::Borrowed(text))
}

impl From<String> for VariableValue {
    fn from(text: String) -> VariableValue {
        VariableValue::Text(text.into())
    }
}

impl VariableValue {
    /// The value as an expression gives it.
    pub fn typed(self) -> (Value<'static>, Type) {
        let of_text = Type {
            collation: Collation::SYSTEM,
            coercibility: Coercibility::SystemConstant,
            ..Type::of(DataType::Varchar(21845))
        };
        match self {
            VariableValue::Null => (Value::Null, of_text),
            VariableValue::Switch(is_on) => (is_on.into(), Type::of(DataType::BIGINT)),
            VariableValue::Number(number) => (number.into(), Type::of(DataType::UNSIGNED)),
            VariableValue::Micros(_) => {
                let digits = self.to_string();
                let of = Type::of(DataType::of_digits(&digits));
                (Value::Decimal(digits.into()), of)
            }
            VariableValue::Text(text) => (Value::Text(text), of_text),
        }
    }
}

/// Spells the value as `SHOW VARIABLES` does.
impl fmt::Display for VariableValue {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            VariableValue::Null => Ok(()),
            VariableValue::Switch(is_on) => out.write_str(if *is_on { "ON" } else { "OFF" }),
            VariableValue::Number(number) => write!(out, "{number}"),
            VariableValue::Micros(micros) => {
                write!(out, "{}.{:06}", micros / 1_000_000, micros % 1_000_000)
            }
            VariableValue::Text(text) => out.write_str(text),
        }
    }
}

/// The value that a `SET` gives to a system variable.
pub(super) struct Given<'a> {
    /// The variable's name, as the client wrote it.
    pub name: &'a str,
    /// `None` is NULL.
    pub text: Option<Cow<'a, str>>,
    warnings: &'a mut Warnings,
}

impl<'a> Given<'a> {
    pub fn new(name: &'a str, value: &'a Value, warnings: &'a mut Warnings) -> Result<Given<'a>> {
        let text = match value {
            Value::Blob(bytes) => Some(String::from_utf8_lossy(bytes)),
            value => value.text(),
        };
        if text.as_ref().is_some_and(|text| text.len() > MAX_SETTING_BYTES) {
            return Err(Code::BadVariableValue.error(format!("the value for '{name}' is too long")));
        }
        Ok(Given { name, text, warnings })
    }

    pub fn refusal(&self) -> SqlError {
        let text = self.text.as_deref().unwrap_or("NULL");
        Code::BadVariableValue
            .error(format!("Variable '{}' can't be set to the value of '{text}'", self.name))
    }

    pub fn text(&self) -> Result<&str> {
        self.text.as_deref().ok_or_else(|| self.refusal())
    }

    pub fn switch(&self) -> Result<bool> {
        match &*self.text()?.to_ascii_uppercase() {
            "ON" | "1" | "TRUE" => Ok(true),
            "OFF" | "0" | "FALSE" => Ok(false),
            _ => Err(self.refusal()),
        }
    }

    /// As in MySQL, a number outside `range` becomes the nearest one inside it, with a warning.
    pub fn number(self, range: RangeInclusive<u64>) -> Result<u64> {
        let name = self.name;
        let given: i128 = self.text.and_then(|text| text.parse().ok()).ok_or_else(|| {
            Code::BadVariableType.error(format!("Incorrect argument type to variable '{name}'"))
        })?;
        let number = given.clamp((*range.start()).into(), (*range.end()).into());
        if number != given {
            let message = format!("Truncated incorrect {name} value: '{given}'");
            self.warnings.add(Severity::Warning, Code::BadTime.error(message));
        }
        Ok(number as u64)
    }

    pub fn of_same_kind(self, model: &VariableValue) -> Result<VariableValue> {
        Ok(match model {
            VariableValue::Switch(_) => VariableValue::Switch(self.switch()?),
            VariableValue::Number(_) => VariableValue::Number(self.number(0..=u64::MAX)?),
            VariableValue::Null | VariableValue::Micros(_) | VariableValue::Text(_) => {
                self.text.map_or(VariableValue::Null, |text| text.into_owned().into())
            }
        })
    }
}
