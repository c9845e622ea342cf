//! MySQL's conversions: those that an operator makes unasked, `CAST`, and storing in a column.
//!
//! Each submodule gives [`Operand`] the methods that read it as one kind of value. They take an operand
//! that is not NULL.

mod collation;
mod json;
mod number;
mod text;
mod time;

pub(in crate::sql) use number::{WORKING_DIGITS, double_text};

use super::{DataType, Datum, Environment, Operand, Type};
use crate::sql::error::Result;

/// Why a value is converted, which decides what happens to one that does not fit.
#[derive(Clone, Copy, Debug)]
pub(in crate::sql) enum Purpose<'a> {
    Cast,
    /// For a column of this name, in a row that counts from 1.
    Store {
        column: &'a str,
        row: u64,
    },
}

impl<'a> Operand<'a> {
    pub fn convert(
        self,
        to: &Type,
        purpose: Purpose,
        environment: &Environment,
    ) -> Result<Datum<'a>> {
        match &to.data_type {
            _ if self.is_null() => Ok(Datum::Null),
            DataType::Any | DataType::Null => Ok(self.datum),
            DataType::Json => json::convert(self, purpose, environment),
            string if string.is_text() || string.is_binary() => {
                text::convert(self, to, purpose, environment)
            }
            temporal if temporal.is_temporal() || *temporal == DataType::Year => {
                time::convert(self, temporal, purpose, environment)
            }
            numeric => number::convert(self, numeric, purpose, environment),
        }
    }
}
