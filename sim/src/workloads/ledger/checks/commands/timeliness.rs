//! A restore to a time is refused "if that point is missing", and a backup covers time only "up to the last
//! word that its node has had from the primary". So a successful restore has the writes that clients saw
//! acknowledged before that time, whichever member the backup came from. It has no write that began after
//! that time.

use std::time::Duration;

use understudy::marks::Mark;

use super::reads::all_entries;
use crate::scenario::Topology;
use crate::stage::{Commands, Restoration};
use crate::story::{Check, NodeId, Role, Story, seconds};
use crate::workloads::ledger::{LedgerHistory, Write, WriteId};
use crate::world::simulated::CLOCK_SKEW;

const PROMISE: &str = "a restore to a time has what was acknowledged by then, and nothing later";

pub(super) fn check(
    story: &Story,
    topology: &Topology,
    history: &LedgerHistory,
    commands: &Commands,
    restoration: Restoration,
) -> Check {
    let restore = restoration.restore;
    // Commit times come from the servers' clocks, so the check needs those clocks to be right.
    let has_true_clocks = !story.nodes().any(|node| story.has_wrong_clock(node, restore.run.ended));
    let Some(time) = restore.time.filter(|_| has_true_clocks) else { return Ok(()) };
    let backups = || commands.backups_behind(restore);
    let taken_by = backups().map(|backup| backup.run.ended).max().unwrap_or_default();
    let held = all_entries(restoration.contents);
    let fail = |id, did: String| {
        let violation =
            commands.blame(PROMISE, story, restore, format!("to {} {did}", seconds(time)));
        Err(violation.telling(history.tell_write(story, id, None)))
    };

    let mut writes =
        history.writes.iter().enumerate().map(|(index, write)| (WriteId(index), write));
    if let Some((id, write)) =
        writes.find(|(id, it)| held.contains(id) && it.started > time + CLOCK_SKEW)
    {
        return fail(id, format!("has {id}, which began at {}", seconds(write.started)));
    }
    for (id, write) in
        history.acknowledged().filter(|(id, it)| !held.contains(id) && it.ended + CLOCK_SKEW < time)
    {
        let members = topology.cluster_of(write.node);
        if backups().all(|backup| members.contains(&backup.source))
            && had_no_rival(story, &members, write, taken_by)
        {
            return fail(
                id,
                format!("lacks {id}, which was acknowledged at {}", seconds(write.ended)),
            );
        }
    }
    Ok(())
}

/// Whether the write's node was the only primary from the write until `end`, and kept its history.
/// Otherwise the backup may have followed a history without the write: "A primary that is cut off serves
/// stale reads until it hears of its successor", and it serves stale backups too.
fn had_no_rival(story: &Story, members: &[NodeId], write: &Write, end: Duration) -> bool {
    let during = write.started..=end;
    let led = |&node: &NodeId| {
        story.was_primary(node, write.started)
            || story
                .standings(node)
                .any(|(at, it)| it.role == Role::Primary && during.contains(&at))
    };
    !members.iter().filter(|node| **node != write.node).any(led)
        && !story.lost_disk(write.node, during.clone())
        && !story.may_have_hit(write.node, &[Mark::SnapshotInstalled], during.clone())
}
