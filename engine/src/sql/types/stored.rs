//! Takes a value out of the form that SQLite holds it in, and puts it back.

use std::borrow::Cow;

use super::json::Json;
use super::time::{Date, DateTime, Time, TimeZone};
use super::{
    Coercibility, Collation, DataType, Datum, Decimal, FLOAT_DIGITS, MAX_DECIMAL_DIGITS, Operand,
    Type, Value, double_text,
};

/// The most digits after the point that MySQL gives a computed decimal.
pub(in crate::sql) const MAX_COMPUTED_SCALE: u8 = 30;
/// The length of a string whose length is not known, and which a client should not take for a `TEXT`.
const UNKNOWN_LENGTH: u32 = 16383;

impl Type {
    /// The type of a value that a client sent. Many values share one, so that they share a plan.
    pub fn of_value(value: &Value) -> Type {
        let data_type = match value {
            Value::Null => return Type::of(DataType::Null),
            Value::Integer(_) => DataType::BIGINT,
            Value::Real(_) => DataType::Double,
            Value::Text(_) => DataType::Varchar(UNKNOWN_LENGTH),
            Value::Blob(_) => DataType::Varbinary(UNKNOWN_LENGTH),
            Value::Decimal(digits) if digits.parse::<u64>().is_ok() => DataType::UNSIGNED,
            Value::Decimal(digits) => match DataType::of_digits(digits) {
                DataType::Decimal { precision, scale } if precision <= FLOAT_DIGITS => {
                    DataType::Decimal { precision: FLOAT_DIGITS, scale }
                }
                DataType::Decimal { scale, .. } => {
                    DataType::Decimal { precision: MAX_DECIMAL_DIGITS, scale }
                }
                other => other,
            },
        };
        Type { nullable: false, ..Type::of(data_type) }
    }

    /// The same type, as text from a client whose connection has this collation.
    pub fn sent_in(self, collation: Collation) -> Type {
        let is_text = self.data_type.is_text() && self.coercibility == Coercibility::Literal;
        // A connection that speaks `binary` still sends text.
        if is_text && collation != Collation::BINARY { Type { collation, ..self } } else { self }
    }
}

impl DataType {
    /// The type of an exact number with these digits.
    pub(in crate::sql) fn of_digits(digits: &str) -> DataType {
        let Some(exact) = Decimal::parse(digits) else { return DataType::Double };
        let scale = exact.scale().min(MAX_COMPUTED_SCALE.into());
        match u8::try_from(exact.whole_digits().max(1) + scale) {
            Ok(precision @ ..=MAX_DECIMAL_DIGITS) => {
                DataType::Decimal { precision, scale: scale as u8 }
            }
            _ => DataType::Double,
        }
    }

