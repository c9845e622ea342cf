//! Performs each step of a scenario when its moment has come.
//!
//! A step changes nothing before its own time. madsim draws a number each time that it polls a task, so one
//! more wake-up would shift all that follows. Therefore the steps share one future, which polls them all in
//! their order. A step that waits wakes nobody, and learns from a cell that the step above has ended.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::task::Poll;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, join_all};

use super::connection::NamedConnections;
use super::roles::RoleFinder;
use super::{AS_SCRIPTED, Stage};
use crate::scenario::{Action, Cue, Span, Start, Step, Term};
use crate::story::NodeId;

/// Clients go on for this long after the last step, so that its effects meet some load.
const EPILOGUE: Duration = Duration::from_secs(1);
/// The clients are woken just before a step. The step then happens within this long.
const FLURRY: Duration = Duration::from_millis(6);
/// How long the timeline goes on for a step that waits for a mark, once the other steps have ended.
const MARK_PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq, Eq)]
enum StepState {
    /// The step is under way, or will be in a known time.
    Due,
    AwaitsMark,
    /// The step follows one that awaits a mark.
    Blocked,
    Ended,
    Skipped,
}

pub(super) struct Timeline<'a> {
    stage: &'a Stage<'a>,
    roles: RoleFinder,
    connections: NamedConnections<'a>,
    states: Vec<Cell<StepState>>,
    /// The nodes that each step was done to.
    targets: Vec<RefCell<Vec<NodeId>>>,
}

