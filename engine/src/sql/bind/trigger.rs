//! Triggers.
//!
//! SQLite's triggers have no `IF`, so each statement carries the conditions around it. Nor can they change
//! the new row, so `SET NEW.x` is only checked here, and `write` makes it part of each write that fires the
//! trigger.

use super::convert;
use super::query::BoundQuery;
use super::scope::{Field, Relation, Scope, dynamic};
use super::write::{self, BoundWrite};
use super::{Binder, Context};
use crate::sql::builtins::{CASCADES_FUNCTION, Caller, FIRES_FUNCTION, Purity};
use crate::sql::emit::tree::{Action, Expr, Operation, Query, Select};
use crate::sql::emit::{self};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::schema::{Catalog, ForeignKey, Table, name_list, same_name};
use crate::sql::syntax::quote_name;
use crate::sql::syntax::tree::{self as syntax, RowStatement, Trigger, TriggerStep};
use crate::sql::types::Value;

/// All of a trigger that follows its name, in SQLite's dialect.
pub(in crate::sql) fn trigger(
    trigger: &Trigger,
    context: &Context,
    catalog: &Catalog,
) -> Result<String> {
    let mut binder = Binder::new(context, Some(catalog), None);
    let name = context.table_name(&trigger.table)?;
    let (table_sql, table) = binder.table(&name)?;
    let table = table.unwrap_or_default();
    binder.scopes.push(row_scope(trigger.event, &name.database, &table));
    let mut sql = format!("{} {}", trigger.timing, trigger.event);
    if !trigger.columns.is_empty() {
        sql += &format!(
            " OF {}",
            Vec::from_iter(trigger.columns.iter().map(|it| quote_name(it))).join(", ")
        );
    }
    sql += &format!(" ON {table_sql} FOR EACH ROW");
    sql += &format!(" WHEN {FIRES_FUNCTION}()");
    for key in table.foreign_keys.iter().filter(|key| !key.is_remote()) {
        if let Some(test) = is_cascade(key, &table, trigger.event, catalog)? {
            sql += &format!(" AND NOT ({test})");
        }
    }
    if let Some(condition) = &trigger.condition {
        sql += &format!(
            " AND ({})",
            emit::expression(&binder.condition(condition)?, Caller::Session)?
        );
    }
    let mut body = Body {
        binder,
        trigger,
        table: &table,
        statements: Vec::new(),
        written: Vec::new(),
        columns_read: Vec::new(),
    };
    match body.steps(&trigger.body, &[]) {
        // As in a dump, a table may be made after a trigger that uses it, which is then bound again.
        Err(error) if error.code == Code::UnknownTable => {
            body.statements = vec![emit::query(&raise(convert::text(&error.message), None))?];
        }
        bound => bound?,
    }
    if body.statements.is_empty() {
        body.statements.push("SELECT 1".to_owned());
    }
    Ok(format!("{sql} BEGIN {}; END", body.statements.join("; ")))
}

/// The condition that the row changes by the action of a foreign key, which in MySQL fires no trigger. SQLite
/// does not say so, but the row's parent is gone by then.
fn is_cascade(
    key: &ForeignKey,
    table: &Table,
    event: &str,
    catalog: &Catalog,
) -> Result<Option<String>> {
    let target = &key.target;
    let sets = |action: &str| action.starts_with("SET");
    let may_be = match event {
        "DELETE" => target.on_delete == "CASCADE",
        "UPDATE" => {
            sets(target.on_delete) || sets(target.on_update) || target.on_update == "CASCADE"
        }
        _ => false,
    };
    let Some(parent) =
        may_be.then(|| catalog.table(&catalog.own(&target.table.name))).transpose()?.flatten()
    else {
        return Ok(None);
    };
    let parent_columns =
        if target.columns.is_empty() { &parent.primary_key } else { &target.columns };
    let own = Vec::from_iter(key.columns.iter().map(|it| quote_name(it)));
    let row = |name: &str| Vec::from_iter(own.iter().map(|it| format!("{name}.{it}"))).join(", ");
    // A table may cascade to itself.
    let name = if same_name(&parent.name, &table.name) { "" } else { &table.name };
    let mut tests = vec![format!("{CASCADES_FUNCTION}({})", Value::from(name).literal())];
    tests.extend(own.iter().map(|column| format!("OLD.{column} NOT NULL")));
    if event == "UPDATE" {
        tests.push(format!("({}) IS NOT ({})", row("OLD"), row("NEW")));
    }
    tests.push(format!(
        "NOT EXISTS (SELECT 1 FROM {} WHERE {} = ({}))",
        quote_name(&parent.name),
        name_list(parent_columns),
        row("OLD")
    ));
    Ok(Some(tests.join(" AND ")))
}

