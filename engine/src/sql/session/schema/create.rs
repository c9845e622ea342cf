//! `CREATE TABLE`.

use super::draft::Draft;
use super::{Changer, Destination, plain_table};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::query::Query;
use crate::sql::rows::ResultColumn;
use crate::sql::schema::{Catalog, Column, Index, Table, TableName};
use crate::sql::session::Outcome;
use crate::sql::syntax::definition::stored_text::check_timeless;
use crate::sql::syntax::definition::{Contents, Element, TableDefinition};
use crate::sql::syntax::quote_name;
use crate::sql::syntax::tree::{
    self, Insert, InsertedRows, ObjectName, Resolution, RowStatement, TableReference,
};
use crate::sql::types::{Collation, DataType, SqlMode};

impl<'a> Changer<'a> {
    pub(super) fn draft(&mut self, table: Table, indexes: Vec<Index>) -> Result<Draft<'a>> {
        Ok(Draft {
            table,
            indexes,
            next_key: None,
            database: self.database.clone(),
            database_collation: self.look_also(&[], |catalog| catalog.default_collation())?,
            context: self.context,
            notes: Vec::new(),
        })
    }

    pub(super) fn create_table(&mut self, name: &str, contents: &Contents) -> Result<()> {
        let definition = match contents {
            Contents::Defined(definition) => definition,
            Contents::Like(model) => return self.create_like(name, model),
        };
        if definition.looks_like_format_1 && self.context.mode == SqlMode::NO_AUTO_VALUE_ON_ZERO {
            // Under a dump's mode, MySQL's narrower types would change its values with only a warning.
            return Err(SqlError::unsupported(
                "a dump that it made at format level 1, whose types and operators had SQLite's \
                 meanings; load that into the release that made it, and upgrade the directory. If \
                 this definition is MySQL's, write ENGINE=InnoDB after its columns",
            ));
        }
        let selected = match &definition.query {
            Some((query, _)) => self.selected_columns(query)?,
            None => Vec::new(),
        };
        let names = Vec::from_iter(selected.iter().map(|column| column.name.clone()));
        let mut draft =
            self.draft(Table { name: name.to_owned(), ..Table::default() }, Vec::new())?;
        self.runner.in_environment(|| draft.define(definition, selected))?;
        if let Some(clause) = &definition.partitioning {
            draft.table.partitioning =
                Some(self.bind_partitions(clause, &draft.table, self.context)?);
        }
        self.check_parents(&mut draft, 0)?;
        self.report.notes.append(&mut draft.notes);
        self.make_table(draft)?;
        match &definition.query {
            Some((query, resolution)) => self.fill(name, names, query, *resolution),
            None => Ok(()),
        }
    }

    /// As in MySQL, the new table has no foreign keys, and its checks are named after it.
    fn create_like(&mut self, name: &str, model: &ObjectName) -> Result<()> {
        let model = self.context.table_name(model)?;
        let temporary = self.runner.temporary.all();

        let (table, indexes) =
            self.look_also(std::slice::from_ref(&model.database), |catalog| {
                let catalog = &catalog.beside(temporary);
                Ok((plain_table(catalog, &model)?, catalog.indexes(&model)?))
            })?;
        let mut table = Table { name: name.to_owned(), foreign_keys: Vec::new(), ..table };
        for mut check in std::mem::take(&mut table.checks) {
            check.name = table.next_check_name();
            table.checks.push(check);
        }
        let unnamed = |index| Index { stored_name: String::new(), ..index };
        let draft = self.draft(table, indexes.into_iter().map(unnamed).collect())?;
        self.make_table(draft)
    }

    fn make_table(&mut self, Draft { table, indexes, next_key, .. }: Draft) -> Result<()> {
        let sql = table.definition();
        check_timeless(&sql)?;
        self.run(&sql)?;
        indexes.into_iter().try_for_each(|index| self.make_index(index, &table))?;
        self.set_next_key(&table, next_key.unwrap_or(1))
    }

    /// Sets the next `AUTO_INCREMENT` key, though never to one at or below the highest in the table.
    pub(super) fn set_next_key(&mut self, table: &Table, key: i64) -> Result<()> {
        let Some(column) = table.columns.iter().find(|column| column.auto_increment) else {
            return Ok(());
        };
        if !self.finds_row("SELECT 1 FROM sqlite_schema WHERE name = 'sqlite_sequence'")? {
            // SQLite makes its table of counters only for a table that has its own `AUTOINCREMENT`.
            let scratch = quote_name(&self.free_name(&table.name, false)?);
            self.run(&format!("CREATE TABLE {scratch} (id INTEGER PRIMARY KEY AUTOINCREMENT)"))?;
            self.run(&format!("DROP TABLE {scratch}"))?;
        }
        let column = quote_name(&column.name);
        let highest = format!(
            "SELECT max({column}) FROM {} WHERE {column} <= {}",
            quote_name(&table.name),
            i64::MAX
        );
        let last = self.look(|catalog| {
            Ok(catalog.connection.query_one(&highest, [], |row| row.get::<_, Option<i64>>(0))?)
        })?;
        let last = last.unwrap_or(0).max(key - 1);
        if !self.look(|catalog| catalog.next_keys(Some(&table.name)))?.is_empty() {
            self.write("DELETE FROM sqlite_sequence WHERE name = ?1", [&table.name])?;
        }
        if last > 0 {
            self.write("INSERT INTO sqlite_sequence VALUES (?1, ?2)", (&table.name, last))?;
        }
        Ok(())
    }

    /// SQLite's own `CREATE TABLE … AS SELECT` would keep the stored forms, but not their types.
    fn selected_columns(&mut self, query: &tree::Query) -> Result<Vec<Column>> {
        let query = self.query_of(RowStatement::Select(query.clone().into()))?;
        let (runner, parameters) = (self.runner, self.parameters);
        self.look_also(&query.survey.databases, |catalog| {
            let plan = runner.plan_of(&query, catalog, Some(parameters))?;
            let catalog = catalog.beside(runner.temporary.all());
            plan.columns.iter().map(|column| selected_column(&catalog, column)).collect()
        })
    }

    fn fill(
        &mut self,
        table: &str,
        columns: Vec<String>,
        query: &tree::Query,
        resolution: Resolution,
    ) -> Result<()> {
        let name = ObjectName { database: Some(self.database.clone()), name: table.to_owned() };
        let insert = Insert {
            with: Vec::new(),
            resolution,
            table: TableReference { name, alias: None, hints: Vec::new() },
            columns,
            rows: InsertedRows::Query(query.clone().into()),
            row_alias: None,
            on_duplicate: Vec::new(),
            on_conflict: Vec::new(),
            returning: Vec::new(),
        };
        let insert = self.query_of(RowStatement::Insert(insert.into()))?;
        let Destination::Lasting(writer) = &mut self.destination else {
            self.report.filling = Some(insert);
            return Ok(());
        };
        if let Outcome::Done(done) = self.runner.run_on(writer, &insert, self.parameters)?.outcome {
            self.report.copied_rows = done.affected_rows;
        }
        Ok(())
    }

    fn query_of(&self, statement: RowStatement) -> Result<Query> {
        let query =
            Query::new(statement, self.context)?.with_system_tables(self.system_tables.clone());
        Ok(query.over_temporary(self.runner.temporary.all())?.unwrap_or(query))
    }
}

