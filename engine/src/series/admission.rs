//! The checks that a node makes before it accepts an operation from a client. An operation that comes from a
//! peer is never checked.
//!
//! A mutation is taken or refused whole. A write loses only the lines that do not fit.

use std::collections::HashMap;

use rusqlite::Connection;

use super::line_protocol::{COLUMNS_MAX, check_measurement, check_name};
use super::measurement::Measurement;
use super::points::{PointWriter, Section, SeriesColumn};
use super::policies::{self, Policies};
use super::{Condition, Mutation, Points, Rejections, Result, Selection, SeriesError};
use crate::host::Timestamp;
use crate::log::SqliteValue;
use crate::notices::Notice;

const TAGS_MAX: usize = 250;
/// Keeps a stored condition well within what the JSON reader takes.
const CONDITION_DEPTH_MAX: usize = 48;

/// What to do with a value whose field has another type on this node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Conflicts {
    /// Leave the value's line out. The client is still waiting, so it can be told.
    Refuse,
    /// Keep the value as a set-aside value, because another system has already accepted the write.
    SetAside,
}

/// Removes the lines that do not fit from `points`, and fills in what only this node can know: the name of
/// the retention policy, and each measurement's last drop. If `now` is `None`, no point counts as too old for
/// its policy.
pub(super) fn admit_points(
    sqlite: &Connection,
    points: &mut Points,
    conflicts: Conflicts,
    now: Option<Timestamp>,
) -> Result<Rejections> {
    let policy = Policies::load(sqlite)?.resolve(&points.policy)?;
    let expired_to = now.and_then(|now| policy.expired_to(now));
    let too_old = format!("points beyond retention policy \"{}\"", policy.name);
    let mut rejections = Rejections::default();
    // How this write spells the measurements that it has points for, by name in lower case.
    let mut spellings = HashMap::<String, String>::new();
    for mut section in std::mem::take(&mut points.sections) {
        let measurement = Measurement::load(sqlite, &section.measurement)?;
        let folded = section.measurement.to_ascii_lowercase();
        let spelling = spellings.get(&folded).unwrap_or(&measurement.name);
        let refusal = if conflicts == Conflicts::Refuse && *spelling != section.measurement {
            Some(case_conflict(&section.measurement, spelling))
        } else {
            measurement.name_conflict(sqlite)?
        };
        if let Some(cause) = refusal {
            section.lines.iter().for_each(|&line| rejections.add(line, cause.clone()));
            continue;
        }
        section.era = measurement.era;
        let mut schema = Schema::of(&measurement, conflicts);
        if has_point_up_to(&section, expired_to)? || schema.take(&section.columns).is_err() {
            let expiry = expired_to.map(|to| (to, too_old.as_str()));
            section = sift(&section, schema, expiry, &mut rejections)?;
        }
        if !section.lines.is_empty() {
            spellings.insert(folded, section.measurement.clone());
            points.sections.push(section);
        }
    }
    points.policy = policy.name;
    Ok(rejections)
}

