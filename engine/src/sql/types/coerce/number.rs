//! Reads a value as a number.

use super::Purpose;
use crate::sql::error::Result;
use crate::sql::types::{DataType, Datum, Decimal, Environment, Operand};

impl Operand<'_> {
    /// The value where an integer is expected, such as a length. It is within 64 bits, signed or not.
    pub fn integer(&self, environment: &Environment) -> Result<i128> {
        match &self.datum {
            Datum::Integer(it) => Ok(*it),
            _ => Ok(self.double(environment)?.round() as i128),
        }
    }

    pub fn double(&self, environment: &Environment) -> Result<f64> {
        Ok(self.text(environment)?.trim().parse().unwrap_or(0.0))
    }

    pub fn decimal(&self, environment: &Environment) -> Result<Decimal> {
        Ok(Decimal::parse(&self.text(environment)?).unwrap_or_default())
    }
}

pub(super) fn convert(_: Operand, _: &DataType, _: Purpose, _: &Environment) -> Result<Datum<'static>> {
    todo!()
}