impl Draft<'_> {
    /// As in MySQL, the `selected` columns come last, each with the definition of its name if there is one.
    fn define(&mut self, definition: &TableDefinition, selected: Vec<Column>) -> Result<()> {
        self.table.collation = Some(self.database_collation);
        self.set_options(&definition.options);
        let columns = definition.elements.iter().filter_map(|element| match element {
            Element::Column(column) => Some(column),
            _ => None,
        });
        columns.clone().try_for_each(|column| self.add_column(column))?;
        let mut unmatched = self.table.columns.len();
        for mut column in selected {
            if let Some(at) = self.table.position(&column.name).filter(|at| *at < unmatched) {
                column = self.table.columns.remove(at);
                unmatched -= 1;
            }
            self.place(column, None, self.table.columns.len())?;
        }
        if self.table.columns.is_empty() {
            return Err(Code::NoColumns.error("A table must have at least 1 column"));
        }
        self.add_elements(definition.elements.iter())?;
        columns.into_iter().try_for_each(|column| self.keep_key_not_null(column))?;
        self.settle()
    }
}

fn selected_column(catalog: &Catalog, selected: &ResultColumn) -> Result<Column> {
    let mut column =
        Column { name: selected.name.clone(), not_null: selected.not_null, ..Column::default() };
    let table = TableName { database: selected.database.clone(), name: selected.table.clone() };
    let is_stored = !selected.origin.is_empty() && catalog.has_database(&table.database);
    let table = if is_stored { catalog.table(&table)? } else { None };
    if let Some(table) = table.filter(|table| !table.is_view)
        && let Some(origin) = table.column(&selected.origin)
        && origin.of().data_type == selected.data_type
    {
        let declared = origin.declared.clone().filter(|_| !table.strict);
        let Column { name, not_null, .. } = column;
        column = Column {
            name,
            not_null,
            declared,
            auto_increment: false,
            generated: None,
            ..origin.clone()
        };
    } else {
        column.data_type = selected.data_type.clone();
        column.holds_any = column.data_type == DataType::Any;
        if selected.collation == Collation::UTF16 {
            return Err(SqlError::unsupported("a column of the character set 'utf16'"));
        } else if column.has_collation() {
            column.collation = selected.collation;
        }
    }
    column.data_type = match column.data_type {
        DataType::Null => DataType::Varbinary(0),
        DataType::Truth => DataType::Int { bytes: 4, unsigned: false },
        DataType::Integer if !column.holds_any => DataType::BIGINT,
        other => other,
    };
    Ok(column)
}
