//! Reads a value as a date or a time.

use super::Purpose;
use crate::sql::error::Result;
use crate::sql::types::{DataType, Datum, Environment, Operand};

pub(super) fn convert(_: Operand, _: &DataType, _: Purpose, _: &Environment) -> Result<Datum<'static>> {
    todo!()
}
