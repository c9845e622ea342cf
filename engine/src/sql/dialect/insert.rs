//! `INSERT` and `REPLACE`, with their upserts and generated keys.

use std::sync::Arc;

use super::cursor::quote_name;
use super::names::name_list;
use super::operand::{Expression, Form};
use super::plan::{Effect, Insertion, KeySource};
use super::table::Column;
use super::translator::Translator;
use super::write::{Translated, Written};
use crate::replication::cross_cluster::Operation;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::{DataType, KeyRule, Target, Value};

impl Translator<'_> {
    pub(super) fn insert(&mut self) -> Result<Translated> {
        let replaces = self.cursor.expect_any(&["INSERT", "REPLACE"])? == "REPLACE";
        let resolution = self.resolution();
        let resolution = if replaces { "OR REPLACE" } else { resolution };
        self.cursor.eat("INTO");
        let written = self.written(Effect::Insert, resolution)?;
        self.cursor.refuse_any(&["PARTITION"])?;

        let mut columns = Vec::new();
        if !self.cursor.eat("( )") && self.cursor.is("(") && !self.is_subquery() {
            columns = self.parenthesized(|this| this.list(Self::assigned_column))?;
        }
        let mut insertion = Insertion { keys: Vec::new(), probes: None };
        // A SELECT has a count of 0, since it is not known.
        let (rows, count) =
            if self.cursor.eat_any(&["DEFAULT VALUES", "VALUES ( )", "VALUE ( )"]).is_some() {
                if self.cursor.is(",") {
                    return Err(SqlError::unsupported("several empty rows in one INSERT"));
                }
                ("DEFAULT VALUES".to_owned(), 1)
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
                (format!("VALUES ({})", values.join(", ")), 1)
            } else {
                if columns.is_empty() {
                    // MySQL's rows have a place for each generated column, and SQLite's have none.
                    let all = &written.table.columns;
                    let has_all = self.first_row_length() == Some(all.len());
                    let given = all.iter().filter(|column| has_all || column.generated.is_none());
                    columns = given.map(|column| column.name.clone()).collect();
                }
                let targets: Vec<_> = columns
                    .iter()
                    .map(|name| self.target(&written, name, Effect::Insert))
                    .collect();
                if self.cursor.eat_any(&["VALUES", "VALUE"]).is_some() {
                    let rows = self.rows(&written, &targets, &mut insertion)?;
                    columns.retain(|name| !written.table.is_generated(name));
                    rows
                } else {
                    (self.converted_select(&written, &targets, Some(&mut insertion))?, 0)
                }
            };
        self.settle_key(&written, &columns, count == 1, insertion)?;
        self.plan.commands_index = written.table.column(&written.name.name).is_none()
            && columns.iter().any(|column| column.eq_ignore_ascii_case(&written.name.name));
        self.plan.ignorable_rows = if resolution == "OR IGNORE" { count } else { 0 };

        let columns = if columns.is_empty() { String::new() } else { name_list(&columns) };
        let mut sql = format!("INSERT {resolution} INTO {} {columns} {rows}", written.sql);
        let upserts = self.upserts(&written)?;
        if resolution == "OR REPLACE" || upserts.contains("DO UPDATE") {
            self.plan.intent.iter_mut().for_each(|intent| intent.operation = Operation::Upsert);
        }
        sql += &upserts;
        self.returning(sql, &written)
    }

    /// How many values the first row has, if `VALUES` comes next.
    fn first_row_length(&self) -> Option<usize> {
        let mut ahead = self.cursor.clone();
        ahead.eat_any(&["VALUES (", "VALUE (", "VALUES ROW ("])?;
        ahead.list(|ahead| Ok(ahead.skip_until(&[","]))).ok().map(|values| values.len())
    }

    fn rows(
        &mut self,
        written: &Written,
        targets: &[Arc<Target>],
        insertion: &mut Insertion,
    ) -> Result<(String, u64)> {
        // A survey needs only the tables, and a long list of values seldom has any.
        let cursor = &self.cursor;
        let names_table = |token: &super::lexer::Token| {
            token.is(cursor.text, "SELECT") || token.is(cursor.text, "IN")
        };
        let skips = self.catalog.is_none()
            && !self.is_stored
            && !cursor.tokens[cursor.at..].iter().any(names_table);
        let unknown = Arc::new(Target {
            column: String::new(),
            data_type: DataType::Any,
            key_rule: KeyRule::None,
        });
        let is_generated: Vec<_> =
            targets.iter().map(|target| written.table.is_generated(&target.column)).collect();
        let (mut sql, mut count) = (String::from("VALUES "), 0);
        loop {
            count += 1;
            self.cursor.eat("ROW");
            if skips && self.cursor.is("(") {
                self.cursor.skip();
            } else {
                let mut remaining = targets.iter().zip(&is_generated);
                let values = self.parenthesized(|this| {
                    this.list(|this| {
                        let (target, is_generated) = remaining.next().unwrap_or((&unknown, &false));
                        if *is_generated {
                            return this.skip_generated_value(&target.column).map(|()| None);
                        }
                        let value = this.value_for(written, target)?;
                        Ok(Some(this.watched(written, &target.column, value, insertion)))
                    })
                })?;
                if values.len() != targets.len() && !targets.is_empty() {
                    let message = format!("Column count doesn't match value count at row {count}");
                    return Err(Code::ValueCount.error(message));
                }
                let values: Vec<_> = values.into_iter().flatten().collect();
                sql.extend([if count == 1 { "(" } else { ", (" }, &values.join(", "), ")"]);
            }
            if !self.cursor.eat(",") {
                return Ok((sql, count));
            }
        }
    }

    fn skip_generated_value(&mut self, column: &str) -> Result<()> {
        if self.cursor.eat_any(&["DEFAULT", "NULL"]).is_some()
            || self.context.skips_generated_values && !self.cursor.skip_until(&[","]).is_empty()
        {
            return Ok(());
        }
        Err(self.cursor.expected(&format!("DEFAULT for the generated column '{column}'")))
    }

    /// The `SELECT` that comes next, with each column in the stored form of its target.
    pub(super) fn converted_select(
        &mut self,
        written: &Written,
        targets: &[Arc<Target>],
        mut insertion: Option<&mut Insertion>,
    ) -> Result<String> {
        let (select, fields) = self.select()?;
        if targets.is_empty() {
            return Ok(format!("SELECT * FROM ({select}) WHERE 1"));
        }
        let names: Vec<_> = (1..=targets.len()).map(|number| format!("#{number}")).collect();
        let mut values = Vec::new();
        for (index, (name, target)) in names.iter().zip(targets).enumerate() {
            let data_type = fields.get(index).map(|it| it.data_type.clone()).unwrap_or_default();
            let value = self.stored_in(target, Expression::typed(quote_name(name), data_type))?;
            values.push(match &mut insertion {
                Some(insertion) => self.watched(written, &target.column, value, insertion),
                None => value.into_sql(),
            });
        }
        // Without a WHERE, SQLite would take the ON of an upsert for a join's.
        let (names, values) = (name_list(&names), values.join(", "));
        Ok(format!("WITH `#source`{names} AS ({select}) SELECT {values} FROM `#source` WHERE 1"))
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
            written.generated_key.as_ref().is_some_and(|key| key.eq_ignore_ascii_case(column));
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
            sql = format!(
                " ON CONFLICT DO UPDATE SET {}",
                self.on_target(|this| this.assignments(written))?
            );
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
                    let assignments = self.on_target(|this| this.assignments(written))?;
                    let condition = self.on_target(|this| this.condition("WHERE"))?;
                    sql += &format!(" {action} {assignments}{condition}");
                }
            }
        }
        if sql.contains("DO UPDATE") && written.relation.eq_ignore_ascii_case("excluded") {
            return Err(SqlError::unsupported(
                "an upsert into a table called excluded, unless it has an alias",
            ));
        }
        self.excluded_alias = None;
        Ok(sql)
    }
}
