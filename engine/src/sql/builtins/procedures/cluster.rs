//! The procedures of hot standby and of the mesh.

use std::sync::Arc;

use super::Procedure;
use super::call::{ProcedureCall, natural, success};
use crate::log::Epoch;
use crate::replication::Role;
use crate::replication::mesh::Mesh;
use crate::replication::standby::{Cluster, Consent, OnContest};
use crate::sql::Engine;
use crate::sql::error::{Code, Result};
use crate::sql::rows::Rows;
use crate::sql::types::{DataType, Severity, Value};

pub(super) const PROCEDURES: &[Procedure] = &[
    Procedure::new("assume_role", "role, epoch", |call| Box::pin(assume_role(call)))
        .also(&["dolt_assume_cluster_role"]),
    Procedure::new("transition_to_standby", "epoch, min_caught_up_standbys", |call| {
        Box::pin(transition_to_standby(call))
    })
    .also(&["dolt_cluster_transition_to_standby"]),
    Procedure::new("go_on_alone", "", |call| Box::pin(go_on_alone(call))),
    Procedure::new("remove_set_aside", "id", |call| Box::pin(remove_set_aside(call))),
    Procedure::new("drain_mesh_node", "", |call| Box::pin(drain_mesh_node(call))),
    Procedure::new("remove_mesh_node", "node_id", |call| Box::pin(remove_mesh_node(call))),
];

pub(in crate::sql) fn cluster_of(engine: &Engine) -> Result<Arc<Cluster>> {
    engine.replication.cluster().cloned().ok_or_else(|| {
        Code::Other.error("this server is not in a cluster: its config has no cluster section")
    })
}

fn mesh_of(engine: &Engine) -> Result<Arc<Mesh>> {
    engine.replication.mesh().cloned().ok_or_else(|| {
        Code::Other.error("this server is not in a mesh: its config has no cluster.peers")
    })
}

/// Returns the cluster, unless the caller holds a write lock. A role change waits for all writers, so it
/// would wait for its own caller.
fn cluster_for_role_change(call: &ProcedureCall) -> Result<Arc<Cluster>> {
    if let Some(database) = call.locked_database {
        return Err(Code::InTransaction.error(format!(
            "error assuming role: this connection holds the write lock of {database}; commit or \
             roll back first"
        )));
    }
    cluster_of(call.caller.engine)
}

async fn assume_role(mut call: ProcedureCall<'_>) -> Result<Rows> {
    let ([role, epoch], option) = call.and_optional::<2>()?;
    let consent = option.map_or(Ok(Consent::NoLoss), consent)?;
    let cluster = cluster_for_role_change(&call)?;
    let name = role.excerpt();
    let role: Role = name.parse().map_err(|_| {
        Code::BadArguments
            .error(format!("error assuming role '{name}'; valid roles are 'primary' and 'standby'"))
    })?;
    let epoch = Epoch(natural(epoch, "error assuming role: the epoch")?);
    let client = call.caller.client.id();
    let change = cluster.assume_role(role, epoch, (consent, OnContest::Break), client).await;
    let change = change.map_err(|error| Code::Other.error(error))?;
    *call.is_tainted |= change.taints_caller;
    if let Some(warning) = change.warning() {
        call.warn(warning);
    }
    let Some(epoch) = change.taken_epoch else { return Ok(success()) };
    let columns = [("status", DataType::Integer), ("epoch", DataType::Integer)];
    Ok(Rows::of(columns, [[0u64.into(), epoch.0.into()]]))
}

fn consent(option: &Value<'_>) -> Result<Consent> {
    match &*option.excerpt() {
        "accept_loss" => Ok(Consent::AcceptLoss),
        other => Err(Code::BadArguments.error(format!(
            "error assuming role: the third argument can only be 'accept_loss', not '{other}'"
        ))),
    }
}

async fn transition_to_standby(call: ProcedureCall<'_>) -> Result<Rows> {
    let [epoch, count] = call.exactly()?;
    let cluster = cluster_for_role_change(&call)?;
    let epoch = Epoch(natural(epoch, "error assuming role: the epoch")?);
    let count = natural(count, "error assuming role: min_caught_up_standbys")? as usize;
    let standbys = cluster.transition_to_standby(epoch, count, call.caller.client.id()).await;
    let standbys = standbys.map_err(|error| Code::Other.error(error))?;
    *call.is_tainted = true;
    let columns = [
        ("caught_up", DataType::Boolean),
        ("database", DataType::Any),
        ("remote", DataType::Any),
        ("remote_url", DataType::Any),
    ];
    let rows = standbys.into_iter().map(|it| {
        [it.caught_up.into(), it.database.into(), it.remote.into(), it.remote_url.into()]
    });
    Ok(Rows::of(columns, rows))
}

async fn go_on_alone(mut call: ProcedureCall<'_>) -> Result<Rows> {
    let [] = call.exactly()?;
    let had_quorum = cluster_of(call.caller.engine)?.go_on_alone().await;
    if !had_quorum.map_err(|error| Code::Other.error(error))? {
        let note = "commits wait for no quorum here, so nothing has changed";
        call.caller.warn(Severity::Note, Code::Other.error(note));
    }
    Ok(success())
}

async fn remove_set_aside(call: ProcedureCall<'_>) -> Result<Rows> {
    let [id] = call.exactly()?;
    let id = natural(id, "the id")?;
    if !call.caller.engine.store.remove_set_aside(id).await? {
        return Err(Code::BadArguments.error(format!("no history with id {id} is set aside")));
    }
    Ok(success())
}

async fn drain_mesh_node(call: ProcedureCall<'_>) -> Result<Rows> {
    let [] = call.exactly()?;
    mesh_of(call.caller.engine)?.drain().await.map_err(|error| Code::Other.error(error))?;
    Ok(success())
}

async fn remove_mesh_node(call: ProcedureCall<'_>) -> Result<Rows> {
    let [node] = call.exactly()?;
    let node = natural(node, "the node id")?;
    mesh_of(call.caller.engine)?.remove(node).await.map_err(|error| Code::Other.error(error))?;
    Ok(success())
}
