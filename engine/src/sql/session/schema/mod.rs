//! Carries out schema changes, each as the SQLite statements that add up to it.
//!
//! They all run in one transaction, so a change happens entirely or not at all.

mod alter;
mod intent;
mod partitions;
mod rebuild;
mod references;
mod rename;

use super::{Outcome, Session};
use crate::replication::cross_cluster::Intent;
use crate::sql::dialect::{
    Action, Catalog, Change, Column, Contents, Context, Definition, IndexDefinition, Object,
    ObjectKind, Query, Source, Table, TableName, check_timeless, quote_name,
};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::rows::ResultColumn;
use crate::sql::types::{DataType, Value};
use crate::store::{StoreError, Transaction};

#[derive(Default)]
pub(super) struct SchemaOutcome {
    /// The errors that `IF EXISTS` and `IF NOT EXISTS` turned into notes.
    pub notes: Vec<SqlError>,
    pub copied_rows: u64,
    pub intent: Option<Intent>,
}

struct Changer<'a> {
    session: &'a Session,
    writer: &'a mut Transaction,
    change: &'a Change,
    parameters: &'a [Value<'a>],
    report: SchemaOutcome,
}

pub(super) fn apply(
    session: &Session,
    writer: &mut Transaction,
    change: &Change,
    parameters: &[Value],
) -> Result<SchemaOutcome> {
    let mut changer =
        Changer { session, writer, change, parameters, report: SchemaOutcome::default() };
    changer.keeping_reused_names(Changer::act_on_all)?;
    Ok(changer.report)
}

impl<'a> Changer<'a> {
    fn act_on_all(&mut self) -> Result<()> {
        let mut pending: Vec<_> = self.change.actions.iter().collect();
        while !pending.is_empty() {
            // `DROP TABLE parent, child` has to start with the child.
            let mut index = 0;
            while index + 1 < pending.len()
                && matches!(pending[index].1, Action::Drop { kind: ObjectKind::Table, .. })
                && self.dependent(&pending[index].0)?.is_some()
            {
                index += 1;
            }
            let (name, action) = pending.remove(index);
            self.act_and_describe(name, action)?;
        }
        Ok(())
    }

    fn look<T>(&mut self, look: impl FnOnce(&Catalog, &Change) -> Result<T>) -> Result<T> {
        self.look_also(&[], look)
    }

    fn look_also<T>(
        &mut self,
        databases: &[String],
        look: impl FnOnce(&Catalog, &Change) -> Result<T>,
    ) -> Result<T> {
        let change = self.change;
        let main = self.change.database.as_str();
        let attached: Vec<_> =
            databases.iter().filter(|name| !name.eq_ignore_ascii_case(main)).cloned().collect();
        self.writer.read(self.session.scope(&attached), |connection| {
            look(&Catalog::new(connection, Some(main), &attached), change)
        })
    }

    fn run(&mut self, sql: &str) -> Result<()> {
        let outcome = self.writer.schema(self.session.scope(&[]), sql);
        outcome.map_err(|error| self.word_error(error))
    }

    /// Runs a statement on rows that is in SQLite's dialect.
    fn write(&mut self, sql: &str, parameters: impl rusqlite::Params) -> Result<usize> {
        let outcome = self.writer.statement(self.session.scope(&[]), |connection| {
            Ok(connection.execute(sql, parameters)?)
        });
        outcome.map_err(|error| self.word_error(error))
    }

    fn word_error(&self, error: StoreError) -> SqlError {
        self.session.word_error(Some(&self.change.database), error)
    }

    /// Runs an `INSERT` in the client's dialect, so that its values are checked and converted.
    fn copy(&mut self, insert: Vec<u8>, copied_columns: Vec<String>) -> Result<()> {
        let context =
            Context { zero_is_a_key: true, copied_columns, ..self.change.context.clone() };
        let query = Query::new(Source::new(insert, context.quoting)?, &context)?;
        if let Outcome::Done(done) =
            self.session.run_on(self.writer, &query, self.parameters)?.outcome
        {
            self.report.copied_rows = done.affected_rows;
        }
        Ok(())
    }

    fn qualified(&self, name: &str) -> String {
        format!("{}.{}", quote_name(&self.change.database), quote_name(name))
    }

