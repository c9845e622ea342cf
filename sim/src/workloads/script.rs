//! The commits of a scenario's own steps, as a workload that has no clients.

use std::cell::{Ref, RefCell};

use futures_util::future::LocalBoxFuture;

use super::commits::{Commits, forked_nodes};
use super::ledger::{Write, WriteId, WriteOutcome};
use crate::client::{ClientError, Session};
use crate::stage::{
    LogRecord, Look, OPERATOR_PATIENCE, ScriptedCommit, Stage, Workload, WorkloadNodes,
};
use crate::story::{Check, Entry, EntryKind, NodeId, Story};
use crate::tally::Tally;

pub(crate) struct Script<'a> {
    stage: &'a Stage<'a>,
    workload_nodes: WorkloadNodes,
    commits: RefCell<Commits>,
}

impl<'a> Script<'a> {
    pub fn new(stage: &'a Stage<'a>, workload_nodes: WorkloadNodes) -> Script<'a> {
        Script { stage, workload_nodes, commits: RefCell::new(Commits::new("the server")) }
    }

    pub fn commits(&self) -> Ref<'_, Commits> {
        let scripted = self.stage.scripted_commits.borrow();
        let known = self.commits.borrow().history.writes.len();
        for ScriptedCommit { step, node, started, ended, request, .. } in &scripted[known..] {
            self.commits.borrow_mut().add(Write {
                ended: *ended,
                outcome: WriteOutcome::Acknowledged,
                request: request.clone(),
                reply: "gets ok".to_owned(),
                ..Write::new(&format!("step {}", step + 1), *node, 0, *started)
            });
        }
        self.commits.borrow()
    }

    /// Whether the cluster has kept the commit, if the log of one of its members can still tell.
    async fn look_for(&self, commit: &ScriptedCommit) -> Result<Option<bool>, ClientError> {
        let Some([first, last]) = &commit.records else { return Ok(None) };
        for node in self.stage.topology.cluster_of(commit.node) {
            let mut session = Session::open(self.stage.world, node, OPERATOR_PATIENCE).await?;
            if has(&mut session, last).await? == Some(true) {
                return Ok(Some(true));
            } else if has(&mut session, first).await? == Some(false) {
                return Ok(Some(false));
            }
        }
        Ok(None)
    }
}

/// Whether the node's history has `record`. It is `None` if its log no longer goes back that far.
async fn has(session: &mut Session<'_>, record: &LogRecord) -> Result<Option<bool>, ClientError> {
    if session.log_position().await? < record.position {
        return Ok(Some(false));
    }
    match LogRecord::read(session, record.position).await {
        Err(ClientError::Server { .. }) => Ok(None),
        held => Ok(held?.map(|held| held == *record)),
    }
}

impl Workload for Script<'_> {
    fn workload_nodes(&self) -> &WorkloadNodes {
        &self.workload_nodes
    }

    fn clients(&self) -> Vec<LocalBoxFuture<'_, ()>> {
        Vec::new()
    }

    fn set_up(&self, _: NodeId) -> Look<'_, ()> {
        Box::pin(async { Ok(()) })
    }

    fn final_read(&self, _: NodeId) -> Look<'_, Vec<Check>> {
        Box::pin(async {
            let stage = self.stage;
            let nodes = self.commits().nodes();
            let forked = forked_nodes(stage, nodes).await?;
            self.commits.borrow_mut().begin_final_read(forked);
            let scripted = stage.scripted_commits.borrow().clone();
            for (number, commit) in scripted.iter().enumerate() {
                let is_at_risk = stage.recorder.read(|story| {
                    let commits = self.commits.borrow();
                    commits.is_at_risk(story, &commits.history.writes[number])
                });
                let is_kept = match is_at_risk {
                    true => self.look_for(commit).await.map_err(stage.blame(commit.node))?,
                    false => Some(true),
                };
                let id = WriteId(number);
                let (kind, text) = match is_kept {
                    Some(true) => (EntryKind::Seen, format!("its history has {id}")),
                    Some(false) => (EntryKind::Missing, format!("its history lacks {id}")),
                    None => continue,
                };
                let now = stage.world.now();
                let look = stage.recorder.read(|story| story.entry(kind, commit.node, now, text));
                self.commits.borrow_mut().judge(id, look);
            }
            Ok(Vec::new())
        })
    }

    fn check(&self, story: &Story, has_converged: bool) -> (Vec<Check>, Tally) {
        (Vec::new(), self.commits().tally(story, has_converged))
    }

    fn tell_write(&self, story: &Story, number: usize) -> Vec<Entry> {
        self.commits().history.tell_write(story, WriteId(number), None)
    }
}
