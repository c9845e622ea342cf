//! Reads the statements that define tables, indexes, views and triggers.

mod alter;
mod change;
mod column;
mod element;
mod key;
mod options;
mod partition;
pub(in crate::sql) mod stored_text;
mod tree;
mod trigger;
mod written;

pub(in crate::sql) use column::COLUMN_CLAUSES;
pub(in crate::sql) use key::{TABLE_CONSTRAINTS, conflict_clause, foreign_target};
pub(super) use options::database_options;
pub(in crate::sql) use partition::partition_by;
pub(in crate::sql) use tree::*;
pub(in crate::sql) use trigger::{trigger, trigger_head};
