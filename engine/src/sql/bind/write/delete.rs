//! `DELETE`, from one table or from a join.

use super::chosen::{condition_of, rows_of_join};
use super::steps::{Part, one_by_one};
use super::target::Target;
use super::{BoundWrite, WriteBinder};
use crate::replication::cross_cluster::Operation as Verb;
use crate::sql::bind::Binder;
use crate::sql::bind::plan::Effect;
use crate::sql::bind::scope::Scope;
use crate::sql::emit::tree::{Action, CommonTable, Query, Write};
use crate::sql::error::{Code, Result};
use crate::sql::syntax::tree::{self as syntax, Delete, ObjectName, Resolution, TableReference};

pub(in crate::sql::bind) fn delete(binder: &mut Binder, delete: &Delete) -> Result<BoundWrite> {
    let outer_tables = binder.scopes.common_tables.len();
    let with = binder.with(&delete.with)?;
    binder.scopes.push(Scope::default());
    let bound = match &delete.tables {
        syntax::Source::Table(table) if delete.targets.is_empty() => {
            delete_from_table(binder, delete, table, with)?
        }
        join => {
            let rows = rows_of_join(binder, join, &delete.rows, delete.returning.is_empty())?;
            let parts =
                delete.targets.iter().map(|name| deleted_part(binder, name, delete.resolution));
            let parts: Vec<_> = parts.collect::<Result<_>>()?;
            let plan = parts[0].joined.plan(Effect::Delete, Verb::Delete);
            one_by_one(binder, Query { with, ..rows }, parts, plan)?
        }
    };
    binder.scopes.pop();
    binder.scopes.common_tables.truncate(outer_tables);
    Ok(bound)
}

fn delete_from_table(
    binder: &mut Binder,
    delete: &Delete,
    table: &TableReference,
    with: Vec<CommonTable>,
) -> Result<BoundWrite> {
    let target = Target::of(binder, table, delete.resolution)?;
    binder.enter(target.visible().clone())?;
    let mut write = WriteBinder { binder, target: &target };
    let rows = write.rows_of_table(&delete.rows)?;
    let mut plan = target.plan(Effect::Delete, Verb::Delete);
    if write.goes_row_by_row(&rows, delete.returning.is_empty())? {
        return one_by_one(
            binder,
            Query { with, ..rows },
            vec![Part { joined: target, values: Vec::new() }],
            plan,
        );
    }
    let action = Action::Delete { condition: condition_of(&target, rows)? };
    let returning = write.returning(&delete.returning, &mut plan)?;
    Ok(BoundWrite {
        write: Some(Write { with, resolution: "", table: target.usage, action, returning }),
        plan,
    })
}

fn deleted_part(binder: &mut Binder, name: &ObjectName, resolution: Resolution) -> Result<Part> {
    let relation =
        binder.scopes.current().relations.iter().find(|relation| relation.is_named(name)).cloned();
    let unknown =
        || Code::UnknownTableIn.error(format!("Unknown table '{}' in MULTI DELETE", name.name));
    Ok(Part {
        joined: Target::joined(binder, relation.ok_or_else(unknown)?, resolution)?,
        values: Vec::new(),
    })
}
