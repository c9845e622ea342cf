//! The `understudy failover` command, run on a node's machine.

use std::cell::RefCell;
use std::time::Duration;

use understudy::notices::Notice;
use understudy::admin::{Failover, FailoverEvent};

use super::{AS_SCRIPTED, Stage};
use crate::scenario::FailoverCall;
use crate::story::{Answer, Call, NodeId, What};

const PATIENCE: Duration = Duration::from_secs(120);

impl Stage<'_> {
    pub(super) async fn fail_over(&self, step: usize, node: NodeId, call: &FailoverCall) {
        let address = |node: NodeId| self.topology[node].http_address();
        let to = call.to.as_ref().map(|name| address(self.scenario.node(name)).to_string());
        let &FailoverCall { primary_lost, accept_loss, .. } = call;
        let command = Failover { member: address(node), to, primary_lost, accept_loss };
        let limit = call
            .interrupt_within
            .map_or(PATIENCE, |span| self.dice(&format!("interruption {step}")).up_to(span.0));

        // Each role change goes into the story as the statement that it stands for, so that the
        // checkers judge it like any operator's.
        let (pending, printed) = (RefCell::new(None), RefCell::new(String::new()));
        let conclude = |answer| {
            if let Some((node, outset, request)) = pending.take() {
                let (calm, in_reach) = self.conditions(node, &outset);
                let started = outset.time.saturating_sub(self.recorder.read(|story| story.slack));
                let call =
                    Call { calm, in_reach, ..Call::new(Some(step), started, request, answer) };
                self.record(node, What::Call(call));
            }
        };
        let tell = |event: FailoverEvent| {
            printed.borrow_mut().push_str(&event.to_string());
            match event {
                FailoverEvent::Calling(called, request) => {
                    conclude(Answer::Error("it was overtaken".to_owned().into()));
                    let node = self.nodes().find(|&node| address(node) == called);
                    pending.replace(node.map(|node| (node, self.outset(node), request)));
                }
                FailoverEvent::Called(warnings) if warnings.is_empty() => conclude(Answer::Done),
                FailoverEvent::Called(warnings) => {
                    conclude(Answer::Warning(warnings.join("; ").into()))
                }
                FailoverEvent::Note(note) if note == Notice::NothingLost.to_string() => {
                    self.recorder.vouch_for(step)
                }
                FailoverEvent::Note(_) => {}
            }
        };
        let ended = self.world.timeout(limit, self.world.fail_over(node, command, &tell));
        let ended = ended.await.flatten();
        conclude(match &ended {
            Some(Err(error)) if !error.is_uncertain => Answer::Error(error.message.clone().into()),
            _ => Answer::Silence("the command ended first".to_owned()),
        });

        let (printed, phrase) = (printed.take(), call.prints.as_deref().unwrap_or_default());
        let mismatch = match (ended, &call.error) {
            _ if call.any_outcome || call.interrupt_within.is_some() => return,
            (Some(Ok(())), None) if printed.contains(phrase) => return,
            (Some(Err(error)), Some(phrase)) if error.message.contains(phrase) => return,
            (Some(Ok(())), None) => format!("expected it to print `{phrase}`"),
            (Some(Ok(())), Some(phrase)) => format!("expected an error with `{phrase}`"),
            (Some(Err(error)), _) => format!("it failed: {}", error.message),
            (None, _) => "it did not run to its end".to_owned(),
        };
        self.violate(
            AS_SCRIPTED,
            format!("`understudy failover` on {}: {mismatch}\n{printed}", self.name(node)),
        );
    }
}