    fn object(&mut self, name: &str, is_trigger: bool) -> Result<Option<Object>> {
        self.look(|catalog, _| catalog.object(&catalog.own(name), is_trigger))
    }

    fn table(&mut self, name: &str) -> Result<Table> {
        self.look(|catalog, _| plain_table(catalog, &catalog.own(name)))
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
        let quoted = quote_name(name);
        let is_trigger = matches!(
            action,
            Action::CreateTrigger { .. } | Action::Drop { kind: ObjectKind::Trigger, .. }
        );
        let existing = self.object(name, is_trigger)?.map(|object| object.kind);
        match (action, existing) {
            (Action::CreateView { or_replace: true, .. }, Some(ObjectKind::View)) => {
                self.run(&format!("DROP VIEW {quoted}"))?;
                self.act(name, action)
            }
            (Action::CreateTable { .. } | Action::CreateView { .. }, Some(ObjectKind::Index)) => {
                self.move_index_aside(name)?;
                self.act(name, action)
            }
            (
                Action::CreateTable { if_not_exists, .. }
                | Action::CreateVirtualTable { if_not_exists, .. }
                | Action::CreateView { if_not_exists, .. },
                Some(_),
            ) => self.tolerate(
                *if_not_exists,
                Code::TableExists.error(format!("Table '{name}' already exists")),
            ),
            (Action::CreateTrigger { if_not_exists, .. }, Some(_)) => self.tolerate(
                *if_not_exists,
                Code::TriggerExists.error(format!("Trigger '{name}' already exists")),
            ),
            (Action::CreateTable { contents, .. }, None) => self.create_table(name, contents),
            (Action::CreateVirtualTable { module, .. }, None) => {
                self.run(&format!("CREATE VIRTUAL TABLE {quoted} USING {module}"))
            }
            (Action::CreateView { at, .. }, None) => {
                let body =
                    self.look(|catalog, change| change.translator(*at, catalog).view_body())?;
                self.run(&format!("CREATE VIEW {quoted}{body}"))?;
                // SQLite accepts a view that refers to something which does not exist, so check that the view
                // resolves.
                self.look(|catalog, _| catalog.table(&catalog.own(name))).map(drop)
            }
            (Action::CreateTrigger { at, .. }, None) => {
                let body =
                    self.look(|catalog, change| change.translator(*at, catalog).trigger_body())?;
                self.run(&format!("CREATE TRIGGER {quoted} {body}"))
            }
            (Action::Drop { kind, .. }, Some(found)) if *kind == found => {
                if found == ObjectKind::Table {
                    self.check_no_dependent(name, Code::DropReferenced, "drop")?;
                }
                self.without_foreign_keys(|this| {
                    this.run(&format!("DROP {} {quoted}", kind.keyword()))
                })
            }
            (Action::Drop { kind, if_exists }, _) => {
                let (code, what) = if is_trigger {
                    (Code::UnknownTrigger, "trigger")
                } else {
                    (Code::NoTableToDrop, &*kind.keyword().to_ascii_lowercase())
                };
                let complaint =
                    code.error(format!("Unknown {what} '{}.{name}'", self.change.database));
                self.tolerate(*if_exists, complaint)
            }
            (Action::Maintain(verb), _) if name.is_empty() => self.run(verb),
            (Action::DropIndex { name: index, if_exists }, _)
                if name.is_empty() || existing.is_some() =>
            {
                self.drop_index(name, index, *if_exists)
            }
            (_, None) => Err(SqlError::unknown_table(&self.change.database, name)),
            (Action::Maintain(verb), _) => self.run(&format!("{verb} {quoted}")),
            (Action::DropIndex { name: index, if_exists }, _) => {
                self.drop_index(name, index, *if_exists)
            }
            (Action::CreateIndex { if_not_exists, name: index, is_unique, at }, _) => {
                let table = self.table(name)?;
                let definition = self.look(|catalog, change| {
                    let mut translator = change.translator(*at, catalog);
                    translator.know(&table);
                    let definition =
                        translator.index_definition(Some(index.clone()), *is_unique)?;
                    translator.cursor.expect_end().map(|()| definition)
                })?;
                match self.create_index(&table.name, definition) {
                    Err(error) if error.code == Code::DuplicateIndex => {
                        self.tolerate(*if_not_exists, error)
                    }
                    created => created,
                }
            }
            (Action::Rename(to), _) => self.rename(name, to),
            (Action::Alter(alteration), _) => self.alter(name, alteration),
            (Action::Repartition(change), _) => self.repartition(name, change),
            (Action::Truncate, _) => self.truncate(name),
        }
    }

