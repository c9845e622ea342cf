//! The arithmetic operators.

use super::domain::{Domain, decimal_type, finite, null_if_any, out_of_range};
use crate::sql::builtins::functions::{Binding, Call, Function};
use crate::sql::error::{Code, Result};
use crate::sql::types::{
    DataType, Datum, Decimal, FLOAT_DIGITS, Operand, SqlMode, Type, WORKING_DIGITS,
};

pub(super) const ALL: &[Function] = &[
    Function::scalar(&["+"], 2..=2, |binding| Ok(sum_type(domain(binding), binding)), add),
    Function::scalar(&["-"], 2..=2, difference_type, subtract),
    Function::scalar(&["*"], 2..=2, product_type, multiply),
    Function::scalar(&["/"], 2..=2, division_type, divide),
    Function::scalar(&["div"], 2..=2, whole_division_type, divide_whole),
    Function::scalar(&["mod"], 2..=2, remainder_type, remainder),
    Function::scalar(&["neg"], 1..=1, negation_type, negate),
    Function::scalar(&["abs"], 1..=1, magnitude_type, magnitude),
    Function::scalar(&["sign"], 1..=1, |binding| Ok(null_if_any(DataType::BIGINT, binding)), sign),
];

/// `div_precision_increment`: how many more digits a quotient shows than its dividend.
pub(in crate::sql::builtins::functions) const DIVISION_DIGITS: u8 = 4;
/// The most digits that MySQL shows after the point.
pub(super) const MAX_SHOWN_SCALE: u8 = 30;
/// MySQL calculates with groups of this many digits, which shows in how far it carries a quotient.
const GROUP_DIGITS: u32 = 9;

/// The domains of the two operands.
fn domains(binding: &Binding) -> [Domain; 2] {
    [0, 1].map(|at| Domain::of(&binding.arguments[at].of.data_type))
}

fn domain(binding: &Binding) -> Domain {
    let [left, right] = domains(binding);
    left.max(right)
}

fn running_domain(call: &Call) -> Domain {
    Domain::of_operand(&call.arguments[0]).max(Domain::of_operand(&call.arguments[1]))
}

/// How many digits an argument has before the point, and how many after it. An integer that is spelled out
/// has only its own.
pub(super) fn digits(binding: &Binding, at: usize) -> (u8, u8) {
    let (precision, scale) = binding.arguments[at].of.data_type.decimal_size();
    match binding.arguments[at].constant {
        Some(Operand { datum: Datum::Integer(number), .. }) => {
            (number.unsigned_abs().max(1).ilog10() as u8 + 1, 0)
        }
        _ => (precision.saturating_sub(scale), scale),
    }
}

/// The type of a decimal result that holds either operand, and `carry` more whole digits.
fn covering_type(binding: &Binding, carry: u8) -> DataType {
    let (left_whole, left_scale) = digits(binding, 0);
    let (right_whole, right_scale) = digits(binding, 1);
    decimal_type(left_whole.max(right_whole) + carry, left_scale.max(right_scale))
}

fn sum_type(domain: Domain, binding: &Binding) -> Type {
    null_if_any(domain.scaled_type(covering_type(binding, 1), binding, 0), binding)
}

fn difference_domain(operands: Domain, mode: SqlMode) -> Domain {
    match operands {
        Domain::Unsigned if mode.contains(SqlMode::NO_UNSIGNED_SUBTRACTION) => Domain::Signed,
        _ => operands,
    }
}

fn difference_type(binding: &Binding) -> Result<Type> {
    Ok(sum_type(difference_domain(domain(binding), binding.mode), binding))
}

fn product_type(binding: &Binding) -> Result<Type> {
    let (left_whole, left_scale) = digits(binding, 0);
    let (right_whole, right_scale) = digits(binding, 1);
    let scale = (left_scale + right_scale).min(MAX_SHOWN_SCALE);
    let decimal = decimal_type(left_whole + right_whole, scale);
    Ok(null_if_any(domain(binding).scaled_type(decimal, binding, 0), binding))
}

/// The type of a quotient with this many whole digits, whose dividend has this scale. It is wide enough to be
/// carried as text, since a float would be rounded to the digits that are shown.
pub(in crate::sql::builtins::functions) fn quotient_type(whole_digits: u8, scale: u8) -> DataType {
    let scale = (scale + DIVISION_DIGITS).min(MAX_SHOWN_SCALE);
    decimal_type(whole_digits.max((FLOAT_DIGITS + 1).saturating_sub(scale)), scale)
}

