//! Views and triggers: statements that are translated once, and kept in the schema.

use super::cursor::quote_name;
use super::select::name_list;
use super::table::Table;
use super::translator::{Relation, Translator};
use crate::sql::error::{Code, Result, SqlError};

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
        self.check_row_columns(table.as_ref())?;
        self.cursor.eat("FOR EACH ROW");
        self.cursor.refuse_any(&["FOLLOWS", "PRECEDES"])?;
        sql += &format!(" ON {table_sql} FOR EACH ROW{} BEGIN ", self.condition("WHEN")?);
        let is_block = self.cursor.eat("BEGIN");
        loop {
            sql += &(self.trigger_step()? + "; ");
            if is_block {
                self.cursor.expect(";")?;
            }
            if !is_block || self.cursor.eat("END") {
                return self.cursor.expect_end().map(|()| sql + "END");
            }
        }
    }

    /// SQLite would find a wrong name only when the trigger fires, and fail that write.
    fn check_row_columns(&self, table: Option<&Table>) -> Result<()> {
        let mut ahead = self.cursor.clone();
        while let Some(table) = table.filter(|_| !ahead.is_done()) {
            let Some(row) = ahead.eat_any(&["NEW .", "OLD ."]) else {
                ahead.at += 1;
                continue;
            };
            if let Ok(name) = ahead.name()
                && table.column(&name).is_none()
                && !["rowid", "_rowid_", "oid"].contains(&&*name.to_ascii_lowercase())
            {
                return Err(SqlError::unknown_column(&(row.replace(' ', "") + &name)));
            }
        }
        Ok(())
    }

    fn trigger_step(&mut self) -> Result<String> {
        let refused = |what: &str| {
            SqlError::unsupported(format!(
                "{what} in a trigger, whose body is INSERT, UPDATE, DELETE, SELECT and \
                 IF ... THEN SIGNAL ...; END IF"
            ))
        };
        if let Some(word) = self.cursor.eat_any(&["SET", "DECLARE", "CALL", "WHILE"]) {
            return Err(refused(word));
        } else if self.cursor.is("SIGNAL") {
            return self.signal();
        } else if !self.cursor.eat("IF") {
            return Ok(self.query()?.0);
        }
        let condition = self.expression_sql()?;
        self.cursor.expect("THEN")?;
        let signal = self.cursor.is("SIGNAL").then(|| self.signal()).transpose()?;
        let signal = signal.filter(|_| self.cursor.eat("; END IF"));
        Ok(format!("{} WHERE {condition}", signal.ok_or_else(|| refused("this IF"))?))
    }

    fn signal(&mut self) -> Result<String> {
        self.cursor.expect("SIGNAL SQLSTATE")?;
        self.cursor.eat("VALUE");
        if self.cursor.string()? != Code::Raised.state() {
            return Err(SqlError::unsupported("SIGNAL of any SQLSTATE but '45000'"));
        }
        let message = match self.cursor.eat("SET MESSAGE_TEXT =") {
            true => self.expression_sql()?,
            false => "'Unhandled user-defined exception condition'".to_owned(),
        };
        Ok(format!("SELECT RAISE(ABORT, {message})"))
    }
}
