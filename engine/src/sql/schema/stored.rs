//! Reads the columns and options of a table: from a client, or from SQLite's schema.

use std::sync::Arc;

use super::Context;
use super::cursor::{Source, quote_name};
use super::data_type::parse_data_type;
use super::lexer::Quoting;
use super::note::Note;
use super::operand::{Expression, Form, Level};
use super::select::MAX_FIELDS;
use super::table::{Column, ColumnDefault, Constraint, IndexDefinition, ShownDefault, Table};
use super::translator::{Relation, Translator};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::{DataType, KeyRule, Target, Value, quote_string};

pub(super) const TABLE_CONSTRAINTS: &[&str] =
    &["CONSTRAINT", "PRIMARY KEY", "UNIQUE", "CHECK", "FOREIGN KEY"];

/// What ends a column's type.
const CLAUSES: &[&str] = &[
    ",",
    ")",
    "CONSTRAINT",
    "PRIMARY",
    "NOT",
    "NULL",
    "UNIQUE",
    "CHECK",
    "DEFAULT",
    "COLLATE",
    "REFERENCES",
    "GENERATED",
    "AS",
];
/// Options for MySQL's storage engines, which change no result.
const IGNORED_OPTIONS: &[&str] = &[
    "ENGINE",
    "CHARACTER SET",
    "CHARSET",
    "ROW_FORMAT",
    "KEY_BLOCK_SIZE",
    "MAX_ROWS",
    "MIN_ROWS",
    "AVG_ROW_LENGTH",
    "PACK_KEYS",
    "CHECKSUM",
    "STATS_PERSISTENT",
    "STATS_AUTO_RECALC",
    "STATS_SAMPLE_PAGES",
    "ALGORITHM",
    "LOCK",
];

/// A table, with what SQLite needs statements of their own for.
#[derive(Default)]
pub(in crate::sql) struct Definition {
    pub table: Table,
    pub indexes: Vec<IndexDefinition>,
    /// `AUTO_INCREMENT = n`.
    pub next_key: Option<i64>,
}

impl Definition {
    pub(super) fn set_key(&mut self, columns: Vec<String>, conflict: String) -> Result<()> {
        if !self.table.primary_key.is_empty() {
            return Err(Code::SecondPrimaryKey.error("Multiple primary key defined"));
        }
        (self.table.primary_key, self.table.key_conflict) = (columns, conflict);
        Ok(())
    }

    /// Applies the rules that span a table's elements.
    pub fn settle(&mut self) -> Result<()> {
        let table = &mut self.table;
        let automatic: Vec<_> =
            table.columns.iter().filter(|it| it.auto_increment).cloned().collect();
        if let ([column], []) = (&automatic[..], &table.primary_key[..]) {
            table.primary_key.push(column.name.clone());
        }
        if let Some(column) = automatic
            .iter()
            .find(|it| !table.is_rowid(it) || it.data_type.integer_range().is_none())
        {
            return Err(Code::BadAutoIncrement.error(format!(
                "the AUTO_INCREMENT column '{}' must be an integer and the whole primary key, in a \
                 table with rowids",
                column.name
            )));
        }
        for name in table.primary_key.clone() {
            let index = table.position(&name).ok_or_else(|| SqlError::unknown_column(&name))?;
            table.columns[index].not_null = true;
        }
        Ok(())
    }
}

impl Table {
    /// Reads the `CREATE TABLE` that SQLite has kept.
    pub(in crate::sql) fn stored(name: &str, sql: &str) -> Result<Table> {
        let source = Source::new(sql.into(), Quoting::STORED)?;
        let (mut cursor, context) = (source.cursor(), Context::default());
        cursor.skip_until(&["("]);
        Ok(Translator::for_schema(cursor, &context, None).table_definition(name)?.table)
    }
}

