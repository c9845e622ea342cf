//! Tables, indexes, views and triggers, as SQLite keeps them and as a MySQL client is shown them.
//!
//! A stored definition is in SQLite's dialect, and is never translated again when a copy replays it. What
//! SQLite has no syntax for, the MySQL source included, is in [notes](note) inside that text.

mod catalog;
mod column;
mod constraint;
mod definition;
pub(super) mod fulltext;
mod index;
mod loaded;
mod name;
mod note;
mod object;
mod origin;
mod partitioning;
mod quoting;
mod shown;
mod stored;
mod table;
mod temporary;
mod trigger;
mod view;

pub(super) use catalog::{Basis, Catalog, default_collation_statements};
pub(super) use column::{Column, ColumnDefault, Generated, ShownDefault};
pub(super) use constraint::{Check, ForeignKey};
pub(super) use index::{Index, KeyPart, PRIMARY};
pub(super) use loaded::{LoadedTable, LoadedTables};
pub(super) use name::{TableName, hidden_name, is_hidden, name_list, same_name};
pub(super) use object::Object;
pub(super) use origin::{Formula, Origin};
pub(super) use partitioning::{Partition, Partitioning};
pub(super) use shown::{for_client, with_double_quotes};
pub(super) use table::Table;
pub(super) use temporary::TemporaryTable;
pub(super) use trigger::StoredTrigger;
pub(super) use view::StoredView;

pub(super) use super::syntax::definition::ObjectKind;
