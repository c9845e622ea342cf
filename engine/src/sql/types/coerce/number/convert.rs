//! Casts a value to a numeric type, or stores it in a column of one.

use super::{Numeral, Reading, extreme_decimal, fit_decimal};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::{DataType, Datum, Decimal, Environment, Operand, Purpose};

pub(in crate::sql::types::coerce) fn convert(
    value: Operand,
    to: &DataType,
    purpose: Purpose,
    environment: &Environment,
) -> Result<Datum<'static>> {
    let (column, row) = match purpose {
        Purpose::Cast => ("CAST", 1),
        Purpose::Store { column, row } => (column, row),
    };
    let conversion = Conversion { value: &value, to, column, row, environment };
    Ok(match (to, purpose) {
        (DataType::Number, _) => conversion.exact_number()?,
        (DataType::Decimal { precision, scale }, Purpose::Cast) => {
            let rounded = value.decimal(environment)?.round((*scale).into());
            Datum::Decimal(conversion.clamp_decimal(rounded, *precision, *scale)?)
        }
        (DataType::Decimal { precision, scale }, _) => {
            Datum::Decimal(conversion.store_decimal(*precision, *scale)?)
        }
        (DataType::Double, Purpose::Cast) => Datum::Double(value.double(environment)?),
        (DataType::Float, Purpose::Cast) => Datum::Double(conversion.cast_float()?),
        (DataType::Double, _) => Datum::Double(conversion.store_double(f64::MAX)?),
        (DataType::Float, _) => {
            Datum::Double((conversion.store_double(f32::MAX.into())? as f32).into())
        }
        (DataType::ScaledFloat { is_single, precision, scale }, _) => {
            let number = conversion.store_scaled(*precision, *scale)?;
            let single = (number as f32).clamp(f32::MIN, f32::MAX);
            Datum::Double(if *is_single { single.into() } else { number })
        }
        (DataType::Bit(_), _) => Datum::Integer(conversion.store_bits()?),
        (_, Purpose::Cast) => Datum::Integer(conversion.cast_integer()?),
        _ => Datum::Integer(conversion.store_integer()?),
    })
}

struct Conversion<'a> {
    value: &'a Operand<'a>,
    to: &'a DataType,
    column: &'a str,
    row: u64,
    environment: &'a Environment,
}

