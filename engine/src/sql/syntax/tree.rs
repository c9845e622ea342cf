//! The syntax tree of the statements that read and write rows.
//!
//! It holds what the client wrote, and nothing that takes a schema or a session to know. Spellings that
//! mean the same become one node: `a NOT IN (…)` is `NOT (a IN (…))`, and `a REGEXP b` is a [`Call`].

use crate::sql::types::{Collation, DataType, Pattern, Value};

/// A statement that reads or writes rows.
#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) enum RowStatement {
    Select(Box<Query>),
    Insert(Box<Insert>),
    Update(Box<Update>),
    Delete(Box<Delete>),
    Explain(Box<RowStatement>),
    /// `argument` is all that follows the name, in SQLite's quoting.
    Pragma {
        name: ObjectName,
        argument: String,
    },
}

/// `name` or `database.name`.
#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) struct ObjectName {
    pub database: Option<String>,
    pub name: String,
}

/// `name`, `table.name` or `database.table.name`.
#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) struct ColumnName {
    pub table: Option<ObjectName>,
    pub name: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::sql) enum VariableScope {
    Unstated,
    Session,
    /// Also `PERSIST`: whatever can be set globally is kept.
    Global,
    /// `SET TRANSACTION` with no scope.
    NextTransaction,
}

/// A variable, with its name in lower case.
#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) enum Variable {
    User(String),
    System(VariableScope, String),
}

#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) enum Expr {
    /// NULL, a number with its sign, or a string. A blob is a string that is not UTF-8.
    Literal(Value<'static>),
    /// `TRUE` or `FALSE`.
    Truth(bool),
    /// `0x41`, `x'41'` or `b'1000001'`: bytes, or a number where one is expected.
    Bits(Vec<u8>),
    /// `_latin1'…'`, `_binary'…'` or `N'…'`, decoded, with the default collation of that character set.
    Introduced(Collation, Box<Value<'static>>),
    /// A `?`, numbered from 0.
    Parameter(usize),
    Variable(Box<Variable>),
    /// `@name := value`.
    Assign(String, Box<Expr>),
    Column(Box<ColumnName>),
    /// `DEFAULT(column)`, or a bare `DEFAULT` as a whole value of `VALUES` or `SET`.
    Default(Option<Box<ColumnName>>),
    /// `VALUES(column)` in `ON DUPLICATE KEY UPDATE`.
    Inserted(String),
    Not(Box<Expr>),
    /// Two operands or more.
    And(Vec<Expr>),
    Or(Vec<Expr>),
    /// `-a` or `~a`. A `+` sign leaves no node.
    Unary(UnaryOperator, Box<Expr>),
    Binary(Operator, Box<Expr>, Box<Expr>),
    Compare(Comparison, Box<Expr>, Box<Expr>),
    /// `IS TRUE` or `IS FALSE`, or with `None` `IS NULL` or `IS UNKNOWN`.
    Is(Box<Expr>, Option<bool>),
    /// The operand, and its lower and upper bound.
    Between(Box<[Expr; 3]>),
    InList(Box<Expr>, Vec<Expr>),
    /// `a < ANY (…)` or `a < ALL (…)`. `a IN (SELECT …)` is `a = ANY (SELECT …)`.
    Quantified {
        comparison: Comparison,
        all: bool,
        operand: Box<Expr>,
        query: Box<Query>,
    },
    Like {
        operand: Box<Expr>,
        pattern: Box<Expr>,
        escape: Option<Box<Expr>>,
    },
    Collate(Box<Expr>, Collation),
    /// `CAST`, `CONVERT`, `BINARY a`, and a literal such as `DATE '2024-02-29'`.
    Cast(Box<Expr>, Box<CastType>),
    Case(Box<Case>),
    Call(Box<Call>),
    /// `(a, b)` or `ROW(a, b)`.
    Row(Vec<Expr>),
    Subquery(Box<Query>),
    Exists(Box<Query>),
    Match(Box<Match>),
    /// SQLite's `RAISE(action, message)` in a trigger.
    Raise(&'static str, Option<Box<Expr>>),
    /// `SQLITE('…')`: an expression in SQLite's own dialect, as a stored object without a source is shown.
    Sqlite(String),
    Influx(Box<InfluxTerm>),
}

/// The operands that only InfluxQL has.
#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) enum InfluxTerm {
    /// The name of a tag or a field, in which case matters.
    Key(String, Option<KeyRole>),
    Wildcard(Option<KeyRole>),
    /// `a =~ /b/` is a comparison for equality with one of these.
    Pattern(Pattern),
    /// In nanoseconds.
    Duration(i64),
}

/// `::tag` or `::field`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::sql) enum KeyRole {
    Tag,
    Field,
}

