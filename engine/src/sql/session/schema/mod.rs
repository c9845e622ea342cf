//! Carries out schema changes, each as the SQLite statements that add up to it.
//!
//! They all run in one transaction, so a change happens entirely or not at all.

mod alter;
mod columns;
mod create;
mod dependents;
mod destination;
mod draft;
mod in_place;
mod indexes;
mod intent;
mod keys;
mod needs;
mod partition_bounds;
mod partitions;
mod rebuild;
mod references;
mod rename;

pub(super) use destination::Destination;
pub(super) use needs::Needs;

use std::sync::Arc;

use needs::database_of;

use super::run::Runner;
use crate::replication::cross_cluster::Intent;
use crate::sql::bind::Context;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::query::Query;
use crate::sql::schema::{
    Catalog, LoadedTables, Object, ObjectKind, Table, TableName, is_hidden, same_name,
};
use crate::sql::syntax::definition::{Action, Alteration, Change, Element, Replacement};
use crate::sql::syntax::quote_name;
use crate::sql::types::Value;
use crate::store::StoreError;

#[derive(Default)]
pub(super) struct SchemaOutcome {
    /// The errors that `IF EXISTS` and `IF NOT EXISTS` turned into notes.
    pub notes: Vec<SqlError>,
    pub copied_rows: u64,
    pub intent: Option<Intent>,
    /// The insert that is still to fill a new temporary table. It is part of the open transaction.
    pub filling: Option<Query>,
}

struct Changer<'a> {
    runner: &'a Runner<'a>,
    destination: Destination<'a>,
    change: &'a Change,
    context: &'a Context,
    database: String,
    parameters: &'a [Value<'a>],
    /// Those that the query of a `CREATE TABLE … SELECT` reads.
    system_tables: Option<Arc<LoadedTables>>,
    report: SchemaOutcome,
}

/// `destination` is in the database that [`database_of`] names.
pub(super) fn apply(
    runner: &Runner,
    destination: Destination,
    change: &Change,
    context: &Context,
    parameters: &[Value],
    system_tables: Option<Arc<LoadedTables>>,
) -> Result<SchemaOutcome> {
    let database = database_of(change, context)?;
    let context = &needs::context_for(change, context, &database);
    let report = SchemaOutcome::default();
    let mut changer = Changer {
        runner,
        destination,
        change,
        context,
        database,
        parameters,
        system_tables,
        report,
    };
    changer.rebinding(Changer::act_on_all)?;
    Ok(changer.report)
}

