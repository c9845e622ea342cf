//! Reads a value as a number.

mod convert;
mod numeral;
mod text;

use std::fmt::Write;

pub(super) use convert::convert;
use numeral::Numeral;
pub(in crate::sql) use numeral::WORKING_DIGITS;
pub(in crate::sql) use text::double_text;

use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::json::Json;
use crate::sql::types::{DataType, Datum, Decimal, Environment, MAX_DECIMAL_DIGITS, Operand};

/// The most characters of a value that a message quotes.
const EXCERPT_LENGTH: usize = 128;

/// What a value amounts to where a number is expected.
enum Reading<'a> {
    Integer(i128),
    Decimal(Decimal),
    Double(f64),
    String(&'a [u8]),
    /// A JSON string. JSON that is neither that, a number nor a Boolean reads as an empty one.
    JsonString(&'a str),
}

impl Operand<'_> {
    /// The value where an integer is expected, such as a length. It is within 64 bits, signed or not.
    pub fn integer(&self, environment: &Environment) -> Result<i128> {
        let (number, complaint) = match self.integer_reading() {
            Reading::Integer(number) => return Ok(number),
            Reading::Double(number) => match number.round_ties_even() as i64 {
                fitted if number.abs() <= i64::MAX as f64 => return Ok(fitted.into()),
                fitted => (fitted.into(), self.truncated("INTEGER")),
            },
            Reading::Decimal(number) => {
                return fit_decimal(&number, &DataType::BIGINT, environment);
            }
            Reading::String(string) => match leading_integer(string) {
                (number, true) => return Ok(number),
                (number, false) => (number, self.truncated("INTEGER")),
            },
            Reading::JsonString(string) => match leading_integer(string.as_bytes()) {
                (number, true) => return Ok(number),
                (number, false) => (number, bad_json("INTEGER")),
            },
        };
        environment.adjusted(complaint).map(|()| number)
    }

    pub fn double(&self, environment: &Environment) -> Result<f64> {
        let (number, complaint) = match self.reading() {
            Reading::Integer(number) => return Ok(number as f64),
            Reading::Decimal(number) => return Ok(number.double()),
            Reading::Double(number) => return Ok(number),
            Reading::String(string) => {
                let numeral = Numeral::of(string);
                let number = numeral.double();
                if numeral.is_complete && number.is_finite() {
                    return Ok(number);
                }
                (number, self.truncated("DOUBLE"))
            }
            Reading::JsonString(string) => {
                let numeral = Numeral::of(string.as_bytes());
                let number = numeral.double();
                if numeral.is_complete && numeral.has_digits() && number.is_finite() {
                    return Ok(number);
                }
                (number, bad_json("DOUBLE"))
            }
        };
        environment.adjusted(complaint).map(|()| number.clamp(f64::MIN, f64::MAX))
    }

    /// The value as a decimal, with any digits that its type does not show.
    pub fn decimal(&self, environment: &Environment) -> Result<Decimal> {
        let (number, complaint) = match self.reading() {
            Reading::Integer(number) => return Ok(Decimal::from_integer(number)),
            Reading::Decimal(number) => return Ok(number),
            Reading::Double(number) => match leading_decimal(double_text(number).as_bytes()) {
                (number, true) => return Ok(number),
                (number, false) => (number, self.truncated("DECIMAL")),
            },
            Reading::String(string) => match leading_decimal(string) {
                (number, true) => return Ok(number),
                (number, false) => (number, self.truncated("DECIMAL")),
            },
            Reading::JsonString(string) => match leading_decimal(string.as_bytes()) {
                (number, true) => return Ok(number),
                (number, false) => (number, bad_json("DECIMAL")),
            },
        };
        environment.adjusted(complaint).map(|()| number)
    }

    /// The value as a condition. JSON is true unless it is the number zero, so even `false` is true.
    pub fn truth(&self, environment: &Environment) -> Result<bool> {
        match &self.datum {
            Datum::Integer(number) => Ok(*number != 0),
            Datum::Json(json) => {
                environment.warn(Code::JsonAsCondition.error(
                    "A JSON value that is used as a condition is compared with the JSON integer 0",
                ));
                let is_number =
                    matches!(json, Json::Integer(_) | Json::Decimal(_) | Json::Double(_));
                Ok(!is_number || self.double(environment)? != 0.0)
            }
            _ => Ok(self.double(environment)? != 0.0),
        }
    }

    fn reading(&self) -> Reading<'_> {
        let fraction = self.of.data_type.fraction_digits();
        let digits = |text: String| Reading::Decimal(Decimal::parse(&text).unwrap_or_default());
        match &self.datum {
            Datum::Null => Reading::Integer(0),
            Datum::Integer(number) => Reading::Integer(*number),
            Datum::Decimal(number) => Reading::Decimal(number.clone()),
            Datum::Double(number) => Reading::Double(*number),
            Datum::Text(text) => match &self.of.data_type {
                DataType::Enum(members) => {
                    let position = members.iter().position(|member| member == text);
                    Reading::Integer(position.map_or(0, |it| it as i128 + 1))
                }
                DataType::Set(members) => {
                    let bit = |part| members.iter().take(64).position(|member| member == part);
                    let bits = text.split(',').filter_map(bit);
                    Reading::Integer(bits.fold(0, |set, bit| set | 1 << bit))
                }
                _ => Reading::String(text.as_bytes()),
            },
            Datum::Bytes(bytes) => Reading::String(bytes),
            Datum::Date(date) => Reading::Integer(date.number().into()),
            Datum::DateTime(time) => digits(time.number_text(fraction)),
            Datum::Time(time) => digits(time.number_text(fraction)),
            Datum::Json(Json::Integer(number)) => Reading::Integer(*number),
            Datum::Json(Json::Decimal(number)) => Reading::Decimal(number.clone()),
            Datum::Json(Json::Double(number)) => Reading::Double(*number),
            Datum::Json(Json::Boolean(truth)) => Reading::Integer((*truth).into()),
            Datum::Json(Json::String(string)) => Reading::JsonString(string),
            Datum::Json(_) => Reading::JsonString(""),
        }
    }

    /// Like [`Operand::reading`], but a time is rounded as a time: 10:59:59.5 is 110000.
    fn integer_reading(&self) -> Reading<'_> {
        match self.datum {
            Datum::DateTime(time) => {
                Reading::Integer(time.rounded(0).unwrap_or(time).number().into())
            }
            Datum::Time(time) => Reading::Integer(time.rounded(0).number().into()),
            _ => self.reading(),
        }
    }

    fn truncated(&self, kind: &str) -> SqlError {
        Code::BadTime.error(format!("Truncated incorrect {kind} value: '{}'", self.excerpt()))
    }

    /// The start of a string or a number, for a message.
    fn excerpt(&self) -> String {
        match &self.datum {
            Datum::Text(text) => text.chars().take(EXCERPT_LENGTH).collect(),
            Datum::Bytes(bytes) => {
                let mut excerpt = String::new();
                for byte in bytes.iter().take(EXCERPT_LENGTH) {
                    let _ = match byte {
                        b' '..=b'~' => excerpt.write_char((*byte).into()),
                        _ => write!(excerpt, "\\x{byte:02X}"),
                    };
                }
                excerpt
            }
            _ => self.number_text(),
        }
    }
}

