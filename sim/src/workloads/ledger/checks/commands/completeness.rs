//! A successful run of `backup` "has every write that the node had acknowledged or shown when it began",
//! unless the node has since lost the write, with its disk or at a fork.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use understudy::admin::RestorePoint;
use understudy::marks::Mark;

use super::reads::all_entries;
use crate::stage::{Commands, Restoration};
use crate::story::{Check, Excuse, Story, seconds};
use crate::workloads::ledger::LedgerHistory;

const PROMISE: &str = "a backup has all that its source had acknowledged or shown when it began";

pub(super) fn check(
    story: &Story,
    history: &LedgerHistory,
    commands: &Commands,
    restoration: Restoration,
) -> Check {
    let Restoration { restore, restored, contents } = restoration;
    if restore.point != RestorePoint::Latest {
        return Ok(());
    }
    let held = all_entries(contents);
    // A later chain may be of another history.
    for (backup, _) in
        commands.promises_to(restore).filter(|(_, span)| span.chain == restored.from.chain)
    {
        let source = backup.source;
        let run = &backup.run;
        // When the last request that showed each write on the source began.
        let mut last_shown = vec![None; history.writes.len()];
        for (id, write) in
            history.acknowledged().filter(|(_, it)| it.node == source && it.ended < run.started)
        {
            last_shown[id.0] = Some((id, write.started));
        }
        let reads = history.reads.iter().filter(|it| it.node == source && it.ended < run.started);
        let mut reads = Vec::from_iter(reads);
        reads.sort_by_key(|read| Reverse(read.started));
        // What a later read has shown need not be looked at again.
        let mut visited = BTreeSet::new();
        for read in reads {
            let entries = history.ledgers.backwards(read.ledger);
            for (_, id) in entries.take_while(|(ledger, _)| visited.insert(*ledger)) {
                if let Some(shown) = last_shown.get_mut(id.0) {
                    *shown = Some((id, read.started)).max(*shown);
                }
            }
        }
        for (id, asked) in last_shown.into_iter().flatten().filter(|(id, _)| !held.contains(id)) {
            // A node serves its old history from the time it installs a snapshot until it sets that history
            // aside, so either mark counts.
            let rewinds = [
                Mark::SnapshotInstalled,
                Mark::HistorySetAside,
                Mark::TailKept,
                Mark::CopySetAside,
            ];
            let excuse = if story.lost_disk(source, asked..=run.ended) {
                Some(Excuse::TakenBackWithTheDisk)
            } else {
                story
                    .may_have_hit(source, &rewinds, asked..=run.ended)
                    .then_some(Excuse::TakenBackAtAFork)
            };
            if !story.excuses.grant(excuse) {
                let name = story.name(source);
                let began = seconds(run.started);
                let did = format!("lacks {id}, which {name} had before the backup at {began}");
                let violation = commands.blame(PROMISE, story, restore, did);
                return Err(violation.telling(history.tell_write(story, id, Some(source))));
            }
        }
    }
    Ok(())
}
