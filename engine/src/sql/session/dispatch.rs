//! Checks each statement's rights, and hands it to the code that runs it.

use std::sync::Arc;

use super::accounts::AccountStatement;
use super::change::SchemaStatement;
use super::databases::DatabaseStatement;
use super::diagnostics::diagnostics;
use super::explain::plan_as_text;
use super::load::LoadStatement;
use super::maintenance::MaintenanceStatement;
use super::query::{self, QueryStatement};
use super::rights::Rights;
use super::series::{self, TimeSeriesStatement};
use super::show::show;
use super::{Done, Outcome, Session, variables};
use crate::accounts::Privileges;
use crate::replication::ClientId;
use crate::sql::builtins::{Procedure, ProcedureCall};
use crate::sql::caller::Caller;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::file_load::FileLoad;
use crate::sql::rows::ResultColumn;
use crate::sql::statement::{Instruction, Shown, Statement};
use crate::sql::syntax::Script;
use crate::sql::types::{Severity, Value, Warnings};
use crate::sql::{Engine, Login};
use crate::store::Spool;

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
                query::describe(self, query).await?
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

    /// Finishes the statement that ended in [`Outcome::AwaitsFile`].
    pub async fn load(&mut self, load: &FileLoad, file: Spool) -> Result<Done> {
        let is_own_transaction = self.commits_each_statement();
        let mut done = LoadStatement { session: self, load }.run(file).await;
        if is_own_transaction {
            done = self.conclude(done).await;
        }
        self.written.row_count = done.as_ref().map_or(-1, |done| done.affected_rows as i64);
        done.inspect_err(|error| self.warn(Severity::Error, error.clone()))
    }

    fn authorize(&mut self, statement: &Statement) -> Result<()> {
        self.engine.refresh(&mut self.login);
        // `BEGIN IMMEDIATE` locks the database that is current now, even if it was prepared in another.
        let is_control = matches!(statement.instruction, Instruction::Control(_));
        let context = if is_control { &self.context } else { &statement.context };
        Rights::of_session(self, context).check(statement)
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
            extended = Box::pin(with_lock_results(self, statement, parameters)).await?;
            &extended[..]
        };
        match &statement.instruction {
            Instruction::Rows(query) => match series::delete_of_points(self, query) {
                Some(delete) => Box::pin(series::delete(self, query, delete, parameters)).await,
                None if let Some(limit) = self.settings.max_execution_time
                    && query.survey.target.is_none() =>
                {
                    let mut statement = QueryStatement { session: self, query, parameters };
                    Box::pin(statement.run_within(limit)).await
                }
                None => QueryStatement { session: self, query, parameters }.run_into().await,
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
                let mut statement = QueryStatement { session: self, query, parameters };
                return match statement.run().await? {
                    Outcome::Rows(steps) => plan_as_text(steps, *format).map(Outcome::Rows),
                    other => Ok(other),
                };
            }
            Instruction::Evaluate(query) => {
                QueryStatement { session: self, query, parameters }.run().await?;
            }
            Instruction::Change(change) => {
                return SchemaStatement { session: self, context, parameters }.run(change).await;
            }
            Instruction::Set { assignments, values } => {
                let values = query::row(self, values.as_ref(), parameters).await?;
                variables::set(self, assignments, values).await?;
            }
            Instruction::Show(shown) => return show(self, shown, context, parameters).await,
            Instruction::Call { procedure, arguments } => {
                let arguments = query::arguments(self, arguments.as_ref(), parameters).await?;
                return self.call(procedure, &arguments).await;
            }
            Instruction::Kill { only_query, id } => {
                let arguments = query::arguments(self, Some(id), parameters).await?;
                let id = arguments.first().unwrap_or(&Value::Null);
                kill(&self.engine, &self.login, id, *only_query)?;
            }
            Instruction::LockTables { tables, writes } => self.lock_tables(tables, *writes).await?,
            Instruction::UnlockTables => self.unlock_tables().await?,
            Instruction::Flush { with_read_lock: true } => self.lock_globally().await?,
            Instruction::Flush { with_read_lock: false } => self.commit().await?,
            Instruction::Checksum(tables) => {
                return MaintenanceStatement { session: self, tables }.checksum().await;
            }
            Instruction::Analyze { operation, tables } => {
                let mut statement = MaintenanceStatement { session: self, tables };
                return statement.analyze(operation, context).await;
            }
            Instruction::Check(tables) => {
                return MaintenanceStatement { session: self, tables }.check().await;
            }
            Instruction::Prepare { name, text } => {
                let text = query::arguments(self, Some(text), parameters).await?;
                self.prepare_named(name, text.first().unwrap_or(&Value::Null)).await?;
            }
            Instruction::Deallocate(name) => self.prepared.remove(name)?,
            Instruction::Load(load) if self.sends_files => {
                if self.temporary.get(&load.table).is_none() {
                    let refused = |error| SqlError::writing(&load.table.database, error);
                    self.engine.replication.check_takes_writes().map_err(refused)?;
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
                let mut statement = DatabaseStatement { session: self, name };
                return statement.create(*if_not_exists, *options).await;
            }
            Instruction::AlterDatabase { name, options } => {
                return DatabaseStatement { session: self, name }.alter(*options).await;
            }
            Instruction::DropDatabase { name, if_exists } => {
                DatabaseStatement { session: self, name }.remove(*if_exists).await?
            }
            Instruction::Account(change) => {
                self.commit().await?;
                AccountStatement { caller: self.caller(), context }.change(change).await?;
            }
            Instruction::Series { database, action } => {
                let mut statement = TimeSeriesStatement { session: self, database, parameters };
                return statement.run(action).await;
            }
        }
        Ok(Outcome::affected(0))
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
}

/// Makes the statement's calls of `GET_LOCK` and its kin. Returns `parameters` with their results added.
async fn with_lock_results<'a>(
    session: &mut Session,
    statement: &Statement,
    parameters: &'a [Value<'_>],
) -> Result<Vec<Value<'a>>> {
    let mut all: Vec<_> = parameters.iter().map(Value::borrowed).collect();
    for call in &statement.lock_calls {
        let arguments = query::arguments(session, call.arguments.as_ref(), parameters).await?;
        let Session { engine, client, login, warnings, named_locks, .. } = session;
        let caller = Caller { engine, client, login, warnings };
        all.push(named_locks.call(call.function, &arguments, &caller).await?);
    }
    Ok(all)
}

fn kill(engine: &Engine, login: &Login, id: &Value, only_query: bool) -> Result<()> {
    let clients = &engine.replication.clients;
    let target = id.whole().and_then(|id| u32::try_from(id).ok()).map(ClientId);
    let activity = target.and_then(|id| engine.activities.lock().get(&id.0).cloned());
    let user = activity.map(|activity| activity.lock().login.account.user.clone());
    login.require_over_session(user.as_deref(), Privileges::SUPER)?;
    let kill = |id| if only_query { clients.kill_query(id) } else { clients.kill_connection(id) };
    if !target.is_some_and(kill) {
        return Err(Code::UnknownConnection.error(format!("Unknown thread id: {}", id.excerpt())));
    }
    Ok(())
}

fn not_preparable() -> SqlError {
    Code::NotPreparable
        .error("This command is not supported in the prepared statement protocol yet")
}
