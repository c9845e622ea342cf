//! Renames tables. SQLite rewrites every view and trigger to follow a table to its new name, whereas in MySQL
//! they keep the old name. For those without a source, the difference causes no error when one statement gives
//! the old name to another table, as in `RENAME TABLE t TO t_old, t_new TO t`: a view would silently read the
//! wrong table. In that case the old name is put back.

use super::{Changer, check_not_hidden, empty_name, table_exists};
use crate::sql::error::{Result, SqlError};
use crate::sql::schema::{ObjectKind, StoredView, same_name};
use crate::sql::syntax::definition::Action;
use crate::sql::syntax::definition::stored_text::{with_constraints_renamed, with_names_kept};
use crate::sql::syntax::quote_name;
use crate::sql::syntax::tree::ObjectName;
use crate::store::rowid_names::redefinition;

impl Changer<'_> {
    pub(super) fn rename(&mut self, from: &str, to: &str) -> Result<()> {
        check_not_hidden(to)?;
        match self.object(to, false)? {
            _ if to.is_empty() => return Err(empty_name()),
            Some(object) if object.kind == ObjectKind::Index => self.move_index_aside(to)?,
            Some(object) if object.name == to && same_name(from, to) => return Ok(()),
            // To SQLite, a name in another case is taken.
            Some(_) if same_name(from, to) => {
                let passing = self.free_name(from, false)?;
                return self.rename(from, &passing).and_then(|()| self.rename(&passing, to));
            }
            Some(_) => return Err(table_exists(to)),
            None => {}
        }
        if let Some(view) = self.object(from, false)?.filter(|it| it.kind == ObjectKind::View) {
            if !self.triggers(from)?.is_empty() {
                return Err(SqlError::unsupported("renaming a view that has triggers"));
            }
            self.set_view(&StoredView { name: to.to_owned(), ..StoredView::read(&view)? })?;
            return self.run(&format!("DROP VIEW {}", quote_name(from)));
        }
        self.run(&format!("ALTER TABLE {} RENAME TO {}", quote_name(from), quote_name(to)))?;
        let Some(table) = self.object(to, false)?.filter(|it| it.is_plain_table()) else {
            return Ok(());
        };
        let renamed = with_constraints_renamed(&table.sql, from, to)?;
        if renamed == table.sql { Ok(()) } else { self.run(&redefinition(&[[table.sql, renamed]])) }
    }

    /// Runs `work`, which carries out the change. If the change takes a name from one table and gives it to
    /// another, views and the bodies of triggers keep referring to that name.
    pub(super) fn keeping_reused_names(
        &mut self,
        work: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        let reused = reused_names(&self.change.actions);
        if reused.is_empty() {
            return work(self);
        }
        let before = self.look(|catalog| catalog.views_and_triggers())?;
        work(self)?;
        let mut changes = Vec::new();
        for new in self.look(|catalog| catalog.views_and_triggers())? {
            let old = before.iter().find(|old| old.kind == new.kind && old.name == new.name);
            let is_renamed = reused.iter().any(|name| same_name(name, &new.name));
            if let Some(old) = old.filter(|old| {
                old.sql != new.sql && (!is_renamed || old.kind == ObjectKind::Trigger)
            }) {
                let kept = with_names_kept(&old.sql, &new.sql, &reused)?;
                changes.push([new.sql, kept]);
            }
        }
        if !changes.is_empty() {
            self.run(&redefinition(&changes))?;
        }
        // A full-text index also refers to its content table by name, so it must be rebuilt.
        reused.iter().try_for_each(|name| self.index_text_again(name))
    }
}

/// The names that the renames take from a table, and that some table has in the end.
fn reused_names(actions: &[(ObjectName, Action)]) -> Vec<String> {
    let mut taken = Vec::new();
    let mut given: Vec<String> = Vec::new();
    for (from, action) in actions {
        let Action::Rename(to) = action else { continue };
        let from = from.name.to_ascii_lowercase();
        match given.iter().position(|name| *name == from) {
            Some(index) => drop(given.swap_remove(index)),
            None => taken.push(from),
        }
        given.push(to.name.to_ascii_lowercase());
    }
    given.retain(|name| taken.contains(name));
    given
}
