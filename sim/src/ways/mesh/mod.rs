//! The mesh: clients write to and delete from the same few points on every node, and the nodes must
//! end up alike, with contents that some order of those operations explains.

mod checks;
mod clients;
mod contents;
pub(super) mod generate;
mod history;
mod queues;
mod settle;

use arbitrary::Unstructured;
use futures_util::future::LocalBoxFuture;
use toml::{Table, Value};
use understudy::host::Address;
use understudy::marks::Mark;

pub(super) use self::clients::Clients;
use self::contents::Contents;
pub(super) use self::settle::settle;
use super::Way;
use crate::scenario::{Scenario, setting};
use crate::stage::Stage;
use crate::tally::Tally;

/// A node is a member if its config has this.
pub(super) const MEMBER_KEY: &str = "cluster.cluster_addr";

pub(crate) struct Mesh;

impl Way for Mesh {
    fn name(&self) -> &'static str {
        "mesh"
    }

    fn marks(&self) -> &'static [Mark] {
        &[
            Mark::AcknowledgementTimedOut,
            Mark::SweepContinued,
            Mark::WriteCameAfterItsDelete,
            Mark::FieldRetyped,
            Mark::PointsExpired,
            Mark::ExpiryVoided,
            Mark::ClockOutvoted,
            Mark::RemovalRefused,
            Mark::EntryRelayed,
            Mark::HintDelivered,
            Mark::HintDiscarded,
            Mark::HintsOverflowed,
            Mark::FullSyncMerged,
            Mark::FullSyncOrphaned,
            Mark::OutboundQueueFull,
            Mark::ReceiverQueueFull,
        ]
    }

    fn check_config(&self, scenario: &Scenario, config: &Table) -> Result<(), String> {
        let own = setting(config, MEMBER_KEY).ok_or("it has no `cluster.cluster_addr`")?;
        let peers = setting(config, "cluster.peers").and_then(Value::as_array);
        peers
            .into_iter()
            .flatten()
            .chain([own])
            .filter_map(host)
            .try_for_each(|host| scenario.check_name(&host))
    }

    fn generate(&self, scenario: &mut Scenario, draws: &mut Unstructured) -> arbitrary::Result<()> {
        generate::fill(scenario, draws)
    }

    fn forget_node(&self, scenario: &mut Scenario, name: &str) {
        for config in scenario.nodes.values_mut().chain([&mut scenario.every_node]) {
            if let Some(Value::Array(peers)) =
                config.get_mut("cluster").and_then(|cluster| cluster.get_mut("peers"))
            {
                peers.retain(|peer| host(peer).is_none_or(|host| host != name));
            }
        }
    }

    fn play<'a>(&self, stage: &'a Stage<'a>) -> LocalBoxFuture<'a, Tally> {
        Box::pin(async move {
            let clients = Clients::new(stage);
            stage.play(clients.all()).await;
            let contents = settle(&clients).await;
            if contents.is_some() {
                stage.finish().await;
            }
            check(&clients, contents.as_ref())
        })
    }
}

/// Reports what the mesh's checkers find.
pub(super) fn check(clients: &Clients, contents: Option<&Contents>) -> Tally {
    let (stage, history) = (clients.stage, clients.history.take());
    let story = stage.recorder.read(|story| story.among(&clients.members));
    stage.report([checks::answers::check(&story, &history)]);
    let Some(contents) = contents else { return Tally::default() };
    let model = checks::Model::new(&story, &history, contents);
    stage.report([
        checks::durability::check(&model),
        checks::merge::check(&model),
        checks::types::check(&model),
        checks::retention::check(stage.scenario, &story, &history, contents),
    ]);
    model.tally()
}

fn host(address: &Value) -> Option<String> {
    Some(address.as_str()?.parse::<Address>().ok()?.host)
}

/// A number of the `cluster` section.
fn knob(config: &Table, key: &str) -> Option<u64> {
    setting(config, &format!("cluster.{key}"))?.as_integer()?.try_into().ok()
}
