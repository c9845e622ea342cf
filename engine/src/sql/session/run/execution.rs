//! Has SQLite carry out the statements of one plan.

use std::collections::BTreeSet;
use std::sync::Arc;

use rusqlite::Connection;

use crate::bounds::Bound;
use crate::sql::bind::{Effect, Plan};
use crate::sql::error::{Result, SqlError};
use crate::sql::rows::{ResultColumn, Rows};
use crate::sql::session::inputs::InputReader;
use crate::sql::types::time::{DateTime, TimeZone};
use crate::sql::types::{DataType, Value};
use crate::store::{Store, StoreError, read_unless_over_limit, with_memory_limit};

/// What SQLite did for a plan.
#[derive(Default)]
pub(super) struct Executed {
    pub rows: Option<Rows>,
    pub changes: u64,
    /// The rows that a `SELECT` would have without its limit.
    pub found_rows: u64,
}

pub(super) struct Execution<'a> {
    /// The plan's own statement runs here.
    pub source: &'a Connection,
    /// Its steps run here.
    pub destination: &'a Connection,
    /// A large result spills into this store's scratch space.
    pub store: &'a Store,
    pub plan: &'a Plan,
    pub inputs: &'a InputReader<'a>,
    pub parameters: &'a [Value<'a>],
    pub select_limit: Option<u64>,
    pub time_zone: TimeZone,
    /// Whether the statement's errors could quote what the account may not read.
    pub hides_values: bool,
}

impl Execution<'_> {
    pub fn run(&self) -> Result<Executed> {
        let plan = self.plan;
        if let Some(last) = plan.steps.last() {
            let columns = vec![ResultColumn::default(); last.columns.end];
            let found = self.rows_of(&plan.sql, columns.into(), u64::MAX)?;
            return Ok(Executed { changes: self.write_each(found)?, ..Executed::default() });
        }
        let limit = self.select_limit.filter(|_| plan.is_unlimited);
        let rows = self.rows_of(&plan.sql, plan.columns.clone(), limit.unwrap_or(u64::MAX))?;
        let changes = if plan.effect == Effect::Read { 0 } else { self.source.changes() };
        let mut found_rows = rows.count;
        if let Some(sql) = &plan.count_sql {
            let count = self.rows_of(sql, [ResultColumn::default()].into(), 1)?.into_first()?;
            found_rows = count.first().and_then(|(count, _)| count.whole()).unwrap_or(0) as u64;
        }
        Ok(Executed { rows: (!plan.columns.is_empty()).then_some(rows), changes, found_rows })
    }

    fn with_slots<'c>(&self, connection: &'c Connection, sql: &str) -> Result<Compiled<'c>> {
        let mut compiled = Compiled::new(connection, sql)?;
        let statement = compiled.statement();
        // If the last slots are not used, SQLite does not count them, and they must not be bound.
        for (slot, number) in self.plan.slots.iter().zip(1..=statement.parameter_count()) {
            let (value, of) = self.inputs.read(&slot.input, self.parameters)?;
            statement.raw_bind_parameter(number, of.data_type.as_stored(value))?;
        }
        Ok(compiled)
    }

    fn rows_of(&self, sql: &str, columns: Arc<[ResultColumn]>, limit: u64) -> Result<Rows> {
        let mut compiled = self.with_slots(self.source, sql)?;
        let statement = compiled.statement();

        let mut rows = Rows::new(columns.clone());
        let mut cursor = statement.raw_query();
        while rows.count < limit
            && let Some(row) =
                with_memory_limit(|| cursor.next()).map_err(|error| self.word(error))?
        {
            let value = |(index, column): (usize, &ResultColumn)| {
                let value = read_unless_over_limit(|| row.get_ref_unwrap(index).into())?;
                Some(self.in_time_zone(value, &column.data_type))
            };
            rows.push(columns.iter().enumerate().map_while(value));
            rows.spill(self.store)?;
        }
        Ok(rows)
    }

    fn in_time_zone<'a>(&self, value: Value<'a>, data_type: &DataType) -> Value<'a> {
        match (&value, data_type) {
            (Value::Text(text), DataType::Timestamp(_)) if !self.time_zone.is_utc() => {
                DateTime::from_stored(text)
                    .map_or(value, |at| self.time_zone.from_utc(at).stored().into())
            }
            _ => value,
        }
    }

    /// Carries out the plan's steps for each row that was found, and returns how many rows they wrote.
    fn write_each(&self, mut found: Rows) -> Result<u64> {
        let width = found.columns.len();
        let mut changes = 0;
        let steps =
            self.plan.steps.iter().map(|step| {
                Ok((step, self.with_slots(self.destination, &step.sql)?, BTreeSet::new()))
            });
        let mut steps = steps.collect::<Result<Vec<_>>>()?;
        while let Some(chunk) = found.next_chunk()? {
            for row in Vec::from_iter(chunk.values()).chunks(width) {
                for (step, compiled, seen) in &mut steps {
                    let values = &row[step.columns.clone()];
                    let key = Vec::from_iter(values[..step.key_columns].iter().map(Value::literal));
                    // A join may find a row several times, and the first counts.
                    if !key.is_empty() && (values[0] == Value::Null || !seen.insert(key)) {
                        continue;
                    }
                    let statement = compiled.statement();
                    for (value, number) in
                        values.iter().zip(self.plan.slots.len() + 1..=statement.parameter_count())
                    {
                        statement.raw_bind_parameter(number, value)?;
                    }
                    changes += with_memory_limit(|| statement.raw_execute())
                        .map_err(|error| self.word(error))? as u64;
                }
            }
        }
        Ok(changes)
    }

    fn word(&self, error: impl Into<StoreError>) -> SqlError {
        word_error(error.into(), self.hides_values)
    }
}

/// Converts the error of a statement. With `hides_values`, SQLite's message loses the values that it quotes.
pub(super) fn word_error(error: StoreError, hides_values: bool) -> SqlError {
    let hides = hides_values && matches!(error, StoreError::Sqlite(_));
    let error = SqlError::from(error);
    if hides { error.without_values() } else { error }
}

/// A compiled statement. A connection's cache holds a fixed number of statements, whatever their size. Long
/// statements stay out of that cache, or a bulk load would leave hundreds of megabytes in it.
pub(super) enum Compiled<'a> {
    Kept(rusqlite::CachedStatement<'a>),
    Once(rusqlite::Statement<'a>),
}

impl<'a> Compiled<'a> {
    pub fn new(connection: &'a Connection, sql: &str) -> Result<Compiled<'a>> {
        Ok(match sql.len() <= Bound::CompiledTextBytes.get() {
            true => Compiled::Kept(with_memory_limit(|| connection.prepare_cached(sql))?),
            false => Compiled::Once(with_memory_limit(|| connection.prepare(sql))?),
        })
    }

    fn statement(&mut self) -> &mut rusqlite::Statement<'a> {
        match self {
            Compiled::Kept(statement) => statement,
            Compiled::Once(statement) => statement,
        }
    }
}
