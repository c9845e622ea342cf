//! What the server has built in, each thing declared once.

mod bridge;
mod format_1;
mod functions;
mod procedures;
mod signature;
mod tables;
mod tally;
mod variables;
mod witness;

use std::sync::Arc;

pub(super) use bridge::{Caller, JSON_COLLATION, PREFIX, TIME_COLLATION, in_environment};
use functions::equality_key;
pub(super) use functions::{Accumulator, Argument, Binding, Body, Call, Function, Purity};
use rusqlite::Connection;
use rusqlite::functions::{Context, FunctionFlags};
pub(super) use signature::Signature;
pub(crate) use tables::is_reserved_database;
pub(super) use tables::{INFORMATION_SCHEMA, Only, Request, Right, SystemTable, describe};
pub(super) use tally::{CASCADES_FUNCTION, FIRES_FUNCTION, KEY_FUNCTION, KeySequence, Tally};
pub(super) use witness::{WITNESS_FUNCTION, Witness};

pub(super) use procedures::{Procedure, ProcedureCall, cluster_of};
pub(super) use variables::{
    Assigned, Characteristics, Isolation, Modes, ReadConsistency, SessionFacts, SessionSettings,
    SystemVariable, VariableValue,
};

use super::types::Value;
use crate::host::Host;
use crate::store::{SetUp, read_unless_over_limit};

const VOLATILE: FunctionFlags = FunctionFlags::SQLITE_UTF8.union(FunctionFlags::SQLITE_INNOCUOUS);
const PURE: FunctionFlags = VOLATILE.union(FunctionFlags::SQLITE_DETERMINISTIC);

/// A source of sixteen random bytes.
pub(crate) type Draw = Arc<dyn Fn() -> [u8; 16] + Send + Sync>;

/// What every SQLite connection needs before it runs a client's statement or applies one.
pub(crate) fn set_up(host: &Host) -> SetUp {
    let host = host.clone();
    let draw: Draw = Arc::new(move || host.random_bytes());
    Arc::new(move |connection| register_functions(connection, &draw))
}

/// Registers all our functions and collations on `connection`.
pub(crate) fn register_functions(connection: &Connection, draw: &Draw) -> rusqlite::Result<()> {
    format_1::register(connection, draw.clone())?;
    tally::register(connection)?;
    witness::register(connection)?;
    bridge::register(connection, draw)
}

fn argument<'a>(call: &'a Context, index: usize) -> Value<'a> {
    read_unless_over_limit(|| call.get_raw(index).into()).unwrap_or(Value::Null)
}