    fn create_table(&mut self, name: &str, contents: &Contents) -> Result<()> {
        let mut copied_columns = Vec::new();
        let mut definition = match contents {
            Contents::Defined { at } => {
                self.look(|catalog, change| change.translator(*at, catalog).table_definition(name))?
            }
            Contents::Like(model) => {
                self.look_also(std::slice::from_ref(&model.database), |catalog, _| {
                    let mut table = plain_table(catalog, model)?;
                    table
                        .constraints
                        .retain(|constraint| !constraint.sql.starts_with("FOREIGN KEY"));
                    let indexes =
                        catalog.indexes(model)?.into_iter().map(IndexDefinition::from).collect();
                    Ok(Definition { table, indexes, next_key: None })
                })?
            }
            // SQLite's own CREATE TABLE AS would keep the stored forms, but not their types.
            Contents::Selected { query, .. } => {
                self.look_also(&query.survey.databases, |catalog, _| {
                    let plan = query.plan(catalog)?;
                    let copied = plan.columns.iter().filter(|column| !column.origin.is_empty());
                    copied_columns.extend(copied.map(|column| column.name.clone()));
                    let columns =
                        plan.columns.iter().map(|column| selected_column(catalog, column));
                    let table =
                        Table { columns: columns.collect::<Result<_>>()?, ..Table::default() };
                    Ok(Definition { table, ..Definition::default() })
                })?
            }
        };
        name.clone_into(&mut definition.table.name);
        let sql = definition.table.definition();
        check_timeless(&sql)?;
        self.run(&sql)?;
        self.complete(definition)?;
        if let Contents::Selected { text, .. } = contents {
            self.copy(
                [format!("INSERT INTO {} ", self.qualified(name)).as_bytes(), text].concat(),
                copied_columns,
            )?;
        }
        Ok(())
    }

    /// Creates the indexes and sets the next `AUTO_INCREMENT` key, which SQLite's `CREATE TABLE` does not
    /// cover.
    fn complete(&mut self, Definition { table, indexes, next_key }: Definition) -> Result<()> {
        indexes.into_iter().try_for_each(|index| self.create_index(&table.name, index))?;
        next_key.map_or(Ok(()), |key| self.set_next_key(&table, key))
    }

    /// Sets the next `AUTO_INCREMENT` key. Whatever `key` is, SQLite never goes below the highest key in the
    /// table.
    fn set_next_key(&mut self, table: &Table, key: i64) -> Result<()> {
        if table.columns.iter().any(|column| column.auto_increment) {
            self.write("DELETE FROM sqlite_sequence WHERE name = ?1", [&table.name])?;
            if key > 1 {
                self.write("INSERT INTO sqlite_sequence VALUES (?1, ?2)", (&table.name, key - 1))?;
            }
        }
        Ok(())
    }

    /// Finds a name that nothing in the database has: `name` itself if `may_be_plain` allows that, or else
    /// `name#1`, `name#2` and so on.
    fn free_name(&mut self, name: &str, may_be_plain: bool) -> Result<String> {
        let taken = self.look(|catalog, _| catalog.names_like(name))?;
        let plain = (may_be_plain && !name.contains('#')).then(|| name.to_owned());
        let mut candidates =
            plain.into_iter().chain((1..).map(|number| format!("{name}#{number}")));
        let is_free = |name: &String| !taken.contains(&name.to_ascii_lowercase());
        Ok(candidates.find(is_free).expect("the candidates never end"))
    }

