//! A table's keys, indexes and constraints.

use super::tree::{Element, ForeignTarget, KeyDefinition, KeyPartDefinition, Keyed};
use super::written::{enclosed_expression, written_expression};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::syntax::Cursor;
use crate::store::PARTITIONS_CONSTRAINT;

pub(in crate::sql) const TABLE_CONSTRAINTS: &[&str] =
    &["CONSTRAINT", "PRIMARY KEY", "UNIQUE", "CHECK", "FOREIGN KEY"];

/// Reads `CONSTRAINT` and a name, either of which may be missing.
pub(super) fn constraint_name(cursor: &mut Cursor) -> Result<Option<String>> {
    if !cursor.eat("CONSTRAINT") || cursor.is_any(TABLE_CONSTRAINTS) {
        return Ok(None);
    }
    match cursor.name()? {
        name if name.eq_ignore_ascii_case(PARTITIONS_CONSTRAINT) => {
            Err(SqlError::unsupported(format!("a constraint named '{name}'")))
        }
        name => Ok(Some(name)),
    }
}

/// What follows `CHECK`.
pub(super) fn check_definition(cursor: &mut Cursor, name: Option<String>) -> Result<Element> {
    let condition = enclosed_expression(cursor)?;
    let is_enforced = cursor.eat_any(&["ENFORCED", "NOT ENFORCED"]) != Some("NOT ENFORCED");
    Ok(Element::Check { name, condition, is_enforced })
}

/// SQLite's `ON CONFLICT` on a constraint, if it comes next.
pub(in crate::sql) fn conflict_clause(cursor: &mut Cursor) -> Result<Option<&'static str>> {
    let resolutions = ["ROLLBACK", "ABORT", "FAIL", "IGNORE", "REPLACE"];
    cursor.eat("ON CONFLICT").then(|| cursor.expect_any(&resolutions)).transpose()
}

/// What follows `REFERENCES`, from a client or in SQLite's schema.
pub(in crate::sql) fn foreign_target(cursor: &mut Cursor) -> Result<ForeignTarget> {
    let actions = ["CASCADE", "RESTRICT", "SET NULL", "SET DEFAULT", "NO ACTION"];
    let mut target = ForeignTarget {
        table: cursor.object_name()?,
        columns: if cursor.is("(") { cursor.name_list()? } else { Vec::new() },
        on_delete: "NO ACTION",
        on_update: "NO ACTION",
        is_deferred: false,
    };
    while let Some(phrase) = cursor.eat_any(&[
        "ON DELETE",
        "ON UPDATE",
        "MATCH",
        "DEFERRABLE INITIALLY DEFERRED",
        "DEFERRABLE",
        "NOT DEFERRABLE",
        "INITIALLY DEFERRED",
        "INITIALLY IMMEDIATE",
    ]) {
        match phrase {
            "ON DELETE" => target.on_delete = cursor.expect_any(&actions)?,
            "ON UPDATE" => target.on_update = cursor.expect_any(&actions)?,
            "MATCH" => drop(cursor.name()?),
            "DEFERRABLE INITIALLY DEFERRED" => target.is_deferred = true,
            _ => {}
        }
    }
    Ok(target)
}

/// From after the name of a key to its end.
pub(super) fn key_body(cursor: &mut Cursor, mut key: KeyDefinition) -> Result<KeyDefinition> {
    key_options(cursor, &mut key)?;
    cursor.expect("(")?;
    key.parts = cursor.list(key_part)?;
    cursor.expect(")")?;
    if cursor.eat("WHERE") {
        key.condition = Some(written_expression(cursor)?);
    }
    key.conflict = conflict_clause(cursor)?;
    key_options(cursor, &mut key).map(|()| key)
}

fn key_part(cursor: &mut Cursor) -> Result<KeyPartDefinition> {
    let key = match keyed_column(cursor) {
        Some((name, Some(0))) => {
            let message = format!("Key part '{name}' length cannot be 0");
            return Err(Code::EmptyKeyPart.error(message));
        }
        Some((name, prefix)) => Keyed::Column { name, prefix },
        // SQLite needs no parentheses around an expression.
        None => Keyed::Expression(written_expression(cursor)?),
    };
    Ok(KeyPartDefinition { key, descending: cursor.eat_any(&["ASC", "DESC"]) == Some("DESC") })
}

/// Reads `name` or `name(length)`, if that is the whole of a key's part.
fn keyed_column(cursor: &mut Cursor) -> Option<(String, Option<u32>)> {
    let mut after = cursor.clone();
    let name = after.name().ok()?;
    let mut prefix = None;
    if after.eat("(") {
        prefix = Some(after.number().ok()?);
        after.expect(")").ok()?;
    }
    after.is_any(&[",", ")", "ASC", "DESC"]).then(|| cursor.at = after.at)?;
    Some((name, prefix))
}

pub(super) fn key_options(cursor: &mut Cursor, key: &mut KeyDefinition) -> Result<()> {
    let options = ["USING", "TYPE", "COMMENT", "VISIBLE", "INVISIBLE", "KEY_BLOCK_SIZE"];
    while let Some(option) = cursor.eat_any(&options) {
        cursor.eat("=");
        match option {
            "COMMENT" => key.comment = cursor.string()?,
            "VISIBLE" | "INVISIBLE" => key.is_invisible = option == "INVISIBLE",
            "KEY_BLOCK_SIZE" => drop(cursor.number::<u64>()?),
            _ => drop(cursor.expect_any(&["BTREE", "HASH"])?),
        }
    }
    cursor.refuse_any(&["WITH PARSER"])
}
