//! The cross-cluster procedures that only report, and change nothing.

use std::time::Duration;

use heck::ToLowerCamelCase;

use super::Procedure;
use super::call::{ProcedureCall, natural};
use super::cross_cluster::{master, receiver, side};
use crate::replication::cross_cluster::{SHOWN_TASKS_MAX, Side, TaskState};
use crate::sql::error::Result;
use crate::sql::rows::Rows;
use crate::sql::types::DataType::{self, Any, Boolean, Double, Integer};
use crate::sql::types::Value;

const DEFAULT_METRICS_SECS: u64 = 60;
const TIME: DataType = DataType::DateTime(6);

pub(super) const PROCEDURES: &[Procedure] = &[
    Procedure::new("cross_cluster_databases", "", |call| Box::pin(databases(call)))
        .also(&["getDatabaseClusterReplicationStatus"])
        .monitoring(),
    Procedure::new("cross_cluster_sent_tasks", "[limit]", |call| Box::pin(sent_tasks(call)))
        .also(&["getMasterReplicationStatus"])
        .monitoring(),
    Procedure::new("cross_cluster_receivers", "", |call| Box::pin(receivers(call)))
        .also(&["getRecentSlaveReplicationInfo"])
        .monitoring(),
    Procedure::new("cross_cluster_received_tasks", "[limit]", |call| {
        Box::pin(received_tasks(call))
    })
    .also(&["getSlaveReplicationStatus"])
    .monitoring(),
    Procedure::new("cross_cluster_queues", "", |call| Box::pin(queues(call)))
        .also(&["getSlaveReplicationQueueStatus"])
        .monitoring(),
    Procedure::new("cross_cluster_metrics", "[secs]", |call| Box::pin(metrics(call)))
        .also(&["getClusterReplicationMetrics"])
        .monitoring(),
];

async fn databases(call: ProcedureCall<'_>) -> Result<Rows> {
    let [] = call.exactly()?;
    let databases = match side(&call)? {
        Side::Master(master) => master.databases().await?,
        Side::Receiver(receiver) => receiver.databases().await?,
    };
    Ok(table(
        &call,
        databases,
        [
            ("db_name", Any, |it| it.name.clone().into()),
            ("enabled", Boolean, |it| it.is_enabled.into()),
            ("execution_set", Integer, |it| it.execution_set.map(|set| set.number()).into()),
            ("state", Any, |it| it.state.into()),
            ("applied_position", Integer, |it| it.applied.map(|position| position.0).into()),
        ],
    ))
}

async fn sent_tasks(call: ProcedureCall<'_>) -> Result<Rows> {
    Ok(table(
        &call,
        master(&call)?.tasks(limit(&call)?).await?,
        [
            ("task_id", Integer, |it| it.task.id.0.into()),
            ("group_id", Integer, |it| it.task.group.0.into()),
            ("operation_type", Any, |it| it.task.operation.name().into()),
            ("submit_time", TIME, |it| it.task.submitted.to_string().into()),
            ("db_name", Any, |it| it.task.database.clone().into()),
            ("table_name", Any, |it| it.task.table.clone().into()),
            ("is_truncated", Boolean, |it| it.is_collected.into()),
        ],
    ))
}

async fn receivers(call: ProcedureCall<'_>) -> Result<Rows> {
    let [] = call.exactly()?;
    Ok(table(
        &call,
        master(&call)?.receivers().await?,
        [
            ("receiver_id", Any, |it| format!("{:016x}", it.id).into()),
            ("receiver_name", Any, |it| it.name.clone().into()),
            ("last_finished_task_id", Integer, |it| it.last_finished.map(|id| id.0).into()),
            ("last_pull_time", TIME, |it| it.last_pull.to_string().into()),
            ("caught_up", Boolean, |it| it.is_caught_up().into()),
        ],
    ))
}

