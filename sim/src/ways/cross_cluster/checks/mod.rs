//! The promises of cross-cluster replication that the ledger's checkers do not cover.

pub(super) mod failures;
pub(super) mod groups;
