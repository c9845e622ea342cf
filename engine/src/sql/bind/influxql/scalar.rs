//! Arithmetic and mathematical functions.

use super::scope::{Typed, invalid};
use super::sql;
use crate::series::ColumnKind::{self, Float, Integer};
use crate::sql::error::{Result, SqlError};
use crate::sql::syntax::tree::{Call, Expr, Operator};
use crate::sql::types::Value;

/// Each with the number of its arguments, and whether it gives an integer for an integer.
const FUNCTIONS: [(&str, usize, bool); 11] = [
    ("abs", 1, true),
    ("ceil", 1, true),
    ("floor", 1, true),
    ("round", 1, true),
    ("sqrt", 1, false),
    ("exp", 1, false),
    ("ln", 1, false),
    ("log2", 1, false),
    ("log10", 1, false),
    ("log", 2, false),
    ("pow", 2, false),
];

pub(super) fn is_mathematical(call: &Call) -> bool {
    FUNCTIONS.iter().any(|(name, ..)| *name == call.name)
}

/// Calls `visit` with each operand of the arithmetic in `expr` that is not a constant.
pub(super) fn operands<'a>(expr: &'a Expr, visit: &mut dyn FnMut(&'a Expr)) {
    match expr {
        Expr::Literal(_) | Expr::Truth(_) => {}
        Expr::Binary(_, left, right) => {
            [left, right].into_iter().for_each(|it| operands(it, visit))
        }
        Expr::Call(call) if is_mathematical(call) => {
            call.arguments.iter().for_each(|it| operands(it, visit));
        }
        _ => visit(expr),
    }
}

/// Binds the arithmetic in `expr`. `operand` binds what [`operands`] visits.
pub(super) fn bind(expr: &Expr, operand: &dyn Fn(&Expr) -> Result<Typed>) -> Result<Typed> {
    match expr {
        Expr::Literal(value) => {
            let kind = match value {
                Value::Integer(_) => Integer,
                Value::Real(_) => Float,
                _ => ColumnKind::String,
            };
            Ok(Typed::new(sql::constant(value.clone()), kind))
        }
        Expr::Truth(truth) => Ok(Typed::new(sql::integer((*truth).into()), ColumnKind::Boolean)),
        Expr::Binary(operator, left, right) => {
            arithmetic(*operator, bind(left, operand)?, bind(right, operand)?)
        }
        Expr::Call(call)
            if let Some((name, count, keeps_type)) =
                FUNCTIONS.iter().find(|it| it.0 == call.name) =>
        {
            if call.arguments.len() != *count {
                return Err(invalid(format!("{name}() takes {count} arguments")));
            }
            let argument = |it| bind(it, operand)?.number(name);
            let first = argument(&call.arguments[0])?;
            let second = call.arguments.get(1).map(argument).transpose()?;
            let second = second.map_or_else(|| sql::integer(0), |it| it.value);
            let kind = if *keeps_type { first.kind } else { Some(Float) };
            Ok(Typed { value: sql::compute(name, first.value, second), kind })
        }
        _ => operand(expr),
    }
}

/// InfluxDB takes a subquery's quotient of integers for an integer, and cuts off its fraction as it passes it on.
pub(super) fn check_no_integer_quotient(
    expr: &Expr,
    operand: &dyn Fn(&Expr) -> Result<Typed>,
) -> Result<()> {
    fn as_products(expr: &mut Expr) {
        match expr {
            Expr::Binary(operator, left, right) => {
                if *operator == Operator::Divide {
                    *operator = Operator::Multiply;
                }
                as_products(left);
                as_products(right);
            }
            Expr::Call(call) if is_mathematical(call) => {
                call.arguments.iter_mut().for_each(as_products)
            }
            _ => {}
        }
    }
    let mut products = expr.clone();
    as_products(&mut products);
    if products != *expr && bind(&products, operand)?.kind == Some(Integer) {
        return Err(SqlError::unsupported(
            "a quotient of integers in a subquery; multiply one by 1.0",
        ));
    }
    Ok(())
}

fn arithmetic(operator: Operator, left: Typed, right: Typed) -> Result<Typed> {
    let symbol = match operator {
        Operator::Add => "+",
        Operator::Subtract => "-",
        Operator::Multiply => "*",
        Operator::Divide => "/",
        Operator::Modulo => "%",
        Operator::BitAnd => "&",
        Operator::BitOr => "|",
        _ => "^",
    };
    let left = left.number(symbol)?;
    let right = right.number(symbol)?;
    let kind = match (left.kind, right.kind) {
        (Some(Float), _) | (_, Some(Float)) if "&|^".contains(symbol) => {
            return Err(SqlError::unsupported(format!("{symbol} on anything but integers")));
        }
        (None, _) | (_, None) => return Ok(Typed::unknown()),
        (Some(Integer), Some(Integer)) if symbol != "/" => Integer,
        _ => Float,
    };
    Ok(Typed::new(sql::compute(symbol, left.value, right.value), kind))
}
