//! What the ledger tells of backups, restores and imports, one checker in each file. The sentences
//! that they cite are in `docs/operations.md`.

mod completeness;
mod cut;
mod imports;
mod reads;
mod timeliness;

pub(crate) use self::reads::with_restores;
use crate::scenario::Topology;
use crate::stage::Commands;
use crate::story::{Check, Story};
use crate::workloads::ledger::{FinalState, LedgerHistory};

pub(crate) fn all(
    story: &Story,
    topology: &Topology,
    history: &LedgerHistory,
    ending: Option<&FinalState>,
    commands: &Commands,
) -> Vec<Check> {
    let mut checks = Vec::new();
    checks.extend(ending.map(|ending| imports::check(story, topology, history, ending, commands)));
    if let Some((story, history)) = with_restores(story, topology, history, commands) {
        checks.extend(super::all(&story, topology, &history, None));
    }
    for restoration in commands.restorations() {
        checks.extend([
            completeness::check(story, history, commands, restoration),
            cut::check(story, commands, restoration),
            timeliness::check(story, topology, history, commands, restoration),
        ]);
    }
    checks
}
