//! One measurement: what it accepts, how a write goes into it, and how its table follows its claims.

use rusqlite::Connection;

use super::claims::ColumnClaim;
use super::late_writes::LaterDeletes;
use super::metadata::{self, PREFIX};
use super::points::{ColumnKind, POLICY_TAG, Section, SeriesColumn};
use super::rows::{Inserter, MeasurementTable, tag_of};
use super::set_aside::SetAsideValue;
use super::transaction::SeriesTransaction;
use super::{Result, SeriesError, Stamp, tag_index};
use crate::bounds::Bound;
use crate::log::SqliteValue;
use crate::marks::Mark;
use crate::store::quote;
use crate::store::rowid_names::{disguised, is_rowid_name, redefinition, unmasking};

pub(super) struct Measurement {
    /// The measurement's name, as its table spells it.
    pub name: String,
    /// The stamp of the last drop of the measurement or of its database.
    pub era: Stamp,
    pub claims: Vec<ColumnClaim>,
    has_table: bool,
}

impl Measurement {
    pub fn load(sqlite: &Connection, name: &str) -> Result<Measurement> {
        let (mut claims, spelling) = ColumnClaim::load(sqlite, name)?;
        let has_table = !claims.is_empty() && sqlite.table_exists(Some("main"), name)?;
        // Outside a mesh, SQL may have dropped or renamed the table or a column.
        for claim in claims.iter_mut().filter(|claim| claim.is_shown) {
            if !has_table || !sqlite.column_exists(Some("main"), name, &claim.column.name)? {
                claim.is_shown = false;
                claim.latest = Stamp::default();
            }
        }
        let name = spelling.filter(|_| has_table).unwrap_or_else(|| name.to_owned());
        Ok(Measurement { era: metadata::era(sqlite, &name)?, name, claims, has_table })
    }

    /// The measurement's table, or `None` if it has no table.
    pub fn table(&self) -> Option<MeasurementTable> {
        self.has_table.then(|| MeasurementTable {
            name: self.name.clone(),
            columns: self.shown().cloned().collect(),
        })
    }

    pub fn shown(&self) -> impl Iterator<Item = &SeriesColumn> {
        self.claims.iter().filter(|claim| claim.is_shown).map(|claim| &claim.column)
    }

    pub fn is_alive(&self) -> bool {
        self.claims.iter().any(|claim| claim.outlives(self.era))
    }

    /// If SQL has given the measurement's name to something else, returns a message that says so. The
    /// measurement cannot then have a table.
    pub fn name_conflict(&self, sqlite: &Connection) -> Result<Option<String>> {
        if self.has_table { Ok(None) } else { name_conflict(sqlite, &self.name) }
    }

    /// Merges a write's points, except those that a later delete selects.
    pub fn write(
        &mut self,
        work: &mut SeriesTransaction,
        section: &Section,
        policy: Option<&str>,
        stamp: Stamp,
        deletes: &LaterDeletes,
    ) -> Result<()> {
        let mut columns = section.columns.clone();
        columns.extend(
            policy.map(|_| SeriesColumn { name: POLICY_TAG.to_owned(), kind: ColumnKind::Tag }),
        );
        self.claim(work, &columns, section.era, stamp)?;
        let Some(table) = self.table() else { return Ok(()) };
        let find = |own: &SeriesColumn| columns.iter().position(|column| column.is(own));
        let sources: Vec<Option<usize>> = table.columns.iter().map(find).collect();
        let fields = (0..columns.len()).filter(|&index| !columns[index].is_tag());
        let (shown, losing): (Vec<_>, Vec<_>) =
            fields.partition(|&index| sources.contains(&Some(index)));
        let added = work.change(|sqlite| {
            let mut reader = section.reader();
            let mut inserter = Inserter::new(sqlite, &table, stamp)?;
            let mut values = vec![SqliteValue::Null; section.columns.len()];
            values.extend(policy.map(|policy| SqliteValue::Text(policy.as_bytes())));
            while let Some(time) = reader.next(&mut values[..section.columns.len()])? {
                if deletes.cover(stamp, &table.name, time, &|tag| tag_of(&columns, &values, tag)) {
                    Mark::WriteCameAfterItsDelete.hit();
                    continue;
                }
                let is_present = |index: &&usize| values[**index] != SqliteValue::Null;
                for &field in losing.iter().filter(is_present) {
                    SetAsideValue::put(
                        sqlite,
                        &table.name,
                        (time, &columns, &values),
                        field,
                        stamp,
                    )?;
                }
                if shown.iter().any(|index| is_present(&index)) {
                    inserter.push(
                        time,
                        sources
                            .iter()
                            .map(|source| source.map_or(SqliteValue::Null, |index| values[index])),
                    )?;
                }
            }
            inserter.finish()
        })?;
        if tag_index::is_due(&added) {
            match tag_index::create_lacking(work, &table) {
                // The points are no less right without an index, and the next sample tries again.
                Err(error) if !work.transaction.is_aborted() => {
                    tracing::warn!("cannot index the tags of {}: {error}", table.name)
                }
                created => created?,
            }
        }
        Ok(())
    }

