//! Binds `PARTITION BY`, which becomes the constraint that `store::Partitions` describes.

use std::collections::BTreeSet;

use super::draft::{Use, formula};
use crate::sql::bind::{self, Context};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::schema::{Catalog, Column, Partition, Partitioning, Table};
use crate::sql::syntax::definition::{
    Method, PartitionBy, PartitionDefinition, PartitionKey, Written,
};
use crate::sql::syntax::quote_name;
use crate::sql::syntax::tree::{Expr, Operator, UnaryOperator};
use crate::sql::types::{DataType, SqlMode, Value, quote_string};

/// MySQL's limits.
const MAX_PARTITIONS: usize = 8192;
const MAX_COLUMNS: usize = 16;
/// These give an integer, and the same one on every copy.
const FUNCTIONS: &str = "ABS CEIL CEILING DATEDIFF DAY DAYOFMONTH DAYOFWEEK DAYOFYEAR EXTRACT \
    FLOOR HOUR MICROSECOND MINUTE MOD MONTH QUARTER SECOND TIME_TO_SEC TO_DAYS TO_SECONDS \
    UNIX_TIMESTAMP WEEKDAY YEAR YEARWEEK";

/// One part of the key.
struct Part {
    sql: String,
    /// What its bounds are converted for.
    target: Column,
}

/// A value for one part of the key.
struct Bound {
    rank: Rank,
    sql: String,
    shown: String,
}

/// Sorts as SQLite sorts the stored value.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    Null,
    Integer(i64),
    Bytes(Vec<u8>),
    Maximum,
}

pub(super) fn partitioning(
    clause: &PartitionBy,
    table: &Table,
    context: &Context,
    catalog: &Catalog,
) -> Result<Partitioning> {
    let method = clause.method;
    let (key, columns, parts) = match &clause.key {
        PartitionKey::Columns(names) => {
            let key = Vec::from_iter(names.iter().map(|name| quote_name(name))).join(",");
            (key, names.clone(), key_columns(names, table)?)
        }
        PartitionKey::Expression(expression) => key_expression(expression, table, context)?,
    };
    let is_virtual = |column: &Column| column.generated.as_ref().is_some_and(|it| !it.is_stored);
    if let Some(name) = columns.iter().find(|name| table.column(name).is_some_and(is_virtual)) {
        return Err(SqlError::unsupported(format!("partitions by the virtual column '{name}'")));
    }
    // Whatever the mode, a bound is never adjusted to fit.
    let context = &Context { mode: context.mode | SqlMode::STRICT, ..context.clone() };
    let define = |definition| partition(definition, method, &parts, context, catalog);
    let defined = clause.partitions.iter().map(define).collect::<Result<Vec<_>>>()?;
    check(method, &defined)?;
    let mut number_sql = String::from("CASE");
    for ((_, tuples), number) in defined.iter().zip(1..) {
        for condition in conditions(method, &parts, tuples) {
            number_sql += &format!(" WHEN {condition} THEN {number}");
        }
    }
    number_sql += " ELSE 0 END";
    let by_columns = matches!(clause.key, PartitionKey::Columns(_));
    let partitions = defined.into_iter().map(|(partition, _)| partition).collect();
    Ok(Partitioning { method, by_columns, key, columns, partitions, number_sql })
}

fn key_columns(names: &[String], table: &Table) -> Result<Vec<Part>> {
    if names.len() > MAX_COLUMNS {
        return Err(SqlError::unsupported(format!("partitions by over {MAX_COLUMNS} columns")));
    }
    let part = |name: &String| {
        let column = table.column(name).ok_or_else(|| SqlError::unknown_column(name))?;
        let data_type = match &column.data_type {
            // Its bounds are kept and shown in UTC, as its values are stored.
            DataType::Timestamp(digits) => DataType::DateTime(*digits),
            exact if exact.integer_range().is_some() || exact.is_temporal() => exact.clone(),
            string if string.is_text() || string.is_binary() => string.clone(),
            _ => return Err(bad_key_type(column)),
        };
        // The collation is spelled out for a row that is placed outside its table.
        let sql = quote_name(&column.name) + &column.collate_sql();
        Ok(Part {
            sql,
            target: Column { data_type, holds_any: false, not_null: false, ..column.clone() },
        })
    };
    names.iter().map(part).collect()
}

