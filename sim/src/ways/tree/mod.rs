//! The replica tree: a source, replicants of every kind, and perhaps metadbs between them.

mod checks;
mod generate;
mod plan;
mod settle;
mod watch;

use arbitrary::Unstructured;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use toml::{Table, Value};
use understudy::marks::Mark;

use self::plan::Plan;
use self::watch::Watch;
use super::Way;
use crate::ledger::{self, Ledger};
use crate::run::Tally;
use crate::scenario::Scenario;
use crate::stage::Stage;

pub(crate) struct Tree;

impl Way for Tree {
    fn name(&self) -> &'static str {
        "tree"
    }

    fn marks(&self) -> &'static [Mark] {
        &[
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
        if Plan::new(scenario).sources.is_empty() {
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
            let (plan, ledger) = (Plan::new(stage.scenario), Ledger::new(stage));
            let watch = Watch::new(&plan, &ledger);
            let mut clients = ledger.clients(&plan.sources);
            clients.push(watch.keep_sampling().boxed_local());
            clients.push(watch.keep_writing_secrets().boxed_local());
            stage.play(clients).await;
            let ending = settle::settle(&plan, &ledger).await;
            if ending.is_some() {
                stage.finish().await;
            }
            let (story, mut history) = (stage.recorder.story(), ledger.history.take());
            history.reads.retain(|read| plan.has_data(read.node));
            stage.report(checks::all(
                &plan,
                stage,
                &story,
                &watch.rounds.borrow(),
                ending.as_ref(),
            ));
            stage.report(ledger::checks::all(&story, &history, ending.as_ref()));
            history.tally(ending.as_ref())
        })
    }
}
