//! Makes and drops SQLite's indexes, whose names span the database.

use super::{Changer, nothing_to_drop};
use crate::sql::bind;
use crate::sql::error::{Code, Result, SHOWN_ENTRY_CHARACTERS, SqlError};
use crate::sql::schema::{Column, Index, KeyPart, Table, fulltext, same_name};
use crate::sql::syntax::definition::Alteration;
use crate::sql::syntax::definition::stored_text::check_timeless;
use crate::sql::syntax::quote_name;
use crate::sql::types::DataType;

impl Changer<'_> {
    /// The indexes of a table, or of all tables if its name is empty.
    pub(super) fn indexes(&mut self, table: &str) -> Result<Vec<Index>> {
        self.look(|catalog| catalog.indexes(&catalog.own(table)))
    }

    /// Finds a name that nothing in the database has: `name` itself if `may_be_plain` allows that, or else
    /// `name#1`, `name#2` and so on.
    pub(super) fn free_name(&mut self, name: &str, may_be_plain: bool) -> Result<String> {
        let taken = self.look(|catalog| catalog.names_like(name))?;
        let plain = (may_be_plain && !name.contains('#')).then(|| name.to_owned());
        let mut candidates =
            plain.into_iter().chain((1..).map(|number| format!("{name}#{number}")));
        let is_free = |name: &String| !taken.contains(&name.to_ascii_lowercase());
        Ok(candidates.find(is_free).expect("the candidates never end"))
    }

    pub(super) fn make_index(&mut self, mut index: Index, table: &Table) -> Result<()> {
        if index.stored_name.is_empty() || self.object(&index.stored_name, false)?.is_some() {
            index.stored_name = self.free_name(&index.name, true)?;
        }
        let sql = index.definition(table);
        check_timeless(&sql)?;
        match self.run(&sql) {
            Err(error) if error.code == Code::DuplicateEntry => {
                let entry = self.first_duplicate(&index, table)?;
                let key = format!("{}.{}", table.name, index.name);
                Err(SqlError::duplicate_entry(entry.as_deref(), &key))
            }
            Ok(()) if index.is_fulltext => self.index_words(&index, table),
            outcome => outcome,
        }
    }

    /// The lowest value that keeps an index of plain columns from being unique, if the account may read it.
    fn first_duplicate(&mut self, index: &Index, table: &Table) -> Result<Option<String>> {
        let whole = |part: &KeyPart| {
            let column = table.column(part.column()?)?;
            (part.prefix().is_none() && !column.data_type.is_binary()).then_some(column)
        };
        let columns: Option<Vec<_>> = index.parts.iter().map(whole).collect();
        let may_read = !self.runner.hides_values(Some(&self.database));
        let Some(columns) = columns.filter(|_| may_read && index.condition.is_none()) else {
            return Ok(None);
        };
        let text = Column { data_type: DataType::Text("long"), ..Column::default() };
        let entry = Vec::from_iter(columns.iter().map(|it| bind::converted(it, &text)));
        let names = Vec::from_iter(columns.iter().map(|it| quote_name(&it.name)));
        let sql = format!(
            "SELECT substr({}, 1, {SHOWN_ENTRY_CHARACTERS}) FROM {} WHERE {} NOT NULL GROUP BY {} HAVING count(*) > 1",
            entry.join(" || '-' || "),
            quote_name(&table.name),
            names.join(" NOT NULL AND "),
            names.join(", ")
        );
        let runner = self.runner;
        runner.in_environment(|| {
            self.look(|catalog| Ok(catalog.connection.query_row(&sql, [], |row| row.get(0)).ok()))
        })
    }

    /// Makes and fills the FTS5 table behind a `FULLTEXT` key.
    pub(super) fn index_words(&mut self, index: &Index, table: &Table) -> Result<()> {
        let (statements, filling) = fulltext::creation(index, table)?;
        statements.iter().try_for_each(|sql| self.run(sql))?;
        self.write(&filling, []).map(drop)
    }

    pub(super) fn drop_index(&mut self, index: &Index) -> Result<()> {
        if index.is_fulltext {
            fulltext::removal(index).iter().try_for_each(|sql| self.run(sql))?;
        }
        self.run(&format!("DROP INDEX {}", quote_name(&index.stored_name)))
    }

    /// Renames an index so that a table can have its name. In MySQL a table and an index may share a name,
    /// but in SQLite they may not.
    pub(super) fn move_index_aside(&mut self, stored_name: &str) -> Result<()> {
        let Some(index) = self.object(stored_name, false)? else { return Ok(()) };
        let index = index.into_index()?;
        let table = self.table(&index.table)?;
        let stored_name = self.free_name(&index.name, false)?;
        self.drop_index(&index)?;
        self.make_index(Index { stored_name, ..index }, &table)
    }

    /// SQLite's `DROP INDEX`, which names no table.
    pub(super) fn drop_index_of_any_table(&mut self, name: &str, if_exists: bool) -> Result<()> {
        let mut indexes = self.indexes("")?;
        indexes.retain(|index| same_name(&index.name, name));
        match &indexes[..] {
            [index] => self
                .alter(&index.table, &[Alteration::DropIndex { name: name.to_owned(), if_exists }]),
            [] => self.tolerate(if_exists, nothing_to_drop(name)),
            _ => Err(Code::Other
                .error(format!("several tables have an index '{name}'; add ON and the table"))),
        }
    }
}
