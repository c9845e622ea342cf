//! Classifies each schema change as one of the operations that cross-cluster replication's status shows.

use super::Changer;
use crate::replication::cross_cluster::{Intent, Operation};
use crate::sql::dialect::{Action, Alteration, Method, ObjectKind, Repartition, Table};
use crate::sql::error::Result;

impl Changer<'_> {
    /// Carries out `action`, and records in the report which operation it was.
    pub(super) fn act_and_describe(&mut self, name: &str, action: &Action) -> Result<()> {
        let needs_tables =
            matches!(action, Action::Alter(Alteration::Add { .. } | Alteration::Modify { .. }));
        let old = needs_tables.then(|| self.table(name)).transpose()?;
        self.act(name, action)?;
        let operation = match (action, old) {
            (Action::Alter(Alteration::Add { .. }), Some(old))
                if self.table(name)?.columns.len() > old.columns.len() =>
            {
                Some(Operation::AddColumn)
            }
            (Action::Alter(Alteration::Modify { .. }), Some(old)) => {
                modification(old, self.table(name)?)
            }
            // `CHANGE` is a rename and then a modification, and either may change nothing.
            (Action::Alter(Alteration::RenameColumn { from, to }), _) => {
                (from != to).then_some(Operation::RenameColumn)
            }
            (Action::Alter(Alteration::DropColumn(_)), _) => Some(Operation::DropColumn),
            (Action::CreateTable { .. } | Action::CreateVirtualTable { .. }, _) => {
                Some(Operation::CreateTable)
            }
            (Action::Drop { kind: ObjectKind::Table, .. }, _) => Some(Operation::DropTable),
            (Action::Rename(_), _) => Some(Operation::RenameTable),
            (Action::Repartition(Repartition::Add { method: Method::Range, .. }), _) => {
                Some(Operation::AddRangePartition)
            }
            (Action::Repartition(Repartition::Add { method: Method::List, .. }), _) => {
                Some(Operation::AddListPartition)
            }
            (Action::Repartition(Repartition::Drop(_)), _) => Some(Operation::DropPartition),
            (Action::Truncate | Action::Repartition(Repartition::Truncate(_)), _) => {
                Some(Operation::Truncate)
            }
            _ => Some(Operation::OtherSchemaChange),
        };
        if let Some(operation) = operation {
            Intent::new(operation, name).add_to(&mut self.report.intent);
        }
        Ok(())
    }
}

fn modification(mut old: Table, mut new: Table) -> Option<Operation> {
    if old.definition() == new.definition() {
        return None;
    }
    old.columns.iter_mut().chain(&mut new.columns).for_each(|column| column.comment.clear());
    let only_comments = old.definition() == new.definition();
    Some(if only_comments { Operation::CommentColumn } else { Operation::ReplaceColumn })
}
