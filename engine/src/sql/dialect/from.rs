//! What follows `FROM`: tables, subqueries, table functions and their joins.

use super::cursor::quote_name;
use super::lexer::Kind;
use super::names::{TableName, name_list};
use super::translator::{Relation, Translator};
use crate::accounts::Privileges;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::system_tables::LOG_RECORDS;

/// SQLite's limit on the tables of a join.
const MAX_JOINED: usize = 64;

/// Each table in scope has a copy of its columns, so their number bounds our memory.
pub(super) const MAX_IN_SCOPE: usize = 500;

impl Translator<'_> {
    pub(super) fn joins(&mut self) -> Result<String> {
        let mut sql = self.relation()?;
        for _ in 0..MAX_JOINED {
            let mut join = String::new();
            let kinds = ["NATURAL", "LEFT", "RIGHT", "FULL", "INNER", "CROSS", "OUTER"];
            while let Some(word) = self.cursor.eat_any(&kinds) {
                join = join + " " + word;
            }
            join += match self.cursor.eat_any(&[",", "JOIN", "STRAIGHT_JOIN"]) {
                Some(",") => ",",
                Some(_) => " JOIN",
                None if join.is_empty() => return Ok(sql),
                None => return Err(self.cursor.expected("JOIN")),
            };
            sql += &format!("{join} {}", self.relation()?);
            if self.cursor.eat("USING") {
                sql += &format!(" USING {}", name_list(&self.cursor.name_list()?));
            } else if !self.cursor.is_any(&["ON DUPLICATE KEY", "ON CONFLICT"]) {
                sql += &self.condition("ON")?;
            }
        }
        Err(Code::Other.error(format!("a join has at most {MAX_JOINED} tables")))
    }

    /// One table, view, subquery or table-valued function, which comes into scope.
    pub(super) fn relation(&mut self) -> Result<String> {
        self.cursor.refuse_any(&["LATERAL (", "JSON_TABLE ("])?;
        if self.relations.len() > MAX_IN_SCOPE {
            return Err(Code::TooDeep.error("the statement has too many tables in scope at once"));
        }
        let mut table = None;
        let (sql, mut relation) = if self.is_subquery() {
            let (sql, fields) = self.parenthesized(Self::select)?;
            (format!("({sql})"), Relation { name: String::new(), fields })
        } else if self.cursor.is("(") {
            let joins = self.nested(|this| this.parenthesized(Self::joins))?;
            (format!("({joins})"), Relation::of("", None))
        } else if !self.cursor.is_name() && !self.cursor.is_string() {
            return Err(self.cursor.expected("a table"));
        } else if self.cursor.is_ahead(1, "(") && !self.is_at_log_records() {
            self.table_function()?
        } else {
            let (database, name) = self.cursor.qualified_name()?;
            let mut common = self.common_tables.iter().rev().filter(|_| database.is_none());
            match common.find(|common| common.name.eq_ignore_ascii_case(&name)) {
                Some(common) => (quote_name(&name), common.clone()),
                None => {
                    // A qualifier names the table as it was typed, which may be by another name.
                    let typed = name.clone();
                    let name = TableName::new(database, name, self.context)?;
                    if name.system_name() == LOG_RECORDS && self.cursor.is("(") {
                        self.log_arguments()?;
                    }
                    self.survey.need(Privileges::SELECT, &name.database);
                    let (sql, definition) = self.resolve(&name)?;
                    let relation = Relation::of(&typed, definition.as_ref());
                    table = Some(name);
                    (sql, relation)
                }
            }
        };
        let alias = if self.cursor.is("FULL JOIN") || self.cursor.is("FULL OUTER") {
            None
        } else {
            self.alias()?
        };
        relation.name = alias.unwrap_or(relation.name);
        // Without an alias, a stored definition follows its table through a rename.
        let sql = if relation.name.is_empty() || sql == quote_name(&relation.name) {
            sql
        } else {
            format!("{sql} AS {}", quote_name(&relation.name))
        };
        self.relations.push(relation);
        Ok(sql + &self.index_hints(table.as_ref())?)
    }

    fn is_at_log_records(&self) -> bool {
        let name = self.cursor.clone().table_name(self.context);
        name.is_ok_and(|name| name.system_name() == LOG_RECORDS)
    }

    /// They decide which rows the table is filled with, so they are worked out beforehand.
    fn log_arguments(&mut self) -> Result<()> {
        let range = self.parenthesized(|this| Ok(this.cursor.skip_until(&[])))?;
        if self.survey.log_arguments.is_some() {
            return Err(SqlError::unsupported("more than one log_records() in a statement"));
        }
        let before = &self.cursor.tokens[..range.start];
        let parameters = before.iter().filter(|token| token.kind == Kind::Parameter).count();
        self.survey.log_arguments =
            (!range.is_empty()).then(|| (self.cursor.excerpt(range), parameters));
        Ok(())
    }

    fn table_function(&mut self) -> Result<(String, Relation)> {
        let name = self.cursor.name()?;
        // It may be a pragma, or a full-text table.
        self.survey.inspects.clone_from(&self.context.database);
        self.survey.reads_unplaced = true;
        self.survey.note_pragma(&name);
        let arguments = if self.cursor.eat("( )") {
            Vec::new()
        } else {
            self.parenthesized(|this| this.list(Self::expression_sql))?
        };
        Ok((format!("{}({})", quote_name(&name), arguments.join(", ")), Relation::of(&name, None)))
    }

    /// SQLite's hints are kept, and MySQL's dropped.
    pub(super) fn index_hints(&mut self, table: Option<&TableName>) -> Result<String> {
        let hints =
            ["USE INDEX", "USE KEY", "FORCE INDEX", "FORCE KEY", "IGNORE INDEX", "IGNORE KEY"];
        while self.cursor.eat_any(&hints).is_some() {
            self.cursor.eat_any(&["FOR JOIN", "FOR ORDER BY", "FOR GROUP BY"]);
            if !self.cursor.eat("( )") {
                self.cursor.name_list()?;
            }
        }
        self.cursor.refuse_any(&["PARTITION"])?;
        if !self.cursor.eat("INDEXED BY") {
            return Ok(if self.cursor.eat("NOT INDEXED") { " NOT INDEXED" } else { "" }.to_owned());
        }
        let name = self.cursor.name()?;
        let indexes = match self.catalog.zip(table) {
            Some((catalog, table)) => catalog.indexes(table)?,
            None => Vec::new(),
        };
        let index = indexes.into_iter().find(|index| index.name.eq_ignore_ascii_case(&name));
        Ok(format!(" INDEXED BY {}", quote_name(&index.map_or(name, |index| index.stored_name))))
    }
}
