//! The course of every run: boot, timeline, settle, check.

use std::time::Duration;

use super::timeline::Timeline;
use super::{
    Dumps, OPERATOR_PATIENCE, Obstacle, Operator, Stage, Workload, WorkloadNodes, causes, halts,
    starts,
};
use crate::scenario::Span;
use crate::story::{Check, NodeId, Trouble};
use crate::tally::{Fate, Tally};

const PROGRESSES: &str = "the nodes that no fault touches go on, wherever the policy allows it";
const CONVERGES: &str = "once the faults end, the cluster converges in bounded time";
const LIMIT: Duration = Duration::from_secs(180);
const FIRST_WAIT: Duration = Duration::from_millis(100);
const LONGEST_WAIT: Duration = Duration::from_secs(2);

pub(crate) struct Driver<'a> {
    stage: &'a Stage<'a>,
    /// They run side by side, on the same nodes.
    workloads: Vec<&'a dyn Workload>,
    /// The operators, in the order in which the driver waits for their copies. An operator that writes
    /// while it catches up must come before those whose nodes copy these writes.
    operators: Vec<Box<dyn Operator + 'a>>,
    round: Option<FinalWait>,
}

/// The wait for the workload's last writes to reach every copy.
struct FinalWait {
    leaders: Vec<NodeId>,
    /// How many of the operators have seen those writes arrive on their copies.
    caught_up: usize,
}

