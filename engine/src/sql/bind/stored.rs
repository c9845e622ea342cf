//! Expressions and views that are bound once, and kept in the schema.

use super::convert::{self, Kind};
use super::scope::{Relation, Scope, table_column};
use super::{Binder, Context};
use crate::sql::builtins::{Caller, Purity};
use crate::sql::emit::tree::{Expr, Operation, Term};
use crate::sql::emit::{self};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::schema::{Catalog, Column, Table};
use crate::sql::syntax::tree as syntax;
use crate::sql::types::time::{Date, DateTime, Time};
use crate::sql::types::{DataType, Environment, Type, Value};

/// A part of a table's definition, in SQLite's dialect.
pub(in crate::sql) struct Stored {
    pub sql: String,

    pub purity: Purity,
    /// Its value in stored form, if it is a constant.
    pub constant: Option<Value<'static>>,
}

impl Stored {
    fn new(expr: &Expr) -> Result<Stored> {
        let purity = expr.measure().purity;
        let caller = if purity == Purity::Pure { Caller::Table } else { Caller::Session };
        let constant = expr.as_constant().cloned();
        Ok(Stored { sql: emit::expression(expr, caller)?, purity, constant })
    }
}

fn bind(syntax: &syntax::Expr, table: &Table, context: &Context) -> Result<Expr> {
    let mut binder = Binder::new(context, None, None);
    binder.scopes.push(Scope::of(Relation::of_table(&table.name, "".into(), "", table)));
    binder.value(syntax)
}

/// A part of an index.
pub(in crate::sql) fn stored_expression(
    syntax: &syntax::Expr,
    table: &Table,
    context: &Context,
) -> Result<Stored> {
    Stored::new(&convert::collated(bind(syntax, table, context)?))
}

pub(in crate::sql) fn stored_condition(
    syntax: &syntax::Expr,
    table: &Table,
    context: &Context,
) -> Result<Stored> {
    Stored::new(&super::compare::truth(bind(syntax, table, context)?)?)
}

/// A default, a generated column or a bound of a partition, in the stored form of `target`.
pub(in crate::sql) fn stored_value(
    syntax: &syntax::Expr,
    table: &Table,
    target: &Column,
    context: &Context,
) -> Result<Stored> {
    let value = bind(syntax, table, context)?;
    // SQLite's own clock and expressions give a stored form already.
    if matches!(syntax, syntax::Expr::Sqlite(_)) {
        return Stored::new(&value);
    }
    let is_now = matches!(syntax, syntax::Expr::Call(call) if convert::is_now(&call.name))
        && value.of.data_type.fraction_digits() == target.data_type.fraction_digits();
    if is_now && target.data_type.is_date_time() {
        return Stored::new(&now(target));
    }
    let value = convert::store_given(value, target, 1, context.mode);
    let time_zone = context.time_zone()?;
    let environment =
        Environment { mode: context.mode, is_strict: true, time_zone, ..Environment::default() };
    match convert::evaluate(&value, &environment).transpose()? {
        Some(constant) => Stored::new(&Expr::constant(constant, value.of)),
        None => Stored::new(&value),
    }
}

/// The statement's time, as `column` stores it.
pub(super) fn now(column: &Column) -> Expr {
    let digits = column.data_type.fraction_digits();
    // Passing through the session's zone would lose the second of the two hours that autumn repeats.
    let name =
        if matches!(column.data_type, DataType::Timestamp(_)) { "utc_timestamp" } else { "now" };
    let time = convert::implicit(
        name,
        vec![convert::integer(digits.into())],
        Type::of(DataType::DateTime(digits)),
    );
    time.with_type(Type { nullable: false, ..convert::target_type(column) })
}

/// SQLite's text that reads the column `from`, and gives the stored form of `to`.
pub(in crate::sql) fn converted(from: &Column, to: &Column) -> String {
    let value = convert::store(table_column(&"".into(), &Table::default(), from), to, 1);
    emit::expression(&value, Caller::Session).expect("one conversion of a column is short")
}

/// A column's default in stored form, or `None` if it must be given a value.
pub(super) fn default_value(column: &Column) -> Option<Expr> {
    let of = convert::target_type(column);
    match (&column.default, &column.data_type) {
        (Some(default), _) => {
            Some(Expr::new(Operation::Sqlite(default.sql.clone()), Vec::new(), of))
        }
        _ if !column.not_null || column.auto_increment => Some(convert::null(&of)),
        (None, DataType::Enum(_)) => Some(Expr::constant(implicit_default(column), of)),
        _ => None,
    }
}

pub(super) fn no_default(column: &Column) -> SqlError {
    Code::NoDefault.error(format!("Field '{}' doesn't have a default value", column.name))
}

/// What MySQL stores where a column that takes no NULL has no value and no default.
pub(in crate::sql) fn implicit_default(column: &Column) -> Value<'static> {
    let of = convert::target_type(column);
    match (&column.data_type, Kind::of(&convert::null(&of))) {
        (DataType::Enum(members), _) => members.first().cloned().unwrap_or_default().into(),
        (DataType::Binary(length), _) => Value::Blob(vec![0; *length as usize].into()),
        (DataType::Decimal { scale, .. }, _) if of.data_type.is_wide_decimal() => {
            format!("{:.*}", usize::from(*scale), 0.0).into()
        }
        (_, Kind::Json) => "null".into(),
        (_, Kind::Text) => "".into(),
        (_, Kind::Bytes) => Value::Blob(Vec::new().into()),
        (_, Kind::Date) => Date::default().stored().into(),
        (_, Kind::DateTime) => DateTime::default().stored().into(),
        (_, Kind::Time) => Time::default().stored().into(),
        _ => Value::Integer(0),
    }
}

/// A view's query in SQLite's dialect, and its columns.
pub(in crate::sql) fn view(
    syntax: &syntax::Query,
    context: &Context,
    catalog: &Catalog,
) -> Result<(String, Vec<(String, Type)>)> {
    if !syntax.into.is_empty() {
        return Err(SqlError::unsupported("INTO in a view"));
    }
    let mut binder = Binder::new(context, Some(catalog), None);
    let mut bound = binder.query(syntax)?;
    if matches!(bound.query.first, Term::Values(_)) {
        bound.query = bound.as_source(&mut binder.scopes).into();
    }
    let names = Vec::from_iter(bound.columns.iter().map(|column| column.name.clone()));
    let columns = bound.columns.into_iter().map(|column| (column.name, column.value.of)).collect();
    Ok((emit::named_query(&bound.query, &names)?, columns))
}
