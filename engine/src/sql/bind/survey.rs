//! What a statement touches, found without a schema. That decides where it runs, and who may run it.

use super::restriction::{Restriction, restrictions};
use super::{Context, is_sqlites_own};
use crate::accounts::Privileges;
use crate::sql::builtins::{INFORMATION_SCHEMA, SystemTable};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::schema::{TableName, same_name};
use crate::sql::syntax::Child;
use crate::sql::syntax::tree::{
    ChosenRows, ColumnName, CommonTable, Expr, InsertedRows, Item, JoinCondition, Lock, ObjectName,
    Query, Resolution, RowStatement, Source, TableReference, Term, Trigger, TriggerStep,
};

/// SQLite attaches at most this many to a connection.
const MAX_DATABASES: usize = 10;

#[derive(Debug, Default)]
pub(in crate::sql) struct Survey {
    /// The table that it writes comes first.
    pub tables: Vec<TableName>,
    /// The temporary tables that it uses. Nothing else here takes account of them.
    pub temporary: Vec<TableName>,
    /// It writes the first of those.
    pub writes_temporary: bool,
    /// Each database that it uses, once.
    pub databases: Vec<String>,
    pub reads_variables: bool,
    /// The database that it writes.
    pub target: Option<String>,
    /// The privileges that it needs on each database.
    pub needs: Vec<(String, Privileges)>,
    /// `FOR UPDATE`, or another locking read.
    pub locks: bool,
    pub locks_for_update: bool,
    /// `NOWAIT`.
    pub locks_at_once: bool,
    /// It reads the current database without naming a table, as a pragma does.
    pub inspects: Option<String>,
    /// It runs `integrity_check` or `quick_check`, as a pragma or as a table.
    pub checks_integrity: bool,
    /// The user variables of `SELECT ... INTO`.
    pub into: Vec<String>,
    /// The arguments of `log_records(...)`. They decide which rows that table is filled with.
    pub log_arguments: Option<Vec<Expr>>,
    pub restrictions: Vec<Restriction>,
}

impl Survey {
    /// `temporary` has the names of the session's temporary tables.
    pub fn of(
        statement: &RowStatement,
        context: &Context,
        temporary: &[TableName],
    ) -> Result<Survey> {
        let mut survey = Surveyor::run(context, |surveyor| {
            surveyor.temporary = temporary;
            surveyor.statement(statement);
        })?;
        let writes = matches!(
            statement,
            RowStatement::Insert(_) | RowStatement::Update(_) | RowStatement::Delete(_)
        );
        survey.writes_temporary = writes && survey.target.is_none();
        Ok(survey)
    }

    /// What the view does when it is read.
    pub fn of_view(query: &Query, context: &Context) -> Result<Survey> {
        Surveyor::run(context, |surveyor| surveyor.query(query))
    }

    /// What the trigger does when it fires.
    pub fn of_trigger(trigger: &Trigger, context: &Context) -> Result<Survey> {
        let table = context.table_name(&trigger.table)?;
        Surveyor::run(context, |surveyor| {
            surveyor.survey.tables.push(table.clone());
            surveyor.expressions(&trigger.condition);
            surveyor.steps(&trigger.body, &table.database);
            // `OLD` and `NEW` are in scope everywhere.
            if !surveyor.columns.is_empty() {
                surveyor.need(Privileges::SELECT, &table.database);
            }
        })
    }
}

pub(super) fn is_log_records(name: &ObjectName, context: &Context) -> bool {
    context
        .table_name(name)
        .is_ok_and(|name| SystemTable::named(&name).is_some_and(|it| it.takes_arguments))
}

/// Whether the expression names a column of this name, in any table.
pub(super) fn mentions(expr: &Expr, column: &str) -> bool {
    let context = Context::default();
    let mut surveyor = Surveyor::new(&context);
    surveyor.expression(expr);
    surveyor.columns.iter().any(|it| it.name.eq_ignore_ascii_case(column))
}

/// Whether a trigger's statement names `NEW.column`.
pub(super) fn reads_new(statement: &RowStatement, column: &str) -> bool {
    let context = Context::default();
    let mut surveyor = Surveyor::new(&context);
    surveyor.statement(statement);
    let is_new = |it: &ColumnName| {
        it.table.as_ref().is_some_and(|table| table.name.eq_ignore_ascii_case("NEW"))
    };
    surveyor.columns.iter().any(|it| is_new(it) && it.name.eq_ignore_ascii_case(column))
}

