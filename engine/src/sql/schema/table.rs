//! A table's definition, and how it is written for SQLite and for a MySQL client.

use super::cursor::{Source, quote_name};
use super::lexer::Quoting;
use super::names::name_list;
use super::note::Note;
use super::partitioning::Partitioning;
use crate::sql::types::{DataType, Value, quote_string};
use crate::store::rowid_names::ROWID_NAMES;

#[derive(Clone, Debug, Default)]
pub(in crate::sql) struct Table {
    pub name: String,
    pub columns: Vec<Column>,
    pub primary_key: Vec<String>,
    /// The primary key's `ON CONFLICT` clause.
    pub key_conflict: String,
    pub constraints: Vec<Constraint>,
    pub without_rowid: bool,
    pub strict: bool,
    pub partitioning: Option<Partitioning>,
    pub comment: String,
}

#[derive(Clone, Debug, Default)]
pub(in crate::sql) struct Column {
    pub name: String,
    pub data_type: DataType,
    /// The type that an imported file gave it, where that is not ours for `data_type`. It fixes the
    /// affinity, and whether a key is the rowid.
    pub declared: Option<String>,
    pub not_null: bool,
    pub default: Option<ColumnDefault>,
    pub auto_increment: bool,
    pub on_update_now: bool,
    pub collation: Option<&'static str>,
    /// The expression in its parentheses, and whether the result is stored.
    pub generated: Option<(String, bool)>,
    /// `CHECK`, `REFERENCES` and the like, in SQLite's dialect.
    pub clauses: Vec<String>,
    pub comment: String,
}

#[derive(Clone, Debug)]
pub(in crate::sql) struct ColumnDefault {
    /// In SQLite's dialect.
    pub sql: String,
    pub shown: ShownDefault,
}

#[derive(Clone, Debug)]
pub(in crate::sql) enum ShownDefault {
    Constant(Value<'static>),
    /// In MySQL's dialect.
    Computed(String),
}

/// A `CHECK`, a `FOREIGN KEY`, or a `UNIQUE` that is no index of its own.
#[derive(Clone, Debug)]
pub(in crate::sql) struct Constraint {
    pub name: Option<String>,
    pub sql: String,
}

/// SQLite's text in the quoting that a MySQL client would send.
pub(in crate::sql) fn for_client(stored: &str) -> String {
    let Ok(source) = Source::new(stored.into(), Quoting::STORED) else { return stored.to_owned() };
    let mut cursor = source.cursor();
    let all = cursor.rest();
    cursor.requoted(all, quote_string)
}

impl Constraint {
    pub fn definition(&self) -> String {
        match &self.name {
            Some(name) => format!("CONSTRAINT {} {}", quote_name(name), self.sql),
            None => self.sql.clone(),
        }
    }
}

impl Column {
    /// As a rowid, whether it takes NULL as a request for a new key.
    pub fn generates_keys(&self) -> bool {
        self.auto_increment || self.data_type == DataType::Integer
    }

    pub fn has_computed_default(&self) -> bool {
        matches!(self.default, Some(ColumnDefault { shown: ShownDefault::Computed(_), .. }))
    }

    fn storage(&self, table: &Table) -> &str {
        match self.declared.as_deref().unwrap_or(self.data_type.storage()) {
            _ if self.auto_increment => "INTEGER",
            "" if table.strict => "ANY",
            storage => storage,
        }
    }

    fn generated_sql(&self) -> String {
        self.generated.as_ref().map_or_else(String::new, |(expression, is_stored)| {
            let mode = if *is_stored { "STORED" } else { "VIRTUAL" };
            format!(" GENERATED ALWAYS AS {expression} {mode}")
        })
    }

