//! One checker in each file. They read the clients' history, never the engine's files or status.

mod atomicity;
pub(super) mod commands;
mod freshness;
mod order;
mod pauses;
mod permanence;
pub(super) mod provenance;
mod schema;
mod snapshots;
mod wallets;

use super::{FinalState, LedgerHistory, Read, WriteId};
use crate::scenario::Topology;
use crate::story::{Check, Story, Violation};

/// Runs the ledger's checkers. Without an `ending`, the checks that need the final state are left out.
pub(crate) fn all(
    story: &Story,
    topology: &Topology,
    history: &LedgerHistory,
    ending: Option<&FinalState>,
) -> Vec<Check> {
    let mut checks = vec![schema::check(story, history), provenance::check(story, history)];
    // The other checkers look up each entry's write, so they need every entry to be a known write.
    if checks[1].is_ok() {
        checks.extend([
            order::check(story, history),
            atomicity::check(story, history),
            wallets::check(story, history),
            pauses::check(story, topology, history),
            snapshots::check(story, topology, history),
        ]);
        if let Some(ending) = ending {
            checks.push(permanence::check(story, topology, history, ending));
            checks.push(freshness::check(story, topology, history, ending));
        }
    }
    checks
}

/// A violation whose evidence is that a read `did` something. Its story tells that read and the `writes`.
fn blame(
    promise: &'static str,
    story: &Story,
    history: &LedgerHistory,
    read: &Read,
    did: String,
    writes: &[WriteId],
) -> Violation {
    let evidence = format!("a read on {} {did}", story.name(read.node));
    let writes = writes.iter().flat_map(|id| history.tell_write(story, *id, Some(read.node)));
    Violation::new(promise, evidence, read.ended)
        .telling([history.tell_read(story, read)])
        .telling(writes)
}
