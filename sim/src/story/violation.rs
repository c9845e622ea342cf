//! A broken promise, with the story of what it is about.

use std::time::Duration;

use serde::Serialize;

use super::{Complaint, NodeId, Story, as_seconds, background};

const ENTRY_LETTERS: usize = 300;

/// A broken promise.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Violation {
    /// What should have held. Two runs fail in the same way if this is equal.
    pub promise: &'static str,
    pub evidence: String,
    #[serde(rename = "at_secs", serialize_with = "as_seconds")]
    pub time: Duration,
    /// What led to it. Recording the violation adds the run's events, and sorts the entries by time.
    pub story: Vec<Entry>,
    /// The nodes whose events belong in the story. If there are none, those of every node do.
    #[serde(skip)]
    nodes: Vec<NodeId>,
}

/// A checker's result.
pub(crate) type Check = Result<(), Violation>;

/// One line of a violation's story.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub(crate) struct Entry {
    #[serde(rename = "at_secs", serialize_with = "as_seconds")]
    pub time: Duration,
    /// A node's name, or that of a restored backup, which is no node of the run.
    pub node: String,
    pub kind: EntryKind,
    pub text: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, strum::IntoStaticStr)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub(crate) enum EntryKind {
    Request,
    Reply,
    /// The node showed what the story is about.
    Seen,
    /// The node was asked, and did not show it.
    Missing,
    /// A fault, a change of role or another event of the run.
    Event,
}

impl Violation {
    pub fn new(promise: &'static str, evidence: String, time: Duration) -> Violation {
        Violation { promise, evidence, time, story: Vec::new(), nodes: Vec::new() }
    }

    /// Adds entries to the story, such as those that a workload makes of one write.
    pub fn telling(mut self, entries: impl IntoIterator<Item = Entry>) -> Violation {
        for entry in entries {
            if !self.story.contains(&entry) {
                self.story.push(entry);
            }
        }
        self
    }

    /// Narrows the events in the story to those of `nodes`.
    pub fn about(mut self, nodes: impl IntoIterator<Item = NodeId>) -> Violation {
        self.nodes.extend(nodes);
        self
    }

    /// The same evidence and story, for another promise.
    pub fn breaking(self, promise: &'static str) -> Violation {
        Violation { promise, ..self }
    }

    /// Adds the events that led up to the story's entries, and those that came between them.
    pub(super) fn among_events(self, story: &Story) -> Violation {
        let times = || self.story.iter().map(|entry| entry.time).chain([self.time]);
        let period = times().min().unwrap_or_default()..=times().max().unwrap_or_default();
        let events = background::around(story, &self.nodes, &period, self.time);
        let entries =
            events.into_iter().map(|it| story.entry(EntryKind::Event, it.node, it.time, it.text));
        let mut violation = self.telling(entries);
        violation.story.sort_by_key(|entry| entry.time);
        violation
    }
}

impl Complaint {
    /// The request and how it ended, for a violation's story.
    pub fn tell(&self, story: &Story) -> [Entry; 2] {
        let Complaint { node, started, ended, client, request, trouble, .. } = self;
        [
            story.entry(
                EntryKind::Request,
                *node,
                *started,
                format!("{client} sends `{}`", request.trim()),
            ),
            story.entry(EntryKind::Reply, *node, *ended, format!("{client} gets: {trouble}")),
        ]
    }
}

impl Story {
    pub fn entry(&self, kind: EntryKind, node: NodeId, time: Duration, text: String) -> Entry {
        Entry { time, node: self.name(node).to_owned(), kind, text: one_line(&text, ENTRY_LETTERS) }
    }
}

/// Joins the lines of `text`, and leaves out its middle if it has more than so many letters. The end of a
/// long reply matters as much as its start, since a ledger's newest entries are there. Control characters
/// are escaped, so that a server's text cannot drive a terminal.
pub(crate) fn one_line(text: &str, letters_max: usize) -> String {
    let text = text.trim_end();
    let excess = text.chars().count().saturating_sub(letters_max);
    let head = letters_max - letters_max / 3;
    let mut line = String::new();
    for (place, letter) in text.chars().enumerate() {
        match letter {
            _ if place == head && excess > 0 => line.push('…'),
            _ if place > head && place - head < excess => {}
            '\n' => line.push_str("; "),
            _ if letter.is_control() => line.extend(letter.escape_default()),
            _ => line.push(letter),
        }
    }
    line
}

/// Rows as evidence prints them: `(1, a), (2, b)`.
pub(crate) fn rows_in_words(rows: &[Vec<String>]) -> String {
    let each = Vec::from_iter(rows.iter().map(|row| format!("({})", row.join(", "))));
    if each.is_empty() { "no rows".to_owned() } else { one_line(&each.join(", "), 2000) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_is_bounded_and_has_no_control_characters() {
        assert_eq!(one_line("a\nb\x1b[2J\n", 9), "a; b\\u{1b}[2J");
        assert_eq!(one_line("aébcdé", 3), "aé…é");
    }
}