impl<'a> Driver<'a> {
    pub fn new(
        stage: &'a Stage<'a>,
        workloads: Vec<&'a dyn Workload>,
        operators: Vec<Box<dyn Operator + 'a>>,
    ) -> Driver<'a> {
        Driver { stage, workloads, operators, round: None }
    }

    fn workload_nodes(&self) -> &'a WorkloadNodes {
        self.workloads[0].workload_nodes()
    }

    pub async fn run(mut self) -> Tally {
        let stage = self.stage;
        let mut clients = Vec::from_iter(self.workloads.iter().flat_map(|it| it.clients()));
        clients.extend(self.operators.iter().flat_map(|operator| operator.clients()));
        clients.push(Box::pin(stage.check_refusals(self.workload_nodes())));
        clients.push(Box::pin(stage.monitor(&self.workload_nodes().writable)));
        let timeline = Timeline::new(stage, &self.workload_nodes().writable);
        let preparation = async {
            for workload in &self.workloads {
                workload.prepare().await;
            }
        };
        stage.play(&timeline, preparation, clients).await;
        stage.recorder.note_end_of_clients(stage.world.now());
        stage.finish_program().await;

        if !stage.is_complete() {
            stage.mend().await;
            stage.beside_flapping_links(self.settle(PROGRESSES)).await;
            stage.lost.take();
        }
        stage.mend().await;
        let has_converged = self.settle(CONVERGES).await;
        if has_converged {
            stage.look_for_imports().await;
            timeline.finish().await;
        }

        let story = stage.recorder.story();
        let mut tally =
            Tally { is_settled: has_converged, lulls: stage.lulls(), ..Tally::default() };
        if tally.lulls != [Duration::ZERO..Duration::MAX] {
            tally.writers_stopped = story.clients_stopped;
        }
        let mut halts = Vec::new();
        for workload in &self.workloads {
            let (checks, own) = workload.check(&story, has_converged);
            let tell_write = |number| workload.tell_write(&story, number);
            if let Some(lost) = own.acked.iter().find(|write| write.fate == Fate::Lost)
                && tally.lost() == 0
            {
                tally.first_loss = tell_write(lost.number);
            }
            stage.report(checks);
            halts.push(halts::check(&story, &own.acked, tell_write));
            tally.add_writes(own);
        }
        stage.report(stage.check_commands(&story));
        stage.report(self.operators.iter().flat_map(|it| it.check(&story, has_converged)));
        stage.report([starts::check(&story), causes::check(&story, &stage.topology)]);
        stage.report(halts);
        tally
    }

    /// Waits for the nodes to catch up, while the operators make the repairs that the manual asks for.
    /// Returns whether the nodes caught up within [`LIMIT`]. If they did not, `promise` is reported as
    /// broken.
    async fn settle(&mut self, promise: &'static str) -> bool {
        let stage = self.stage;
        let world = self.stage.world;
        let deadline = world.now() + LIMIT;
        let mut wait = FIRST_WAIT;
        self.round = None;
        loop {
            let obstacle = match self.look().await {
                Ok(checks) => {
                    stage.report(checks);
                    return true;
                }
                Err(obstacle) => obstacle,
            };
            world.sleep(wait).await;
            // Most obstacles go away by themselves, so the operators do not intervene in the first rounds.
            if wait > 2 * FIRST_WAIT {
                let status = self.status().await;
                if world.now() > deadline {
                    stage.violate(promise, format!("after {}, {obstacle}{status}", Span(LIMIT)));
                    return false;
                }
                self.help().await;
            }
            wait = (2 * wait).min(LONGEST_WAIT);
        }
    }

    async fn look(&mut self) -> Result<Vec<Check>, Obstacle> {
        let leaders = self.find_leaders().await?;
        let mut sources = self.workload_nodes().writable.clone();
        sources.retain(|node| leaders.contains(node));
        if sources.is_empty() {
            // Every node that could take writes is lost, so no progress is promised.
            return Ok(Vec::new());
        }
        let mut round = match self.round.take().filter(|round| round.leaders == leaders) {
            Some(round) => round,
            None => self.start_round(&sources, leaders.clone()).await?,
        };
        while let Some(operator) = self.operators.get_mut(round.caught_up) {
            if let Err(obstacle) = operator.catch_up(&leaders).await {
                self.round = Some(round);
                return Err(obstacle);
            }
            round.caught_up += 1;
        }
        if !self.stage.is_complete() {
            return Ok(Vec::new());
        }
        self.audit(sources[0], &leaders).await
    }

    /// Asks every operator for its leaders, even after one has failed. Each operator needs a fresh view of
    /// its nodes to decide how to intervene.
    async fn find_leaders(&mut self) -> Result<Vec<NodeId>, Obstacle> {
        let mut found = Vec::new();
        for operator in &mut self.operators {
            found.push(operator.find_leaders().await);
        }
        found.into_iter().collect::<Result<Vec<_>, _>>().map(|leaders| leaders.concat())
    }

    async fn start_round(
        &mut self,
        sources: &[NodeId],
        leaders: Vec<NodeId>,
    ) -> Result<FinalWait, Obstacle> {
        for &node in sources {
            for workload in &self.workloads {
                workload.set_up(node).await?;
            }
        }
        self.operators.iter_mut().for_each(|operator| operator.start_over());
        self.stage.world.sleep(FIRST_WAIT).await;
        Ok(FinalWait { leaders, caught_up: 0 })
    }

    async fn audit(&mut self, source: NodeId, leaders: &[NodeId]) -> Result<Vec<Check>, Obstacle> {
        let mut checks = Vec::new();
        for workload in &self.workloads {
            checks.extend(workload.final_read(source).await?);
        }
        let mut client = self.stage.client(OPERATOR_PATIENCE);
        let mut dumps = Dumps::new();
        for &node in &self.workload_nodes().holders {
            dumps.insert(node, client.dump(node).await.map_err(self.stage.blame(node))?);
        }
        for operator in &mut self.operators {
            checks.extend(operator.audit(leaders, &dumps).await?);
        }
        match self.find_leaders().await? == leaders {
            true => Ok(checks),
            false => Err("a primary has just changed".to_owned()),
        }
    }

    /// Puts the errors in the nodes' status into the story, and returns them as lines of evidence.
    async fn status(&mut self) -> String {
        let stage = self.stage;
        let mut lines = Vec::new();
        for operator in &mut self.operators {
            let started = stage.world.now();
            for (node, error) in operator.status().await {
                lines.push(format!("\n{} reports: {error}", stage.name(node)));
                stage.complain(
                    "operator",
                    node,
                    started,
                    "its status",
                    Trouble::Status(error.into()),
                );
            }
        }
        lines.dedup();
        lines.concat()
    }

    async fn help(&mut self) {
        let given = || self.stage.recorder.read(|story| story.help().count());
        let before = given();
        if !self.stage.replace_damaged_nodes().await {
            for operator in &mut self.operators {
                operator.help().await;
            }
        }
        // A failover or a repair may have discarded the writes that are awaited, so the wait starts over
        // with new ones.
        if given() > before {
            self.round = None;
        }
    }
}
