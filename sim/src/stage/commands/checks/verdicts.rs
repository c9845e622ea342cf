//! `verify` "exits with 1 on a difference". Every copy "hashes its state at exactly that record while
//! writes go on", so neither lag nor a fault is a reason to report a difference. A node that lags or fails
//! is merely left out of the comparison.

use understudy::admin::Finding;

use crate::stage::commands::record::{Commands, VerifyRun};
use crate::story::{Check, Story, Violation};

const PROMISE: &str = "verify reports a difference where there is one, and nowhere else";

pub(super) fn check(story: &Story, commands: &Commands) -> Check {
    for VerifyRun { node, time, verdict, has_difference } in &commands.verifications {
        let mut problems = verdict.iter().flat_map(|verdict| &verdict.problems);
        let did = match (problems.find(|it| matches!(it, Finding::Difference(_))), has_difference) {
            (Some(difference), false) => format!("says: {difference}"),
            (None, true) => "finds no difference".to_owned(),
            (Some(_), true) | (None, false) => continue,
        };
        let evidence = format!("`understudy verify` on {} {did}", story.name(*node));
        return Err(Violation::new(PROMISE, evidence, *time));
    }
    Ok(())
}
