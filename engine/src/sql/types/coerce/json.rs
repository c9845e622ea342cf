//! Reads a value as JSON.

use super::Purpose;
use crate::sql::error::Result;
use crate::sql::types::{Datum, Environment, Operand};

pub(super) fn convert(_: Operand, _: Purpose, _: &Environment) -> Result<Datum<'static>> {
    todo!()
}
