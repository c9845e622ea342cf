//! Runs `LOAD DATA LOCAL`. The whole file has arrived before the write lock is taken, so a slow client
//! holds up no other writer.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use super::{Done, Outcome, Session};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::file_load::{FileLoad, LineReader};
use crate::sql::query::Query;
use crate::sql::schema::Catalog;
use crate::sql::syntax::LoadTarget;
use crate::sql::syntax::tree::{self, RowStatement, Source};
use crate::sql::types::{Charset, Severity, Type, Value};
use crate::store::Spool;

/// Makes the lines one statement, which is undone as a whole.
const SAVEPOINT: &str = "load data";

impl Session {
    /// Finishes the statement that ended in [`Outcome::AwaitsFile`].
    pub async fn load(&mut self, load: &FileLoad, file: Spool) -> Result<Done> {
        let is_own_transaction = self.transaction.is_none() && self.settings.autocommit;
        let mut done = self.load_under_lock(load, file).await;
        if is_own_transaction {
            done = self.conclude(done).await;
        }
        self.written.row_count = done.as_ref().map_or(-1, |done| done.affected_rows as i64);
        done.inspect_err(|error| self.warn(Severity::Error, error.clone()))
    }

    async fn load_under_lock(&mut self, load: &FileLoad, file: Spool) -> Result<Done> {
        // The account may have lost its privileges while the file arrived.
        self.engine.refresh(&mut self.login);
        self.rights(&load.context).check_load(load)?;
        self.lock(&load.table.database).await?;
        self.with_writer(|_, writer| Ok(writer.savepoint(SAVEPOINT)?))?;
        let done = self.insert_lines(load, file).await;
        if self.locked_database().is_some() {
            self.with_writer(|_, writer| {
                if done.is_err() {
                    writer.rollback_to(SAVEPOINT)?;
                }
                Ok(writer.release(SAVEPOINT)?)
            })?;
        }
        done
    }

    async fn load_targets(&mut self, load: &FileLoad) -> Result<Vec<LoadTarget>> {
        if !load.data.targets.is_empty() {
            return Ok(load.data.targets.clone());
        }
        let all = tree::Query::of_source(Source::Table(load.data.table.clone().into()));
        let all = Query::new(RowStatement::Select(all.into()), &load.context)?;
        let columns = self.describe(&all).await?;
        Ok(columns.iter().map(|column| LoadTarget::Column(column.name.clone())).collect())
    }

    async fn insert_lines(&mut self, load: &FileLoad, file: Spool) -> Result<Done> {
        let targets = self.load_targets(load).await?;
        let database = &load.table.database;
        let (table, default) = self.with_writer(|session, writer| {
            writer.read(session.scope(&[]), |connection| {
                let catalog = Catalog::new(connection, Some(database), &[]);
                Ok::<_, SqlError>((catalog.table(&load.table)?, catalog.default_collation()?))
            })
        })?;
        let charset = Charset::from(load.data.charset.unwrap_or(default));
        self.engine.host.tasks.step_aside();
        let mut lines = LineReader::new(&load.data.format, file);
        for _ in 0..load.data.ignored_lines {
            if !lines.skip_line()? {
                break;
            }
        }
        // There is one `INSERT` for each number of fields that a line has had.
        let mut inserts = BTreeMap::new();
        let mut total = Done::default();
        let mut first_key = None;
        let mut number = 0;
        while let Some(line) = lines.next_line(targets.len() + 1)? {
            if self.client.interrupt().is_raised() {
                return Err(SqlError::interrupted());
            }
            number += 1;
            let decoded = |field: Vec<u8>| Value::from_string(charset.decode(&field)).into_owned();
            let fields: Vec<_> =
                line.into_iter().map(|it| it.map_or(Value::Null, decoded)).collect();
            self.take_fields(&targets, &fields)?;
            for complaint in count_complaints(&targets, fields.len(), number) {
                if load.is_strict() {
                    return Err(complaint);
                }
                self.warn(Severity::Warning, complaint);
            }
            let count = fields.len().min(targets.len());
            let insert = match inserts.entry(count) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) => new.insert(load.insert(&targets, count, table.as_ref())?),
            };
            let known_warnings = self.warnings.kept.len();
            let mut outcome = self.query(insert, &fields[..count]).await;
            let warnings = self.warnings.kept[known_warnings..].iter_mut().map(|(_, it)| it);
            for SqlError { message, .. } in warnings.chain(outcome.as_mut().err()) {
                if let Some(start) = message.strip_suffix(" at row 1") {
                    *message = format!("{start} at row {number}");
                }
            }
            if let Outcome::Done(done) = outcome? {
                total.affected_rows += done.affected_rows;
                if first_key.is_none() && done.insert_id != 0 {
                    total.insert_id = done.insert_id;
                    first_key = Some(self.written.last_insert_id);
                }
            }
        }
        self.written.last_insert_id = first_key.unwrap_or(self.written.last_insert_id);
        Ok(total)
    }

    /// Gives the variables among `targets` their fields.
    fn take_fields(&mut self, targets: &[LoadTarget], fields: &[Value<'static>]) -> Result<()> {
        for (index, target) in targets.iter().enumerate() {
            if let LoadTarget::Variable(name) = target {
                let value = fields.get(index).cloned().unwrap_or(Value::Null);
                let of = Type::of_value(&value);
                self.set_user_variable(name, value, of)?;
            }
        }
        Ok(())
    }
}

/// What is wrong with a line of this many `fields`: one complaint for each column that it does not reach, or
/// one if it is too long.
fn count_complaints(targets: &[LoadTarget], fields: usize, number: u64) -> Vec<SqlError> {
    let Some(unreached) = targets.get(fields..) else {
        return vec![Code::TooManyFields.error(format!(
            "Row {number} was truncated; it contained more data than there were input columns"
        ))];
    };
    let complaint =
        |_| Code::TooFewFields.error(format!("Row {number} doesn't contain data for all columns"));
    unreached.iter().filter(|it| matches!(it, LoadTarget::Column(_))).map(complaint).collect()
}
