//! `INSERT`, `REPLACE`, `UPDATE` and `DELETE`, and the choice among the statements about rows.

use super::cursor::Cursor;
use super::tree::{
    Assignment, ChosenRows, CommonTable, Delete, Expr, Insert, InsertedRows, Item, OnConflict,
    Resolution, RowStatement, TableReference, Update,
};
use crate::sql::error::Result;

impl Cursor<'_> {
    pub(super) fn is_row_statement(&self) -> bool {
        self.is_query() || self.is_any(&["INSERT", "UPDATE", "DELETE", "REPLACE", "("])
    }

    /// A query or a write.
    pub fn row_statement(&mut self) -> Result<RowStatement> {
        self.nested(|this| {
            let with = this.with()?;
            Ok(match this.eat_any(&["INSERT", "REPLACE", "UPDATE", "DELETE"]) {
                Some("UPDATE") => RowStatement::Update(this.update(with)?),
                Some("DELETE") => RowStatement::Delete(this.delete(with)?),
                Some(verb) => RowStatement::Insert(this.insert(with, verb == "REPLACE")?),
                None => RowStatement::Select(this.query_after(with)?),
            })
        })
    }

    /// Reads the words after the verb, of which `ignored` are advice to MySQL's storage engines.
    fn resolution(&mut self, ignored: &[&'static str]) -> Resolution {
        let mut resolution = Resolution::Unstated;
        loop {
            if self.eat("IGNORE") {
                resolution = Resolution::Ignore;
            } else if self.eat_any(ignored).is_none() {
                break;
            }
        }
        match self.eat_any(&["OR REPLACE", "OR IGNORE", "OR ABORT", "OR FAIL", "OR ROLLBACK"]) {
            Some("OR REPLACE") => Resolution::Replace,
            Some(phrase) => Resolution::Sqlite(phrase),
            None => resolution,
        }
    }

    fn insert(&mut self, with: Vec<CommonTable>, replaces: bool) -> Result<Box<Insert>> {
        if replaces && self.is_any(&["IGNORE", "OR"]) {
            return Err(self.expected("INTO"));
        }
        let resolution = self.resolution(&["LOW_PRIORITY", "HIGH_PRIORITY", "DELAYED"]);
        self.eat("INTO");
        let mut table = TableReference::from(self.object_name()?);
        self.refuse_any(&["PARTITION"])?;
        table.alias = self.eat("AS").then(|| self.name()).transpose()?;
        let (columns, rows) = self.inserted_rows()?;
        let mut insert = Box::new(Insert {
            with,
            resolution: if replaces { Resolution::Replace } else { resolution },
            table,
            columns,
            rows,
            row_alias: None,
            on_duplicate: Vec::new(),
            on_conflict: Vec::new(),
            returning: Vec::new(),
        });
        if !replaces {
            self.upserts(&mut insert)?;
        }
        insert.returning = self.returning()?;
        Ok(insert)
    }

    fn inserted_rows(&mut self) -> Result<(Vec<String>, InsertedRows)> {
        if self.eat("SET") {
            let pairs = self.columns(|this| {
                let column = this.column_name()?.name;
                this.expect_any(&["=", ":="])?;
                Ok((column, this.value()?))
            })?;
            let (columns, row) = pairs.into_iter().unzip();
            return Ok((columns, InsertedRows::Values(vec![row])));
        }
        let mut columns = Vec::new();
        if self.is("(") && !self.is_subquery() && !self.eat("( )") {
            columns = self.parenthesized(|this| this.columns(|it| Ok(it.column_name()?.name)))?;
        }
        let rows = if self.eat("DEFAULT VALUES") {
            InsertedRows::Values(vec![Vec::new()])
        } else if self.eat_any(&["VALUES", "VALUE"]).is_some() {
            InsertedRows::Values(self.list(|this| {
                this.eat("ROW");
                this.optional_list(Self::value)
            })?)
        } else if self.is_query() {
            InsertedRows::Query(self.query_without_into()?)
        } else {
            return Err(self.expected("VALUES, SET or SELECT"));
        };
        Ok((columns, rows))
    }

    fn upserts(&mut self, insert: &mut Insert) -> Result<()> {
        if self.eat("AS") {
            insert.row_alias = Some((self.name()?, self.optional_name_list()?));
        }
        if self.eat("ON DUPLICATE KEY UPDATE") {
            insert.on_duplicate = self.assignments()?;
            return Ok(());
        }
        while self.eat("ON CONFLICT") {
            let mut upsert = OnConflict {
                key: Vec::new(),
                key_condition: None,
                assignments: Vec::new(),
                condition: None,
            };
            if self.is("(") {
                upsert.key = self.parenthesized(|this| this.columns(Self::ordering))?;
                upsert.key_condition = self.condition("WHERE")?;
            }
            if self.expect_any(&["DO NOTHING", "DO UPDATE SET"])? == "DO UPDATE SET" {
                upsert.assignments = self.assignments()?;
                upsert.condition = self.condition("WHERE")?;
            }
            insert.on_conflict.push(upsert);
        }
        Ok(())
    }

    /// An expression, or a bare `DEFAULT`.
    fn value(&mut self) -> Result<Expr> {
        if self.is("DEFAULT") && !self.is_ahead(1, "(") && !self.is_ahead(1, ".") {
            self.at += 1;
            return Ok(Expr::Default(None));
        }
        self.expression()
    }

    /// What follows `SET`.
    pub(super) fn assignments(&mut self) -> Result<Vec<Assignment>> {
        self.columns(|this| {
            let columns = match this.is("(") {
                true => this.parenthesized(|this| this.columns(Self::column_name))?,
                false => vec![this.column_name()?],
            };
            this.expect_any(&["=", ":="])?;
            let value = match columns.len() > 1 && !this.is_subquery() {
                true => Expr::Row(this.parenthesized(|this| this.columns(Self::value))?),
                false => this.value()?,
            };
            Ok(Assignment { columns, value })
        })
    }

    fn update(&mut self, with: Vec<CommonTable>) -> Result<Box<Update>> {
        let resolution = self.resolution(&["LOW_PRIORITY"]);
        let tables = self.sources()?;
        self.expect("SET")?;
        let assignments = self.assignments()?;
        let from = self.eat("FROM").then(|| self.sources()).transpose()?;
        let rows = self.chosen_rows()?;
        let returning = self.returning()?;
        Ok(Box::new(Update { with, resolution, tables, assignments, from, rows, returning }))
    }

    fn delete(&mut self, with: Vec<CommonTable>) -> Result<Box<Delete>> {
        let resolution = self.resolution(&["LOW_PRIORITY", "QUICK"]);
        let says_from = self.eat("FROM");
        let start = self.at;
        if !says_from && !self.is_name() {
            return Err(self.expected("FROM"));
        }
        let mut targets = self.list(Self::starred_table)?;
        let tables = if says_from && targets.len() == 1 && !self.is("USING") {
            targets.clear();
            self.at = start;
            self.aliased_source()?
        } else {
            self.expect(if says_from { "USING" } else { "FROM" })?;
            self.sources()?
        };
        let rows = match targets.is_empty() {
            true => self.chosen_rows()?,
            false => ChosenRows { condition: self.condition("WHERE")?, ..ChosenRows::default() },
        };
        let returning = self.returning()?;
        Ok(Box::new(Delete { with, resolution, targets, tables, rows, returning }))
    }

    fn chosen_rows(&mut self) -> Result<ChosenRows> {
        let condition = self.condition("WHERE")?;
        Ok(ChosenRows { condition, order: self.order_by()?, limit: self.limit()? })
    }

    fn returning(&mut self) -> Result<Vec<Item>> {
        if self.eat("RETURNING") { self.items() } else { Ok(Vec::new()) }
    }
}
