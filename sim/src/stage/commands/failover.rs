//! The `understudy failover` command, run on a node's machine.

use std::cell::{Cell, RefCell};

use understudy::admin::{Failover, FailoverEvent};
use understudy::notices::Notice;

use super::Expected;
use super::record::CommandEnding;
use crate::scenario::FailoverCall;
use crate::stage::Stage;
use crate::story::{Answer, Call, EventKind, NodeId, Output, Printed};

impl Stage<'_> {
    pub(super) async fn fail_over(&self, step: usize, node: NodeId, call: &FailoverCall) {
        let address = |node: NodeId| self.topology[node].http_address();
        let to = call.to.as_ref().map(|name| address(self.scenario.node(name)).to_string());
        let &FailoverCall { primary_lost, accept_loss, dry_run, .. } = call;
        let command = Failover { member: address(node), to, primary_lost, accept_loss, dry_run };

        // Each role change goes into the story as the statement that it stands for, so that the
        // checkers judge it like any operator's.
        let pending = RefCell::new(None);
        let printed = RefCell::new(String::new());
        let conclude = |answer| {
            if let Some((node, call_start, request)) = pending.take() {
                let (calm, in_reach) = self.conditions(node, &call_start);
                let started =
                    call_start.time.saturating_sub(self.recorder.read(|story| story.slack));
                let call =
                    Call { calm, in_reach, ..Call::new(Some(step), started, request, answer) };
                self.record(node, EventKind::Call(call));
            }
        };
        let tell = |event: FailoverEvent| {
            printed.borrow_mut().push_str(&event.to_string());
            match event {
                FailoverEvent::Calling(called, request) => {
                    conclude(Answer::Error("it was overtaken".to_owned().into()));
                    let node = self.nodes().find(|&node| address(node) == called);
                    pending.replace(node.map(|node| (node, self.call_start(node), request)));
                }
                FailoverEvent::Called(warnings) if warnings.is_empty() => conclude(Answer::Done),
                FailoverEvent::Called(warnings) => {
                    conclude(Answer::Warning(warnings.join("; ").into()))
                }
                FailoverEvent::Refused(reason) => conclude(Answer::Error(reason.into())),
                FailoverEvent::Note(note) if note == Notice::NothingLost.to_string() => {
                    self.recorder.vouch_for(step)
                }
                FailoverEvent::Note(_) => {}
            }
        };
        let is_uncertain = Cell::new(true);
        let command = async {
            let ended = self.world.fail_over(node, command, &tell).await?;
            Some(ended.map_err(|error| {
                is_uncertain.set(error.is_uncertain);
                error.message
            }))
        };
        let run = self.supervise(step, node, call.interrupt_within, command).await;
        conclude(match &run.ending {
            CommandEnding::Failed(error) if !is_uncertain.get() => {
                Answer::Error(error.clone().into())
            }
            _ => Answer::Silence("the command ended first".to_owned()),
        });

        let any_outcome = call.any_outcome || call.interrupt_within.is_some();
        let expected = match (Expected::new(any_outcome, call.error.as_ref()), &call.prints) {
            (Expected::Success(_), Some(phrase)) => Expected::Success(phrase),
            (expected, _) => expected,
        };
        let printed = printed.take();
        self.recorder.note_output(Output {
            time: run.ended,
            node,
            request: format!("{} -> {}", command_line(call), run.answer()),
            printed: Printed::Text(printed.clone()),
        });
        self.check_ending(expected, "failover", &run, &printed);
    }
}

fn command_line(call: &FailoverCall) -> String {
    let mut line = "understudy failover".to_owned();
    line.extend(call.to.iter().map(|name| format!(" --to {name}")));
    let flags = [
        (call.primary_lost, " --primary-lost"),
        (call.accept_loss, " --accept-loss"),
        (call.dry_run, " --dry-run"),
    ];
    line.extend(flags.into_iter().filter_map(|(is_set, flag)| is_set.then_some(flag)));
    line
}
