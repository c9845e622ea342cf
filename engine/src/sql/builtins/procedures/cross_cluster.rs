//! The procedures that control cross-cluster replication.

use super::Procedure;
use super::call::{ProcedureCall, natural, success};
use crate::log::Position;
use crate::replication::cross_cluster::{self, CallError, ExecutionSet, Master, Receiver, Side};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::rows::Rows;
use crate::sql::types::Value;
use crate::store::Commit;

pub(super) const PROCEDURES: &[Procedure] = &[
    Procedure::new("cross_cluster_set_enabled", "database, enabled", |call| {
        Box::pin(set_enabled(call))
    })
    .also(&["setDatabaseForClusterReplication"]),
    Procedure::new("cross_cluster_set_execution_set", "database, execution_set", |call| {
        Box::pin(set_execution_set(call))
    })
    .also(&["setDatabaseClusterReplicationExecutionSet"]),
    Procedure::new("cross_cluster_forget_receiver", "receiver", |call| {
        Box::pin(forget_receiver(call))
    }),
    Procedure::new("cross_cluster_start", "", |call| Box::pin(set_stopped(call, false)))
        .also(&["startClusterReplication"]),
    Procedure::new("cross_cluster_stop", "", |call| Box::pin(set_stopped(call, true)))
        .also(&["stopClusterReplication"]),
    Procedure::new("cross_cluster_skip", "task_id, ...", |call| Box::pin(skip(call)))
        .also(&["skipClusterReplicationTask"]),
    Procedure::new("cross_cluster_set_workers", "workers", |call| Box::pin(set_workers(call))),
    Procedure::new("cross_cluster_reseed", "database", |call| Box::pin(reseed(call))),
    Procedure::new("cross_cluster_detach", "database", |call| Box::pin(detach(call))),
];

impl From<CallError> for SqlError {
    fn from(error: CallError) -> SqlError {
        match error {
            CallError::Invalid(reason) => Code::BadArguments.error(reason),
            CallError::Store(error) => error.into(),
        }
    }
}

async fn set_enabled(mut call: ProcedureCall<'_>) -> Result<Rows> {
    let [database, enabled] = call.exactly()?;
    let is_enabled = flag(enabled)?;
    let master = master(&call)?;
    let database = text(database)?;
    if is_enabled && master.is_disabled(&database) {
        call.warn(format!("what was written to {database} while it was disabled will be sent too"));
    }
    let commit = master.set_enabled(&database, is_enabled).await?;
    acknowledged(call, commit).await
}

async fn set_execution_set(call: ProcedureCall<'_>) -> Result<Rows> {
    let [database, set] = call.exactly()?;
    let commit = master(&call)?.set_execution_set(&text(database)?, execution_set(set)?).await?;
    acknowledged(call, commit).await
}

async fn forget_receiver(call: ProcedureCall<'_>) -> Result<Rows> {
    let [receiver] = call.exactly()?;
    let commit = master(&call)?.forget_receiver(&text(receiver)?).await?;
    acknowledged(call, commit).await
}

async fn set_stopped(call: ProcedureCall<'_>, is_stopped: bool) -> Result<Rows> {
    let [] = call.exactly()?;
    let commit = match side(&call)? {
        Side::Master(master) => master.set_stopped(is_stopped).await?,
        Side::Receiver(receiver) => receiver.set_stopped(is_stopped).await?,
    };
    acknowledged(call, commit).await
}

async fn skip(call: ProcedureCall<'_>) -> Result<Rows> {
    if call.arguments.is_empty() {
        call.exactly::<1>()?;
    }
    let ids = call.arguments.iter().map(|id| natural(id, "a task's id").map(Position));
    let ids = ids.collect::<Result<Vec<_>>>()?;
    let commit = receiver(&call)?.skip(&ids).await?;
    acknowledged(call, commit).await
}

async fn set_workers(call: ProcedureCall<'_>) -> Result<Rows> {
    let [workers] = call.exactly()?;
    let commit = receiver(&call)?.set_workers(natural(workers, "the number of workers")?).await?;
    acknowledged(call, commit).await
}

async fn reseed(call: ProcedureCall<'_>) -> Result<Rows> {
    let [database] = call.exactly()?;
    let commit = receiver(&call)?.reseed(&text(database)?).await?;
    acknowledged(call, commit).await
}

/// Detaching must work in an emergency, so unfinished tasks cause a warning and never a refusal.
async fn detach(mut call: ProcedureCall<'_>) -> Result<Rows> {
    let [database] = call.exactly()?;
    let database = text(database)?;
    let tasks = receiver(&call).map_or(0, |it| it.unfinished_tasks_of(&database));
    if tasks > 0 {
        call.warn(format!("{tasks} tasks of {database} were pulled, and will not be applied"));
    }
    let commit = cross_cluster::detach(&call.caller.engine.store, &database).await?;
    acknowledged(call, commit).await
}

async fn acknowledged(mut call: ProcedureCall<'_>, commit: Commit) -> Result<Rows> {
    call.caller.acknowledge(commit).await.map(|()| success())
}

pub(super) fn side<'a>(call: &ProcedureCall<'a>) -> Result<&'a Side> {
    let engine = call.caller.engine;
    engine.replication.cross_cluster().map(|it| &it.side).ok_or_else(|| {
        Code::Other
            .error(format!("{} needs a cross_cluster section in this server's config", call.name))
    })
}

pub(super) fn master<'a>(call: &ProcedureCall<'a>) -> Result<&'a Master> {
    match side(call)? {
        Side::Master(master) => Ok(master),
        Side::Receiver(_) => Err(misplaced(call, "a receiver", "the master")),
    }
}

pub(super) fn receiver<'a>(call: &ProcedureCall<'a>) -> Result<&'a Receiver> {
    match side(call)? {
        Side::Receiver(receiver) => Ok(receiver),
        Side::Master(_) => Err(misplaced(call, "the master", "a receiver")),
    }
}

fn misplaced(call: &ProcedureCall, here: &str, there: &str) -> SqlError {
    Code::Other.error(format!("this cluster is {here}; call {} on {there}", call.name))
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