impl From<InfluxTerm> for Expr {
    fn from(term: InfluxTerm) -> Expr {
        Expr::Influx(term.into())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::sql) enum UnaryOperator {
    Minus,
    BitNot,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::sql) enum Operator {
    Add,
    Subtract,
    Multiply,
    Divide,
    IntegerDivide,
    Modulo,
    BitAnd,
    BitOr,
    BitXor,
    ShiftLeft,
    ShiftRight,
    Xor,
    /// `||` without `PIPES_AS_CONCAT`. It means `OR`, but is refused on text.
    Pipes,
    /// SQLite's `GLOB`.
    Glob,
    /// SQLite's `MATCH`, on an FTS5 table.
    Match,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::sql) enum Comparison {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
    /// `<=>`, and SQLite's `IS` between two values.
    Same,
}

#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) struct CastType {
    /// `SIGNED` is a `BIGINT`. `CHAR` and `BINARY` with no length are `LONGTEXT` and `LONGBLOB`.
    pub data_type: DataType,
    /// The default collation of the character set that was named, if one was.
    pub collation: Option<Collation>,
    /// It is a literal, so a value that is not valid is an error and not NULL.
    pub is_literal: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) struct Case {
    pub subject: Option<Expr>,
    /// Each `WHEN` and its `THEN`.
    pub branches: Vec<(Expr, Expr)>,
    pub otherwise: Option<Expr>,
}

/// A call of a function. One with a syntax of its own has been brought to plain arguments, with each
/// keyword as a string in capitals: `a + INTERVAL 1 DAY` is `date_add(a, 1, 'DAY')`.
#[derive(Clone, Debug, Default, PartialEq)]
pub(in crate::sql) struct Call {
    /// In lower case.
    pub name: String,
    /// Empty for `COUNT(*)`.
    pub arguments: Vec<Expr>,
    pub distinct: bool,
    pub order: Vec<Ordering>,
    /// The `SEPARATOR` of `GROUP_CONCAT`.
    pub separator: Option<String>,
    pub filter: Option<Expr>,
    pub window: Option<Window>,
}

/// `MATCH (columns) AGAINST (search)`.
#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) struct Match {
    pub columns: Vec<ColumnName>,
    pub search: Expr,
    pub in_boolean_mode: bool,
}

/// `OVER name` has only a base.
#[derive(Clone, Debug, Default, PartialEq)]
pub(in crate::sql) struct Window {
    pub base: Option<String>,
    pub partition: Vec<Expr>,
    pub order: Vec<Ordering>,
    pub frame: Option<Frame<Expr>>,
}

#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) struct Frame<E> {
    /// `ROWS`, `RANGE` or `GROUPS`.
    pub unit: &'static str,
    /// Each is an offset, if it has one, and words such as `PRECEDING` or `CURRENT ROW`.
    pub bounds: [(Option<E>, &'static str); 2],
    /// SQLite's `EXCLUDE …`, or nothing.
    pub exclusion: &'static str,
}

#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) struct Ordering {
    pub key: Expr,
    pub descending: bool,
    pub nulls_first: Option<bool>,
}

#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) struct Limit {
    pub count: Expr,
    pub offset: Option<Expr>,
}

/// A `SELECT`, or several joined by `UNION` and its kin.
#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) struct Query {
    pub with: Vec<CommonTable>,
    pub first: Term,
    /// Applied from left to right. `INTERSECT` binds tighter, so a run of it after another operator is one
    /// nested term.
    pub rest: Vec<(SetOperator, Term)>,
    pub order: Vec<Ordering>,
    pub limit: Option<Limit>,
    pub lock: Option<Lock>,
    /// The user variables of `INTO`.
    pub into: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::sql) enum SetOperator {
    Union,
    UnionAll,
    Except,
    Intersect,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::sql) enum Lock {
    Share,
    Update,
    /// Either of them with `NOWAIT`.
    AtOnce,
}

#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) struct CommonTable {
    pub name: String,
    pub columns: Vec<String>,
    pub query: Query,
    /// Its `WITH` says `RECURSIVE`.
    pub is_recursive: bool,
    pub materialized: Option<bool>,
}

#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) enum Term {
    Select(Box<Select>),
    /// `VALUES ROW(…), …`, or SQLite's `VALUES (…), …`.
    Values {
        rows: Vec<Vec<Expr>>,
        says_row: bool,
    },
    Nested(Box<Query>),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(in crate::sql) struct Select {
    pub distinct: bool,
    /// `SQL_CALC_FOUND_ROWS`.
    pub counts_found_rows: bool,
    pub items: Vec<Item>,
    pub from: Option<Source>,
    pub condition: Option<Expr>,
    pub groups: Vec<Expr>,
    pub rollup: bool,
    pub having: Option<Expr>,
    pub windows: Vec<(String, Window)>,
}

#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) enum Item {
    /// `*` or `table.*`.
    All(Option<ObjectName>),
    /// `name` is the alias, or else the name that MySQL gives such a column.
    Expr { expr: Expr, name: String, is_alias: bool },
}

/// What follows `FROM`.
#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) enum Source {
    Table(TableReference),
    Derived {
        query: Box<Query>,
        alias: Option<String>,
        columns: Vec<String>,
    },
    /// One of SQLite's table functions, an FTS5 table with a search, or `log_records(…)`.
    Function {
        name: ObjectName,
        arguments: Vec<Expr>,
        alias: Option<String>,
    },
    JsonTable(Box<JsonTable>),
    Join(Box<Join>),
}

