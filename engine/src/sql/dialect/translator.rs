//! The state of one translation into SQLite's dialect: which names are in scope, and which values
//! the result will need. The grammar is in `select`, `from`, `write`, `expression`, `operand` and
//! `call`.

use super::Context;
use super::catalog::Catalog;
use super::cursor::{Cursor, quote_name};
use super::names::TableName;
use super::plan::{Conversion, Effect, Field, Input, Plan, Slot, Survey};
use super::table::Table;
use crate::accounts::Privileges;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::{Charset, DataType};

/// Keeps the recursion here and in SQLite far from the end of a task's stack.
const MAX_DEPTH: usize = 100;
/// SQLite's own limit.
const MAX_SLOTS: usize = 32766;

/// A table, view or subquery under the name that the statement knows it by.
#[derive(Clone)]
pub(super) struct Relation {
    pub name: String,
    pub fields: Vec<Field>,
}

impl Relation {
    pub fn of(name: &str, table: Option<&Table>) -> Relation {
        let columns = table.iter().flat_map(|table| &table.columns);
        let fields = columns
            .map(|column| Field { name: column.name.clone(), data_type: column.data_type.clone() });
        Relation { name: name.to_owned(), fields: fields.collect() }
    }
}

pub(in crate::sql) struct Translator<'a> {
    pub cursor: Cursor<'a>,
    pub(super) context: &'a Context,
    /// `None` while surveying, when it is not yet known which schemas the statement needs.
    pub(super) catalog: Option<&'a Catalog<'a>>,
    /// The result goes into the schema, where it cannot depend on a session or another database.
    pub(super) is_stored: bool,
    /// Innermost last.
    pub(super) relations: Vec<Relation>,
    pub(super) common_tables: Vec<Relation>,
    /// In `INSERT ... AS name`, the name of the row that was to be inserted.
    pub(super) excluded_alias: Option<String>,
    pub(super) survey: Survey,
    pub(super) plan: Plan,
    depth: usize,
}

