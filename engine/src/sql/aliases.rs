//! Other names for our system tables, so that runbooks and alerts written for other servers keep working.

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Namespace {
    /// Written as `database.table`.
    Table,
    /// A table's name that means one table of ours, whatever database it is given in.
    BareTable,
}

use Namespace::{BareTable, Table};

const ALIASES: &[(Namespace, &str, &str)] = &[
    (Table, "dolt_cluster.dolt_cluster_status", "understudy.cluster_status"),
    (BareTable, "comdb2_physreps", "replica_tree.nodes"),
    (BareTable, "comdb2_physrep_connections", "replica_tree.connections"),
    (BareTable, "comdb2_physrep_sources", "replica_tree.sources"),
    (BareTable, "comdb2_transaction_logs", "understudy.log_records"),
];

/// Translates an alias to our own name. Any other name is returned unchanged.
pub(super) fn resolve(namespace: Namespace, name: &str) -> &str {
    let found = all(namespace).find(|(alias, _)| alias.eq_ignore_ascii_case(name));
    found.map_or(name, |(_, ours)| ours)
}

/// Each alias in `namespace`, paired with our own name for it.
pub(super) fn all(namespace: Namespace) -> impl Iterator<Item = (&'static str, &'static str)> {
    ALIASES.iter().filter(move |entry| entry.0 == namespace).map(|entry| (entry.1, entry.2))
}
