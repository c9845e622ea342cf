//! `ALTER TABLE`.

use super::column::{column_definition, default_value};
use super::element::{check_element_count, table_element};
use super::options::{CollationClauses, table_options};
use super::partition::repartition;
use super::tree::{Action, Alteration};
use crate::sql::error::Result;
use crate::sql::syntax::Cursor;
use crate::sql::syntax::tree::ObjectName;

/// From after `ALTER TABLE`. Wherever the clauses stand, the table gets its partitions after its
/// columns, and its new name last.
pub(super) fn alter_table(cursor: &mut Cursor) -> Result<Vec<(ObjectName, Action)>> {
    let table = cursor.object_name()?;
    let mut alterations = Vec::new();
    let mut partitions = None;
    let mut new_name = None;
    while !cursor.is_done() && partitions.is_none() {
        partitions = repartition(cursor)?;
        if partitions.is_some() {
            break;
        }
        match new_table_name(cursor)? {
            Some(name) => new_name = Some(name),
            None => alteration(cursor, &mut alterations)?,
        }
        check_element_count(alterations.len())?;
        if !cursor.is_done() && !cursor.is_any(&["PARTITION BY", "REMOVE PARTITIONING"]) {
            cursor.expect(",")?;
        }
    }
    let alters = !alterations.is_empty() || partitions.is_none() && new_name.is_none();
    let actions = [
        alters.then_some(Action::Alter(alterations)),
        partitions.map(|change| Action::Repartition(change.into())),
        new_name.map(Action::Rename),
    ];
    Ok(actions.into_iter().flatten().map(|action| (table.clone(), action)).collect())
}

fn new_table_name(cursor: &mut Cursor) -> Result<Option<ObjectName>> {
    let renames_part =
        cursor.is_any(&["RENAME COLUMN", "RENAME INDEX", "RENAME KEY"]) || cursor.is_ahead(2, "TO");
    if renames_part || cursor.eat_any(&["RENAME TO", "RENAME AS", "RENAME"]).is_none() {
        return Ok(None);
    }
    cursor.object_name().map(Some)
}

fn alteration(cursor: &mut Cursor, alterations: &mut Vec<Alteration>) -> Result<()> {
    cursor.refuse_any(&["ORDER BY", "DISCARD TABLESPACE", "IMPORT TABLESPACE"])?;
    let idle = ["DISABLE KEYS", "ENABLE KEYS", "FORCE", "WITH VALIDATION", "WITHOUT VALIDATION"];
    if cursor.eat_any(&idle).is_some() {
        return Ok(());
    }
    let mut added = Vec::new();
    match cursor.eat_any(&["ADD", "MODIFY", "CHANGE", "ALTER", "DROP", "RENAME", "CONVERT TO"]) {
        Some("ADD") => {
            cursor.eat("COLUMN");
            if cursor.eat("(") {
                cursor.list(|cursor| table_element(cursor, &mut added, false))?;
                cursor.expect(")")?;
            } else {
                table_element(cursor, &mut added, true)?;
            }
        }
        Some(verb @ ("MODIFY" | "CHANGE")) => {
            cursor.eat("COLUMN");
            let column = if verb == "CHANGE" { cursor.name()? } else { cursor.clone().name()? };
            let (definition, constraints) = column_definition(cursor, true)?;
            alterations.push(Alteration::Redefine { column, definition });
            added = constraints;
        }
        Some("ALTER") => alterations.push(altered_part(cursor)?),
        Some("DROP") => alterations.push(dropped_part(cursor)?),
        Some("RENAME") => {
            let part = cursor.eat_any(&["COLUMN", "INDEX", "KEY"]);
            let from = cursor.name()?;
            cursor.expect("TO")?;
            let to = cursor.name()?;
            alterations.push(match part {
                Some("INDEX" | "KEY") => Alteration::RenameIndex { from, to },
                _ => Alteration::RenameColumn { from, to },
            });
        }
        Some(_) => {
            let mut clauses = CollationClauses::default();
            while clauses.read(cursor)? {}
            let collation = clauses.chosen()?.ok_or_else(|| cursor.expected("a character set"))?;
            alterations.push(Alteration::Convert(collation));
        }
        None => {
            let start = cursor.at;
            alterations.push(Alteration::Options(table_options(cursor, false)?));
            if cursor.at == start {
                return Err(cursor.expected("a change to the table"));
            }
        }
    }
    alterations.extend(added.into_iter().map(Alteration::Add));
    Ok(())
}

fn altered_part(cursor: &mut Cursor) -> Result<Alteration> {
    let part = cursor.eat_any(&["COLUMN", "INDEX", "CHECK", "CONSTRAINT"]);
    let name = cursor.name()?;
    cursor.refuse_any(&["SET INVISIBLE", "SET VISIBLE"])?;
    Ok(match part {
        Some("INDEX") => {
            let is_visible = cursor.expect_any(&["VISIBLE", "INVISIBLE"])? == "VISIBLE";
            Alteration::ShowIndex { name, is_visible }
        }
        Some("CHECK" | "CONSTRAINT") => {
            let is_enforced = cursor.expect_any(&["ENFORCED", "NOT ENFORCED"])? == "ENFORCED";
            Alteration::EnforceCheck { name, is_enforced }
        }
        _ => {
            let sets = cursor.expect_any(&["SET DEFAULT", "DROP DEFAULT"])? == "SET DEFAULT";
            let default = sets.then(|| default_value(cursor)).transpose()?;
            Alteration::SetDefault { column: name, default }
        }
    })
}

fn dropped_part(cursor: &mut Cursor) -> Result<Alteration> {
    let parts = ["PRIMARY KEY", "INDEX", "KEY", "FOREIGN KEY", "CHECK", "CONSTRAINT", "COLUMN"];
    Ok(match cursor.eat_any(&parts) {
        Some("PRIMARY KEY") => {
            Alteration::DropIndex { name: "PRIMARY".to_owned(), if_exists: false }
        }
        Some("INDEX" | "KEY") => {
            let if_exists = cursor.eat("IF EXISTS");
            Alteration::DropIndex { name: cursor.name()?, if_exists }
        }
        Some("FOREIGN KEY") => Alteration::DropForeignKey(cursor.name()?),
        Some("CHECK") => Alteration::DropCheck(cursor.name()?),
        Some("CONSTRAINT") => Alteration::DropConstraint(cursor.name()?),
        _ => {
            let name = cursor.name()?;
            cursor.eat_any(&["RESTRICT", "CASCADE"]);
            Alteration::DropColumn(name)
        }
    })
}
