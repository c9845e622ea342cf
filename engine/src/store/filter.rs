//! The tables whose rows a copy leaves out. Their definitions stay, so every schema change applies.

use std::collections::BTreeSet;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::config::TablePattern;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct TableFilter(BTreeSet<TablePattern>);

impl TableFilter {
    pub fn new(patterns: impl IntoIterator<Item = TablePattern>) -> TableFilter {
        TableFilter(patterns.into_iter().collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether a snapshot taken under this filter has every row that a node with the filter `other` needs.
    pub fn can_seed(&self, other: &TableFilter) -> bool {
        let covers = |ours: &TablePattern, theirs: &TablePattern| {
            ours.table == theirs.table
                && (theirs.database.is_none() || ours.database == theirs.database)
        };
        self.0.iter().all(|ours| other.0.iter().any(|theirs| covers(ours, theirs)))
    }

    /// The names of the tables that are left out in `database`, in ASCII lower case.
    pub fn tables_in(&self, database: &str) -> Vec<String> {
        let patterns = self.0.iter().filter(|pattern| pattern.is_in(database));
        patterns.map(|pattern| pattern.table.clone()).collect()
    }
}

/// If `table` has the name of a table in which FTS5 stores an index's entries, returns the name of that
/// index. The `_config` table, which holds the index's options, does not count.
pub(crate) fn full_text_index_of(table: &str) -> Option<&str> {
    ["_data", "_idx", "_content", "_docsize"].into_iter().find_map(|it| table.strip_suffix(it))
}

/// If the full-text index `index` is the hidden one behind a `FULLTEXT` key, returns the key's stored name.
pub(crate) fn full_text_key_of(index: &str) -> Option<&str> {
    index.strip_prefix("#mysql1_fulltext(")?.strip_suffix(')')
}

impl fmt::Display for TableFilter {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&Vec::from_iter(self.0.iter().map(ToString::to_string)).join(", "))
    }
}

#[cfg(test)]
impl TableFilter {
    pub fn of(patterns: &[&str]) -> TableFilter {
        TableFilter(patterns.iter().map(|&text| text.to_owned().try_into().unwrap()).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_filtered_state_seeds_only_one_that_wants_no_more() {
        let can_seed = |ours, theirs| TableFilter::of(ours).can_seed(&TableFilter::of(theirs));
        assert!(can_seed(&[], &["t"]));
        assert!(can_seed(&["app.t"], &["T", "u"]));
        assert!(!can_seed(&["t"], &[]));
        assert!(!can_seed(&["t"], &["app.t"]));
        assert!(!can_seed(&["other.t"], &["app.t"]));
    }
}
