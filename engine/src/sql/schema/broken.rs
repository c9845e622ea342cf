//! Views and triggers that use a table which has been dropped.
//!
//! While a database has one, SQLite refuses to rename any table, or to rename or drop any column.

use super::Changer;
use crate::sql::dialect::{ObjectKind, quote_name};
use crate::sql::error::Result;

impl Changer<'_> {
    /// Runs such a statement on `table`, with what is broken elsewhere out of its way.
    pub(super) fn run_past_broken(&mut self, table: &str, sql: &str) -> Result<()> {
        let mut removed = Vec::new();
        while let Err(error) = self.run(sql) {
            let broken = self.look(|catalog, _| catalog.objects())?.into_iter().find(|it| {
                let kind = it.kind.keyword().to_ascii_lowercase();
                error.message.starts_with(&format!("error in {kind} {}: ", it.name))
                    && matches!(it.kind, ObjectKind::View | ObjectKind::Trigger)
                    && !it.table.eq_ignore_ascii_case(table)
            });
            let Some(broken) = broken else { return Err(error) };
            if broken.kind == ObjectKind::View {
                removed.extend(self.triggers(&broken.name)?);
            }
            self.run(&format!("DROP {} {}", broken.kind.keyword(), quote_name(&broken.name)))?;
            removed.push(broken);
        }
        removed.iter().rev().try_for_each(|object| self.run(&object.sql))
    }
}