impl Changer<'_> {
    fn act_on_all(&mut self) -> Result<()> {
        self.keeping_reused_names(|this| {
            let mut actions = this.change.actions.iter();
            actions.try_for_each(|(object, action)| this.act_and_describe(&object.name, action))
        })
    }

    fn look<T>(&mut self, look: impl FnOnce(&Catalog) -> Result<T>) -> Result<T> {
        let main = Some(self.database.as_str());
        self.destination.read(self.runner.scope(&[]), |it| look(&Catalog::new(it, main, &[])))
    }

    /// Looks at the lasting tables of this database and of `databases`.
    fn look_also<T>(
        &mut self,
        databases: &[String],
        look: impl FnOnce(&Catalog) -> Result<T>,
    ) -> Result<T> {
        let main = self.database.as_str();
        let attached = Vec::from_iter(databases.iter().filter(|it| !same_name(it, main)).cloned());
        self.destination.read_lasting(main, self.runner.scope(&attached), |connection| {
            look(&Catalog::new(connection, Some(main), &attached))
        })
    }

    fn run(&mut self, sql: &str) -> Result<()> {
        let runner = self.runner;
        let outcome =
            runner.in_environment(|| self.destination.change_schema(runner.scope(&[]), sql));
        outcome.map_err(|error| self.word_error(error))
    }

    /// Runs a statement on rows that is in SQLite's dialect.
    fn write(&mut self, sql: &str, parameters: impl rusqlite::Params) -> Result<usize> {
        let runner = self.runner;
        let outcome = runner.in_environment(|| {
            let execute =
                |connection: &rusqlite::Connection| Ok(connection.execute(sql, parameters)?);
            self.destination.write(runner.scope(&[]), execute)
        });
        outcome.map_err(|error| self.word_error(error))
    }

    /// Whether a query in SQLite's dialect returns a row.
    fn finds_row(&mut self, sql: &str) -> Result<bool> {
        let runner = self.runner;
        let outcome = runner.in_environment(|| {
            self.destination
                .read(runner.scope(&[]), |connection| Ok(connection.prepare(sql)?.exists([])?))
        });
        outcome.map_err(|error| self.word_error(error))
    }

    fn word_error(&self, error: StoreError) -> SqlError {
        self.runner.word_error(Some(&self.database), error)
    }

    fn object(&mut self, name: &str, is_trigger: bool) -> Result<Option<Object>> {
        self.look(|catalog| catalog.object(&catalog.own(name), is_trigger))
    }

    fn table(&mut self, name: &str) -> Result<Table> {
        self.look(|catalog| plain_table(catalog, &catalog.own(name)))
    }

    /// Fails with `complaint`, or notes it if the statement allowed for it.
    fn tolerate(&mut self, is_allowed: bool, complaint: SqlError) -> Result<()> {
        if !is_allowed {
            return Err(complaint);
        }
        self.report.notes.push(complaint);
        Ok(())
    }

    fn act(&mut self, name: &str, action: &Action) -> Result<()> {
        check_not_hidden(name)?;
        if name.is_empty() && !matches!(action, Action::Maintain(_) | Action::DropIndex { .. }) {
            return Err(empty_name());
        }
        let is_trigger = matches!(
            action,
            Action::CreateTrigger { .. } | Action::Drop { kind: ObjectKind::Trigger, .. }
        );
        let existing = self.object(name, is_trigger)?.map(|object| object.kind);
        match (action, existing) {
            (
                Action::CreateTable { .. }
                | Action::CreateVirtualTable { .. }
                | Action::CreateView { .. },
                Some(ObjectKind::Index),
            ) => self.move_index_aside(name).and_then(|()| self.act(name, action)),
            (Action::CreateView { replaces: Replacement::Always, .. }, None) => {
                Err(SqlError::unknown_table(&self.database, name))
            }
            (Action::CreateView { replaces, view, .. }, _)
                if existing.is_none() || *replaces != Replacement::Never =>
            {
                if existing == Some(ObjectKind::Table) {
                    return Err(wrong_object(&self.database, name, "VIEW"));
                }
                self.create_view(name, view)
            }
            (
                Action::CreateTable { if_not_exists, .. }
                | Action::CreateVirtualTable { if_not_exists, .. },
                Some(_),
            )
            | (Action::CreateView { if_not_exists, .. }, _) => {
                self.tolerate(*if_not_exists, table_exists(name))
            }
            (Action::CreateTrigger { if_not_exists, .. }, Some(_)) => self.tolerate(
                *if_not_exists,
                Code::TriggerExists.error(format!("Trigger '{name}' already exists")),
            ),
            (Action::CreateTable { contents, .. }, None) => self.create_table(name, contents),
            (Action::CreateVirtualTable { module, .. }, None) => {
                self.run(&format!("CREATE VIRTUAL TABLE {} USING {module}", quote_name(name)))
            }
            (Action::CreateTrigger { trigger, .. }, None) => self.create_trigger(name, trigger),
            (Action::Drop { kind, .. }, Some(found)) if *kind == found => {
                self.drop_object(name, found)
            }
            (Action::Drop { kind: ObjectKind::View, .. }, Some(ObjectKind::Table)) => {
                Err(wrong_object(&self.database, name, "VIEW"))
            }
            (Action::Drop { if_exists, .. }, _) => {
                let (code, what) = match is_trigger {
                    true => (Code::UnknownTrigger, "trigger"),
                    false => (Code::NoTableToDrop, "table"),
                };
                let complaint = code.error(format!("Unknown {what} '{}.{name}'", self.database));
                self.tolerate(*if_exists, complaint)
            }
            (Action::Maintain(verb), _) if name.is_empty() => self.run(verb),
            (Action::DropIndex { name: index, if_exists }, _) if name.is_empty() => {
                self.drop_index_of_any_table(index, *if_exists)
            }
            (_, None | Some(ObjectKind::Index)) => {
                Err(SqlError::unknown_table(&self.database, name))
            }
            (Action::Maintain(verb), _) => self.run(&format!("{verb} {}", quote_name(name))),
            (Action::DropIndex { name: index, if_exists }, _) => self.alter(
                name,
                &[Alteration::DropIndex { name: index.clone(), if_exists: *if_exists }],
            ),
            (Action::CreateIndex(key), _) => {
                self.alter(name, &[Alteration::Add(Element::Key((**key).clone()))])
            }
            (Action::Rename(to), _) => self.rename(name, &to.name),
            (Action::Alter(alterations), _) => self.alter(name, alterations),
            (Action::Repartition(change), _) => self.repartition(name, change),
            (Action::Truncate, _) => self.truncate(name),
        }
    }

    fn drop_object(&mut self, name: &str, kind: ObjectKind) -> Result<()> {
        if kind != ObjectKind::Table {
            return self.run(&format!("DROP {} {}", kind.keyword(), quote_name(name)));
        }
        self.check_droppable(name)?;
        self.without_foreign_keys(|this| this.drop_table(name))
    }

    /// Drops a table together with what SQLite does not know to be part of it.
    fn drop_table(&mut self, name: &str) -> Result<()> {
        for index in self.indexes(name)?.iter().filter(|index| index.is_fulltext) {
            self.drop_index(index)?;
        }
        self.run(&format!("DROP TABLE {}", quote_name(name)))?;
        if !self.look(|catalog| catalog.next_keys(Some(name)))?.is_empty() {
            self.write("DELETE FROM sqlite_sequence WHERE name = ?1 COLLATE NOCASE", [name])?;
        }
        Ok(())
    }

    /// Drops the table and makes it again, which fires no trigger and logs no row.
    fn truncate(&mut self, name: &str) -> Result<()> {
        self.check_truncatable(name)?;
        let mut objects = self.look(|catalog| catalog.objects_of(name))?;
        objects.sort_by_key(|object| object.kind != ObjectKind::Table);
        if objects.first().is_none_or(|object| object.kind != ObjectKind::Table) {
            return Err(SqlError::unknown_table(&self.database, name));
        }
        self.without_foreign_keys(|this| this.drop_table(name))?;
        objects.iter().try_for_each(|object| self.run(&object.sql))?;
        for index in self.indexes(name)?.iter().filter(|index| index.is_fulltext) {
            let table = self.table(name)?;
            self.index_words(index, &table)?;
        }
        Ok(())
    }
}

