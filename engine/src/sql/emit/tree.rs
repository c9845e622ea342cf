//! The bound tree: a statement whose names are resolved, whose expressions have types, and whose every
//! conversion is spelled out. What is left means in SQLite what the client's statement means in MySQL.

use std::rc::Rc;

use crate::sql::builtins::{Function, Purity};
use crate::sql::syntax::tree::{Frame, JoinKind, SetOperator};
use crate::sql::types::{DataType, Type, Value};

/// Cloning one is cheap, since its node is shared. The emitter writes it out once for each use.
#[derive(Clone)]
pub(in crate::sql) struct Expr {
    node: Rc<Node>,
    pub of: Type,
}

struct Node {
    operation: Operation,
    operands: Vec<Expr>,
    measure: Measure,
}

/// What is known of an expression without walking it.
#[derive(Clone, Copy)]
pub(in crate::sql) struct Measure {
    /// How many nodes a walk would visit. A subquery counts as one.
    pub nodes: u32,
    pub height: u32,
    /// That of its least pure part.
    pub purity: Purity,
}

impl Measure {
    pub const LEAF: Measure = Measure { nodes: 1, height: 1, purity: Purity::Pure };
}

#[derive(Clone, PartialEq)]
pub(in crate::sql) enum Operation {
    /// In the stored form of the expression's type.
    Constant(Value<'static>),
    /// A constant such as `0x41`: a blob, or a number where one is expected.
    Bits(Value<'static>),
    /// A value that the session supplies, numbered from 0.
    Slot(usize),
    Column(ColumnReference),
    Prefix(&'static str),
    Postfix(&'static str),
    /// Stands between each two of its operands.
    Infix(&'static str),
    Between,
    /// The first operand is looked for among the others.
    InList,
    InQuery(Subquery),
    /// Holds SQLite's name for the collation.
    Collate(&'static str),
    /// The operands are the subject if there is one, each condition with its result, and the `ELSE`.
    Case {
        has_subject: bool,
    },
    Row,
    /// SQLite's `CAST(… AS INTEGER)`.
    Truncate,
    Subquery(Subquery),
    Exists(Subquery),
    Call(Callee, Option<Box<Aggregation>>),
    /// Text in SQLite's dialect.
    Sqlite(String),
    Raise(&'static str),
}

#[derive(Clone, PartialEq)]
pub(in crate::sql) struct ColumnReference {
    /// Empty in the definition of a table, where a column cannot be qualified.
    pub relation: Rc<str>,
    pub name: String,
    /// The collation that SQLite compares it by, if it is a table's column.
    pub collation: Option<&'static str>,
    /// The type that its table declares, even if the column may hold any.
    pub declared: DataType,
}

/// It equals only itself.
#[derive(Clone)]
pub(in crate::sql) struct Subquery {
    pub query: Rc<Query>,
    pub measure: Measure,
}

impl PartialEq for Subquery {
    fn eq(&self, other: &Subquery) -> bool {
        Rc::ptr_eq(&self.query, &other.query)
    }
}

#[derive(Clone)]
pub(in crate::sql) enum Callee {
    Sqlite(String),
    /// One of ours, and the type of its result. The expression may be given another type afterwards.
    Builtin(&'static Function, Type),
}

impl PartialEq for Callee {
    fn eq(&self, other: &Callee) -> bool {
        match (self, other) {
            (Callee::Sqlite(left), Callee::Sqlite(right)) => left == right,
            (Callee::Builtin(left, ours), Callee::Builtin(right, theirs)) => {
                left.names[0] == right.names[0] && ours.data_type == theirs.data_type
            }
            _ => false,
        }
    }
}

/// What a call of an aggregate or of a window function has beside its arguments.
#[derive(Clone, Default, PartialEq)]
pub(in crate::sql) struct Aggregation {
    pub distinct: bool,
    pub order: Vec<Ordering>,
    pub filter: Option<Expr>,
    pub window: Option<Window>,
}

#[derive(Clone, PartialEq)]
pub(in crate::sql) struct Window {
    pub partition: Vec<Expr>,
    pub order: Vec<Ordering>,
    pub frame: Option<Frame<Expr>>,
}

#[derive(Clone, PartialEq)]
pub(in crate::sql) struct Ordering {
    /// A constant integer is the position of a result column, counted from 1.
    pub key: Expr,
    pub descending: bool,
    pub nulls_first: Option<bool>,
}

impl PartialEq for Expr {
    fn eq(&self, other: &Expr) -> bool {
        let (left, right) = (&self.node, &other.node);
        Rc::ptr_eq(left, right)
            || left.measure.nodes == right.measure.nodes
                && left.operation == right.operation
                && left.operands == right.operands
    }
}

impl Expr {
    pub fn new(operation: Operation, operands: Vec<Expr>, of: Type) -> Expr {
        let mut measure = Measure::LEAF;
        let mut include = |part: Measure| {
            measure.nodes = measure.nodes.saturating_add(part.nodes);
            measure.height = measure.height.max(part.height + 1);
            measure.purity = measure.purity.max(part.purity);
        };
        operands.iter().for_each(|operand| include(operand.measure()));
        match &operation {
            Operation::InQuery(it) | Operation::Subquery(it) | Operation::Exists(it) => {
                include(Measure { nodes: 1, ..it.measure });
            }
            Operation::Call(callee, aggregation) => {
                aggregation.iter().flat_map(|it| it.parts()).for_each(|it| include(it.measure()));
                measure.purity = measure.purity.max(match callee {
                    Callee::Builtin(function, _) => function.purity,
                    Callee::Sqlite(name) if name.starts_with("random") => Purity::Volatile,
                    Callee::Sqlite(_) => Purity::Pure,
                });
            }
            _ => {}
        }
        Expr { node: Rc::new(Node { operation, operands, measure }), of }
    }

    pub fn constant(stored: Value<'static>, of: Type) -> Expr {
        Expr::new(Operation::Constant(stored), Vec::new(), of)
    }

    /// A call of one of SQLite's scalar functions.
    pub fn sqlite_call(name: &str, arguments: Vec<Expr>, of: Type) -> Expr {
        Expr::new(Operation::Call(Callee::Sqlite(name.to_owned()), None), arguments, of)
    }

    pub fn operation(&self) -> &Operation {
        &self.node.operation
    }

    pub fn operands(&self) -> &[Expr] {
        &self.node.operands
    }

    pub fn measure(&self) -> Measure {
        self.node.measure
    }

    /// The same expression, whose stored form already is that of `of`.
    pub fn with_type(self, of: Type) -> Expr {
        Expr { of, ..self }
    }

    pub fn as_constant(&self) -> Option<&Value<'static>> {
        match self.operation() {
            Operation::Constant(value) | Operation::Bits(value) => Some(value),
            _ => None,
        }
    }

    pub fn as_column(&self) -> Option<&ColumnReference> {
        match self.operation() {
            Operation::Column(column) => Some(column),
            _ => None,
        }
    }

    /// Whether it is known before the statement runs.
    pub fn is_value(&self) -> bool {
        self.as_constant().is_some() || matches!(self.operation(), Operation::Slot(_))
    }
}

impl Aggregation {
    pub fn parts(&self) -> impl Iterator<Item = &Expr> {
        let window = self.window.iter();
        let window =
            window.flat_map(|it| it.partition.iter().chain(it.order.iter().map(|it| &it.key)));
        self.order.iter().map(|it| &it.key).chain(&self.filter).chain(window)
    }
}

/// Its columns are called `column1`, `column2` and so on, as SQLite calls those of `VALUES`.
#[derive(Clone)]
pub(in crate::sql) struct Query {
    pub with: Vec<CommonTable>,
    pub first: Term,
    pub rest: Vec<(SetOperator, Term)>,
    pub order: Vec<Ordering>,
    pub limit: Option<Limit>,
}

pub(in crate::sql) fn column_name(index: usize) -> String {
    format!("column{}", index + 1)
}

impl From<Term> for Query {
    fn from(first: Term) -> Query {
        Query { with: Vec::new(), first, rest: Vec::new(), order: Vec::new(), limit: None }
    }
}

impl From<Select> for Query {
    fn from(select: Select) -> Query {
        Term::Select(Box::new(select)).into()
    }
}

#[derive(Clone)]
pub(in crate::sql) struct Limit {
    pub count: Expr,
    pub offset: Option<Expr>,
}

#[derive(Clone)]
pub(in crate::sql) struct CommonTable {
    pub name: String,
    pub query: Rc<Query>,
    pub materialized: Option<bool>,
}

#[derive(Clone)]
pub(in crate::sql) enum Term {
    Select(Box<Select>),
    Values(super::RowList),
}

#[derive(Clone, Default)]
pub(in crate::sql) struct Select {
    pub distinct: bool,
    pub items: Vec<Expr>,
    pub from: Option<Source>,
    pub condition: Option<Expr>,
    pub groups: Vec<Expr>,
    pub having: Option<Expr>,
}

#[derive(Clone)]
pub(in crate::sql) enum Source {
    Table(TableUse),
    Derived(Rc<Query>, Rc<str>),
    Function { name: String, arguments: Vec<Expr>, alias: Rc<str> },
    Join(Box<Join>),
}

#[derive(Clone)]
pub(in crate::sql) struct TableUse {
    /// SQLite's name for the table, quoted.
    pub name: String,
    pub alias: Rc<str>,
    /// `INDEXED BY …` or `NOT INDEXED`, or nothing.
    pub hint: String,
}

#[derive(Clone)]
pub(in crate::sql) struct Join {
    pub kind: JoinKind,
    pub left: Source,
    pub right: Source,
    pub condition: Option<Expr>,
}

/// A statement that writes one table.
pub(in crate::sql) struct Write {
    pub with: Vec<CommonTable>,
    /// Such as `OR IGNORE`, or nothing.
    pub resolution: &'static str,
    pub table: TableUse,
    pub action: Action,
    pub returning: Vec<Expr>,
}

pub(in crate::sql) enum Action {
    /// With no columns, it inserts one row of defaults.
    Insert {
        columns: Vec<String>,
        rows: Query,
        upserts: Vec<Upsert>,
    },
    Update {
        assignments: Vec<(String, Expr)>,
        from: Option<Source>,
        condition: Option<Expr>,
    },
    Delete {
        condition: Option<Expr>,
    },
}

/// With no assignments, it is `DO NOTHING`.
#[derive(Clone, Default)]
pub(in crate::sql) struct Upsert {
    pub key: Vec<Expr>,
    pub key_condition: Option<Expr>,
    pub assignments: Vec<(String, Expr)>,
    pub condition: Option<Expr>,
}

impl Term {
    /// The `SELECT` of a query that the binder has made from one.
    pub fn select_mut(&mut self) -> &mut Select {
        match self {
            Term::Select(select) => select,
            Term::Values(_) => unreachable!("the query was made from a SELECT"),
        }
    }
}
