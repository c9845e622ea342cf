//! The ways together: a primary and its standbys that feed a tree, triggers and other clusters, or a
//! mesh with one node that feeds a tree and triggers.
//!
//! Each way brings its own clients, operator and checkers, and finds its nodes by their configs.

mod generate;
mod mirror;

use arbitrary::Unstructured;
use futures_util::future::LocalBoxFuture;
use toml::Table;
use understudy::marks::Mark;

use super::cross_cluster::{self, CrossCluster, Crossing};
use super::mesh::{self, Mesh};
use super::tree::{self, Tree, Watch};
use super::{Way, standby};
use crate::ledger::{self, Ending, History, Ledger};
use crate::scenario::{Scenario, setting};
use crate::stage::Stage;
use crate::story::NodeId;
use crate::tally::Tally;

/// The table whose triggers are checked behind a mesh. Its points are overwritten and deleted.
const MEASUREMENT: &str = "db0.cpu";

pub(crate) struct Combined;

impl Way for Combined {
    fn name(&self) -> &'static str {
        "combined"
    }

    fn marks(&self) -> &'static [Mark] {
        Mark::ALL
    }

    fn check_config(&self, scenario: &Scenario, config: &Table) -> Result<(), String> {
        Tree.check_config(scenario, config)?;
        let sources = tree::sources(scenario);
        if config.contains_key("cross_cluster") {
            CrossCluster.check_config(scenario, config)?;
            if cross_cluster::masters(scenario) != sources {
                return Err("the master's nodes must be those of the tree's source".to_owned());
            }
        }
        if setting(config, mesh::MEMBER_KEY).is_some() {
            Mesh.check_config(scenario, config)?;
            let members = scenario.nodes_with(mesh::MEMBER_KEY);
            if !matches!(sources[..], [source] if members.contains(&source)) {
                return Err("the tree's source must be one node of the mesh".to_owned());
            }
        }
        Ok(())
    }

    fn generate(&self, scenario: &mut Scenario, draws: &mut Unstructured) -> arbitrary::Result<()> {
        generate::fill(scenario, draws)
    }

    fn forget_node(&self, scenario: &mut Scenario, name: &str) {
        CrossCluster.forget_node(scenario, name);
        Mesh.forget_node(scenario, name);
    }

    fn play<'a>(&self, stage: &'a Stage<'a>) -> LocalBoxFuture<'a, Tally> {
        match stage.scenario.nodes_with(mesh::MEMBER_KEY).is_empty() {
            true => Box::pin(play_primary(stage)),
            false => Box::pin(play_mesh(stage)),
        }
    }
}

async fn play_primary<'a>(stage: &'a Stage<'a>) -> Tally {
    let ledger = Ledger::new(stage);
    let watch = Watch::new(&ledger, tree::LEDGER);
    let crossing = Some(Crossing::new(&ledger)).filter(|it| !it.clusters.master.is_empty());
    let receivers = crossing.as_ref().map(|it| it.clusters.receivers.concat()).unwrap_or_default();
    let mut clients = ledger.clients(watch.sources());
    clients.extend(watch.clients());
    clients.extend(crossing.iter().flat_map(Crossing::clients));
    stage.play(clients).await;

    // The tree comes last, so that its triggers are compared with the final ledger.
    let settle = async {
        let Some(crossing) = &crossing else { return watch.settle().await };
        let (mut across, mut ending) = (crossing.settle().await?, watch.settle().await?);
        for node in &receivers {
            ending.set_aside[node.0] = across.set_aside[node.0].take();
        }
        Some(ending)
    };
    let ending = settle.await;
    if ending.is_some() {
        stage.finish().await;
    }

    let (story, mut history) = (stage.recorder.story(), ledger.history.take());
    history.reads.retain(|read| watch.has_data(read.node) || receivers.contains(&read.node));
    check_standbys(stage, watch.sources(), &history, ending.as_ref());
    watch.check(&story, ending.as_ref());
    crossing.iter().for_each(|crossing| crossing.check(&story));
    stage.report(ledger::checks::all(&story, &history, ending.as_ref()));
    history.tally(ending.as_ref())
}

async fn play_mesh<'a>(stage: &'a Stage<'a>) -> Tally {
    let (mesh, ledger) = (mesh::Clients::new(stage), Ledger::absent(stage));
    let watch = Watch::new(&ledger, MEASUREMENT);
    stage.play(mesh.all().into_iter().chain(watch.clients()).collect()).await;

    let settle = async {
        loop {
            let (contents, since) = (mesh::settle(&mesh).await?, stage.world.now());
            watch.settle().await?;
            // The tree's operator may have found a member damaged, and wiped it.
            let story = stage.recorder.story();
            if !mesh.members.iter().any(|node| story.lost_disk(*node, since..)) {
                return Some(contents);
            }
        }
    };
    let contents = settle.await;
    if contents.is_some() {
        mirror::audit(&ledger, &watch, MEASUREMENT).await;
        stage.finish().await;
    }

    let (story, history) = (stage.recorder.story(), ledger.history.take());
    check_standbys(stage, watch.sources(), &history, None);
    watch.check(&story, None);
    stage.report(ledger::checks::all(&story, &history, None));
    mesh::check(&mesh, contents.as_ref())
}

/// The rules of roles hold in every cluster with standbys, and those of writes in the source.
fn check_standbys(stage: &Stage, source: &[NodeId], history: &History, ending: Option<&Ending>) {
    for members in stage.scenario.clusters().iter().filter(|members| members.len() > 1) {
        match members == source {
            true => standby::check(stage, members, history, ending),
            false => standby::check(stage, members, &History::default(), None),
        }
    }
}
