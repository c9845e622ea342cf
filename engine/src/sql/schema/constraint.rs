//! Checks and foreign keys.

use super::note::Note;
use super::{Formula, name_list, same_name};
use crate::sql::error::Result;
use crate::sql::syntax::definition::{ForeignTarget, foreign_target};
use crate::sql::syntax::{Cursor, Quoting, Source, quote_name};

/// A call that fails, and says that a foreign key into another database cannot be checked.
const REMOTE_REFUSAL: &str = r##"mysql1_fixed('["#remote_parent","null"]')"##;

#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) struct Check {
    pub name: String,
    /// Whether SQLite has the name too. A check that was stored without one gets it when it is read.
    pub is_named: bool,
    pub condition: Formula,
    pub is_enforced: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) struct ForeignKey {
    pub name: String,
    pub columns: Vec<String>,
    pub target: ForeignTarget,
}

impl Check {
    /// In SQLite's dialect. One that is not enforced keeps its condition, so that SQLite goes on knowing
    /// which columns it uses.
    pub fn definition(&self) -> String {
        let note = Note { inactive: !self.is_enforced, ..Note::of_source(&self.condition.origin) };
        let sql = &self.condition.sql;
        let sql = if self.is_enforced { sql } else { &format!("1 OR ({sql})") };
        format!("CONSTRAINT {} CHECK ({} {sql})", quote_name(&self.name), note.comment_sql())
    }
}

impl ForeignKey {
    /// Whether its parent is in another database. No transaction spans two, so nothing could keep the parent
    /// row from being deleted. Such a key is part of the schema, but refuses each row that would need a parent.
    pub fn is_remote(&self) -> bool {
        self.target.table.database.is_some()
    }

    /// Whether its parent is this table of its own database.
    pub fn refers_to(&self, table: &str) -> bool {
        !self.is_remote() && same_name(&self.target.table.name, table)
    }

    /// In SQLite's dialect.
    pub fn definition(&self) -> String {
        if !self.is_remote() {
            return self.shown_definition();
        }
        let note = Note { parent: Some(self.shown_target()), ..Note::default() }.comment_sql();
        let tests = self.columns.iter().map(|it| format!("{} IS NULL OR ", quote_name(it)));
        let tests = String::from_iter(tests);
        format!("CONSTRAINT {} CHECK ({note} {tests}{REMOTE_REFUSAL})", quote_name(&self.name))
    }

    /// Reads back a remote key, from after the note that names its `parent`.
    pub(super) fn stored_remote(
        name: String,
        parent: &str,
        cursor: &mut Cursor,
    ) -> Result<ForeignKey> {
        let mut columns = Vec::new();
        while let (Ok(column), true) = (cursor.name(), cursor.eat("IS NULL OR")) {
            columns.push(column);
        }
        cursor.verbatim_inside()?;
        let target = foreign_target(&mut Source::new(parent.into(), Quoting::default())?.cursor())?;
        Ok(ForeignKey { name, columns, target })
    }

    pub fn shown_definition(&self) -> String {
        format!(
            "CONSTRAINT {} FOREIGN KEY {} REFERENCES {}",
            quote_name(&self.name),
            name_list(&self.columns),
            self.shown_target()
        )
    }

    fn shown_target(&self) -> String {
        let ForeignTarget { table, columns, on_delete, on_update, is_deferred } = &self.target;
        let names = table.database.iter().chain([&table.name]).map(|name| quote_name(name));
        let mut text = Vec::from_iter(names).join(".");
        if !columns.is_empty() {
            text += &format!(" {}", name_list(columns));
        }
        for (event, action) in [("DELETE", on_delete), ("UPDATE", on_update)] {
            if *action != "NO ACTION" {
                text += &format!(" ON {event} {action}");
            }
        }
        text + if *is_deferred { " DEFERRABLE INITIALLY DEFERRED" } else { "" }
    }
}
