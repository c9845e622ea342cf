//! What the commands promise under any workload, one checker in each file. The sentences that they
//! cite are in `docs/operations.md`.

mod endpoint;
mod fidelity;
mod interruption;
mod restorable;
#[cfg(test)]
mod tests;
mod verdicts;
mod wholeness;

use super::record::{Commands, RestoreRun};
use crate::story::{Check, Story};

pub(super) fn all(story: &Story, commands: &Commands) -> Vec<Check> {
    let of_restores: [fn(&Story, &Commands, &RestoreRun) -> Check; 2] =
        [restorable::check, interruption::check];
    let mut checks = vec![wholeness::check(story, commands), verdicts::check(story, commands)];
    for restore in &commands.restores {
        checks.extend(of_restores.map(|check| check(story, commands, restore)));
    }
    for restoration in commands.restorations() {
        checks.push(endpoint::check(story, commands, restoration));
        checks.push(fidelity::check(story, commands, restoration));
    }
    checks
}
