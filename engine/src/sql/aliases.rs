//! Other names for our tables, so that runbooks and alerts written for other servers keep working.

use super::builtins::SystemTable;
use super::schema::same_name;

/// The tables of a replica tree's metadb, which are stored as a user's are.
const METADB_TABLES: [(&str, &str); 3] = [
    ("comdb2_physreps", "replica_tree.nodes"),
    ("comdb2_physrep_connections", "replica_tree.connections"),
    ("comdb2_physrep_sources", "replica_tree.sources"),
];

/// The database and the table that `name` means in whatever database it is given, if it is such an alias.
pub(super) fn table(name: &str) -> Option<(&'static str, &'static str)> {
    let stored = METADB_TABLES.iter().find(|(alias, _)| same_name(alias, name));
    stored.map(|(_, ours)| *ours).or_else(|| SystemTable::with_bare_alias(name))?.split_once('.')
}