struct Surveyor<'a> {
    context: &'a Context,
    temporary: &'a [TableName],
    survey: Survey,
    common_tables: Vec<&'a str>,
    /// The columns that have been named so far.
    columns: Vec<&'a ColumnName>,
    /// It reads a table function or one of SQLite's own tables, which SQLite may find in any of the
    /// statement's databases.
    reads_unplaced: bool,
    /// The tables of `information_schema` in the selects that are being walked, each after its index in
    /// the survey.
    described: Vec<(usize, &'a TableReference)>,
    first_error: Option<SqlError>,
}

impl<'a> Surveyor<'a> {
    fn new(context: &'a Context) -> Surveyor<'a> {
        let survey = Survey::default();
        Surveyor {
            context,
            temporary: &[],
            survey,
            common_tables: Vec::new(),
            columns: Vec::new(),
            reads_unplaced: false,
            described: Vec::new(),
            first_error: None,
        }
    }

    fn run(context: &'a Context, walk: impl FnOnce(&mut Surveyor<'a>)) -> Result<Survey> {
        let mut surveyor = Surveyor::new(context);
        walk(&mut surveyor);
        surveyor.first_error.take().map_or(Ok(()), Err)?;
        let survey = &mut surveyor.survey;
        for database in survey.tables.iter().map(|table| &table.database).chain(&survey.inspects) {
            if !survey.databases.iter().any(|known| known.eq_ignore_ascii_case(database)) {
                survey.databases.push(database.clone());
            }
            if survey.databases.len() > MAX_DATABASES {
                return Err(SqlError::unsupported(format!(
                    "a statement that uses more than {MAX_DATABASES} databases"
                )));
            }
        }
        let read = if surveyor.reads_unplaced {
            survey.databases.clone()
        } else {
            Vec::from_iter(survey.inspects.clone())
        };
        read.iter().for_each(|database| surveyor.need(Privileges::SELECT, database));
        Ok(surveyor.survey)
    }

    fn need(&mut self, privileges: Privileges, database: &str) {
        let needs = &mut self.survey.needs;
        match needs.iter_mut().find(|(known, _)| known.eq_ignore_ascii_case(database)) {
            Some((_, needed)) => *needed |= privileges,
            None => needs.push((database.to_owned(), privileges)),
        }
    }

    fn table(&mut self, name: &ObjectName, privileges: Privileges) -> Option<String> {
        let table = self
            .context
            .table_name(name)
            .map_err(|error| self.first_error.get_or_insert(error).code)
            .ok()?;
        if self.temporary.iter().any(|it| it.is_same(&table)) {
            self.survey.temporary.push(table);
            return None;
        }
        self.reads_unplaced |= is_sqlites_own(&table.name);
        self.note_pragma(&table.name);
        self.need(privileges, &table.database);
        let database = table.database.clone();
        self.survey.tables.push(table);
        Some(database)
    }

    fn note_pragma(&mut self, name: &str) {
        let name = name.to_ascii_lowercase();
        self.survey.checks_integrity |=
            name.ends_with("integrity_check") || name.ends_with("quick_check");
    }

    fn is_common(&self, name: &ObjectName) -> bool {
        name.database.is_none()
            && self.common_tables.iter().any(|it| it.eq_ignore_ascii_case(&name.name))
    }

