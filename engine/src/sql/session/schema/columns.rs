//! Turns the definition of a column into a column of a [`Draft`].

use std::collections::BTreeSet;

use super::draft::{Draft, Use, formula};
use crate::sql::bind;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::schema::{Column, ColumnDefault, Generated, ShownDefault};
use crate::sql::syntax::definition::{ColumnDefinition, DefaultValue, Holds, Place};
use crate::sql::types::{Collation, DataType, SqlMode, Value};

/// MySQL's limits on the length of a `CHAR` or a `BINARY`, and on the bytes of a `VARCHAR` or a `VARBINARY`.
const MAX_FIXED_LENGTH: u32 = 255;
const MAX_VARYING_BYTES: u32 = 65_535;
const MAX_SET_MEMBERS: usize = 64;

pub(super) fn duplicate_column(name: &str) -> SqlError {
    Code::DuplicateColumn.error(format!("Duplicate column name '{name}'"))
}

/// Gives a text column a collation. In the character set `binary`, it becomes a column of bytes.
pub(super) fn collate(column: &mut Column, collation: Collation) {
    column.data_type = match column.data_type.clone() {
        DataType::Char(length) if collation == Collation::BINARY => DataType::Binary(length),
        DataType::Varchar(length) if collation == Collation::BINARY => DataType::Varbinary(length),
        DataType::Text(size) if collation == Collation::BINARY => DataType::Blob(size),
        text => text,
    };
    column.collation =
        if collation == Collation::BINARY { Collation::CODE_POINTS } else { collation };
}

/// Leaves the column only the affinity of its type.
fn let_hold_any(column: &mut Column) -> Result<()> {
    match column.data_type {
        _ if column.auto_increment || column.is_unsigned => return Ok(()),
        // Unlike `INTEGER`, `INT` does not make a primary key the rowid.
        DataType::BIGINT => {
            column.data_type = DataType::Integer;
            column.declared = Some("INT".to_owned());
        }
        DataType::Double | DataType::Text("") | DataType::Blob("") => {}
        _ => {
            return Err(SqlError::unsupported(format!(
                "a column of type {} that holds any value; use BIGINT, DOUBLE, TEXT or BLOB",
                column.data_type
            )));
        }
    }
    column.holds_any = true;
    Ok(())
}

fn check_length(column: &Column) -> Result<()> {
    let (length, most) = match column.data_type {
        DataType::Char(length) | DataType::Binary(length) => (length, MAX_FIXED_LENGTH),
        DataType::Varchar(length) => {
            (length, MAX_VARYING_BYTES / column.collation.max_char_bytes())
        }
        DataType::Varbinary(length) => (length, MAX_VARYING_BYTES),
        _ => return Ok(()),
    };
    if length > most {
        return Err(Code::ColumnTooLong.error(format!(
            "Column length too big for column '{}' (max = {most}); use BLOB or TEXT instead",
            column.name
        )));
    }
    Ok(())
}

fn check_members(column: &Column) -> Result<()> {
    let (kind, members) = match &column.data_type {
        DataType::Enum(members) => ("ENUM", members),
        DataType::Set(members) if members.len() > MAX_SET_MEMBERS => {
            let message = format!("Too many strings for column {} and SET", column.name);
            return Err(Code::TooManyMembers.error(message));
        }
        DataType::Set(members) => ("SET", members),
        _ => return Ok(()),
    };
    let mut seen = BTreeSet::new();
    for member in members.iter() {
        if kind == "SET" && member.contains(',') {
            let message = format!("Illegal set '{member}' value found during parsing");
            return Err(Code::IllegalValue.error(message));
        } else if !seen.insert(column.collation.sort_key(member)) {
            return Err(Code::DuplicateMember.error(format!(
                "Column '{}' has duplicated value '{member}' in {kind}",
                column.name
            )));
        }
    }
    Ok(())
}

