//! Takes the calls of `GET_LOCK` and its kin out of a statement.
//!
//! A wait inside SQLite would hold a thread and a snapshot. So the session makes these calls before it runs
//! the statement, which gets their results as parameters after its own. That is right only for a call that
//! is evaluated exactly once. Any other stays in the tree, where the binder refuses it.

use super::bind::Context;
use super::error::{Code, Result};
use super::query::{Query, row_of};
use super::syntax::tree::{self, CastType, Expr, Item, Limit, RowStatement, Term};
use super::types::{DataType, Value};

#[derive(Clone, Copy, strum::EnumString)]
#[strum(serialize_all = "snake_case")]
pub(super) enum LockFunction {
    GetLock,
    ReleaseLock,
    ReleaseAllLocks,
    IsFreeLock,
    IsUsedLock,
}

impl LockFunction {
    fn arity(self) -> usize {
        match self {
            LockFunction::GetLock => 2,
            LockFunction::ReleaseAllLocks => 0,
            LockFunction::ReleaseLock | LockFunction::IsFreeLock | LockFunction::IsUsedLock => 1,
        }
    }
}

pub(super) struct LockCall {
    pub function: LockFunction,
    pub arguments: Option<Query>,
}

/// The calls that have been taken out of one statement.
pub(super) struct LockCalls<'a> {
    pub context: &'a Context,
    /// How many `?`s the statement has of its own.
    pub parameters: usize,
    pub taken: Vec<LockCall>,
}

impl LockCalls<'_> {
    /// Takes the calls out of a `SELECT` that always gives exactly one row.
    pub fn take_from_rows(&mut self, statement: &mut RowStatement) -> Result<()> {
        let RowStatement::Select(query) = statement else { return Ok(()) };
        let tree::Query { first: Term::Select(select), rest, limit, .. } = &mut **query else {
            return Ok(());
        };
        let keeps_row = |limit: &Limit| {
            limit.offset.is_none() && matches!(limit.count, Expr::Literal(Value::Integer(1..)))
        };
        if select.from.is_some()
            || select.condition.is_some()
            || select.having.is_some()
            || select.rollup
            || !rest.is_empty()
            || !limit.as_ref().is_none_or(keeps_row)
        {
            return Ok(());
        }
        select.items.iter_mut().try_for_each(|item| match item {
            Item::Expr { expr, .. } => self.take_from(expr),
            Item::All(_) => Ok(()),
        })
    }

    /// Takes out the call that `expr` is, or that it evaluates first, as in `COALESCE(GET_LOCK(…), 0)`.
    pub fn take_from(&mut self, expr: &mut Expr) -> Result<()> {
        let call = match expr {
            Expr::Call(call) => call,
            Expr::Compare(_, first, second)
                if matches!(**first, Expr::Literal(Value::Integer(_))) =>
            {
                return self.take_from(second);
            }
            Expr::Assign(_, first)
            | Expr::Binary(_, first, _)
            | Expr::Cast(first, _)
            | Expr::Compare(_, first, _)
            | Expr::Is(first, _)
            | Expr::Not(first) => {
                return self.take_from(first);
            }
            Expr::And(operands) | Expr::Or(operands) => return self.take_from(&mut operands[0]),
            Expr::Case(case) => {
                let first = case.subject.as_mut().or(case.branches.first_mut().map(|it| &mut it.0));
                return first.map_or(Ok(()), |first| self.take_from(first));
            }
            _ => return Ok(()),
        };
        if matches!(&*call.name, "coalesce" | "if" | "ifnull") {
            return call.arguments.first_mut().map_or(Ok(()), |first| self.take_from(first));
        }
        let Ok(function) = call.name.parse::<LockFunction>() else { return Ok(()) };
        if call.arguments.len() != function.arity() {
            return Err(Code::NativeArgumentCount.error(format!(
                "Incorrect parameter count in the call to native function '{}'",
                call.name
            )));
        }
        let arguments = row_of(std::mem::take(&mut call.arguments), self.context)?;
        let result = Expr::Parameter(self.parameters + self.taken.len());
        let integer = CastType { data_type: DataType::BIGINT, collation: None, is_literal: false };
        *expr = Expr::Cast(Box::new(result), Box::new(integer));
        self.taken.push(LockCall { function, arguments });
        Ok(())
    }
}
