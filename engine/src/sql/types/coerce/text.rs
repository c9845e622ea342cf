//! Reads a value as text or as bytes.

use std::borrow::Cow;

use super::Purpose;
use crate::sql::error::Result;
use crate::sql::types::{Datum, Environment, Operand, Type};

impl Operand<'_> {
    /// The value as a client would see it.
    pub fn text(&self, _: &Environment) -> Result<Cow<'_, str>> {
        let digits = self.of.data_type.fraction_digits();
        Ok(match &self.datum {
            Datum::Null => "".into(),
            Datum::Integer(it) => it.to_string().into(),
            Datum::Decimal(it) => it.to_string().into(),
            Datum::Double(it) => it.to_string().into(),
            Datum::Text(it) => Cow::Borrowed(it),
            Datum::Bytes(it) => String::from_utf8_lossy(it),
            Datum::Date(it) => it.to_string().into(),
            Datum::DateTime(it) => it.text(digits).into(),
            Datum::Time(it) => it.text(digits).into(),
            Datum::Json(it) => it.to_string().into(),
        })
    }

    /// The bytes of the value in its own character set.
    pub fn bytes(&self, environment: &Environment) -> Result<Cow<'_, [u8]>> {
        match &self.datum {
            Datum::Bytes(it) => Ok(Cow::Borrowed(it)),
            _ => Ok(self.text(environment)?.into_owned().into_bytes().into()),
        }
    }
}

pub(super) fn convert<'a>(_: Operand<'a>, _: &Type, _: Purpose, _: &Environment) -> Result<Datum<'a>> {
    todo!()
}
