//! The procedures that `CALL` can run.

use std::sync::Arc;

use super::arguments::{exactly, natural, success};
use super::{Outcome, Session, WarningLevel};
use crate::log::Epoch;
use crate::replication::Role;
use crate::replication::standby::{Cluster, Consent, OnContest};
use crate::sql::aliases::{self, Namespace};
use crate::sql::error::{Code, Result};
use crate::sql::rows::Rows;
use crate::sql::types::{DataType, Value};

impl Session {
    pub(super) async fn call(&mut self, name: &str, arguments: &[Value<'_>]) -> Result<Outcome> {
        Ok(Outcome::Rows(
            match &*aliases::resolve(Namespace::Procedure, name).to_ascii_lowercase() {
                "assume_role" => match arguments {
                    [role, epoch, option] => {
                        self.assume_role(role, epoch, consent(option)?).await?
                    }
                    _ => {
                        let [role, epoch] = exactly(arguments, &format!("{name}(role, epoch)"))?;
                        self.assume_role(role, epoch, Consent::NoLoss).await?
                    }
                },
                "go_on_alone" => {
                    let [] = exactly(arguments, &format!("{name}()"))?;
                    let had_quorum = self.cluster()?.go_on_alone().await;
                    if !had_quorum.map_err(|error| Code::Other.error(error))? {
                        let note = "commits wait for no quorum here, so nothing has changed";
                        self.warn(WarningLevel::Note, Code::Other.error(note));
                    }
                    success()
                }
                "transition_to_standby" => {
                    let [epoch, count] =
                        exactly(arguments, &format!("{name}(epoch, min_caught_up_standbys)"))?;
                    self.transition_to_standby(epoch, count).await?
                }
                own if own.starts_with(super::cross_cluster::PREFIX) => {
                    self.call_cross_cluster(name, own, arguments).await?
                }
                "drain_mesh_node" => {
                    let [] = exactly(arguments, &format!("{name}()"))?;
                    self.mesh()?.drain().await.map_err(|error| Code::Other.error(error))?;
                    success()
                }
                "remove_mesh_node" => {
                    let [node] = exactly(arguments, &format!("{name}(node_id)"))?;
                    let node = natural(node, "the node id")?;
                    self.mesh()?.remove(node).await.map_err(|error| Code::Other.error(error))?;
                    success()
                }
                "remove_set_aside" => {
                    let [id] = exactly(arguments, &format!("{name}(id)"))?;
                    let id = natural(id, "the id")?;
                    if !self.engine.store.remove_set_aside(id).await? {
                        return Err(Code::BadArguments
                            .error(format!("no history with id {id} is set aside")));
                    }
                    success()
                }
                other => self.call_tree(other, name, arguments).await?.ok_or_else(|| {
                    Code::DoesNotExist.error(format!("PROCEDURE {name} does not exist"))
                })?,
            },
        ))
    }

    pub(super) fn cluster(&self) -> Result<Arc<Cluster>> {
        self.engine.replication.cluster().cloned().ok_or_else(|| {
            Code::Other.error("this server is not in a cluster: its config has no cluster section")
        })
    }

    /// Returns the cluster, unless this session holds a write lock. A role change waits for all writers, so
    /// it would wait for its own caller.
    fn cluster_for_role_change(&self) -> Result<Arc<Cluster>> {
        if let Some(database) = self.locked_database() {
            return Err(Code::InTransaction.error(format!(
                "error assuming role: this connection holds the write lock of {database}; commit \
                 or roll back first"
            )));
        }
        self.cluster()
    }

    fn taint(&mut self) {
        self.is_tainted = true;
        self.transaction = None;
    }

    async fn assume_role(
        &mut self,
        role: &Value<'_>,
        epoch: &Value<'_>,
        consent: Consent,
    ) -> Result<Rows> {
        let cluster = self.cluster_for_role_change()?;
        let name = role.excerpt();
        let role: Role = name.parse().map_err(|_| {
            Code::BadArguments.error(format!(
                "error assuming role '{name}'; valid roles are 'primary' and 'standby'"
            ))
        })?;
        let epoch = Epoch(natural(epoch, "error assuming role: the epoch")?);
        let change =
            cluster.assume_role(role, epoch, (consent, OnContest::Break), self.client.id()).await;
        let change = change.map_err(|error| Code::Other.error(error))?;
        if change.taints_caller {
            self.taint();
        }
        if let Some(warning) = change.warning() {
            self.warn(WarningLevel::Warning, Code::Other.error(warning));
        }
        Ok(success())
    }

    async fn transition_to_standby(
        &mut self,
        epoch: &Value<'_>,
        count: &Value<'_>,
    ) -> Result<Rows> {
        let cluster = self.cluster_for_role_change()?;
        let epoch = Epoch(natural(epoch, "error assuming role: the epoch")?);
        let count = natural(count, "error assuming role: min_caught_up_standbys")? as usize;
        let standbys = cluster.transition_to_standby(epoch, count, self.client.id()).await;
        let standbys = standbys.map_err(|error| Code::Other.error(error))?;
        self.taint();
        let text = DataType::Any;
        let columns = [
            ("caught_up", DataType::Boolean),
            ("database", text.clone()),
            ("remote", text.clone()),
            ("remote_url", text),
        ];
        let rows = standbys.into_iter().map(|it| {
            [it.caught_up.into(), it.database.into(), it.remote.into(), it.remote_url.into()]
        });
        Ok(Rows::of(columns, rows))
    }
}

fn consent(option: &Value<'_>) -> Result<Consent> {
    match &*option.excerpt() {
        "accept_loss" => Ok(Consent::AcceptLoss),
        other => Err(Code::BadArguments.error(format!(
            "error assuming role: the third argument can only be 'accept_loss', not '{other}'"
        ))),
    }
}
