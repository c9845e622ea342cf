//! Tables as MySQL 8 shows them. Migration tools parse this layout, and it makes the same table again.

use super::column::conflict_sql;
use super::quoting::shown_string;
use super::{Column, Formula, Index, KeyPart, PRIMARY, ShownDefault, Table};
use crate::sql::syntax::definition::Keyed;
use crate::sql::syntax::{Quoting, Source, quote_name};
use crate::sql::types::{Collation, DataType, Value, quote_string};

/// SQLite's text in the quoting that a MySQL client would send.
pub(in crate::sql) fn for_client(stored: &str) -> String {
    let Ok(source) = Source::new(stored.into(), Quoting::STORED) else { return stored.to_owned() };
    let mut cursor = source.cursor();
    let all = cursor.rest();
    cursor.requoted(all, quote_string)
}

/// A shown definition, with its names quoted as `ANSI_QUOTES` has them.
pub(in crate::sql) fn with_double_quotes(definition: &str) -> String {
    let mut text = String::new();
    let mut open = None;
    let mut characters = definition.chars().peekable();
    while let Some(character) = characters.next() {
        match (open, character) {
            (Some('`'), '`') if characters.next_if_eq(&'`').is_some() => text.push('`'),
            (Some('`'), '"') => text += "\"\"",
            (Some('\''), '\\') => text.extend([character].into_iter().chain(characters.next())),
            (None, '`' | '\'') | (Some('`'), '`') | (Some('\''), '\'') => {
                open = open.xor(Some(character));
                text.push(if character == '`' { '"' } else { character });
            }
            _ => text.push(character),
        }
    }
    text
}

/// `text` with exactly this many digits after its point.
fn with_fraction(text: &str, digits: u8) -> String {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let digits = usize::from(digits).max(fraction.trim_end_matches('0').len());
    if digits == 0 { whole.to_owned() } else { format!("{whole}.{fraction:0<digits$.digits$}") }
}

impl Column {
    /// The type as `SHOW COLUMNS` has it.
    pub fn shown_type(&self) -> String {
        match &self.data_type {
            DataType::Integer => "bigint".to_owned(),
            DataType::Truth => "int".to_owned(),
            DataType::Null => "varbinary(0)".to_owned(),
            DataType::Number => "any numeric".to_owned(),
            // To SQLite, a type that it does not know has numeric affinity.
            DataType::Any if self.declared.is_some() => "any numeric".to_owned(),
            other if self.is_unsigned => format!("{other} unsigned"),
            other => other.to_string(),
        }
    }

    fn now(&self) -> String {
        match self.data_type.fraction_digits() {
            0 => "CURRENT_TIMESTAMP".to_owned(),
            digits => format!("CURRENT_TIMESTAMP({digits})"),
        }
    }

    /// The default as `SHOW COLUMNS` has it.
    pub fn shown_default(&self) -> Option<String> {
        let text = self.default_text()?;
        // MySQL escapes an expression once more there, and its clients undo that.
        Some(match self.has_computed_default() {
            true => text.replace('\\', r"\\").replace('\'', r"\'"),
            false => text,
        })
    }

    fn default_text(&self) -> Option<String> {
        let default = self.default.as_ref()?;
        let stored = match &default.shown {
            ShownDefault::Now => return Some(self.now()),
            ShownDefault::Computed(origin) => {
                let sql = default.sql.strip_prefix('(').and_then(|it| it.strip_suffix(')'));
                let sql = sql.unwrap_or(&default.sql).to_owned();
                return Some(Formula { sql, origin: origin.clone() }.shown());
            }
            ShownDefault::Constant(stored) => stored,
        };
        let text = stored.text().unwrap_or_default();
        Some(match (&self.data_type, stored) {
            (DataType::Bit(_), _) => format!("b'{:b}'", stored.whole().unwrap_or_default()),
            (wide, Value::Blob(_)) if wide.exceeds_integer() => text.trim().to_owned(),
            (_, Value::Blob(bytes)) if bytes.is_empty() => String::new(),
            (_, Value::Blob(bytes)) => format!("0x{}", hex::encode_upper(bytes)),
            (DataType::Decimal { scale, .. }, Value::Real(real)) => {
                with_fraction(&real.to_string(), *scale)
            }
            (DataType::Decimal { scale, .. }, _) => with_fraction(&text, *scale),
            (DataType::Float, Value::Real(real)) if !self.holds_unadjusted => {
                (*real as f32).to_string()
            }
            (float @ DataType::ScaledFloat { .. }, _) if let Some(real) = stored.real() => {
                float.real_text(real)
            }
            (DataType::Year, _) => format!("{text:0>4}"),
            (time, _) if time.is_temporal() => with_fraction(&text, time.fraction_digits()),
            _ => text.into_owned(),
        })
    }