impl Conversion<'_> {
    fn complaint(&self, code: Code, what: &str) -> SqlError {
        code.error(format!("{what} for column '{}' at row {}", self.column, self.row))
    }

    fn out_of_range(&self) -> Result<()> {
        self.environment.adjusted(self.complaint(Code::OutOfRange, "Out of range value"))
    }

    fn truncated(&self) -> SqlError {
        self.complaint(Code::Truncated, "Data truncated")
    }

    fn incorrect(&self, kind: &str) -> Result<()> {
        let what = format!("Incorrect {kind} value: '{}'", self.value.excerpt());
        self.environment.adjusted(self.complaint(Code::BadValue, &what))
    }

    fn nearest_in_range(&self, number: i128) -> i128 {
        self.to.integer_range().map_or(number, |(least, greatest)| number.clamp(least, greatest))
    }

    fn clamp_integer(&self, number: i128) -> Result<i128> {
        let fitted = self.nearest_in_range(number);
        if fitted != number {
            self.out_of_range()?;
        }
        Ok(fitted)
    }

    /// Takes a number that has the type's scale.
    fn clamp_decimal(&self, number: Decimal, precision: u8, scale: u8) -> Result<Decimal> {
        if number.whole_digits() + u32::from(scale) <= precision.into() {
            return Ok(number);
        }
        self.out_of_range()?;
        Ok(extreme_decimal(precision, scale, number.sign().is_lt()))
    }

    /// A cast keeps an integer's 64 bits and reads them anew, so -1 becomes the greatest unsigned number.
    fn cast_integer(&self) -> Result<i128> {
        let is_unsigned = self.to.exceeds_integer();
        let number = match &self.value.datum {
            Datum::Decimal(number) if is_unsigned && number.sign().is_ge() => {
                fit_decimal(number, self.to, self.environment)?
            }
            _ => self.value.integer(self.environment)?,
        };
        let wrapped = match self.to {
            _ if is_unsigned => (number as u64).into(),
            DataType::Integer | DataType::Int { bytes: 8, .. } => (number as i64).into(),
            _ => return self.clamp_integer(number),
        };
        if wrapped != number
            && let Reading::String(string) = self.value.reading()
            && Numeral::of_integer(string).integer() == number
        {
            self.environment.warn(Code::Other.error(if is_unsigned {
                "Cast to unsigned converted negative integer to its positive complement"
            } else {
                "Cast to signed converted positive out-of-range integer to its negative complement"
            }));
        }
        Ok(wrapped)
    }

    fn cast_float(&self) -> Result<f64> {
        let number = self.value.double(self.environment)?;
        if number.abs() > f32::MAX.into() {
            let message = format!("DOUBLE value is out of range in 'cast({number:e} as float)'");
            return Err(Code::ResultOutOfRange.error(message));
        }
        Ok((number as f32).into())
    }

    fn store_integer(&self) -> Result<i128> {
        let number = match self.value.integer_reading() {
            Reading::Integer(number) => number,
            Reading::Double(number) => number.round_ties_even() as i128,
            // An unsigned column refuses a negative decimal even if it would round to zero.
            Reading::Decimal(number) if number.sign().is_lt() && self.nearest_in_range(-1) == 0 => {
                -1
            }
            Reading::Decimal(number) => number.nearest_integer(),
            Reading::JsonString(_) => self.value.integer(self.environment)?,
            Reading::String(string) => {
                let numeral = Numeral::of(string);
                let number = numeral.integer();
                if !numeral.has_digits() {
                    self.incorrect("integer")?;
                } else if !numeral.is_complete && self.nearest_in_range(number) == number {
                    self.environment.adjusted(self.truncated())?;
                }
                number
            }
        };
        self.clamp_integer(number)
    }

    /// A string gives its bytes, and a number its 64 bits.
    fn store_bits(&self) -> Result<i128> {
        let append =
            |bits: i128, byte: &u8| bits.saturating_mul(256).saturating_add((*byte).into());
        let bits = match (&self.value.datum, self.value.integer_reading()) {
            (Datum::Json(_), _) | (_, Reading::String(_) | Reading::JsonString(_)) => {
                self.value.bytes(self.environment)?.iter().fold(0, append)
            }
            (_, Reading::Integer(number)) => (number as u64).into(),
            (_, Reading::Double(number)) => (number as i64 as u64).into(),
            (_, Reading::Decimal(number)) if number.sign().is_lt() => {
                return self.clamp_integer(-1);
            }
            (_, Reading::Decimal(number)) => number.nearest_integer(),
        };
        if self.environment.is_strict && self.nearest_in_range(bits) != bits {
            return Err(self.complaint(Code::TooLong, "Data too long"));
        }
        self.clamp_integer(bits)
    }

    fn store_decimal(&self, precision: u8, scale: u8) -> Result<Decimal> {
        let beyond =
            |is_negative| Decimal::from(if is_negative { -1 } else { 1 }).shifted(precision.into());
        let number = match self.value.reading() {
            Reading::String(string) => {
                let numeral = Numeral::of(string);
                if !numeral.has_digits() || (!numeral.is_complete && self.environment.is_strict) {
                    self.incorrect("decimal")?;
                } else if !numeral.is_complete {
                    self.environment.note(self.truncated());
                }
                numeral.decimal().unwrap_or_else(|| beyond(numeral.is_negative))
            }
            Reading::Double(number) => {
                Decimal::from_double(number).unwrap_or_else(|| beyond(number < 0.0))
            }
            _ => self.value.decimal(self.environment)?,
        };
        let rounded = number.round(scale.into());
        let fitted = self.clamp_decimal(rounded.clone(), precision, scale)?;
        if fitted == rounded && rounded != number {
            self.environment.note(self.truncated());
        }
        Ok(fitted)
    }

    fn store_double(&self, greatest: f64) -> Result<f64> {
        let number = match self.value.reading() {
            Reading::String(string) => {
                let numeral = Numeral::of(string);
                let number = numeral.double();
                if number.is_finite() && !(numeral.has_digits() && numeral.is_complete) {
                    self.environment.adjusted(self.truncated())?;
                }
                number
            }
            _ => self.value.double(self.environment)?,
        };
        if number.abs() > greatest {
            self.out_of_range()?;
        }
        Ok(number.clamp(-greatest, greatest))
    }

    fn store_scaled(&self, precision: u8, scale: u8) -> Result<f64> {
        let number = self.store_double(f64::MAX)?;
        let unit = 10f64.powi(scale.into());
        let rounded = number.floor() + ((number - number.floor()) * unit).round_ties_even() / unit;
        let greatest = 10f64.powi((precision - scale).into()) - 1.0 / unit;
        if rounded.abs() > greatest {
            self.out_of_range()?;
        }
        Ok(rounded.clamp(-greatest, greatest))
    }

    /// SQLite's `NUMERIC` takes an integer, or a float that equals the digits. It refuses the rest in any mode.
    fn exact_number(&self) -> Result<Datum<'static>> {
        let text = match &self.value.datum {
            Datum::Integer(number) if i64::try_from(*number).is_ok() => {
                return Ok(Datum::Integer(*number));
            }
            Datum::Double(_) | Datum::Bytes(_) => return Ok(self.value.datum.clone().into_owned()),
            Datum::Integer(_) | Datum::Decimal(_) => self.value.number_text().into(),
            _ => self.value.text(self.environment)?,
        };
        let refusal = |code: Code, what: &str| {
            let excerpt: String = text.chars().take(80).collect();
            code.error(format!("{what} for column '{}' ({}): '{excerpt}'", self.column, self.to))
        };
        let exact =
            Decimal::parse(&text).ok_or_else(|| refusal(Code::BadValue, "Incorrect value"))?;
        if let Some(whole) = exact.whole().filter(|whole| i64::try_from(*whole).is_ok()) {
            return Ok(Datum::Integer(whole));
        }
        let nearest = exact.double();
        match Decimal::from_double(nearest) {
            Some(held) if held == exact => Ok(Datum::Double(nearest)),
            Some(_) => Err(refusal(Code::Truncated, "Data would be truncated")),
            None => Err(refusal(Code::OutOfRange, "Out of range value")),
        }
    }
}
