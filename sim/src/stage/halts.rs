//! Checks this promise of `docs/guarantees.md`: "After a failed write or sync, a full disk included, a node
//! refuses writes until it is restarted."

use std::path::Path;
use std::time::Duration;

use crate::story::{Check, Entry, EventKind, Story, Violation};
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
        let before = story.of(write.node).rev().skip_while(|event| event.time > write.time);
        let life = before.take_while(|it| !matches!(it.what, EventKind::Down));
        for event in life.filter(|event| event.time + REACTION < write.started) {
            if let EventKind::WriteFailed(file) = &event.what
                && !WRITTEN_AGAIN
                    .iter()
                    .any(|name| Path::new(file).file_stem().is_some_and(|stem| stem == *name))
            {
                let name = story.name(write.node);
                let evidence =
                    format!("{name} acknowledged a write after one to {file} had failed");
                let violation = Violation::new(PROMISE, evidence, write.time).about([write.node]);
                return Err(violation.telling(tell_write(write.number)));
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::story::NodeId;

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
