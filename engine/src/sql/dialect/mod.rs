//! SQLite's SQL, read with MySQL's quoting and common spellings.
//!
//! A script is cut into [`Statement`]s without looking at any schema. Those that SQLite runs are
//! translated later, against the schema that they run on, because a value has to be put in the
//! stored form of the column that it is written to or compared with.

mod account;
mod call;
mod catalog;
mod change;
mod cursor;
mod data_type;
mod definition;
mod definition_text;
mod deletion;
mod expression;
mod from;
mod insert;
mod key;
mod lexer;
mod lift;
mod literal;
mod names;
mod note;
mod operand;
mod partition;
mod partitioning;
mod plan;
mod query;
mod repartition;
mod script;
mod select;
mod series;
mod set;
mod show;
mod statement;
mod stored;
mod table;
#[cfg(test)]
mod tests;
mod translator;
mod write;

pub(super) use account::{AccountChange, Edit, Named, NewPassword};
pub(super) use catalog::{Catalog, Object, ObjectKind, Reference};
pub(super) use change::{Action, Alteration, Change, Contents};
pub(super) use cursor::{Source, quote_name};
pub(super) use data_type::parse_data_type;
pub(super) use definition::Definition;
pub(crate) use definition_text::check_timeless;
pub(super) use definition_text::{content_table, with_disguise, with_names_kept};
pub(super) use deletion::Deletion;
pub(super) use lexer::Quoting;
pub(super) use names::{TableName, Variable, VariableScope, name_list};
pub(super) use partitioning::{Method, Partitioning};
pub(super) use plan::{Effect, Input, Insertion, KeySource, Plan, SessionFunction, Survey};
pub(super) use query::Query;
pub(super) use repartition::Repartition;
pub(crate) use script::Script;
pub(super) use script::StatementCache;
pub(super) use series::{PolicyClauses, SeriesAction, SeriesStatement};
pub(super) use set::{Assignment, CHARSET_VARIABLES, Setting};
pub(super) use show::Show;
pub(crate) use statement::Statement;
pub(super) use statement::{Command, Control};
pub(super) use table::{Column, Index, IndexDefinition, Table, for_client};
pub(super) use translator::Translator;

/// What the meaning of a client's text depends on.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Context {
    /// The database that `USE` chose.
    pub database: Option<String>,
    pub quoting: Quoting,
    /// `NO_AUTO_VALUE_ON_ZERO`.
    pub zero_is_a_key: bool,
    /// `sql_mode` is not strict, as in a dump, whose rows have values for generated columns too.
    pub skips_generated_values: bool,
    /// The columns that an `INSERT` fills from a column of the same type. Their values are stored as
    /// they are, even if an import has brought one that the type would not take.
    pub copied_columns: Vec<String>,
    /// The text came to `/query`.
    pub speaks_influx: bool,
}

impl Context {
    /// The database that a name is in, given the one that it was qualified with.
    pub fn database_or_current(&self, named: Option<String>) -> super::error::Result<String> {
        let none = || super::error::Code::NoDatabaseSelected.error("No database selected");
        named.or_else(|| self.database.clone()).ok_or_else(none)
    }
}