/// The integer that a string starts with, within 64 bits, and whether the string says exactly that.
fn leading_integer(string: &[u8]) -> (i128, bool) {
    let numeral = Numeral::of_integer(string);
    let number = numeral.integer();
    let fitted = number.clamp(i64::MIN.into(), u64::MAX.into());
    (fitted, numeral.has_digits() && numeral.is_complete && fitted == number)
}

/// The decimal that a string starts with, and whether the string says exactly that.
fn leading_decimal(string: &[u8]) -> (Decimal, bool) {
    let numeral = Numeral::of(string);
    match numeral.decimal() {
        Some(number) => (number, numeral.has_digits() && numeral.is_complete),
        None => (extreme_decimal(MAX_DECIMAL_DIGITS, 0, numeral.is_negative), false),
    }
}

/// The greatest or the least value of a `DECIMAL` type.
fn extreme_decimal(precision: u8, scale: u8, is_negative: bool) -> Decimal {
    let nines = Decimal::from(1).shifted(precision.into()).plus(&Decimal::from(-1));
    if is_negative { nines.negated() } else { nines }.shifted(-i32::from(scale))
}

/// Rounds a decimal to the nearest value of an integer type.
fn fit_decimal(number: &Decimal, to: &DataType, environment: &Environment) -> Result<i128> {
    let nearest = number.nearest_integer();
    let fitted =
        to.integer_range().map_or(nearest, |(least, greatest)| nearest.clamp(least, greatest));
    if fitted != nearest {
        let message = format!("Truncated incorrect DECIMAL value: '{number}'");
        environment.adjusted(Code::BadTime.error(message))?;
    }
    Ok(fitted)
}

fn bad_json(kind: &str) -> SqlError {
    Code::BadJsonCast.error(format!("Invalid JSON value for CAST to {kind}"))
}

impl DataType {
    /// The precision and the scale that values of this type have as decimals. A type that sets no bound on
    /// its digits has the largest that MySQL has.
    pub fn decimal_size(&self) -> (u8, u8) {
        let fraction = self.fraction_digits();
        match self {
            DataType::Decimal { precision, scale } => (*precision, *scale),
            DataType::Null => (1, 0),
            DataType::Int { bytes: 3, .. } => (8, 0),
            DataType::Date => (8, 0),
            DataType::DateTime(_) | DataType::Timestamp(_) => (14 + fraction, fraction),
            DataType::Time(_) => (7 + fraction, fraction),
            _ => match self.integer_range() {
                Some((_, greatest)) => (greatest.max(1).ilog10() as u8 + 1, 0),
                None => (MAX_DECIMAL_DIGITS, 30),
            },
        }
    }
}
