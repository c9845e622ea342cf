//! The stories of the ledger's writes and reads, for violations.

use super::{LedgerHistory, Read, WriteId, WriteOutcome, database_name};
use crate::story::{Entry, EntryKind, NodeId, Story, seconds};

/// How many nodes' reads the story of a write tells, and how often each may change its answer.
const NODES_TOLD: usize = 6;
const CHANGES_TOLD: usize = 4;
/// How many entries at the end of a ledger the story of a read names.
const ENTRIES_TOLD: usize = 3;

impl LedgerHistory {
    /// Who sent a write and what the reply was, and the reads that did and did not show it. In a large tree
    /// it tells of only some nodes, which include the write's own and `witness`.
    pub fn tell_write(&self, story: &Story, id: WriteId, witness: Option<NodeId>) -> Vec<Entry> {
        let Some(write) = self.writes.get(id.0) else { return Vec::new() };
        let client = &write.client;
        let destination = self.destination.clone().unwrap_or_else(|| database_name(write.database));
        let request = format!("{client} sends {id} to {destination}: {}", write.request);
        let outcome = match write.outcome {
            WriteOutcome::Acknowledged => "is acknowledged",
            WriteOutcome::Refused => "must not take effect",
            WriteOutcome::Unknown => "may or may not take effect",
        };
        let reply = format!("{id} {outcome}: {client} {}", write.reply);
        let mut entries = vec![
            story.entry(EntryKind::Request, write.node, write.started, request),
            story.entry(EntryKind::Reply, write.node, write.ended, reply),
        ];
        let mut nodes = Vec::from_iter((0..story.names.len()).map(NodeId));
        nodes.sort_by_key(|node| *node != write.node && Some(*node) != witness);
        let told = nodes.into_iter().map(|node| self.tell_sightings(story, id, node));
        entries.extend(told.filter(|it| !it.is_empty()).take(NODES_TOLD).flatten());
        entries.extend(self.final_looks.get(&id).cloned());
        entries
    }

    /// One entry for each series of reads on `node` that agree on whether the write is there.
    fn tell_sightings(&self, story: &Story, id: WriteId, node: NodeId) -> Vec<Entry> {
        let write = &self.writes[id.0];
        let reads = self.reads.iter().filter(|it| (it.node, it.database) == (node, write.database));
        let mut sightings = Vec::from_iter(reads.map(|read| (read, self.shows(read, id))));
        // It says nothing that a read lacks a write which had not ended when the read began.
        sightings.retain(|(read, is_shown)| *is_shown || read.started > write.ended);
        let entry = |series: &[(&Read, bool)]| {
            let (first, is_shown) = series[0];
            let (kind, verb) = match is_shown {
                true => (EntryKind::Seen, "shows"),
                false => (EntryKind::Missing, "lacks"),
            };
            let last = seconds(series[series.len() - 1].0.ended);
            let rest = match series.len() - 1 {
                0 => String::new(),
                1 => format!(", as does the next, at {last}"),
                more => format!(", as do the next {more}, until {last}"),
            };
            story.entry(kind, node, first.ended, format!("a read {verb} {id}{rest}"))
        };
        let mut entries = Vec::from_iter(sightings.chunk_by(|one, two| one.1 == two.1).map(entry));
        if entries.len() > CHANGES_TOLD {
            entries.drain(CHANGES_TOLD / 2..entries.len() - CHANGES_TOLD / 2);
        }
        entries
    }

    /// What a read found.
    pub fn tell_read(&self, story: &Story, read: &Read) -> Entry {
        let last = self.ledgers.backwards(read.ledger).take(ENTRIES_TOLD);
        let mut last = Vec::from_iter(last.map(|(_, id)| id.to_string()));
        last.reverse();
        let found = match self.ledgers.length(read.ledger) {
            0 if read.balances.is_none() => "no tables".to_owned(),
            0 => "an empty ledger".to_owned(),
            1..=ENTRIES_TOLD => format!("the ledger {}", last.join(", ")),
            length => format!("a ledger of {length} writes that ends {}", last.join(", ")),
        };
        let text = format!(
            "a read of {}, begun at {}, finds {found}",
            database_name(read.database),
            seconds(read.started)
        );
        story.entry(EntryKind::Reply, read.node, read.ended, text)
    }
}
