//! Checks each statement's rights, and hands it to the code that runs it.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::accounts::AccountStatement;
use super::explain::plan_as_text;
use super::show::diagnostics;
use super::{Outcome, Session};
use crate::accounts::Privileges;
use crate::replication::ClientId;
use crate::sql::builtins::{Procedure, ProcedureCall};
use crate::sql::caller::Caller;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::query::Query;
use crate::sql::rows::ResultColumn;
use crate::sql::statement::{Instruction, Shown, Statement};
use crate::sql::syntax::Script;
use crate::sql::types::{Severity, Type, Value, Warnings};

impl Session {
    /// Runs the next statement of a script.
    pub async fn run(&mut self, script: &mut Script<'_>) -> Result<Outcome> {
        match self.engine.statements.next(script, &self.context) {
            Ok((statement, values)) => self.execute(&statement, &values).await,
            Err(error) => {
                self.check_usable()?;
                self.note_refusal(&error);
                Err(error)
            }
        }
    }

    /// Lets `SHOW ERRORS` tell of a statement that did not come to run.
    fn note_refusal(&mut self, error: &SqlError) {
        self.warnings = Warnings::default();
        self.warn(Severity::Error, error.clone());
    }

    /// Prepares a statement for [`Session::execute`]. Also returns the columns that it would return now.
    pub async fn prepare(&mut self, text: &[u8]) -> Result<(Statement, Arc<[ResultColumn]>)> {
        self.check_usable()?;
        self.bind_prepared(text).await.inspect_err(|error| self.note_refusal(error))
    }

    async fn bind_prepared(&mut self, text: &[u8]) -> Result<(Statement, Arc<[ResultColumn]>)> {
        let parsed = Script::new(text, false).prepare(self.context.quoting)?;
        let statement = Statement::new(parsed, &self.context)?;
        self.authorize(&statement)?;
        let columns = match &statement.instruction {
            Instruction::Rows(query) if query.survey.into.is_empty() => {
                self.describe(query).await?
            }
            Instruction::Prepare { .. }
            | Instruction::Execute { .. }
            | Instruction::Deallocate(_)
            | Instruction::Load(_) => return Err(not_preparable()),
            _ => Arc::default(),
        };
        Ok((statement, columns))
    }

