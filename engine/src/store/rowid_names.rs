//! Columns that are called `rowid`, `_rowid_` or `oid`.
//!
//! SQLite lets a table have such columns, but will not add, drop or rename one. So for the duration of an
//! `ALTER TABLE`, such a column is *disguised*: a suffix is added to its name. Adding and removing the
//! suffix only edits the text of the schema, and moves no row. Both edits are schema statements, which
//! copies run like any other.

use std::borrow::Cow;

use super::sqlite::SCHEMA_EDIT;

pub(crate) const ROWID_NAMES: [&str; 3] = ["rowid", "_rowid_", "oid"];
/// The suffix that is added to the column's name.
pub(crate) const DISGUISE: &str = "_disguised_7f3a9c";

pub(crate) fn is_rowid_name(name: &str) -> bool {
    ROWID_NAMES.iter().any(|known| known.eq_ignore_ascii_case(name))
}

/// The name by which `ALTER TABLE` must know a column.
pub(crate) fn disguised(name: &str) -> Cow<'_, str> {
    if is_rowid_name(name) { [name, DISGUISE].concat().into() } else { name.into() }
}

/// Builds a statement that edits the schema text. Each of `changes` is an old definition and the new one
/// that replaces it. `changes` must not be empty.
pub(crate) fn redefinition(changes: &[[String; 2]]) -> String {
    let case = |change: &[String; 2]| {
        let [old, new] = change.each_ref().map(|sql| sql.replace('\'', "''"));
        format!(" WHEN '{old}' THEN '{new}'")
    };
    format!("{SCHEMA_EDIT} = CASE sql{} ELSE sql END", String::from_iter(changes.iter().map(case)))
}

/// Builds the statement that removes the suffix from every disguised column.
pub(crate) fn unmasking() -> String {
    format!("{SCHEMA_EDIT} = replace(sql, '{DISGUISE}', '') WHERE instr(sql, '{DISGUISE}')")
}
