//! Exports a database's whole state as a list of operations. Merging them on another node has the same effect
//! as merging every operation that this database has ever seen, so they add to that node's data and replace
//! nothing.

use std::collections::BTreeMap;

use rusqlite::Connection;

use super::measurement::Measurement;
use super::merger::slice_rows;
use super::points::{PointWriter, Section, SeriesColumn};
use super::policies::Policies;
use super::rows::StampReader;
use super::set_aside::SetAsideValue;
use super::{
    FIRST_POLICY, Mutation, Operation, Points, Result, SeriesSchema, Stamp, claims, metadata,
};
use crate::bounds::Bound;
use crate::log::SqliteValue;
use crate::store::{Store, View};

type ExportPage = Vec<(Stamp, Operation)>;

pub(crate) struct Export {
    view: View,
    database: String,
    page_rows: usize,
    /// The parts that are still to be exported. The next one is at the end.
    parts: Vec<ExportPart>,
}

enum ExportPart {
    /// The drops, deletes and policies. They come first, so that the receiving node need not sweep the points
    /// that follow.
    Metadata,
    Claims(String),
    Rows {
        measurement: String,
        after_id: i64,
    },
    SetAside {
        after_id: i64,
    },
}

impl Export {
    /// The export leaves out the drops of the database itself. The caller must send those first.
    pub fn new(store: &Store, view: View, database: &str) -> Export {
        Export {
            view,
            database: database.to_owned(),
            page_rows: slice_rows(store),
            parts: vec![ExportPart::Metadata],
        }
    }

    /// Returns the next page of operations, or `None` after the last page.
    pub fn next_page(&mut self) -> Result<Option<ExportPage>> {
        let Export { view, database, page_rows, parts } = self;
        let Some(part) = parts.pop() else { return Ok(None) };
        let page = SeriesSchema { view, database }.read(|sqlite, state| match part {
            ExportPart::Metadata => {
                parts.push(ExportPart::SetAside { after_id: i64::MIN });
                parts.extend(claims::measurements(sqlite)?.into_iter().map(ExportPart::Claims));
                export_metadata(sqlite, state.latest)
            }
            ExportPart::Claims(name) => {
                let page = tell_claims(&Measurement::load(sqlite, &name)?);
                parts.push(ExportPart::Rows { measurement: name, after_id: i64::MIN });
                Ok(page)
            }
            ExportPart::Rows { measurement, after_id } => {
                let (page, last) = tell_rows(sqlite, &measurement, after_id, *page_rows)?;
                parts.extend(last.map(|after_id| ExportPart::Rows { measurement, after_id }));
                Ok(page)
            }
            ExportPart::SetAside { after_id } => {
                let next = "_rowid_ > ?1 ORDER BY _rowid_ LIMIT ?2";
                let values = SetAsideValue::load(sqlite, next, (after_id, *page_rows as i64))?;
                parts.extend(values.last().map(|last| ExportPart::SetAside { after_id: last.id }));
                Ok(values.iter().map(tell_set_aside).collect())
            }
        });
        page.map(Some)
    }
}

/// Builds a write of `points` to one measurement. With the default `era`, the write knows of no drop, so it
/// cannot displace the claims that were exported before it. Each point has its retention policy among its
/// tags, so the write itself names [`FIRST_POLICY`], which adds no tag.
fn write(
    measurement: &str,
    era: Stamp,
    columns: Vec<SeriesColumn>,
    points: PointWriter,
) -> Operation {
    let measurement = measurement.to_owned();
    let points = points.finish();
    let section = Section { measurement, era, columns, lines: Vec::new(), points };
    Operation::Write(Points { policy: FIRST_POLICY.to_owned(), sections: vec![section] })
}