    fn statement(&mut self, statement: &'a RowStatement) {
        let outer_tables = self.common_tables.len();
        let replaces = |resolution| {
            if resolution == Resolution::Replace { Privileges::DELETE } else { Privileges::empty() }
        };
        match statement {
            RowStatement::Select(query) => {
                self.query(query);
                self.survey.into.clone_from(&query.into);
            }
            RowStatement::Explain(inner) => {
                self.statement(inner);
                (self.survey.target, self.survey.locks) = (None, false);
                self.survey.into.clear();
            }
            RowStatement::Pragma { name, .. } => {
                let named = name.database.clone().filter(|name| name != "main");
                self.survey.inspects = named.or(self.context.database.clone());
                self.note_pragma(&name.name);
            }
            RowStatement::Insert(insert) => {
                self.survey.target = self
                    .table(&insert.table.name, Privileges::INSERT | replaces(insert.resolution));
                self.with(&insert.with);
                match &insert.rows {
                    InsertedRows::Values(rows) => self.expressions(rows.iter().flatten()),
                    InsertedRows::Query(query) => self.query(query),
                }
                let conflicts = insert.on_conflict.iter();
                let assignments = Vec::from_iter(
                    insert
                        .on_duplicate
                        .iter()
                        .chain(conflicts.clone().flat_map(|it| &it.assignments)),
                );
                self.need_on_target(Privileges::UPDATE, !assignments.is_empty());
                let keys = conflicts
                    .clone()
                    .flat_map(|it| it.key.iter().map(|it| &it.key).chain(&it.key_condition));
                self.expressions(keys);
                let reads = conflicts.flat_map(|it| &it.condition);
                self.on_target(
                    assignments.into_iter().map(|it| &it.value).chain(reads),
                    &insert.returning,
                );
            }
            RowStatement::Update(update) => {
                let named = update.assignments.iter().find_map(|it| it.columns[0].table.as_ref());
                self.written(
                    &update.with,
                    &update.tables,
                    named,
                    Privileges::UPDATE | replaces(update.resolution),
                );
                update.from.iter().for_each(|source| self.source(source));
                self.on_target(
                    update.assignments.iter().map(|it| &it.value).chain(chosen(&update.rows)),
                    &update.returning,
                );
            }
            RowStatement::Delete(delete) => {
                self.written(
                    &delete.with,
                    &delete.tables,
                    delete.targets.first(),
                    Privileges::DELETE,
                );
                self.on_target(chosen(&delete.rows), &delete.returning);
            }
        }
        self.common_tables.truncate(outer_tables);
    }

    /// The tables of an `UPDATE` or a `DELETE`. Of a join, it writes the database of the one that is `named`.
    fn written(
        &mut self,
        with: &'a [CommonTable],
        tables: &'a Source,
        named: Option<&ObjectName>,
        privileges: Privileges,
    ) {
        let mut all = Vec::new();
        references(tables, &mut all);
        let is_named = |it: &&&TableReference| {
            named.is_some_and(|name| {
                it.alias.as_ref().unwrap_or(&it.name.name).eq_ignore_ascii_case(&name.name)
            })
        };
        match all.iter().find(is_named).or(all.first()) {
            Some(table) => self.survey.target = self.table(&table.name, privileges),
            None => drop(self.first_error.get_or_insert(
                Code::NotUpdatable.error("The statement names no table that it can write"),
            )),
        }
        self.with(with);
        if !matches!(tables, Source::Table(_)) {
            self.source(tables);
        }
    }

    fn need_on_target(&mut self, privileges: Privileges, is_needed: bool) {
        if let Some(database) = self.survey.target.clone().filter(|_| is_needed) {
            self.need(privileges, &database);
        }
    }

    /// The parts that have the written table in scope. Naming a column there reads it.
    fn on_target(&mut self, parts: impl Iterator<Item = &'a Expr>, returning: &'a [Item]) {
        let named_before = self.columns.len();
        self.expressions(parts);
        self.items(returning);
        self.need_on_target(
            Privileges::SELECT,
            self.columns.len() > named_before || !returning.is_empty(),
        );
    }

    fn steps(&mut self, steps: &'a [TriggerStep], database: &str) {
        for step in steps {
            match step {
                TriggerStep::Rows(statement) => self.statement(statement),
                TriggerStep::SetNew(_, value) | TriggerStep::SetVariable(_, value) => {
                    self.need(Privileges::UPDATE, database);
                    self.expression(value);
                }
                TriggerStep::If { branches, otherwise } => {
                    for (condition, steps) in branches {
                        self.expression(condition);
                        self.steps(steps, database);
                    }
                    self.steps(otherwise, database);
                }
                TriggerStep::Signal { message, number, .. } => {
                    self.expressions(message.iter().chain(number))
                }
            }
        }
    }

    fn with(&mut self, tables: &'a [CommonTable]) {
        for table in tables {
            // The binder lets only the terms after the first see a recursive table.
            self.query_of_table(&table.query, table.is_recursive.then_some(&table.name));
            self.common_tables.push(&table.name);
        }
    }

    fn query(&mut self, query: &'a Query) {
        self.query_of_table(query, None);
    }

