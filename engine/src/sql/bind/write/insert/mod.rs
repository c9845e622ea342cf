//! `INSERT` and `REPLACE`.

mod key;
mod layout;
mod rows;
mod upsert;

use self::layout::Layout;
use super::target::Target;
use super::{BoundWrite, WriteBinder};
use crate::replication::cross_cluster::Operation as Verb;
use crate::sql::bind::Binder;
use crate::sql::bind::plan::Effect;
use crate::sql::bind::scope::{EXCLUDED, Relation, Scope};
use crate::sql::emit::tree::{Action, Upsert, Write};
use crate::sql::error::Result;
use crate::sql::syntax::tree::{Insert, InsertedRows, Resolution};

/// Binds the rows and the upserts of an `INSERT`, once its columns are known.
struct InsertBinder<'b, 'a> {
    write: WriteBinder<'b, 'a>,
    layout: &'b Layout,
}

pub(in crate::sql::bind) fn insert(binder: &mut Binder, insert: &Insert) -> Result<BoundWrite> {
    let outer_tables = binder.scopes.common_tables.len();
    let with = binder.with(&insert.with)?;
    let reserved = Relation { alias: EXCLUDED.into(), ..Relation::default() };
    binder.scopes.push(Scope::of(reserved));
    let target = Target::of(binder, &insert.table, insert.resolution);
    binder.scopes.pop();
    let target = target?;
    let updates = !insert.on_duplicate.is_empty()
        || insert.on_conflict.iter().any(|it| !it.assignments.is_empty());
    let mut plan = match insert.resolution {
        Resolution::Replace => target.plan(Effect::Replace, Verb::Upsert),
        _ => target.plan(Effect::Insert, if updates { Verb::Upsert } else { Verb::Append }),
    };
    let selected = match &insert.rows {
        InsertedRows::Query(query) => Some(binder.query(query)?),
        InsertedRows::Values(_) => None,
    };
    let write = WriteBinder { binder, target: &target };
    let layout = Layout::new(&write, insert, selected.as_ref(), &mut plan)?;
    let mut inserter = InsertBinder { write, layout: &layout };
    let rows = match (&insert.rows, &selected) {
        (InsertedRows::Values(rows), _) => inserter.listed_rows(rows)?,
        (_, selected) => inserter.selected_rows(selected.as_ref().expect("it was bound above"))?,
    };
    let mut rows = if layout.has_triggers { inserter.through_triggers(rows)? } else { rows };
    let mut upserts = inserter.upserts(insert, selected.as_ref())?;
    // SQLite would apply `IGNORE` and `REPLACE` to the statements of triggers too.
    let mut resolution = target.sqlite_resolution();
    let fires_triggers = match insert.resolution {
        Resolution::Ignore => {
            inserter.write.has_writing_trigger("INSERT")?
                || updates && inserter.write.has_writing_trigger("UPDATE")?
        }
        Resolution::Replace => !inserter.write.triggers()?.is_empty(),
        _ => false,
    };
    if fires_triggers && insert.resolution == Resolution::Ignore && !target.table.is_view {
        resolution = "";
        rows = inserter.passing_checks(rows)?;
        if upserts.is_empty() {
            upserts.push(Upsert::default());
        }
    }
    if let (InsertedRows::Values(rows), "OR IGNORE") = (&insert.rows, target.sqlite_resolution()) {
        plan.ignorable_rows = rows.len() as u64;
    }
    let may_skip = !upserts.is_empty() || target.sqlite_resolution() == "OR IGNORE";
    plan.generated_key =
        layout.key.as_ref().map(|key| inserter.write.generated_key(key, may_skip)).transpose()?;
    let columns: Vec<_> = layout.columns().map(|column| column.name.clone()).collect();
    plan.commands_index = target.table.column(&target.name.name).is_none()
        && columns.iter().any(|column| column.eq_ignore_ascii_case(&target.name.name));
    let returning = inserter.write.returning(&insert.returning, &mut plan)?;
    binder.scopes.common_tables.truncate(outer_tables);
    let action = Action::Insert { columns, rows, upserts };
    let write = Write { with, resolution, table: target.usage.clone(), action, returning };
    // A temporary table has no hook that would count the rows which SQLite's `REPLACE` deletes.
    let is_temporary = binder.inputs.is_some_and(|it| it.written_temporary.is_some());
    if (fires_triggers || is_temporary)
        && insert.resolution == Resolution::Replace
        && !target.table.is_view
        || binder.catalog()?.elsewhere(&target.name).is_some()
    {
        return WriteBinder { binder, target: &target }.insert_one_by_one(write, plan);
    }
    Ok(BoundWrite { write: Some(write), plan })
}
