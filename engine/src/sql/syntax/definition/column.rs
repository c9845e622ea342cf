//! The definition of a column.

use super::key::{check_definition, conflict_clause, constraint_name, foreign_target};
use super::options::CollationClauses;
use super::tree::{
    ColumnDefinition, DefaultValue, Element, ForeignKeyDefinition, Holds, KeyDefinition, KeyKind,
    KeyPartDefinition, Keyed, Place, Written,
};
use super::written::enclosed_expression;
use crate::sql::error::{Code, Result};
use crate::sql::syntax::Cursor;
use crate::sql::syntax::data_type::column_type;
use crate::sql::syntax::tree::Expr;
use crate::sql::types::{Collation, DataType};

/// What may follow the name of a column that has no type, as SQLite allows.
pub(in crate::sql) const COLUMN_CLAUSES: &[&str] = &[
    ",",
    ")",
    "CONSTRAINT",
    "PRIMARY",
    "NOT",
    "NULL",
    "UNIQUE",
    "CHECK",
    "DEFAULT",
    "COLLATE",
    "REFERENCES",
    "GENERATED",
    "AS",
];
const NOW: &[&str] = &["CURRENT_TIMESTAMP", "NOW (", "LOCALTIME", "LOCALTIMESTAMP"];

/// A column as far as it has been read.
#[derive(Default)]
struct Reading {
    column: ColumnDefinition,
    collation: CollationClauses,
    constraints: Vec<Element>,
}

impl Reading {
    fn add_key(&mut self, kind: KeyKind, name: Option<String>, conflict: Option<&'static str>) {
        let key = Keyed::Column { name: self.column.name.clone(), prefix: None };
        let parts = vec![KeyPartDefinition { key, descending: false }];
        let key = KeyDefinition { kind, name, parts, conflict, ..KeyDefinition::default() };
        self.constraints.push(Element::Key(key));
    }

    /// `SERIAL` stands for `NOT NULL AUTO_INCREMENT UNIQUE`.
    fn make_serial(&mut self) {
        self.column.nullable = Some(false);
        self.column.auto_increment = true;
        self.add_key(KeyKind::Unique, None, None);
    }
}

/// A column, and the keys and constraints that are written inside it.
pub(super) fn column_definition(
    cursor: &mut Cursor,
    may_be_placed: bool,
) -> Result<(Box<ColumnDefinition>, Vec<Element>)> {
    let mut reading = Reading::default();
    reading.column.name = cursor.name()?;
    if cursor.eat("ANY NUMERIC") {
        reading.column.has_numeric_affinity = true;
    } else if cursor.eat("SERIAL") {
        reading.column.data_type = DataType::UNSIGNED;
        reading.make_serial();
    } else if !cursor.is_done() && !cursor.is_any(COLUMN_CLAUSES) {
        if cursor.is_any(&["NATIONAL", "NCHAR", "NVARCHAR"]) {
            reading.collation.charset = Some(Collation::of_charset("utf8mb3")?);
        }
        (reading.column.data_type, reading.column.is_unsigned) = column_type(cursor)?;
    }
    while reading.collation.read(cursor)? || column_clause(cursor, &mut reading)? {}
    let Reading { mut column, collation, constraints } = reading;
    column.collation = collation.chosen()?;
    if may_be_placed && cursor.eat("FIRST") {
        column.place = Some(Place::First);
    } else if may_be_placed && cursor.eat("AFTER") {
        column.place = Some(Place::After(cursor.name()?));
    }
    Ok((column.into(), constraints))
}