    fn claim(
        &mut self,
        work: &mut SeriesTransaction,
        columns: &[SeriesColumn],
        era: Stamp,
        stamp: Stamp,
    ) -> Result<()> {
        self.forget_ended_claims(work)?;
        let mut is_settled = true;
        work.change(|sqlite| {
            for column in columns {
                let known = self.claims.iter().position(|claim| claim.column.is(column));
                let before = known.map(|index| self.claims[index].clone());
                let claim = match known {
                    Some(index) => &mut self.claims[index],
                    None => self.claims.push_mut(ColumnClaim::new(column.clone(), era, stamp)),
                };
                claim.renew(era, stamp);
                // Renewing a claim that is already shown cannot make it lose, so the table need not change.
                is_settled &= claim.is_shown;
                if before.as_ref() != Some(claim) {
                    claim.save(sqlite, &self.name)?;
                }
            }
            Ok(())
        })?;
        if is_settled { Ok(()) } else { self.reshape(work) }
    }

    fn forget_ended_claims(&mut self, work: &mut SeriesTransaction) -> Result<()> {
        let has_ended = |claim: &mut ColumnClaim| !claim.is_shown && !claim.outlives(self.era);
        self.claims
            .extract_if(.., has_ended)
            .try_for_each(|claim| work.change(|sqlite| claim.forget(sqlite, &self.name)))
    }

    /// Gives the table the columns whose claims win. After a drop, the caller must first have removed the
    /// points that the drop covers.
    pub fn reshape(&mut self, work: &mut SeriesTransaction) -> Result<()> {
        let wins: Vec<bool> =
            self.claims.iter().map(|claim| claim.wins(&self.claims, self.era)).collect();
        let changing = |wins_now: bool| -> Vec<ColumnClaim> {
            let claims = self.claims.iter().zip(&wins);
            let changed =
                claims.filter(|&(claim, &wins)| wins == wins_now && claim.is_shown != wins);
            changed.map(|(claim, _)| ColumnClaim { is_shown: wins_now, ..claim.clone() }).collect()
        };
        let leaving = changing(false);
        let coming = changing(true);
        let before = self.table();
        self.claims.iter_mut().zip(&wins).for_each(|(claim, &wins)| claim.is_shown = wins);
        for claim in leaving.iter().chain(&coming) {
            work.change(|sqlite| claim.save(sqlite, &self.name))?;
        }
        self.has_table = wins.contains(&true);
        match (before, self.table()) {
            (None, None) => {}
            (Some(before), None) => work.schema(&format!("DROP TABLE {}", quote(&before.name)))?,
            (None, Some(after)) => create_table(work, &after)?,
            (Some(before), Some(after)) => {
                for claim in leaving.iter().filter(|claim| claim.outlives(self.era)) {
                    Mark::FieldRetyped.hit();
                    work.change(|sqlite| move_aside(sqlite, &before, &claim.column))?;
                }
                alter_table(work, &after, &leaving, &coming)?;
                for claim in &coming {
                    work.change(|sqlite| move_back(sqlite, &after, &claim.column))?;
                }
            }
        }
        self.forget_ended_claims(work)
    }
}

/// The SQL definition of a column. For a type that SQLite lacks, a `/*mysql1 …*/` comment tells the SQL layer
/// the MySQL type.
fn definition(column: &SeriesColumn) -> String {
    let storage = match column.kind {
        ColumnKind::Tag | ColumnKind::String => "TEXT",
        ColumnKind::Float => "REAL",
        ColumnKind::Integer => "INTEGER",
        ColumnKind::Unsigned => r#"/*mysql1 {"type":"bigint unsigned"}*/ INT"#,
        ColumnKind::Boolean => r#"/*mysql1 {"type":"tinyint(1)"}*/ INTEGER"#,
    };
    format!("{} {storage}", quote(&column.name))
}

fn name_conflict(sqlite: &Connection, name: &str) -> Result<Option<String>> {
    // These pragmas look the name up directly, whereas a query of `sqlite_schema` would scan all of it.
    let has_rows =
        |pragma| sqlite.prepare(&format!("PRAGMA main.{pragma}({})", quote(name)))?.exists([]);
    let is_taken = match has_rows("table_info") {
        // The name belongs to a view that refers to something that no longer exists.
        Err(error) if error.sqlite_error_code() == Some(rusqlite::ErrorCode::Unknown) => true,
        found => found? || has_rows("index_info")?,
    };
    Ok(is_taken.then(|| {
        format!(
            "\"{name}\" was made by SQL and is not a measurement; drop or rename it, or write to \
             another name"
        )
    }))
}

fn create_table(work: &mut SeriesTransaction, table: &MeasurementTable) -> Result<()> {
    if let Some(cause) = work.read(|sqlite| name_conflict(sqlite, &table.name))? {
        return Err(SeriesError::Invalid(cause));
    }
    let mut columns: Vec<&SeriesColumn> = table.columns.iter().collect();
    columns.sort_by_key(|column| (!column.is_tag(), column.name.to_ascii_lowercase()));
    let columns: Vec<String> = columns.into_iter().map(definition).collect();
    work.schema(&format!(
        "CREATE TABLE {} (time INTEGER NOT NULL, {})",
        quote(&table.name),
        columns.join(", ")
    ))?;
    drop_indexes(work, table)?;
    create_indexes(work, table)
}

