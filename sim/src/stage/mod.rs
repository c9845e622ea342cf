//! Plays a run, whether scripted or generated, simulated or real. The [`Stage`] starts the nodes, performs
//! the timeline's steps while the clients work, and ends the faults afterwards.

mod calls;
mod causes;
mod client;
mod commands;
mod connection;
mod crew;
mod driver;
mod dump;
pub(crate) mod equality;
mod faults;
mod halts;
mod reach;
mod refusals;
mod repair;
mod roles;
mod starts;
mod status_check;
mod timeline;
mod traits;
mod witness;

use std::cell::{Cell, RefCell};
use std::fmt::Display;
use std::ops::Range;
use std::time::Duration;

use futures_util::future::{LocalBoxFuture, join_all};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::sync::Notify;

pub(crate) use self::client::{
    CHECKER, Client, OPERATOR_PATIENCE, OUTCOME_UNKNOWN, READ_ONLY, UNKNOWN_DATABASE, UNKNOWN_TABLE,
};
pub(crate) use self::commands::{Commands, ImportState, Restoration, ServerContents};
use self::connection::NamedConnections;
pub(crate) use self::crew::{CrewOf, Pace};
pub(crate) use self::driver::Driver;
pub(crate) use self::dump::{Dump, METADB_DATABASE};
use self::faults::InForce;
use self::timeline::Timeline;
pub(crate) use self::traits::{Dumps, Look, Obstacle, Operator, Workload, WorkloadNodes};
pub(crate) use self::witness::{LogRecord, ScriptedCommit};
use crate::rng::Rng;
use crate::scenario::{Action, Load, Scenario, Step, Topology};
use crate::story::{Check, EventKind, NodeId, Recorder, Violation};
use crate::world::World;

pub(crate) const AS_SCRIPTED: &str = "the run goes as the scenario expects";
/// How long a step waits for an answer.
const CALL_PATIENCE: Duration = Duration::from_secs(40);
const PROGRAM_SUCCEEDS: &str = "the program of --exec succeeds";

pub(crate) struct Stage<'a> {
    pub scenario: &'a Scenario,
    pub topology: Topology,
    pub world: &'a dyn World,
    pub recorder: &'a Recorder,
    pub commands: RefCell<Commands>,
    pub scripted_commits: RefCell<Vec<ScriptedCommit>>,
    seed: u64,
    load: Cell<Load>,
    /// The load has changed, or the timeline is over.
    load_changed: Notify,
    lulls: RefCell<Vec<Range<Duration>>>,
    in_force: RefCell<Vec<InForce>>,
    /// Counts the faults so far, and the starts that end one. A call compares it before and after, to tell
    /// whether it was disturbed.
    disturbances: Cell<u64>,
    /// The nodes with a fault that has `for = "ever"`.
    lost: RefCell<Vec<NodeId>>,
    /// The nodes that have been asked to stop, and have not yet.
    stopping: RefCell<Vec<NodeId>>,
    flurry: Notify,
    /// A partition that flaps has begun.
    flapping_began: Notify,
    is_over: Cell<bool>,
}

/// Why a client's rest ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WakeReason {
    Rested,
    /// A step is about to happen, so the client should send a burst of requests. Faults find bugs when they
    /// meet work in flight, and a burst now is far cheaper than a high rate all the time.
    Flurry,
    Over,
}