    /// Puts a value as a client sees it into this type's stored form.
    pub(in crate::sql) fn as_stored<'a>(&self, value: Value<'a>) -> Value<'a> {
        match value {
            Value::Decimal(digits) if self.is_wide_decimal() => Value::Text(digits),
            Value::Decimal(digits) => match digits.parse::<i128>() {
                Ok(whole) if self.integer_range().is_some() => stored_integer(whole),
                _ => Value::Real(digits.parse().unwrap_or_default()),
            },
            Value::Blob(_) if matches!(self, DataType::Bit(_)) => match self.whole(&value) {
                Some(whole) => stored_integer(whole),
                None => value,
            },
            other => other,
        }
    }

    /// The meaning of a stored value, or the value back if it is not of this type.
    pub(in crate::sql) fn decode<'a>(
        &self,
        stored: Value<'a>,
        zone: &TimeZone,
    ) -> Result<Datum<'a>, Value<'a>> {
        let datum = match (self, stored) {
            (_, Value::Null) => Datum::Null,
            (DataType::Json, Value::Text(text)) => {
                Datum::Json(Json::parse(&text).map_err(|_| Value::Text(text))?)
            }
            (_, Value::Text(text)) if self.is_text() => Datum::Text(text),
            (_, Value::Blob(bytes)) if self.is_binary() => Datum::Bytes(bytes),
            (_, Value::Integer(number)) if self.integer_range().is_some() => {
                Datum::Integer(number.into())
            }
            (_, stored) => self.parse_stored(&stored, zone).ok_or(stored)?,
        };
        Ok(datum)
    }

    fn parse_stored(&self, stored: &Value, zone: &TimeZone) -> Option<Datum<'static>> {
        Some(match (self, stored) {
            (_, Value::Integer(_) | Value::Real(_)) if self.is_float() => {
                Datum::Double(stored.real()?)
            }
            (DataType::Decimal { scale, .. }, _) => {
                let exact = Decimal::from_value(stored)?;
                // Only a wide decimal keeps digits beyond its scale.
                let keeps_digits = self.is_wide_decimal() && exact.scale() > (*scale).into();
                Datum::Decimal(if keeps_digits { exact } else { exact.round((*scale).into()) })
            }
            (_, Value::Blob(_)) => Datum::Integer(self.wide_integer(stored)?),
            (DataType::Date, Value::Text(text)) => Datum::Date(Date::from_stored(text)?),
            (DataType::Time(_), Value::Text(text)) => Datum::Time(Time::from_stored(text)?),
            (DataType::DateTime(_), Value::Text(text)) => {
                Datum::DateTime(DateTime::from_stored(text)?)
            }
            (DataType::Timestamp(_), Value::Text(text)) => {
                Datum::DateTime(zone.from_utc(DateTime::from_stored(text)?))
            }
            _ => return None,
        })
    }

    /// The stored form of a value of this type.
    pub(in crate::sql) fn encode<'a>(&self, datum: Datum<'a>, zone: &TimeZone) -> Value<'a> {
        match (self, datum) {
            (_, Datum::Null) => Value::Null,
            (_, Datum::Integer(whole)) if self.is_wide_decimal() => whole.to_string().into(),
            (DataType::Any, Datum::Integer(whole)) => {
                i64::try_from(whole).map_or(Value::Real(whole as f64), Value::Integer)
            }
            (_, Datum::Integer(whole)) => stored_integer(whole),
            (_, Datum::Decimal(exact)) if self.is_wide_decimal() => exact.to_string().into(),
            (_, Datum::Decimal(exact)) => {
                let rounded = match self {
                    DataType::Decimal { scale, .. } => exact.round((*scale).into()),
                    _ => exact,
                };
                Value::Real(rounded.to_string().parse().unwrap_or_default())
            }
            (_, Datum::Double(number)) => Value::Real(number),
            (_, Datum::Text(text)) => Value::Text(text),
            (_, Datum::Bytes(bytes)) => Value::Blob(bytes),
            (_, Datum::Date(date)) => date.stored().into(),
            (DataType::Timestamp(_), Datum::DateTime(at)) => zone.to_utc(at).stored().into(),
            (_, Datum::DateTime(at)) => at.stored().into(),
            (_, Datum::Time(time)) => time.stored().into(),
            (_, Datum::Json(json)) => json.to_string().into(),
        }
    }

    /// Whether a client that is told this type can be sent the stored value without loss.
    pub(in crate::sql) fn describes(&self, value: &Value) -> bool {
        if let Some((least, greatest)) = self.integer_range() {
            let is_number = matches!(value, Value::Integer(_)) || self.exceeds_integer();
            return is_number && value.whole().is_some_and(|it| (least..=greatest).contains(&it));
        }
        match (self, value) {
            (DataType::Float, Value::Real(real)) => {
                let single = *real as f32;
                f64::from(single) == *real || single.to_string().parse() == Ok(*real)
            }
            (_, Value::Text(_)) if self.is_text() || self.is_binary() => true,
            (_, Value::Blob(_)) => self.is_binary(),
            _ => self.parse_stored(value, &TimeZone::UTC).is_some(),
        }
    }

    /// A stored value that this type [describes](Self::describes), as a client sees it. A `TIMESTAMP` must
    /// be in the session's time zone already.
    pub fn for_client<'a>(&self, value: Value<'a>) -> Value<'a> {
        if self.is_text()
            || matches!(self, DataType::Int { .. }) && matches!(value, Value::Integer(_))
        {
            return value;
        }
        if let (DataType::Year, Value::Integer(0)) = (self, &value) {
            return "0000".into();
        }
        if let (DataType::Bit(bits), Some(whole)) = (self, self.whole_bits(&value)) {
            let bytes = &whole.to_be_bytes()[16 - usize::from(bits.div_ceil(8))..];
            return Value::Blob(bytes.to_vec().into());
        }
        let digits = self.fraction_digits();
        match (self, self.parse_stored(&value, &TimeZone::UTC)) {
            (DataType::Decimal { scale, .. }, Some(Datum::Decimal(exact))) => {
                Value::Decimal(exact.round((*scale).into()).to_string().into())
            }
            (_, Some(Datum::Integer(whole))) => Value::Decimal(whole.to_string().into()),
            (_, Some(Datum::Double(number))) => Value::Real(number),
            (_, Some(Datum::DateTime(at))) => at.text(digits).into(),
            (_, Some(Datum::Time(time))) => time.text(digits).into(),
            _ => value,
        }
    }

    fn whole_bits(&self, value: &Value) -> Option<i128> {
        matches!(self, DataType::Bit(_)).then(|| value.whole())?
    }

    /// The text of a floating-point value of this type.
    pub fn real_text(&self, number: f64) -> String {
        match self {
            DataType::Float | DataType::ScaledFloat { .. } => {
                Operand { datum: Datum::Double(number), of: &Type::of(self.clone()) }.number_text()
            }
            _ => double_text(number),
        }
    }
}

/// An integer beyond SQLite's is a blob of 20 right-aligned digits, which sorts after every integer.
pub(super) fn stored_integer(number: i128) -> Value<'static> {
    let wide = |_| Value::Blob(Cow::Owned(format!("{number:>20}").into_bytes()));
    i64::try_from(number).map_or_else(wide, Value::Integer)
}