fn division_type(binding: &Binding) -> Result<Type> {
    let (whole_digits, scale) = digits(binding, 0);
    let decimal = quotient_type(whole_digits + digits(binding, 1).1, scale);
    Ok(Type::of(domain(binding).max(Domain::Decimal).scaled_type(
        decimal,
        binding,
        DIVISION_DIGITS,
    )))
}

fn whole_division_type(binding: &Binding) -> Result<Type> {
    let is_unsigned = domains(binding).contains(&Domain::Unsigned);
    Ok(Type::of(if is_unsigned { DataType::UNSIGNED } else { DataType::BIGINT }))
}

/// A remainder of integers has the sign of its dividend.
fn remainder_type(binding: &Binding) -> Result<Type> {
    let domain = match domains(binding) {
        [dividend, Domain::Unsigned] => dividend,
        [dividend, divisor] => dividend.max(divisor),
    };
    Ok(Type::of(domain.scaled_type(covering_type(binding, 0), binding, 0)))
}

fn negation_type(binding: &Binding) -> Result<Type> {
    let argument = &binding.arguments[0];
    let domain = match (Domain::of_lone(&argument.of.data_type), &argument.constant) {
        (_, Some(Operand { datum: Datum::Integer(it), .. })) if i64::try_from(-it).is_err() => {
            Domain::Decimal
        }
        (Domain::Unsigned, _) => Domain::Signed,
        (domain, _) => domain,
    };
    let (whole_digits, scale) = digits(binding, 0);
    Ok(null_if_any(domain.scaled_type(decimal_type(whole_digits, scale), binding, 0), binding))
}

fn magnitude_type(binding: &Binding) -> Result<Type> {
    let data_type = &binding.arguments[0].of.data_type;
    Ok(null_if_any(Domain::of_lone(data_type).scaled_type(data_type.clone(), binding, 0), binding))
}

fn integers(call: &Call) -> Result<(i128, i128)> {
    Ok((call.arguments[0].integer(call.environment)?, call.arguments[1].integer(call.environment)?))
}

fn doubles(call: &Call) -> Result<(f64, f64)> {
    Ok((call.arguments[0].double(call.environment)?, call.arguments[1].double(call.environment)?))
}

/// The operands, each with at least the scale of its type.
fn decimals(call: &Call) -> Result<(Decimal, Decimal)> {
    let padded = |operand: &Operand| -> Result<Decimal> {
        let number = operand.decimal(call.environment)?;
        Ok(match operand.of.data_type {
            DataType::Decimal { scale, .. } if number.scale() < scale.into() => {
                number.round(scale.into())
            }
            _ => number,
        })
    };
    Ok((padded(&call.arguments[0])?, padded(&call.arguments[1])?))
}

/// Fits a result in MySQL's room for a decimal, at the cost of its fraction.
fn decimal_result(number: Decimal, operator: &str, call: &Call) -> Result<Datum<'static>> {
    match WORKING_DIGITS.checked_sub(number.whole_digits().next_multiple_of(GROUP_DIGITS)) {
        Some(room) if number.scale() <= room => Ok(Datum::Decimal(number)),
        Some(room) => Ok(Datum::Decimal(number.truncate(room))),
        None => Err(out_of_range("DECIMAL", operator, call)),
    }
}

/// An operator that has a result for any two numbers, in each of the domains.
struct Operator {
    symbol: &'static str,
    integer: fn(i128, i128) -> Option<i128>,
    decimal: fn(&Decimal, &Decimal) -> Decimal,
    double: fn(f64, f64) -> f64,
}

impl Operator {
    fn apply(&self, domain: Domain, call: &Call) -> Result<Datum<'static>> {
        match domain {
            Domain::Signed | Domain::Unsigned => {
                let (left, right) = integers(call)?;
                domain.integer((self.integer)(left, right), self.symbol, call)
            }
            Domain::Decimal => {
                let (left, right) = decimals(call)?;
                decimal_result((self.decimal)(&left, &right), self.symbol, call)
            }
            Domain::Double | Domain::Dynamic => {
                let (left, right) = doubles(call)?;
                finite((self.double)(left, right), self.symbol, call)
            }
        }
    }
}

/// The domain that the call's type was chosen for, or else that of its values.
fn result_domain(call: &Call) -> Domain {
    match Domain::of(&call.result.data_type) {
        Domain::Dynamic => running_domain(call),
        domain => domain,
    }
}

fn add<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    const PLUS: Operator = Operator {
        symbol: "+",
        integer: i128::checked_add,
        decimal: Decimal::plus,
        double: |left, right| left + right,
    };
    PLUS.apply(result_domain(call), call)
}

