//! `FULLTEXT` keys. Each is a hidden FTS5 table, which hidden triggers keep in step with the rows.
//!
//! The FTS5 table has the rowids of the indexed table, and no content. With external content, a row that
//! `REPLACE` removes would leave its words behind, since that fires no trigger. Here such an entry joins
//! no row, and is deleted before its rowid is used again.

use super::{Index, KeyPart, Table, hidden_name};
use crate::sql::error::{Result, SqlError};
use crate::sql::syntax::quote_name;

const EVENTS: [&str; 3] = ["INSERT", "UPDATE", "DELETE"];

pub(in crate::sql) fn table_name(index: &Index) -> String {
    // The brackets keep this apart from the names that FTS5 derives for another index.
    hidden_name(&format!("fulltext({})", index.stored_name))
}

fn trigger_name(index: &Index, event: &str) -> String {
    quote_name(&format!("{}_{event}", table_name(index)))
}

/// The schema statements that make the FTS5 table and its triggers, and the `INSERT` that fills it.
pub(in crate::sql) fn creation(index: &Index, table: &Table) -> Result<(Vec<String>, String)> {
    let rowid = Table::rowid_name(&[table])
        .ok_or_else(|| SqlError::unsupported("a FULLTEXT key on a table without rowids"))?;
    let words = quote_name(&table_name(index));
    let owner = quote_name(&table.name);
    let columns = Vec::from_iter(index.parts.iter().filter_map(KeyPart::column).map(quote_name));
    let slots = Vec::from_iter((0..columns.len()).map(|number| format!("c{number}"))).join(", ");
    let values = |row: &str| {
        let values = columns.iter().map(|column| format!(", {row}.{column}"));
        format!("{row}.{rowid}{}", String::from_iter(values))
    };
    let remove = |row: &str| format!("DELETE FROM {words} WHERE rowid = {row}.{rowid};");
    let insert = format!("INSERT INTO {words} (rowid, {slots})");
    let add = format!("{} {insert} VALUES ({});", remove("NEW"), values("NEW"));
    let changes = columns.iter().map(|it| format!(" OR OLD.{it} IS NOT NEW.{it} COLLATE BINARY"));
    let changed = format!(" WHEN OLD.{rowid} != NEW.{rowid}{}", String::from_iter(changes));
    let bodies = [
        format!(" BEGIN {add} END"),
        format!("{changed} BEGIN {} {add} END", remove("OLD")),
        format!(" BEGIN {} END", remove("OLD")),
    ];
    let mut statements = vec![format!(
        "CREATE VIRTUAL TABLE {words} USING fts5({slots}, content='', contentless_delete=1, \
         tokenize='unicode61 remove_diacritics 2 tokenchars ''_''')"
    )];
    statements.extend(EVENTS.iter().zip(bodies).map(|(event, body)| {
        format!("CREATE TRIGGER {} AFTER {event} ON {owner}{body}", trigger_name(index, event))
    }));
    Ok((statements, format!("{insert} SELECT {} FROM {owner}", values(&owner))))
}

pub(in crate::sql) fn removal(index: &Index) -> Vec<String> {
    let triggers =
        EVENTS.map(|event| format!("DROP TRIGGER IF EXISTS {}", trigger_name(index, event)));
    [&triggers[..], &[format!("DROP TABLE IF EXISTS {}", quote_name(&table_name(index)))]].concat()
}
