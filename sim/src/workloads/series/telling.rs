//! The stories of writes, deletes and drops, for violations.

use super::history::{Cell, FinalRead, OperationOutcome, SeriesEffect, SeriesHistory};
use crate::story::{Entry, EntryKind, Story};

impl SeriesHistory {
    /// What evidence calls an operation. A write's number is also the value that it writes.
    pub fn name(&self, number: usize) -> String {
        match self.operations.get(number).map(|operation| &operation.effect) {
            Some(SeriesEffect::Remove { .. }) => format!("removal {number}"),
            _ => format!("write {number}"),
        }
    }

    /// Who sent an operation, and what the reply was.
    pub fn tell_operation(&self, story: &Story, number: usize) -> Vec<Entry> {
        let Some(operation) = self.operations.get(number) else { return Vec::new() };
        let name = self.name(number);
        let client = &operation.exchange.client;
        let request = format!("{client} sends {name}: {}", operation.exchange.request);
        let outcome = match operation.outcome {
            OperationOutcome::Acknowledged { peers: 0 } => "is acknowledged".to_owned(),
            OperationOutcome::Acknowledged { peers } => {
                format!("is acknowledged, with {peers} of the peers")
            }
            OperationOutcome::Refused => "must not take effect".to_owned(),
            OperationOutcome::Unknown => "may or may not take effect".to_owned(),
        };
        let reply = operation.exchange.reply.iter().map(|(time, reply)| {
            let text = format!("{name} {outcome}: {client} gets {reply}");
            story.entry(EntryKind::Reply, operation.node, *time, text)
        });
        let request = story.entry(EntryKind::Request, operation.node, operation.started, request);
        [request].into_iter().chain(reply).collect()
    }

    /// Like [`SeriesHistory::tell_operation`], and with how much of a write each node has in the end.
    pub fn tell_write(&self, story: &Story, number: usize) -> Vec<Entry> {
        let mut cells =
            Vec::from_iter(self.operations.get(number).iter().flat_map(|it| it.cells()));
        cells.sort();
        cells.dedup();
        let sighting = |FinalRead { node, time, cells: held }: &FinalRead| {
            let count = |holds: fn(usize, usize) -> bool| {
                cells
                    .iter()
                    .filter(|cell| held.get(cell).is_some_and(|it| holds(*it, number)))
                    .count()
            };
            let shown = count(|held, own| held == own);
            let mut text = format!(
                "the final read shows {shown} of the {} values of write {number}",
                cells.len()
            );
            if let replaced @ 1.. = count(|held, own| held != own) {
                text += &format!("; other writes have replaced {replaced}");
            }
            let kind = if shown > 0 { EntryKind::Seen } else { EntryKind::Missing };
            story.entry(kind, *node, *time, text)
        };
        let sightings = self.final_reads.iter().filter(|_| !cells.is_empty()).map(sighting);
        self.tell_operation(story, number).into_iter().chain(sightings).collect()
    }

    /// What each node has in `cell` in the end, with the writes that put it there and the last removal of it.
    pub fn tell_cell(&self, story: &Story, cell: &Cell) -> Vec<Entry> {
        let mut entries = Vec::new();
        for FinalRead { node, time, cells } in &self.final_reads {
            let (kind, held) = match cells.get(cell) {
                Some(&number) => {
                    entries.extend(self.tell_operation(story, number));
                    (EntryKind::Seen, format!("the value of write {number}"))
                }
                None => (EntryKind::Missing, "nothing".to_owned()),
            };
            entries.push(story.entry(
                kind,
                *node,
                *time,
                format!("the final read shows {held} in {cell}"),
            ));
        }
        let removal = self.operations.iter().rposition(|operation| operation.removes(cell));
        entries.extend(removal.into_iter().flat_map(|number| self.tell_operation(story, number)));
        entries
    }
}
