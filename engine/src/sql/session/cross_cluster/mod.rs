//! The procedures of cross-cluster replication.

mod reports;

use super::arguments::{exactly, natural, success};
use super::{Session, WarningLevel};
use crate::log::Position;
use crate::replication::Replication;
use crate::replication::cross_cluster::{self, CallError, ExecutionSet, Master, Receiver, Side};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::rows::Rows;
use crate::sql::types::Value;
use crate::store::{Commit, Store};

/// The name of every cross-cluster procedure starts with this prefix.
pub(super) const PREFIX: &str = "cross_cluster_";

/// One `CALL`.
struct Call<'a> {
    store: &'a Store,
    replication: &'a Replication,
    /// The procedure's name, as the client wrote it.
    name: &'a str,
    /// Our own name, without the prefix.
    procedure: &'a str,
    arguments: &'a [Value<'a>],
}

impl From<CallError> for SqlError {
    fn from(error: CallError) -> SqlError {
        match error {
            CallError::Invalid(reason) => Code::BadArguments.error(reason),
            CallError::Store(error) => error.into(),
        }
    }
}

impl Session {
    pub(super) async fn call_cross_cluster(
        &mut self,
        name: &str,
        own_name: &str,
        arguments: &[Value<'_>],
    ) -> Result<Rows> {
        let replication = self.engine.replication.clone();
        let procedure = &own_name[PREFIX.len()..];
        let store = self.engine.store.clone();
        let call = Call { store: &store, replication: &replication, name, procedure, arguments };
        if let Some(rows) = call.report().await? {
            return Ok(rows);
        }
        call.warning()?
            .into_iter()
            .for_each(|it| self.warn(WarningLevel::Warning, Code::Other.error(it)));
        let commit = call.order().await?;
        self.acknowledge(commit).await?;
        Ok(success())
    }
}

impl<'a> Call<'a> {
    async fn order(&self) -> Result<Commit> {
        let ordered = match self.procedure {
            "set_enabled" => {
                let [database, enabled] = self.exactly("database, enabled")?;
                self.master()?.set_enabled(&text(database)?, flag(enabled)?).await
            }
            "set_execution_set" => {
                let [database, set] = self.exactly("database, execution_set")?;
                self.master()?.set_execution_set(&text(database)?, execution_set(set)?).await
            }
            "forget_receiver" => {
                let [receiver] = self.exactly("receiver")?;
                self.master()?.forget_receiver(&text(receiver)?).await
            }
            verb @ ("start" | "stop") => {
                let [] = self.exactly("")?;
                match self.side()? {
                    Side::Master(master) => master.set_stopped(verb == "stop").await,
                    Side::Receiver(receiver) => receiver.set_stopped(verb == "stop").await,
                }
            }
            "skip" => {
                if self.arguments.is_empty() {
                    self.exactly::<1>("task_id, ...")?;
                }
                let ids = self.arguments.iter().map(|id| natural(id, "a task's id").map(Position));
                let ids = ids.collect::<Result<Vec<_>>>()?;
                self.receiver()?.skip(&ids).await
            }
            "set_workers" => {
                let [workers] = self.exactly("workers")?;
                self.receiver()?.set_workers(natural(workers, "the number of workers")?).await
            }
            "reseed" => {
                let [database] = self.exactly("database")?;
                self.receiver()?.reseed(&text(database)?).await
            }
            "detach" => {
                let [database] = self.exactly("database")?;
                cross_cluster::detach(self.store, &text(database)?).await
            }
            _ => {
                return Err(
                    Code::DoesNotExist.error(format!("PROCEDURE {} does not exist", self.name))
                );
            }
        };
        Ok(ordered?)
    }

    /// A warning to give before the procedure runs, if there is cause for one. Detaching must work in an
    /// emergency, so it gets a warning and is never refused.
    fn warning(&self) -> Result<Option<String>> {
        Ok(match (self.procedure, self.arguments) {
            ("detach", [database]) => {
                let database = text(database)?;
                let tasks = self.receiver().map_or(0, |it| it.unfinished_tasks_of(&database));
                (tasks > 0).then(|| {
                    format!("{tasks} tasks of {database} were pulled, and will not be applied")
                })
            }
            ("set_enabled", [database, enabled]) if flag(enabled)? => {
                let database = text(database)?;
                self.master()?.is_disabled(&database).then(|| {
                    format!("what was written to {database} while it was disabled will be sent too")
                })
            }
            _ => None,
        })
    }

    fn exactly<const N: usize>(&self, parameters: &str) -> Result<&'a [Value<'a>; N]> {
        exactly(self.arguments, &format!("{}({parameters})", self.name))
    }

    fn side(&self) -> Result<&'a Side> {
        let cross_cluster = self.replication.cross_cluster();
        cross_cluster.map(|it| &it.side).ok_or_else(|| {
            Code::Other.error(format!(
                "{} needs a cross_cluster section in this server's config",
                self.name
            ))
        })
    }

    fn master(&self) -> Result<&'a Master> {
        match self.side()? {
            Side::Master(master) => Ok(master),
            Side::Receiver(_) => Err(self.misplaced("a receiver", "the master")),
        }
    }

    fn receiver(&self) -> Result<&'a Receiver> {
        match self.side()? {
            Side::Receiver(receiver) => Ok(receiver),
            Side::Master(_) => Err(self.misplaced("the master", "a receiver")),
        }
    }

    fn misplaced(&self, here: &str, there: &str) -> SqlError {
        Code::Other.error(format!("this cluster is {here}; call {} on {there}", self.name))
    }
}

fn text(value: &Value) -> Result<String> {
    let text = value.text().map(|text| text.to_string());
    text.ok_or_else(|| Code::BadArguments.error(format!("'{}' is not a name", value.excerpt())))
}

fn flag(value: &Value) -> Result<bool> {
    match value.excerpt().to_ascii_lowercase().as_str() {
        "1" | "true" => Ok(true),
        "0" | "false" => Ok(false),
        other => {
            Err(Code::BadArguments.error(format!("enabled must be true or false, not '{other}'")))
        }
    }
}

fn execution_set(value: &Value) -> Result<ExecutionSet> {
    let found =
        ExecutionSet::ALL.into_iter().find(|set| value.whole() == Some(set.number().into()));
    found.ok_or_else(|| {
        Code::BadArguments
            .error(format!("the execution set must be 0 or 1, not '{}'", value.excerpt()))
    })
}
