//! Other names for our procedures, variables and system tables, so that runbooks, alerts and
//! drivers written for other servers keep working. Every alias is in this one table.

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Namespace {
    Procedure,
    Variable,
    /// Written as `database.table`.
    Table,
    /// A table's name that means one table of ours, whatever database it is given in.
    BareTable,
}

use Namespace::{BareTable, Procedure, Table, Variable};

const ALIASES: &[(Namespace, &str, &str)] = &[
    (Procedure, "dolt_assume_cluster_role", "assume_role"),
    (Procedure, "dolt_cluster_transition_to_standby", "transition_to_standby"),
    (Variable, "dolt_cluster_role", "cluster_role"),
    (Variable, "dolt_cluster_role_epoch", "cluster_epoch"),
    (Variable, "dolt_cluster_ack_writes_timeout_secs", "cluster_ack_all_timeout_secs"),
    (Table, "dolt_cluster.dolt_cluster_status", "understudy.cluster_status"),
    (Procedure, "setDatabaseForClusterReplication", "cross_cluster_set_enabled"),
    (Procedure, "setDatabaseClusterReplicationExecutionSet", "cross_cluster_set_execution_set"),
    (Procedure, "startClusterReplication", "cross_cluster_start"),
    (Procedure, "stopClusterReplication", "cross_cluster_stop"),
    (Procedure, "skipClusterReplicationTask", "cross_cluster_skip"),
    (Procedure, "getDatabaseClusterReplicationStatus", "cross_cluster_databases"),
    (Procedure, "getMasterReplicationStatus", "cross_cluster_sent_tasks"),
    (Procedure, "getSlaveReplicationStatus", "cross_cluster_received_tasks"),
    (Procedure, "getSlaveReplicationQueueStatus", "cross_cluster_queues"),
    (Procedure, "getRecentSlaveReplicationInfo", "cross_cluster_receivers"),
    (Procedure, "getClusterReplicationMetrics", "cross_cluster_metrics"),
    (Procedure, "sys.cmd.start_replication", "start_replication"),
    (Procedure, "sys.cmd.stop_replication", "stop_replication"),
    (Procedure, "sys.physrep.register_replicant", "tree_register"),
    (Procedure, "sys.physrep.update_registry", "tree_confirm"),
    (Procedure, "sys.physrep.keepalive", "tree_keepalive"),
    (Procedure, "sys.physrep.reset_nodes", "tree_reset_nodes"),
    (Procedure, "sys.physrep.topology", "tree_topology"),
    (Procedure, "sys.physrep.get_reverse_hosts", "tree_reverse_hosts"),
    (Procedure, "sys.physrep.should_wait_for_con", "tree_should_wait"),
    (Procedure, "physrep_fanout_override", "tree_set_fanout"),
    (Procedure, "physrep_fanout_dump", "tree_fanouts"),
    (BareTable, "comdb2_physreps", "replica_tree.nodes"),
    (BareTable, "comdb2_physrep_connections", "replica_tree.connections"),
    (BareTable, "comdb2_physrep_sources", "replica_tree.sources"),
    (BareTable, "comdb2_transaction_logs", "understudy.log_records"),
    (Variable, "identity", "last_insert_id"),
    (Variable, "innodb_lock_wait_timeout", "lock_wait_timeout"),
    (Variable, "innodb_read_only", "read_only"),
    (Variable, "super_read_only", "read_only"),
    (Variable, "tx_isolation", "transaction_isolation"),
    (Variable, "tx_read_only", "transaction_read_only"),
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
