//! A task that is applied twice, or after a gap, meets rows that it does not expect, and fails. So unless
//! the scenario has set up a cause, a failed task means that a task was repeated or missed.

use std::time::Duration;

use understudy::notices::Notice;

use crate::story::{Check, EntryKind, Message, NodeId, Story, Violation};

const PROMISE: &str = "a task takes effect exactly once, and fails only for a cause";
/// The reasons for a failed task that a scenario can cause on purpose.
const CAUSES: [Notice; 2] = [Notice::NameTaken, Notice::TooLarge];

pub(in crate::ways::cross_cluster) struct FailedTask {
    pub node: NodeId,
    pub time: Duration,
    pub database: String,
    pub reason: Message,
    /// Whether the database is one of the workload's. No scenario interferes with those, so their tasks
    /// must never fail.
    pub is_workload_database: bool,
}

pub(in crate::ways::cross_cluster) fn check(story: &Story, failures: &[FailedTask]) -> Check {
    for FailedTask { node, time, database, reason, is_workload_database } in failures {
        if *is_workload_database || !CAUSES.iter().any(|cause| reason.says(*cause)) {
            let evidence =
                format!("a task of {database} failed on {}: {reason}", story.name(*node));
            let text = format!("lists a failed task of {database}: {reason}");
            let listing = story.entry(EntryKind::Reply, *node, *time, text);
            return Err(Violation::new(PROMISE, evidence, *time).telling([listing]));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_failure_that_the_scenario_set_up_is_excused() {
        let verdict = |is_workload_database, reason: &str| {
            let node = NodeId(0);
            let time = Duration::ZERO;
            let database = "db".into();
            let reason = reason.to_owned().into();
            check(
                &Story::made_of([]),
                &[FailedTask { node, time, database, reason, is_workload_database }],
            )
        };
        assert!(verdict(false, &Notice::NameTaken.to_string()).is_ok());
        assert!(verdict(true, &Notice::NameTaken.to_string()).is_err());
        assert!(verdict(false, "UNIQUE constraint failed").is_err());
    }
}
