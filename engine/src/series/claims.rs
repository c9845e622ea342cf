//! Which columns a measurement has, when nodes may disagree about their types.
//!
//! Each write claims the names that it uses, each for a kind. Claims merge by minimum and maximum,
//! so every node comes to the same ones, and the same one of them wins each name.

use std::cmp::Reverse;

use rusqlite::Connection;

use super::points::SeriesColumn;
use super::{Result, Stamp};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct ColumnClaim {
    pub column: SeriesColumn,
    /// The table has this column now.
    pub is_shown: bool,
    /// The last drop that any claimant knew of.
    pub era: Stamp,
    /// The earliest write that knew of that drop.
    pub earliest: Stamp,
    /// The latest write. A drop after it ends the claim.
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

    /// Whether the table should have this column, after `drop`.
    pub fn wins(&self, claims: &[ColumnClaim], drop: Stamp) -> bool {
        let beats_it = |rival: &ColumnClaim| {
            rival.column.is_named(&self.column.name)
                && rival.outlives(drop)
                && rival.rank(drop) < self.rank(drop)
        };
        self.outlives(drop) && !claims.iter().any(beats_it)
    }

    /// The lowest wins. A tag beats any field, since it tells points apart. Then the earliest
    /// wins, but a write that had not heard of the drop comes last: people drop a measurement in
    /// order to change a type. Its `earliest` is not used, for a node that met the drop first
    /// has forgotten that.
    fn rank(&self, drop: Stamp) -> impl Ord {
        let seniority = (self.era >= drop).then_some((self.era, Reverse(self.earliest)));
        (!self.column.is_tag(), Reverse(seniority), self.column.kind)
    }

    /// The claims on a measurement, and how the first of them spells it.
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
