//! Repairs damaged nodes as the manual says, by wiping them. This applies to every way of replicating.

use std::time::Duration;

use understudy::notices::Notice;

use super::{OPERATOR_PATIENCE, Stage};
use crate::story::{EventKind, Message, NodeId, Story};
use crate::world::DiskChange;

impl<'a> Stage<'a> {
    /// Wipes each node that has a flipped bit, once some node has reported damage. Returns whether any node
    /// was wiped.
    pub(super) async fn replace_damaged_nodes(&'a self) -> bool {
        let mut damaged = Vec::new();
        for node in self.present(&Vec::from_iter(self.nodes())) {
            let flipped = self.recorder.read(|story| story.flipped_since(node, Duration::MAX));
            let Some(since) = flipped else { continue };
            // A copy that cannot catch up never gets to the final comparison, so it is read here to make it
            // meet its damage.
            let _kept_as_a_complaint = self.client(OPERATOR_PATIENCE).dump(node).await;
            damaged.extend(self.recorder.read(|story| was_named(story, since)).then_some(node));
        }
        self.wipe(&damaged, "it is damaged").await;
        !damaged.is_empty()
    }

    /// Empties the nodes' disks, all before any starts again.
    pub async fn wipe(&self, nodes: &[NodeId], reason: &str) {
        for &node in nodes {
            self.record(node, EventKind::Repair(format!("wipe, since {reason}")));
            self.replace_disk(node, DiskChange::Wipe);
        }
        for &node in nodes {
            self.start(node).await;
        }
    }
}

/// Whether any node has reported damage since `since`. If only replication has met the damage, the report
/// may be in the status of the node at the other end.
fn was_named(story: &Story, since: Duration) -> bool {
    let refusals = story.events.iter().filter_map(|event| match &event.what {
        EventKind::StartRefused(message) if event.time >= since => Some(message),
        _ => None,
    });
    let recent = story.complaints.iter().filter(|complaint| complaint.ended >= since);
    let names_it =
        |message: &Message| message.says(Notice::Damage) || message.says(Notice::ForeignFile);
    refusals.chain(recent.filter_map(|complaint| complaint.message())).any(names_it)
}
