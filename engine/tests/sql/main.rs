//! SQL and the MySQL protocol, as a client of the real binary sees them.

// These tests use the real machine.
#![allow(clippy::disallowed_methods, clippy::disallowed_types)]

mod answers;
mod definitions;
mod dialect;
#[path = "../harness/mod.rs"]
mod harness;
mod introspection;
mod names;
mod partitions;
mod protocol;
mod references;
mod schema;
mod session;
mod standby;
mod table_locks;
mod transactions;
mod transcript;
mod values;
