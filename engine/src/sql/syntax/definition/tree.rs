//! The syntax tree of the statements that change a schema.

use serde::{Deserialize, Serialize};

use crate::sql::syntax::tree::{Expr, ObjectName, Query, Resolution, Trigger};
use crate::sql::types::{Collation, DataType};

/// A statement that changes a schema.
#[derive(Clone, Debug)]
pub(in crate::sql) struct Change {
    /// Carried out in order, each on the object that it names.
    pub actions: Vec<(ObjectName, Action)>,
    /// Some part of it is inside `SQLITE('…')`.
    pub has_escape: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::sql) enum ObjectKind {
    Table,
    View,
    Trigger,
    Index,
}

impl ObjectKind {
    pub fn keyword(self) -> &'static str {
        match self {
            ObjectKind::Table => "TABLE",
            ObjectKind::View => "VIEW",
            ObjectKind::Trigger => "TRIGGER",
            ObjectKind::Index => "INDEX",
        }
    }
}

#[derive(Clone, Debug)]
pub(in crate::sql) enum Action {
    CreateTable {
        if_not_exists: bool,
        is_temporary: bool,
        contents: Contents,
    },
    /// `module` is all that follows `USING`, in SQLite's quoting.
    CreateVirtualTable {
        if_not_exists: bool,
        module: String,
    },
    CreateView {
        if_not_exists: bool,
        replaces: Replacement,
        view: Box<ViewDefinition>,
    },
    CreateTrigger {
        if_not_exists: bool,
        trigger: Box<TriggerDefinition>,
    },
    CreateIndex(Box<KeyDefinition>),
    Drop {
        kind: ObjectKind,
        if_exists: bool,
        is_temporary: bool,
    },
    /// With no table, as in SQLite, the object's name is empty.
    DropIndex {
        name: String,
        if_exists: bool,
    },
    Rename(ObjectName),
    /// The clauses of one `ALTER TABLE`, apart from a new name and partitions.
    Alter(Vec<Alteration>),
    Repartition(Box<Repartition>),
    Truncate,
    /// `ANALYZE` or `REINDEX`; of everything if the object's name is empty.
    Maintain(&'static str),
}

/// Whether a new view takes the place of an old one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::sql) enum Replacement {
    Never,
    /// `CREATE OR REPLACE`.
    IfExists,
    /// `ALTER VIEW`.
    Always,
}

/// A part of a statement together with its text, which the schema keeps.
#[derive(Clone, Debug)]
pub(in crate::sql) struct Written<T> {
    pub tree: T,
    /// In the statement's quoting.
    pub text: Vec<u8>,
}

#[derive(Clone, Debug)]
pub(in crate::sql) enum Contents {
    Defined(Box<TableDefinition>),
    Like(ObjectName),
}

#[derive(Clone, Debug, Default)]
pub(in crate::sql) struct TableDefinition {
    pub elements: Vec<Element>,
    pub options: TableOptions,
    /// It is laid out as format 1 showed a table, and as no MySQL does.
    pub looks_like_format_1: bool,
    pub partitioning: Option<PartitionBy>,
    /// The query that fills the table, and what is done about its duplicate rows.
    pub query: Option<(Query, Resolution)>,
}

/// A key or a constraint that is written inside a column's definition is an element of its own, after the
/// column.
#[derive(Clone, Debug)]
pub(in crate::sql) enum Element {
    Column(Box<ColumnDefinition>),
    Key(KeyDefinition),
    Check { name: Option<String>, condition: Written<Expr>, is_enforced: bool },
    ForeignKey(ForeignKeyDefinition),
}

#[derive(Clone, Debug, Default)]
pub(in crate::sql) struct TableOptions {
    pub without_rowid: bool,
    pub strict: bool,
    /// `AUTO_INCREMENT = n`.
    pub next_key: Option<u64>,
    pub comment: Option<String>,
    pub collation: Option<Collation>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(in crate::sql) struct DatabaseOptions {
    pub collation: Option<Collation>,
}

#[derive(Clone, Debug, Default)]
pub(in crate::sql) struct ColumnDefinition {
    pub name: String,
    pub data_type: DataType,
    /// It is a decimal or a float that takes no negative value.
    pub is_unsigned: bool,
    /// `ANY NUMERIC`.
    pub has_numeric_affinity: bool,
    pub holds: Option<Holds>,
    /// The collation that it names, or the default one of the character set that it names.
    pub collation: Option<Collation>,
    /// `BINARY` after a text type, which asks for the `_bin` collation of the character set.
    pub is_binary: bool,
    /// `None` if it says neither `NULL` nor `NOT NULL`.
    pub nullable: Option<bool>,
    /// SQLite's `ON CONFLICT` after `NOT NULL`.
    pub null_conflict: Option<&'static str>,
    pub default: Option<DefaultValue>,
    pub auto_increment: bool,
    pub on_update_now: bool,
    /// The expression, and whether its result is stored.
    pub generated: Option<(Written<Expr>, bool)>,
    pub comment: String,
    pub place: Option<Place>,
}

/// What a column may hold besides the values of its type. A dump says so in the column's
/// `SECONDARY_ENGINE_ATTRIBUTE`, which MySQL keeps without reading it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::sql) enum Holds {
    /// Values of any type, as in an imported file.
    Any,
    /// What format 1 stored as it was given, and MySQL would adjust.
    Unadjusted,
}

