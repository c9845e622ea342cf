//! Notes where in its node's log a step's commit is, so that its survival can be judged without knowing what
//! it wrote.

use std::time::Duration;

use super::Stage;
use crate::client::{Caller, ClientError, Session};
use crate::story::NodeId;

const PATIENCE: Duration = Duration::from_millis(500);

/// A commit that a step has had acknowledged.
#[derive(Clone, Debug)]
pub(crate) struct ScriptedCommit {
    pub step: usize,
    pub node: NodeId,
    pub started: Duration,
    pub ended: Duration,
    pub request: String,
    /// The first and the last record that the node logged meanwhile. Other clients' records may be among
    /// them. It is `None` if the node could not be asked.
    pub records: Option<[LogRecord; 2]>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct LogRecord {
    pub position: u64,
    /// What tells it from a record of another history at that position.
    identity: Vec<String>,
}

/// A look at a node's log from just before a request that may commit.
pub(super) struct Witness<'a> {
    step: usize,
    node: NodeId,
    started: Duration,
    /// A connection of its own, which leaves the state of the step's session alone, and the log's position.
    before: Option<(Session<'a>, u64)>,
}

impl LogRecord {
    /// Returns `None` if the node's log does not have that position.
    pub async fn read(
        session: &mut Session<'_>,
        position: u64,
    ) -> Result<Option<LogRecord>, ClientError> {
        let sql = format!(
            "SELECT epoch, commit_time, hash FROM understudy.log_records({position}, {position})"
        );
        let row = session.query(&sql).await?.rows.pop();
        Ok(row.map(|identity| LogRecord { position, identity }))
    }
}

impl<'a> Stage<'a> {
    /// Returns `None` unless `step` is one of the timeline. Later commits come after the final read.
    pub(super) async fn witness(&self, step: Option<usize>, node: NodeId) -> Option<Witness<'a>> {
        let step = step.filter(|step| *step < self.scenario.timeline.len())?;
        let mut before = None;
        // A mesh merges its members' writes, so one member's log says nothing of what survives.
        if !self.topology[node].is_in_mesh()
            && let Ok(mut session) =
                Session::open_as(self.world, node, Caller::Named(super::CHECKER), PATIENCE).await
            && let Ok(position) = session.log_position().await
        {
            before = Some((session, position));
        }
        Some(Witness { step, node, started: self.world.now(), before })
    }

    /// Takes note that the request before which `witness` looked has committed.
    pub(super) async fn note_commit(&self, witness: Witness<'_>, request: String) {
        let Witness { step, node, started, before } = witness;
        let ended = self.world.now();
        let mut records = None;
        if let Some((mut session, before)) = before
            && let Ok(after) = session.log_position().await
        {
            if after == before {
                return;
            }
            let first = LogRecord::read(&mut session, before + 1).await.ok().flatten();
            if first.is_some() {
                let last = LogRecord::read(&mut session, after).await.ok().flatten();
                records = first.zip(last).map(<[LogRecord; 2]>::from);
            }
        }
        let commit = ScriptedCommit { step, node, started, ended, request, records };
        self.scripted_commits.borrow_mut().push(commit);
    }
}
