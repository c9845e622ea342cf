//! `INSERT`, `UPDATE` and `DELETE`. Every value passes through the type of its column.

use std::sync::Arc;

use super::call::now;
use super::cursor::quote_name;
use super::operand::{Expression, Form};
use super::query::{Effect, Field, Insertion, KeySource, TableName};
use super::select::{MAX_FIELDS, name_list};
use super::table::{Column, Table};
use super::translator::{Relation, Translator};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::{DataType, KeyRule, Target, Value};

type Translated = (String, Option<Vec<Field>>);

const RESOLUTIONS: &[&str] = &["OR IGNORE", "OR REPLACE", "OR ABORT", "OR FAIL", "OR ROLLBACK"];

/// The table that a statement writes.
struct Written {
    name: TableName,
    /// SQLite's name for it, with its alias.
    sql: String,
    /// What qualifies its columns.
    relation: String,
    /// Empty while surveying.
    table: Table,
}

impl Translator<'_> {
    fn resolution(&mut self) -> &'static str {
        while self.cursor.eat_any(&["LOW_PRIORITY", "HIGH_PRIORITY", "DELAYED", "QUICK"]).is_some()
        {
        }
        if self.cursor.eat("IGNORE") {
            "OR IGNORE"
        } else {
            self.cursor.eat_any(RESOLUTIONS).unwrap_or("")
        }
    }

    fn written(&mut self, effect: Effect) -> Result<Written> {
        let name = self.cursor.table_name(self.context)?;
        self.survey.target = Some(name.database.clone());
        self.plan.effect = effect;
        let (mut sql, table) = self.resolve(&name)?;
        let alias =
            if effect != Effect::Insert || self.cursor.is("AS") { self.alias()? } else { None };
        if let Some(alias) = &alias {
            sql += &format!(" AS {}", quote_name(alias));
        }
        let relation = alias.unwrap_or_else(|| name.name.clone());
        Ok(Written { name, sql, relation, table: table.unwrap_or_default() })
    }

    fn enter(&mut self, name: &str, written: &Written) {
        self.relations.push(Relation::of(name, Some(&written.table)));
    }

    fn target(&self, written: &Written, name: &str, effect: Effect) -> Arc<Target> {
        let column = written.table.column(name);
        let key_rule = match column.filter(|column| written.table.is_rowid(column)) {
            Some(column) if !column.generates_keys() => KeyRule::Required,
            Some(column)
                if column.auto_increment
                    && effect == Effect::Insert
                    && !self.context.zero_is_a_key =>
            {
                KeyRule::ZeroGenerates
            }
            _ => KeyRule::None,
        };
        let data_type = column.map(|column| column.data_type.clone()).unwrap_or_default();
        Arc::new(Target { column: name.to_owned(), data_type, key_rule })
    }

    /// An expression or `DEFAULT`, in the stored form of its column.
    fn value_for(&mut self, written: &Written, target: &Arc<Target>) -> Result<Expression> {
        if self.cursor.eat("DEFAULT") {
            let default = written.table.column(&target.column).and_then(|it| it.default.clone());
            return match default {
                Some(default) => Ok(Expression::plain(default.sql)),
                None => self.stored_in(target, Expression::constant(Value::Null)),
            };
        }
        let value = self.expression()?;
        self.stored_in(target, value)
    }

    pub(super) fn insert(&mut self) -> Result<Translated> {
        let replaces = self.cursor.expect_any(&["INSERT", "REPLACE"])? == "REPLACE";
        let resolution = self.resolution();
        let resolution = if replaces { "OR REPLACE" } else { resolution };
        self.cursor.eat("INTO");
        let written = self.written(Effect::Insert)?;
        self.cursor.refuse_any(&["PARTITION"])?;

        let mut columns = Vec::new();
        if !self.cursor.eat("( )") && self.cursor.is("(") && !self.is_subquery() {
            columns = self.parenthesized(|this| this.list(Self::assigned_column))?;
        }
        let mut insertion = Insertion { keys: Vec::new(), probes: None };
        let (rows, is_one_row) =
            if self.cursor.eat_any(&["DEFAULT VALUES", "VALUES ( )", "VALUE ( )"]).is_some() {
                if self.cursor.is(",") {
                    return Err(SqlError::unsupported("several empty rows in one INSERT"));
                }
                ("DEFAULT VALUES".to_owned(), true)
            } else if self.cursor.eat("SET") {
                let values = self.list(|this| {
                    let column = this.assigned_column()?;
                    this.cursor.expect("=")?;
                    let value =
                        this.value_for(&written, &this.target(&written, &column, Effect::Insert))?;
                    let sql = this.watched(&written, &column, value, &mut insertion);
                    columns.push(column);
                    Ok(sql)
                })?;
                (format!("VALUES ({})", values.join(", ")), true)
            } else {
                if columns.is_empty() {
                    let given =
                        written.table.columns.iter().filter(|column| column.generated.is_none());
                    columns = given.map(|column| column.name.clone()).collect();
                }
                let targets: Vec<_> = columns
                    .iter()
                    .map(|name| self.target(&written, name, Effect::Insert))
                    .collect();
                if self.cursor.eat_any(&["VALUES", "VALUE"]).is_some() {
                    self.rows(&written, &targets, &mut insertion)?
                } else {
                    (self.converted_select(&written, &targets, Some(&mut insertion))?, false)
                }
            };
        self.settle_key(&written, &columns, is_one_row, insertion)?;

        let columns = if columns.is_empty() { String::new() } else { name_list(&columns) };
        let mut sql = format!("INSERT {resolution} INTO {} {columns} {rows}", written.sql);
        sql += &self.upserts(&written)?;
        self.returning(sql, &written)
    }

    fn assigned_column(&mut self) -> Result<String> {
        let (_, mut name) = self.cursor.qualified_name()?;
        if self.cursor.eat(".") {
            name = self.cursor.name()?;
        }
        Ok(name)
    }

    fn rows(
        &mut self,
        written: &Written,
        targets: &[Arc<Target>],
        insertion: &mut Insertion,
    ) -> Result<(String, bool)> {
        // A survey needs only the tables, and a long list of values seldom has any.
        let cursor = &self.cursor;
        let names_table = |token: &super::lexer::Token| {
            token.is(cursor.text, "SELECT") || token.is(cursor.text, "IN")
        };
        let skips = self.catalog.is_none() && !cursor.tokens[cursor.at..].iter().any(names_table);
        let unknown = Arc::new(Target {
            column: String::new(),
            data_type: DataType::Any,
            key_rule: KeyRule::None,
        });
        let (mut sql, mut count) = (String::from("VALUES "), 0);
        loop {
            count += 1;
            self.cursor.eat("ROW");
            if skips && self.cursor.is("(") {
                self.cursor.skip();
            } else {
                let mut remaining = targets.iter();
                let values = self.parenthesized(|this| {
                    this.list(|this| {
                        let target = remaining.next().unwrap_or(&unknown);
                        let value = this.value_for(written, target)?;
                        Ok(this.watched(written, &target.column, value, insertion))
                    })
                })?;
                if values.len() != targets.len() && !targets.is_empty() {
                    let message = format!("Column count doesn't match value count at row {count}");
                    return Err(Code::ValueCount.error(message));
                }
                sql.extend([if count == 1 { "(" } else { ", (" }, &values.join(", "), ")"]);
            }
            if !self.cursor.eat(",") {
                return Ok((sql, count == 1));
            }
        }
    }

    /// The `SELECT` that comes next, with each column in the stored form of its target.
    fn converted_select(
        &mut self,
        written: &Written,
        targets: &[Arc<Target>],
        mut insertion: Option<&mut Insertion>,
    ) -> Result<String> {
        let (select, _) = self.select()?;
        if targets.is_empty() {
            return Ok(format!("SELECT * FROM ({select}) WHERE true"));
        }
        let names: Vec<_> = (1..=targets.len()).map(|number| format!("#{number}")).collect();
        let mut values = Vec::new();
        for (name, target) in names.iter().zip(targets) {
            let value = self.stored_in(target, Expression::plain(quote_name(name)))?;
            values.push(match &mut insertion {
                Some(insertion) => self.watched(written, &target.column, value, insertion),
                None => value.into_sql(),
            });
        }
        // Without a WHERE, SQLite would take the ON of an upsert for a join's.
        let (names, values) = (name_list(&names), values.join(", "));
        Ok(format!("WITH `#source`{names} AS ({select}) SELECT {values} FROM `#source` WHERE true"))
    }

    /// Notes whether the value, if it is for the generated key, asks for a new one.
    fn watched(
        &self,
        written: &Written,
        column: &str,
        value: Expression,
        insertion: &mut Insertion,
    ) -> String {
        let is_key =
            written.table.generated_key().is_some_and(|key| key.name.eq_ignore_ascii_case(column));
        if is_key && !self.is_stored && !matches!(insertion.keys.last(), Some(KeySource::Generated))
        {
            insertion.keys.push(match value.form {
                Form::Constant(Value::Integer(key)) => KeySource::Given(key),
                Form::Constant(_) => KeySource::Generated,
                Form::Slot(index) => KeySource::Slot(index),
                _ => return format!("understudy_key({})", value.into_sql()),
            });
        }
        value.into_sql()
    }

    fn settle_key(
        &mut self,
        written: &Written,
        columns: &[String],
        is_one_row: bool,
        mut insertion: Insertion,
    ) -> Result<()> {
        let table = &written.table;
        let is_given =
            |column: &Column| columns.iter().any(|name| name.eq_ignore_ascii_case(&column.name));
        let mut omitted = table.columns.iter().filter(|column| !is_given(column));
        let is_needed = |column: &&Column| match table.is_rowid(column) {
            true => !column.generates_keys(),
            false => column.not_null && column.default.is_none() && column.generated.is_none(),
        };
        // An unknown name is the likelier mistake, and SQLite will point it out.
        if columns.iter().all(|name| table.column(name).is_some())
            && let Some(Column { name, .. }) = omitted.find(is_needed)
        {
            return Err(
                Code::NoDefault.error(format!("Field '{name}' doesn't have a default value"))
            );
        }
        if let Some(key) = table.generated_key() {
            if !is_given(key) {
                insertion.keys.push(KeySource::Generated);
            }
            let (key, table) = (quote_name(&key.name), &written.sql);
            insertion.probes = (!is_one_row).then(|| {
                let first = format!("SELECT min({key}) FROM {table} WHERE {key} > ?1");
                (format!("SELECT max({key}) FROM {table}"), first)
            });
            self.plan.insertion = Some(insertion);
        }
        Ok(())
    }

    fn upserts(&mut self, written: &Written) -> Result<String> {
        let alias = if self.cursor.eat("AS") { self.cursor.name()? } else { "excluded".to_owned() };
        self.excluded_alias = Some(alias);
        self.enter("excluded", written);
        self.enter(&written.relation, written);
        let mut sql = String::new();
        if self.cursor.eat("ON DUPLICATE KEY UPDATE") {
            sql = format!(" ON CONFLICT DO UPDATE SET {}", self.assignments(written)?);
        }
        while self.cursor.eat("ON CONFLICT") {
            sql += " ON CONFLICT";
            if self.cursor.is("(") {
                let key = self.parenthesized(|this| this.list(Self::ordering_term))?;
                sql += &format!(" ({}){}", key.join(", "), self.condition("WHERE")?);
            }
            match self.cursor.expect_any(&["DO NOTHING", "DO UPDATE SET"])? {
                "DO NOTHING" => sql += " DO NOTHING",
                action => {
                    sql += &format!(
                        " {action} {}{}",
                        self.assignments(written)?,
                        self.condition("WHERE")?
                    );
                }
            }
        }
        self.excluded_alias = None;
        Ok(sql)
    }

    /// What follows `SET`.
    fn assignments(&mut self, written: &Written) -> Result<String> {
        let (mut singles, mut parts) = (Vec::new(), Vec::new());
        let mut assigned = Vec::new();
        self.list(|this| {
            let is_row = this.cursor.is("(");
            let columns =
                if is_row { this.cursor.name_list()? } else { vec![this.assigned_column()?] };
            let targets: Vec<_> =
                columns.iter().map(|it| this.target(written, it, Effect::Update)).collect();
            this.cursor.expect("=")?;
            if is_row && this.is_subquery() {
                let select =
                    this.parenthesized(|this| this.converted_select(written, &targets, None))?;
                parts.push(format!("{} = ({select})", name_list(&columns)));
            } else {
                for (index, target) in targets.iter().enumerate() {
                    if is_row {
                        this.cursor.expect(if index == 0 { "(" } else { "," })?;
                    }
                    let column = quote_name(&target.column);
                    // Only the last assignment to a column is carried out.
                    singles.retain(|(other, _): &(String, _)| !other.eq_ignore_ascii_case(&column));
                    singles.push((column, this.value_for(written, target)?.into_sql()));
                }
                if is_row {
                    this.cursor.expect(")")?;
                }
            }
            assigned.extend(columns);
            if assigned.len() > MAX_FIELDS {
                return Err(Code::Other.error(format!("SET takes at most {MAX_FIELDS} columns")));
            }
            Ok(())
        })?;

        let old = |column: &str| format!("{}.{column}", quote_name(&written.relation));
        let is_assigned =
            |column: &Column| assigned.iter().any(|it| it.eq_ignore_ascii_case(&column.name));
        let has_subquery_row = !parts.is_empty();
        for column in written.table.columns.iter().filter(|it| it.on_update_now && !is_assigned(it))
        {
            let (DataType::DateTime(digits) | DataType::Timestamp(digits)) = column.data_type
            else {
                continue;
            };
            let changes = singles
                .iter()
                .map(|(column, new)| format!(" OR ({new}) IS NOT {} COLLATE BINARY", old(column)));
            let changes: String = changes.collect();
            let now =
                self.stored_in(&self.target(written, &column.name, Effect::Update), now(digits))?;
            let (name, now) = (quote_name(&column.name), now.into_sql());
            parts.push(format!("{name} = iif({has_subquery_row}{changes}, {now}, {})", old(&name)));
        }
        // SQLite counts the rows that it found, and MySQL those that came out different.
        let counts = !self.is_stored && !has_subquery_row;
        parts.extend(singles.iter().map(|(column, new)| match counts {
            true => {
                format!("{column} = understudy_assign({new}, {}, {})", old(column), singles.len())
            }
            false => format!("{column} = {new}"),
        }));
        Ok(parts.join(", "))
    }

    pub(super) fn update(&mut self) -> Result<Translated> {
        let resolution = self.resolution();
        let written = self.written(Effect::Update)?;
        let hints = self.index_hints(Some(&written.name))?;
        if self.cursor.is_any(&[",", "JOIN", "INNER", "LEFT", "RIGHT", "CROSS"]) {
            return Err(SqlError::unsupported("UPDATE of a join; use UPDATE ... SET ... FROM"));
        }
        self.cursor.expect("SET")?;
        self.enter(&written.relation, &written);
        let assignments = self.assignments(&written)?;
        let from = if self.cursor.eat("FROM") {
            format!(" FROM {}", self.joins()?)
        } else {
            String::new()
        };
        let rows = self.chosen_rows(&written)?;
        let sql =
            format!("UPDATE {resolution} {}{hints} SET {assignments}{from}{rows}", written.sql);
        self.returning(sql, &written)
    }

    pub(super) fn delete(&mut self) -> Result<Translated> {
        self.resolution();
        let joined = || SqlError::unsupported("DELETE of a join; use WHERE ... IN or EXISTS");
        if !self.cursor.eat("FROM") {
            return Err(if self.cursor.is_name() {
                joined()
            } else {
                self.cursor.expected("FROM")
            });
        }
        let written = self.written(Effect::Delete)?;
        let hints = self.index_hints(Some(&written.name))?;
        if self.cursor.is_any(&[",", "USING", "JOIN"]) {
            return Err(joined());
        }
        self.enter(&written.relation, &written);
        let rows = self.chosen_rows(&written)?;
        self.returning(format!("DELETE FROM {}{hints}{rows}", written.sql), &written)
    }

    /// `WHERE`, `ORDER BY` and `LIMIT`. SQLite takes the last two only in a `SELECT`.
    fn chosen_rows(&mut self, written: &Written) -> Result<String> {
        let (condition, order, limit) = (self.condition("WHERE")?, self.order_by()?, self.limit()?);
        if limit.is_empty() {
            return Ok(condition);
        }
        let key = if written.table.without_rowid {
            name_list(&written.table.primary_key)
        } else {
            "(_rowid_)".to_owned()
        };
        let (columns, table) = (&key[1..key.len() - 1], &written.sql);
        Ok(format!(" WHERE {key} IN (SELECT {columns} FROM {table}{condition}{order}{limit})"))
    }

    fn returning(&mut self, sql: String, written: &Written) -> Result<Translated> {
        if !self.cursor.eat("RETURNING") {
            return Ok((sql, None));
        }
        self.enter(&written.name.name, written);
        let (columns, fields) = self.result_columns(self.relations.len() - 1)?;
        Ok((format!("{sql} RETURNING {columns}"), Some(fields)))
    }
}