fn has_point_up_to(section: &Section, last_time: Option<i64>) -> Result<bool> {
    let Some(last_time) = last_time else { return Ok(false) };
    let mut reader = section.reader();
    let mut values = vec![SqliteValue::Null; section.columns.len()];
    while let Some(time) = reader.next(&mut values)? {
        if time <= last_time {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Returns the points of `section` that fit, with only the columns that they use, and adds the other lines to
/// `rejections`. `expiry` holds the latest time that is too old, and the reason to give for such a point.
fn sift(
    section: &Section,
    mut schema: Schema,
    expiry: Option<(i64, &str)>,
    rejections: &mut Rejections,
) -> Result<Section> {
    let measurement = section.measurement.clone();
    let mut kept = Section { measurement, era: section.era, ..Section::default() };
    let mut writer = PointWriter::default();
    // For each column of `section`, its index among the columns that are kept.
    let mut places: Vec<Option<usize>> = vec![None; section.columns.len()];
    let mut reader = section.reader();
    let mut values = vec![SqliteValue::Null; section.columns.len()];
    for &line in &section.lines {
        let time = reader.next(&mut values)?.expect("the parser notes a line for each point");
        let present = || (0..values.len()).filter(|&index| values[index] != SqliteValue::Null);
        let new = present().filter(|&index| places[index].is_none());
        let verdict = match expiry {
            Some((expired_to, cause)) if time <= expired_to => Err(cause.to_owned()),
            _ => schema.take(new.map(|index| &section.columns[index])),
        };
        if let Err(cause) = verdict {
            rejections.add(line, cause);
            continue;
        }
        for index in present() {
            let place = places[index].get_or_insert_with(|| {
                kept.columns.push(section.columns[index].clone());
                kept.columns.len() - 1
            });
            writer.value(*place, values[index]);
        }
        writer.end_point(time);
        kept.lines.push(line);
    }
    Ok(Section { points: writer.finish(), ..kept })
}

/// A measurement's columns, with those that the write has added so far.
struct Schema<'a> {
    measurement: &'a str,
    conflicts: Conflicts,
    /// `stored` and `written` are both keyed by the column's name in lower case.
    stored: HashMap<String, &'a SeriesColumn>,
    written: HashMap<String, SeriesColumn>,
    columns: usize,
    tags: usize,
}

impl<'a> Schema<'a> {
    fn of(measurement: &'a Measurement, conflicts: Conflicts) -> Schema<'a> {
        let by_name = |column: &'a SeriesColumn| (column.name.to_ascii_lowercase(), column);
        Schema {
            measurement: &measurement.name,
            conflicts,
            stored: measurement.shown().map(by_name).collect(),
            written: HashMap::new(),
            columns: measurement.shown().count(),
            tags: measurement.shown().filter(|column| column.is_tag()).count(),
        }
    }

    /// Adds all the columns of `wanted`. If one does not fit, adds none and returns the reason.
    fn take<'c>(
        &mut self,
        wanted: impl IntoIterator<Item = &'c SeriesColumn>,
    ) -> Result<(), String> {
        let mut added = HashMap::new();
        let mut columns = self.columns;
        let mut tags = self.tags;
        for column in wanted {
            let folded = column.name.to_ascii_lowercase();
            let stored = self.stored.get(&folded).copied();
            let binding = stored.filter(|_| self.conflicts == Conflicts::Refuse);
            if let Some(known) = binding.or(self.written.get(&folded)).or(added.get(&folded)) {
                self.check_alike(column, known)?;
                continue;
            }
            if stored.is_none() {
                columns += 1;
                tags += usize::from(column.is_tag());
                if columns > COLUMNS_MAX || tags > TAGS_MAX {
                    return Err(format!(
                        "\"{}\" is one too many: a measurement has at most {COLUMNS_MAX} tags and \
                         fields, of which {TAGS_MAX} may be tags",
                        column.name
                    ));
                }
            }
            added.insert(folded, column.clone());
        }
        self.written.extend(added);
        self.columns = columns;
        self.tags = tags;
        Ok(())
    }

    fn check_alike(
        &self,
        SeriesColumn { name, kind }: &SeriesColumn,
        known: &SeriesColumn,
    ) -> Result<(), String> {
        if *name != known.name {
            Err(case_conflict(name, &known.name))
        } else if *kind != known.kind {
            Err(format!(
                "field type conflict: input field \"{name}\" on measurement \"{}\" is type {}, \
                 already exists as type {}",
                self.measurement, kind, known.kind
            ))
        } else {
            Ok(())
        }
    }
}

fn case_conflict(name: &str, known: &str) -> String {
    format!("\"{name}\" differs only in case from \"{known}\", and SQL could not tell them apart")
}

pub(super) fn admit_mutation(sqlite: &Connection, mutation: &Mutation) -> Result<()> {
    let checked = match mutation {
        Mutation::PutPolicy { name, .. } if name.is_empty() => {
            Err("a retention policy needs a name".to_owned())
        }
        Mutation::PutPolicy { duration_ns, .. } if i64::try_from(*duration_ns).is_err() => {
            Err("a retention policy lasts at most 292 years, or for ever".to_owned())
        }
        Mutation::PutPolicy { name, .. } => check_name(name),
        Mutation::DropMeasurement { measurement } => check_measurement(measurement),
        Mutation::Delete(selection) if policies::is_void(sqlite, selection)? => {
            Err("the retention policy has changed meanwhile".to_owned())
        }
        Mutation::Delete(selection) => return admit_delete(sqlite, selection),
        Mutation::CreateDatabase {} | Mutation::DropDatabase {} | Mutation::DropPolicy { .. } => {
            Ok(())
        }
    };
    checked.map_err(SeriesError::Invalid)
}

/// Refuses a delete whose condition is nested too deeply, or names anything but a known tag. A point that
/// lacks a tag has the empty string for it, so `mistyped != 'a'` would select every point.
fn admit_delete(sqlite: &Connection, selection: &Selection) -> Result<()> {
    let only_tags = "SELECT min(kind = 'tag') FROM _series_columns \
                     WHERE name = ?1 AND is_shown AND (?2 IS NULL OR measurement = ?2)";
    for (tag, depth) in selection.tags.iter().flat_map(Condition::leaves) {
        if depth > CONDITION_DEPTH_MAX {
            return Err(SeriesError::Invalid("the condition is nested too deeply".to_owned()));
        }
        let Some(tag) = tag else { continue };
        let is_tag: Option<bool> = sqlite
            .prepare_cached(only_tags)?
            .query_row((tag, &selection.measurement), |row| row.get(0))?;
        return Err(SeriesError::Invalid(match (is_tag, &selection.measurement) {
            (Some(true), _) => continue,
            (Some(false), _) => {
                format!("\"{tag}\" is a field; a delete selects points by their tags and time only")
            }
            (None, Some(name)) => {
                format!(
                    "measurement \"{name}\" {} \"{tag}\", so nothing was deleted",
                    Notice::UnknownTag
                )
            }
            (None, None) => format!("no measurement has the tag \"{tag}\", so nothing was deleted"),
        }));
    }
    Ok(())
}
