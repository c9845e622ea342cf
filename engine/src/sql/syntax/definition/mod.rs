//! Reads the statements that define tables, indexes, views and triggers.

mod alter;
mod change;
mod column;
mod key;
mod options;
mod partition;
pub(in crate::sql) mod stored_text;
mod tree;

pub(in crate::sql) use column::COLUMN_CLAUSES;
pub(in crate::sql) use key::TABLE_CONSTRAINTS;
pub(in crate::sql) use tree::*;
