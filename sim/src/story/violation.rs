//! A broken promise, with the story of what it is about.

use std::time::Duration;

use serde::Serialize;

use super::{Complaint, NodeId, Story, Table, as_seconds, background, one_line};

const ENTRY_LETTERS: usize = 300;

/// A broken promise.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Violation {
    /// What should have held. Two runs fail in the same way if this is equal.
    pub promise: &'static str,
    pub evidence: String,
    #[serde(rename = "at_secs", serialize_with = "as_seconds")]
    pub time: Duration,
    /// The application's `never` query that has found rows, if that is what failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub never: Option<Box<BrokenRule>>,
    /// What led to it. Recording the violation adds the run's events, and sorts the entries by time.
    pub story: Vec<Entry>,
    /// The nodes whose events belong in the story. If there are none, those of every node do.
    #[serde(skip)]
    nodes: Vec<NodeId>,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct BrokenRule {
    pub name: String,
    #[serde(flatten)]
    pub table: Table,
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
        Violation { promise, evidence, time, never: None, story: Vec::new(), nodes: Vec::new() }
    }

    /// The name of the `never` query that has found rows. Each is a promise of its own.
    pub fn rule(&self) -> Option<&str> {
        self.never.as_ref().map(|rule| rule.name.as_str())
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
