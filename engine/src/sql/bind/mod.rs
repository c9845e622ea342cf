//! Gives a syntax tree its meaning: resolves its names against a schema, works out types and collations
//! by MySQL's rules, and spells out each conversion that those rules call for.
//!
//! [`Binder`] holds what is in scope, and binds expressions and queries. A part with state of its own, such as
//! a write, has a type that borrows the binder. The rules that need only types are in `convert` and `compare`.

mod call;
mod compare;
mod convert;
mod expression;
mod from;
mod fulltext;
mod grouping;
pub(super) mod influxql;
mod latest_points;
mod plan;
mod query;
mod restriction;
mod scope;
mod select;
mod statement;
mod stored;
mod subquery;
mod survey;
mod trigger;
mod variables;
mod views;
mod write;

pub(super) use plan::{Effect, GeneratedKey, Input, Plan, SessionFunction};
pub(super) use restriction::Restriction;
pub(super) use stored::{
    Stored, converted, implicit_default, stored_condition, stored_expression, stored_value, view,
};
pub(super) use survey::Survey;
pub(super) use trigger::trigger;
pub(super) use views::{is_updatable, tables_of_view};

pub(super) use super::context::Context;

use self::plan::Slot;
use self::scope::Scopes;
use super::aliases;
use super::emit::tree::{Expr, Measure, Operation};
use super::error::{Code, Result, SqlError};
use super::schema::{Catalog, LoadedTables, Table, TableName};
use super::syntax::tree::ObjectName;
use super::types::Type;
use super::types::time::TimeZone;

/// SQLite's own limit.
const MAX_SLOTS: usize = 32766;

impl Context {
    /// The database that a name is in, given the one that it was qualified with.
    pub fn database_or_current(&self, named: Option<String>) -> Result<String> {
        let none = || Code::NoDatabaseSelected.error("No database selected");
        named.or_else(|| self.database.clone()).ok_or_else(none)
    }

    fn time_zone(&self) -> Result<TimeZone> {
        self.time_zone.as_deref().map_or(Ok(TimeZone::UTC), TimeZone::named)
    }

    pub fn table_name(&self, ObjectName { database, name }: &ObjectName) -> Result<TableName> {
        let (database, name) = match aliases::table(name) {
            Some((database, name)) => (database.to_owned(), name),
            None => (self.database_or_current(database.clone())?, &**name),
        };
        Ok(TableName { database, name: name.to_owned() })
    }
}

/// What a statement that runs at once knows of its session.
#[derive(Clone, Copy)]
pub(super) struct Inputs<'a> {
    pub type_of: &'a dyn Fn(&Input) -> Result<Type>,
    pub fires_triggers: bool,
    /// The system tables of a statement that uses other tables too.
    pub system_tables: Option<&'a LoadedTables>,
    /// The temporary table that the statement writes.
    pub written_temporary: Option<&'a TableName>,
}

struct Binder<'a> {
    context: &'a Context,
    /// `None` for a part of a table's definition, which can use no other table.
    catalog: Option<&'a Catalog<'a>>,
    /// `None` if the result goes into the schema, where it cannot depend on a session or another database.
    inputs: Option<Inputs<'a>>,
    scopes: Scopes,
    slots: Vec<Slot>,
    assigned: variables::AssignedTypes,
    /// The names of the tables that have been read so far.
    tables_read: Vec<String>,
    /// How many expressions are being bound, one inside the other.
    depth: usize,
    /// The greatest height and the least purity of the expressions of the query that is being bound.
    extremes: Measure,
}

impl<'a> Binder<'a> {
    fn new(
        context: &'a Context,
        catalog: Option<&'a Catalog<'a>>,
        inputs: Option<Inputs<'a>>,
    ) -> Binder<'a> {
        Binder {
            context,
            catalog,
            inputs,
            scopes: Scopes::default(),
            slots: Vec::new(),
            assigned: Default::default(),
            tables_read: Vec::new(),
            depth: 0,
            extremes: Measure::LEAF,
        }
    }

    fn is_stored(&self) -> bool {
        self.inputs.is_none()
    }

    fn catalog(&self) -> Result<&'a Catalog<'a>> {
        self.catalog.ok_or_else(|| SqlError::unsupported("a subquery in the definition of a table"))
    }

    /// An expression for a value that the session supplies each time the statement runs.
    fn slot(&mut self, input: Input) -> Result<Expr> {
        let inputs = self.inputs.ok_or_else(|| {
            SqlError::unsupported(
                "parameters, variables, USER(), DATABASE() or another function of the session in a table, \
                 view or trigger",
            )
        })?;
        if self.slots.len() == MAX_SLOTS {
            let message = format!("the statement has more than {MAX_SLOTS} parameters");
            return Err(Code::TooManyParameters.error(message));
        }
        let of = (inputs.type_of)(&input)?;
        self.slots.push(Slot { input, of: of.clone() });
        Ok(Expr::new(Operation::Slot(self.slots.len() - 1), Vec::new(), of))
    }

    /// SQLite's name for a table or a view, and its definition. SQLite's own tables have none.
    fn table(&self, table: &TableName) -> Result<(String, Option<Table>)> {
        let catalog = self.catalog()?;
        if self.is_stored() && !catalog.is_main(&table.database) {
            return Err(SqlError::unsupported("a view or trigger that uses another database"));
        }
        if let Some(loaded) = self.inputs.and_then(|it| it.system_tables?.table(table))
            && !(loaded.is_fallback && catalog.table(table)?.is_some())
        {
            let (sql, definition) = loaded.as_subquery();
            return Ok((sql, Some(definition)));
        }
        match catalog.table(table)? {
            None if !is_sqlites_own(&table.name) => {
                Err(SqlError::unknown_table(&table.database, &table.name))
            }
            definition => Ok((catalog.sqlite_name(table), definition)),
        }
    }
}

fn is_sqlites_own(table: &str) -> bool {
    let starts_with = |prefix: &str| {
        table.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix))
    };
    starts_with("sqlite_") || starts_with("pragma_")
}
