//! Checks this promise of `docs/guarantees.md`: "After a failed write or sync, a full disk included, a node
//! refuses writes until it is restarted."

use std::path::Path;
use std::time::Duration;

use crate::story::{Check, Entry, EventKind, NodeId, Story, Violation};
use crate::tally::AckedWrite;

const PROMISE: &str = "after a failed write or sync a node stops writing";

/// The time that a node gets to react, since the task that learns of the failure must first be scheduled.
const REACTION: Duration = Duration::from_millis(1);

/// The files whose failed writes do not halt a node: "the small files of triggers' cursors and backups'
/// positions are simply written again."
const WRITTEN_AGAIN: [&str; 2] = ["bulletin", "backups"];

pub(super) fn check(
    story: &Story,
    acked: &[AckedWrite],
    tell_write: impl Fn(usize) -> Vec<Entry>,
) -> Check {
    for write in acked {
        let mut failed = failed_writes(story, write.node, write.time);
        if let Some((_, file)) = failed.find(|(time, _)| *time + REACTION < write.started) {
            let name = story.name(write.node);
            let evidence = format!("{name} acknowledged a write after one to {file} had failed");
            let violation = Violation::new(PROMISE, evidence, write.time).about([write.node]);
            return Err(violation.telling(tell_write(write.number)));
        }
    }
    Ok(())
}

/// The failed writes that must have halted the process which the node runs at `time`, each with its file.
pub(super) fn failed_writes(
    story: &Story,
    node: NodeId,
    time: Duration,
) -> impl Iterator<Item = (Duration, &str)> {
    let before = story.of(node).rev().skip_while(move |event| event.time > time);
    before.take_while(|it| !matches!(it.what, EventKind::Down)).filter_map(|event| {
        let EventKind::WriteFailed(file) = &event.what else { return None };
        let stem = Path::new(file).file_stem().unwrap_or_default();
        WRITTEN_AGAIN.iter().all(|name| stem != *name).then_some((event.time, file.as_str()))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_write_halts_a_node_until_a_restart() {
        let time = Duration::from_secs(5);
        let acked = [AckedWrite {
            number: 0,
            node: NodeId(0),
            started: time,
            time,
            fate: crate::tally::Fate::Kept,
        }];
        let failed = (3, 0, EventKind::WriteFailed("journal".to_owned()));
        assert!(
            check(
                &Story::made_of([failed.clone(), (4, 0, EventKind::Down)]),
                &acked,
                |_| Vec::new()
            )
            .is_ok()
        );
        assert!(check(&Story::made_of([failed]), &acked, |_| Vec::new()).is_err());
    }
}
