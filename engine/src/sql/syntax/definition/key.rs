//! Reads a table's keys, indexes and constraints.

use super::cursor::quote_name;
use super::definition::{Definition, TABLE_CONSTRAINTS};
use super::names::name_list;
use super::partitioning::Partitioning;
use super::table::{Constraint, IndexDefinition};
use super::translator::Translator;
use crate::sql::error::{Result, SqlError};
use crate::store::PARTITIONS_CONSTRAINT;

impl Translator<'_> {
    pub(super) fn conflict_clause(&mut self) -> Result<String> {
        if !self.cursor.eat("ON CONFLICT") {
            return Ok(String::new());
        }
        let resolution =
            self.cursor.expect_any(&["ROLLBACK", "ABORT", "FAIL", "IGNORE", "REPLACE"])?;
        Ok(format!(" ON CONFLICT {resolution}"))
    }

    pub(super) fn references(&mut self) -> Result<String> {
        let (database, parent) = self.cursor.qualified_name()?;
        if let (Some(database), Some(catalog)) = (database, self.catalog)
            && !catalog.is_main(&database)
        {
            return Err(SqlError::unsupported("a foreign key into another database"));
        }
        let mut sql = format!("REFERENCES {}", quote_name(&parent));
        if self.cursor.is("(") {
            sql += &format!(" {}", name_list(&self.cursor.name_list()?));
        }
        while let Some(phrase) = self.cursor.eat_any(&[
            "ON DELETE",
            "ON UPDATE",
            "CASCADE",
            "RESTRICT",
            "SET NULL",
            "SET DEFAULT",
            "NO ACTION",
            "MATCH SIMPLE",
            "MATCH FULL",
            "NOT DEFERRABLE",
            "DEFERRABLE",
            "INITIALLY DEFERRED",
            "INITIALLY IMMEDIATE",
        ]) {
            sql = sql + " " + phrase;
        }
        Ok(sql)
    }

    /// The name of a constraint.
    pub(super) fn label(&mut self) -> Result<String> {
        match self.cursor.name()? {
            name if name.eq_ignore_ascii_case(PARTITIONS_CONSTRAINT) && !self.is_verbatim() => {
                Err(SqlError::unsupported(format!("a constraint named '{name}'")))
            }
            name => Ok(name),
        }
    }

    /// Reads a key or a constraint, if one comes next.
    pub fn table_constraint(&mut self, definition: &mut Definition) -> Result<bool> {
        self.cursor.refuse_any(&[
            "SPATIAL KEY",
            "SPATIAL INDEX",
            "FULLTEXT KEY",
            "FULLTEXT INDEX",
        ])?;
        if !self.cursor.is_any(TABLE_CONSTRAINTS) && !self.is_index() {
            return Ok(false);
        }
        let has_label = self.cursor.eat("CONSTRAINT") && !self.cursor.is_any(TABLE_CONSTRAINTS);
        let mut name = has_label.then(|| self.label()).transpose()?;
        if name.as_deref() == Some(PARTITIONS_CONSTRAINT) {
            definition.table.partitioning = Partitioning::stored(&mut self.cursor)?;
            return Ok(true);
        }
        let kinds = ["PRIMARY KEY", "FOREIGN KEY", "CHECK", "UNIQUE", "KEY", "INDEX"];
        let kind = self.cursor.expect_any(&kinds)?;
        self.cursor.eat_any(&["KEY", "INDEX"]);
        let index_name = if self.cursor.is_name() { Some(self.label()?) } else { None };
        let table = &definition.table;
        let sql = match kind {
            "CHECK" => self.check()?,
            "FOREIGN KEY" => {
                let columns = name_list(&self.cursor.name_list()?);
                self.cursor.expect("REFERENCES")?;
                let is_taken = |name: &String| {
                    table.constraints.iter().any(|it| it.name.as_ref() == Some(name))
                };
                let mut names = (1..).map(|number| format!("{}_ibfk_{number}", table.name));
                name = name.or(index_name).or_else(|| names.find(|name| !is_taken(name)));
                format!("FOREIGN KEY {columns} {}", self.references()?)
            }
            "PRIMARY KEY" => {
                let (columns, _) = self.key_parts(false)?;
                let columns = columns.into_iter().collect::<Option<_>>();
                let columns = columns
                    .ok_or_else(|| SqlError::unsupported("an expression in a primary key"))?;
                return definition.set_key(columns, self.conflict_clause()?).map(|()| true);
            }
            _ => {
                let index = self.index_definition(index_name.or(name.clone()), kind == "UNIQUE")?;
                if !self.is_verbatim() && !self.cursor.is("ON CONFLICT") {
                    definition.indexes.push(index);
                    return Ok(true);
                }
                format!("UNIQUE {}{}", index.body, self.conflict_clause()?)
            }
        };
        definition.table.constraints.push(Constraint { name, sql });
        Ok(true)
    }

    /// SQLite allows a column called `key`, as in `key VARCHAR(10)`.
    fn is_index(&self) -> bool {
        let mut after = self.cursor.clone();
        if self.is_verbatim() || after.eat_any(&["KEY", "INDEX"]).is_none() {
            return false;
        }
        if after.is_name() && !after.is("CHECK") {
            after.skip();
        }
        after.is("USING") || after.eat("(") && (after.is_name() || after.is("("))
    }

    /// From the columns of an index to its end.
    pub fn index_definition(
        &mut self,
        name: Option<String>,
        is_unique: bool,
    ) -> Result<IndexDefinition> {
        let (columns, parts) = self.key_parts(is_unique)?;
        let first_column =
            columns.into_iter().flatten().next().unwrap_or("functional_index".into());
        let body = format!("({}){}", parts.join(", "), self.condition("WHERE")?);
        Ok(IndexDefinition { name, first_column, is_unique, body })
    }

    /// For each part of a key: its column if it is one, and its SQL.
    fn key_parts(&mut self, is_unique: bool) -> Result<(Vec<Option<String>>, Vec<String>)> {
        self.index_options()?;
        let part = |this: &mut Self| {
            let mut after = this.cursor.clone();
            let column = after.name().ok();
            let has_prefix = after.is("(") && after.is_ahead(2, ")");
            let prefix = has_prefix
                .then(|| after.eat("(").then(|| after.number::<u32>().ok()))
                .flatten()
                .flatten();
            let (Some(column), Some(length)) = (&column, prefix) else {
                let is_column =
                    after.is_any(&[",", ")", "ASC", "DESC", "COLLATE", "AUTOINCREMENT"]);
                return Ok((column.filter(|_| is_column), this.ordering_term()?));
            };
            this.cursor.at = after.at + 1;
            let direction = this.cursor.eat_any(&["ASC", "DESC"]).unwrap_or_default();
            // A prefix only saves space, unless it is what must be unique.
            let name = quote_name(column);
            let sql = if is_unique { format!("(substr({name}, 1, {length}))") } else { name };
            Ok((Some(column.clone()), format!("{sql} {direction}").trim_end().to_owned()))
        };
        let parts = self.parenthesized(|this| this.list(part))?;
        self.index_options()?;
        Ok(parts.into_iter().unzip())
    }

    fn index_options(&mut self) -> Result<()> {
        while let Some(option) =
            self.cursor.eat_any(&["USING", "COMMENT", "VISIBLE", "ALGORITHM", "LOCK"])
        {
            if option != "VISIBLE" {
                self.cursor.eat("=");
                self.cursor.string()?;
            }
        }
        Ok(())
    }
}
