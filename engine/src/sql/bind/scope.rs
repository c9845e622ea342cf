//! The names that an expression can use.

use std::rc::Rc;

use super::convert;
use crate::sql::emit::tree::{ColumnReference, Expr, Operation, column_name};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::rows::ResultColumn;
use crate::sql::schema::{Column, Table};
use crate::sql::syntax::tree::{self as syntax, ColumnName, ObjectName};
use crate::sql::types::{Coercibility, Collation, DataType, Type};
use crate::store::rowid_names::ROWID_NAMES;

/// A column of a table in scope, or of a result.
#[derive(Clone)]
pub(super) struct Field {
    pub name: String,
    pub value: Expr,
    /// What a client is told of the stored column behind it.
    pub origin: Option<Rc<ResultColumn>>,
}

impl Field {
    pub fn new(name: &str, value: Expr) -> Field {
        Field { name: name.to_owned(), value, origin: None }
    }

    pub fn is_named(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }

    pub fn is_same_column(&self, other: &Field) -> bool {
        self.origin
            .as_ref()
            .zip(other.origin.as_ref())
            .is_some_and(|(ours, theirs)| Rc::ptr_eq(ours, theirs))
    }

    pub fn for_client(&self) -> ResultColumn {
        let of = &self.value.of;
        let mut column = self.origin.as_deref().cloned().unwrap_or_default();
        // An imported column is said to have its declared type, as long as its values do.
        if of.data_type != DataType::Any {
            column.data_type = of.data_type.clone();
        }
        ResultColumn {
            name: self.name.clone(),
            collation: of.collation,
            not_null: !of.nullable,
            ..column
        }
    }
}

pub(super) fn reference(relation: &Rc<str>, name: &str, of: Type) -> Expr {
    let column = ColumnReference {
        relation: relation.clone(),
        name: name.to_owned(),
        collation: None,
        declared: DataType::Any,
    };
    Expr::new(Operation::Column(column), Vec::new(), of)
}

/// A column that is as SQLite has it, whatever its values are.
pub(super) fn dynamic() -> Type {
    Type { collation: Collation::CODE_POINTS, ..Type::of(DataType::Any) }
}

pub(super) fn table_column(relation: &Rc<str>, table: &Table, column: &Column) -> Expr {
    let mut of = column.of();
    let collation = if column.data_type.is_wide_decimal() || column.orders_digits {
        "decimal"
    } else {
        of.collation.sqlite_name()
    };
    if of.data_type == DataType::Any && column.data_type.is_binary() {
        of.collation = Collation::BINARY;
    }
    let collation = (!table.is_view).then_some(collation);
    let column = ColumnReference {
        relation: relation.clone(),
        name: column.name.clone(),
        collation,
        declared: column.data_type.clone(),
    };
    Expr::new(Operation::Column(column), Vec::new(), of)
}

/// A table, view or subquery under the name that the statement knows it by.
#[derive(Clone, Default)]
pub(super) struct Relation {
    pub name: String,
    /// Its name in the bound tree, which hides that of no relation around it.
    pub alias: Rc<str>,
    pub fields: Vec<Field>,
    /// The columns that `*` leaves out, such as the rowid.
    pub hidden: Vec<Field>,
    /// It is one of SQLite's table functions, whose hidden columns only SQLite knows.
    pub is_open: bool,
    /// The stored table that it is, and the database of that.
    pub table: Option<Rc<(String, Table)>>,
}

impl Relation {
    pub fn of_table(name: &str, alias: Rc<str>, database: &str, table: &Table) -> Relation {
        let field = |column: &Column| Field {
            name: column.name.clone(),
            value: table_column(&alias, table, column),
            origin: Some(Rc::new(ResultColumn {
                database: database.to_owned(),
                table: table.name.clone(),
                alias: name.to_owned(),
                origin: column.name.clone(),
                is_in_key: table.is_in_key(column),
                auto_increment: column.auto_increment,
                ..ResultColumn::new(&column.name, column.data_type.clone())
            })),
        };
        let rowids = ROWID_NAMES.into_iter().filter(|_| !table.without_rowid && !table.is_view);
        let rowid = Type { nullable: false, ..Type::of(DataType::BIGINT) };
        let hidden = table.hidden_columns.iter().map(|column| (&*column.name, dynamic()));
        let hidden = hidden.chain(rowids.map(|name| (name, rowid.clone())));
        Relation {
            name: name.to_owned(),
            fields: table.columns.iter().map(field).collect(),
            hidden: hidden
                .map(|(name, of)| Field::new(name, reference(&alias, name, of)))
                .collect(),
            is_open: false,
            table: Some(Rc::new((database.to_owned(), table.clone()))),
            alias,
        }
    }

