//! Reads the `CREATE TABLE` and `CREATE INDEX` that SQLite has kept, whoever wrote them.

use super::note::Note;
use super::{
    Check, Column, ColumnDefault, ForeignKey, Formula, Generated, Index, KeyPart, Object,
    Partitioning, ShownDefault, Table,
};
use crate::sql::error::{Result, SqlError};
use crate::sql::syntax::definition::{
    COLUMN_CLAUSES, Keyed, TABLE_CONSTRAINTS, conflict_clause, foreign_target,
};
use crate::sql::syntax::{Cursor, Quoting, Source, parse_data_type};
use crate::sql::types::{Collation, DataType};
use crate::store::PARTITIONS_CONSTRAINT;

/// How the notes spell a default of the present time.
const NOW: [&str; 4] = ["CURRENT_TIMESTAMP", "NOW", "LOCALTIME", "LOCALTIMESTAMP"];

struct Reader<'a> {
    cursor: Cursor<'a>,
    table: Table,
}

impl Table {
    /// A constraint inside a column becomes one of the table, and each without a name gets MySQL's.
    pub fn stored(name: &str, sql: &str) -> Result<Table> {
        let source = Source::new(sql.into(), Quoting::STORED)?;
        let table = Table { name: name.to_owned(), ..Table::default() };
        let mut reader = Reader { cursor: source.cursor(), table };
        reader.definition()?;
        let mut table = reader.table;
        if let Some(rowid) = table.columns.iter().position(|column| table.is_rowid(column)) {
            table.columns[rowid].holds_any = false;
        }
        table.name_constraints();
        Ok(table)
    }

    fn name_constraints(&mut self) {
        for at in 0..self.checks.len() {
            if !self.checks[at].is_named {
                self.checks[at].name = self.next_check_name();
            }
        }
        for at in 0..self.foreign_keys.len() {
            if self.foreign_keys[at].name.is_empty() {
                self.foreign_keys[at].name = self.next_foreign_key_name();
            }
        }
        for at in 0..self.unique_keys.len() {
            if self.unique_keys[at].name.is_empty() {
                self.unique_keys[at].name = self.next_key_name(&self.unique_keys[at].parts, &[]);
            }
        }
    }
}

