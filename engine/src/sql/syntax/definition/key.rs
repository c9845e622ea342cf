//! A table's keys, indexes and constraints.

use super::tree::{
    Element, ForeignKeyDefinition, ForeignTarget, KeyDefinition, KeyKind, KeyPartDefinition, Keyed,
};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::syntax::Cursor;
use crate::store::PARTITIONS_CONSTRAINT;

pub(in crate::sql) const TABLE_CONSTRAINTS: &[&str] =
    &["CONSTRAINT", "PRIMARY KEY", "UNIQUE", "CHECK", "FOREIGN KEY"];

impl Cursor<'_> {
    /// Reads a column, a key or a constraint. Only in `ALTER TABLE` a column `may_be_placed`.
    pub(super) fn table_element(
        &mut self,
        elements: &mut Vec<Element>,
        may_be_placed: bool,
    ) -> Result<()> {
        if self.is("SPATIAL") {
            return Err(SqlError::unsupported("SPATIAL keys"));
        }
        if !self.is_any(TABLE_CONSTRAINTS) && !self.is("FULLTEXT") && !self.is_index() {
            let (column, constraints) = self.column_definition(may_be_placed)?;
            elements.push(Element::Column(column));
            elements.extend(constraints);
            return Ok(());
        }
        let name = self.constraint_name()?;
        let words = ["PRIMARY KEY", "FOREIGN KEY", "CHECK", "UNIQUE", "FULLTEXT", "KEY", "INDEX"];
        let word = self.expect_any(&words)?;
        if matches!(word, "UNIQUE" | "FULLTEXT") {
            self.eat_any(&["KEY", "INDEX"]);
        }
        let if_not_exists = self.eat("IF NOT EXISTS");
        let index_name = if self.is_any(&["(", "USING"]) { None } else { Some(self.name()?) };
        let kind = match word {
            "CHECK" => return self.check_definition(name).map(|check| elements.push(check)),
            "FOREIGN KEY" => {
                let columns = self.name_list()?;
                self.expect("REFERENCES")?;
                let target = self.foreign_target()?;
                let key = ForeignKeyDefinition { name, index_name, columns, target };
                elements.push(Element::ForeignKey(key));
                return Ok(());
            }
            "PRIMARY KEY" => KeyKind::Primary,
            "UNIQUE" => KeyKind::Unique,
            "FULLTEXT" => KeyKind::Fulltext,
            _ => KeyKind::Plain,
        };
        let name = index_name.or(name);
        let key = KeyDefinition { kind, name, if_not_exists, ..KeyDefinition::default() };
        self.key_body(key).map(|key| elements.push(Element::Key(key)))
    }

    /// SQLite allows a column called `key`, as in `key VARCHAR(10)`.
    fn is_index(&self) -> bool {
        let mut after = self.clone();
        if after.eat_any(&["KEY", "INDEX"]).is_none() {
            return false;
        }
        after.eat("IF NOT EXISTS");
        if !after.is_any(&["(", "USING", "CHECK", "DEFAULT", "AS"]) && after.name().is_err() {
            return false;
        }
        after.is("USING") || after.eat("(") && !after.is_string() && after.number::<u64>().is_err()
    }

    /// Reads `CONSTRAINT` and a name, either of which may be missing.
    pub(super) fn constraint_name(&mut self) -> Result<Option<String>> {
        if !self.eat("CONSTRAINT") || self.is_any(TABLE_CONSTRAINTS) {
            return Ok(None);
        }
        match self.name()? {
            name if name.eq_ignore_ascii_case(PARTITIONS_CONSTRAINT) => {
                Err(SqlError::unsupported(format!("a constraint named '{name}'")))
            }
            name => Ok(Some(name)),
        }
    }

    /// What follows `CHECK`.
    pub(super) fn check_definition(&mut self, name: Option<String>) -> Result<Element> {
        let condition = self.enclosed_expression()?;
        let is_enforced = self.eat_any(&["ENFORCED", "NOT ENFORCED"]) != Some("NOT ENFORCED");
        Ok(Element::Check { name, condition, is_enforced })
    }

    /// SQLite's `ON CONFLICT` on a constraint, if it comes next.
    pub fn conflict_clause(&mut self) -> Result<Option<&'static str>> {
        let resolutions = ["ROLLBACK", "ABORT", "FAIL", "IGNORE", "REPLACE"];
        self.eat("ON CONFLICT").then(|| self.expect_any(&resolutions)).transpose()
    }

    /// What follows `REFERENCES`, from a client or in SQLite's schema.
    pub fn foreign_target(&mut self) -> Result<ForeignTarget> {
        let actions = ["CASCADE", "RESTRICT", "SET NULL", "SET DEFAULT", "NO ACTION"];
        let mut target = ForeignTarget {
            table: self.object_name()?,
            columns: if self.is("(") { self.name_list()? } else { Vec::new() },
            on_delete: "NO ACTION",
            on_update: "NO ACTION",
            is_deferred: false,
        };
        while let Some(phrase) = self.eat_any(&[
            "ON DELETE",
            "ON UPDATE",
            "MATCH",
            "DEFERRABLE INITIALLY DEFERRED",
            "DEFERRABLE",
            "NOT DEFERRABLE",
            "INITIALLY DEFERRED",
            "INITIALLY IMMEDIATE",
        ]) {
            match phrase {
                "ON DELETE" => target.on_delete = self.expect_any(&actions)?,
                "ON UPDATE" => target.on_update = self.expect_any(&actions)?,
                "MATCH" => drop(self.name()?),
                "DEFERRABLE INITIALLY DEFERRED" => target.is_deferred = true,
                _ => {}
            }
        }
        Ok(target)
    }

    /// From after the name of a key to its end.
    pub(super) fn key_body(&mut self, mut key: KeyDefinition) -> Result<KeyDefinition> {
        self.key_options(&mut key)?;
        self.expect("(")?;
        key.parts = self.list(Cursor::key_part)?;
        self.expect(")")?;
        if self.eat("WHERE") {
            key.condition = Some(self.written_expression()?);
        }
        key.conflict = self.conflict_clause()?;
        self.key_options(&mut key).map(|()| key)
    }

    fn key_part(&mut self) -> Result<KeyPartDefinition> {
        let key = match self.keyed_column() {
            Some((name, Some(0))) => {
                let message = format!("Key part '{name}' length cannot be 0");
                return Err(Code::EmptyKeyPart.error(message));
            }
            Some((name, prefix)) => Keyed::Column { name, prefix },
            // SQLite needs no parentheses around an expression.
            None => Keyed::Expression(self.written_expression()?),
        };
        Ok(KeyPartDefinition { key, descending: self.eat_any(&["ASC", "DESC"]) == Some("DESC") })
    }

    /// Reads `name` or `name(length)`, if that is the whole of a key's part.
    fn keyed_column(&mut self) -> Option<(String, Option<u32>)> {
        let mut after = self.clone();
        let name = after.name().ok()?;
        let mut prefix = None;
        if after.eat("(") {
            prefix = Some(after.number().ok()?);
            after.expect(")").ok()?;
        }
        after.is_any(&[",", ")", "ASC", "DESC"]).then(|| self.at = after.at)?;
        Some((name, prefix))
    }

    pub(super) fn key_options(&mut self, key: &mut KeyDefinition) -> Result<()> {
        let options = ["USING", "TYPE", "COMMENT", "VISIBLE", "INVISIBLE", "KEY_BLOCK_SIZE"];
        while let Some(option) = self.eat_any(&options) {
            self.eat("=");
            match option {
                "COMMENT" => key.comment = self.string()?,
                "VISIBLE" | "INVISIBLE" => key.is_invisible = option == "INVISIBLE",
                "KEY_BLOCK_SIZE" => drop(self.number::<u64>()?),
                _ => drop(self.expect_any(&["BTREE", "HASH"])?),
            }
        }
        self.refuse_any(&["WITH PARSER"])
    }
}