    /// The result of a query with these columns.
    pub fn of_query(name: &str, alias: Rc<str>, columns: &[Field]) -> Relation {
        let field = |(index, column): (usize, &Field)| {
            let mut of = column.value.of.clone();
            of.coercibility = of.coercibility.max(Coercibility::Column);
            let origin = ResultColumn { alias: name.to_owned(), ..column.for_client() };
            let value = reference(&alias, &column_name(index), of);
            Field { name: column.name.clone(), value, origin: Some(Rc::new(origin)) }
        };
        let fields = columns.iter().enumerate().map(field).collect();
        Relation { name: name.to_owned(), alias, fields, ..Relation::default() }
    }

    pub fn is_named(&self, name: &ObjectName) -> bool {
        let is_in = |database: &String| {
            self.table.as_ref().is_none_or(|it| it.0.eq_ignore_ascii_case(database))
        };
        self.name.eq_ignore_ascii_case(&name.name) && name.database.as_ref().is_none_or(is_in)
    }

    pub fn field(&self, name: &str) -> Option<Field> {
        let known = self.fields.iter().chain(&self.hidden).find(|field| field.is_named(name));
        let unknown =
            || self.is_open.then(|| Field::new(name, reference(&self.alias, name, dynamic())));
        known.cloned().or_else(unknown)
    }
}

/// The clause that is being bound, which decides what its names and calls may be.
#[derive(Clone, Copy, Default, PartialEq, Eq, strum::Display)]
pub(super) enum Clause {
    #[default]
    #[strum(to_string = "field list")]
    Values,
    #[strum(to_string = "field list")]
    Items,
    #[strum(to_string = "on clause")]
    On,
    #[strum(to_string = "where clause")]
    Where,
    #[strum(to_string = "group statement")]
    Group,
    #[strum(to_string = "having clause")]
    Having,
    #[strum(to_string = "order clause")]
    Order,
}

/// The names of one `SELECT`, or of one write.
#[derive(Default)]
pub(super) struct Scope {
    pub relations: Vec<Relation>,
    /// What `*` stands for, and a bare name may mean. A column of `USING` is here once.
    pub columns: Vec<Field>,
    /// The result columns, as far as they are known.
    pub results: Vec<Field>,
    pub groups: Vec<Expr>,
    /// The groups that the level of `WITH ROLLUP` which is being bound has rolled up.
    pub rolled_up: Option<Vec<Expr>>,
    pub windows: Vec<(String, syntax::Window)>,
    pub clause: Clause,
    pub is_in_aggregate: bool,
    pub has_aggregate: bool,
    pub has_window: bool,
}

impl Scope {
    pub fn of(relation: Relation) -> Scope {
        Scope { columns: relation.fields.clone(), relations: vec![relation], ..Scope::default() }
    }

    /// Makes a column stand for another value from now on, as it does after an assignment to it.
    pub fn replace(&mut self, column: &Field, value: &Expr) {
        let fields =
            self.relations.iter_mut().flat_map(|it| &mut it.fields).chain(&mut self.columns);
        fields
            .filter(|field| field.is_same_column(column))
            .for_each(|field| field.value = value.clone());
    }

    pub fn allows_aggregate(&self, is_window: bool) -> bool {
        !self.is_in_aggregate
            && match self.clause {
                Clause::Items | Clause::Order => true,
                clause => clause == Clause::Having && !is_window,
            }
    }

    /// Whether one of the expressions uses a column of this scope, or has a subquery that might.
    pub fn may_be_used_by(&self, all: &[&Expr]) -> bool {
        all.iter().any(|expr| match expr.operation() {
            Operation::Column(column) => {
                self.relations.iter().any(|it| it.alias == column.relation)
            }
            Operation::Subquery(_) | Operation::Exists(_) | Operation::InQuery(_) => true,
            _ => self.may_be_used_by(&Vec::from_iter(expr.operands())),
        })
    }

    fn only<'a>(
        &self,
        name: &str,
        mut found: impl Iterator<Item = &'a Field>,
    ) -> Result<Option<Field>> {
        let Some(first) = found.next() else { return Ok(None) };
        if found.any(|other| other.value != first.value) {
            let message = format!("Column '{name}' in {} is ambiguous", self.clause);
            return Err(Code::AmbiguousColumn.error(message));
        }
        Ok(Some(first.clone()))
    }

    pub fn result(&self, name: &str) -> Result<Option<Field>> {
        self.only(name, self.results.iter().filter(|field| field.is_named(name)))
    }

    fn bare(&self, name: &str) -> Result<Option<Field>> {
        let column = self.only(name, self.columns.iter().filter(|field| field.is_named(name)));
        let is_grouped = matches!(&column, Ok(Some(field)) if self.groups.contains(&field.value));
        let prefers_result = self.clause == Clause::Having && !self.is_in_aggregate && !is_grouped;
        let sees_results = matches!(self.clause, Clause::Group | Clause::Having | Clause::Order);
        match column {
            Ok(Some(_)) if !prefers_result => column,
            _ if !sees_results => column,
            _ => self.result(name)?.map_or(column, |result| Ok(Some(result))),
        }
    }

    fn find(&self, column: &ColumnName) -> Result<Option<Field>> {
        let Some(table) = &column.table else { return self.bare(&column.name) };
        let mut named = self.relations.iter().filter(|relation| relation.is_named(table));
        Ok(named.find_map(|relation| relation.field(&column.name)))
    }
}