fn column_clause(cursor: &mut Cursor, reading: &mut Reading) -> Result<bool> {
    let name = constraint_name(cursor)?;
    cursor.refuse_any(&["INVISIBLE", "SRID"])?;
    cursor.eat("GENERATED ALWAYS");
    let Some(clause) = cursor.eat_any(&[
        "NOT NULL",
        "NULL",
        "DEFAULT",
        "AUTO_INCREMENT",
        "AUTOINCREMENT",
        "SERIAL DEFAULT VALUE",
        "PRIMARY KEY",
        "KEY",
        "UNIQUE KEY",
        "UNIQUE",
        "CHECK",
        "REFERENCES",
        "COMMENT",
        "ON UPDATE",
        "AS",
        "BINARY",
        "ASCII",
        "COLUMN_FORMAT",
        "STORAGE",
        "SECONDARY_ENGINE_ATTRIBUTE",
        "VISIBLE",
    ]) else {
        return Ok(false);
    };
    let column = &mut reading.column;
    match clause {
        "NOT NULL" => {
            column.nullable = Some(false);
            column.null_conflict = conflict_clause(cursor)?;
        }
        "NULL" => column.nullable = Some(true),
        "DEFAULT" => {
            column.default = Some(match default_value(cursor)? {
                // The clause belongs to the column, and not to its default.
                DefaultValue::Constant(Expr::Collate(value, collation)) => {
                    reading.collation.collation = Some(collation);
                    DefaultValue::Constant(*value)
                }
                default => default,
            });
        }
        "AUTO_INCREMENT" | "AUTOINCREMENT" => column.auto_increment = true,
        "SERIAL DEFAULT VALUE" => reading.make_serial(),
        "PRIMARY KEY" | "KEY" => {
            cursor.eat_any(&["ASC", "DESC"]);
            reading.add_key(KeyKind::Primary, None, conflict_clause(cursor)?);
        }
        "UNIQUE KEY" | "UNIQUE" => {
            reading.add_key(KeyKind::Unique, name, conflict_clause(cursor)?);
        }
        "CHECK" => reading.constraints.push(check_definition(cursor, name)?),
        "REFERENCES" => reading.constraints.push(Element::ForeignKey(ForeignKeyDefinition {
            name,
            index_name: None,
            columns: vec![column.name.clone()],
            target: foreign_target(cursor)?,
        })),
        "COMMENT" => column.comment = cursor.string()?,
        "ON UPDATE" => {
            if !column.data_type.is_date_time() || !cursor.is_any(NOW) {
                let message = format!("Invalid ON UPDATE clause for '{}' column", column.name);
                return Err(Code::BadOnUpdate.error(message));
            }
            cursor.operand()?;
            column.on_update_now = true;
        }
        "AS" => {
            let expression = enclosed_expression(cursor)?;
            let mode = cursor.eat_any(&["STORED", "PERSISTENT", "VIRTUAL"]);
            column.generated = Some((expression, mode.is_some_and(|mode| mode != "VIRTUAL")));
        }
        "BINARY" => column.is_binary = true,
        "ASCII" => reading.collation.charset = Some(Collation::of_charset("latin1")?),
        "SECONDARY_ENGINE_ATTRIBUTE" => {
            cursor.eat("=");
            let attribute = cursor.string()?;
            let is_named = |holds: &Holds| holds.attribute() == attribute;
            column.holds = [Holds::Any, Holds::Unadjusted].into_iter().find(is_named);
        }
        "COLUMN_FORMAT" | "STORAGE" => drop(cursor.name()?),
        _ => {}
    }
    Ok(true)
}

/// What follows `DEFAULT`.
pub(super) fn default_value(cursor: &mut Cursor) -> Result<DefaultValue> {
    if cursor.is("(") {
        return enclosed_expression(cursor).map(DefaultValue::Computed);
    }
    let start = cursor.at;
    let is_now = cursor.is_any(NOW);
    Ok(match cursor.operand()? {
        now if is_now => DefaultValue::Now(now),
        // Unlike MySQL, SQLite and MariaDB take a call such as `CURRENT_DATE` without parentheses.
        tree @ (Expr::Call(_) | Expr::Sqlite(_)) => {
            DefaultValue::Computed(Written { tree, text: cursor.excerpt(start..cursor.at) })
        }
        Expr::Column(_) | Expr::Parameter(_) | Expr::Variable(_) => {
            cursor.at = start;
            return Err(cursor.expected("a constant"));
        }
        constant => DefaultValue::Constant(constant),
    })
}