    /// In SQLite's dialect.
    pub fn definition(&self, table: &Table) -> String {
        let storage = self.storage(table);
        let note = Note {
            data_type: (DataType::from_storage(storage) != self.data_type)
                .then(|| self.data_type.to_string()),
            default: match &self.default {
                Some(ColumnDefault { shown: ShownDefault::Computed(text), sql }) if text != sql => {
                    Some(text.clone())
                }
                _ => None,
            },
            on_update_now: self.on_update_now,
            comment: self.comment.clone(),
            partitioning: None,
        };
        // SQLite would cut off a comment at the end of an added column.
        let mut sql = format!("{}{} {storage}", quote_name(&self.name), note.comment_sql());
        if self.auto_increment {
            sql += &format!(" PRIMARY KEY{} AUTOINCREMENT", table.key_conflict);
        }
        sql += if self.not_null {
            " NOT NULL"
        } else if storage.is_empty() {
            " NULL"
        } else {
            ""
        };
        let collation =
            if self.data_type.is_wide_decimal() { Some("decimal") } else { self.collation };
        sql.extend(collation.map(|collation| format!(" COLLATE {collation}")));
        sql.extend(self.default.as_ref().map(|default| format!(" DEFAULT {}", default.sql)));
        sql += &self.generated_sql();
        self.clauses.iter().fold(sql, |sql, clause| sql + " " + clause)
    }

    pub fn collation_name(&self) -> Option<&'static str> {
        let is_folded = self.collation == Some("NOCASE");
        self.data_type.is_text().then_some(if is_folded {
            "utf8mb4_general_ci"
        } else {
            "utf8mb4_bin"
        })
    }

    /// The default as `SHOW COLUMNS` has it.
    pub fn shown_default(&self) -> Option<String> {
        self.default.as_ref().map(|default| match &default.shown {
            ShownDefault::Computed(text) => text.clone(),
            ShownDefault::Constant(value @ Value::Blob(_)) => value.literal(),
            ShownDefault::Constant(value) => value.text().unwrap_or_default().into_owned(),
        })
    }

    pub fn extra(&self) -> String {
        let stored = self.generated.as_ref().map(|(_, is_stored)| *is_stored);
        let parts = [
            (self.auto_increment, "auto_increment"),
            (self.has_computed_default(), "DEFAULT_GENERATED"),
            (self.on_update_now, "on update CURRENT_TIMESTAMP"),
            (stored == Some(true), "STORED GENERATED"),
            (stored == Some(false), "VIRTUAL GENERATED"),
        ];
        parts.iter().filter(|part| part.0).map(|part| part.1).collect::<Vec<_>>().join(" ")
    }

    fn shown_definition(&self, table: &Table) -> String {
        let mut text = format!("{} {}", quote_name(&self.name), self.data_type);
        if self.data_type == DataType::Any && self.declared.is_some() && !table.strict {
            text += " numeric";
        }
        match self.collation {
            Some("NOCASE") => text += " COLLATE utf8mb4_general_ci",
            Some("RTRIM") => text += " COLLATE RTRIM",
            _ => {}
        }
        if self.generated.is_some() {
            text += &format!(" {}", for_client(&self.generated_sql()));
        }
        text += if self.not_null { " NOT NULL" } else { "" };
        match (self.default.as_ref().map(|default| &default.shown), self.shown_default()) {
            (
                Some(ShownDefault::Computed(_) | ShownDefault::Constant(Value::Blob(_))),
                Some(shown),
            ) => {
                text += &format!(" DEFAULT {shown}");
            }
            (_, Some(shown)) => text += &format!(" DEFAULT {}", quote_string(&shown)),
            _ if !self.not_null && self.generated.is_none() => text += " DEFAULT NULL",
            _ => {}
        }
        text += if self.on_update_now { " ON UPDATE CURRENT_TIMESTAMP" } else { "" };
        text += if self.auto_increment { " AUTO_INCREMENT" } else { "" };
        if !self.comment.is_empty() {
            text += &format!(" COMMENT {}", quote_string(&self.comment));
        }
        self.clauses.iter().fold(text, |text, clause| text + " " + &for_client(clause))
    }
}

impl Table {
    pub fn position(&self, column: &str) -> Option<usize> {
        self.columns.iter().position(|candidate| candidate.name.eq_ignore_ascii_case(column))
    }

    pub fn column(&self, name: &str) -> Option<&Column> {
        self.position(name).map(|index| &self.columns[index])
    }

    pub fn is_generated(&self, column: &str) -> bool {
        self.column(column).is_some_and(|column| column.generated.is_some())
    }

    pub fn is_in_key(&self, column: &Column) -> bool {
        self.primary_key.iter().any(|name| name.eq_ignore_ascii_case(&column.name))
    }

