//! "A backup follows the log stream of any node, as a copy does." So what a restore holds is a read on
//! one more copy, and whatever holds for every read must hold for it.

use std::collections::{BTreeMap, BTreeSet};

use crate::scenario::{CrossClusterMode, Topology};
use crate::stage::{Commands, ServerContents};
use crate::story::{NodeId, Story};
use crate::workloads::ledger::{LedgerHistory, Read, WriteId, database_name};

/// The story and the history with a further node for each restore, which is read once. Such a node
/// has a name, and is a member of nothing. `None` if nothing was restored.
pub(crate) fn with_restores(
    story: &Story,
    topology: &Topology,
    history: &LedgerHistory,
    commands: &Commands,
) -> Option<(Story, LedgerHistory)> {
    commands.restorations().next()?;
    let mut story = story.clone();
    let mut history = history.clone();
    let databases = BTreeSet::from_iter(history.writes.iter().map(|write| write.database));
    // Of a receiver's databases, "two copies need not be at the same one".
    let receivers = topology.across_clusters(CrossClusterMode::Receiver);
    for restoration in commands.restorations() {
        let run = &restoration.restore.run;
        let node = NodeId(story.names.len());
        story.names.push(format!("a restore of the backup on {}", story.name(run.node)));
        let backups = || commands.backups_behind(restoration.restore);
        // Its source had given out all of it by the end of the last backup.
        let time =
            backups().map(|backup| backup.run.ended.min(run.ended)).max().unwrap_or_default();
        let is_one_state = !backups().any(|backup| receivers.contains(&backup.source));
        let mut companion = None;
        for &database in &databases {
            history.reads.push(Read {
                entries: entries(restoration.contents, database),
                balances: balances(restoration.contents, database),
                companion,
                ..Read::new(node, database, time)
            });
            companion = is_one_state.then(|| history.reads.len() - 1);
        }
    }
    Some((story, history))
}

/// What cannot be parsed becomes an entry that no write accounts for, so the checkers report it.
pub(super) fn entries(contents: &ServerContents, database: usize) -> Vec<WriteId> {
    let rows = table(contents, database, "ledger").into_iter().flatten();
    rows.map(|row| WriteId::parse(&row[1]).unwrap_or(WriteId(usize::MAX))).collect()
}

/// The entries of all ledgers.
pub(super) fn all_entries(contents: &ServerContents) -> BTreeSet<WriteId> {
    let ledgers = contents.dump.tables.iter().filter(|((_, table), _)| table == "ledger");
    ledgers.flat_map(|(_, rows)| rows).filter_map(|row| WriteId::parse(&row[1])).collect()
}

/// The ledger is created last, so before it the accounts may be incomplete.
fn balances(contents: &ServerContents, database: usize) -> Option<Vec<u64>> {
    table(contents, database, "ledger")?;
    let rows = table(contents, database, "accounts").into_iter().flatten();
    let by_id = BTreeMap::from_iter(rows.map(|row| (&row[0], row[1].parse().unwrap_or(u64::MAX))));
    Some(by_id.into_values().collect())
}

fn table<'a>(
    contents: &'a ServerContents,
    database: usize,
    name: &str,
) -> Option<&'a Vec<Vec<String>>> {
    contents.dump.tables.get(&(database_name(database), name.to_owned()))
}