async fn received_tasks(call: ProcedureCall<'_>) -> Result<Rows> {
    Ok(table(
        &call,
        receiver(&call)?.tasks(limit(&call)?).await?,
        [
            ("task_id", Integer, |it| it.task.id.0.into()),
            ("group_id", Integer, |it| it.task.group.0.into()),
            ("execution_set", Integer, |it| it.set.number().into()),
            ("queue_id", Integer, |it| (it.queue as u64).into()),
            ("operation_type", Any, |it| it.task.operation.name().into()),
            ("db_name", Any, |it| it.task.database.clone().into()),
            ("table_name", Any, |it| it.task.table.clone().into()),
            ("finish_time", TIME, |it| match it.state {
                TaskState::Finished(time) => time.to_string().into(),
                _ => Value::Null,
            }),
            ("state", Any, |it| <&str>::from(it.state).into()),
            ("details", Any, |it| it.details.clone().into()),
        ],
    ))
}

async fn queues(call: ProcedureCall<'_>) -> Result<Rows> {
    let [] = call.exactly()?;
    Ok(table(
        &call,
        receiver(&call)?.queues().await?,
        [
            ("execution_set", Integer, |it| it.set.number().into()),
            ("queue_id", Integer, |it| (it.queue as u64).into()),
            ("unfinished_tasks", Integer, |it| (it.unfinished_tasks as u64).into()),
            ("execution_group_id", Integer, |it| it.group.map(|id| id.0).into()),
            ("status", Any, |it| it.status.into()),
            ("worker", Integer, |it| (it.worker as u64).into()),
        ],
    ))
}

async fn metrics(call: ProcedureCall<'_>) -> Result<Rows> {
    let secs = optional(&call, "secs")?.unwrap_or(DEFAULT_METRICS_SECS);
    Ok(table(
        &call,
        vec![receiver(&call)?.metrics(secs).await?],
        [
            ("status", Any, |it| it.status.into()),
            ("finished_tasks", Integer, |it| it.finished_tasks.into()),
            ("unfinished_tasks", Integer, |it| (it.unfinished_tasks as u64).into()),
            ("finished_tasks_per_sec", Double, |it| {
                ratio(it.recent.tasks as f64, it.recent_span.as_secs_f64())
            }),
            ("avg_cost_per_task", Double, |it| {
                ratio(millis(it.recent.cost), it.recent.tasks as f64)
            }),
            ("max_cost_per_task", Double, |it| Value::Real(millis(it.recent.highest_cost))),
            ("average_group_size", Double, |it| {
                ratio(it.recent.tasks as f64, it.recent.groups.max(1) as f64)
            }),
            ("workers", Integer, |it| (it.workers as u64).into()),
            ("master", Any, |it| it.master.clone().into()),
            ("lag_millis", Integer, |it| it.lag.map(|lag| lag.as_millis() as u64).into()),
            ("current_error", Any, |it| it.error.clone().into()),
        ],
    ))
}

fn limit(call: &ProcedureCall) -> Result<usize> {
    Ok(optional(call, "limit")?.unwrap_or(u64::MAX).min(SHOWN_TASKS_MAX as u64) as usize)
}

/// Reads the procedure's one optional argument. NULL and -1 count as no argument.
fn optional(call: &ProcedureCall, parameter: &str) -> Result<Option<u64>> {
    if let [] | [Value::Null | Value::Integer(-1)] = call.arguments {
        return Ok(None);
    }
    let [value] = call.exactly()?;
    natural(value, parameter).map(Some)
}

/// Builds a result with a row for each item. A procedure that was called by its alias, which is in camel
/// case, returns its column names in camel case too.
fn table<T, const N: usize>(
    call: &ProcedureCall,
    items: Vec<T>,
    columns: [ReportColumn<T>; N],
) -> Rows {
    let is_alias = call.is_by_alias();
    let names = columns
        .each_ref()
        .map(|it| if is_alias { it.0.to_lower_camel_case() } else { it.0.to_owned() });
    let heads = std::array::from_fn(|index| (names[index].as_str(), columns[index].1.clone()));
    Rows::of(heads, items.iter().map(|item| columns.each_ref().map(|column| column.2(item))))
}

/// A name, a type, and how to get the value.
type ReportColumn<T> = (&'static str, DataType, fn(&T) -> Value<'static>);

fn millis(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1000.0
}

fn ratio(amount: f64, of: f64) -> Value<'static> {
    Value::Real(if of > 0.0 { amount / of } else { 0.0 })
}