    fn query_of_table(&mut self, query: &'a Query, recursive: Option<&'a str>) {
        let outer_tables = self.common_tables.len();
        self.with(&query.with);
        self.term(&query.first);
        self.common_tables.extend(recursive.filter(|_| !query.rest.is_empty()));
        query.rest.iter().for_each(|(_, term)| self.term(term));
        self.expressions(query.order.iter().map(|it| &it.key));
        self.expressions(query.limit.iter().flat_map(|it| it.offset.iter().chain([&it.count])));
        self.survey.locks |= query.lock.is_some();
        self.survey.locks_for_update |= query.lock > Some(Lock::Share);
        self.survey.locks_at_once |= query.lock == Some(Lock::AtOnce);
        self.common_tables.truncate(outer_tables);
    }

    fn term(&mut self, term: &'a Term) {
        match term {
            Term::Nested(query) => self.query(query),
            Term::Values { rows, .. } => self.expressions(rows.iter().flatten()),
            Term::Select(select) => {
                let outer = self.described.len();
                select.from.iter().for_each(|source| self.source(source));
                if self.described.len() > outer {
                    let own = self.described.split_off(outer);
                    self.survey.restrictions.extend(restrictions(select, &own));
                }
                self.items(&select.items);
                self.expressions(
                    select.condition.iter().chain(&select.groups).chain(&select.having),
                );
                self.expressions(
                    select.windows.iter().flat_map(|(_, window)| window.expressions()),
                );
            }
        }
    }

    fn items(&mut self, items: &'a [Item]) {
        for item in items {
            if let Item::Expr { expr, .. } = item {
                self.expression(expr);
            }
        }
    }

    fn source(&mut self, source: &'a Source) {
        match source {
            Source::Table(table) if self.is_common(&table.name) => {}
            Source::Table(table) => {
                let database = self.table(&table.name, Privileges::SELECT);
                if database.is_some_and(|it| same_name(&it, INFORMATION_SCHEMA)) {
                    self.described.push((self.survey.tables.len() - 1, table));
                }
            }
            Source::Derived { query, .. } => self.query(query),
            Source::JsonTable(table) => self.expression(&table.document),
            Source::Function { name, arguments, .. } if is_log_records(name, self.context) => {
                self.table(name, Privileges::SELECT);
                if self.survey.log_arguments.replace(arguments.clone()).is_some() {
                    self.first_error.get_or_insert(SqlError::unsupported(
                        "more than one log_records() in a statement",
                    ));
                }
            }
            // It may be a pragma, or a full-text table.
            Source::Function { name, arguments, .. } => {
                self.survey.inspects.clone_from(&self.context.database);
                self.reads_unplaced = true;
                self.note_pragma(&name.name);
                self.expressions(arguments);
            }
            Source::Join(join) => {
                self.source(&join.left);
                self.source(&join.right);
                if let JoinCondition::On(condition) = &join.condition {
                    self.expression(condition);
                }
            }
        }
    }

    fn expressions(&mut self, all: impl IntoIterator<Item = &'a Expr>) {
        all.into_iter().for_each(|expr| self.expression(expr));
    }

    fn expression(&mut self, expr: &'a Expr) {
        if matches!(expr, Expr::Literal(_) | Expr::Parameter(_)) {
            return;
        }
        // A list in place of recursion, since a chain of operators is as deep as it is long.
        let mut pending = vec![Child::Expr(expr)];
        while let Some(child) = pending.pop() {
            match child {
                Child::Query(query) => self.query(query),
                Child::Expr(Expr::Column(name)) => self.columns.push(name),
                Child::Expr(Expr::Variable(_)) => self.survey.reads_variables = true,
                Child::Expr(expr) => {
                    if let Expr::Match(search) = expr {
                        self.columns.extend(&search.columns);
                    }
                    let start = pending.len();
                    expr.for_each_child(&mut |child| pending.push(child));
                    pending[start..].reverse();
                }
            }
        }
    }
}

fn chosen(rows: &ChosenRows) -> impl Iterator<Item = &Expr> {
    let limit = rows.limit.iter().flat_map(|it| it.offset.iter().chain([&it.count]));
    rows.condition.iter().chain(rows.order.iter().map(|it| &it.key)).chain(limit)
}

/// The tables of a join, from left to right.
fn references<'a>(source: &'a Source, found: &mut Vec<&'a TableReference>) {
    match source {
        Source::Table(table) => found.push(table),
        Source::Join(join) => {
            [&join.left, &join.right].into_iter().for_each(|side| references(side, found))
        }
        _ => {}
    }
}
