//! `BIT_AND`, `BIT_OR` and `BIT_XOR`, of 64 bits or of binary strings.

use crate::sql::builtins::functions::number::unequal_lengths;
use crate::sql::builtins::functions::{Accumulator, Binding, Call, Function};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::{DataType, Datum, Environment, Type};

pub(super) const ALL: &[Function] = &[
    Function::aggregate(&["bit_and"], 1..=1, result_type, || {
        Tally::start(|ones, rows| ones == rows)
    })
    .with_numbers(|_| true),
    Function::aggregate(&["bit_or"], 1..=1, result_type, || Tally::start(|ones, _| ones > 0))
        .with_numbers(|_| true),
    Function::aggregate(&["bit_xor"], 1..=1, result_type, || Tally::start(|ones, _| ones % 2 == 1))
        .with_numbers(|_| true),
];

/// The longest binary string that MySQL aggregates.
const MAX_BYTES: u32 = 511;

fn too_long() -> SqlError {
    Code::BitAggregateTooLong.error(format!(
        "Aggregate bitwise functions cannot accept arguments longer than {MAX_BYTES} bytes"
    ))
}

fn result_type(binding: &Binding) -> Result<Type> {
    let data_type = match binding.arguments[0].of.data_type {
        DataType::Binary(length @ ..=MAX_BYTES) | DataType::Varbinary(length @ ..=MAX_BYTES) => {
            DataType::Varbinary(length)
        }
        DataType::Blob("tiny") => DataType::Varbinary(u8::MAX.into()),
        ref bytes if bytes.is_binary() => return Err(too_long()),
        _ => DataType::UNSIGNED,
    };
    Ok(Type { nullable: false, ..Type::of(data_type) })
}

struct Tally {
    rows: i64,
    /// For each byte, how many rows have each of its bits set.
    ones: Vec<[i64; 8]>,
    /// Whether the result has a bit that so many of so many rows have.
    is_set: fn(i64, i64) -> bool,
}

impl Tally {
    fn start(is_set: fn(i64, i64) -> bool) -> Box<dyn Accumulator> {
        Box::new(Tally { rows: 0, ones: Vec::new(), is_set })
    }

    fn count(&mut self, call: &Call, step: i64, environment: &Environment) -> Result<()> {
        let operand = &call.arguments[0];
        let bytes: &[u8] = match &operand.datum {
            Datum::Bytes(bytes) if bytes.len() > MAX_BYTES as usize => return Err(too_long()),
            Datum::Bytes(bytes) if call.result.data_type.is_binary() => bytes,
            Datum::Bytes(_) => {
                return Err(SqlError::unsupported(
                    "bit aggregates of a blob in a column with no type",
                ));
            }
            _ => &(operand.integer(environment)? as u64).to_be_bytes(),
        };
        if self.rows == 0 {
            self.ones.resize(bytes.len(), [0; 8]);
        } else if self.ones.len() != bytes.len() {
            return Err(unequal_lengths());
        }
        self.rows += step;
        for (byte, ones) in bytes.iter().zip(&mut self.ones) {
            for (bit, count) in ones.iter_mut().enumerate() {
                *count += step * i64::from(byte >> bit & 1);
            }
        }
        Ok(())
    }
}

impl Accumulator for Tally {
    fn add(&mut self, call: &Call) -> Result<()> {
        self.count(call, 1, call.environment)
    }

    fn remove(&mut self, call: &Call) -> Result<()> {
        // Any warning about the value was given when it was added.
        self.count(call, -1, &Environment::default())
    }

    fn result(&self, of: &Type, _: &Environment) -> Result<Datum<'static>> {
        let byte = |at: usize| -> u8 {
            let ones = self.ones.get(at).unwrap_or(&[0; 8]);
            (0..8).map(|bit| u8::from((self.is_set)(ones[bit], self.rows)) << bit).sum()
        };
        Ok(match of.data_type {
            DataType::Varbinary(longest) => {
                let length = if self.rows == 0 { longest as usize } else { self.ones.len() };
                Datum::Bytes((0..length).map(byte).collect())
            }
            _ => Datum::Integer(u64::from_be_bytes(std::array::from_fn(byte)).into()),
        })
    }
}
