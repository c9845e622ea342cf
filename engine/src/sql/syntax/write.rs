//! `INSERT`, `REPLACE`, `UPDATE` and `DELETE`, and the choice among the statements about rows.

use super::cursor::Cursor;
use super::tree::{
    Assignment, ChosenRows, CommonTable, Delete, Expr, Insert, InsertedRows, Item, OnConflict,
    Resolution, RowStatement, TableReference, Update,
};
use crate::sql::error::Result;

pub(super) fn is_row_statement(cursor: &Cursor) -> bool {
    cursor.is_query() || cursor.is_any(&["INSERT", "UPDATE", "DELETE", "REPLACE", "("])
}

/// A query or a write.
pub(in crate::sql) fn row_statement(cursor: &mut Cursor) -> Result<RowStatement> {
    cursor.nested(|cursor| {
        let with = cursor.with()?;
        Ok(match cursor.eat_any(&["INSERT", "REPLACE", "UPDATE", "DELETE"]) {
            Some("UPDATE") => RowStatement::Update(update(cursor, with)?),
            Some("DELETE") => RowStatement::Delete(delete(cursor, with)?),
            Some(verb) => RowStatement::Insert(insert(cursor, with, verb == "REPLACE")?),
            None => RowStatement::Select(cursor.query_after(with)?),
        })
    })
}