    fn create_index(&mut self, table: &str, index: IndexDefinition) -> Result<()> {
        let others = self.look(|catalog, _| catalog.indexes(&catalog.own(table)))?;
        let is_free =
            |name: &String| !others.iter().any(|other| other.name.eq_ignore_ascii_case(name));
        let name = match index.name {
            Some(name) if is_free(&name) => name,
            Some(name) => {
                return Err(Code::DuplicateIndex.error(format!("Duplicate key name '{name}'")));
            }
            None => {
                let numbered = (2..).map(|number| format!("{}_{number}", index.first_column));
                let mut names = [index.first_column.clone()].into_iter().chain(numbered);
                names.find(is_free).expect("the candidates never end")
            }
        };
        let stored_name = self.free_name(&name, true)?;
        self.make_index(&stored_name, table, index.is_unique, &index.body)
    }

    fn make_index(
        &mut self,
        stored_name: &str,
        table: &str,
        is_unique: bool,
        body: &str,
    ) -> Result<()> {
        let unique = if is_unique { "UNIQUE " } else { "" };
        let name = quote_name(stored_name);
        let table = quote_name(table);
        let sql = format!("CREATE {unique}INDEX {name} ON {table} {body}");
        check_timeless(&sql)?;
        self.run(&sql)
    }

    /// Renames an index so that a table can have its name. In MySQL a table and an index may share a name,
    /// but in SQLite they may not.
    fn move_index_aside(&mut self, stored_name: &str) -> Result<()> {
        let indexes = self.look(|catalog, _| catalog.indexes(&catalog.own("")))?;
        for index in
            indexes.iter().filter(|index| index.stored_name.eq_ignore_ascii_case(stored_name))
        {
            let moved = self.free_name(&index.name, false)?;
            self.make_index(&moved, &index.table, index.is_unique, &index.body)?;
        }
        self.run(&format!("DROP INDEX {}", quote_name(stored_name)))
    }

    fn drop_index(&mut self, table: &str, name: &str, if_exists: bool) -> Result<()> {
        let mut indexes = self.look(|catalog, _| catalog.indexes(&catalog.own(table)))?;
        indexes.retain(|index| index.name.eq_ignore_ascii_case(name));
        match &indexes[..] {
            [index] => self.run(&format!("DROP INDEX {}", quote_name(&index.stored_name))),
            [] => self.tolerate(if_exists, nothing_to_drop(name)),
            _ => Err(Code::Other
                .error(format!("several tables have an index '{name}'; add ON and the table"))),
        }
    }

    fn triggers(&mut self, table: &str) -> Result<Vec<Object>> {
        let mut objects = self.look(|catalog, _| catalog.objects_of(table))?;
        objects.retain(|it| it.kind == ObjectKind::Trigger);
        Ok(objects)
    }

    /// Drops the table and makes it again, which fires no trigger and logs no row.
    fn truncate(&mut self, name: &str) -> Result<()> {
        self.check_no_dependent(name, Code::TruncateReferenced, "truncate")?;
        let mut objects = self.look(|catalog, _| catalog.objects_of(name))?;
        objects.sort_by_key(|object| object.kind != ObjectKind::Table);
        self.without_foreign_keys(|this| this.run(&format!("DROP TABLE {}", quote_name(name))))?;
        objects.iter().try_for_each(|object| self.run(&object.sql))
    }
}

fn selected_column(catalog: &Catalog, selected: &ResultColumn) -> Result<Column> {
    let ResultColumn { name, data_type, database, table, origin, .. } = selected;
    let mut column =
        Column { name: name.clone(), data_type: data_type.clone(), ..Column::default() };
    if *data_type == DataType::Any && !table.is_empty() {
        let table =
            catalog.table(&TableName { database: database.clone(), name: table.clone() })?;
        column.declared =
            table.filter(|it| !it.strict).and_then(|it| it.column(origin)?.declared.clone());
    }
    Ok(column)
}

fn plain_table(catalog: &Catalog, name: &TableName) -> Result<Table> {
    if catalog.object(name, false)?.is_some_and(|object| !object.is_plain_table()) {
        return Err(SqlError::unsupported(format!(
            "this on '{}', which is not an ordinary table",
            name.name
        )));
    }
    catalog.table(name)?.ok_or_else(|| SqlError::unknown_table(&name.database, &name.name))
}

fn nothing_to_drop(name: &str) -> SqlError {
    Code::NothingToDrop.error(format!("Can't DROP '{name}'; check that column/key exists"))
}
