//! A user's application as a workload: its clients, the survival of its commits, and its `never` queries.

mod client;
mod never;
mod pool;
mod record;
mod shortfall;

use std::cell::{Cell, Ref, RefCell};
use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use tokio::sync::Mutex;

use self::client::ApplicationClient;
use self::record::{ApplicationRecord, Proof, Question};
use super::commits::{Commits, forked_nodes};
use super::ledger::{REFUSED_NEVER_APPEAR, WriteId, WriteOutcome};
use crate::client::ClientError;
use crate::scenario::{Application, CrossClusterMode};
use crate::stage::{CHECKER, CrewOf, Look, OPERATOR_PATIENCE, Stage, Workload, WorkloadNodes};
use crate::story::{Check, Entry, EntryKind, NodeId, Story, Violation, one_line};
use crate::tally::Tally;

pub(crate) const VALID: &str = "the application's statements are valid";
const NEVER: &str = "what the application rules out never happens";

const CREW: CrewOf = |load| load.application;
/// Unique values begin above the ids of a usual setup, and fit in any integer column from `MEDIUMINT` on.
const FIRST_UNIQUE: i64 = 1_000_001;
/// How long the timeline waits for a primary that takes the setup.
const START_PATIENCE: Duration = Duration::from_secs(5);
const START_INTERVAL: Duration = Duration::from_millis(20);

pub(crate) struct ApplicationWorkload<'a> {
    stage: &'a Stage<'a>,
    application: &'a Application,
    workload_nodes: WorkloadNodes,
    record: RefCell<ApplicationRecord>,
    uniques_drawn: Cell<i64>,
    /// For each node, the lock of the client that loads the setup there.
    loading: Vec<Mutex<()>>,
    /// The names of the `never` queries that have found rows.
    broken_rules: RefCell<BTreeSet<String>>,
    /// Whether the file has turned out to be wrong. The application then does nothing more.
    is_invalid: Cell<bool>,
}

impl<'a> ApplicationWorkload<'a> {
    pub fn new(
        stage: &'a Stage<'a>,
        application: &'a Application,
        workload_nodes: WorkloadNodes,
    ) -> ApplicationWorkload<'a> {
        ApplicationWorkload {
            stage,
            application,
            workload_nodes,
            record: RefCell::new(ApplicationRecord::new(application)),
            uniques_drawn: Cell::default(),
            loading: stage.nodes().map(|_| Mutex::default()).collect(),
            broken_rules: RefCell::default(),
            is_invalid: Cell::default(),
        }
    }

    pub fn commits(&self) -> Ref<'_, Commits> {
        Ref::map(self.record.borrow(), |record| &record.commits)
    }

    fn next_unique(&self) -> i64 {
        FIRST_UNIQUE + self.uniques_drawn.replace(self.uniques_drawn.get() + 1)
    }

    fn reject(&self, why: String) {
        self.is_invalid.set(true);
        self.stage.violate(VALID, one_line(&why, usize::MAX));
    }

    /// Asks `source` the `kept` query of each transaction.
    async fn judge_commits(&self, source: NodeId) -> Result<Vec<Check>, ClientError> {
        let stage = self.stage;
        let mut session = self.open(CHECKER, source, OPERATOR_PATIENCE).await?;
        let has_setup = self.enter(&mut session).await?;
        let questions = self.record.borrow().questions(self.application);
        let mut checks = Vec::new();
        for Question { id, proof: Proof { sql, control }, is_shared, .. } in questions {
            let is_found = has_setup && !session.query(&sql).await?.rows.is_empty();
            let needs_control = stage.recorder.read(|story| {
                let commits = self.commits();
                let write = &commits.history.writes[id.0];
                write.outcome == WriteOutcome::Refused || commits.may_be_lost(story, write)
            });
            let (kind, text) = match is_found {
                true if is_shared => continue,
                true if needs_control && !session.query(&control).await?.rows.is_empty() => {
                    continue;
                }
                true => (EntryKind::Seen, format!("`{sql}` finds a row")),
                false => (EntryKind::Missing, format!("`{sql}` finds no row")),
            };
            let now = stage.world.now();
            let record = &mut *self.record.borrow_mut();
            record.commits.judge(id, stage.recorder.read(|it| it.entry(kind, source, now, text)));
            if is_found && record.outcome(id) == WriteOutcome::Refused {
                let name = stage.name(source);
                let evidence = format!("{name} shows {id}, which was refused or rolled back");
                let told =
                    stage.recorder.read(|it| record.commits.history.tell_write(it, id, None));
                checks.push(Err(Violation::new(REFUSED_NEVER_APPEAR, evidence, now).telling(told)));
            }
        }
        Ok(checks)
    }
}

