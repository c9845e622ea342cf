//! Finds what MySQL's message about a broken key tells and SQLite's does not: the duplicate's value, or which
//! foreign key failed. Drivers parse both.
//!
//! Keeping them at hand would slow every write. So a write that has failed is tried once more, with calls of
//! the [`Witness`] added, and is undone again. If that shows nothing, as when a trigger's write was at fault,
//! the message says less.

mod duplicate;
mod foreign_key;

use super::Runner;
use crate::sql::builtins::Witness;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::query::Query;
use crate::sql::schema::{Catalog, Table};
use crate::sql::syntax::tree::{self, Expr, Resolution, RowStatement, TableReference};
use crate::sql::syntax::{Quoting, Source, quote_name};
use crate::sql::types::Value;

/// A write that SQLite has refused and undone.
pub(super) struct FailedWrite<'a> {
    pub runner: &'a Runner<'a>,
    pub catalog: &'a Catalog<'a>,
    pub query: &'a Query,
    pub parameters: &'a [Value<'a>],
    pub error: &'a SqlError,
}

pub(super) fn is_broken_key(error: &SqlError) -> bool {
    matches!(error.code, Code::DuplicateEntry | Code::NoReferencedRow | Code::RowIsReferenced)
}

impl FailedWrite<'_> {
    /// Fails with the error in MySQL's words, so that the caller undoes whatever this has written.
    pub fn explain<T>(&self) -> Result<T> {
        let explained = match self.error.code {
            Code::DuplicateEntry => self.duplicate(),
            _ => self.foreign_key(),
        };
        let error = explained.ok().flatten().unwrap_or_else(|| self.error.clone());
        // SQLite checks foreign keys when the statement ends, too late to pass over a row.
        if error.code != Code::DuplicateEntry && self.resolution() == Resolution::Ignore {
            let what = format!("IGNORE of a row that breaks a foreign key. {}", error.message);
            return Err(SqlError::unsupported(what));
        }
        Err(error)
    }

    fn resolution(&self) -> Resolution {
        match &self.query.statement {
            RowStatement::Insert(insert) => insert.resolution,
            RowStatement::Update(update) => update.resolution,
            RowStatement::Delete(delete) => delete.resolution,
            _ => Resolution::Unstated,
        }
    }

    fn database(&self) -> &str {
        let temporary = self.query.written_temporary().map(|table| &table.database);
        self.query.survey.target.as_ref().or(temporary).map_or("", String::as_str)
    }

    /// The one table that the statement writes.
    fn target(&self) -> Option<&TableReference> {
        let source = match &self.query.statement {
            RowStatement::Insert(insert) => return Some(&insert.table),
            RowStatement::Update(update) => &update.tables,
            RowStatement::Delete(delete) => &delete.tables,
            _ => return None,
        };
        if let tree::Source::Table(table) = source { Some(table) } else { None }
    }

    fn table(&self, name: &str) -> Result<Table> {
        let table = self.catalog.table(&self.catalog.own(name))?;
        table.ok_or_else(|| SqlError::unknown_table(self.database(), name))
    }

    /// Returns what the witness saw, and whether the write failed as before.
    fn try_again(&self, statement: RowStatement, stops: bool) -> Result<(Witness, bool)> {
        let trial = self.query.trial(statement)?;
        let mut witness = Witness { stops, ..Witness::default() };
        let ran = witness.during(|| self.runner.run_plan(self.catalog, &trial, self.parameters));
        Ok((witness, ran.is_err_and(|error| error == *self.error)))
    }
}

fn parse(expression: &str) -> Result<Expr> {
    Source::new(expression.into(), Quoting::default())?.cursor().expression()
}

fn qualifier(table: &TableReference) -> String {
    quote_name(table.alias.as_ref().unwrap_or(&table.name.name))
}