    /// What follows `DEFAULT` in `SHOW CREATE TABLE`.
    fn default_clause(&self, is_nullable: bool) -> Option<String> {
        let Some((default, shown)) = self.default.as_ref().zip(self.default_text()) else {
            let is_large = matches!(self.data_type, DataType::Text(_) | DataType::Blob(_));
            return (is_nullable && !is_large && self.generated.is_none())
                .then(|| "NULL".to_owned());
        };
        Some(match &default.shown {
            ShownDefault::Now => shown,
            ShownDefault::Computed(_) => format!("({shown})"),
            _ if matches!(self.data_type, DataType::Bit(_)) => shown,
            ShownDefault::Constant(blob @ Value::Blob(_)) if !self.data_type.exceeds_integer() => {
                let text = blob.text().filter(|_| self.data_type.is_binary());
                text.map_or_else(|| blob.literal(), |text| shown_string(&text))
            }
            // Quotes would make text of a number, in a column that has no type.
            ShownDefault::Constant(number @ (Value::Integer(_) | Value::Real(_)))
                if self.data_type == DataType::Any =>
            {
                number.literal()
            }
            ShownDefault::Constant(_) => shown_string(&shown),
        })
    }

    /// The `Extra` of `SHOW COLUMNS`.
    pub fn extra(&self, table: &Table) -> String {
        let parts = [
            table.shows_auto_increment(self).then(|| "auto_increment".to_owned()),
            self.has_computed_default().then(|| "DEFAULT_GENERATED".to_owned()),
            self.on_update_now.then(|| format!("on update {}", self.now())),
            self.generated.as_ref().map(|it| format!("{} GENERATED", it.mode())),
        ];
        Vec::from_iter(parts.into_iter().flatten()).join(" ")
    }

    fn shown_definition(&self, table: &Table) -> String {
        let shown_type = match self.data_type {
            DataType::Any if table.strict => "any".to_owned(),
            _ => self.shown_type(),
        };
        let mut text = format!("{} {shown_type}", quote_name(&self.name));
        let collation = self.collation;
        if self.has_collation() && collation != table.shown_collation() {
            text += &format!(
                " CHARACTER SET {} COLLATE {}",
                collation.charset_name(),
                collation.name()
            );
        } else if self.has_collation() && !collation.is_default()
            || self.data_type == DataType::Any && collation != Collation::CODE_POINTS
        {
            text += &format!(" COLLATE {}", collation.name());
        }
        if let Some(generated) = &self.generated {
            text += &format!(
                " GENERATED ALWAYS AS ({}) {}",
                generated.formula.shown(),
                generated.mode()
            );
        }
        let is_nullable = !self.not_null && !table.is_rowid(self);
        if !is_nullable {
            text += &format!(" NOT NULL{}", conflict_sql(self.null_conflict));
        } else if matches!(self.data_type, DataType::Timestamp(_)) {
            text += " NULL";
        }
        text.extend(self.default_clause(is_nullable).map(|value| format!(" DEFAULT {value}")));
        text.extend(self.on_update_now.then(|| format!(" ON UPDATE {}", self.now())));
        text += if table.shows_auto_increment(self) { " AUTO_INCREMENT" } else { "" };
        if !self.comment.is_empty() {
            text += &format!(" COMMENT {}", shown_string(&self.comment));
        }
        if let Some(holds) = self.holds() {
            text += &format!(" /*!80021 SECONDARY_ENGINE_ATTRIBUTE '{}' */", holds.attribute());
        }
        text
    }
}

