//! Tells a table's columns from its keys and constraints.

use super::column::column_definition;
use super::key::{TABLE_CONSTRAINTS, check_definition, constraint_name, foreign_target, key_body};
use super::tree::{Element, ForeignKeyDefinition, KeyDefinition, KeyKind};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::syntax::Cursor;

/// Twice the most columns that a table may have.
const MAX_ELEMENTS: usize = 4000;

pub(super) fn check_element_count(count: usize) -> Result<()> {
    if count > MAX_ELEMENTS {
        return Err(Code::Other.error("the table has too many columns and constraints"));
    }
    Ok(())
}

/// Reads a column, a key or a constraint. Only in `ALTER TABLE` a column `may_be_placed`.
pub(super) fn table_element(
    cursor: &mut Cursor,
    elements: &mut Vec<Element>,
    may_be_placed: bool,
) -> Result<()> {
    if cursor.is("SPATIAL") {
        return Err(SqlError::unsupported("SPATIAL keys"));
    }
    if !cursor.is_any(TABLE_CONSTRAINTS) && !cursor.is("FULLTEXT") && !is_index(cursor) {
        let (column, constraints) = column_definition(cursor, may_be_placed)?;
        elements.push(Element::Column(column));
        elements.extend(constraints);
        return Ok(());
    }
    let name = constraint_name(cursor)?;
    let words = ["PRIMARY KEY", "FOREIGN KEY", "CHECK", "UNIQUE", "FULLTEXT", "KEY", "INDEX"];
    let word = cursor.expect_any(&words)?;
    if matches!(word, "UNIQUE" | "FULLTEXT") {
        cursor.eat_any(&["KEY", "INDEX"]);
    }
    let if_not_exists = cursor.eat("IF NOT EXISTS");
    let index_name = if cursor.is_any(&["(", "USING"]) { None } else { Some(cursor.name()?) };
    let kind = match word {
        "CHECK" => return check_definition(cursor, name).map(|check| elements.push(check)),
        "FOREIGN KEY" => {
            let columns = cursor.name_list()?;
            cursor.expect("REFERENCES")?;
            let target = foreign_target(cursor)?;
            let key = ForeignKeyDefinition { name, index_name, columns, target };
            elements.push(Element::ForeignKey(key));
            return Ok(());
        }
        "PRIMARY KEY" => KeyKind::Primary,
        "UNIQUE" => KeyKind::Unique,
        "FULLTEXT" => KeyKind::Fulltext,
        _ => KeyKind::Plain,
    };
    let name = index_name.or(name);
    let key = KeyDefinition { kind, name, if_not_exists, ..KeyDefinition::default() };
    key_body(cursor, key).map(|key| elements.push(Element::Key(key)))
}

/// SQLite allows a column called `key`, as in `key VARCHAR(10)`.
fn is_index(cursor: &Cursor) -> bool {
    let mut after = cursor.clone();
    if after.eat_any(&["KEY", "INDEX"]).is_none() {
        return false;
    }
    after.eat("IF NOT EXISTS");
    if !after.is_any(&["(", "USING", "CHECK", "DEFAULT", "AS"]) && after.name().is_err() {
        return false;
    }
    after.is("USING") || after.eat("(") && !after.is_string() && after.number::<u64>().is_err()
}
