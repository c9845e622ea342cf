//! `SUM` and `AVG`.

use super::floats::{Frame, Statistic};
use crate::sql::builtins::functions::number::{
    DIVISION_DIGITS, Domain, decimal_type, quotient, quotient_type,
};
use crate::sql::builtins::functions::{Accumulator, Binding, Call, Function};
use crate::sql::error::{Code, Result};
use crate::sql::types::{DataType, Datum, Decimal, Environment, Operand, Type};

pub(super) const ALL: &[Function] = &[
    Function::aggregate(&["sum"], 1..=1, sum_type, || Box::new(Total::default()))
        .with_numbers(|_| true),
    Function::aggregate(&["avg"], 1..=1, average_type, || {
        Box::new(Total { is_average: true, ..Total::default() })
    })
    .with_numbers(|_| true),
];

/// How many more whole digits a sum has than its terms.
const SUM_DIGITS: u8 = 22;

fn result_type(
    binding: &Binding,
    decimal: fn(u8, u8) -> DataType,
    more_digits: u8,
) -> Result<Type> {
    let data_type = &binding.arguments[0].of.data_type;
    let (precision, scale) = data_type.decimal_size();
    let decimal = decimal(precision.saturating_sub(scale), scale);
    Ok(Type::of(Domain::of(data_type).max(Domain::Decimal).scaled_type(
        decimal,
        binding,
        more_digits,
    )))
}

fn sum_type(binding: &Binding) -> Result<Type> {
    result_type(binding, |whole_digits, scale| decimal_type(whole_digits + SUM_DIGITS, scale), 0)
}

fn average_type(binding: &Binding) -> Result<Type> {
    result_type(binding, quotient_type, DIVISION_DIGITS)
}

/// A running sum, and what its roundings have lost.
#[derive(Default)]
struct FloatSum {
    sum: f64,
    lost: f64,
    has_removed: bool,
}

impl Statistic for FloatSum {
    fn add(&mut self, value: f64) {
        let sum = self.sum + value;
        self.lost += if self.sum.abs() > value.abs() {
            self.sum - sum + value
        } else {
            value - sum + self.sum
        };
        self.sum = sum;
    }

    fn remove(&mut self, value: f64) {
        self.add(-value);
        self.has_removed = true;
    }
}

/// The result's type says which of the parts are used. A dynamic result uses `integers` and `floats`, as
/// SQLite's `sum` does: it is an integer while every term is one.
#[derive(Default)]
struct Total {
    is_average: bool,
    /// How many terms `integers` and `decimals` hold.
    exact_count: i64,
    /// It takes more than 2^63 terms to overflow this.
    integers: i128,
    decimals: Decimal,
    floats: Frame<FloatSum>,
}

enum Term {
    Integer(i128),
    Decimal(Decimal),
    Float,
}

impl Term {
    fn of(call: &Call) -> Result<Term> {
        let operand: &Operand = &call.arguments[0];
        Ok(match (&call.result.data_type, &operand.datum) {
            (float, _) if float.is_float() => Term::Float,
            (_, Datum::Integer(number)) => Term::Integer(*number),
            (DataType::Any, Datum::Text(text)) => {
                text.trim_ascii().parse().map_or(Term::Float, |it: i64| Term::Integer(it.into()))
            }
            (DataType::Any, _) => Term::Float,
            _ => Term::Decimal(operand.decimal(call.environment)?),
        })
    }
}

impl Accumulator for Total {
    fn add(&mut self, call: &Call) -> Result<()> {
        match Term::of(call)? {
            Term::Integer(number) => self.integers += number,
            Term::Decimal(number) => self.decimals = self.decimals.plus(&number),
            Term::Float => return self.floats.add(call),
        }
        self.exact_count += 1;
        Ok(())
    }

    fn remove(&mut self, call: &Call) -> Result<()> {
        match Term::of(call)? {
            Term::Integer(number) => self.integers -= number,
            Term::Decimal(number) => self.decimals = self.decimals.plus(&number.negated()),
            Term::Float => return self.floats.remove(call),
        }
        self.exact_count -= 1;
        Ok(())
    }

    fn result(&self, of: &Type, _: &Environment) -> Result<Datum<'static>> {
        let count = self.exact_count + self.floats.count as i64;
        match of.data_type {
            _ if count == 0 => Ok(Datum::Null),
            DataType::Decimal { .. } => {
                let sum = self.decimals.plus(&Decimal::from_integer(self.integers));
                let result =
                    if self.is_average { quotient(&sum, &count.into()) } else { Some(sum) };
                Ok(result.map_or(Datum::Null, Datum::Decimal))
            }
            _ if self.floats.count == 0 && !self.is_average => match i64::try_from(self.integers) {
                Ok(_) => Ok(Datum::Integer(self.integers)),
                Err(_) => {
                    Err(Code::ResultOutOfRange.error("BIGINT value is out of range in 'sum'"))
                }
            },
            _ => {
                let FloatSum { sum, lost, has_removed } = self.floats.statistic;
                // MySQL's sum keeps its rounding errors, and SQLite's makes up for them.
                let is_corrected = has_removed || of.data_type == DataType::Any;
                let sum = sum + self.integers as f64 + if is_corrected { lost } else { 0.0 };
                if !sum.is_finite() {
                    return Err(
                        Code::ResultOutOfRange.error("DOUBLE value is out of range in 'sum'")
                    );
                }
                Ok(Datum::Double(if self.is_average { sum / count as f64 } else { sum }))
            }
        }
    }
}
