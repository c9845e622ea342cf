//! "A backup follows the log stream of any node, as a copy does." So what a restore holds is a read on
//! one more copy, and whatever holds for every read must hold for it.

use std::collections::{BTreeMap, BTreeSet};

use crate::scenario::{CrossClusterMode, Topology};
use crate::stage::{Commands, ServerContents};
use crate::story::{NodeId, Story};
use crate::workloads::ledger::{LedgerHistory, Read, WriteId, database_name};

/// Returns the story and the history with one more node for each restore, and one read of each database on
/// that node. Such a node has a name, but belongs to no cluster. Returns `None` if nothing was restored.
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
    // A backup of a receiver may have its databases at different positions: "two copies need not be at the
    // same one".
    let receivers = topology.across_clusters(CrossClusterMode::Receiver);
    for restoration in commands.restorations() {
        let run = &restoration.restore.run;
        let node = NodeId(story.names.len());
        story.names.push(format!("a restore of the backup on {}", story.name(run.node)));
        let backups = || commands.backups_behind(restoration.restore);
        // The read is dated to the end of the last backup, by which time the source had sent all that the
        // restore holds.
        let time =
            backups().map(|backup| backup.run.ended.min(run.ended)).max().unwrap_or_default();
        let is_one_state = !backups().any(|backup| receivers.contains(&backup.source));
        let mut companion = None;
        for &database in &databases {
            let balances = balances(restoration.contents, database);
            let read = Read { balances, companion, ..Read::new(node, database, time) };
            let place = history.add_read(read, &entries(restoration.contents, database));
            companion = is_one_state.then_some(place);
        }
    }
    Some((story, history))
}

/// The entries of one restored ledger. A row that cannot be parsed becomes an entry that no write accounts
/// for, so the checkers report it.
pub(super) fn entries(contents: &ServerContents, database: usize) -> Vec<WriteId> {
    let rows = table(contents, database, "ledger").into_iter().flatten();
    rows.map(|row| WriteId::parse(&row[1]).unwrap_or(WriteId::GARBLED)).collect()
}

/// The entries of all ledgers.
pub(super) fn all_entries(contents: &ServerContents) -> BTreeSet<WriteId> {
    let ledgers = contents.dump.tables.iter().filter(|((_, table), _)| table == "ledger");
    ledgers.flat_map(|(_, rows)| rows).filter_map(|row| WriteId::parse(&row[1])).collect()
}

/// The restored balances, or `None` if there is no ledger. The ledger is created last, so until it exists,
/// the table `accounts` may be incomplete.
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
