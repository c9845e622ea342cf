//! A column, and how it is written for SQLite.

use super::note::Note;
use super::{Formula, Origin, Table};
use crate::sql::syntax::definition::Holds;
use crate::sql::syntax::quote_name;
use crate::sql::types::{Coercibility, Collation, DataType, Type, Value};

#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) struct Column {
    pub name: String,
    pub data_type: DataType,
    /// It is a decimal or a float that takes no negative value.
    pub is_unsigned: bool,
    /// Its values need not be of its type, because only SQLite's affinity has ever applied to them. That is
    /// so for each column whose note has no type, as in an imported file, apart from the rowid.
    pub holds_any: bool,
    /// Format 1 made it, and stored its values as they were given, where MySQL would have adjusted them.
    pub holds_unadjusted: bool,
    /// The type that an imported file gave it, where that is not ours for `data_type`. It fixes the
    /// affinity, and whether a key is the rowid.
    pub declared: Option<String>,
    /// [`Collation::CODE_POINTS`], which is SQLite's default, in a column that holds no text.
    pub collation: Collation,
    /// It is ordered by the `decimal` collation, though it is no wide `DECIMAL`.
    pub orders_digits: bool,
    pub not_null: bool,
    /// SQLite's `ON CONFLICT` after `NOT NULL`.
    pub null_conflict: Option<&'static str>,
    pub default: Option<ColumnDefault>,
    pub auto_increment: bool,
    pub on_update_now: bool,
    pub generated: Option<Generated>,
    pub comment: String,
}

#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) struct ColumnDefault {
    /// In SQLite's dialect, as it stands after `DEFAULT`.
    pub sql: String,
    pub shown: ShownDefault,
}

#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) enum ShownDefault {
    /// In its stored form.
    Constant(Value<'static>),
    /// `CURRENT_TIMESTAMP`.
    Now,
    Computed(Option<Origin>),
}

#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) struct Generated {
    pub formula: Formula,
    pub is_stored: bool,
}

impl Default for Column {
    fn default() -> Column {
        Column {
            name: String::new(),
            data_type: DataType::Any,
            is_unsigned: false,
            holds_any: false,
            holds_unadjusted: false,
            declared: None,
            collation: Collation::CODE_POINTS,
            orders_digits: false,
            not_null: false,
            null_conflict: None,
            default: None,
            auto_increment: false,
            on_update_now: false,
            generated: None,
            comment: String::new(),
        }
    }
}

impl Column {
    /// A column with no type.
    pub fn named(name: &str) -> Column {
        Column { name: name.to_owned(), holds_any: true, ..Column::default() }
    }

    /// The type of an expression that reads the column.
    pub fn of(&self) -> Type {
        let data_type = if self.holds_any { DataType::Any } else { self.data_type.clone() };
        let mut of = Type { nullable: !self.not_null, ..Type::of(data_type) };
        if of.data_type == DataType::Any || self.has_collation() {
            of.collation = self.collation;
        }
        if of.data_type == DataType::Any || of.data_type.is_text() || of.data_type.is_binary() {
            of.coercibility = Coercibility::Column;
        }
        of
    }

    /// What it may hold besides the values of the MySQL type that it is shown with.
    pub fn holds(&self) -> Option<Holds> {
        match self.data_type {
            DataType::Any | DataType::Number => None,
            _ if self.holds_any => Some(Holds::Any),
            _ => self.holds_unadjusted.then_some(Holds::Unadjusted),
        }
    }

    /// Whether MySQL gives its type a character set.
    pub fn has_collation(&self) -> bool {
        self.data_type.is_text() && self.data_type != DataType::Json
    }

    /// As a rowid, whether it takes NULL as a request for a new key.
    pub fn generates_keys(&self) -> bool {
        self.auto_increment || self.data_type == DataType::Integer
    }

    pub fn has_computed_default(&self) -> bool {
        self.default.as_ref().is_some_and(|it| !matches!(it.shown, ShownDefault::Constant(_)))
    }

    /// Whether a value of this column is one of `other` too, in the same stored form.
    pub fn fits_unchanged(&self, other: &Column) -> bool {
        self.data_type == other.data_type
            && (self.is_unsigned || !other.is_unsigned)
            && self.holds_any == other.holds_any
            && self.collation.charset_name() == other.collation.charset_name()
    }

    pub(super) fn storage(&self, table: &Table) -> &str {
        match self.declared.as_deref().unwrap_or(self.data_type.storage()) {
            _ if table.counts_rowids(self) => "INTEGER",
            "" if table.strict => "ANY",
            storage => storage,
        }
    }

    /// `COLLATE` for SQLite with a space before it, or nothing for SQLite's default.
    pub fn collate_sql(&self) -> String {
        match self.collation.sqlite_name() {
            _ if self.orders_digits || self.data_type.is_wide_decimal() => {
                " COLLATE decimal".into()
            }
            "BINARY" => String::new(),
            name => format!(" COLLATE {name}"),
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

impl Generated {
    pub fn mode(&self) -> &'static str {
        if self.is_stored { "STORED" } else { "VIRTUAL" }
    }
}

/// With a space before it, or nothing.
pub(super) fn conflict_sql(resolution: Option<&str>) -> String {
    resolution.map(|it| format!(" ON CONFLICT {it}")).unwrap_or_default()
}