/// Reads the words after the verb, of which `ignored` are advice to MySQL's storage engines.
fn resolution(cursor: &mut Cursor, ignored: &[&'static str]) -> Resolution {
    let mut resolution = Resolution::Unstated;
    loop {
        if cursor.eat("IGNORE") {
            resolution = Resolution::Ignore;
        } else if cursor.eat_any(ignored).is_none() {
            break;
        }
    }
    match cursor.eat_any(&["OR REPLACE", "OR IGNORE", "OR ABORT", "OR FAIL", "OR ROLLBACK"]) {
        Some("OR REPLACE") => Resolution::Replace,
        Some(phrase) => Resolution::Sqlite(phrase),
        None => resolution,
    }
}

fn insert(cursor: &mut Cursor, with: Vec<CommonTable>, replaces: bool) -> Result<Box<Insert>> {
    if replaces && cursor.is_any(&["IGNORE", "OR"]) {
        return Err(cursor.expected("INTO"));
    }
    let resolution = resolution(cursor, &["LOW_PRIORITY", "HIGH_PRIORITY", "DELAYED"]);
    cursor.eat("INTO");
    let mut table = TableReference::from(cursor.object_name()?);
    cursor.refuse_any(&["PARTITION"])?;
    table.alias = cursor.eat("AS").then(|| cursor.name()).transpose()?;
    let (columns, rows) = inserted_rows(cursor)?;
    let mut insert = Box::new(Insert {
        with,
        resolution: if replaces { Resolution::Replace } else { resolution },
        table,
        columns,
        rows,
        row_alias: None,
        on_duplicate: Vec::new(),
        on_conflict: Vec::new(),
        returning: Vec::new(),
    });
    if !replaces {
        upserts(cursor, &mut insert)?;
    }
    insert.returning = returning(cursor)?;
    Ok(insert)
}

fn inserted_rows(cursor: &mut Cursor) -> Result<(Vec<String>, InsertedRows)> {
    if cursor.eat("SET") {
        let pairs = cursor.columns(|cursor| {
            let column = cursor.column_name()?.name;
            cursor.expect_any(&["=", ":="])?;
            Ok((column, value(cursor)?))
        })?;
        let (columns, row) = pairs.into_iter().unzip();
        return Ok((columns, InsertedRows::Values(vec![row])));
    }
    let mut columns = Vec::new();
    if cursor.is("(") && !cursor.is_subquery() && !cursor.eat("( )") {
        columns = cursor.parenthesized(|cursor| cursor.columns(|it| Ok(it.column_name()?.name)))?;
    }
    let rows = if cursor.eat("DEFAULT VALUES") {
        InsertedRows::Values(vec![Vec::new()])
    } else if cursor.eat_any(&["VALUES", "VALUE"]).is_some() {
        InsertedRows::Values(cursor.list(|cursor| {
            cursor.eat("ROW");
            cursor.optional_list(value)
        })?)
    } else if cursor.is_query() {
        InsertedRows::Query(cursor.query_without_into()?)
    } else {
        return Err(cursor.expected("VALUES, SET or SELECT"));
    };
    Ok((columns, rows))
}

fn upserts(cursor: &mut Cursor, insert: &mut Insert) -> Result<()> {
    if cursor.eat("AS") {
        insert.row_alias = Some((cursor.name()?, cursor.optional_name_list()?));
    }
    if cursor.eat("ON DUPLICATE KEY UPDATE") {
        insert.on_duplicate = assignments(cursor)?;
        return Ok(());
    }
    while cursor.eat("ON CONFLICT") {
        let mut upsert = OnConflict {
            key: Vec::new(),
            key_condition: None,
            assignments: Vec::new(),
            condition: None,
        };
        if cursor.is("(") {
            upsert.key = cursor.parenthesized(|cursor| cursor.columns(Cursor::ordering))?;
            upsert.key_condition = cursor.condition("WHERE")?;
        }
        if cursor.expect_any(&["DO NOTHING", "DO UPDATE SET"])? == "DO UPDATE SET" {
            upsert.assignments = assignments(cursor)?;
            upsert.condition = cursor.condition("WHERE")?;
        }
        insert.on_conflict.push(upsert);
    }
    Ok(())
}

/// An expression, or a bare `DEFAULT`.
fn value(cursor: &mut Cursor) -> Result<Expr> {
    if cursor.is("DEFAULT") && !cursor.is_ahead(1, "(") && !cursor.is_ahead(1, ".") {
        cursor.at += 1;
        return Ok(Expr::Default(None));
    }
    cursor.expression()
}

/// What follows `SET`.
pub(super) fn assignments(cursor: &mut Cursor) -> Result<Vec<Assignment>> {
    cursor.columns(|cursor| {
        let columns = match cursor.is("(") {
            true => cursor.parenthesized(|cursor| cursor.columns(Cursor::column_name))?,
            false => vec![cursor.column_name()?],
        };
        cursor.expect_any(&["=", ":="])?;
        let value = match columns.len() > 1 && !cursor.is_subquery() {
            true => Expr::Row(cursor.parenthesized(|cursor| cursor.columns(value))?),
            false => value(cursor)?,
        };
        Ok(Assignment { columns, value })
    })
}

fn update(cursor: &mut Cursor, with: Vec<CommonTable>) -> Result<Box<Update>> {
    let resolution = resolution(cursor, &["LOW_PRIORITY"]);
    let tables = cursor.sources()?;
    cursor.expect("SET")?;
    let assignments = assignments(cursor)?;
    let from = cursor.eat("FROM").then(|| cursor.sources()).transpose()?;
    let rows = chosen_rows(cursor)?;
    let returning = returning(cursor)?;
    Ok(Box::new(Update { with, resolution, tables, assignments, from, rows, returning }))
}

fn delete(cursor: &mut Cursor, with: Vec<CommonTable>) -> Result<Box<Delete>> {
    let resolution = resolution(cursor, &["LOW_PRIORITY", "QUICK"]);
    let says_from = cursor.eat("FROM");
    let start = cursor.at;
    if !says_from && !cursor.is_name() {
        return Err(cursor.expected("FROM"));
    }
    let mut targets = cursor.list(Cursor::starred_table)?;
    let tables = if says_from && targets.len() == 1 && !cursor.is("USING") {
        targets.clear();
        cursor.at = start;
        cursor.aliased_source()?
    } else {
        cursor.expect(if says_from { "USING" } else { "FROM" })?;
        cursor.sources()?
    };
    let rows = match targets.is_empty() {
        true => chosen_rows(cursor)?,
        false => ChosenRows { condition: cursor.condition("WHERE")?, ..ChosenRows::default() },
    };
    let returning = returning(cursor)?;
    Ok(Box::new(Delete { with, resolution, targets, tables, rows, returning }))
}

fn chosen_rows(cursor: &mut Cursor) -> Result<ChosenRows> {
    let condition = cursor.condition("WHERE")?;
    Ok(ChosenRows { condition, order: cursor.order_by()?, limit: cursor.limit()? })
}

fn returning(cursor: &mut Cursor) -> Result<Vec<Item>> {
    if cursor.eat("RETURNING") { cursor.items() } else { Ok(Vec::new()) }
}