/// The key as it is shown, the columns that it uses, and its one part.
fn key_expression(
    expression: &Written<Expr>,
    table: &Table,
    context: &Context,
) -> Result<(String, Vec<String>, Vec<Part>)> {
    let calls = check_function(&expression.tree)?;
    let formula = formula(expression, Use::PartitionKey, table, context)?;
    let columns = Vec::from_iter(table.columns.iter().filter(|column| formula.uses(&column.name)));
    let data_type = match columns[..] {
        [] => {
            let message = "a partition function must use a column of the table";
            return Err(Code::BadPartitionFunction.error(message));
        }
        [column] if column.data_type.exceeds_integer() => DataType::UNSIGNED,
        _ => DataType::BIGINT,
    };
    if let Some(column) = columns.iter().find(|it| !calls && it.data_type.integer_range().is_none())
    {
        return Err(bad_key_type(column));
    }
    let target = Column { name: columns[0].name.clone(), data_type, ..Column::default() };
    let part = Part { sql: format!("({})", formula.sql), target };
    Ok((formula.shown(), columns.iter().map(|column| column.name.clone()).collect(), vec![part]))
}

/// Refuses what MySQL does not allow in a partition function. Returns whether it calls any function.
fn check_function(expression: &Expr) -> Result<bool> {
    use Operator::{Add, IntegerDivide, Modulo, Multiply, Subtract};
    let mut calls = false;
    let mut pending = vec![expression];
    while let Some(expression) = pending.pop() {
        match expression {
            Expr::Column(_) | Expr::Literal(_) => {}
            Expr::Sqlite(_) => calls = true,
            Expr::Unary(UnaryOperator::Minus, operand) => pending.push(operand),
            Expr::Binary(Add | Subtract | Multiply | IntegerDivide | Modulo, left, right) => {
                pending.extend([&**left, &**right]);
            }
            Expr::Call(call)
                if FUNCTIONS.split(' ').any(|it| it.eq_ignore_ascii_case(&call.name)) =>
            {
                calls = true;
                pending.extend(&call.arguments);
            }
            other => {
                let name = if let Expr::Call(call) = other { &call.name } else { "this operator" };
                let message = format!("{name} is not allowed in a partition function");
                return Err(Code::BadPartitionFunction.error(message));
            }
        }
    }
    Ok(calls)
}

/// One partition, with its bound or with each of its members.
fn partition(
    definition: &PartitionDefinition,
    method: Method,
    parts: &[Part],
    context: &Context,
    catalog: &Catalog,
) -> Result<(Partition, Vec<Vec<Bound>>)> {
    let wrong = |message: String| Err(Code::WrongPartitionValues.error(message));
    if definition.method != method {
        return wrong(format!("each partition of this table needs {}", method.phrase()));
    }
    let mut tuples = Vec::new();
    let mut shown = Vec::new();
    for tuple in &definition.tuples {
        if tuple.len() != parts.len() {
            return wrong(format!(
                "partition {} needs one value for each part of the key",
                definition.name
            ));
        }
        let bounds = parts
            .iter()
            .zip(tuple)
            .map(|(part, value)| part.bound(value.as_ref(), context, catalog));
        let bounds = bounds.collect::<Result<Vec<_>>>()?;
        if method == Method::Range && bounds.iter().any(|bound| bound.rank == Rank::Null) {
            return wrong("VALUES LESS THAN cannot take NULL".to_owned());
        }
        let text = Vec::from_iter(bounds.iter().map(|it| it.shown.as_str())).join(",");
        shown.push(if method == Method::List && parts.len() > 1 {
            format!("({text})")
        } else {
            text
        });
        tuples.push(bounds);
    }
    let name = definition.name.clone();
    Ok((Partition { name, values: shown.join(","), comment: definition.comment.clone() }, tuples))
}

