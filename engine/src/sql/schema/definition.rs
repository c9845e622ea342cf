//! Writes the parts of a table in SQLite's dialect, each with its note.

use super::column::conflict_sql;
use super::note::Note;
use super::{Column, Index, KeyPart, Partitioning, ShownDefault, Table};
use crate::sql::error::Result;
use crate::sql::syntax::definition::Keyed;
use crate::sql::syntax::{Cursor, quote_name};
use crate::sql::types::{Collation, DataType};
use crate::store::PARTITIONS_CONSTRAINT;

impl Column {
    pub(super) fn storage(&self, table: &Table) -> &str {
        match self.declared.as_deref().unwrap_or(self.data_type.storage()) {
            _ if table.counts_rowids(self) => "INTEGER",
            "" if table.strict => "ANY",
            storage => storage,
        }
    }

    fn note(&self, table: &Table) -> Note {
        let is_typed =
            !self.holds_any && !matches!(self.data_type, DataType::Any | DataType::Integer);
        // The collations of several character sets may be one to SQLite.
        let is_implied =
            Collation::from_sqlite_name(self.collation.sqlite_name()) == Some(self.collation);
        let shown = self.default.as_ref().map(|default| &default.shown);
        Note {
            data_type: is_typed.then(|| self.data_type.to_string()),
            collation: (!is_implied).then(|| self.collation.name().to_owned()),
            default: (shown == Some(&ShownDefault::Now)).then(|| "CURRENT_TIMESTAMP".to_owned()),
            source: match (&self.generated, shown) {
                (Some(generated), _) => generated.formula.origin.clone(),
                (_, Some(ShownDefault::Computed(origin))) => origin.clone(),
                _ => None,
            },
            unsigned: self.is_unsigned,
            adjusted: is_typed && self.data_type.was_stored_as_given() && !self.holds_unadjusted,
            on_update_now: self.on_update_now,
            auto_increment: self.auto_increment && !table.counts_rowids(self),
            comment: self.comment.clone(),
            ..Note::default()
        }
    }

    /// In SQLite's dialect.
    pub fn definition(&self, table: &Table) -> String {
        let storage = self.storage(table);
        // SQLite would cut off a comment at the end of an added column.
        let note = self.note(table).comment_sql();
        let mut sql = format!("{}{note} {storage}", quote_name(&self.name));
        if table.counts_rowids(self) {
            sql += &format!(" PRIMARY KEY{} AUTOINCREMENT", conflict_sql(table.key_conflict));
        }
        if self.not_null {
            sql += &format!(" NOT NULL{}", conflict_sql(self.null_conflict));
        } else if storage.is_empty() {
            sql += " NULL";
        }
        sql += &self.collate_sql();
        sql.extend(self.default.as_ref().map(|default| format!(" DEFAULT {}", default.sql)));
        if let Some(generated) = &self.generated {
            sql +=
                &format!(" GENERATED ALWAYS AS ({}) {}", generated.formula.sql, generated.mode());
        }
        sql
    }
}

impl KeyPart {
    fn definition(&self, table: &Table, is_unique: bool) -> String {
        let (note, sql) = match &self.key {
            Keyed::Expression(formula) => (Note::of_source(&formula.origin), formula.sql.clone()),
            Keyed::Column { name, prefix } => {
                // A prefix only saves space, unless it is what must be unique.
                let sql = match prefix.filter(|_| is_unique).zip(table.column(name)) {
                    Some((length, column)) => {
                        format!("substr({}, 1, {length}){}", quote_name(name), column.collate_sql())
                    }
                    None => quote_name(name),
                };
                (Note { prefix: *prefix, ..Note::default() }, sql)
            }
        };
        let direction = if self.descending { " DESC" } else { "" };
        format!("{} {sql}{direction}", note.comment_sql()).trim_start().to_owned()
    }
}

impl Index {
    fn parts_sql(&self, table: &Table) -> String {
        let parts = self.parts.iter().map(|part| part.definition(table, self.is_unique));
        Vec::from_iter(parts).join(", ")
    }

    /// `CREATE INDEX` in SQLite's dialect.
    pub fn definition(&self, table: &Table) -> String {
        let note = Note {
            fulltext: self.is_fulltext,
            implicit: self.is_implicit,
            inactive: self.is_invisible,
            comment: self.comment.clone(),
            source: self.condition.as_ref().and_then(|it| it.origin.clone()),
            ..Note::default()
        };
        let condition = match &self.condition {
            _ if self.is_fulltext => " WHERE 0".to_owned(),
            Some(condition) => format!(" WHERE {}", condition.sql),
            None => String::new(),
        };
        format!(
            "CREATE {}INDEX {}{} ON {} ({}){condition}",
            if self.is_unique { "UNIQUE " } else { "" },
            quote_name(&self.stored_name),
            note.comment_sql(),
            quote_name(&table.name),
            self.parts_sql(table),
        )
    }

    /// As a part of its table's definition.
    pub(super) fn constraint(&self, table: &Table) -> String {
        let name = quote_name(&self.name);
        format!(
            "CONSTRAINT {name} UNIQUE ({}){}",
            self.parts_sql(table),
            conflict_sql(self.conflict)
        )
    }
}

impl Partitioning {
    /// In SQLite's dialect.
    pub fn constraint(&self) -> String {
        let note = Note { partitioning: Some(self.clone()), ..Note::default() }.comment_sql();
        let name = quote_name(PARTITIONS_CONSTRAINT);
        format!("CONSTRAINT {name} CHECK ({note} {})", self.number_sql)
    }

    /// Reads back what follows the name in [`Partitioning::constraint`].
    pub(super) fn stored(cursor: &mut Cursor) -> Result<Option<Partitioning>> {
        cursor.expect("CHECK (")?;
        let note = Note::read(cursor)?;
        let number_sql = cursor.verbatim_inside()?;
        Ok(note.partitioning.map(|it| Partitioning { number_sql, ..it }))
    }
}
