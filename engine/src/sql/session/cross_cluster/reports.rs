//! The cross-cluster procedures that only report, and change nothing.

use std::time::Duration;

use heck::ToLowerCamelCase;

use super::{Call, PREFIX};
use crate::replication::cross_cluster::{SHOWN_TASKS_MAX, Side, TaskState};
use crate::sql::error::Result;
use crate::sql::rows::Rows;
use crate::sql::session::arguments::natural;
use crate::sql::types::DataType::{self, Any, Boolean, Double, Integer};
use crate::sql::types::Value;

const DEFAULT_METRICS_SECS: u64 = 60;
const TIME: DataType = DataType::DateTime(6);

impl Call<'_> {
    /// Runs a reporting procedure. Returns `None` if the procedure is of another kind.
    pub(super) async fn report(&self) -> Result<Option<Rows>> {
        Ok(Some(match self.procedure {
            "databases" => self.databases().await?,
            "sent_tasks" => self.sent_tasks().await?,
            "receivers" => self.receivers().await?,
            "received_tasks" => self.received_tasks().await?,
            "queues" => self.queues().await?,
            "metrics" => self.metrics().await?,
            _ => return Ok(None),
        }))
    }

    async fn databases(&self) -> Result<Rows> {
        let [] = self.exactly("")?;
        let databases = match self.side()? {
            Side::Master(master) => master.databases().await?,
            Side::Receiver(receiver) => receiver.databases().await?,
        };
        Ok(self.table(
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

    async fn sent_tasks(&self) -> Result<Rows> {
        Ok(self.table(
            self.master()?.tasks(self.limit()?).await?,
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

    async fn receivers(&self) -> Result<Rows> {
        let [] = self.exactly("")?;
        Ok(self.table(
            self.master()?.receivers().await?,
            [
                ("receiver_id", Any, |it| format!("{:016x}", it.id).into()),
                ("receiver_name", Any, |it| it.name.clone().into()),
                ("last_finished_task_id", Integer, |it| it.last_finished.map(|id| id.0).into()),
                ("last_pull_time", TIME, |it| it.last_pull.to_string().into()),
                ("caught_up", Boolean, |it| it.is_caught_up().into()),
            ],
        ))
    }

    async fn received_tasks(&self) -> Result<Rows> {
        Ok(self.table(
            self.receiver()?.tasks(self.limit()?).await?,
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

    async fn queues(&self) -> Result<Rows> {
        let [] = self.exactly("")?;
        Ok(self.table(
            self.receiver()?.queues().await?,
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

    async fn metrics(&self) -> Result<Rows> {
        let secs = self.optional("secs")?.unwrap_or(DEFAULT_METRICS_SECS);
        Ok(self.table(
            vec![self.receiver()?.metrics(secs).await?],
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

    fn limit(&self) -> Result<usize> {
        Ok(self.optional("limit")?.unwrap_or(u64::MAX).min(SHOWN_TASKS_MAX as u64) as usize)
    }

    /// Reads the procedure's one optional argument. NULL and -1 count as no argument.
    fn optional(&self, parameter: &str) -> Result<Option<u64>> {
        if let [] | [Value::Null | Value::Integer(-1)] = self.arguments {
            return Ok(None);
        }
        let [value] = self.exactly(&format!("[{parameter}]"))?;
        natural(value, parameter).map(Some)
    }

    /// Builds a result with a row for each item. A procedure that was called by its alias, which is in camel
    /// case, returns its column names in camel case too.
    fn table<T, const N: usize>(&self, items: Vec<T>, columns: [ReportColumn<T>; N]) -> Rows {
        let is_alias = !self.name.to_ascii_lowercase().starts_with(PREFIX);
        let names = columns
            .each_ref()
            .map(|it| if is_alias { it.0.to_lower_camel_case() } else { it.0.to_owned() });
        let heads = std::array::from_fn(|index| (names[index].as_str(), columns[index].1.clone()));
        Rows::of(heads, items.iter().map(|item| columns.each_ref().map(|column| column.2(item))))
    }
}

/// A name, a type, and how to get the value.
type ReportColumn<T> = (&'static str, DataType, fn(&T) -> Value<'static>);

fn millis(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1000.0
}

fn ratio(amount: f64, of: f64) -> Value<'static> {
    Value::Real(if of > 0.0 { amount / of } else { 0.0 })
}
