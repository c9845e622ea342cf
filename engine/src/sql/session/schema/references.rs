//! Keeps foreign keys valid while tables are dropped and created again.

use super::Changer;
use crate::sql::dialect::quote_name;
use crate::sql::error::{Code, Result};

impl Changer<'_> {
    /// The other tables that have a foreign key into this one.
    fn children(&mut self, table: &str) -> Result<Vec<String>> {
        self.look(|catalog, _| {
            let mut children = Vec::new();
            for object in catalog.referring_tables()? {
                if object.is_plain_table()
                    && !object.name.eq_ignore_ascii_case(table)
                    && (catalog.references(&object.name)?.iter())
                        .any(|it| it.parent.eq_ignore_ascii_case(table))
                {
                    children.push(object.name);
                }
            }
            Ok(children)
        })
    }

    /// Finds another table that has rows and a foreign key into `table`. Returns `None` if the session does
    /// not check foreign keys.
    pub(super) fn dependent(&mut self, table: &str) -> Result<Option<String>> {
        if self.session.checks_foreign_keys() {
            for child in self.children(table)? {
                let any_row = format!("SELECT 1 FROM {}", quote_name(&child));
                if self.look(|catalog, _| Ok(catalog.connection.prepare(&any_row)?.exists([])?))? {
                    return Ok(Some(child));
                }
            }
        }
        Ok(None)
    }

    pub(super) fn check_no_dependent(&mut self, table: &str, code: Code, verb: &str) -> Result<()> {
        match self.dependent(table)? {
            Some(child) => Err(code.error(format!(
                "Cannot {verb} table '{table}': table '{child}' has rows and a foreign key into it"
            ))),
            None => Ok(()),
        }
    }

    /// Runs `work` with foreign keys off. With them on, SQLite deletes a table's rows before it drops the
    /// table, and that delete cascades.
    pub(super) fn without_foreign_keys(
        &mut self,
        work: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        self.writer.check_foreign_keys(false);
        let outcome = work(self);
        self.writer.check_foreign_keys(self.session.checks_foreign_keys());
        outcome
    }

    /// Lets `work` make a table anew, and fails if that leaves more rows without their parents.
    pub(super) fn keeping_references(
        &mut self,
        table: &str,
        work: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        let mut before = Vec::new();
        if self.session.checks_foreign_keys() {
            for child in self.children(table)?.into_iter().chain([table.to_owned()]) {
                match self.count_orphans(&child) {
                    // A foreign key that cannot be checked before the change is not one that the change
                    // breaks.
                    Err(error) if error.message.contains("foreign key mismatch") => {}
                    count => before.push((child, count?)),
                }
            }
        }
        self.without_foreign_keys(work)?;
        for (child, count) in before {
            if self.count_orphans(&child)? > count {
                return Err(Code::NoReferencedRow.error(format!(
                    "Cannot alter table '{table}': a foreign key constraint of '{child}' fails"
                )));
            }
        }
        Ok(())
    }

    fn count_orphans(&mut self, table: &str) -> Result<u64> {
        self.look(|catalog, _| {
            let check = format!("PRAGMA foreign_key_check({})", quote_name(table));
            let mut statement = catalog.connection.prepare(&check)?;
            let mut orphans = statement.query_map([], |_| Ok(()))?;
            orphans.try_fold(0, |count, orphan| Ok(orphan.map(|()| count + 1)?))
        })
    }
}