impl<'a> Stage<'a> {
    pub fn new(
        scenario: &'a Scenario,
        world: &'a dyn World,
        recorder: &'a Recorder,
        seed: u64,
    ) -> Stage<'a> {
        let load = scenario.load_at_start();
        let first_lull = (!load.has_writers()).then_some(Duration::ZERO..Duration::MAX);
        Stage {
            scenario,
            scripted_commits: RefCell::default(),
            load: Cell::new(load),
            load_changed: Notify::new(),
            lulls: RefCell::new(Vec::from_iter(first_lull)),
            topology: scenario.topology(),
            world,
            recorder,
            seed,
            commands: RefCell::default(),
            in_force: RefCell::default(),
            disturbances: Cell::default(),
            lost: RefCell::default(),
            stopping: RefCell::default(),
            flurry: Notify::new(),
            flapping_began: Notify::new(),
            is_over: Cell::default(),
        }
    }

    pub fn rng(&self, purpose: &str) -> Rng {
        Rng::new(self.seed, purpose)
    }

    /// A stream of a step's own. It does not depend on the step's index, which other steps can change.
    fn rng_of_step(&self, index: usize, purpose: &str) -> Rng {
        self.rng(&format!("{purpose} {}", self.scenario.step(index).to_toml()))
    }

    pub fn nodes(&self) -> impl Iterator<Item = NodeId> + use<> {
        (0..self.scenario.nodes.len()).map(NodeId)
    }

    pub fn name(&self, node: NodeId) -> &'a str {
        self.scenario.name(node)
    }

    pub fn record(&self, node: NodeId, what: EventKind) {
        self.recorder.record(self.world.now(), node, what);
    }

    pub fn violate(&self, promise: &'static str, evidence: String) {
        self.recorder.violate(Violation::new(promise, evidence, self.world.now()));
    }

    pub fn report(&self, checks: impl IntoIterator<Item = Check>) {
        checks.into_iter().filter_map(Result::err).for_each(|broken| self.recorder.violate(broken));
    }

    /// Returns a function that turns a failure of `node` into an [`Obstacle`] which names the node.
    pub fn blame<E: Display>(&self, node: NodeId) -> impl Fn(E) -> Obstacle + use<'a, E> {
        let name = self.name(node);
        move |failure| format!("{name} answers: {failure}")
    }

    /// Whether the node has a fault that lasts for ever, so that the others must make progress without it.
    pub fn is_lost(&self, node: NodeId) -> bool {
        self.lost.borrow().contains(&node)
    }

    pub fn is_complete(&self) -> bool {
        self.lost.borrow().is_empty()
    }

    /// Those of `nodes` that are not lost.
    pub fn present(&self, nodes: &[NodeId]) -> Vec<NodeId> {
        nodes.iter().copied().filter(|node| !self.is_lost(*node)).collect()
    }

    pub fn is_over(&self) -> bool {
        self.is_over.get()
    }

    /// A client's pause between operations.
    pub async fn rest(&self, duration: Duration) -> WakeReason {
        let roused =
            self.is_over() || self.world.timeout(duration, self.flurry.notified()).await.is_some();
        match (self.is_over(), roused) {
            (true, _) => WakeReason::Over,
            (false, true) => WakeReason::Flurry,
            (false, false) => WakeReason::Rested,
        }
    }

    /// Starts the nodes and plays the timeline beside `clients`, which must end at [`WakeReason::Over`].
    /// The steps wait for `preparation`, unless a fault that precedes the start may hold that up.
    async fn play(
        &self,
        timeline: &Timeline<'_>,
        preparation: impl Future<Output = ()>,
        clients: Vec<LocalBoxFuture<'_, ()>>,
    ) {
        let at_boot = timeline.boot().await;
        let steps = async {
            if at_boot.iter().flatten().all(|it| matches!(it.action, Action::SlowNetwork { .. })) {
                preparation.await;
            }
            if let Some(Err(why)) = self.world.program().map(|program| program.start()) {
                self.violate(PROGRAM_SUCCEEDS, why);
            }
            self.beside_flapping_links(timeline.walk(at_boot)).await;
            self.is_over.set(true);
            self.flurry.notify_waiters();
            self.load_changed.notify_waiters();
        };
        FuturesUnordered::from_iter(clients.into_iter().chain([steps.boxed_local()])).count().await;
    }

    /// Lets the user's program end, with the faults mended, so that nothing writes while the nodes are compared.
    async fn finish_program(&self) {
        let Some(program) = self.world.program() else { return };
        self.mend().await;
        if let Err(why) = program.finish().await {
            self.violate(PROGRAM_SUCCEEDS, why);
        }
    }

    fn targets(&self, step: &Step) -> impl Iterator<Item = NodeId> {
        step.on.iter().map(|name| self.scenario.node(name))
    }

    async fn perform(&self, index: usize, step: &Step, connections: &NamedConnections<'a>) {
        let on = |node| async move {
            match &step.action {
                Action::Sql(call) => self.call_sql(Some(index), node, call, connections).await,
                Action::Http(call) => self.call_http(index, node, call).await,
                action if action.is_command() => self.run_command(index, node, action).await,
                _ => self.inflict(index, step, node).await,
            }
        };
        if step.action == (Action::Heal {}) {
            self.lift(|fault| fault.is_on_network() && !self.is_for_good(fault));
        }
        if let Action::Load(change) = &step.action {
            self.change_load(change, step.action.describe());
        }
        join_all(self.targets(step).map(on)).await;
    }
}
