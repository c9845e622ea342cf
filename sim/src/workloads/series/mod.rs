//! The time-series workload: clients write to and delete from the same few points on every node, and
//! the nodes must end up alike, with contents that some order of those operations explains.

mod checks;
mod clients;
mod contents;
mod history;
mod http;
mod retention_client;
mod telling;

use std::cell::RefCell;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;

use self::checks::averages;
use self::contents::SeriesContents;
use self::history::{FinalRead, SeriesHistory};
pub(crate) use self::http::fetch;
use crate::stage::{CrewOf, Look, OPERATOR_PATIENCE, Stage, Workload, WorkloadNodes};
use crate::story::{AckMode, Check, Entry, MinAcks, NodeId, Story};
use crate::tally::Tally;

/// The table on which triggers are checked. Its points are overwritten and deleted.
pub(crate) const PUBLISHED: &str = "db0.cpu";

const CREW: CrewOf = |load| load.workload;

pub(crate) struct Series<'a> {
    stage: &'a Stage<'a>,
    workload_nodes: WorkloadNodes,
    history: RefCell<SeriesHistory>,
    /// The source's contents at the most recent final read.
    contents: RefCell<SeriesContents>,
}

impl<'a> Series<'a> {
    pub fn new(stage: &'a Stage<'a>, workload_nodes: WorkloadNodes) -> Series<'a> {
        Series { stage, workload_nodes, history: RefCell::default(), contents: RefCell::default() }
    }

    fn members(&self) -> &[NodeId] {
        &self.workload_nodes.writable
    }

    /// Whether the node's policy lets it acknowledge a write without the members that are lost.
    fn can_acknowledge(&self, node: NodeId) -> bool {
        let stage = self.stage;
        let policy = self.stage.topology[node].cluster.replication;
        let sound_peers = stage.present(self.members()).len() - 1;
        let is_heard = |peer: &&NodeId| stage.is_lost(**peer) && !stage.is_silent(**peer);
        let needed = match policy.min_acks {
            MinAcks::Count(count) => count,
            // A lost peer that still sends heartbeats counts as active.
            MinAcks::Majority => {
                policy.min_acks.of(sound_peers + self.members().iter().filter(is_heard).count())
            }
        };
        stage.is_complete() || policy.mode != Some(AckMode::SyncQuorum) || needed <= sound_peers
    }
}

impl Workload for Series<'_> {
    fn workload_nodes(&self) -> &WorkloadNodes {
        &self.workload_nodes
    }

    fn clients(&self) -> Vec<LocalBoxFuture<'_, ()>> {
        let workload = &self.stage.scenario.workload;
        let writers = self.stage.staff(CREW, |index| self.keep_writing(index));
        let has_keeper = workload.hard_sql && workload.writers > 0;
        [writers.boxed_local()]
            .into_iter()
            .chain(has_keeper.then(|| retention_client::run(self).boxed_local()))
            .collect()
    }

    fn set_up(&self, node: NodeId) -> Look<'_, ()> {
        Box::pin(async move {
            let mut rng =
                self.stage.rng(&format!("operator {}", self.history.borrow().operations.len()));
            // Try twice, since the first write may only find that the database is missing, and create it.
            for _ in 0..2 {
                if self.write("operator", node, "db0", false, &mut rng).await
                    || !self.can_acknowledge(node)
                {
                    return Ok(());
                }
            }
            Err(format!("{} acknowledges no write", self.stage.name(node)))
        })
    }

    fn final_read(&self, source: NodeId) -> Look<'_, Vec<Check>> {
        Box::pin(async move {
            let stage = self.stage;
            let mut checks = Vec::new();
            let contents =
                SeriesContents::read(stage, source).await.map_err(stage.blame(source))?;
            let final_read = |node, contents: &SeriesContents| FinalRead {
                node,
                time: stage.world.now(),
                cells: contents.cells.clone(),
            };
            let mut final_reads = vec![final_read(source, &contents)];
            let mut others = Vec::new();
            for &node in self.members().iter().filter(|node| **node != source) {
                let other = SeriesContents::read(stage, node).await.map_err(stage.blame(node))?;
                final_reads.push(final_read(node, &other));
                others.push((node, other));
            }
            self.history.borrow_mut().final_reads = final_reads;
            checks.extend(others.iter().map(|(node, other)| {
                let history = self.history.borrow();
                stage.recorder.read(|story| {
                    checks::equality::check(
                        story,
                        &history,
                        (source, &contents),
                        (*node, other),
                        stage.world.now(),
                    )
                })
            }));
            let expected = averages::expected(&contents);
            if !expected.is_empty() {
                let mut client = stage.client(OPERATOR_PATIENCE);
                let reply = client.query(source, averages::QUERY).await;
                let shown = reply.map_err(stage.blame(source))?.rows;
                checks.push(averages::check(
                    stage.name(source),
                    &shown,
                    &expected,
                    stage.world.now(),
                ));
            }
            self.contents.replace(contents);
            Ok(checks)
        })
    }

    fn check(&self, story: &Story, has_converged: bool) -> (Vec<Check>, Tally) {
        let story = story.among(self.members());
        let history = self.history.borrow();
        let mut found = vec![checks::quorum::check(&story, &self.stage.topology, &history)];
        if !has_converged {
            return (found, history.tally(|_| false));
        }
        let contents = self.contents.borrow();
        let model = checks::Model::new(&story, &self.stage.topology, &history, &contents);
        found.extend([
            checks::durability::check(&model),
            checks::merge::check(&model),
            checks::types::check(&model),
            checks::retention::check(self.stage.scenario, &story, &history, &contents),
        ]);
        (found, model.tally())
    }

    fn tell_write(&self, story: &Story, number: usize) -> Vec<Entry> {
        self.history.borrow().tell_write(story, number)
    }
}
