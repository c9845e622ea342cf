//! Understudy is a replicated SQL server whose failovers can be rehearsed.
//!
//! A [`Node`] is one server. It reaches the world only through a [`host::Host`], so the same code
//! runs on tokio in production and on madsim in the simulator.
//!
//! Imports run one way: `cli → node → mysql, http → admin → sql → replication → series → store → log → host`.
//!
//! The product is the binary. This library exports only what the binary, the simulator and the
//! benchmarks need, and any of it may change from one release to the next.
//!
//! An exported function that does much returns a boxed future. Were it an `async fn`, the calling crate
//! would compile its body again, with every `async fn` that it awaits: for [`Node::start`], most of the engine.

mod accounts;
pub mod admin;
pub mod benchmarks;
pub mod bounds;
pub mod cli;
pub mod config;
pub mod host;
mod http;
mod kafka;
mod log;
pub mod marks;
mod mysql;
mod node;
pub mod notices;
mod replication;
mod series;
mod sql;
mod store;
mod tls;

pub use node::{Node, StartError, StopError};
// The simulator starts SQLite itself.
pub use store::configure_sqlite;
// The simulator calls this as an operator would.
pub use http::signature::sign_request;
