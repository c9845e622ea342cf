//! The MySQL source of a stored object, with the settings that give it its meaning.

use serde::{Deserialize, Serialize};

use super::quoting::{escape, shown_string};
use super::same_name;
use crate::sql::context::Context;
use crate::sql::error::{Result, SqlError};
use crate::sql::syntax::definition::stored_text::names_in;
use crate::sql::syntax::tree::Expr;
use crate::sql::syntax::{Quoting, Source};
use crate::sql::types::{Collation, SqlMode};

const MODES: [(&str, SqlMode); 8] = [
    ("ONLY_FULL_GROUP_BY", SqlMode::ONLY_FULL_GROUP_BY),
    ("NO_UNSIGNED_SUBTRACTION", SqlMode::NO_UNSIGNED_SUBTRACTION),
    ("NO_AUTO_VALUE_ON_ZERO", SqlMode::NO_AUTO_VALUE_ON_ZERO),
    ("STRICT_TRANS_TABLES", SqlMode::STRICT),
    ("NO_ZERO_IN_DATE", SqlMode::NO_ZERO_IN_DATE),
    ("NO_ZERO_DATE", SqlMode::NO_ZERO_DATE),
    ("ERROR_FOR_DIVISION_BY_ZERO", SqlMode::ERROR_FOR_DIVISION_BY_ZERO),
    ("TIME_TRUNCATE_FRACTIONAL", SqlMode::TIME_TRUNCATE_FRACTIONAL),
];

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(in crate::sql) struct Origin {
    pub text: String,
    /// `sql_mode`, unless it was the default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    mode: Option<String>,
    /// `collation_connection`, unless it was the default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    connection: Option<String>,
}

fn quoting_modes(quoting: &mut Quoting) -> [(&'static str, &mut bool); 3] {
    [
        ("PIPES_AS_CONCAT", &mut quoting.pipes_as_concat),
        ("ANSI_QUOTES", &mut quoting.double_quoted_names),
        ("NO_BACKSLASH_ESCAPES", &mut quoting.plain_backslashes),
    ]
}

fn mode_text(mut quoting: Quoting, mode: SqlMode) -> String {
    let parsing = quoting_modes(&mut quoting).map(|(name, is_set)| (name, *is_set));
    let all = parsing.into_iter().chain(MODES.map(|(name, flag)| (name, mode.contains(flag))));
    Vec::from_iter(all.filter(|(_, is_set)| *is_set).map(|(name, _)| name)).join(",")
}

fn default_mode_text() -> String {
    mode_text(Quoting::default(), SqlMode::default())
}

impl Origin {
    pub fn new(text: &[u8], context: &Context) -> Result<Origin> {
        let text = str::from_utf8(text).map_err(|_| {
            SqlError::unsupported("a string that is not UTF-8 in a definition; use hexadecimal")
        })?;
        let mode = mode_text(context.quoting, context.mode);
        let connection = Some(context.connection).filter(|it| *it != Collation::DEFAULT);
        Ok(Origin {
            text: text.to_owned(),
            mode: Some(mode).filter(|mode| *mode != default_mode_text()),
            connection: connection.map(|it| it.name().to_owned()),
        })
    }

    pub fn sql_mode(&self) -> String {
        self.mode.clone().unwrap_or_else(default_mode_text)
    }

    pub fn connection(&self) -> Collation {
        let named = self.connection.as_deref().and_then(|name| Collation::named(name).ok());
        named.unwrap_or(Collation::DEFAULT)
    }

    fn has_mode(&self, name: &str) -> bool {
        self.sql_mode().split(',').any(|mode| mode == name)
    }

    pub fn quoting(&self) -> Quoting {
        let mut quoting = Quoting::default();
        for (name, is_set) in quoting_modes(&mut quoting) {
            *is_set = self.has_mode(name);
        }
        quoting
    }

    /// What the text is bound with, for an object in `database`.
    pub fn context(&self, database: &str) -> Context {
        let modes = MODES.into_iter().filter(|(name, _)| self.has_mode(name));
        Context {
            database: Some(database.to_owned()),
            quoting: self.quoting(),
            mode: modes.map(|(_, flag)| flag).collect(),
            connection: self.connection(),
            ..Context::default()
        }
    }

    pub fn source(&self) -> Result<Source> {
        Source::new(self.text.clone().into(), self.quoting())
    }

    pub fn expression(&self) -> Result<Expr> {
        self.source()?.cursor().expression()
    }

    pub fn mentions(&self, name: &str) -> bool {
        names_in(&self.text, self.quoting()).iter().any(|it| same_name(it, name))
    }

    /// The text in MySQL's default quoting, unless it would mean something else under the default mode.
    pub fn portable(&self) -> Option<String> {
        if self.quoting().pipes_as_concat && self.text.contains("||") {
            return None;
        }
        let source = self.source().ok()?;
        let mut cursor = source.cursor();
        let all = cursor.rest();
        Some(cursor.requoted(all, shown_string))
    }
}

/// An expression in a table's definition.
#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) struct Formula {
    /// In SQLite's dialect.
    pub sql: String,
    pub origin: Option<Origin>,
}

impl Formula {
    pub fn uses(&self, column: &str) -> bool {
        names_in(&self.sql, Quoting::STORED).iter().any(|it| same_name(it, column))
    }

    /// As MySQL shows an expression: in parentheses, unless it is one name, constant or call.
    pub fn shown(&self) -> String {
        let Some(text) = self.origin.as_ref().and_then(Origin::portable) else {
            return escape(&self.sql);
        };
        let is_operand = Source::new(text.clone().into(), Quoting::default()).is_ok_and(|source| {
            let mut cursor = source.cursor();
            cursor.at = 1;
            let is_introduced = text.starts_with('_') && cursor.clone().string().is_ok();
            if is_introduced || cursor.is("(") {
                cursor.skip();
            }
            cursor.is_done()
        });
        if is_operand { text } else { format!("({text})") }
    }
}
