//! Views and triggers: statements that are translated once, and kept in the schema.

use super::cursor::quote_name;
use super::names::name_list;
use super::translator::{Relation, Translator};
use crate::sql::error::{Result, SqlError};

impl Translator<'_> {
    /// From after a view's name to its end.
    pub fn view_body(&mut self) -> Result<String> {
        let columns =
            if self.cursor.is("(") { name_list(&self.cursor.name_list()?) } else { String::new() };
        self.cursor.expect("AS")?;
        let (select, _) = self.select()?;
        if self.cursor.is("WITH") {
            return Err(SqlError::unsupported("WITH CHECK OPTION"));
        }
        self.cursor.expect_end()?;
        Ok(format!("{columns} AS {select}"))
    }

    /// From after a trigger's name to its end.
    pub fn trigger_body(&mut self) -> Result<String> {
        let timing = self.cursor.eat_any(&["BEFORE", "AFTER", "INSTEAD OF"]).unwrap_or("BEFORE");
        let event = self.cursor.expect_any(&["INSERT", "UPDATE", "DELETE"])?;
        let mut sql = format!("{timing} {event}");
        if self.cursor.eat("OF") {
            let columns = self.cursor.list(|cursor| cursor.name().map(|name| quote_name(&name)))?;
            sql += &format!(" OF {}", columns.join(", "));
        }
        self.cursor.expect("ON")?;
        let name = self.cursor.table_name(self.context)?;
        let (table_sql, table) = self.resolve(&name)?;
        self.relations = ["OLD", "NEW"].map(|row| Relation::of(row, table.as_ref())).into();
        self.cursor.eat("FOR EACH ROW");
        self.cursor.refuse_any(&["FOLLOWS", "PRECEDES"])?;
        sql += &format!(" ON {table_sql} FOR EACH ROW{} BEGIN ", self.condition("WHEN")?);
        let is_block = self.cursor.eat("BEGIN");
        loop {
            if self.cursor.is_any(&["SET", "IF", "DECLARE", "SIGNAL", "CALL", "WHILE"]) {
                let word = self.cursor.keyword().unwrap_or_default();
                return Err(SqlError::unsupported(format!(
                    "{word} in a trigger, whose body is INSERT, UPDATE, DELETE and SELECT"
                )));
            }
            sql += &(self.query()?.0 + "; ");
            if is_block {
                self.cursor.expect(";")?;
            }
            if !is_block || self.cursor.eat("END") {
                return self.cursor.expect_end().map(|()| sql + "END");
            }
        }
    }
}
