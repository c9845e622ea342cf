//! A consumer that applies a trigger's events must end with the rows of the source's table. After a gap, it
//! knows only the rows that have changed since.
//!
//! The `delivery` checker needs an append-only ledger. This checker is for a table whose rows are updated
//! and deleted.

use std::collections::BTreeMap;
use std::time::Duration;

use serde_json::Value;

use super::{Feed, feeds};
use crate::client::{ClientError, Reply};
use crate::stage::{Client, Stage, UNKNOWN_DATABASE, UNKNOWN_TABLE};
use crate::story::{Check, NodeId, Violation};
use crate::ways::tree::plan::Plan;
use crate::workloads::series::PUBLISHED;

const PROMISE: &str = "a trigger's events add up to its table, less the gaps that it announced";

/// A row's cells by column name. NULL cells are left out, so that adding a column changes no row.
type Row = BTreeMap<String, String>;
/// A table's rows by rowid.
type MirrorRows = BTreeMap<String, Row>;

/// Checks each trigger on the time-series table, once the tree has caught up with `source`.
pub(in crate::ways::tree) async fn audit(
    stage: &Stage<'_>,
    plan: &Plan,
    client: &mut Client<'_>,
    source: NodeId,
) -> Result<Vec<Check>, ClientError> {
    let rows = match client.query(source, &format!("SELECT _rowid_, * FROM {PUBLISHED}")).await {
        Err(ClientError::Server { code: UNKNOWN_DATABASE | UNKNOWN_TABLE, .. }) => {
            MirrorRows::new()
        }
        reply => rows_of(&reply?),
    };
    let story = stage.recorder.story();
    let may_have_forked = story.lost_disk(source, ..);
    // If the log may have forked and a trigger had more than one cursor, no node could announce which
    // events are void. Such a trigger is not checked.
    let feeds =
        feeds(plan, stage, &story).into_iter().filter(|it| it.has_one_cursor || !may_have_forked);
    Ok(feeds.map(|feed| check(&feed, &rows, stage.world.now())).collect())
}

fn rows_of(reply: &Reply) -> MirrorRows {
    let row = |cells: &Vec<String>| {
        let named = reply.columns.iter().cloned().zip(cells.iter().cloned()).skip(1);
        (cells[0].clone(), named.filter(|(_, cell)| cell != "NULL").collect())
    };
    reply.rows.iter().map(row).collect()
}

fn check(feed: &Feed, table: &MirrorRows, time: Duration) -> Check {
    let verdict = MirrorConsumer::of(feed).and_then(|consumer| consumer.compare(feed, table));
    let evidence = |flaw| format!("from {}, {flaw}", feed.name);
    verdict.map_err(|flaw| Violation::new(PROMISE, evidence(flaw), time).about(feed.nodes.clone()))
}

#[derive(Default)]
struct MirrorConsumer {
    /// The events, by their log position and their index within that record.
    events: BTreeMap<(u64, u64), Value>,
    /// The first and last position of each announced gap.
    gaps: Vec<(u64, u64)>,
}

impl MirrorConsumer {
    fn of(feed: &Feed) -> Result<MirrorConsumer, String> {
        let mut consumer = MirrorConsumer::default();
        for bytes in feed.streams.iter().flatten() {
            let torn = || format!("{:.200} is no event", String::from_utf8_lossy(bytes));
            let event: Value = serde_json::from_slice(bytes).map_err(|_| torn())?;
            let number = |field: &str| event[field].as_u64().ok_or_else(torn);
            let position = number("position")?;
            match event["operation"].as_str().ok_or_else(torn)? {
                "gap" => consumer.gaps.push((number("first_position")?, position)),
                // With several cursors, a feed is checked only if the log has not forked. A rewind then
                // voids no event.
                "rewind" if !feed.has_one_cursor => {}
                "rewind" => consumer.rewind(position),
                _ => consumer.take((position, number("index")?), event, feed.has_one_cursor)?,
            }
        }
        Ok(consumer)
    }

    fn take(&mut self, place: (u64, u64), event: Value, is_ordered: bool) -> Result<(), String> {
        let is_late = self.events.range(place..).next().is_some()
            && !self.gaps.iter().any(|&(first, last)| (first..=last).contains(&place.0));
        match self.events.get(&place) {
            Some(old) if *old != event => Err(format!("{event} replaces {old}")),
            None if is_late && is_ordered => Err(format!("{event} comes after a later change")),
            _ => {
                self.events.insert(place, event);
                Ok(())
            }
        }
    }