    pub async fn execute(
        &mut self,
        statement: &Statement,
        parameters: &[Value<'_>],
    ) -> Result<Outcome> {
        if let Instruction::Show(Shown::Diagnostics(asked)) = statement.instruction {
            return Ok(Outcome::Rows(diagnostics(&self.warnings, asked)));
        }
        self.check_usable()?;
        // A transaction that has ended without a commit may have left writes in temporary tables.
        if self.transaction.is_none() {
            self.temporary.end_transaction(false)?;
        }
        self.previous_warnings = std::mem::take(&mut self.warnings);
        // The rare statements are boxed, so that they do not add to the size of every statement's future.
        let outcome = match &statement.instruction {
            Instruction::Execute { name, variables } => {
                Box::pin(self.execute_named(name, variables)).await
            }
            _ => self.authorize_and_run(statement, parameters).await,
        };
        self.written.row_count = match &outcome {
            Ok(Outcome::Done(done)) => done.affected_rows as i64,
            _ => -1,
        };
        if !self.settings.keeps_notes {
            let Warnings { kept, count } = &mut self.warnings;
            *count -=
                kept.extract_if(.., |(severity, _)| *severity == Severity::Note).count() as u64;
        }
        outcome.inspect_err(|error| self.warn(Severity::Error, error.clone()))
    }

    async fn authorize_and_run(
        &mut self,
        statement: &Statement,
        parameters: &[Value<'_>],
    ) -> Result<Outcome> {
        self.authorize(statement)?;
        let extended;
        let parameters = if statement.lock_calls.is_empty() {
            parameters
        } else {
            extended = Box::pin(self.with_lock_results(statement, parameters)).await?;
            &extended[..]
        };
        match &statement.instruction {
            Instruction::Rows(query) => match self.delete_of_points(query) {
                Some(delete) => Box::pin(self.delete(query, delete, parameters)).await,
                None if let Some(limit) = self.settings.max_execution_time
                    && query.survey.target.is_none() =>
                {
                    Box::pin(self.query_within(limit, query, parameters)).await
                }
                None => self.query_into(query, parameters).await,
            },
            Instruction::Control(control) => {
                self.control(control).await.map(|()| Outcome::affected(0))
            }
            _ => Box::pin(self.run_rare(statement, parameters)).await,
        }
    }

    async fn run_rare(
        &mut self,
        statement: &Statement,
        parameters: &[Value<'_>],
    ) -> Result<Outcome> {
        let context = &statement.context;
        match &statement.instruction {
            Instruction::Rows(_) | Instruction::Control(_) | Instruction::Execute { .. } => {
                unreachable!("the callers run these")
            }
            Instruction::Nothing => {}
            Instruction::Explain(format, query) => {
                return match self.query(query, parameters).await? {
                    Outcome::Rows(steps) => plan_as_text(steps, *format).map(Outcome::Rows),
                    other => Ok(other),
                };
            }
            Instruction::Evaluate(query) => drop(self.query(query, parameters).await?),
            Instruction::Change(change) => {
                return self.change_schema(change, context, parameters).await;
            }
            Instruction::Set { assignments, values } => {
                let values = self.row(values.as_ref(), parameters).await?;
                self.set(assignments, values).await?;
            }
            Instruction::Show(shown) => return self.show(shown, context, parameters).await,
            Instruction::Call { procedure, arguments } => {
                let arguments = self.arguments(arguments.as_ref(), parameters).await?;
                return self.call(procedure, &arguments).await;
            }
            Instruction::Kill { only_query, id } => {
                let arguments = self.arguments(Some(id), parameters).await?;
                self.kill(arguments.first().unwrap_or(&Value::Null), *only_query)?;
            }
            Instruction::LockTables { tables, writes } => self.lock_tables(tables, *writes).await?,
            Instruction::UnlockTables => self.unlock_tables().await?,
            Instruction::Flush { with_read_lock: true } => self.lock_globally().await?,
            Instruction::Flush { with_read_lock: false } => self.commit().await?,
            Instruction::Checksum(tables) => return self.checksum(tables).await,
            Instruction::Analyze { operation, tables } => {
                return self.analyze_tables(operation, tables, context).await;
            }
            Instruction::Check(tables) => return self.check_tables(tables).await,
            Instruction::Prepare { name, text } => {
                let text = self.arguments(Some(text), parameters).await?;
                self.prepare_named(name, text.first().unwrap_or(&Value::Null)).await?;
            }
            Instruction::Deallocate(name) => self.prepared.remove(name)?,
            Instruction::Load(load) if self.sends_files => {
                if self.temporary.get(&load.table).is_none() {
                    self.check_writable()
                        .map_err(|error| SqlError::writing(&load.table.database, error))?;
                }
                return Ok(Outcome::AwaitsFile(load.clone()));
            }
            Instruction::Load(_) => {
                return Err(Code::LocalFilesDisabled.error(
                    "Loading local data is disabled; enable local_infile in the MySQL client",
                ));
            }
            Instruction::Use(name) => self.use_database(name).await?,
            Instruction::CreateDatabase { name, if_not_exists, options } => {
                return self.create_database(name, *if_not_exists, *options).await;
            }
            Instruction::AlterDatabase { name, options } => {
                return self.alter_database(name, *options).await;
            }
            Instruction::DropDatabase { name, if_exists } => {
                self.drop_database(name, *if_exists).await?
            }
            Instruction::Account(change) => {
                self.commit().await?;
                AccountStatement { caller: self.caller(), context }.change(change).await?;
            }
            Instruction::Series { database, action } => {
                return self.run_series(database, action, parameters).await;
            }
        }
        Ok(Outcome::affected(0))
    }

    /// Stops the query once it has taken `limit`.
    async fn query_within(
        &mut self,
        limit: Duration,
        query: &Query,
        parameters: &[Value<'_>],
    ) -> Result<Outcome> {
        // Whichever ends first takes the id, so that the timer cannot stop a later statement.
        let running = Arc::new(Mutex::new(Some(self.client.id())));
        let _timer = self.engine.host.spawn({
            let running = running.clone();
            let engine = self.engine.clone();
            async move {
                engine.host.sleep(limit).await;
                let mut running = running.lock();
                running.take().map(|id| engine.replication.clients.kill_query(id));
            }
        });
        let outcome = self.query_into(query, parameters).await;
        if running.lock().take().is_some() {
            return outcome;
        }
        self.client.begin_statement();
        outcome.map_err(|error| match error.code {
            Code::Interrupted => Code::Timeout.error(
                "Query execution was interrupted, maximum statement execution time exceeded",
            ),
            _ => error,
        })
    }

    /// The values of a query for one row of expressions, and their types.
    async fn row(
        &mut self,
        query: Option<&Query>,
        parameters: &[Value<'_>],
    ) -> Result<Vec<(Value<'static>, Type)>> {
        let Some(query) = query else { return Ok(Vec::new()) };
        // `sql_select_limit` is for the client's own queries.
        let limit = self.settings.select_limit.take();
        let outcome = self.query(query, parameters).await;
        self.settings.select_limit = limit;
        match outcome? {
            Outcome::Rows(rows) => rows.into_first(),
            _ => Ok(Vec::new()),
        }
    }

    pub(super) async fn arguments(
        &mut self,
        query: Option<&Query>,
        parameters: &[Value<'_>],
    ) -> Result<Vec<Value<'static>>> {
        Ok(self.row(query, parameters).await?.into_iter().map(|(value, _)| value).collect())
    }

    /// Makes the statement's calls of `GET_LOCK` and its kin. Returns `parameters` with their results added.
    async fn with_lock_results<'a>(
        &mut self,
        statement: &Statement,
        parameters: &'a [Value<'_>],
    ) -> Result<Vec<Value<'a>>> {
        let mut all: Vec<_> = parameters.iter().map(Value::borrowed).collect();
        for call in &statement.lock_calls {
            let arguments = self.arguments(call.arguments.as_ref(), parameters).await?;
            let Session { engine, client, login, warnings, named_locks, .. } = self;
            let caller = Caller { engine, client, login, warnings };
            all.push(named_locks.call(call.function, &arguments, &caller).await?);
        }
        Ok(all)
    }

    async fn prepare_named(&mut self, name: &str, text: &Value<'_>) -> Result<()> {
        // As in MySQL, the name's old statement is gone even if the new one fails.
        self.prepared.remove(name).ok();
        let digits = text.text();
        let text = match text {
            Value::Blob(bytes) => &bytes[..],
            _ => digits.as_deref().unwrap_or("NULL").as_bytes(),
        };
        let (statement, _) = self.bind_prepared(text).await?;
        self.prepared.add(name, statement, text.len())
    }

    async fn execute_named(&mut self, name: &str, variables: &[String]) -> Result<Outcome> {
        let statement = self.prepared.get(name)?;
        if variables.len() != statement.parameters {
            return Err(Code::BadArguments.error("Incorrect arguments to EXECUTE"));
        }
        let parameters = self.user_variables.parameters(variables)?;
        self.authorize_and_run(&statement, &parameters).await
    }

    async fn call(&mut self, name: &str, arguments: &[Value<'_>]) -> Result<Outcome> {
        let procedure = Procedure::named(name)
            .ok_or_else(|| Code::DoesNotExist.error(format!("PROCEDURE {name} does not exist")))?;
        let locked_database = self.locked_database().map(str::to_owned);
        let mut is_tainted = false;
        let rows = (procedure.run)(ProcedureCall {
            procedure,
            name,
            arguments,
            caller: self.caller(),
            locked_database: locked_database.as_deref(),
            is_tainted: &mut is_tainted,
        })
        .await;
        if is_tainted {
            self.is_tainted = true;
            self.transaction = None;
        }
        rows.map(Outcome::Rows)
    }

    fn kill(&mut self, id: &Value, only_query: bool) -> Result<()> {
        let clients = &self.engine.replication.clients;
        let target = id.whole().and_then(|id| u32::try_from(id).ok()).map(ClientId);
        let activity = target.and_then(|id| self.engine.activities.lock().get(&id.0).cloned());
        let user = activity.map(|activity| activity.lock().login.account.user.clone());
        self.login.require_over_session(user.as_deref(), Privileges::SUPER)?;
        let kill =
            |id| if only_query { clients.kill_query(id) } else { clients.kill_connection(id) };
        if !target.is_some_and(kill) {
            return Err(
                Code::UnknownConnection.error(format!("Unknown thread id: {}", id.excerpt()))
            );
        }
        Ok(())
    }
}

fn not_preparable() -> SqlError {
    Code::NotPreparable
        .error("This command is not supported in the prepared statement protocol yet")
}
