//! Renames tables. SQLite rewrites every view and trigger to follow a table to its new name, whereas in MySQL
//! they keep the old name. The difference causes no error when one statement gives the old name to another
//! table, as in `RENAME TABLE t TO t_old, t_new TO t`: a view would silently read the wrong table. In that
//! case the old name is put back.

use super::Changer;
use crate::sql::dialect::{Action, ObjectKind, quote_name, with_names_kept};
use crate::sql::error::Result;
use crate::store::rowid_names::redefinition;

impl Changer<'_> {
    pub(super) fn rename(&mut self, from: &str, to: &str) -> Result<()> {
        if self.object(to, false)?.is_some_and(|object| object.kind == ObjectKind::Index) {
            self.move_index_aside(to)?;
        }
        self.run(&format!("ALTER TABLE {} RENAME TO {}", quote_name(from), quote_name(to)))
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
        let before = self.look(|catalog, _| catalog.objects())?;
        work(self)?;
        let mut changes = Vec::new();
        for (old, new) in before.iter().zip(self.look(|catalog, _| catalog.objects())?) {
            if matches!(new.kind, ObjectKind::View | ObjectKind::Trigger) && old.sql != new.sql {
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
fn reused_names(actions: &[(String, Action)]) -> Vec<String> {
    let mut taken = Vec::new();
    let mut given: Vec<String> = Vec::new();
    for (from, action) in actions {
        let Action::Rename(to) = action else { continue };
        let from = from.to_ascii_lowercase();
        match given.iter().position(|name| *name == from) {
            Some(index) => drop(given.swap_remove(index)),
            None => taken.push(from),
        }
        given.push(to.to_ascii_lowercase());
    }
    given.retain(|name| taken.contains(name));
    given
}
