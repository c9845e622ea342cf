//! A broken promise, with the story of what it is about.

use std::time::Duration;

use serde::Serialize;
use understudy::marks::Mark;

use super::{Event, EventKind, Hit, NodeId, Story, as_seconds};

/// How many of the run's events a violation tells from before its own first entry, and from then on.
const EVENTS_BEFORE: usize = 6;
const EVENTS_DURING: usize = 12;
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
        let first = times().min().unwrap_or_default();
        let last = times().max().unwrap_or_default();
        let concerns =
            |node, time| time <= last && (self.nodes.is_empty() || self.nodes.contains(&node));
        let events = story.events.iter().filter(|it| concerns(it.node, it.time));
        let events = events.filter(|event| !is_first_start(story, event));
        let events = events.filter_map(|it| Some((it.time, it.node, it.what.narrate()?)));
        let hits = story.marks.iter().flat_map(|hits| hits.iter());
        let hits = hits.filter(|it| concerns(it.node, it.time));
        let hits = hits.filter_map(|it| Some((it.time, it.node, change_of_history(it)?.into())));
        let mut events = Vec::from_iter(events.chain(hits));
        events.sort_by_key(|(time, ..)| *time);
        events.dedup_by(|later, earlier| (later.1, &later.2) == (earlier.1, &earlier.2));
        let before = events.partition_point(|(time, ..)| *time <= first);
        let told = events.into_iter().take(before + EVENTS_DURING);
        let told = told.skip(before.saturating_sub(EVENTS_BEFORE));
        let mut violation = self.telling(
            told.map(|(time, node, text)| story.entry(EntryKind::Event, node, time, text)),
        );
        violation.story.sort_by_key(|entry| entry.time);
        violation
    }
}

fn is_first_start(story: &Story, event: &Event) -> bool {
    let is_down = |it: &Event| matches!(it.what, EventKind::Down) && it.time <= event.time;
    matches!(event.what, EventKind::Started) && !story.of(event.node).any(is_down)
}

/// Describes a mark at which a node's contents change other than by its log.
fn change_of_history(hit: &Hit) -> Option<&'static str> {
    match hit.mark {
        Mark::SnapshotInstalled => Some("installs a snapshot"),
        Mark::HistorySetAside => Some("sets its history aside"),
        Mark::CopySetAside => Some("sets its copy of a database aside"),
        Mark::FullSyncMerged => Some("merges a full sync from a peer"),
        _ => None,
    }
}

impl Story {
    pub fn entry(&self, kind: EntryKind, node: NodeId, time: Duration, text: String) -> Entry {
        Entry { time, node: self.name(node).to_owned(), kind, text: one_line(&text, ENTRY_LETTERS) }
    }
}

/// Joins the lines of `text`, and cuts it after so many letters. Control characters are escaped, so that
/// a server's text cannot drive a terminal.
pub(crate) fn one_line(text: &str, letters_max: usize) -> String {
    let mut line = String::new();
    for (place, letter) in text.trim_end().chars().enumerate() {
        match letter {
            _ if place == letters_max => return line + "…",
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
    fn a_story_has_the_nearest_events_of_its_nodes_in_order_of_time() {
        let repair =
            |second: u64| (second, second as usize % 2, EventKind::Repair(second.to_string()));
        let story = Story::made_of((0..100).map(repair));
        let second = Duration::from_secs;
        let request = story.entry(EntryKind::Request, NodeId(2), second(41), "asks".into());
        let violation = Violation::new("p", String::new(), second(90)).telling([request]);
        let told = violation.about([NodeId(0)]).among_events(&story).story;
        let times = Vec::from_iter(told.iter().map(|entry| entry.time.as_secs()));
        let expected = (30..=40).step_by(2).chain([41]).chain((42..=64).step_by(2));
        assert_eq!(times, Vec::from_iter(expected));
    }

    #[test]
    fn a_line_is_bounded_and_has_no_control_characters() {
        assert_eq!(one_line("a\nb\x1b[2J\n", 9), "a; b\\u{1b}[2J");
        assert_eq!(one_line("éééé", 3), "ééé…");
    }
}