impl KeyPart {
    fn shown(&self) -> String {
        let key = match &self.key {
            Keyed::Column { name, prefix: None } => quote_name(name),
            Keyed::Column { name, prefix: Some(length) } => {
                format!("{}({length})", quote_name(name))
            }
            Keyed::Expression(formula) => format!("({})", formula.shown()),
        };
        key + if self.descending { " DESC" } else { "" }
    }
}

impl Index {
    /// `UNIQUE` or `FULLTEXT` with a space after it, or nothing.
    fn shown_kind(&self) -> &'static str {
        match (self.is_unique, self.is_fulltext) {
            (true, _) => "UNIQUE ",
            (_, true) => "FULLTEXT ",
            _ => "",
        }
    }

    fn shown_body(&self) -> String {
        let mut text =
            format!("({})", Vec::from_iter(self.parts.iter().map(KeyPart::shown)).join(","));
        text.extend(self.condition.as_ref().map(|it| format!(" WHERE {}", it.shown())));
        text += &conflict_sql(self.conflict);
        if !self.comment.is_empty() {
            text += &format!(" COMMENT {}", shown_string(&self.comment));
        }
        text + if self.is_invisible { " /*!80000 INVISIBLE */" } else { "" }
    }

    fn shown_definition(&self) -> String {
        if self.name == PRIMARY {
            return format!("PRIMARY KEY {}", self.shown_body());
        }
        format!("{}KEY {} {}", self.shown_kind(), quote_name(&self.name), self.shown_body())
    }

    /// A statement with which a client makes the index, unless its table has one of that name.
    pub fn shown_statement(&self) -> String {
        format!(
            "CREATE {}INDEX IF NOT EXISTS {} ON {} {}",
            self.shown_kind(),
            quote_name(&self.name),
            quote_name(&self.table),
            self.shown_body()
        )
    }
}

impl Table {
    pub fn shown_collation(&self) -> Collation {
        self.collation.unwrap_or(Collation::DEFAULT)
    }

    /// SQLite's `INTEGER PRIMARY KEY` makes keys too, and must go on doing so after a dump is loaded.
    pub fn shows_auto_increment(&self, column: &Column) -> bool {
        column.auto_increment || column.generates_keys() && self.is_rowid(column)
    }

    /// What `SHOW CREATE TABLE` shows.
    pub fn shown_definition(&self, indexes: &[Index], next_key: Option<i64>) -> String {
        let mut foreign_keys = Vec::from_iter(&self.foreign_keys);
        foreign_keys.sort_by_key(|it| it.name.to_ascii_lowercase());
        let mut checks = Vec::from_iter(&self.checks);
        checks.sort_by_key(|it| it.name.to_ascii_lowercase());
        let checks = checks.into_iter().map(|check| {
            let state = if check.is_enforced { "" } else { " /*!80016 NOT ENFORCED */" };
            format!(
                "CONSTRAINT {} CHECK ({}){state}",
                quote_name(&check.name),
                check.condition.shown()
            )
        });
        let elements: Vec<_> = (self.columns.iter().map(|column| column.shown_definition(self)))
            .chain(self.keys(indexes).iter().map(Index::shown_definition))
            .chain(foreign_keys.into_iter().map(|key| key.shown_definition()))
            .chain(checks)
            .collect();
        let mut text = format!(
            "CREATE TABLE {} (\n  {}\n){} ENGINE=InnoDB",
            quote_name(&self.name),
            elements.join(",\n  "),
            self.sqlite_options()
        );
        text.extend(next_key.filter(|key| *key > 1).map(|key| format!(" AUTO_INCREMENT={key}")));
        let collation = self.shown_collation();
        text += &format!(" DEFAULT CHARSET={}", collation.charset_name());
        if !collation.is_default() || collation == Collation::DEFAULT {
            text += &format!(" COLLATE={}", collation.name());
        }
        if !self.comment.is_empty() {
            text += &format!(" COMMENT={}", shown_string(&self.comment));
        }
        text.extend(self.partitioning.as_ref().map(|it| format!("\n{}", it.shown_clause())));
        text
    }
}
