//! A table's definition, and how it is written for SQLite.

use super::column::conflict_sql;
use super::note::Note;
use super::{
    Check, Column, ForeignKey, Index, KeyPart, PRIMARY, Partitioning, name_list, same_name,
};
use crate::sql::syntax::quote_name;
use crate::sql::types::Collation;
use crate::store::rowid_names::ROWID_NAMES;

/// A table, or the columns of a view.
#[derive(Clone, Debug, Default, PartialEq)]
pub(in crate::sql) struct Table {
    pub name: String,
    pub is_view: bool,
    pub columns: Vec<Column>,
    /// The columns of an FTS5 table that `*` leaves out.
    pub hidden_columns: Vec<Column>,
    pub primary_key: Vec<String>,
    /// The primary key's `ON CONFLICT`.
    pub key_conflict: Option<&'static str>,
    /// The unique keys that are no indexes of their own, as in an imported file.
    pub unique_keys: Vec<Index>,
    pub foreign_keys: Vec<ForeignKey>,
    pub checks: Vec<Check>,
    pub without_rowid: bool,
    pub strict: bool,
    pub partitioning: Option<Partitioning>,
    /// The collation for new text columns. A table that has none follows its database.
    pub collation: Option<Collation>,
    pub comment: String,
}

impl Table {
    pub fn position(&self, column: &str) -> Option<usize> {
        self.columns.iter().position(|candidate| same_name(&candidate.name, column))
    }

    pub fn column(&self, name: &str) -> Option<&Column> {
        self.position(name).map(|index| &self.columns[index])
    }

    pub fn is_generated(&self, column: &str) -> bool {
        self.column(column).is_some_and(|column| column.generated.is_some())
    }

    pub fn is_in_key(&self, column: &Column) -> bool {
        self.primary_key.iter().any(|name| same_name(name, &column.name))
    }

    fn is_whole_key(&self, column: &Column) -> bool {
        self.primary_key.len() == 1 && self.is_in_key(column) && !self.without_rowid
    }

    /// Whether the column has SQLite's own `AUTOINCREMENT`.
    pub fn counts_rowids(&self, column: &Column) -> bool {
        column.auto_increment && self.is_whole_key(column)
    }

    /// Whether SQLite makes the column another name for the rowid.
    pub fn is_rowid(&self, column: &Column) -> bool {
        self.is_whole_key(column) && column.storage(self) == "INTEGER"
    }

    /// A name for the rowid that no column of the tables hides. `None` if one of them has no rowids.
    pub fn rowid_name(tables: &[&Table]) -> Option<&'static str> {
        let is_free = |name: &&str| {
            tables.iter().all(|it| !it.without_rowid && !it.is_view && it.column(name).is_none())
        };
        ROWID_NAMES.into_iter().find(is_free)
    }

    /// The column for which SQLite makes keys.
    pub fn generated_key(&self) -> Option<&Column> {
        self.columns.iter().find(|column| self.is_rowid(column) && column.generates_keys())
    }

    /// The `AUTO_INCREMENT` column, if SQLite does not make its keys. Its last key is in `sqlite_sequence`
    /// all the same, where the table has no row until it has given one.
    pub fn counted_key(&self) -> Option<&Column> {
        self.columns.iter().find(|column| column.auto_increment && !self.counts_rowids(column))
    }

    /// All its keys, given its `indexes`, in MySQL's order: the primary key, the unique keys with those that
    /// take no NULL first, the plain ones, and those for full text.
    pub fn keys(&self, indexes: &[Index]) -> Vec<Index> {
        let mut keys = Vec::from_iter(self.unique_keys.iter().chain(indexes).cloned());
        if !self.primary_key.is_empty() && !indexes.iter().any(|it| it.name == PRIMARY) {
            let key = Index {
                name: PRIMARY.to_owned(),
                table: self.name.clone(),
                is_unique: true,
                conflict: self.key_conflict,
                ..Index::default()
            };
            keys.push(
                key.with_parts(self.primary_key.iter().map(|it| KeyPart::whole(it)).collect()),
            );
        }
        keys.sort_by_key(|key| {
            let takes_null = !key.parts.iter().all(|part| self.refuses_null(part));
            let has_prefix = key.parts.iter().any(|part| part.prefix().is_some());
            let unique_rank = key.is_unique.then_some((takes_null, has_prefix));
            (key.name != PRIMARY, key.is_fulltext, !key.is_unique, unique_rank)
        });
        keys
    }

    pub fn refuses_null(&self, part: &KeyPart) -> bool {
        let column = part.column().and_then(|name| self.column(name));
        column.is_some_and(|column| column.not_null || self.is_rowid(column))
    }

    pub(super) fn sqlite_options(&self) -> &'static str {
        match (self.without_rowid, self.strict) {
            (true, true) => " WITHOUT ROWID, STRICT",
            (true, false) => " WITHOUT ROWID",
            (false, true) => " STRICT",
            (false, false) => "",
        }
    }

    /// `CREATE TABLE` in SQLite's dialect.
    pub fn definition(&self) -> String {
        let has_key_clause = self.columns.iter().any(|column| self.counts_rowids(column));
        let key = (!self.primary_key.is_empty() && !has_key_clause).then(|| {
            format!(
                "PRIMARY KEY {}{}",
                name_list(&self.primary_key),
                conflict_sql(self.key_conflict)
            )
        });
        let elements: Vec<_> = (self.columns.iter().map(|column| column.definition(self)))
            .chain(key)
            .chain(self.unique_keys.iter().map(|key| key.constraint(self)))
            .chain(self.foreign_keys.iter().map(ForeignKey::definition))
            .chain(self.checks.iter().map(Check::definition))
            .chain(self.partitioning.iter().map(Partitioning::constraint))
            .collect();
        let note = Note {
            collation: self.collation.map(|it| it.name().to_owned()),
            comment: self.comment.clone(),
            ..Note::default()
        };
        format!(
            "CREATE TABLE {} ({}\n  {}\n){}",
            quote_name(&self.name),
            note.comment_sql(),
            elements.join(",\n  "),
            self.sqlite_options()
        )
    }

    /// MySQL's name for the next check that is given none.
    pub fn next_check_name(&self) -> String {
        self.next_name("chk", &mut self.checks.iter().map(|it| &*it.name))
    }

    pub fn next_foreign_key_name(&self) -> String {
        self.next_name("ibfk", &mut self.foreign_keys.iter().map(|it| &*it.name))
    }

    fn next_name(&self, kind: &str, taken: &mut dyn Iterator<Item = &str>) -> String {
        let stem = format!("{}_{kind}_", self.name);
        let number = |name: &str| {
            let (start, digits) = name.split_at_checked(stem.len())?;
            digits.parse::<u32>().ok().filter(|_| same_name(start, &stem))
        };
        format!("{stem}{}", taken.filter_map(number).max().map_or(1, |last| u64::from(last) + 1))
    }

    /// MySQL's name for a key that is given none: that of its first column, with a number if that is taken.
    pub fn next_key_name(&self, parts: &[KeyPart], indexes: &[Index]) -> String {
        let stem = parts.first().and_then(KeyPart::column).unwrap_or("functional_index");
        let is_free = |name: &String| {
            let mut taken = self.unique_keys.iter().chain(indexes);
            !same_name(name, PRIMARY) && !taken.any(|it| same_name(&it.name, name))
        };
        let numbered = (2..).map(|number| format!("{stem}_{number}"));
        [stem.to_owned()].into_iter().chain(numbered).find(is_free).expect("the names never end")
    }
}