impl<'a> Translator<'a> {
    pub(super) fn new(
        cursor: Cursor<'a>,
        context: &'a Context,
        catalog: Option<&'a Catalog<'a>>,
    ) -> Translator<'a> {
        Translator {
            cursor,
            context,
            catalog,
            is_stored: false,
            relations: Vec::new(),
            common_tables: Vec::new(),
            excluded_alias: None,
            survey: Survey::default(),
            plan: Plan::default(),
            depth: 0,
        }
    }

    /// For the parts of a schema change.
    pub fn for_schema(
        cursor: Cursor<'a>,
        context: &'a Context,
        catalog: Option<&'a Catalog<'a>>,
    ) -> Translator<'a> {
        Translator { is_stored: true, ..Translator::new(cursor, context, catalog) }
    }

    /// The whole statement, and its result columns if it returns rows.
    pub(super) fn whole_query(&mut self) -> Result<(String, Option<Vec<Field>>)> {
        if self.cursor.eat("PRAGMA") {
            return Ok((self.pragma()?, Some(Vec::new())));
        }
        let explains = self.cursor.eat("EXPLAIN");
        let (sql, fields) = self.query()?;
        self.cursor.expect_end()?;
        if explains {
            (self.survey.target, self.survey.locks) = (None, false);
            (self.plan.effect, self.plan.insertion) = (Effect::Read, None);
            self.plan.ignorable_rows = 0;
            return Ok((format!("EXPLAIN QUERY PLAN {sql}"), Some(Vec::new())));
        }
        Ok((sql, fields))
    }

    /// A statement that reads or writes rows.
    pub(super) fn query(&mut self) -> Result<(String, Option<Vec<Field>>)> {
        let (relations, common_tables) = (self.relations.len(), self.common_tables.len());
        let with = self.with()?;
        let (sql, fields) = if self.cursor.is_any(&["INSERT", "REPLACE"]) {
            self.insert()?
        } else if self.cursor.eat("UPDATE") {
            self.on_target(Self::update)?
        } else if self.cursor.eat("DELETE") {
            self.on_target(Self::delete)?
        } else {
            let (sql, fields) = self.select()?;
            (sql, Some(fields))
        };
        self.relations.truncate(relations);
        self.common_tables.truncate(common_tables);
        Ok((if with.is_empty() { sql } else { with + &sql }, fields))
    }

    /// The store's guard decides which pragmas may run.
    fn pragma(&mut self) -> Result<String> {
        let (database, name) = self.cursor.qualified_name()?;
        self.survey.inspects =
            database.filter(|name| name != "main").or(self.context.database.clone());
        self.survey.note_pragma(&name);
        let rest = self.cursor.rest();
        Ok(format!("PRAGMA {} {}", quote_name(&name), self.cursor.verbatim(rest)))
    }

    pub(super) fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.depth == MAX_DEPTH {
            let message = format!("the statement nests deeper than {MAX_DEPTH} levels");
            return Err(Code::TooDeep.error(message));
        }
        self.depth += 1;
        let parsed = parse(self);
        self.depth -= 1;
        parsed
    }

    /// Items separated by commas.
    pub(super) fn list<T>(
        &mut self,
        mut item: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.cursor.eat(",") {
            items.push(item(self)?);
        }
        Ok(items)
    }

    pub(super) fn parenthesized<T>(
        &mut self,
        inner: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        self.cursor.expect("(")?;
        let parsed = inner(self)?;
        self.cursor.expect(")")?;
        Ok(parsed)
    }

    /// The index of a new slot.
    pub(super) fn slot(&mut self, input: Input) -> Result<usize> {
        if self.is_stored {
            return Err(SqlError::unsupported(
                "parameters, variables or a session's functions in a table, view or trigger",
            ));
        }
        if self.plan.slots.len() == MAX_SLOTS {
            let message = format!("the statement has more than {MAX_SLOTS} parameters");
            return Err(Code::TooManyParameters.error(message));
        }
        self.survey.reads_variables |= matches!(input, Input::Variable(_));
        self.plan.slots.push(Slot { input, conversion: Conversion::None, sent_in: Charset::Utf8 });
        Ok(self.plan.slots.len() - 1)
    }

    /// Translates a part that has the written table in scope. Naming a column there reads it.
    pub(super) fn on_target<T>(&mut self, part: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let named_before = self.survey.columns_named;
        let translated = part(self)?;
        if self.survey.columns_named > named_before {
            self.survey.need_on_target(Privileges::SELECT);
        }
        Ok(translated)
    }

    /// SQLite's name for a table, and its definition if that is known.
    pub(super) fn resolve(&mut self, table: &TableName) -> Result<(String, Option<Table>)> {
        let is_built_in = ["sqlite_", "pragma_"].iter().any(|prefix| {
            table.name.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix))
        });
        let Some(catalog) = self.catalog else {
            self.survey.reads_unplaced |= is_built_in;
            self.survey.tables.push(table.clone());
            return Ok((quote_name(&table.name), None));
        };
        if self.is_stored && !catalog.is_main(&table.database) {
            return Err(SqlError::unsupported("a view or trigger that uses another database"));
        }
        let definition = catalog.table(table)?;
        // SQLite's own tables are in no schema, and a trigger may name one that comes later.
        if definition.is_none() && !is_built_in && !self.is_stored {
            return Err(SqlError::unknown_table(&table.database, &table.name));
        }
        Ok((catalog.sqlite_name(table), definition))
    }

    pub(super) fn column_type(&self, relation: Option<&str>, column: &str) -> DataType {
        let relations = self.relations.iter().rev();
        relations
            .filter(|candidate| {
                relation.is_none_or(|name| candidate.name.eq_ignore_ascii_case(name))
            })
            .find_map(|relation| {
                relation.fields.iter().find(|field| field.name.eq_ignore_ascii_case(column))
            })
            .map(|field| field.data_type.clone())
            .unwrap_or_default()
    }
}
