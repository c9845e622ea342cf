//! The steps that run one of the `understudy` binary's commands. Any of them can be killed at a
//! moment that the seed picks, and what became of each is kept for the checkers.

mod backup;
mod checks;
mod failover;
mod import;
mod record;
mod restore;
mod verify;

use std::fmt::Display;
use std::time::Duration;

use self::record::{CommandEnding, CommandRun};
pub(crate) use self::record::{Commands, ImportState, Restoration, ServerContents};
use super::{AS_SCRIPTED, Stage};
use crate::scenario::{Action, Span};
use crate::story::{Call, Check, EventKind, NodeId, Story};

/// A command that has not ended after this long is killed.
const PATIENCE: Duration = Duration::from_secs(120);

/// How a step says that its command must end.
#[derive(Clone, Copy)]
enum Expected<'a> {
    Anything,
    /// The command succeeds, and its output contains this text.
    Success(&'a str),
    /// The command fails with a message that contains this text.
    Failure(&'a str),
}

impl<'a> Expected<'a> {
    fn new(any_outcome: bool, error: Option<&'a String>) -> Expected<'a> {
        match error {
            _ if any_outcome => Expected::Anything,
            Some(phrase) => Expected::Failure(phrase),
            None => Expected::Success(""),
        }
    }

    fn mismatch<T>(self, ending: &CommandEnding<T>, printed: &str) -> Option<String> {
        Some(match (self, ending) {
            (Expected::Anything, _) => return None,
            (Expected::Success(phrase), CommandEnding::Succeeded(_))
                if printed.contains(phrase) =>
            {
                return None;
            }
            (Expected::Failure(phrase), CommandEnding::Failed(error)) if error.contains(phrase) => {
                return None;
            }
            (Expected::Success(phrase), CommandEnding::Succeeded(_)) => {
                format!("expected it to print `{phrase}`")
            }
            (Expected::Failure(phrase), CommandEnding::Succeeded(_)) => {
                format!("expected an error with `{phrase}`")
            }
            (_, CommandEnding::Failed(error)) => format!("it failed: {error}"),
            (_, CommandEnding::Killed) => "it did not run to its end".to_owned(),
        })
    }
}

impl Stage<'_> {
    pub(super) async fn run_command(&self, step: usize, node: NodeId, action: &Action) {
        match action {
            Action::Failover(call) => self.fail_over(step, node, call).await,
            Action::Backup(call) => self.back_up(step, node, call).await,
            Action::Restore(call) => self.restore(step, node, call).await,
            Action::Import(call) => self.import(step, node, call).await,
            Action::Verify(call) => self.verify(step, node, call).await,
            _ => unreachable!("it is not a command"),
        }
    }

    /// Checks what the commands promise under any workload.
    pub(super) fn check_commands(&self, story: &Story) -> Vec<Check> {
        checks::all(story, &self.commands.borrow())
    }

    /// Runs `command`, and kills it at a random moment within `interrupt_within`, or else after
    /// [`PATIENCE`]. `command` returns `None` if the node on its machine is down.
    async fn supervise<T, E: Display>(
        &self,
        step: usize,
        node: NodeId,
        interrupt_within: Option<Span>,
        command: impl Future<Output = Option<Result<T, E>>>,
    ) -> CommandRun<T> {
        let mut rng = self.rng_of_step(step, "interruption");
        let limit = interrupt_within.map_or(PATIENCE, |span| rng.up_to(span.0));
        let started = self.world.now();
        let ending = match self.world.timeout(limit, command).await.flatten() {
            Some(Ok(output)) => CommandEnding::Succeeded(output),
            Some(Err(error)) => CommandEnding::Failed(error.to_string()),
            None => CommandEnding::Killed,
        };
        CommandRun { step, node, started, ended: self.world.now(), ending }
    }

    /// Puts a run of the command `line` into the story.
    fn record_command<T>(&self, line: &str, run: &CommandRun<T>) {
        let answer = run.answer();
        let call = Call::new(Some(run.step), run.started, format!("understudy {line}"), answer);
        self.record(run.node, EventKind::Call(call));
    }

    /// Fails the run if the command `line` has not ended as its step expects.
    fn check_ending<T>(&self, expected: Expected, line: &str, run: &CommandRun<T>, printed: &str) {
        if let Some(mismatch) = expected.mismatch(&run.ending, printed) {
            let name = self.name(run.node);
            self.violate(
                AS_SCRIPTED,
                format!("`understudy {line}` on {name}: {mismatch}\n{printed}"),
            );
        }
    }

    /// The node called `name`, or `own` if no name is given.
    fn named_or(&self, name: Option<&String>, own: NodeId) -> NodeId {
        name.map_or(own, |name| self.scenario.node(name))
    }
}