/// `OLD` and `NEW`, as far as the event has them. Their columns need that qualifier.
fn row_scope(event: &str, database: &str, table: &Table) -> Scope {
    let rows = [("OLD", "INSERT"), ("NEW", "DELETE")]
        .into_iter()
        .filter(|(_, lacks_it)| event != *lacks_it);
    let relations = rows.map(|(name, _)| Relation {
        hidden: Vec::new(),
        ..Relation::of_table(name, name.into(), database, table)
    });
    let mut relations: Vec<_> = relations.collect();
    for relation in &mut relations {
        super::scope::make_nullable(&mut relation.fields);
        let rowids = Relation::of_table("", relation.alias.clone(), database, table).hidden;
        relation.fields.extend(rowids);
    }
    Scope { relations, ..Scope::default() }
}

fn raise(message: Expr, condition: Option<Expr>) -> Query {
    let items = vec![Expr::new(Operation::Raise("ABORT"), vec![message], dynamic())];
    Select { items, condition, ..Select::default() }.into()
}

/// A condition around a statement.
#[derive(Clone)]
struct Guard<'a> {
    condition: Expr,
    syntax: &'a syntax::Expr,
    tables_read: Vec<String>,
    /// How many tables the trigger had written when it came to the condition.
    written_before: usize,
}

struct Body<'a> {
    binder: Binder<'a>,
    trigger: &'a Trigger,
    table: &'a Table,
    statements: Vec<String>,
    /// The table of each write so far.
    written: Vec<String>,
    /// The columns that the statements so far may have read from `NEW`.
    columns_read: Vec<&'a str>,
}

