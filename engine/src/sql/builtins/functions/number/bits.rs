//! The bit operators. They work on 64 bits, or on every byte if their operands are binary strings.

use super::domain::null_if_any;
use crate::sql::builtins::functions::{Argument, Binding, Call, Function};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::{DataType, Datum, Operand, Type};

pub(super) const ALL: &[Function] = &[
    Function::scalar(&["&"], 2..=2, pair_type, |call| combine(call, |left, right| left & right)),
    Function::scalar(&["|"], 2..=2, pair_type, |call| combine(call, |left, right| left | right)),
    Function::scalar(&["^"], 2..=2, pair_type, |call| combine(call, |left, right| left ^ right)),
    Function::scalar(&["<<"], 2..=2, first_type, |call| shift(call, Direction::Left)),
    Function::scalar(&[">>"], 2..=2, first_type, |call| shift(call, Direction::Right)),
    Function::scalar(&["~"], 1..=1, first_type, invert),
    Function::scalar(&["bit_count"], 1..=1, |it| Ok(null_if_any(DataType::BIGINT, it)), count),
];

fn result_type(operands: &[Argument], binding: &Binding) -> Result<Type> {
    let data_type = match &operands[0].of.data_type {
        _ if !operands.iter().all(|it| it.of.data_type.is_binary()) => DataType::UNSIGNED,
        DataType::Binary(length) => DataType::Varbinary(*length),
        bytes => bytes.clone(),
    };
    Ok(null_if_any(data_type, binding))
}

fn pair_type(binding: &Binding) -> Result<Type> {
    result_type(binding.arguments, binding)
}

fn first_type(binding: &Binding) -> Result<Type> {
    result_type(&binding.arguments[..1], binding)
}

fn word(operand: &Operand, call: &Call) -> Result<u64> {
    Ok(operand.integer(call.environment)? as u64)
}

/// The result of an operation on binary strings. A dynamic operand was taken for a number, since a dynamic
/// result could not hold all 64 bits.
fn binary_result(bytes: Vec<u8>, call: &Call) -> Result<Datum<'static>> {
    if !call.result.data_type.is_binary() {
        return Err(SqlError::unsupported(
            "bit operators on a blob in a column with no type; use CAST(… AS BINARY)",
        ));
    }
    Ok(Datum::Bytes(bytes.into()))
}

pub(in crate::sql::builtins::functions) fn unequal_lengths() -> SqlError {
    Code::UnequalBitOperands.error("Binary operands of bitwise operators must be of equal length")
}

fn combine(call: &Call, operator: fn(u64, u64) -> u64) -> Result<Datum<'static>> {
    let (left, right) = (&call.arguments[0], &call.arguments[1]);
    match (&left.datum, &right.datum) {
        (Datum::Bytes(left), Datum::Bytes(right)) if left.len() != right.len() => {
            Err(unequal_lengths())
        }
        (Datum::Bytes(left), Datum::Bytes(right)) => {
            let pairs = left.iter().zip(right.iter());
            let bytes = pairs.map(|(left, right)| operator((*left).into(), (*right).into()) as u8);
            binary_result(bytes.collect(), call)
        }
        _ => Ok(Datum::Integer(operator(word(left, call)?, word(right, call)?).into())),
    }
}

fn invert<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    match &call.arguments[0].datum {
        Datum::Bytes(bytes) => binary_result(bytes.iter().map(|byte| !byte).collect(), call),
        _ => Ok(Datum::Integer((!word(&call.arguments[0], call)?).into())),
    }
}

#[derive(Clone, Copy)]
enum Direction {
    Left,
    Right,
}

fn shift(call: &Call, direction: Direction) -> Result<Datum<'static>> {
    let distance =
        || Ok::<_, SqlError>(u32::try_from(word(&call.arguments[1], call)?).unwrap_or(u32::MAX));
    let Datum::Bytes(bytes) = &call.arguments[0].datum else {
        let bits = word(&call.arguments[0], call)?;
        let shifted = match direction {
            Direction::Left => bits.unbounded_shl(distance()?),
            Direction::Right => bits.unbounded_shr(distance()?),
        };
        return Ok(Datum::Integer(shifted.into()));
    };
    let offset = match direction {
        Direction::Left => i64::from(distance()?),
        Direction::Right => -i64::from(distance()?),
    };
    let byte =
        |at: i64| usize::try_from(at).ok().and_then(|at| bytes.get(at)).copied().unwrap_or(0);
    let shifted = (0..bytes.len() as i64).map(|at| {
        let source = at + offset.div_euclid(8);
        (u16::from_be_bytes([byte(source), byte(source + 1)]) << offset.rem_euclid(8) >> 8) as u8
    });
    binary_result(shifted.collect(), call)
}

fn count<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    Ok(Datum::Integer(match &call.arguments[0].datum {
        Datum::Bytes(bytes) => bytes.iter().map(|byte| i128::from(byte.count_ones())).sum(),
        _ => word(&call.arguments[0], call)?.count_ones().into(),
    }))
}