/// A table of `WITH`.
#[derive(Clone)]
pub(super) struct CommonTable {
    pub name: String,
    /// Its name in the bound tree. SQLite would let it refer to itself without `RECURSIVE`.
    pub alias: String,
    pub columns: Vec<Field>,
}

/// The scopes around the expression that is being bound, innermost last.
#[derive(Default)]
pub(super) struct Scopes {
    stack: Vec<Scope>,
    pub common_tables: Vec<CommonTable>,
    aliases_made: usize,
}

impl Scopes {
    /// Scopes that have no names, and in which no alias is made that `other` or `relation` has.
    pub fn beside(other: &Scopes, relation: &Relation) -> Scopes {
        let taken = other.relations().chain([relation]);
        let relations =
            taken.map(|it| Relation { alias: it.alias.clone(), ..Relation::default() }).collect();
        let stack = vec![Scope { relations, ..Scope::default() }];
        Scopes { stack, common_tables: Vec::new(), aliases_made: other.aliases_made }
    }

    pub fn push(&mut self, scope: Scope) {
        self.stack.push(scope);
    }

    pub fn pop(&mut self) -> Scope {
        self.stack.pop().expect("each pop follows its push")
    }

    /// How many scopes and common tables there are.
    pub fn depth(&self) -> (usize, usize) {
        (self.stack.len(), self.common_tables.len())
    }

    /// Drops what a binding that failed has left beyond `depth`.
    pub fn unwind(&mut self, (scopes, common_tables): (usize, usize)) {
        self.stack.truncate(scopes);
        self.common_tables.truncate(common_tables);
    }

    pub fn current(&mut self) -> &mut Scope {
        if self.stack.is_empty() {
            self.stack.push(Scope::default());
        }
        self.stack.last_mut().expect("it is not empty")
    }

    pub fn relations(&self) -> impl Iterator<Item = &Relation> {
        self.stack.iter().rev().flat_map(|scope| &scope.relations)
    }

    /// The innermost scope whose columns the expressions may use.
    pub fn owner(&mut self, all: &[&Expr]) -> Option<&mut Scope> {
        self.stack.iter_mut().rev().find(|scope| scope.may_be_used_by(all))
    }

    /// `name`, unless a relation in scope has that alias already.
    pub fn alias_for(&mut self, name: &str) -> Rc<str> {
        let is_taken = self.relations().any(|it| it.alias.eq_ignore_ascii_case(name));
        if is_taken || name.is_empty() || name.contains('#') {
            self.fresh_alias(name)
        } else {
            name.into()
        }
    }

    pub fn fresh_alias(&mut self, name: &str) -> Rc<str> {
        self.aliases_made += 1;
        format!("{name}#{}", self.aliases_made).into()
    }

    pub fn field(&mut self, column: &ColumnName) -> Result<Field> {
        for scope in self.stack.iter().rev() {
            if let Some(field) = scope.find(column)? {
                return Ok(field);
            }
        }
        // A subquery among the items can name the items before it.
        for scope in self.stack.iter().rev().skip(1).filter(|_| column.table.is_none()) {
            if let (Clause::Items, Some(field)) = (scope.clause, scope.result(&column.name)?) {
                return match has_aggregate(&field.value) {
                    true => Err(SqlError::unsupported(
                        "a subquery that names an aggregate among the items",
                    )),
                    false => Ok(field),
                };
            }
        }
        // MySQL has no hidden columns, so one such as `oid` must not hide an outer column or an alias.
        for scope in self.stack.iter().rev().filter(|_| column.table.is_none()) {
            let hidden = scope.relations.iter().flat_map(|relation| &relation.hidden);
            if let Some(field) =
                scope.only(&column.name, hidden.filter(|it| it.is_named(&column.name)))?
            {
                return Ok(field);
            }
        }
        let open = self.relations().filter(|it| it.is_open && column.table.is_none());
        let found = open.into_iter().find_map(|relation| relation.field(&column.name));
        found.ok_or_else(|| unknown_column(column, self.current().clause))
    }
}

pub(super) fn unknown_column(ColumnName { table, name }: &ColumnName, clause: Clause) -> SqlError {
    let table = table.as_ref().map(|table| format!("{}.", table.name)).unwrap_or_default();
    Code::UnknownColumn.error(format!("Unknown column '{table}{name}' in '{clause}'"))
}

/// Makes the fields those of the side of an outer join that may find no row.
pub(super) fn make_nullable(fields: &mut [Field]) {
    fields.iter_mut().for_each(|field| field.value = convert::nullable(field.value.clone()));
}

/// SQLite's name for the row that an upsert could not insert.
pub(super) const EXCLUDED: &str = "excluded";

pub(super) fn has_aggregate(expr: &Expr) -> bool {
    matches!(expr.operation(), Operation::Call(_, Some(_)))
        || expr.operands().iter().any(has_aggregate)
}
