//! Which kind of arithmetic an operand calls for, and the ranges of the results.

use crate::sql::builtins::functions::{Binding, Call};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::{DataType, Datum, MAX_DECIMAL_DIGITS, Operand, Type};

/// Of two domains that meet, the later one wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::sql::builtins::functions) enum Domain {
    Signed,
    Unsigned,
    Decimal,
    Double,
    /// Each value decides. No running operand has this domain.
    Dynamic,
}

impl Domain {
    pub fn of(data_type: &DataType) -> Domain {
        match data_type {
            DataType::Any | DataType::Number => Domain::Dynamic,
            DataType::Int { unsigned: true, .. } | DataType::Bit(_) | DataType::Year => {
                Domain::Unsigned
            }
            DataType::Int { .. } | DataType::Integer | DataType::Boolean | DataType::Truth => {
                Domain::Signed
            }
            DataType::Decimal { .. } => Domain::Decimal,
            temporal if temporal.fraction_digits() > 0 => Domain::Decimal,
            temporal if temporal.is_temporal() => Domain::Signed,
            _ => Domain::Double,
        }
    }

    /// The domain in a function of one number, which takes a date or a time as a float.
    pub fn of_lone(data_type: &DataType) -> Domain {
        if data_type.is_temporal() { Domain::Double } else { Domain::of(data_type) }
    }

    /// Decides a dynamic domain by the operand's value.
    fn decided(self, operand: &Operand) -> Domain {
        match (self, &operand.datum) {
            (Domain::Dynamic, Datum::Integer(_)) => Domain::Signed,
            (Domain::Dynamic, _) => Domain::Double,
            _ => self,
        }
    }

    pub fn of_operand(operand: &Operand) -> Domain {
        Domain::of(&operand.of.data_type).decided(operand)
    }

    pub fn of_lone_operand(operand: &Operand) -> Domain {
        Domain::of_lone(&operand.of.data_type).decided(operand)
    }

    /// The type of a result in this domain, which is `decimal` if the result is one.
    pub fn data_type(self, decimal: DataType) -> DataType {
        match self {
            Domain::Signed => DataType::BIGINT,
            Domain::Unsigned => DataType::UNSIGNED,
            Domain::Decimal => decimal,
            Domain::Double => DataType::Double,
            Domain::Dynamic => DataType::Any,
        }
    }

    /// Like [`Domain::data_type`], for an operation whose float keeps the fixed scale of its operands.
    pub fn scaled_type(self, decimal: DataType, binding: &Binding, more_digits: u8) -> DataType {
        let types = binding.arguments.iter().map(|it| &it.of.data_type);
        match self {
            Domain::Double if types.clone().any(DataType::is_float) => {
                DataType::float_of(types, more_digits)
            }
            _ => self.data_type(decimal),
        }
    }

    /// Checks that an integer result is within the domain. `None` stands for one beyond 128 bits.
    pub(super) fn integer(
        self,
        number: Option<i128>,
        operation: &str,
        call: &Call,
    ) -> Result<Datum<'static>> {
        let (fitted, kind) = match self {
            Domain::Unsigned => (number.filter(|it| u64::try_from(*it).is_ok()), "BIGINT UNSIGNED"),
            _ => (number.filter(|it| i64::try_from(*it).is_ok()), "BIGINT"),
        };
        fitted.map(Datum::Integer).ok_or_else(|| out_of_range(kind, operation, call))
    }
}

/// A `DECIMAL` with room for so many digits on each side of the point, as far as MySQL has any.
pub(in crate::sql::builtins::functions) fn decimal_type(whole_digits: u8, scale: u8) -> DataType {
    DataType::Decimal { precision: (whole_digits + scale).clamp(1, MAX_DECIMAL_DIGITS), scale }
}

/// The type of a result that is NULL only if an argument is.
pub(super) fn null_if_any(data_type: DataType, binding: &Binding) -> Type {
    Type { nullable: binding.arguments.iter().any(|it| it.of.nullable), ..Type::of(data_type) }
}

pub(super) fn finite(number: f64, operation: &str, call: &Call) -> Result<Datum<'static>> {
    if number.is_finite() {
        Ok(Datum::Double(number))
    } else {
        Err(out_of_range("DOUBLE", operation, call))
    }
}

/// MySQL's message quotes the expression. A running call knows only its values, so this one quotes those.
pub(super) fn out_of_range(kind: &str, operation: &str, call: &Call) -> SqlError {
    let excerpt = |operand: &Operand| -> String {
        operand.text(call.environment).unwrap_or_default().chars().take(90).collect()
    };
    let values: Vec<String> = call.arguments.iter().map(excerpt).collect();
    let expression = match &values[..] {
        [left, right] if !operation.starts_with(char::is_lowercase) => {
            format!("({left} {operation} {right})")
        }
        _ => format!("{operation}({})", values.join(",")),
    };
    Code::ResultOutOfRange.error(format!("{kind} value is out of range in '{expression}'"))
}
