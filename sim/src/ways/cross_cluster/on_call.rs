//! The operator on call at the receivers, who looks for failed tasks and follows the manual.
//!
//! A task's id is not known before the run, so no timeline could name the one to skip.

use std::cell::RefCell;
use std::time::Duration;

use super::checks::failures::FailedTask;
use super::workload_databases;
use crate::client::{ClientError, Reply};
use crate::stage::{Client, Stage};
use crate::story::NodeId;

const ROUNDS_APART: Duration = Duration::from_secs(3);

pub(super) async fn keep_attending<'a>(
    stage: &'a Stage<'a>,
    receivers: &[NodeId],
    failures: &RefCell<Vec<FailedTask>>,
) {
    let mut client = stage.client(ROUNDS_APART).named("operator");
    let mut next_round = ROUNDS_APART;
    while !stage.is_over() {
        stage.rest(next_round.saturating_sub(stage.world.now())).await;
        if stage.world.now() >= next_round {
            for &node in receivers {
                let _tried_again_next_round =
                    skip_failed_task(stage, &mut client, node, failures).await;
            }
            next_round = stage.world.now() + ROUNDS_APART;
        }
    }
}

/// Skips the node's failed task, if it has one, and starts replication again.
pub(super) async fn skip_failed_task(
    stage: &Stage<'_>,
    client: &mut Client<'_>,
    node: NodeId,
    failures: &RefCell<Vec<FailedTask>>,
) -> Result<(), ClientError> {
    let last = client.query(node, "CALL cross_cluster_received_tasks(1)").await?;
    for [id, database, state, reason] in columns(&last, ["task_id", "db_name", "state", "details"])
    {
        if state == "FAILED" {
            let is_workload_database = workload_databases(stage.scenario).contains(&database);
            let time = stage.world.now();
            let reason = reason.into();
            failures.borrow_mut().push(FailedTask {
                node,
                time,
                database,
                reason,
                is_workload_database,
            });
            let skip = format!("CALL cross_cluster_skip({id})");
            stage.intervene(node, &[skip, "CALL cross_cluster_start()".to_owned()]).await;
        }
    }
    Ok(())
}

/// The named columns of each row.
pub(super) fn columns<const N: usize>(reply: &Reply, names: [&str; N]) -> Vec<[String; N]> {
    let place = |name| reply.columns.iter().position(|column| column == name);
    let places =
        names.map(|name| place(name).unwrap_or_else(|| panic!("there is no column {name}")));
    reply.rows.iter().map(|row| places.map(|place| row[place].clone())).collect()
}
