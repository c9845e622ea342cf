//! A consumer that applies a trigger's events must end with the source's ledger, except for the gaps that
//! were announced.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde_json::Value;

use crate::story::{Check, Entry, NodeId, Violation};
use crate::workloads::ledger::WriteId;

const WHOLE: &str = "every event is one whole JSON object";
const COMPLETE: &str = "a trigger delivers every change, or announces the gap";
const ORDERED: &str = "a trigger delivers in order, and announces each rewind";

/// All that one trigger has published.
pub(crate) struct Feed {
    pub name: String,
    /// The nodes that have the trigger.
    pub nodes: Vec<NodeId>,
    /// The events: one stream for a Kafka topic, or one for the file of each member.
    pub streams: Vec<Vec<Vec<u8>>>,
    /// Whether a single node published all events, and never lost its cursor. Otherwise a node that was cut
    /// off, or has lost its disk, may have published events from a losing fork, and no node can announce
    /// their rewind.
    pub has_one_cursor: bool,
    /// Whether a node with this trigger may have had its log replaced or cut, which explains a gap.
    pub may_have_gaps: bool,
}

#[cfg(test)]
impl Feed {
    /// The events of a single node, whose gaps need no cause.
    pub fn of(events: impl Iterator<Item = Vec<u8>>) -> Feed {
        Feed {
            name: String::new(),
            nodes: Vec::new(),
            streams: vec![events.collect()],
            has_one_cursor: true,
            may_have_gaps: true,
        }
    }
}

enum FeedEvent {
    Insert { position: u64, entry: String },
    Rewind { position: u64 },
    Gap { first: u64, last: u64 },
    Other,
}

fn parse(bytes: &[u8]) -> Option<FeedEvent> {
    let event: Value = serde_json::from_slice(bytes).ok()?;
    let position = event["position"].as_u64()?;
    Some(match event["operation"].as_str()? {
        "insert" if event["key"]["place"] != event["after"]["place"] => return None,
        "insert" => {
            FeedEvent::Insert { position, entry: event["after"]["entry"].as_str()?.to_owned() }
        }
        "rewind" => FeedEvent::Rewind { position },
        "gap" => FeedEvent::Gap { first: event["first_position"].as_u64()?, last: position },
        _ => FeedEvent::Other,
    })
}

/// What a consumer holds: entries by position, and the ranges that it was told are missing.
#[derive(Default)]
struct EntryConsumer {
    entries: BTreeMap<u64, String>,
    gaps: Vec<(u64, u64)>,
}

impl EntryConsumer {
    /// An error has the entry that is out of order, and what is wrong with it.
    fn take(&mut self, event: &FeedEvent) -> Result<(), (String, String)> {
        match *event {
            FeedEvent::Insert { position, ref entry } => {
                let is_late = self.entries.range(position + 1..).next().is_some()
                    && !self.gaps.iter().any(|&(first, last)| (first..=last).contains(&position));
                match self.entries.insert(position, entry.clone()) {
                    Some(old) if old != *entry => {
                        return Err((entry.clone(), format!("replaces {old}")));
                    }
                    None if is_late => {
                        return Err((entry.clone(), "comes after a later change".into()));
                    }
                    _ => {}
                }
            }
            FeedEvent::Rewind { position } => {
                self.entries.split_off(&(position + 1));
                self.gaps.retain(|&(first, _)| first <= position);
                self.gaps.iter_mut().for_each(|(_, last)| *last = position.min(*last));
            }
            FeedEvent::Gap { first, last } => self.gaps.push((first, last)),
            FeedEvent::Other => {}
        }
        Ok(())
    }

    /// The first entry of `ledger` that the consumer lacks, and that no announced gap between its
    /// neighbours explains.
    fn first_missing<'a>(&self, ledger: &'a [String]) -> Option<&'a String> {
        let positions: BTreeMap<_, _> =
            self.entries.iter().map(|(at, entry)| (entry, *at)).collect();
        let position = |entry: &String| positions.get(entry).copied();
        let mut before = 0;
        let mut runs = ledger
            .chunk_by(|one, next| position(one).is_none() && position(next).is_none())
            .peekable();
        while let Some(run) = runs.next() {
            let after = runs.peek().and_then(|next| position(&next[0])).unwrap_or(u64::MAX);
            match position(&run[0]) {
                Some(at) => before = at,
                None if self.gaps.iter().any(|&(first, last)| first < after && last > before) => {}
                None => return Some(&run[0]),
            }
        }
        None
    }
}

