//! The replica tree: a source, replicants of every kind, and perhaps metadbs between them.

mod checks;
pub(super) mod generate;
mod plan;
mod sample;
mod settle;
mod watch;

use arbitrary::Unstructured;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use toml::{Table, Value};
use understudy::marks::Mark;

pub(super) use self::checks::Feed;
use self::plan::Plan;
pub(super) use self::watch::Watch;
use super::Way;
use crate::ledger::{self, Ending, Ledger};
use crate::scenario::Scenario;
use crate::stage::Stage;
use crate::story::{NodeId, Story};
use crate::tally::Tally;

/// The table whose triggers are checked in a run of the ledger.
pub(super) const LEDGER: &str = "app.ledger";

pub(crate) struct Tree;

impl Way for Tree {
    fn name(&self) -> &'static str {
        "tree"
    }

    fn marks(&self) -> &'static [Mark] {
        &[
            Mark::SnapshotInstalled,
            Mark::SnapshotAbandoned,
            Mark::HistorySetAside,
            Mark::ApplyDelayed,
            Mark::SnapshotFiltered,
            Mark::RenamedOutOfFilter,
            Mark::ParentFull,
            Mark::ParentStale,
            Mark::ReplicantReseeded,
            Mark::ReplicantDisplaced,
            Mark::ReplicantHung,
            Mark::ReverseConnection,
            Mark::TriggerRewound,
            Mark::TriggerGap,
            Mark::TriggerFileMended,
        ]
    }

    fn check_config(&self, scenario: &Scenario, config: &Table) -> Result<(), String> {
        plan::named_hosts(config).iter().try_for_each(|host| scenario.check_name(host))?;
        if sources(scenario).is_empty() {
            return Err(
                "no node has the `name` that some replicant's `replicate_from` gives".into()
            );
        }
        Ok(())
    }

    fn generate(&self, scenario: &mut Scenario, draws: &mut Unstructured) -> arbitrary::Result<()> {
        generate::fill(scenario, draws)
    }

    /// Only a node that no `physrep` section names can go.
    fn forget_node(&self, scenario: &mut Scenario, name: &str) {
        let names_it = |remote: &Value| remote.get("name").and_then(Value::as_str) == Some(name);
        for config in scenario.nodes.values_mut() {
            let remotes = config.get_mut("cluster").and_then(|all| all.get_mut("standby_remotes"));
            if let Some(Value::Array(remotes)) = remotes {
                remotes.retain(|remote| !names_it(remote));
            }
        }
    }

    fn play<'a>(&self, stage: &'a Stage<'a>) -> LocalBoxFuture<'a, Tally> {
        Box::pin(async move {
            let ledger = Ledger::new(stage);
            let watch = Watch::new(&ledger, LEDGER);
            let mut clients = ledger.clients(watch.sources());
            clients.extend(watch.clients());
            stage.play(clients).await;
            let ending = watch.settle().await;
            if ending.is_some() {
                stage.finish().await;
            }
            let (story, mut history) = (stage.recorder.story(), ledger.history.take());
            history.reads.retain(|read| watch.has_data(read.node));
            watch.check(&story, ending.as_ref());
            stage.report(ledger::checks::all(&story, &history, ending.as_ref()));
            history.tally(ending.as_ref())
        })
    }
}

/// The nodes whose log the tree carries.
pub(super) fn sources(scenario: &Scenario) -> Vec<NodeId> {
    Plan::new(scenario, LEDGER).sources
}

/// What this way adds to a run. It asks of other ways' nodes only that they have a primary.
impl Watch<'_> {
    pub fn sources(&self) -> &[NodeId] {
        &self.plan.sources
    }

    pub fn has_data(&self, node: NodeId) -> bool {
        self.plan.has_data(node)
    }

    pub fn clients(&self) -> [LocalBoxFuture<'_, ()>; 2] {
        [self.keep_sampling().boxed_local(), self.keep_writing_secrets().boxed_local()]
    }

    pub async fn settle(&self) -> Option<Ending> {
        settle::settle(&self.plan, self.ledger).await
    }

    pub fn feeds(&self, story: &Story) -> Vec<Feed> {
        checks::feeds(&self.plan, self.ledger.stage, story)
    }

    pub fn check(&self, story: &Story, ending: Option<&Ending>) {
        let stage = self.ledger.stage;
        stage.report(checks::all(&self.plan, stage, story, &self.rounds.borrow(), ending));
    }
}