impl Draft<'_> {
    /// A column with all but its default and its generated value.
    pub fn plain_column(&self, definition: &ColumnDefinition) -> Result<Column> {
        let mut column = Column {
            name: definition.name.clone(),
            data_type: definition.data_type.clone(),
            is_unsigned: definition.is_unsigned,
            holds_any: definition.data_type == DataType::Any,
            // To SQLite, a type that it does not know has numeric affinity.
            declared: definition.has_numeric_affinity.then(|| "ANY".to_owned()),
            not_null: definition.nullable == Some(false) || definition.auto_increment,
            null_conflict: definition.null_conflict,
            auto_increment: definition.auto_increment,
            on_update_now: definition.on_update_now,
            comment: definition.comment.clone(),
            ..Column::default()
        };
        match definition.holds {
            Some(Holds::Any) => let_hold_any(&mut column)?,
            Some(Holds::Unadjusted) => {
                column.holds_unadjusted = column.data_type.was_stored_as_given();
            }
            None => {}
        }
        if column.has_collation() {
            let inherited = self.table.collation.unwrap_or(self.database_collation);
            let chosen = definition.collation.unwrap_or(inherited);
            collate(
                &mut column,
                if definition.is_binary { chosen.binary_of_same_charset() } else { chosen },
            );
        } else if let Some(collation) = definition.collation.filter(|_| column.holds_any) {
            collate(&mut column, collation);
        }
        if column.auto_increment
            && !matches!(column.data_type, DataType::Int { .. } | DataType::Boolean)
        {
            let message = format!("Incorrect column specifier for column '{}'", column.name);
            return Err(Code::BadColumnSpecifier.error(message));
        }
        if column.name.is_empty() {
            return Err(Code::BadColumnName.error("Incorrect column name ''"));
        }
        check_members(&column)?;
        check_length(&column).map(|()| column)
    }

    /// Puts a column where `FIRST` or `AFTER` says, or else at `index`.
    pub fn place(&mut self, column: Column, place: Option<&Place>, index: usize) -> Result<()> {
        if self.table.column(&column.name).is_some() {
            return Err(duplicate_column(&column.name));
        }
        let index = match place {
            Some(Place::First) => 0,
            Some(Place::After(before)) => 1 + self.position(before)?,
            None => index,
        };
        self.table.columns.insert(index, column);
        Ok(())
    }

    pub fn add_column(&mut self, definition: &ColumnDefinition) -> Result<()> {
        let column = self.plain_column(definition)?;
        self.place(column, definition.place.as_ref(), self.table.columns.len())
    }

    pub fn position(&self, column: &str) -> Result<usize> {
        self.table.position(column).ok_or_else(|| {
            Code::UnknownColumn.error(format!("Unknown column '{column}' in '{}'", self.table.name))
        })
    }

    /// Gives a column its default or its generated value, once the table has all its columns.
    pub fn complete_column(&mut self, definition: &ColumnDefinition) -> Result<()> {
        let at = self.position(&definition.name)?;
        if let Some((expression, is_stored)) = &definition.generated {
            let purpose = Use::Generated(&self.table.columns[at]);
            let formula = formula(expression, purpose, &self.table, self.context)?;
            self.table.columns[at].generated = Some(Generated { formula, is_stored: *is_stored });
        }
        self.set_default(at, definition.default.as_ref())
    }

    /// A column of the primary key takes no NULL, and must not ask to.
    pub fn keep_key_not_null(&mut self, definition: &ColumnDefinition) -> Result<()> {
        let at = self.position(&definition.name)?;
        if self.table.is_in_key(&self.table.columns[at]) {
            if definition.nullable == Some(true) && !definition.auto_increment {
                return Err(Code::NullInKey.error(
                    "All parts of a PRIMARY KEY must be NOT NULL; if you need NULL in a key, use UNIQUE instead",
                ));
            }
            self.table.columns[at].not_null = true;
        }
        Ok(())
    }

    pub fn set_default(&mut self, at: usize, default: Option<&DefaultValue>) -> Result<()> {
        let default = default.map(|it| self.default_of(&self.table.columns[at], it)).transpose()?;
        self.table.columns[at].default = default.flatten();
        Ok(())
    }

    /// `None` for NULL.
    fn default_of(&self, column: &Column, default: &DefaultValue) -> Result<Option<ColumnDefault>> {
        let invalid =
            || Code::BadDefault.error(format!("Invalid default value for '{}'", column.name));
        let (sql, shown) = match default {
            DefaultValue::Constant(constant) => {
                // Whatever the mode, a default is never adjusted to fit.
                let mode = self.context.mode | SqlMode::STRICT;
                let context = bind::Context { mode, ..self.context.clone() };
                let stored = bind::stored_value(constant, &self.table, column, &context);
                match stored.ok().and_then(|stored| stored.constant).ok_or_else(invalid)? {
                    Value::Null if column.not_null && !column.auto_increment => {
                        return Err(invalid());
                    }
                    Value::Null => return Ok(None),
                    stored => (stored.literal(), ShownDefault::Constant(stored)),
                }
            }
            DefaultValue::Now(now) if column.data_type.is_date_time() => {
                let stored = bind::stored_value(now, &self.table, column, self.context)?;
                (format!("({})", stored.sql), ShownDefault::Now)
            }
            // An imported table keeps its times in columns of these types.
            DefaultValue::Now(_)
                if matches!(column.data_type, DataType::Any | DataType::Text(_)) =>
            {
                ("CURRENT_TIMESTAMP".to_owned(), ShownDefault::Computed(None))
            }
            DefaultValue::Now(_) => return Err(invalid()),
            DefaultValue::Computed(expression) => {
                let formula = formula(expression, Use::Default(column), &self.table, self.context)?;
                if formula.origin.is_none() {
                    (formula.sql, ShownDefault::Computed(None))
                } else if self.table.columns.iter().any(|other| formula.uses(&other.name)) {
                    return Err(SqlError::unsupported("a default that uses another column"));
                } else {
                    (format!("({})", formula.sql), ShownDefault::Computed(formula.origin))
                }
            }
        };
        if column.auto_increment || column.generated.is_some() {
            return Err(invalid());
        }
        Ok(Some(ColumnDefault { sql, shown }))
    }
}
