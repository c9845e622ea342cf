//! Applies the deletes that a database has kept to the writes that arrive after them.

use std::collections::BTreeMap;

use rusqlite::Connection;

use super::{Result, Selection, Stamp, metadata, policies};

/// The deletes that are later than some stamp. A full sync is late for all of them, so a point is compared
/// only with those that could select it.
pub(super) struct LaterDeletes {
    since: Stamp,
    deletes: Vec<(Stamp, Selection)>,
    /// For the deletes that need certain values of a tag: their places in `deletes`, by that tag and value.
    by_value: BTreeMap<String, BTreeMap<Vec<u8>, Vec<usize>>>,
    /// The places of the other deletes.
    general: Vec<usize>,
    void_expiries: Vec<(Stamp, Selection)>,
}

impl LaterDeletes {
    pub fn load(sqlite: &Connection, since: Stamp) -> Result<LaterDeletes> {
        let mut later = LaterDeletes {
            since,
            deletes: Vec::new(),
            by_value: BTreeMap::new(),
            general: Vec::new(),
            void_expiries: Vec::new(),
        };
        for (stamp, delete) in metadata::deletes_after(sqlite, since)? {
            match policies::is_void(sqlite, &delete)? {
                true => later.void_expiries.push((stamp, delete)),
                false => later.add(stamp, delete),
            }
        }
        Ok(later)
    }

    fn add(&mut self, stamp: Stamp, delete: Selection) {
        let place = self.deletes.len();
        let needed = delete.tags.as_ref().and_then(|condition| {
            condition.tags().into_iter().find_map(|tag| Some((tag, condition.values_of(tag)?)))
        });
        match needed {
            Some((tag, values)) => {
                let places = self.by_value.entry(tag.to_owned()).or_default();
                values.into_iter().for_each(|it| places.entry(it.into()).or_default().push(place));
            }
            None => self.general.push(place),
        }
        self.deletes.push((stamp, delete));
    }

    /// Whether these are all the deletes that a write with this stamp is late for.
    pub fn suffice_for(&self, write: Stamp) -> bool {
        self.since <= write
    }

    pub fn void_expiries(&self, write: Stamp) -> impl Iterator<Item = &Selection> {
        self.void_expiries.iter().filter(move |(stamp, _)| *stamp > write).map(|(_, it)| it)
    }

    /// Whether a delete that is later than `write` removes a point. `tag` looks up the point's tags.
    pub fn cover<'a>(
        &self,
        write: Stamp,
        measurement: &str,
        time: i64,
        tag: &impl Fn(&str) -> &'a [u8],
    ) -> bool {
        let by_value = self.by_value.iter().filter_map(|(name, places)| places.get(tag(name)));
        by_value.flatten().chain(&self.general).any(|&place| {
            let (stamp, delete) = &self.deletes[place];
            *stamp > write && delete.covers_measurement(measurement) && delete.covers(time, tag)
        })
    }
}