impl Reader<'_> {
    fn definition(&mut self) -> Result<()> {
        self.cursor.skip_until(&["("]);
        self.cursor.expect("(")?;
        let note = Note::read(&mut self.cursor)?;
        self.table.collation = note.collation()?;
        self.table.comment = note.comment;
        loop {
            if self.cursor.is_any(TABLE_CONSTRAINTS) {
                self.table_constraint()?;
            } else {
                self.column()?;
            }
            // SQLite needs no comma between two constraints.
            if !self.cursor.eat(",") && !self.cursor.is_any(TABLE_CONSTRAINTS) {
                break;
            }
        }
        self.cursor.expect(")")?;
        while let Some(option) = self.cursor.eat_any(&["WITHOUT ROWID", "STRICT", ","]) {
            self.table.without_rowid |= option == "WITHOUT ROWID";
            self.table.strict |= option == "STRICT";
        }
        self.cursor.expect_end()
    }

    fn column(&mut self) -> Result<()> {
        let mut column = Column { name: self.cursor.name()?, ..Column::default() };
        let note = Note::read(&mut self.cursor)?;
        let declared = self.cursor.skip_until(COLUMN_CLAUSES);
        if let Some(noted) = &note.data_type {
            column.data_type = parse_data_type(noted)?;
            column.holds_unadjusted = column.data_type.was_stored_as_given() && !note.adjusted;
        } else {
            let declared = self.cursor.verbatim(declared);
            column.data_type = DataType::from_storage(&declared);
            column.declared =
                Some(declared).filter(|it| !it.eq_ignore_ascii_case(column.data_type.storage()));
            column.holds_any = true;
        }
        while self.column_clause(&mut column, &note)? {}
        column.collation = note.collation()?.unwrap_or(column.collation);
        column.auto_increment |= note.auto_increment;
        column.is_unsigned = note.unsigned;
        column.on_update_now = note.on_update_now;
        column.comment = note.comment;
        self.table.columns.push(column);
        Ok(())
    }

    fn label(&mut self) -> Result<Option<String>> {
        self.cursor.eat("CONSTRAINT").then(|| self.cursor.name()).transpose()
    }

    fn column_clause(&mut self, column: &mut Column, note: &Note) -> Result<bool> {
        let name = self.label()?;
        let cursor = &mut self.cursor;
        cursor.eat("GENERATED ALWAYS");
        let Some(clause) = cursor.eat_any(&[
            "NOT NULL",
            "NULL",
            "DEFAULT",
            "PRIMARY KEY",
            "UNIQUE",
            "CHECK (",
            "REFERENCES",
            "COLLATE",
            "AS (",
        ]) else {
            return Ok(false);
        };
        match clause {
            "NOT NULL" => {
                column.not_null = true;
                column.null_conflict = conflict_clause(cursor)?;
            }
            "NULL" => drop(conflict_clause(cursor)?),
            "DEFAULT" => column.default = default(cursor, column, note)?,
            "PRIMARY KEY" => {
                // To SQLite, `INTEGER PRIMARY KEY DESC` is not the rowid, and neither is `INT`.
                if cursor.eat_any(&["ASC", "DESC"]) == Some("DESC")
                    && column.data_type == DataType::Integer
                {
                    column.declared.get_or_insert("INT".to_owned());
                }
                self.table.primary_key = vec![column.name.clone()];
                self.table.key_conflict = conflict_clause(cursor)?;
                column.auto_increment = cursor.eat("AUTOINCREMENT");
            }
            "UNIQUE" => self.unique_key(name, vec![KeyPart::whole(&column.name)])?,
            "CHECK (" => self.check(name)?,
            "REFERENCES" => self.foreign_key(name, vec![column.name.clone()])?,
            "COLLATE" => match cursor.name()? {
                name if name.eq_ignore_ascii_case("decimal") => {
                    column.orders_digits = !column.data_type.is_wide_decimal();
                }
                name => {
                    column.collation = Collation::from_sqlite_name(&name)
                        .ok_or_else(|| SqlError::unsupported(format!("the collation {name}")))?;
                }
            },
            _ => {
                let formula =
                    Formula { sql: cursor.verbatim_inside()?, origin: note.source.clone() };
                let is_stored = cursor.eat_any(&["STORED", "VIRTUAL"]) == Some("STORED");
                column.generated = Some(Generated { formula, is_stored });
            }
        }
        Ok(true)
    }

    fn table_constraint(&mut self) -> Result<()> {
        let name = self.label()?;
        if name.as_deref() == Some(PARTITIONS_CONSTRAINT) {
            self.table.partitioning = Partitioning::stored(&mut self.cursor)?;
            return Ok(());
        }
        match self.cursor.expect_any(&["PRIMARY KEY", "FOREIGN KEY", "CHECK (", "UNIQUE"])? {
            "CHECK (" => {
                self.check(name).and_then(|()| conflict_clause(&mut self.cursor).map(drop))
            }
            "FOREIGN KEY" => {
                let columns = self.cursor.name_list()?;
                self.cursor.expect("REFERENCES")?;
                self.foreign_key(name, columns)
            }
            "UNIQUE" => key_parts(&mut self.cursor).and_then(|parts| self.unique_key(name, parts)),
            _ => self.primary_key(name),
        }
    }

    fn primary_key(&mut self, name: Option<String>) -> Result<()> {
        let parts = key_parts(&mut self.cursor.clone())?;
        self.cursor.expect("(")?;
        let mut counts = false;
        self.table.primary_key = self.cursor.list(|cursor| {
            let column = cursor.name();
            cursor.skip_until(&[",", "AUTOINCREMENT"]);
            counts |= cursor.eat("AUTOINCREMENT");
            column
        })?;
        self.cursor.expect(")")?;
        if let Some(column) = self.table.position(&self.table.primary_key[0]) {
            self.table.columns[column].auto_increment |= counts;
        }
        self.table.key_conflict = conflict_clause(&mut self.cursor.clone())?;
        // A key with collations of its own stays unique under them when the table is made anew.
        if parts.iter().any(|part| part.column().is_none()) {
            return self.unique_key(name, parts);
        }
        conflict_clause(&mut self.cursor).map(drop)
    }

    fn unique_key(&mut self, name: Option<String>, parts: Vec<KeyPart>) -> Result<()> {
        let key = Index {
            name: name.unwrap_or_default(),
            table: self.table.name.clone(),
            is_unique: true,
            conflict: conflict_clause(&mut self.cursor)?,
            ..Index::default()
        };
        self.table.unique_keys.push(key.with_parts(parts));
        Ok(())
    }

    /// From after `CHECK (`.
    fn check(&mut self, name: Option<String>) -> Result<()> {
        let note = Note::read(&mut self.cursor)?;
        if let Some(parent) = &note.parent {
            let key =
                ForeignKey::stored_remote(name.unwrap_or_default(), parent, &mut self.cursor)?;
            self.table.foreign_keys.push(key);
            return Ok(());
        } else if note.inactive {
            self.cursor.skip_until(&["("]);
        }
        self.table.checks.push(Check {
            is_named: name.is_some(),
            name: name.unwrap_or_default(),
            condition: Formula { sql: self.cursor.verbatim_inside()?, origin: note.source },
            is_enforced: !note.inactive,
        });
        Ok(())
    }

    fn foreign_key(&mut self, name: Option<String>, columns: Vec<String>) -> Result<()> {
        let target = foreign_target(&mut self.cursor)?;
        self.table.foreign_keys.push(ForeignKey {
            name: name.unwrap_or_default(),
            columns,
            target,
        });
        Ok(())
    }
}