impl Part {
    /// `None` is `MAXVALUE`.
    fn bound(&self, value: Option<&Expr>, context: &Context, catalog: &Catalog) -> Result<Bound> {
        let Some(value) = value else {
            return Ok(Bound {
                rank: Rank::Maximum,
                sql: String::new(),
                shown: "MAXVALUE".to_owned(),
            });
        };
        let stored = bind::stored_value(value, &Table::default(), &self.target, context)?;
        let read = |row: &rusqlite::Row| Ok(Value::from(row.get_ref(0)?).into_owned());
        let stored = match stored.constant {
            Some(constant) => constant,
            None => catalog.connection.query_one(&format!("SELECT {}", stored.sql), [], read)?,
        };
        let (rank, shown) = match &stored {
            Value::Integer(number) => (Rank::Integer(*number), number.to_string()),
            Value::Text(text) => {
                (Rank::Bytes(self.target.collation.sort_key(text)), quote_string(text))
            }
            Value::Blob(bytes) if self.target.data_type.exceeds_integer() => {
                (Rank::Bytes(bytes.to_vec()), stored.excerpt().trim().to_owned())
            }
            Value::Blob(bytes) => (Rank::Bytes(bytes.to_vec()), stored.literal()),
            _ => (Rank::Null, stored.literal()),
        };
        Ok(Bound { rank, sql: stored.literal(), shown })
    }
}

fn bad_key_type(Column { name, data_type, .. }: &Column) -> SqlError {
    Code::BadPartitionColumn.error(format!(
        "Field '{name}' ({data_type}) is of a not allowed type for this type of partitioning"
    ))
}

fn check(method: Method, defined: &[(Partition, Vec<Vec<Bound>>)]) -> Result<()> {
    if defined.len() > MAX_PARTITIONS {
        let message = format!("a table has at most {MAX_PARTITIONS} partitions");
        return Err(Code::TooManyPartitions.error(message));
    }
    let (mut names, mut seen) = (BTreeSet::new(), BTreeSet::new());
    for (Partition { name, .. }, tuples) in defined {
        if !names.insert(name.to_ascii_lowercase()) {
            return Err(Code::DuplicatePartition.error(format!("Duplicate partition name {name}")));
        }
        for tuple in tuples {
            let ranks: Vec<_> = tuple.iter().map(|bound| bound.rank.clone()).collect();
            if method == Method::Range && seen.last().is_some_and(|last| *last >= ranks) {
                return Err(Code::RangeNotIncreasing.error(format!(
                    "VALUES LESS THAN value must be strictly increasing for each partition, but \
                     that of {name} is not"
                )));
            } else if !seen.insert(ranks) {
                let message = format!("partition {name} lists a value that is listed already");
                return Err(Code::DuplicateListValue.error(message));
            }
        }
    }
    Ok(())
}

/// A row that is in no earlier partition is in this one if any of these holds.
fn conditions(method: Method, parts: &[Part], tuples: &[Vec<Bound>]) -> Vec<String> {
    let condition = |tuple: &Vec<Bound>| {
        let pairs = parts.iter().map(|part| &part.sql).zip(tuple);
        if method == Method::List {
            let tests: Vec<_> = pairs.map(|(key, it)| format!("{key} IS {}", it.sql)).collect();
            return tests.join(" AND ");
        }
        // As in MySQL, NULL is below every bound.
        let below = pairs.rfold(None, |rest, (key, Bound { rank, sql, .. })| {
            let is_less = format!("({key} < {sql}) IS NOT 0");
            Some(match rest {
                _ if *rank == Rank::Maximum => "1".to_owned(),
                Some(rest) => format!("{is_less} OR {key} = {sql} AND ({rest})"),
                None => is_less,
            })
        });
        below.expect("a key has a part")
    };
    match parts {
        [Part { sql: key, .. }] if method == Method::List => {
            let (nulls, others): (Vec<_>, Vec<_>) =
                tuples.iter().partition(|tuple| tuple[0].rank == Rank::Null);
            let members: Vec<_> = others.iter().map(|tuple| tuple[0].sql.as_str()).collect();
            let is_member = format!("{key} IN ({})", members.join(", "));
            nulls.into_iter().map(condition).chain([is_member]).collect()
        }
        _ => tuples.iter().map(condition).collect(),
    }
}