#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) struct TableReference {
    pub name: ObjectName,
    pub alias: Option<String>,
    pub hints: Vec<IndexHint>,
}

#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) enum IndexHint {
    /// MySQL's `USE`, `FORCE` or `IGNORE INDEX`, with the indexes that it names.
    Advice(Vec<String>),
    IndexedBy(String),
    NotIndexed,
}

#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) struct Join {
    pub kind: JoinKind,
    pub left: Source,
    pub right: Source,
    pub condition: JoinCondition,
}

/// A comma and `CROSS JOIN` are inner joins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::sql) enum JoinKind {
    Inner,
    Left,
    Right,
    Full,
}

#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) enum JoinCondition {
    None,
    On(Expr),
    Using(Vec<String>),
    Natural,
}

#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) struct JsonTable {
    pub document: Expr,
    pub path: String,
    pub columns: Vec<(String, JsonColumn)>,
    pub alias: String,
}

#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) enum JsonColumn {
    Ordinality,
    Value { data_type: DataType, path: String },
    Exists { data_type: DataType, path: String },
}

/// What a write does about a row that breaks a constraint.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::sql) enum Resolution {
    #[default]
    Unstated,
    /// MySQL's `IGNORE`, which also adjusts bad values.
    Ignore,
    /// `REPLACE`, or SQLite's `OR REPLACE`.
    Replace,
    /// SQLite's `OR IGNORE`, `OR ABORT`, `OR FAIL` or `OR ROLLBACK`.
    Sqlite(&'static str),
}

#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) struct Insert {
    pub with: Vec<CommonTable>,
    pub resolution: Resolution,
    pub table: TableReference,
    pub columns: Vec<String>,
    pub rows: InsertedRows,
    /// `AS new (a, b)` after the rows.
    pub row_alias: Option<(String, Vec<String>)>,
    /// `ON DUPLICATE KEY UPDATE`.
    pub on_duplicate: Vec<Assignment>,
    pub on_conflict: Vec<OnConflict>,
    pub returning: Vec<Item>,
}

#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) enum InsertedRows {
    /// `INSERT … SET` is one row, and `DEFAULT VALUES` one empty row.
    Values(Vec<Vec<Expr>>),
    Query(Box<Query>),
}

/// SQLite's upsert. With no assignments, it is `DO NOTHING`.
#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) struct OnConflict {
    pub key: Vec<Ordering>,
    pub key_condition: Option<Expr>,
    pub assignments: Vec<Assignment>,
    pub condition: Option<Expr>,
}

/// `a = 1`, or with several columns SQLite's `(a, b) = (1, 2)` and `(a, b) = (SELECT …)`.
#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) struct Assignment {
    pub columns: Vec<ColumnName>,
    pub value: Expr,
}

#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) struct Update {
    pub with: Vec<CommonTable>,
    pub resolution: Resolution,
    /// One table, or a join.
    pub tables: Source,
    pub assignments: Vec<Assignment>,
    /// SQLite's `UPDATE … FROM`.
    pub from: Option<Source>,
    pub rows: ChosenRows,
    pub returning: Vec<Item>,
}

#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) struct Delete {
    pub with: Vec<CommonTable>,
    pub resolution: Resolution,
    /// The tables or aliases that a delete of a join names. Empty if `tables` is the one table.
    pub targets: Vec<ObjectName>,
    pub tables: Source,
    pub rows: ChosenRows,
    pub returning: Vec<Item>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(in crate::sql) struct ChosenRows {
    pub condition: Option<Expr>,
    pub order: Vec<Ordering>,
    pub limit: Option<Limit>,
}

/// A trigger, from after its name to its end.
#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) struct Trigger {
    /// `BEFORE`, `AFTER` or `INSTEAD OF`.
    pub timing: &'static str,
    /// `INSERT`, `UPDATE` or `DELETE`.
    pub event: &'static str,
    /// SQLite's `UPDATE OF`.
    pub columns: Vec<String>,
    pub table: ObjectName,
    /// SQLite's `WHEN`.
    pub condition: Option<Expr>,
    pub body: Vec<TriggerStep>,
    /// The body as the client wrote it.
    pub body_text: String,
}

/// A nested `BEGIN … END` leaves no node.
#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) enum TriggerStep {
    Rows(RowStatement),
    /// `SET NEW.column = value`.
    SetNew(String, Expr),
    /// `SET @name = value`.
    SetVariable(String, Expr),
    /// `IF` with each `ELSEIF`, or a `CASE` statement.
    If {
        branches: Vec<(Expr, Vec<TriggerStep>)>,
        otherwise: Vec<TriggerStep>,
    },
    Signal {
        state: String,
        message: Option<Expr>,
        number: Option<Expr>,
    },
}

impl Expr {
    pub fn as_influx(&self) -> Option<&InfluxTerm> {
        if let Expr::Influx(term) = self { Some(term) } else { None }
    }
}
