//! Short ways to make the nodes that the parser and the session put together themselves.

use super::tree::{
    Call, CastType, ColumnName, Expr, Item, ObjectName, Query, RowStatement, Select, Source,
    TableReference, Term,
};
use crate::sql::types::{Collation, DataType};

impl Expr {
    pub fn text(text: impl Into<String>) -> Expr {
        Expr::Literal(text.into().into())
    }

    pub fn column(name: &str) -> Expr {
        Expr::Column(ColumnName { table: None, name: name.to_owned() }.into())
    }

    pub fn call(name: &str, arguments: Vec<Expr>) -> Expr {
        Expr::Call(Call { name: name.to_owned(), arguments, ..Call::default() }.into())
    }

    pub(super) fn cast(self, data_type: DataType, collation: Option<Collation>) -> Expr {
        Expr::Cast(self.into(), CastType { data_type, collation, is_literal: false }.into())
    }
}

impl Query {
    pub fn of_term(first: Term) -> Query {
        Query {
            with: Vec::new(),
            first,
            rest: Vec::new(),
            order: Vec::new(),
            limit: None,
            lock: None,
            into: Vec::new(),
        }
    }

    /// `SELECT * FROM source`.
    pub fn of_source(source: Source) -> Query {
        Select { items: vec![Item::All(None)], from: Some(source), ..Select::default() }.into()
    }
}

impl From<Select> for Query {
    fn from(select: Select) -> Query {
        Query::of_term(Term::Select(select.into()))
    }
}

impl RowStatement {
    /// A query that yields these values as one row.
    pub fn of_values(values: impl IntoIterator<Item = Expr>) -> RowStatement {
        let item = |expr| Item::Expr { expr, name: String::new(), is_alias: false };
        let select = Select { items: values.into_iter().map(item).collect(), ..Select::default() };
        RowStatement::Select(Box::new(select.into()))
    }
}

impl From<ObjectName> for TableReference {
    fn from(name: ObjectName) -> TableReference {
        TableReference { name, alias: None, hints: Vec::new() }
    }
}