fn export_metadata(sqlite: &Connection, latest: Stamp) -> Result<ExportPage> {
    let drops = metadata::dropped_measurements(sqlite)?.into_iter();
    let deletes = metadata::deletes_after(sqlite, Stamp::default())?.into_iter();
    // The policies come before the deletes, since they say which expiries are void.
    let mutations = [(latest, Mutation::CreateDatabase {})]
        .into_iter()
        .chain(Policies::load(sqlite)?.history())
        .chain(drops.map(|(measurement, stamp)| (stamp, Mutation::DropMeasurement { measurement })))
        .chain(deletes.map(|(stamp, selection)| (stamp, Mutation::Delete(selection))));
    Ok(mutations.map(|(stamp, mutation)| (stamp, mutation.into())).collect())
}

/// Exports a measurement's claims as writes without points, in the order in which the table got its columns.
fn tell_claims(measurement: &Measurement) -> ExportPage {
    let mut writes = BTreeMap::<_, Vec<SeriesColumn>>::new();
    for claim in &measurement.claims {
        for key in [(claim.earliest, claim.era), (claim.latest, Stamp::default())] {
            let columns = writes.entry(key).or_default();
            if columns.last() != Some(&claim.column) {
                columns.push(claim.column.clone());
            }
        }
    }
    let tell = |((stamp, era), columns)| {
        (stamp, write(&measurement.name, era, columns, PointWriter::default()))
    };
    writes.into_iter().map(tell).collect()
}

/// The exported points that share one stamp. They name only the columns that they use: naming another column
/// would claim it at a stamp at which no write did.
#[derive(Default)]
struct StampGroup {
    /// Indexes into the table's columns.
    columns: Vec<usize>,
    points: PointWriter,
}

/// Exports up to `limit` rows after `after_id`, as one write for each stamp among them. Also returns the last
/// rowid, if there were any rows.
fn tell_rows(
    sqlite: &Connection,
    name: &str,
    after_id: i64,
    limit: usize,
) -> Result<(ExportPage, Option<i64>)> {
    let Some(table) = Measurement::load(sqlite, name)?.table() else {
        return Ok(Default::default());
    };
    let mut select = sqlite.prepare_cached(&(table.select() + " _rowid_ > ?1 ORDER BY _rowid_"))?;
    let mut groups = BTreeMap::<Stamp, StampGroup>::new();
    let mut stamp_reader = StampReader::new(sqlite, &table);
    let mut last = None;
    let mut bytes = 0;
    for row in select.query_map([after_id], |row| table.read(row))?.take(limit) {
        let row = row?;
        let values = row.borrowed();
        let stamps = stamp_reader.stamps(row.id)?;
        let present = || {
            table
                .columns
                .iter()
                .enumerate()
                .filter(|&(index, _)| values[index] != SqliteValue::Null)
        };
        let mut written: Vec<Stamp> = present()
            .filter(|(_, column)| !column.is_tag())
            .map(|(_, field)| stamps.of(field))
            .collect();
        written.sort();
        written.dedup();
        for stamp in written {
            let StampGroup { columns, points } = groups.entry(stamp).or_default();
            for (index, _) in
                present().filter(|(_, column)| column.is_tag() || stamps.of(column) == stamp)
            {
                let place =
                    columns.iter().position(|&known| known == index).unwrap_or(columns.len());
                columns.extend((place == columns.len()).then_some(index));
                points.value(place, values[index]);
                bytes += if let SqliteValue::Text(text) = values[index] { text.len() } else { 8 };
            }
            points.end_point(row.time);
        }
        last = Some(row.id);
        if bytes >= Bound::ExportPageBytes.get() {
            break;
        }
    }
    let tell = |(stamp, StampGroup { columns, points })| {
        let columns = columns.into_iter().map(|index| table.columns[index].clone()).collect();
        (stamp, write(name, Stamp::default(), columns, points))
    };
    Ok((groups.into_iter().map(tell).collect(), last))
}

fn tell_set_aside(value: &SetAsideValue) -> (Stamp, Operation) {
    let columns = value.columns();
    let mut points = PointWriter::default();
    columns
        .iter()
        .enumerate()
        .for_each(|(place, column)| points.value(place, value.value_in(column)));
    points.end_point(value.time);
    (value.stamp, write(&value.measurement, Stamp::default(), columns, points))
}