fn plain_table(catalog: &Catalog, name: &TableName) -> Result<Table> {
    match catalog.object(name, false)? {
        Some(object) if object.is_plain_table() => catalog.table_of(name, &object),
        Some(Object { kind: ObjectKind::View, .. }) => {
            Err(wrong_object(&name.database, &name.name, "BASE TABLE"))
        }
        Some(Object { kind: ObjectKind::Table, .. }) => Err(SqlError::unsupported(format!(
            "this on '{}', which is not an ordinary table",
            name.name
        ))),
        _ => Err(SqlError::unknown_table(&name.database, &name.name)),
    }
}

fn check_not_hidden(name: &str) -> Result<()> {
    if is_hidden(name) {
        return Err(SqlError::unsupported(format!("the name '{name}', which the server reserves")));
    }
    Ok(())
}

fn empty_name() -> SqlError {
    Code::BadTableName.error("Incorrect table name ''")
}

fn wrong_object(database: &str, name: &str, kind: &str) -> SqlError {
    Code::WrongObject.error(format!("'{database}.{name}' is not {kind}"))
}

pub(super) fn table_exists(name: &str) -> SqlError {
    Code::TableExists.error(format!("Table '{name}' already exists"))
}

fn nothing_to_drop(name: &str) -> SqlError {
    Code::NothingToDrop.error(format!("Can't DROP '{name}'; check that column/key exists"))
}