impl<'a> Timeline<'a> {
    pub fn new(stage: &'a Stage<'a>, writable: &[NodeId]) -> Timeline<'a> {
        let states = vec![Cell::new(StepState::Due); stage.scenario.timeline.len()];
        Timeline {
            stage,
            roles: RoleFinder::new(stage, writable),
            connections: NamedConnections::default(),
            targets: vec![RefCell::default(); states.len()],
            states,
        }
    }

    /// Starts the nodes. Some faults at `0s`, those of [`precedes_boot`], take effect before that. A node
    /// with a `stop` at `0s` is not started. Returns those steps, with their nodes.
    pub async fn boot(&self) -> Vec<Option<Step>> {
        let stage = self.stage;
        let mut performed = Vec::new();
        for (index, step) in stage.scenario.timeline.iter().enumerate() {
            performed.push(match precedes_boot(step) {
                true => self.perform(index, step, &[]).await,
                false => None,
            });
        }
        let stops = performed.iter().flatten().filter(|step| step.action == Action::Stop {});
        let held_back = Vec::from_iter(stops.flat_map(|step| stage.targets(step)));
        let starting = stage.nodes().filter(|node| !held_back.contains(node));
        join_all(starting.map(|node| stage.start(node))).await;
        performed
    }

    /// Plays the timeline to its end. `at_boot` is what [`Timeline::boot`] has returned.
    pub async fn walk(&self, at_boot: Vec<Option<Step>>) {
        let world = self.stage.world;
        // Real processes take long to start, so among them the timeline's clock starts only now.
        let origin = if world.simulated().is_some() { Duration::ZERO } else { world.now() };
        let follow = |(index, performed)| Some(self.follow(index, performed, origin).boxed_local());
        let mut steps: Vec<Option<LocalBoxFuture<()>>> =
            at_boot.into_iter().enumerate().map(follow).collect();
        let mut patience = None;
        poll_fn(|context| {
            for step in &mut steps {
                step.take_if(|step| step.poll_unpin(context).is_ready());
            }
            let is_idle = |index: usize| {
                matches!(self.states[index].get(), StepState::AwaitsMark | StepState::Blocked)
            };
            if (0..steps.len()).any(|index| steps[index].is_some() && !is_idle(index)) {
                patience = None;
                Poll::Pending
            } else if self.unmet_cue().is_some() {
                patience.get_or_insert_with(|| world.sleep(MARK_PATIENCE)).poll_unpin(context)
            } else {
                Poll::Ready(())
            }
        })
        .await;
        drop(steps);
        let was_skipped =
            |index: &usize| !matches!(self.states[*index].get(), StepState::Due | StepState::Ended);
        self.stage
            .recorder
            .note_skipped_steps((0..self.states.len()).filter(was_skipped).collect());
        self.close_connections();
        if let Some((index, Cue { mark, by, .. })) = self.unmet_cue() {
            let who =
                by.as_ref().map_or("no node passed".to_owned(), |by| format!("{by} never passed"));
            self.fail(index, &format!("{who} the mark {mark}"));
        }
        world.sleep(EPILOGUE).await;
    }

    /// Performs the scenario's `finally` steps.
    pub async fn finish(&self) {
        let scenario = self.stage.scenario;
        for (index, step) in scenario.finally.iter().enumerate() {
            if let Start::At(delay) | Start::After(delay) = step.start {
                self.stage.world.sleep(delay.0).await;
            }
            self.perform(scenario.timeline.len() + index, step, &[]).await;
        }
        self.close_connections();
    }

    /// Fails the run if a transaction is left open, unless the step that would have ended it may have been skipped.
    fn close_connections(&self) {
        let have_all_run =
            self.states.iter().all(|it| matches!(it.get(), StepState::Ended | StepState::Due));
        if let Some(name) = self.connections.close().filter(|_| have_all_run) {
            self.stage.violate(AS_SCRIPTED, format!("the transaction on `{name}` was left open"));
        }
    }

    /// The first step that must run, and still waits for its mark.
    fn unmet_cue(&self) -> Option<(usize, &Cue)> {
        let mut steps = self.stage.scenario.timeline.iter().enumerate();
        steps.find_map(|(index, step)| match (&step.start, self.states[index].get()) {
            (Start::When(cue), StepState::AwaitsMark) if !step.is_optional => Some((index, cue)),
            _ => None,
        })
    }

    /// The whole life of one step: its wait, the step itself, and the end of its fault.
    async fn follow(&self, index: usize, mut performed: Option<Step>, origin: Duration) {
        let stage = self.stage;
        let step = &stage.scenario.timeline[index];
        if step.action.is_reseed() {
            // The world does this by itself, so that it can come after the timeline's end.
            return;
        }
        if !precedes_boot(step) {
            performed = self.await_and_perform(index, step, origin).await;
        }
        let Some(step) = performed else { return self.states[index].set(StepState::Skipped) };
        self.targets[index].replace(stage.targets(&step).collect());
        self.states[index].set(StepState::Ended);
        match step.lasts {
            Some(Term::For(span)) => {
                stage.world.sleep(span.0).await;
                stage.undo(index, &step).await;
            }
            Some(Term::Ever) => stage.lost.borrow_mut().extend(stage.targets(&step)),
            None => {}
        }
    }

    async fn await_and_perform(&self, index: usize, step: &Step, origin: Duration) -> Option<Step> {
        let world = self.stage.world;
        let mut cause = Vec::new();
        match &step.start {
            Start::At(time) if time.0.is_zero() => {}
            Start::At(time) => {
                self.await_flurry(step, (origin + time.0).saturating_sub(world.now())).await
            }
            Start::After(delay) => {
                cause = self.await_step_above(index).await?;
                if !delay.0.is_zero() {
                    self.await_flurry(step, delay.0).await;
                }
            }
            Start::When(cue) => {
                self.states[index].set(StepState::AwaitsMark);
                cause.push(self.await_cue(cue).await);
                self.states[index].set(StepState::Due);
                world.sleep(cue.delay.0).await;
            }
        }
        self.perform(index, step, &cause).await
    }

    /// Returns the nodes of the step above, or `None` if it was skipped.
    async fn await_step_above(&self, index: usize) -> Option<Vec<NodeId>> {
        let earlier = &self.stage.scenario.timeline[..index];
        let above = earlier.iter().rposition(|step| !step.action.is_reseed());
        poll_fn(|_| {
            let above = above.map_or(StepState::Ended, |above| self.states[above].get());
            let is_blocked = matches!(above, StepState::AwaitsMark | StepState::Blocked);
            self.states[index].set(if is_blocked { StepState::Blocked } else { StepState::Due });
            match above {
                StepState::Ended => Poll::Ready(Some(())),
                StepState::Skipped => Poll::Ready(None),
                _ => Poll::Pending,
            }
        })
        .await?;
        Some(above.map(|above| self.targets[above].borrow().clone()).unwrap_or_default())
    }

    async fn await_flurry(&self, step: &Step, delay: Duration) {
        let stage = self.stage;
        stage.world.sleep(delay).await;
        stage.flurry.notify_waiters();
        // The delay is seeded by the step's contents and not by its index, which changes during shrinking.
        let mut rng = stage.rng(&format!("{:?} {:?}", step.on, step.action));
        stage.world.sleep(rng.up_to(FLURRY)).await;
    }

    /// Returns the node that has passed the mark.
    async fn await_cue(&self, cue: &Cue) -> NodeId {
        let roles = self.roles.clone();
        let Cue { mark, by, since, .. } = cue.clone();
        let counts = move |node, now| {
            now >= since.0 && by.as_ref().is_none_or(|by| roles.find(by, &[], now).contains(&node))
        };
        self.stage.simulated().await_mark(mark, counts).await
    }

    /// Returns the step with the names of the nodes that it was done to, or `None` if it found none.
    async fn perform(&self, index: usize, step: &Step, cause: &[NodeId]) -> Option<Step> {
        let stage = self.stage;
        // A named connection stays with its node, though the role that its steps name may have moved.
        let connected = self.connections.node_of(&step.action);
        let find = |name: &str| {
            let nodes = connected
                .map_or_else(|| self.roles.find(name, cause, stage.world.now()), |node| vec![node]);
            nodes.into_iter().map(|node| stage.name(node).to_owned()).collect()
        };
        match step.resolve(find) {
            Ok(step) => {
                stage.perform(index, &step, &self.connections).await;
                Some(step)
            }
            Err(_) if step.is_optional => None,
            Err(name) => {
                self.fail(index, &format!("no node was {name}"));
                None
            }
        }
    }

    fn fail(&self, index: usize, reason: &str) {
        let evidence = format!(
            "step {} did not run, because {reason}; with `optional = true` it would be skipped",
            index + 1
        );
        self.stage.violate(AS_SCRIPTED, evidence);
    }
}

fn precedes_boot(step: &Step) -> bool {
    let is_at_zero = step.start == Start::At(Span::default());
    is_at_zero
        && matches!(
            step.action,
            Action::Stop {}
                | Action::Partition { .. }
                | Action::SlowNetwork { .. }
                | Action::MoveAddress {}
                | Action::Clock { .. }
                | Action::SlowDisk { .. }
                | Action::FailDisk { .. }
                | Action::FillDisk {}
                | Action::Delay { .. }
        )
}
