//! Runs `LOAD DATA LOCAL`. The whole file has arrived before the write lock is taken, so a slow client
//! holds up no other writer.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use super::query::{QueryStatement, describe};
use super::rights::Rights;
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

/// Inserts the lines of one file.
pub(super) struct LoadStatement<'a> {
    pub session: &'a mut Session,
    pub load: &'a FileLoad,
}

impl LoadStatement<'_> {
    /// Takes the write lock, and leaves the transaction open.
    pub async fn run(&mut self, file: Spool) -> Result<Done> {
        let load = self.load;
        // The account may have lost its privileges while the file arrived.
        self.session.engine.refresh(&mut self.session.login);
        Rights::of_session(self.session, &load.context).check_load(load)?;
        self.session.lock(&load.table.database).await?;
        self.session.with_writer(|_, writer| Ok(writer.savepoint(SAVEPOINT)?))?;
        let done = self.insert_lines(file).await;
        if self.session.locked_database().is_some() {
            self.session.with_writer(|_, writer| {
                if done.is_err() {
                    writer.rollback_to(SAVEPOINT)?;
                }
                Ok(writer.release(SAVEPOINT)?)
            })?;
        }
        done
    }

    async fn targets(&mut self) -> Result<Vec<LoadTarget>> {
        let load = self.load;
        if !load.data.targets.is_empty() {
            return Ok(load.data.targets.clone());
        }
        let all = tree::Query::of_source(Source::Table(load.data.table.clone().into()));
        let all = Query::new(RowStatement::Select(all.into()), &load.context)?;
        let columns = describe(self.session, &all).await?;
        Ok(columns.iter().map(|column| LoadTarget::Column(column.name.clone())).collect())
    }

    async fn insert_lines(&mut self, file: Spool) -> Result<Done> {
        let load = self.load;
        let targets = self.targets().await?;
        let database = &load.table.database;
        let (table, default) = self.session.with_writer(|session, writer| {
            writer.read(session.scope(&[]), |connection| {
                let catalog = Catalog::new(connection, Some(database), &[]);
                Ok::<_, SqlError>((catalog.table(&load.table)?, catalog.default_collation()?))
            })
        })?;
        let charset = Charset::from(load.data.charset.unwrap_or(default));
        self.session.engine.host.tasks.step_aside();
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
            if self.session.client.interrupt().is_raised() {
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
                self.session.warn(Severity::Warning, complaint);
            }
            let count = fields.len().min(targets.len());
            let insert = match inserts.entry(count) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) => new.insert(load.insert(&targets, count, table.as_ref())?),
            };
            let known_warnings = self.session.warnings.kept.len();
            let parameters = &fields[..count];
            let mut outcome =
                QueryStatement { session: self.session, query: insert, parameters }.run().await;
            let warnings =
                self.session.warnings.kept[known_warnings..].iter_mut().map(|(_, it)| it);
            for SqlError { message, .. } in warnings.chain(outcome.as_mut().err()) {
                if let Some(start) = message.strip_suffix(" at row 1") {
                    *message = format!("{start} at row {number}");
                }
            }
            if let Outcome::Done(done) = outcome? {
                total.affected_rows += done.affected_rows;
                if first_key.is_none() && done.insert_id != 0 {
                    total.insert_id = done.insert_id;
                    first_key = Some(self.session.written.last_insert_id);
                }
            }
        }
        self.session.written.last_insert_id =
            first_key.unwrap_or(self.session.written.last_insert_id);
        Ok(total)
    }

    /// Gives the variables among `targets` their fields.
    fn take_fields(&mut self, targets: &[LoadTarget], fields: &[Value<'static>]) -> Result<()> {
        for (index, target) in targets.iter().enumerate() {
            if let LoadTarget::Variable(name) = target {
                let value = fields.get(index).cloned().unwrap_or(Value::Null);
                let of = Type::of_value(&value);
                self.session.user_variables.set(name, value, of)?;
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
