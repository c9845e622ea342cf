//! The status of each way of replicating, and the histories that were set aside.

use std::ops::ControlFlow;

use super::{Request, Right, SystemTable, contents};
use crate::accounts::Privileges;
use crate::sql::error::{Code, Result};
use crate::sql::types::Severity;
use crate::store::ChangeRow;

/// How much of the set-aside changes one query holds in memory.
const MAX_SET_ASIDE_BYTES: usize = 256 << 20;

/// The right to a table that holds the rows of every database.
pub(super) const ALL_ROWS: Right = Right::Global(Privileges::SUPER.union(Privileges::SELECT));

pub(super) const TABLES: &[SystemTable] = &[
    SystemTable::new(
        "understudy.cluster_status",
        Right::Monitor,
        contents! {
            |request| for it in match request.caller.engine.replication.cluster() {
                Some(cluster) => cluster.status().await,
                None => Vec::new(),
            };
            database: Exact = it.database,
            standby_remote: Exact = it.remote,
            role: Exact = it.standing.role.to_string(),
            epoch: BigInt = it.standing.epoch.0,
            replication_lag_millis: BigInt = it.lag.map(|lag| lag.as_millis() as u64),
            last_update: Micros = it.last_update.map(|time| time.to_string()),
            current_error: Exact = it.error,
        },
    )
    .also(&["dolt_cluster.dolt_cluster_status"]),
    SystemTable::new(
        "dolt_remotes",
        Right::Open,
        contents! {
            |request| for it in request.caller.engine.replication.cluster().map_or(&[][..], |it| it.remotes());
            name: Exact = &*it.name,
            url: Exact = it.url.for_database(request.view.database(request.database).unwrap_or_default()),
        },
    ),
    SystemTable::new(
        "understudy.mesh_status",
        Right::Monitor,
        contents! {
            |request| for it in request.caller.engine.replication.mesh().iter().flat_map(|it| it.peer_status());
            peer: Exact = it.address,
            node_id: BigInt = it.node_id.map(i64::from),
            state: Exact = <&str>::from(it.state),
            watermark: BigInt = it.watermark.0,
            replication_lag_millis: BigInt = it.lag_ms,
            hint_bytes: BigInt = it.hint_bytes,
            current_error: Exact = it.error,
        },
    ),
    SystemTable::new(
        "understudy.tree_status",
        Right::Monitor,
        contents! {
            |request| for it in request.caller.engine.replication.tree.status();
            link: Exact = it.link,
            dbname: Exact = it.peer.as_ref().map(|peer| &*peer.name),
            host: Exact = it.peer.as_ref().map(|peer| &*peer.host),
            state: Exact = it.state,
            position: BigInt = it.position.map(|at| at.0),
            applied_position: BigInt = it.applied.map(|at| at.0),
            first_position: BigInt = it.first.map(|at| at.0),
            last_update: Micros = it.last_update.map(|time| time.to_string()),
            current_error: Exact = it.error,
        },
    ),
    SystemTable::new(
        "understudy.trigger_status",
        Right::Monitor,
        contents! {
            |request| for it in request.caller.engine.replication.triggers.status();
            queue: Exact = it.queue,
            kind: Exact = it.kind,
            target: Exact = it.target,
            publishing: Truth = it.is_publishing,
            position: BigInt = it.position.0,
            current_error: Exact = it.error,
        },
    ),
    SystemTable::new(
        "understudy.set_aside",
        ALL_ROWS,
        contents! {
            |request| for (id, it) in set_aside_changes(request).await?;
            id: BigInt = id,
            position: BigInt = it.position.0,
            epoch: BigInt = it.epoch.map(|epoch| epoch.0),
            commit_time: Micros = it.time.to_string(),
            database: Exact = it.database,
            table: Exact = it.table,
            operation: Exact = it.operation,
            before: Exact = it.before,
            after: Exact = it.after,
        },
    ),
    SystemTable::new(
        "understudy.set_aside_histories",
        Right::Monitor,
        contents! {
            |request| for it in request.caller.engine.store.set_aside().await?;
            id: BigInt = it.id,
            set_aside_time: Micros = it.time.to_string(),
            fork_position: BigInt = it.fork.0,
            end_position: BigInt = it.end.0,
            directory: Exact = it.directory.display().to_string(),
            kind: Exact = it.kind.to_string(),
        },
    ),
];

/// Each change, with the id of its history.
async fn set_aside_changes(mut request: Request<'_>) -> Result<Vec<(u64, ChangeRow)>> {
    let store = &request.caller.engine.store;
    let mut bytes = 0;
    let mut changes = Vec::new();
    for history in store.set_aside().await? {
        let visit = |change: ChangeRow| {
            let images = [&change.before, &change.after].into_iter().flatten();
            bytes += 100 + images.map(String::len).sum::<usize>();
            if bytes > MAX_SET_ASIDE_BYTES {
                return ControlFlow::Break(());
            }
            changes.push((history.id, change));
            ControlFlow::Continue(())
        };
        store.read_set_aside(history.id, visit).await?;
    }
    if bytes > MAX_SET_ASIDE_BYTES {
        let message = format!(
            "set_aside shows only the first {} MiB of changes; the directories in \
             set_aside_histories hold all of them",
            MAX_SET_ASIDE_BYTES >> 20
        );
        request.caller.warn(Severity::Warning, Code::Truncated.error(message));
    }
    Ok(changes)
}
