//! Classifies each schema change as one of the operations that cross-cluster replication's status shows.

use super::Changer;
use crate::replication::cross_cluster::{Intent, Operation};
use crate::sql::error::Result;
use crate::sql::schema::{Column, ObjectKind, Table};
use crate::sql::syntax::definition::{Action, Alteration, Element, Method, Repartition};

impl Changer<'_> {
    /// Carries out `action`, and records in the report which operations it was.
    pub(super) fn act_and_describe(&mut self, name: &str, action: &Action) -> Result<()> {
        let operations = match action {
            Action::Alter(alterations) if !alterations.is_empty() => {
                let old = self.table(name)?;
                self.act(name, action)?;
                let new = self.table(name)?;
                alterations.iter().flat_map(|it| of_alteration(it, &old, &new)).flatten().collect()
            }
            _ => self.act(name, action).map(|()| Vec::from_iter(of_action(action)))?,
        };
        for operation in operations {
            Intent::new(operation, name).add_to(&mut self.report.intent);
        }
        Ok(())
    }
}

fn of_action(action: &Action) -> Option<Operation> {
    Some(match action {
        Action::Alter(_) => return None,
        Action::CreateTable { .. } | Action::CreateVirtualTable { .. } => Operation::CreateTable,
        Action::Drop { kind: ObjectKind::Table, .. } => Operation::DropTable,
        Action::Rename(_) => Operation::RenameTable,
        Action::Truncate => Operation::Truncate,
        Action::Repartition(change) => match &**change {
            Repartition::Add(added) if added[0].method == Method::Range => {
                Operation::AddRangePartition
            }
            Repartition::Add(_) => Operation::AddListPartition,
            Repartition::Drop(_) => Operation::DropPartition,
            Repartition::Truncate(_) => Operation::Truncate,
            _ => Operation::OtherSchemaChange,
        },
        _ => Operation::OtherSchemaChange,
    })
}

/// `CHANGE` is a rename and a modification, and either may change nothing.
fn of_alteration(alteration: &Alteration, old: &Table, new: &Table) -> [Option<Operation>; 2] {
    let rename = |from, to| (from != to).then_some(Operation::RenameColumn);
    match alteration {
        Alteration::Add(Element::Column(_)) => [Some(Operation::AddColumn), None],
        Alteration::DropColumn(_) => [Some(Operation::DropColumn), None],
        Alteration::RenameColumn { from, to } => [rename(from, to), None],
        Alteration::Redefine { column, definition } => {
            let is_moved = definition.place.is_some()
                && old.position(column) != new.position(&definition.name);
            let both = old.column(column).zip(new.column(&definition.name));
            let change = both.and_then(|(was, is)| modification(was, is, new));
            [
                rename(column, &definition.name),
                is_moved.then_some(Operation::ReplaceColumn).or(change),
            ]
        }
        _ => [Some(Operation::OtherSchemaChange), None],
    }
}

fn modification(old: &Column, new: &Column, table: &Table) -> Option<Operation> {
    let relabelled = Column { name: new.name.clone(), comment: new.comment.clone(), ..old.clone() };
    if relabelled.definition(table) != new.definition(table) {
        return Some(Operation::ReplaceColumn);
    }
    (old.comment != new.comment).then_some(Operation::CommentColumn)
}
