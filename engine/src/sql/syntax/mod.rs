//! Reads a client's bytes into a syntax tree.
//!
//! Nothing here looks at a schema or a session, except for how [`Quoting`] says that text is read.

mod account;
mod cursor;
mod data_type;
mod deletion;
mod lexer;
mod literal;
mod parameterize;
mod script;
mod series;
mod set;
mod show;
mod statement;
pub(super) mod tree;

pub(super) use cursor::{Cursor, Source, quote_name};
pub(super) use data_type::parse_data_type;
pub(super) use lexer::Quoting;
