//! An index.

use super::{Formula, same_name};
use crate::sql::syntax::definition::Keyed;

/// MySQL's name for a primary key. SQLite's primary keys hold whole columns, so where one has a prefix, a
/// unique index of this name holds the prefixes.
pub(in crate::sql) const PRIMARY: &str = "PRIMARY";

#[derive(Clone, Debug, Default, PartialEq)]
pub(in crate::sql) struct Index {
    /// Its name within its table. SQLite's names span the database, so the stored one may have a
    /// `#` and a number after it.
    pub name: String,
    /// Empty until SQLite has the index, and for a unique key that is part of its table's definition.
    pub stored_name: String,
    pub table: String,
    pub is_unique: bool,
    /// SQLite's index is empty, and only records the key. See [`super::fulltext`].
    pub is_fulltext: bool,
    /// It was made for a foreign key, and goes away once another index can serve that.
    pub is_implicit: bool,
    pub is_invisible: bool,
    /// For each part, the column by whose whole value SQLite orders it, if there is one.
    /// [`Index::with_parts`] keeps this in step with `parts`.
    pub columns: Vec<Option<String>>,
    pub parts: Vec<KeyPart>,
    /// SQLite's `WHERE`.
    pub condition: Option<Formula>,
    /// SQLite's `ON CONFLICT`, which only a key in the table's definition can have.
    pub conflict: Option<&'static str>,
    pub comment: String,
}

#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) struct KeyPart {
    pub key: Keyed<Formula>,
    pub descending: bool,
}

impl KeyPart {
    pub fn whole(column: &str) -> KeyPart {
        KeyPart { key: Keyed::Column { name: column.to_owned(), prefix: None }, descending: false }
    }

    pub fn column(&self) -> Option<&str> {
        if let Keyed::Column { name, .. } = &self.key { Some(name) } else { None }
    }

    pub fn prefix(&self) -> Option<u32> {
        if let Keyed::Column { prefix, .. } = self.key { prefix } else { None }
    }

    pub fn formula(&self) -> Option<&Formula> {
        if let Keyed::Expression(formula) = &self.key { Some(formula) } else { None }
    }
}

impl Index {
    pub fn with_parts(self, parts: Vec<KeyPart>) -> Index {
        let whole = |part: &KeyPart| {
            part.column().filter(|_| !self.is_unique || part.prefix().is_none()).map(str::to_owned)
        };
        Index { columns: parts.iter().map(whole).collect(), parts, ..self }
    }

    /// Whether MySQL could use it to find rows by these columns.
    pub fn starts_with(&self, columns: &[String]) -> bool {
        let is_whole = |(part, name): (&KeyPart, &String)| {
            part.prefix().is_none() && part.column().is_some_and(|it| same_name(it, name))
        };
        !self.is_fulltext
            && self.condition.is_none()
            && self.parts.len() >= columns.len()
            && self.parts.iter().zip(columns).all(is_whole)
    }

    pub fn is_primary(&self) -> bool {
        self.name == PRIMARY
    }

    pub fn formulas(&self) -> impl Iterator<Item = &Formula> {
        self.parts.iter().filter_map(KeyPart::formula).chain(&self.condition)
    }
}
