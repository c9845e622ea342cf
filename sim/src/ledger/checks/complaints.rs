//! Every error that the workload gets has a cause. Otherwise a statement that the engine had
//! stopped understanding would quietly test nothing, and a false alarm of damage would pass.

use crate::ledger::clients::{OUTCOME_UNKNOWN, READ_ONLY, UNKNOWN_DATABASE, UNKNOWN_TABLE};
use crate::ledger::{Complaint, History};
use crate::story::{Check, Harm, Story, Violation, What};

const PROMISE: &str = "a valid statement fails only for a reason, and names it";

const LOCK_WAIT_TIMEOUT: u16 = 1205;
const INTERRUPTED: u16 = 1317;
/// A read waited for a quorum, which only a fault keeps away.
const IN_DOUBT: u16 = 3024;
const ORDINARY: [u16; 6] =
    [UNKNOWN_DATABASE, UNKNOWN_TABLE, OUTCOME_UNKNOWN, LOCK_WAIT_TIMEOUT, READ_ONLY, INTERRUPTED];

pub(super) fn check(story: &Story, history: &History) -> Check {
    for Complaint { node, time, sql, code, message } in &history.complaints {
        let suffered = |kind| story.harms(*node).any(|(at, harm)| at <= *time && harm == kind);
        let explained = match message.contains("damaged") {
            // It says why each standby is missing.
            true if message.contains("Missing:") => {
                story.nodes().any(|any| story.was_flipped(any, *time))
            }
            true => story.was_flipped(*node, *time),
            false if *code == IN_DOUBT => story
                .events
                .iter()
                .any(|event| matches!(event.what, What::Fault { .. }) && event.time <= *time),
            false => ORDINARY.contains(code) || suffered(Harm::Errors),
        };
        if !explained {
            let evidence = format!("`{sql}` on {}: error {code}: {message}", story.name(*node));
            return Err(Violation { promise: PROMISE, evidence, time: *time });
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::story::NodeId;

    fn verdict(harm: Option<Harm>, code: u16, message: &str) -> Check {
        let (time, sql, message) = (Duration::from_secs(2), String::new(), message.to_owned());
        let complaints = vec![Complaint { node: NodeId(0), time, sql, code, message }];
        let story = Story::made_of(harm.map(|harm| (1, 0, What::DiskHarmed(harm))));
        check(&story, &History { complaints, ..History::default() })
    }

    #[test]
    fn an_unusual_error_needs_a_fault_that_explains_it() {
        assert!(verdict(None, READ_ONLY, "app is read-only").is_ok());
        assert!(verdict(Some(Harm::Errors), 1105, "No space left").is_ok());
        assert!(verdict(Some(Harm::FlippedBit), 1105, "page 3 is damaged").is_ok());
        assert!(verdict(None, IN_DOUBT, "cannot tell yet").is_err());
        assert!(verdict(None, 1064, "syntax error").is_err());
        assert!(verdict(Some(Harm::Errors), 1105, "page 3 is damaged").is_err());
        assert!(verdict(Some(Harm::FlippedBit), 1105, "malformed").is_err());
    }
}
