//! `ALTER TABLE`.

use super::change::check_element_count;
use super::options::CollationClauses;
use super::tree::{Action, Alteration};
use crate::sql::error::Result;
use crate::sql::syntax::Cursor;
use crate::sql::syntax::tree::ObjectName;

impl Cursor<'_> {
    /// From after `ALTER TABLE`. Wherever the clauses stand, the table gets its partitions after its
    /// columns, and its new name last.
    pub(super) fn alter_table(&mut self) -> Result<Vec<(ObjectName, Action)>> {
        let table = self.object_name()?;
        let mut alterations = Vec::new();
        let mut repartition = None;
        let mut new_name = None;
        while !self.is_done() && repartition.is_none() {
            repartition = self.repartition()?;
            if repartition.is_some() {
                break;
            }
            match self.new_table_name()? {
                Some(name) => new_name = Some(name),
                None => self.alteration(&mut alterations)?,
            }
            check_element_count(alterations.len())?;
            if !self.is_done() && !self.is_any(&["PARTITION BY", "REMOVE PARTITIONING"]) {
                self.expect(",")?;
            }
        }
        let alters = !alterations.is_empty() || repartition.is_none() && new_name.is_none();
        let actions = [
            alters.then_some(Action::Alter(alterations)),
            repartition.map(|change| Action::Repartition(change.into())),
            new_name.map(Action::Rename),
        ];
        Ok(actions.into_iter().flatten().map(|action| (table.clone(), action)).collect())
    }

    fn new_table_name(&mut self) -> Result<Option<ObjectName>> {
        let renames_part =
            self.is_any(&["RENAME COLUMN", "RENAME INDEX", "RENAME KEY"]) || self.is_ahead(2, "TO");
        if renames_part || self.eat_any(&["RENAME TO", "RENAME AS", "RENAME"]).is_none() {
            return Ok(None);
        }
        self.object_name().map(Some)
    }

    fn alteration(&mut self, alterations: &mut Vec<Alteration>) -> Result<()> {
        self.refuse_any(&["ORDER BY", "DISCARD TABLESPACE", "IMPORT TABLESPACE"])?;
        let idle =
            ["DISABLE KEYS", "ENABLE KEYS", "FORCE", "WITH VALIDATION", "WITHOUT VALIDATION"];
        if self.eat_any(&idle).is_some() {
            return Ok(());
        }
        let mut added = Vec::new();
        match self.eat_any(&["ADD", "MODIFY", "CHANGE", "ALTER", "DROP", "RENAME", "CONVERT TO"]) {
            Some("ADD") => {
                self.eat("COLUMN");
                if self.eat("(") {
                    self.list(|cursor| cursor.table_element(&mut added, false))?;
                    self.expect(")")?;
                } else {
                    self.table_element(&mut added, true)?;
                }
            }
            Some(verb @ ("MODIFY" | "CHANGE")) => {
                self.eat("COLUMN");
                let column = if verb == "CHANGE" { self.name()? } else { self.clone().name()? };
                let (definition, constraints) = self.column_definition(true)?;
                alterations.push(Alteration::Redefine { column, definition });
                added = constraints;
            }
            Some("ALTER") => alterations.push(self.altered_part()?),
            Some("DROP") => alterations.push(self.dropped_part()?),
            Some("RENAME") => {
                let part = self.eat_any(&["COLUMN", "INDEX", "KEY"]);
                let from = self.name()?;
                self.expect("TO")?;
                let to = self.name()?;
                alterations.push(match part {
                    Some("INDEX" | "KEY") => Alteration::RenameIndex { from, to },
                    _ => Alteration::RenameColumn { from, to },
                });
            }
            Some(_) => {
                let mut clauses = CollationClauses::default();
                while clauses.read(self)? {}
                let collation =
                    clauses.chosen()?.ok_or_else(|| self.expected("a character set"))?;
                alterations.push(Alteration::Convert(collation));
            }
            None => {
                let start = self.at;
                alterations.push(Alteration::Options(self.table_options(false)?));
                if self.at == start {
                    return Err(self.expected("a change to the table"));
                }
            }
        }
        alterations.extend(added.into_iter().map(Alteration::Add));
        Ok(())
    }

    fn altered_part(&mut self) -> Result<Alteration> {
        let part = self.eat_any(&["COLUMN", "INDEX", "CHECK", "CONSTRAINT"]);
        let name = self.name()?;
        self.refuse_any(&["SET INVISIBLE", "SET VISIBLE"])?;
        Ok(match part {
            Some("INDEX") => {
                let is_visible = self.expect_any(&["VISIBLE", "INVISIBLE"])? == "VISIBLE";
                Alteration::ShowIndex { name, is_visible }
            }
            Some("CHECK" | "CONSTRAINT") => {
                let is_enforced = self.expect_any(&["ENFORCED", "NOT ENFORCED"])? == "ENFORCED";
                Alteration::EnforceCheck { name, is_enforced }
            }
            _ => {
                let sets = self.expect_any(&["SET DEFAULT", "DROP DEFAULT"])? == "SET DEFAULT";
                let default = sets.then(|| self.default_value()).transpose()?;
                Alteration::SetDefault { column: name, default }
            }
        })
    }

    fn dropped_part(&mut self) -> Result<Alteration> {
        let parts = ["PRIMARY KEY", "INDEX", "KEY", "FOREIGN KEY", "CHECK", "CONSTRAINT", "COLUMN"];
        Ok(match self.eat_any(&parts) {
            Some("PRIMARY KEY") => {
                Alteration::DropIndex { name: "PRIMARY".to_owned(), if_exists: false }
            }
            Some("INDEX" | "KEY") => {
                let if_exists = self.eat("IF EXISTS");
                Alteration::DropIndex { name: self.name()?, if_exists }
            }
            Some("FOREIGN KEY") => Alteration::DropForeignKey(self.name()?),
            Some("CHECK") => Alteration::DropCheck(self.name()?),
            Some("CONSTRAINT") => Alteration::DropConstraint(self.name()?),
            _ => {
                let name = self.name()?;
                self.eat_any(&["RESTRICT", "CASCADE"]);
                Alteration::DropColumn(name)
            }
        })
    }
}