impl Translator<'_> {
    pub(super) fn is_verbatim(&self) -> bool {
        self.cursor.quoting.stored
    }

    /// Brings a table's columns into scope.
    pub fn know(&mut self, table: &Table) {
        self.relations = vec![Relation::of(&table.name, Some(table))];
    }

    /// From the opening parenthesis of `CREATE TABLE` to its end.
    pub fn table_definition(&mut self, name: &str) -> Result<Definition> {
        if !self.is_verbatim() {
            // An expression may use a column that is defined after it.
            let start = self.cursor.at;
            let first_reading = self.table_elements(name)?;
            self.know(&first_reading.table);
            self.cursor.at = start;
        }
        let mut definition = self.table_elements(name)?;
        self.table_options(&mut definition, true)?;
        if self.cursor.is("PARTITION BY") {
            definition.table.partitioning = Some(self.partitioning(&definition.table)?);
        }
        if self.cursor.is_any(&["AS", "SELECT", "IGNORE", "REPLACE"]) {
            return Err(SqlError::unsupported("CREATE TABLE with both columns and a SELECT"));
        }
        self.cursor.expect_end()?;
        if !self.is_verbatim() {
            definition.settle()?;
        }
        Ok(definition)
    }

    fn table_elements(&mut self, name: &str) -> Result<Definition> {
        let mut definition = Definition::default();
        name.clone_into(&mut definition.table.name);
        self.cursor.expect("(")?;
        definition.table.comment = Note::read(&mut self.cursor)?.comment;
        for _ in 0..2 * MAX_FIELDS {
            if !self.table_constraint(&mut definition)? {
                let column = self.column_definition(&mut definition)?;
                definition.table.columns.push(column);
            }
            if !self.cursor.eat(",") && !self.cursor.is_any(TABLE_CONSTRAINTS) {
                return self.cursor.expect(")").map(|()| definition);
            }
        }
        Err(Code::Other.error("the table has too many columns and constraints"))
    }

    /// In `ALTER TABLE` a comma ends them; elsewhere it may stand between two.
    pub fn table_options(&mut self, definition: &mut Definition, spans_commas: bool) -> Result<()> {
        let (cursor, table) = (&mut self.cursor, &mut definition.table);
        loop {
            cursor.refuse_any(&["TABLESPACE", "ENCRYPTION", "DATA DIRECTORY"])?;
            cursor.eat("DEFAULT");
            let options = ["WITHOUT ROWID", "STRICT", "AUTO_INCREMENT", "COMMENT", "COLLATE"];
            let Some(option) = cursor.eat_any(&options).or_else(|| cursor.eat_any(IGNORED_OPTIONS))
            else {
                return Ok(());
            };
            cursor.eat("=");
            match option {
                "WITHOUT ROWID" => table.without_rowid = true,
                "STRICT" => table.strict = true,
                "AUTO_INCREMENT" => definition.next_key = Some(cursor.number()?),
                "COMMENT" => table.comment = cursor.string()?,
                "COLLATE" => {
                    let collation = cursor.collation()?;
                    for column in table.columns.iter_mut().filter(|it| it.data_type.is_text()) {
                        column.collation.get_or_insert(collation);
                    }
                }
                _ if cursor.is_done() => return Err(cursor.expected("a value")),
                _ => cursor.skip(),
            }
            if spans_commas {
                cursor.eat(",");
            }
        }
    }

    pub fn column_definition(&mut self, definition: &mut Definition) -> Result<Column> {
        let mut column = Column { name: self.cursor.name()?, ..Column::default() };
        let note = Note::read(&mut self.cursor)?;
        let is_serial = !self.is_verbatim() && self.cursor.eat("SERIAL");
        column.data_type = if self.is_verbatim() {
            let declared = self.cursor.skip_until(CLAUSES);
            let declared = self.cursor.verbatim(declared);
            match note.data_type.as_deref() {
                Some(noted) => parse_data_type(noted)?,
                None => {
                    let data_type = DataType::from_storage(&declared);
                    column.declared =
                        Some(declared).filter(|it| !it.eq_ignore_ascii_case(data_type.storage()));
                    data_type
                }
            }
        } else if self.cursor.eat("ANY NUMERIC") {
            // To SQLite, a type that it does not know has numeric affinity.
            column.declared = Some("ANY".to_owned());
            DataType::Any
        } else if is_serial {
            DataType::UNSIGNED
        } else if self.cursor.is_done() || self.cursor.is_any(CLAUSES) {
            DataType::Any
        } else {
            self.cursor.data_type()?
        };
        (column.auto_increment, column.on_update_now) = (is_serial, note.on_update_now);
        column.comment = note.comment;
        while self.column_clause(&mut column, definition)? {}
        if let (Some(default), Some(shown)) = (&mut column.default, note.default) {
            default.shown = ShownDefault::Computed(shown);
        }
        Ok(column)
    }

    fn column_clause(&mut self, column: &mut Column, definition: &mut Definition) -> Result<bool> {
        let label = if self.cursor.eat("CONSTRAINT") { Some(self.label()?) } else { None };
        let labelled = |sql| Constraint { name: label.clone(), sql }.definition();
        self.cursor.refuse_any(&["INVISIBLE", "SRID"])?;
        self.cursor.eat("GENERATED ALWAYS");
        let Some(clause) = self.cursor.eat_any(&[
            "NOT NULL",
            "NULL",
            "DEFAULT",
            "AUTO_INCREMENT",
            "AUTOINCREMENT",
            "PRIMARY KEY",
            "KEY",
            "UNIQUE KEY",
            "UNIQUE",
            "CHECK",
            "REFERENCES",
            "COLLATE",
            "CHARACTER SET",
            "CHARSET",
            "COMMENT",
            "ON UPDATE",
            "AS",
            "BINARY",
            "VISIBLE",
        ]) else {
            return Ok(false);
        };
        match clause {
            "NOT NULL" => {
                column.not_null = true;
                let conflict = self.conflict_clause()?;
                column
                    .clauses
                    .extend((!conflict.is_empty()).then(|| format!("NOT NULL{conflict}")));
            }
            "DEFAULT" => column.default = self.default_value(column)?,
            "AUTO_INCREMENT" | "AUTOINCREMENT" => column.auto_increment = true,
            "PRIMARY KEY" | "KEY" => {
                self.cursor.eat_any(&["ASC", "DESC"]);
                definition.set_key(vec![column.name.clone()], self.conflict_clause()?)?;
            }
            "UNIQUE KEY" | "UNIQUE" if self.is_verbatim() || self.cursor.is("ON CONFLICT") => {
                column.clauses.push(labelled(format!("UNIQUE{}", self.conflict_clause()?)));
            }
            "UNIQUE KEY" | "UNIQUE" => definition.indexes.push(IndexDefinition {
                name: label.clone(),
                first_column: column.name.clone(),
                is_unique: true,
                body: format!("({})", quote_name(&column.name)),
            }),
            "CHECK" => column.clauses.push(labelled(self.check()?)),
            "REFERENCES" => column.clauses.push(labelled(self.references()?)),
            "COLLATE" => column.collation = Some(self.cursor.collation()?),
            "BINARY" => column.collation = Some("BINARY"),
            "CHARACTER SET" | "CHARSET" => drop(self.cursor.name()?),
            "COMMENT" => column.comment = self.cursor.string()?,
            "ON UPDATE" => {
                let is_time =
                    matches!(column.data_type, DataType::DateTime(_) | DataType::Timestamp(_));
                if !is_time || !matches!(self.operand()?.data_type, DataType::DateTime(_)) {
                    return Err(SqlError::unsupported("ON UPDATE of anything but a time to NOW()"));
                }
                column.on_update_now = true;
            }
            "AS" => {
                let mut expression = self.enclosed()?;
                // Otherwise the column stays readable by a SQLite without our functions.
                if column.data_type.has_own_form() && !self.is_verbatim() {
                    let stored = self.stored_in(&target(column), Expression::plain(expression))?;
                    expression = format!("({})", stored.into_sql());
                }
                let mode = self.cursor.eat_any(&["STORED", "PERSISTENT", "VIRTUAL"]);
                column.generated = Some((expression, mode.is_some_and(|mode| mode != "VIRTUAL")));
            }
            _ => {}
        }
        Ok(true)
    }

    /// An expression in parentheses, with them.
    fn enclosed(&mut self) -> Result<String> {
        if self.is_verbatim() {
            let start = self.cursor.at;
            self.parenthesized(|this| Ok(this.cursor.skip_until(&[])))?;
            return Ok(self.cursor.verbatim(start..self.cursor.at));
        }
        Ok(format!("({})", self.parenthesized(Self::expression_sql)?))
    }

    pub(super) fn check(&mut self) -> Result<String> {
        let condition = self.enclosed()?;
        self.cursor.eat("ENFORCED");
        self.cursor.refuse_any(&["NOT ENFORCED"])?;
        Ok(format!("CHECK {condition}"))
    }

    /// What follows `DEFAULT`; `None` for NULL.
    pub fn default_value(&mut self, column: &Column) -> Result<Option<ColumnDefault>> {
        let (start, data_type) = (self.cursor.at, &column.data_type);
        let constant = |stored: Value| {
            let sql = stored.literal();
            let shown = if data_type.describes(&stored) { data_type.shown(stored) } else { stored };
            ColumnDefault { sql, shown: ShownDefault::Constant(shown.into_owned()) }
        };
        if self.cursor.eat("NULL") {
            return Ok(None);
        }
        if self.is_verbatim() {
            self.cursor.eat("+");
            if let Some(stored) = self.cursor.literal()? {
                return Ok(Some(constant(stored)));
            }
            self.cursor.skip();
            let sql = self.cursor.verbatim(start..self.cursor.at.min(self.cursor.tokens.len()));
            return Ok(Some(ColumnDefault { shown: ShownDefault::Computed(sql.clone()), sql }));
        }
        let value = self.tighter_than(Level::Prefix)?;
        let is_now = value.clone().into_sql() == "CURRENT_TIMESTAMP"
            && matches!(
                data_type,
                DataType::DateTime(_) | DataType::Timestamp(_) | DataType::Text(_)
            );
        if is_now {
            let sql = value.into_sql();
            return Ok(Some(ColumnDefault { shown: ShownDefault::Computed(sql.clone()), sql }));
        }
        let invalid = |error: SqlError| {
            Code::BadDefault.error(format!("Invalid default value: {}", error.message))
        };
        let value = self.stored_in(&target(column), value).map_err(invalid)?;
        Ok(match value.form {
            Form::Constant(Value::Null) => None,
            Form::Constant(stored) => Some(constant(stored)),
            _ => Some(ColumnDefault {
                sql: format!("({})", value.into_sql()),
                shown: ShownDefault::Computed(
                    self.cursor.requoted(start..self.cursor.at, quote_string),
                ),
            }),
        })
    }
}

fn target(column: &Column) -> Arc<Target> {
    let data_type = column.data_type.clone();
    Arc::new(Target { column: column.name.clone(), data_type, key_rule: KeyRule::None })
}