pub(super) fn check(
    feed: &Feed,
    ledger: &[WriteId],
    time: Duration,
    tell_write: impl Fn(WriteId) -> Vec<Entry>,
) -> Check {
    let fail = |promise, what: String| {
        Violation::new(promise, format!("from {}, {what}", feed.name), time)
            .about(feed.nodes.clone())
    };
    let blame = |promise, entry: &str, what: &str| {
        let told = WriteId::parse(entry).into_iter().flat_map(&tell_write);
        fail(promise, format!("{entry} {what}")).telling(told)
    };
    let ledger: Vec<String> = ledger.iter().map(WriteId::to_string).collect();
    let survivors = BTreeSet::from_iter(&ledger);
    let read = |bytes: &Vec<u8>| {
        parse(bytes).ok_or_else(|| fail(WHOLE, format!("{:.200}", String::from_utf8_lossy(bytes))))
    };
    let events = feed.streams.iter().flatten().map(read).collect::<Result<Vec<_>, _>>()?;
    let is_void = |event: &&FeedEvent| match event {
        FeedEvent::Insert { entry, .. } => !survivors.contains(entry),
        other => matches!(other, FeedEvent::Rewind { .. }),
    };
    let is_one_story = feed.has_one_cursor
        || (feed.streams.len() == 1 && !events.iter().any(|event| is_void(&event)));
    let mut consumer = EntryConsumer::default();
    for event in events.iter().filter(|event| is_one_story || !is_void(event)) {
        if let Err((entry, flaw)) = consumer.take(event)
            && is_one_story
        {
            return Err(blame(ORDERED, &entry, &flaw));
        }
    }
    if let Some(entry) = consumer.entries.values().find(|entry| !survivors.contains(entry)) {
        return Err(blame(ORDERED, entry, "is not in the ledger, and was never taken back"));
    }
    if let Some((first, last)) = consumer.gaps.first().filter(|_| !feed.may_have_gaps) {
        return Err(fail(COMPLETE, format!("nothing explains the gap from {first} to {last}")));
    }
    let missing = consumer.first_missing(&ledger);
    missing.map_or(Ok(()), |entry| Err(blame(COMPLETE, entry, "never came")))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// The promise that the events in `sketch` break, if any. `3=1` inserts `w1` at position 3, `<3`
    /// rewinds to position 3, and `3-4` is a gap.
    fn broken(sketch: &str) -> Option<&'static str> {
        let event = |word: &str| {
            let (left, right) = word.split_once(['=', '<', '-']).unwrap_or_default();
            let first = left.parse::<u64>().ok();
            let second = right.parse::<u64>().ok();
            let event = match word {
                _ if word.contains('=') => {
                    json!({"operation": "insert", "position": first, "after": {"entry": format!("w{right}")}})
                }
                _ if word.contains('<') => json!({"operation": "rewind", "position": second}),
                _ => json!({"operation": "gap", "first_position": first, "position": second}),
            };
            event.to_string().into_bytes()
        };
        let feed = Feed::of(sketch.split(' ').map(event));
        check(&feed, &[0, 1, 2].map(WriteId), Duration::ZERO, |_| Vec::new())
            .err()
            .map(|broken| broken.promise)
    }

    #[test]
    fn repeats_gaps_and_rewinds_pass_only_as_announced() {
        for sound in ["1=0 2=1 1=0 2=1 3=2", "1=0 2-2 3=2", "1=0 2=9 <1 2=1 3=2"] {
            assert_eq!(broken(sound), None, "{sound}");
        }
        for (sketch, promise) in [
            ("1=0 3=2", COMPLETE),
            ("1=0 3=2 4-5", COMPLETE),
            ("1=0 3=2 2=1", ORDERED),
            ("1=0 2=9 2=1 3=2", ORDERED),
            ("1=0 2=9 3=1 4=2", ORDERED),
            ("1=0 torn", WHOLE),
        ] {
            assert_eq!(broken(sketch), Some(promise), "{sketch}");
        }
    }
}