    fn rewind(&mut self, position: u64) {
        self.events.split_off(&(position + 1, 0));
        self.gaps.retain(|&(first, _)| first <= position);
        self.gaps.iter_mut().for_each(|(_, last)| *last = position.min(*last));
    }

    fn compare(&self, feed: &Feed, table: &MirrorRows) -> Result<(), String> {
        let last_gap = self.gaps.iter().map(|&(_, last)| last).max();
        if let Some(last) = last_gap.filter(|_| !feed.may_have_gaps) {
            return Err(format!("nothing explains the gap that ends at {last}"));
        }
        // The last known row for each rowid. `is_whole` says whether the consumer knows every rowid of the
        // table.
        let mut known = BTreeMap::new();
        let mut is_whole = last_gap.is_none();
        for (_, event) in self.events.range((last_gap.map_or(0, |last| last + 1), 0)..) {
            if event["operation"] != "schema" {
                known.insert(event["key"]["rowid"].to_string(), row_of(&event["after"]));
            } else if event["columns"].is_null() {
                known = BTreeMap::new();
                is_whole = true;
            }
        }
        for rowid in known.keys().chain(table.keys().filter(|_| is_whole)) {
            let told = known.get(rowid).and_then(Option::as_ref);
            let held = table.get(rowid);
            if told != held {
                let [held, told] = [held, told].map(in_words);
                return Err(format!(
                    "row {rowid} of {PUBLISHED} is {held}, but the events make it {told}"
                ));
            }
        }
        Ok(())
    }
}

fn in_words(row: Option<&Row>) -> String {
    let Some(row) = row else { return "absent".to_owned() };
    let cells = Vec::from_iter(row.iter().map(|(name, value)| format!("{name} = {value}")));
    format!("({})", cells.join(", "))
}

fn row_of(image: &Value) -> Option<Row> {
    let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let cells = image.as_object()?.iter().filter(|(_, value)| !value.is_null());
    Some(cells.map(|(name, value)| (name.clone(), text(value))).collect())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// Whether these events explain a table whose only row, 1, holds 7. `3:1=7` sets that row at
    /// position 3, `3:1=` deletes it, `3!` drops the table, `<3` rewinds, and `3-4` is a gap.
    fn explains(sketch: &str) -> bool {
        let event = |word: &str| {
            let numbers = word.split([':', '=', '!', '<', '-']).filter_map(|it| it.parse().ok());
            let numbers: Vec<u64> = numbers.collect();
            let mut event = match numbers[..] {
                [first, last] if word.contains('-') => {
                    json!({"operation": "gap", "first_position": first, "position": last})
                }
                [at] if word.contains('<') => json!({"operation": "rewind", "position": at}),
                [at] => json!({"operation": "schema", "position": at}),
                [at, rowid, ref value @ ..] => {
                    let after = value.first().map(|value| json!({"v": value, "w": null}));
                    json!({"operation": "update", "position": at, "key": {"rowid": rowid}, "after": after})
                }
                [] => json!({}),
            };
            event["index"] = 0.into();
            event.to_string().into_bytes()
        };
        let feed = Feed::of(sketch.split(' ').map(event));
        let table = MirrorRows::from([("1".into(), Row::from([("v".into(), "7".into())]))]);
        check(&feed, &table, Duration::ZERO).is_ok()
    }

    #[test]
    fn the_events_must_add_up_to_the_table() {
        for sound in [
            "1:1=6 2:1=7 1:1=6",
            "1:2=5 2:2= 3:1=7",
            "1:2=5 2! 3:1=7",
            "1:1=6 2-3",
            "1:2=5 <0 1:1=7",
        ] {
            assert!(explains(sound), "{sound}");
        }
        for unsound in [
            "1:1=6",
            "1:2=5 2:1=7",
            "1:1=6 1:1=7",
            "2:1=7 1:1=6",
            "1-2 3:1=",
            "1-2 3!",
            "1:1=7 torn",
        ] {
            assert!(!explains(unsound), "{unsound}");
        }
    }
}
