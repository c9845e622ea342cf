//! A column.

use super::{Formula, Origin};
use crate::sql::syntax::definition::Holds;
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