    /// Whether SQLite makes the column another name for the rowid.
    pub fn is_rowid(&self, column: &Column) -> bool {
        self.primary_key.len() == 1
            && self.is_in_key(column)
            && !self.without_rowid
            && column.storage(self) == "INTEGER"
    }

    /// A name for the rowid that no column of the tables hides. `None` if one of them has no rowids.
    pub fn rowid_name(tables: &[&Table]) -> Option<&'static str> {
        let is_free =
            |name: &&str| tables.iter().all(|it| !it.without_rowid && it.column(name).is_none());
        ROWID_NAMES.into_iter().find(is_free)
    }

    pub fn generated_key(&self) -> Option<&Column> {
        self.columns.iter().find(|column| self.is_rowid(column) && column.generates_keys())
    }

    fn sqlite_options(&self) -> &'static str {
        match (self.without_rowid, self.strict) {
            (true, true) => " WITHOUT ROWID, STRICT",
            (true, false) => " WITHOUT ROWID",
            (false, true) => " STRICT",
            (false, false) => "",
        }
    }

    fn key_definition(&self) -> Option<String> {
        let key = || format!("PRIMARY KEY {}{}", name_list(&self.primary_key), self.key_conflict);
        (!self.primary_key.is_empty()).then(key)
    }

    /// `CREATE TABLE` in SQLite's dialect.
    pub fn definition(&self) -> String {
        let has_key_clause = self.columns.iter().any(|column| column.auto_increment);
        let columns = self.columns.iter().map(|column| column.definition(self));
        let elements: Vec<_> = columns
            .chain(self.key_definition().filter(|_| !has_key_clause))
            .chain(self.constraints.iter().map(Constraint::definition))
            .chain(self.partitioning.iter().map(Partitioning::constraint))
            .collect();
        let note = Note { comment: self.comment.clone(), ..Note::default() }.comment_sql();
        let (name, elements) = (quote_name(&self.name), elements.join(",\n  "));
        format!("CREATE TABLE {name} ({note}\n  {elements}\n){}", self.sqlite_options())
    }

    /// What `SHOW CREATE TABLE` shows, which makes the same table again.
    pub fn shown_definition(&self, indexes: &[Index], next_key: Option<i64>) -> String {
        let index = |index: &Index| {
            let unique = if index.is_unique { "UNIQUE " } else { "" };
            format!("{unique}KEY {} {}", quote_name(&index.name), for_client(&index.body))
        };
        let elements: Vec<_> = (self.columns.iter().map(|column| column.shown_definition(self)))
            .chain(self.key_definition())
            .chain(indexes.iter().map(index))
            .chain(self.constraints.iter().map(|constraint| for_client(&constraint.definition())))
            .collect();
        let (name, elements) = (quote_name(&self.name), elements.join(",\n  "));
        let mut text = format!("CREATE TABLE {name} (\n  {elements}\n){}", self.sqlite_options());
        text.extend(next_key.map(|key| format!(" AUTO_INCREMENT={key}")));
        text += " DEFAULT CHARSET=utf8mb4";
        if !self.comment.is_empty() {
            text += &format!(" COMMENT={}", quote_string(&self.comment));
        }
        text.extend(
            self.partitioning.iter().map(|it| format!("\n{}", it.clause(&it.definitions()))),
        );
        text
    }
}

pub(in crate::sql) struct Index {
    /// Its name within its table. SQLite's names span the database, so the stored one may have a
    /// `#` and a number after it.
    pub name: String,
    pub stored_name: String,
    pub table: String,
    pub is_unique: bool,
    /// The columns in parentheses and any `WHERE`.
    pub body: String,
    /// `None` for an expression.
    pub columns: Vec<Option<String>>,
}

pub(in crate::sql) struct IndexDefinition {
    pub name: Option<String>,
    /// What it is named after if it has no name.
    pub first_column: String,
    pub is_unique: bool,
    /// The columns in parentheses and any `WHERE`, in SQLite's dialect.
    pub body: String,
}

impl From<Index> for IndexDefinition {
    fn from(Index { name, is_unique, body, .. }: Index) -> IndexDefinition {
        IndexDefinition { name: Some(name), first_column: String::new(), is_unique, body }
    }
}