impl<'a> Body<'a> {
    fn steps(&mut self, steps: &'a [TriggerStep], guards: &[Guard<'a>]) -> Result<()> {
        for step in steps {
            match step {
                TriggerStep::If { branches, otherwise } => {
                    let mut guards = guards.to_vec();
                    let written_before = self.written.len();
                    for (syntax, steps) in branches {
                        let first_table = self.binder.tables_read.len();
                        let condition = self.binder.condition(syntax)?;
                        let tables_read = self.binder.tables_read[first_table..].to_vec();
                        guards.push(Guard {
                            condition: condition.clone(),
                            syntax,
                            tables_read,
                            written_before,
                        });
                        self.steps(steps, &guards)?;
                        guards.last_mut().expect("it was pushed above").condition =
                            convert::is_not_true(condition);
                    }
                    self.steps(otherwise, &guards)?;
                }
                TriggerStep::SetNew(column, value) => self.check_set(column, value, guards)?,
                TriggerStep::SetVariable(..) => {
                    return Err(SqlError::unsupported("a user variable in a trigger"));
                }
                TriggerStep::Signal { state, message, number } => {
                    if state != "45000" || number.is_some() {
                        return Err(SqlError::unsupported(
                            "SIGNAL with MYSQL_ERRNO, or with another SQLSTATE than 45000",
                        ));
                    }
                    let condition = self.guard(guards, &|name| {
                        message.as_ref().is_some_and(|it| super::survey::mentions(it, name))
                    })?;
                    let message = message.as_ref().map(|it| self.binder.value(it)).transpose()?;
                    let message = message.unwrap_or_else(|| {
                        convert::text("Unhandled user-defined exception condition")
                    });
                    self.statements.push(emit::query(&raise(convert::plain(message), condition))?);
                }
                TriggerStep::Rows(statement) => {
                    let condition =
                        self.guard(guards, &|name| super::survey::reads_new(statement, name))?;
                    self.statement(statement, condition)?;
                }
            }
        }
        Ok(())
    }

    /// The conditions around a statement, which must still hold as they did when the trigger came to them.
    fn guard(&mut self, guards: &[Guard], reads: &dyn Fn(&str) -> bool) -> Result<Option<Expr>> {
        for guard in guards {
            let written = &self.written[guard.written_before..];
            let is_stale = guard
                .tables_read
                .iter()
                .any(|read| written.iter().any(|it| it.eq_ignore_ascii_case(read)));
            if is_stale || guard.condition.measure().purity == Purity::Volatile {
                return Err(SqlError::unsupported(
                    "an IF in a trigger whose condition is random, or reads a table that one of its branches \
                     writes before its last statement",
                ));
            }
        }
        let is_read = |name: &&str| {
            reads(name) || guards.iter().any(|it| super::survey::mentions(it.syntax, name))
        };
        self.columns_read
            .extend(self.table.columns.iter().map(|column| &*column.name).filter(is_read));
        Ok(convert::all(guards.iter().map(|guard| guard.condition.clone())))
    }

    fn check_set(&mut self, name: &str, value: &syntax::Expr, guards: &[Guard]) -> Result<()> {
        if self.trigger.event == "DELETE" {
            return Err(Code::NoSuchRow.error("There is no NEW row in on DELETE trigger"));
        } else if self.trigger.timing != "BEFORE" {
            return Err(Code::TriggerCannotChangeRow
                .error("Updating of NEW row is not allowed in after trigger"));
        }
        let column = self.table.column(name).ok_or_else(|| {
            Code::UnknownColumn.error(format!("Unknown column '{name}' in 'NEW'"))
        })?;
        if column.generated.is_some() {
            return Err(write::value_for_generated(self.table, column));
        }
        // The statements see the row as all assignments leave it, and the assignments see no write.
        let tables_read = self.binder.tables_read.len();
        self.binder.value(value)?;
        let read = self.binder.tables_read[tables_read..]
            .iter()
            .chain(guards.iter().flat_map(|it| &it.tables_read));
        let reads_written = read
            .into_iter()
            .any(|read| self.written.iter().any(|it| it.eq_ignore_ascii_case(read)));
        if reads_written || self.columns_read.contains(&&*column.name) {
            return Err(SqlError::unsupported(format!(
                "SET NEW.{name} after a statement that reads that column or writes what the assignment reads"
            )));
        }
        // A later statement works its conditions out from the changed row.
        if guards.iter().any(|it| super::survey::mentions(it.syntax, name))
            && has_statement_under_if(&self.trigger.body, guards[0].syntax)
        {
            return Err(SqlError::unsupported(format!(
                "SET NEW.{name} beside other statements in an IF that reads that column"
            )));
        }
        Ok(())
    }

    fn statement(&mut self, statement: &RowStatement, condition: Option<Expr>) -> Result<()> {
        let scopes = |binder: &mut Binder, query: Query, columns: usize| {
            let columns = vec![Field::new("", convert::null(&dynamic())); columns];
            let select = BoundQuery { query, columns, has_one_row_at_most: false }
                .as_source(&mut binder.scopes);
            Query::from(Select { condition: condition.clone(), ..select })
        };
        let BoundWrite { write, plan } = match statement {
            RowStatement::Insert(insert) => write::insert(&mut self.binder, insert)?,
            RowStatement::Update(update) => write::update(&mut self.binder, update)?,
            RowStatement::Delete(delete) => write::delete(&mut self.binder, delete)?,
            RowStatement::Select(query) if query.into.is_empty() => {
                let bound = self.binder.query(query)?;
                let query = if condition.is_some() {
                    scopes(&mut self.binder, bound.query, bound.columns.len())
                } else {
                    bound.query
                };
                return emit::query(&query).map(|sql| self.statements.push(sql));
            }
            _ => return Err(SqlError::unsupported("INTO, EXPLAIN or a pragma in a trigger")),
        };
        let mut write = write.expect("a stored write is never made one row at a time");
        match &mut write.action {
            Action::Insert { columns, rows, .. } if condition.is_some() => {
                *rows = scopes(&mut self.binder, rows.clone(), columns.len())
            }
            Action::Insert { .. } => {}
            Action::Update { condition: own, .. } | Action::Delete { condition: own } => {
                *own = convert::all(condition.clone().into_iter().chain(own.take()));
            }
        }
        self.written.extend(plan.intent.map(|_| write.table.alias.to_string()));
        emit::write(&write).map(|sql| self.statements.push(sql))
    }
}

/// Whether the `IF` whose first condition is `first` holds anything but assignments.
fn has_statement_under_if(body: &[TriggerStep], first: &syntax::Expr) -> bool {
    fn has_statement(step: &TriggerStep) -> bool {
        match step {
            TriggerStep::If { branches, otherwise } => {
                branches.iter().flat_map(|(_, it)| it).chain(otherwise).any(has_statement)
            }
            other => !matches!(other, TriggerStep::SetNew(..)),
        }
    }
    let is_it = |step: &&TriggerStep| match step {
        TriggerStep::If { branches, .. } => std::ptr::eq(&branches[0].0, first),
        _ => false,
    };
    body.iter().filter(is_it).any(has_statement)
}
