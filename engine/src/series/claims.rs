//! Which columns a measurement has, when nodes may disagree about their types.
//!
//! A kind is a tag or one of the types of a field. Each write claims the column names that it uses, each for
//! one kind. Claims are merged by taking the minimum or maximum of their stamps, so every node ends up with
//! the same claims, and picks the same winner for each name.

use std::cmp::Reverse;

use rusqlite::Connection;

use super::points::SeriesColumn;
use super::{Result, Stamp};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct ColumnClaim {
    pub column: SeriesColumn,
    /// The table has this column now.
    pub is_shown: bool,
    /// The latest drop of the measurement that any write with this claim knew of.
    pub era: Stamp,
    /// The earliest write with this claim that knew of the drop in `era`.
    pub earliest: Stamp,
    /// The latest write with this claim. A drop that is later still ends the claim.
    pub latest: Stamp,
}

impl ColumnClaim {
    pub fn new(column: SeriesColumn, era: Stamp, stamp: Stamp) -> ColumnClaim {
        ColumnClaim { column, is_shown: false, era, earliest: stamp, latest: stamp }
    }

    pub fn renew(&mut self, era: Stamp, stamp: Stamp) {
        if (era, Reverse(stamp)) > (self.era, Reverse(self.earliest)) {
            self.era = era;
            self.earliest = stamp;
        }
        self.latest = self.latest.max(stamp);
    }

    pub fn outlives(&self, drop: Stamp) -> bool {
        self.latest > drop
    }

    /// Whether the table should have this column, given that the measurement was last dropped at `drop`.
    pub fn wins(&self, claims: &[ColumnClaim], drop: Stamp) -> bool {
        let beats_it = |rival: &ColumnClaim| {
            rival.column.is_named(&self.column.name)
                && rival.outlives(drop)
                && rival.rank(drop) < self.rank(drop)
        };
        self.outlives(drop) && !claims.iter().any(beats_it)
    }

    /// Orders rival claims on one name: the lowest rank wins. A tag beats any field, since tags tell points
    /// apart. Next, the earliest claim wins. But a claim whose writes had not heard of `drop` comes last,
    /// because people drop a measurement in order to change a type. The `earliest` of such a claim is not
    /// used, since a node that merged the drop before those writes no longer knows it.
    fn rank(&self, drop: Stamp) -> impl Ord {
        let seniority = (self.era >= drop).then_some((self.era, Reverse(self.earliest)));
        (!self.column.is_tag(), Reverse(seniority), self.column.kind)
    }

    /// Loads the claims on a measurement. Also returns the measurement's name as the first claim spells it.
    pub fn load(
        sqlite: &Connection,
        measurement: &str,
    ) -> Result<(Vec<ColumnClaim>, Option<String>)> {
        let mut select =
            sqlite.prepare_cached("SELECT * FROM _series_columns WHERE measurement = ?1")?;
        let mut rows = select.query([measurement])?;
        let mut claims = Vec::new();
        let mut spelling = None;
        while let Some(row) = rows.next()? {
            let (measurement, name, kind, is_shown, era, earliest, latest) = row.try_into()?;
            spelling.get_or_insert(measurement);
            claims.push(ColumnClaim {
                column: SeriesColumn { name, kind },
                is_shown,
                era,
                earliest,
                latest,
            });
        }
        Ok((claims, spelling))
    }

    pub fn save(&self, sqlite: &Connection, measurement: &str) -> Result<()> {
        let upsert = "INSERT INTO _series_columns VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7) \
                      ON CONFLICT DO UPDATE SET is_shown = ?4, era = ?5, earliest = ?6, latest = ?7";
        let ColumnClaim { column: SeriesColumn { name, kind }, is_shown, era, earliest, latest } =
            self;
        sqlite.prepare_cached(upsert)?.execute((
            measurement,
            name,
            kind,
            is_shown,
            era,
            earliest,
            latest,
        ))?;
        Ok(())
    }

    pub fn forget(&self, sqlite: &Connection, measurement: &str) -> Result<()> {
        let delete = "DELETE FROM _series_columns WHERE (measurement, name, kind) = (?1, ?2, ?3)";
        sqlite.prepare_cached(delete)?.execute((
            measurement,
            &self.column.name,
            self.column.kind,
        ))?;
        Ok(())
    }
}

/// Every measurement that has a claim.
pub(super) fn measurements(sqlite: &Connection) -> Result<Vec<String>> {
    let mut select =
        sqlite.prepare_cached("SELECT DISTINCT measurement FROM _series_columns ORDER BY 1")?;
    Ok(select.query_map([], |row| row.get(0))?.collect::<Result<_, _>>()?)
}