impl Workload for ApplicationWorkload<'_> {
    fn workload_nodes(&self) -> &WorkloadNodes {
        &self.workload_nodes
    }

    fn prepare(&self) -> LocalBoxFuture<'_, ()> {
        Box::pin(async {
            let world = self.stage.world;
            let deadline = world.now() + START_PATIENCE;
            while self.connect("the setup").await.is_none()
                && !self.is_invalid.get()
                && world.now() < deadline
            {
                world.sleep(START_INTERVAL).await;
            }
        })
    }

    fn clients(&self) -> Vec<LocalBoxFuture<'_, ()>> {
        let mut clients = Vec::new();
        if !self.application.transactions.is_empty() {
            let client = |index| ApplicationClient::new(self, index).run(index);
            clients.push(self.stage.staff(CREW, client).boxed_local());
            let receivers = self.stage.topology.across_clusters(CrossClusterMode::Receiver);
            clients.extend(receivers.into_iter().map(|it| self.watch_shortfall(it).boxed_local()));
        }
        if !self.application.never.is_empty() {
            let holders = self.workload_nodes.holders.iter();
            clients.extend(holders.map(|node| self.watch(*node).boxed_local()));
        }
        clients
    }

    fn set_up(&self, node: NodeId) -> Look<'_, ()> {
        Box::pin(async move { self.load_if_missing(node).await.map_err(self.stage.blame(node)) })
    }

    fn final_read(&self, source: NodeId) -> Look<'_, Vec<Check>> {
        Box::pin(async move {
            let stage = self.stage;
            for &node in &self.workload_nodes.holders {
                let look = async {
                    self.look(&mut self.open(CHECKER, node, OPERATOR_PATIENCE).await?, node).await
                };
                if let Err(failure) = look.await
                    && !self.is_invalid.get()
                {
                    return Err(format!("a `never` query fails: {}", stage.blame(node)(failure)));
                }
            }
            if self.is_invalid.get() {
                return Ok(Vec::new());
            }
            let nodes = self.commits().nodes();
            let forked = forked_nodes(stage, nodes).await?;
            self.record.borrow_mut().commits.begin_final_read(forked);
            let judged = self.judge_commits(source).await;
            judged.map_err(|it| format!("a `kept` query fails: {}", stage.blame(source)(it)))
        })
    }

    fn check(&self, story: &Story, has_converged: bool) -> (Vec<Check>, Tally) {
        let record = self.record.borrow();
        let mut transactions = record.counts.clone();
        for Question { id, kind, .. } in record.questions(self.application) {
            let is_lost = record.outcome(id) == WriteOutcome::Acknowledged
                && record.commits.was_found(id) == Some(false);
            transactions[kind].lost += usize::from(is_lost && has_converged);
        }
        let shortfalls = record.shortfalls.clone();
        (
            Vec::new(),
            Tally { transactions, shortfalls, ..record.commits.tally(story, has_converged) },
        )
    }

    fn tell_write(&self, story: &Story, number: usize) -> Vec<Entry> {
        self.commits().history.tell_write(story, WriteId(number), None)
    }
}
