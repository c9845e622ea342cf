//! Checks and foreign keys.

use super::note::Note;
use super::{Formula, name_list};
use crate::sql::syntax::definition::ForeignTarget;
use crate::sql::syntax::quote_name;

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
    /// SQLite and MySQL read this alike.
    pub fn definition(&self) -> String {
        let ForeignTarget { table, columns, on_delete, on_update, is_deferred } = &self.target;
        let mut text = format!(
            "CONSTRAINT {} FOREIGN KEY {} REFERENCES {}",
            quote_name(&self.name),
            name_list(&self.columns),
            quote_name(&table.name)
        );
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
