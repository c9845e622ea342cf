//! `sql_mode`.

use std::fmt;

use bitflags::bitflags;

use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::SqlMode;

bitflags! {
    /// The modes that `sql_mode` may have, in the order in which MySQL lists them.
    #[derive(Clone, Copy)]
    pub(in crate::sql) struct Modes: u32 {
        const REAL_AS_FLOAT = 1;
        const PIPES_AS_CONCAT = 1 << 1;
        const ANSI_QUOTES = 1 << 2;
        const IGNORE_SPACE = 1 << 3;
        const ONLY_FULL_GROUP_BY = 1 << 4;
        const NO_UNSIGNED_SUBTRACTION = 1 << 5;
        const NO_DIR_IN_CREATE = 1 << 6;
        const ANSI = 1 << 7;
        const NO_AUTO_VALUE_ON_ZERO = 1 << 8;
        const NO_BACKSLASH_ESCAPES = 1 << 9;
        const STRICT_TRANS_TABLES = 1 << 10;
        const STRICT_ALL_TABLES = 1 << 11;
        const NO_ZERO_IN_DATE = 1 << 12;
        const NO_ZERO_DATE = 1 << 13;
        const ERROR_FOR_DIVISION_BY_ZERO = 1 << 14;
        const TRADITIONAL = 1 << 15;
        const NO_ENGINE_SUBSTITUTION = 1 << 16;
        const TIME_TRUNCATE_FRACTIONAL = 1 << 17;
    }
}

/// The modes that MariaDB's and older dumps name. They ask for what holds anyway, or only shorten what
/// `SHOW CREATE` prints, so they are dropped. Some clients clear the mode by setting it to 0.
const DROPPED: &[&str] = &[
    "",
    "0",
    "IGNORE_BAD_TABLE_OPTIONS",
    "MYSQL323",
    "MYSQL40",
    "NO_AUTO_CREATE_USER",
    "NO_FIELD_OPTIONS",
    "NO_KEY_OPTIONS",
    "NO_TABLE_OPTIONS",
    "TIME_ROUND_FRACTIONAL",
];

/// MySQL's other modes.
const REFUSED: &[&str] = &["ALLOW_INVALID_DATES", "HIGH_NOT_PRECEDENCE", "PAD_CHAR_TO_FULL_LENGTH"];

const EFFECTS: [(Modes, SqlMode); 9] = [
    (Modes::STRICT_TRANS_TABLES, SqlMode::STRICT),
    (Modes::STRICT_ALL_TABLES, SqlMode::STRICT),
    (Modes::NO_ZERO_DATE, SqlMode::NO_ZERO_DATE),
    (Modes::NO_ZERO_IN_DATE, SqlMode::NO_ZERO_IN_DATE),
    (Modes::ERROR_FOR_DIVISION_BY_ZERO, SqlMode::ERROR_FOR_DIVISION_BY_ZERO),
    (Modes::ONLY_FULL_GROUP_BY, SqlMode::ONLY_FULL_GROUP_BY),
    (Modes::NO_AUTO_VALUE_ON_ZERO, SqlMode::NO_AUTO_VALUE_ON_ZERO),
    (Modes::NO_UNSIGNED_SUBTRACTION, SqlMode::NO_UNSIGNED_SUBTRACTION),
    (Modes::TIME_TRUNCATE_FRACTIONAL, SqlMode::TIME_TRUNCATE_FRACTIONAL),
];

/// The checks that both the default and `TRADITIONAL` have.
const CHECKS: Modes = Modes::STRICT_TRANS_TABLES
    .union(Modes::NO_ZERO_IN_DATE)
    .union(Modes::NO_ZERO_DATE)
    .union(Modes::ERROR_FOR_DIVISION_BY_ZERO)
    .union(Modes::NO_ENGINE_SUBSTITUTION);

impl Modes {
    pub(super) const DEFAULT: Modes = CHECKS.union(Modes::ONLY_FULL_GROUP_BY);

    pub(super) fn parse(text: &str) -> Result<Modes> {
        let mut modes = Modes::empty();
        let text = text.to_ascii_uppercase();
        for name in text.split(',').map(str::trim).filter(|name| !DROPPED.contains(name)) {
            modes |= Modes::from_name(name).ok_or_else(|| {
                if REFUSED.contains(&name) || name.parse::<u64>().is_ok() {
                    return SqlError::unsupported(format!("the sql_mode {name}"));
                }
                Code::BadVariableValue
                    .error(format!("Variable 'sql_mode' can't be set to the value of '{name}'"))
            })?;
        }
        if modes.contains(Modes::ANSI) {
            modes |= Modes::REAL_AS_FLOAT
                | Modes::PIPES_AS_CONCAT
                | Modes::ANSI_QUOTES
                | Modes::IGNORE_SPACE
                | Modes::ONLY_FULL_GROUP_BY;
        }
        if modes.contains(Modes::TRADITIONAL) {
            modes |= CHECKS | Modes::STRICT_ALL_TABLES;
        }
        Ok(modes)
    }

    /// The modes that matter once a statement has been parsed.
    pub fn effects(self) -> SqlMode {
        EFFECTS.into_iter().filter(|(mode, _)| self.contains(*mode)).map(|(_, it)| it).collect()
    }
}

impl fmt::Display for Modes {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.iter_names().map(|(name, _)| name).collect::<Vec<_>>().join(","))
    }
}
