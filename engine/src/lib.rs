//! Understudy is a replicated SQL server whose failovers can be rehearsed.
//!
//! A [`Node`] is one server. It reaches the world only through a [`host::Host`], so the same code
//! runs on tokio in production and on madsim in the simulator.
//!
//! Imports run one way: `cli → node, admin → mysql, http → sql → replication → series → store → log → host`.

mod accounts;
#[doc(hidden)]
pub mod admin;
#[doc(hidden)]
pub mod benchmarks;
#[doc(hidden)]
pub mod bounds;
#[doc(hidden)]
pub mod cli;
pub mod config;
pub mod host;
mod http;
mod kafka;
mod log;
#[doc(hidden)]
pub mod marks;
mod mysql;
mod node;
#[doc(hidden)]
pub mod notices;
mod replication;
mod series;
mod sql;
mod store;
mod tls;

pub use node::{Node, StartError, StopError};
// The simulator starts SQLite itself.
#[doc(hidden)]
pub use store::configure_sqlite;
// The simulator calls this as an operator would.
#[doc(hidden)]
pub use http::signature::sign_request;