fn subtract<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    const MINUS: Operator = Operator {
        symbol: "-",
        integer: i128::checked_sub,
        decimal: |left, right| left.plus(&right.negated()),
        double: |left, right| left - right,
    };
    let domain = match call.result.data_type {
        DataType::Any => difference_domain(running_domain(call), call.environment.mode),
        _ => result_domain(call),
    };
    MINUS.apply(domain, call)
}

fn multiply<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    const TIMES: Operator = Operator {
        symbol: "*",
        integer: i128::checked_mul,
        decimal: Decimal::times,
        double: |left, right| left * right,
    };
    TIMES.apply(result_domain(call), call)
}

fn division_by_zero(call: &Call) -> Result<Datum<'static>> {
    if call.environment.mode.contains(SqlMode::ERROR_FOR_DIVISION_BY_ZERO) {
        call.environment.adjusted(Code::DivisionByZero.error("Division by 0"))?;
    }
    Ok(Datum::Null)
}

/// Divides as far as MySQL does, which is further than it shows: 1 / 3 is 0.333333333, and shows as 0.3333.
/// Each operand's fraction fills whole groups of digits, and the padding counts toward the extra digits.
pub(in crate::sql::builtins::functions) fn quotient(
    dividend: &Decimal,
    divisor: &Decimal,
) -> Option<Decimal> {
    let grouped = |digits: u32| digits.next_multiple_of(GROUP_DIGITS);
    let needed = dividend.scale() + divisor.scale() + u32::from(DIVISION_DIGITS);
    let scale = grouped(needed).max(grouped(dividend.scale()) + grouped(divisor.scale()));
    dividend.truncated_quotient(divisor, scale.min(WORKING_DIGITS))
}

fn divide<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    if result_domain(call) == Domain::Double {
        let (dividend, divisor) = doubles(call)?;
        return if divisor == 0.0 {
            division_by_zero(call)
        } else {
            finite(dividend / divisor, "/", call)
        };
    }
    let (dividend, divisor) = decimals(call)?;
    match (quotient(&dividend, &divisor), &call.result.data_type) {
        (None, _) => division_by_zero(call),
        // No type tells how many digits to show, so the value has only those.
        (Some(number), DataType::Any) => {
            decimal_result(number.round(dividend.scale() + u32::from(DIVISION_DIGITS)), "/", call)
        }
        (Some(number), _) => decimal_result(number, "/", call),
    }
}

fn divide_whole<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let whole = if running_domain(call) <= Domain::Unsigned {
        let (dividend, divisor) = integers(call)?;
        dividend.checked_div(divisor)
    } else {
        let (dividend, divisor) = decimals(call)?;
        dividend.truncated_quotient(&divisor, 0).map(|whole| whole.nearest_integer())
    };
    match whole {
        Some(_) => result_domain(call).integer(whole, "DIV", call),
        None => division_by_zero(call),
    }
}

fn remainder<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let remainder = match result_domain(call) {
        Domain::Signed | Domain::Unsigned => {
            let (dividend, divisor) = integers(call)?;
            dividend.checked_rem(divisor).map(Datum::Integer)
        }
        Domain::Decimal => {
            let (dividend, divisor) = decimals(call)?;
            dividend.remainder(&divisor).map(Datum::Decimal)
        }
        Domain::Double | Domain::Dynamic => {
            let (dividend, divisor) = doubles(call)?;
            (divisor != 0.0).then(|| Datum::Double(dividend % divisor))
        }
    };
    remainder.map_or_else(|| division_by_zero(call), Ok)
}

fn negate<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let operand = &call.arguments[0];
    match Domain::of_lone_operand(operand) {
        Domain::Double | Domain::Dynamic => Ok(Datum::Double(-operand.double(call.environment)?)),
        domain
            if domain == Domain::Decimal
                || Domain::of(&call.result.data_type) == Domain::Decimal =>
        {
            Ok(Datum::Decimal(operand.decimal(call.environment)?.negated()))
        }
        _ => Domain::Signed.integer(operand.integer(call.environment)?.checked_neg(), "-", call),
    }
}

fn magnitude<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let operand = &call.arguments[0];
    match Domain::of_lone_operand(operand) {
        Domain::Double | Domain::Dynamic => {
            Ok(Datum::Double(operand.double(call.environment)?.abs()))
        }
        Domain::Decimal => {
            let number = operand.decimal(call.environment)?;
            Ok(Datum::Decimal(if number.sign().is_lt() { number.negated() } else { number }))
        }
        domain => domain.integer(operand.integer(call.environment)?.checked_abs(), "abs", call),
    }
}

fn sign<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let number = call.arguments[0].double(call.environment)?;
    Ok(Datum::Integer(i128::from(number > 0.0) - i128::from(number < 0.0)))
}
