//! The operator of a mesh, who watches its queues, and restarts a node that was drained or removed.

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use serde_json::Value as Json;

use super::queues;
use crate::stage::{Dumps, Look, Obstacle, Operator, Stage, WakeReason};
use crate::story::{Check, EventKind, NodeId};
use crate::workloads::series::fetch;

pub(crate) struct MeshOperator<'a> {
    stage: &'a Stage<'a>,
    members: Vec<NodeId>,
    /// The progress that all members reported when they had caught up.
    progress: Json,
}

impl<'a> MeshOperator<'a> {
    pub fn new(stage: &'a Stage<'a>) -> MeshOperator<'a> {
        MeshOperator { stage, members: stage.topology.mesh(), progress: Json::Null }
    }

    async fn keep_watching(&self, index: usize) {
        let stage = self.stage;
        let mut rng = self.stage.rng(&format!("reader {index}"));
        while stage.rest(rng.up_to(10 * stage.scenario.workload.rest.0)).await != WakeReason::Over {
            let _kept_as_a_complaint = self.manifest(*rng.pick(&self.members)).await;
        }
    }

    /// Fetches a node's manifest, and checks the queue sizes in it against their bounds.
    async fn manifest(&self, node: NodeId) -> Result<Json, Obstacle> {
        let stage = self.stage;
        let manifest = fetch(stage, node, "manifest").await.map_err(stage.blame(node))?;
        stage.report([queues::check(&stage.topology[node], &manifest, stage.world.now())]);
        Ok(manifest)
    }

    async fn shared_progress(&self) -> Result<Json, Obstacle> {
        let stage = self.stage;
        let mut shared = None;
        let mut manifests = Vec::new();
        for node in stage.present(&self.members) {
            manifests.push((stage.name(node), self.manifest(node).await?));
        }
        // A lost node that still answers counts as feeding its peers itself, so no other node relays its
        // entries. Its origins are then left out of the comparison.
        let is_heard = self.members.iter().any(|it| stage.is_lost(*it) && !stage.is_silent(*it));
        let ids = Vec::from_iter(manifests.iter().map(|(_, it)| format!("{}-", it["node_id"])));
        for (name, manifest) in manifests {
            let mut own = manifest["progress"].clone();
            if let Some(origins) = own.as_object_mut().filter(|_| is_heard) {
                origins.retain(|origin, _| ids.iter().any(|id| origin.starts_with(id)));
            }
            let (first, progress) = shared.get_or_insert((name, own.clone()));
            if own != *progress {
                return Err(format!("{first} has reached {progress}, and {name} {own}"));
            } else if !stage.is_complete() {
                // While a node is lost, the others keep hints for it, and may be taking a full sync from
                // it.
                continue;
            } else if manifest["is_merging"] != false {
                return Err(format!("{name} is in the middle of a full sync or a delete"));
            } else if let Some(peer) =
                peers(&manifest).find(|peer| peer["hint_bytes"] != 0 || peer["lag_ms"] != 0)
            {
                return Err(format!("{name} still keeps something for {peer}"));
            }
        }
        Ok(shared.map(|(_, progress)| progress).unwrap_or_default())
    }
}

impl Operator for MeshOperator<'_> {
    fn clients(&self) -> Vec<LocalBoxFuture<'_, ()>> {
        let readers = 0..self.stage.scenario.workload.readers;
        readers.map(|index| self.keep_watching(index).boxed_local()).collect()
    }

    fn find_leaders(&mut self) -> Look<'_, Vec<NodeId>> {
        Box::pin(async {
            let stage = self.stage;
            let present = self.stage.present(&self.members);
            for &node in &present {
                let state = &self.manifest(node).await?["state"];
                if state != "active" {
                    stage.record(
                        node,
                        EventKind::Repair("restart, since it takes no writes".to_owned()),
                    );
                    stage.stop(node).await;
                    stage.start(node).await;
                    return Err(format!("{} gives its state as {state}", stage.name(node)));
                }
            }
            Ok(present)
        })
    }

    fn catch_up<'a>(&'a mut self, _: &'a [NodeId]) -> Look<'a, ()> {
        Box::pin(async {
            self.progress = self.shared_progress().await?;
            Ok(())
        })
    }

    /// Checks that no member has made an entry since they caught up. Otherwise the workload's comparison of
    /// the members would mean nothing.
    fn audit<'a>(&'a mut self, _: &'a [NodeId], _: &'a Dumps) -> Look<'a, Vec<Check>> {
        Box::pin(async {
            match self.shared_progress().await? == self.progress {
                true => Ok(Vec::new()),
                false => Err("the nodes are still making entries".to_owned()),
            }
        })
    }

    fn status(&mut self) -> LocalBoxFuture<'_, Vec<(NodeId, String)>> {
        Box::pin(async {
            let mut errors = Vec::new();
            for node in self.stage.present(&self.members) {
                let manifest = self.manifest(node).await.unwrap_or_default();
                errors.extend(
                    peers(&manifest)
                        .filter_map(|peer| Some((node, peer["error"].as_str()?.to_owned()))),
                );
            }
            errors
        })
    }
}

fn peers(manifest: &Json) -> impl Iterator<Item = &Json> {
    manifest["peers"].as_array().into_iter().flatten()
}
