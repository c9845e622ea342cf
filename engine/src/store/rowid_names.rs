//! Columns that are called `rowid`, `_rowid_` or `oid`.
//!
//! SQLite lets a table have them, but will not add, drop or rename one. So such a column goes under
//! a disguise for the time of an `ALTER TABLE`. Putting that on and taking it off edits the text of
//! the schema, and moves no row. Both are schema statements, which copies run like any other.

use std::borrow::Cow;

use super::sqlite::SCHEMA_EDIT;

pub(crate) const ROWID_NAMES: [&str; 3] = ["rowid", "_rowid_", "oid"];
/// Follows the name.
pub(crate) const DISGUISE: &str = "_disguised_7f3a9c";

pub(crate) fn is_rowid_name(name: &str) -> bool {
    ROWID_NAMES.iter().any(|known| known.eq_ignore_ascii_case(name))
}

/// The name by which `ALTER TABLE` must know a column.
pub(crate) fn disguised(name: &str) -> Cow<'_, str> {
    if is_rowid_name(name) { [name, DISGUISE].concat().into() } else { name.into() }
}

/// The statement that replaces each of some definitions by the one beside it. There is at least one.
pub(crate) fn redefinition(changes: &[[String; 2]]) -> String {
    let case = |change: &[String; 2]| {
        let [old, new] = change.each_ref().map(|sql| sql.replace('\'', "''"));
        format!(" WHEN '{old}' THEN '{new}'")
    };
    format!("{SCHEMA_EDIT} = CASE sql{} ELSE sql END", String::from_iter(changes.iter().map(case)))
}

/// The statement that takes every disguise off.
pub(crate) fn unmasking() -> String {
    format!("{SCHEMA_EDIT} = replace(sql, '{DISGUISE}', '') WHERE instr(sql, '{DISGUISE}')")
}