/// What follows `DEFAULT`; `None` for NULL.
fn default(cursor: &mut Cursor, column: &Column, note: &Note) -> Result<Option<ColumnDefault>> {
    if cursor.eat("NULL") {
        return Ok(None);
    }
    cursor.eat("+");
    let start = cursor.at;
    if let Some(stored) = cursor.literal()? {
        let sql = stored.literal();
        return Ok(Some(ColumnDefault { sql, shown: ShownDefault::Constant(stored.into_owned()) }));
    } else if cursor.is_done() {
        return Err(cursor.expected("a default"));
    }
    cursor.skip();
    let sql = cursor.verbatim(start..cursor.at);
    let written = note.default.as_deref().unwrap_or(&sql);
    let (word, rest) = written.split_once('(').unwrap_or((written, ""));
    let is_now = column.data_type.is_date_time()
        && NOW.iter().any(|now| now.eq_ignore_ascii_case(word.trim()))
        && !rest.contains('(');
    let shown =
        if is_now { ShownDefault::Now } else { ShownDefault::Computed(note.source.clone()) };
    Ok(Some(ColumnDefault { sql, shown }))
}

fn key_parts(cursor: &mut Cursor) -> Result<Vec<KeyPart>> {
    const ENDS: &[&str] = &[",", ")", "ASC", "DESC", "AUTOINCREMENT"];
    cursor.expect("(")?;
    let parts = cursor.list(|cursor| {
        let note = Note::read(cursor)?;
        let mut after = cursor.clone();
        let is_cut = note.prefix.is_some() && after.eat("substr (");
        let column = after.name().ok().filter(|_| is_cut || after.is_any(ENDS));
        let start = cursor.at;
        cursor.skip();
        cursor.skip_until(ENDS);
        let key = match column {
            Some(name) => Keyed::Column { name, prefix: note.prefix },
            None if cursor.is_done() => return Err(cursor.expected("the rest of a key")),
            None => Keyed::Expression(Formula {
                sql: cursor.verbatim(start..cursor.at),
                origin: note.source,
            }),
        };
        let descending = cursor.eat_any(&["ASC", "DESC"]) == Some("DESC");
        cursor.eat("AUTOINCREMENT");
        Ok(KeyPart { key, descending })
    })?;
    cursor.expect(")").map(|()| parts)
}

impl Object {
    pub fn into_index(self) -> Result<Index> {
        let source = Source::new(self.sql.into(), Quoting::STORED)?;
        let mut cursor = source.cursor();
        let is_unique =
            cursor.expect_any(&["CREATE INDEX", "CREATE UNIQUE INDEX"])? != "CREATE INDEX";
        cursor.name()?;
        let note = Note::read(&mut cursor)?;
        cursor.skip_until(&["("]);
        let parts = key_parts(&mut cursor)?;
        let condition = (cursor.eat("WHERE") && !note.fulltext).then(|| {
            let rest = cursor.rest();
            Formula { sql: cursor.verbatim(rest), origin: note.source }
        });
        let name = match self.name.rsplit_once('#') {
            Some((name, number)) if number.parse::<u32>().is_ok() => name.to_owned(),
            _ => self.name.clone(),
        };
        let index = Index {
            name,
            stored_name: self.name,
            table: self.table,
            is_unique,
            is_fulltext: note.fulltext,
            is_implicit: note.implicit,
            is_invisible: note.inactive,
            condition,
            comment: note.comment,
            ..Index::default()
        };
        Ok(index.with_parts(parts))
    }
}
