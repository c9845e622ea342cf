//! A task that is applied twice, or after a gap, meets rows that are not what it expects, and fails.
//! So where nothing was skipped and nothing is in the way, a failure means one of the two.

use std::time::Duration;

use crate::story::{Check, NodeId, Story, Violation};

const PROMISE: &str = "a task takes effect exactly once, and fails only for a cause";
/// What a scenario can do to a receiver on purpose.
const CAUSES: [&str; 2] = ["of its own", "max_transaction_bytes"];

pub(in crate::ways::cross_cluster) struct FailedTask {
    pub node: NodeId,
    pub time: Duration,
    pub database: String,
    pub reason: String,
    /// It is the workload's, with which no scenario meddles.
    pub is_sound: bool,
}

pub(in crate::ways::cross_cluster) fn check(story: &Story, failures: &[FailedTask]) -> Check {
    for FailedTask { node, time, database, reason, is_sound } in failures {
        if *is_sound || !CAUSES.iter().any(|cause| reason.contains(cause)) {
            let evidence =
                format!("a task of {database} failed on {}: {reason}", story.name(*node));
            return Err(Violation { promise: PROMISE, evidence, time: *time });
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_failure_that_the_scenario_set_up_is_excused() {
        let verdict = |is_sound, reason: &str| {
            let (node, time, database, reason) =
                (NodeId(0), Duration::ZERO, "db".into(), reason.into());
            check(&Story::made_of([]), &[FailedTask { node, time, database, reason, is_sound }])
        };
        assert!(verdict(false, "this cluster has a database 'db' of its own").is_ok());
        assert!(verdict(true, "this cluster has a database 'db' of its own").is_err());
        assert!(verdict(false, "UNIQUE constraint failed").is_err());
    }
}
