//! `UPDATE`, `DELETE`, and what `INSERT` shares with them. Every value that is written passes
//! through the type of its column.

use std::sync::Arc;

use super::call::now;
use super::cursor::quote_name;
use super::names::{TableName, name_list};
use super::operand::Expression;
use super::plan::{Effect, Field};
use super::select::MAX_FIELDS;
use super::table::{Column, Table};
use super::translator::{Relation, Translator};
use crate::accounts::Privileges;
use crate::replication::cross_cluster::{Intent, Operation};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::{DataType, KeyRule, Target, Value};

pub(super) type Translated = (String, Option<Vec<Field>>);

const RESOLUTIONS: &[&str] = &["OR IGNORE", "OR REPLACE", "OR ABORT", "OR FAIL", "OR ROLLBACK"];

/// The table that a statement writes.
pub(super) struct Written {
    pub name: TableName,
    /// SQLite's name for it, with its alias.
    pub sql: String,
    /// What qualifies its columns.
    pub relation: String,
    /// Empty while surveying.
    pub table: Table,
    pub generated_key: Option<String>,
}

impl Translator<'_> {
    pub(super) fn resolution(&mut self) -> &'static str {
        while self.cursor.eat_any(&["LOW_PRIORITY", "HIGH_PRIORITY", "DELAYED", "QUICK"]).is_some()
        {
        }
        if self.cursor.eat("IGNORE") {
            "OR IGNORE"
        } else {
            self.cursor.eat_any(RESOLUTIONS).unwrap_or("")
        }
    }

    pub(super) fn written(&mut self, effect: Effect, resolution: &str) -> Result<Written> {
        let (database, typed) = self.cursor.qualified_name()?;
        let name = TableName::new(database, typed.clone(), self.context)?;
        self.survey.target = Some(name.database.clone());
        self.plan.effect = effect;
        let (operation, privilege) = match effect {
            Effect::Update => (Operation::Update, Privileges::UPDATE),
            Effect::Delete => (Operation::Delete, Privileges::DELETE),
            _ => (Operation::Append, Privileges::INSERT),
        };
        self.survey.need_on_target(privilege);
        if resolution == "OR REPLACE" {
            self.survey.need_on_target(Privileges::DELETE);
        }
        self.plan.intent = Some(Intent::new(operation, &name.name));
        let (mut sql, table) = self.resolve(&name)?;
        let alias =
            if effect != Effect::Insert || self.cursor.is("AS") { self.alias()? } else { None };
        let alias = alias.or((typed != name.name).then_some(typed));
        if let Some(alias) = &alias {
            sql += &format!(" AS {}", quote_name(alias));
        }
        let relation = alias.unwrap_or_else(|| name.name.clone());
        let table = table.unwrap_or_default();
        let generated_key = table.generated_key().map(|key| key.name.clone());
        Ok(Written { name, sql, relation, table, generated_key })
    }

    pub(super) fn enter(&mut self, name: &str, written: &Written) {
        self.relations.push(Relation::of(name, Some(&written.table)));
    }

    pub(super) fn target(&self, written: &Written, name: &str, effect: Effect) -> Arc<Target> {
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
    pub(super) fn value_for(
        &mut self,
        written: &Written,
        target: &Arc<Target>,
    ) -> Result<Expression> {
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

    pub(super) fn assigned_column(&mut self) -> Result<String> {
        let (_, mut name) = self.cursor.qualified_name()?;
        if self.cursor.eat(".") {
            name = self.cursor.name()?;
        }
        Ok(name)
    }

    /// What follows `SET`.
    pub(super) fn assignments(&mut self, written: &Written) -> Result<String> {
        self.survey.need_on_target(Privileges::UPDATE);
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
        let written = self.written(Effect::Update, resolution)?;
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
        let resolution = self.resolution();
        let joined = || SqlError::unsupported("DELETE of a join; use WHERE ... IN or EXISTS");
        if !self.cursor.eat("FROM") {
            return Err(if self.cursor.is_name() {
                joined()
            } else {
                self.cursor.expected("FROM")
            });
        }
        let written = self.written(Effect::Delete, resolution)?;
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
        let key = match Table::rowid_name(&[&written.table]) {
            Some(rowid) => format!("({rowid})"),
            None => name_list(&written.table.primary_key),
        };
        let (columns, table) = (&key[1..key.len() - 1], &written.sql);
        Ok(format!(" WHERE {key} IN (SELECT {columns} FROM {table}{condition}{order}{limit})"))
    }

    pub(super) fn returning(&mut self, sql: String, written: &Written) -> Result<Translated> {
        if !self.cursor.eat("RETURNING") {
            return Ok((sql, None));
        }
        self.survey.need_on_target(Privileges::SELECT);
        self.enter(&written.name.name, written);
        let (columns, fields) = self.result_columns(self.relations.len() - 1)?;
        Ok((format!("{sql} RETURNING {columns}"), Some(fields)))
    }
}