fn alter_table(
    work: &mut SeriesTransaction,
    table: &MeasurementTable,
    leaving: &[ColumnClaim],
    coming: &[ColumnClaim],
) -> Result<()> {
    let changes_key = leaving.iter().chain(coming).any(|claim| claim.column.is_tag());
    if changes_key {
        drop_indexes(work, table)?;
    }
    for tag in leaving.iter().filter(|claim| claim.column.is_tag()) {
        tag_index::remove(work, table, &tag.column.name)?;
    }
    let name = quote(&table.name);
    let is_special = |claim: &&ColumnClaim| is_rowid_name(&claim.column.name);
    for ColumnClaim { column, .. } in leaving.iter().filter(is_special) {
        let find = "SELECT sql FROM sqlite_schema WHERE type = 'table' AND name = ?1";
        let old: String =
            work.read(|sqlite| Ok(sqlite.query_one(find, [&table.name], |row| row.get(0))?))?;
        // Every column definition but that of `time` follows a comma.
        let [plain, hidden] =
            [&*column.name, &disguised(&column.name)].map(|it| format!(", {} ", quote(it)));
        let new = old.replace(&plain, &hidden);
        work.schema(&redefinition(&[[old, new]]))?;
    }
    for ColumnClaim { column, .. } in leaving {
        work.schema(&format!(
            "ALTER TABLE {name} DROP COLUMN {}",
            quote(&disguised(&column.name))
        ))?;
    }
    for ColumnClaim { column, .. } in coming {
        let column = SeriesColumn { name: disguised(&column.name).into_owned(), kind: column.kind };
        work.schema(&format!("ALTER TABLE {name} ADD COLUMN {}", definition(&column)))?;
    }
    if coming.iter().any(|claim| is_special(&claim)) {
        work.schema(&unmasking())?;
    }
    if changes_key { create_indexes(work, table) } else { Ok(()) }
}

/// The name of the index that each measurement's table has, and no other table.
pub(crate) fn point_index(table: &str) -> String {
    format!("{PREFIX}point:{table}")
}

fn index_names(table: &MeasurementTable) -> [String; 2] {
    [point_index(&table.name), format!("{PREFIX}expiry:{}", table.name)].map(|it| quote(&it))
}

fn drop_indexes(work: &mut SeriesTransaction, table: &MeasurementTable) -> Result<()> {
    index_names(table)
        .iter()
        .try_for_each(|index| work.schema(&format!("DROP INDEX IF EXISTS {index}")))
}

/// The unique index starts with `time`, so that new points go to its end and a range of times is one scan.
fn create_indexes(work: &mut SeriesTransaction, table: &MeasurementTable) -> Result<()> {
    let [point, expiry] = index_names(table);
    let name = quote(&table.name);
    let key = table.key().fold("time".to_owned(), |key, part| format!("{key}, {part}"));
    work.schema(&format!("CREATE UNIQUE INDEX {point} ON {name} ({key})"))?;
    if table.columns.iter().any(|column| column.is_named(POLICY_TAG)) {
        work.schema(&format!("CREATE INDEX {expiry} ON {name} ({POLICY_TAG}, time)"))?;
    }
    Ok(())
}

fn move_aside(sqlite: &Connection, table: &MeasurementTable, field: &SeriesColumn) -> Result<()> {
    let index = table.position(field).expect("the column was shown");
    let select = format!(
        "{} {} IS NOT NULL AND _rowid_ > ?1 ORDER BY _rowid_ LIMIT {}",
        table.select(),
        quote(&field.name),
        Bound::RetypedRows.get()
    );
    let mut after = i64::MIN;
    loop {
        let rows: Vec<_> = sqlite
            .prepare_cached(&select)?
            .query_map([after], |row| table.read(row))?
            .collect::<Result<_, _>>()?;
        let Some(last) = rows.last() else { return Ok(()) };
        after = last.id;
        for row in &rows {
            let stamps = table.stamps(sqlite, row.id)?;
            SetAsideValue::put(
                sqlite,
                &table.name,
                (row.time, &table.columns, &row.borrowed()),
                index,
                stamps.of(field),
            )?;
            table.change(sqlite, row, &stamps, [(index, None)].into_iter())?;
            table.tidy_run(sqlite, stamps.run_id)?;
        }
    }
}

fn move_back(sqlite: &Connection, table: &MeasurementTable, field: &SeriesColumn) -> Result<()> {
    let of_field = "(measurement, field, kind) = (?1, ?2, ?3)";
    for value in SetAsideValue::load(sqlite, of_field, (&table.name, &field.name, field.kind))? {
        let mut inserter = Inserter::new(sqlite, table, value.stamp)?;
        inserter.push(value.time, table.columns.iter().map(|column| value.value_in(column)))?;
        inserter.finish()?;
        value.remove(sqlite)?;
    }
    Ok(())
}
