//! The definition of a column.

use super::options::CollationClauses;
use super::tree::{
    ColumnDefinition, DefaultValue, Element, ForeignKeyDefinition, Holds, KeyDefinition, KeyKind,
    KeyPartDefinition, Keyed, Place, Written,
};
use crate::sql::error::{Code, Result};
use crate::sql::syntax::Cursor;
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

impl Cursor<'_> {
    /// A column, and the keys and constraints that are written inside it.
    pub(super) fn column_definition(
        &mut self,
        may_be_placed: bool,
    ) -> Result<(Box<ColumnDefinition>, Vec<Element>)> {
        let mut reading = Reading::default();
        reading.column.name = self.name()?;
        if self.eat("ANY NUMERIC") {
            reading.column.has_numeric_affinity = true;
        } else if self.eat("SERIAL") {
            reading.column.data_type = DataType::UNSIGNED;
            reading.make_serial();
        } else if !self.is_done() && !self.is_any(COLUMN_CLAUSES) {
            if self.is_any(&["NATIONAL", "NCHAR", "NVARCHAR"]) {
                reading.collation.charset = Some(Collation::of_charset("utf8mb3")?);
            }
            (reading.column.data_type, reading.column.is_unsigned) = self.column_type()?;
        }
        while reading.collation.read(self)? || self.column_clause(&mut reading)? {}
        let Reading { mut column, collation, constraints } = reading;
        column.collation = collation.chosen()?;
        if may_be_placed && self.eat("FIRST") {
            column.place = Some(Place::First);
        } else if may_be_placed && self.eat("AFTER") {
            column.place = Some(Place::After(self.name()?));
        }
        Ok((column.into(), constraints))
    }

    fn column_clause(&mut self, reading: &mut Reading) -> Result<bool> {
        let name = self.constraint_name()?;
        self.refuse_any(&["INVISIBLE", "SRID"])?;
        self.eat("GENERATED ALWAYS");
        let Some(clause) = self.eat_any(&[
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
                column.null_conflict = self.conflict_clause()?;
            }
            "NULL" => column.nullable = Some(true),
            "DEFAULT" => {
                column.default = Some(match self.default_value()? {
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
                self.eat_any(&["ASC", "DESC"]);
                reading.add_key(KeyKind::Primary, None, self.conflict_clause()?);
            }
            "UNIQUE KEY" | "UNIQUE" => {
                reading.add_key(KeyKind::Unique, name, self.conflict_clause()?);
            }
            "CHECK" => reading.constraints.push(self.check_definition(name)?),
            "REFERENCES" => reading.constraints.push(Element::ForeignKey(ForeignKeyDefinition {
                name,
                index_name: None,
                columns: vec![column.name.clone()],
                target: self.foreign_target()?,
            })),
            "COMMENT" => column.comment = self.string()?,
            "ON UPDATE" => {
                if !column.data_type.is_date_time() || !self.is_any(NOW) {
                    let message = format!("Invalid ON UPDATE clause for '{}' column", column.name);
                    return Err(Code::BadOnUpdate.error(message));
                }
                self.operand()?;
                column.on_update_now = true;
            }
            "AS" => {
                let expression = self.enclosed_expression()?;
                let mode = self.eat_any(&["STORED", "PERSISTENT", "VIRTUAL"]);
                column.generated = Some((expression, mode.is_some_and(|mode| mode != "VIRTUAL")));
            }
            "BINARY" => column.is_binary = true,
            "ASCII" => reading.collation.charset = Some(Collation::of_charset("latin1")?),
            "SECONDARY_ENGINE_ATTRIBUTE" => {
                self.eat("=");
                let attribute = self.string()?;
                let is_named = |holds: &Holds| holds.attribute() == attribute;
                column.holds = [Holds::Any, Holds::Unadjusted].into_iter().find(is_named);
            }
            "COLUMN_FORMAT" | "STORAGE" => drop(self.name()?),
            _ => {}
        }
        Ok(true)
    }

    /// What follows `DEFAULT`.
    pub(super) fn default_value(&mut self) -> Result<DefaultValue> {
        if self.is("(") {
            return self.enclosed_expression().map(DefaultValue::Computed);
        }
        let start = self.at;
        let is_now = self.is_any(NOW);
        Ok(match self.operand()? {
            now if is_now => DefaultValue::Now(now),
            // Unlike MySQL, SQLite and MariaDB take a call such as `CURRENT_DATE` without parentheses.
            tree @ (Expr::Call(_) | Expr::Sqlite(_)) => {
                DefaultValue::Computed(Written { tree, text: self.excerpt(start..self.at) })
            }
            Expr::Column(_) | Expr::Parameter(_) | Expr::Variable(_) => {
                self.at = start;
                return Err(self.expected("a constant"));
            }
            constant => DefaultValue::Constant(constant),
        })
    }
}