impl Holds {
    pub fn attribute(self) -> &'static str {
        match self {
            Holds::Any => r#"{"holds": "any"}"#,
            Holds::Unadjusted => r#"{"holds": "unadjusted"}"#,
        }
    }
}

#[derive(Clone, Debug)]
pub(in crate::sql) enum DefaultValue {
    Constant(Expr),
    /// `CURRENT_TIMESTAMP` or one of its synonyms.
    Now(Expr),
    Computed(Written<Expr>),
}

#[derive(Clone, Debug)]
pub(in crate::sql) enum Place {
    First,
    After(String),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::sql) enum KeyKind {
    #[default]
    Plain,
    Primary,
    Unique,
    Fulltext,
}

#[derive(Clone, Debug, Default)]
pub(in crate::sql) struct KeyDefinition {
    pub kind: KeyKind,
    pub name: Option<String>,
    pub if_not_exists: bool,
    pub parts: Vec<KeyPartDefinition>,
    /// SQLite's `WHERE`.
    pub condition: Option<Written<Expr>>,
    /// SQLite's `ON CONFLICT`.
    pub conflict: Option<&'static str>,
    pub comment: String,
    pub is_invisible: bool,
}

#[derive(Clone, Debug)]
pub(in crate::sql) struct KeyPartDefinition {
    pub key: Keyed<Written<Expr>>,
    pub descending: bool,
}

/// What one part of a key holds.
#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) enum Keyed<E> {
    /// A column, or its first characters or bytes.
    Column {
        name: String,
        prefix: Option<u32>,
    },
    Expression(E),
}

#[derive(Clone, Debug)]
pub(in crate::sql) struct ForeignKeyDefinition {
    pub name: Option<String>,
    /// The name for the index that the key gets, if it needs one and has no name itself.
    pub index_name: Option<String>,
    pub columns: Vec<String>,
    pub target: ForeignTarget,
}

/// What follows `REFERENCES`.
#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) struct ForeignTarget {
    pub table: ObjectName,
    /// Empty, as SQLite allows, for the parent's primary key.
    pub columns: Vec<String>,
    pub on_delete: &'static str,
    pub on_update: &'static str,
    /// SQLite's `DEFERRABLE INITIALLY DEFERRED`.
    pub is_deferred: bool,
}

#[derive(Clone, Debug)]
pub(in crate::sql) enum Alteration {
    Add(Element),
    /// `MODIFY` or `CHANGE`.
    Redefine {
        column: String,
        definition: Box<ColumnDefinition>,
    },
    SetDefault {
        column: String,
        default: Option<DefaultValue>,
    },
    RenameColumn {
        from: String,
        to: String,
    },
    DropColumn(String),
    /// The primary key is the index `PRIMARY`.
    DropIndex {
        name: String,
        if_exists: bool,
    },
    DropForeignKey(String),
    DropCheck(String),
    DropConstraint(String),
    RenameIndex {
        from: String,
        to: String,
    },
    ShowIndex {
        name: String,
        is_visible: bool,
    },
    EnforceCheck {
        name: String,
        is_enforced: bool,
    },
    /// `CONVERT TO CHARACTER SET`.
    Convert(Collation),
    Options(TableOptions),
}

#[derive(Clone, Debug)]
pub(in crate::sql) struct ViewDefinition {
    /// Empty if the query names the columns.
    pub columns: Vec<String>,
    pub query: Body<Query>,
    pub runs_as_invoker: bool,
}

#[derive(Clone, Debug)]
pub(in crate::sql) struct TriggerDefinition {
    pub head: TriggerHead,
    pub order: Option<TriggerOrder>,
    /// Its text is what follows `FOR EACH ROW`.
    pub body: Body<Trigger>,
}

/// `FOLLOWS` or `PRECEDES`.
#[derive(Clone, Debug)]
pub(in crate::sql) struct TriggerOrder {
    pub follows: bool,
    pub other: String,
}

/// What fires a trigger.
#[derive(Clone, Debug)]
pub(in crate::sql) struct TriggerHead {
    pub timing: &'static str,
    pub event: &'static str,
    /// SQLite's `UPDATE OF`.
    pub columns: Vec<String>,
    pub table: ObjectName,
}

#[derive(Clone, Debug)]
pub(in crate::sql) enum Body<T> {
    Mysql(Written<T>),
    /// The text inside `SQLITE('…')`.
    Sqlite(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(in crate::sql) enum Method {
    Range,
    List,
}

#[derive(Clone, Debug)]
pub(in crate::sql) struct PartitionBy {
    pub method: Method,
    pub key: PartitionKey,
    pub partitions: Vec<PartitionDefinition>,
}

#[derive(Clone, Debug)]
pub(in crate::sql) enum PartitionKey {
    Columns(Vec<String>),
    Expression(Written<Expr>),
}

#[derive(Clone, Debug)]
pub(in crate::sql) struct PartitionDefinition {
    pub name: String,
    pub method: Method,
    /// The bound of a range, or each member of a list. `None` is `MAXVALUE`.
    pub tuples: Vec<Vec<Option<Expr>>>,
    pub comment: String,
}

/// The forms of `ALTER TABLE` that are about partitions.
#[derive(Clone, Debug)]
pub(in crate::sql) enum Repartition {
    By(PartitionBy),
    Remove,
    Add(Vec<PartitionDefinition>),
    Drop(Vec<String>),
    /// No names stand for `ALL`.
    Truncate(Vec<String>),
    Reorganize {
        names: Vec<String>,
        into: Vec<PartitionDefinition>,
    },
}
