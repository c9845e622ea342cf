//! Reads a client's bytes into a syntax tree.
//!
//! Nothing here looks at a schema or a session, except for how [`Quoting`] says that text is read. A
//! [`Script`] is cut into statements and tokens, and the grammar is a recursive descent, one file for each
//! part. It looks ahead, but never reads a subtree twice. Expressions and queries contain each other, so their
//! rules are methods of [`Cursor`]. The rules of types and of the other statements are functions that take one.

mod account;
mod blocks;
mod call;
mod cast;
mod cursor;
mod data_type;
pub(super) mod definition;
mod deletion;
mod expression;
mod from;
pub(super) mod influxql;
mod influxql_token;
mod lexer;
mod literal;
mod load_data;
mod nodes;
mod operand;
mod parameterize;
mod point_time;
mod query;
mod script;
mod select;
mod series;
mod set;
mod show;
mod statement;
mod stored_type;
#[cfg(test)]
mod tests;
mod token;
pub(super) mod tree;
mod walk;
mod window;
mod write;

pub(super) use account::{AccountChange, Edit, GrantLevel, Named, NewPassword};
pub(super) use cursor::{Cursor, Source, quote_name, reserved_words};
pub(super) use deletion::{Deletion, is_time, time_bounds};
pub(super) use lexer::{NOTE_START, Quoting};
pub(super) use load_data::{FileFormat, LoadData, LoadTarget};
pub(super) use point_time::TimeReader;
pub(crate) use script::Script;
pub(super) use script::Shape;
pub(super) use series::{PolicyClauses, SeriesAction, SeriesStatement};
pub(super) use set::{Setting, VariableAssignment};
pub(super) use show::{Show, ShowScope};
pub(crate) use statement::Statement;
pub(super) use statement::{Command, Control, Maintenance, PlanFormat};
pub(super) use stored_type::parse_data_type;
pub(super) use walk::Child;
pub(super) use write::row_statement;
