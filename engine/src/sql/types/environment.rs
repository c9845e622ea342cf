//! What a running statement's operators and functions know of its session.

use std::cell::RefCell;

use bitflags::bitflags;

use super::time::TimeZone;
use super::{Datum, Type};
use crate::sql::error::{Result, SqlError};
use std::collections::BTreeMap;

/// How many warnings of one statement are kept. The others are only counted.
pub(in crate::sql) const MAX_WARNINGS: usize = 1024;

bitflags! {
    /// The parts of `sql_mode` that change what a statement does once it has been parsed.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
    pub(in crate::sql) struct SqlMode: u16 {
        const STRICT = 1;
        const NO_ZERO_DATE = 1 << 1;
        const NO_ZERO_IN_DATE = 1 << 2;
        const ERROR_FOR_DIVISION_BY_ZERO = 1 << 3;
        const ONLY_FULL_GROUP_BY = 1 << 4;
        const NO_AUTO_VALUE_ON_ZERO = 1 << 5;
        const NO_UNSIGNED_SUBTRACTION = 1 << 6;
        const TIME_TRUNCATE_FRACTIONAL = 1 << 7;
    }
}

impl Default for SqlMode {
    fn default() -> SqlMode {
        SqlMode::STRICT
            | SqlMode::NO_ZERO_DATE
            | SqlMode::NO_ZERO_IN_DATE
            | SqlMode::ERROR_FOR_DIVISION_BY_ZERO
            | SqlMode::ONLY_FULL_GROUP_BY
    }
}

#[derive(Debug, Default)]
pub(in crate::sql) struct Warnings {
    pub kept: Vec<(Severity, SqlError)>,
    pub count: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
pub(in crate::sql) enum Severity {
    Note,
    Warning,
    Error,
}

impl Warnings {
    pub fn append(&mut self, later: Warnings) {
        self.count += later.count;
        self.kept.extend(later.kept.into_iter().take(MAX_WARNINGS - self.kept.len()));
    }

    pub fn add(&mut self, severity: Severity, condition: SqlError) {
        self.count += 1;
        if self.kept.len() < MAX_WARNINGS {
            self.kept.push((severity, condition));
        }
    }
}

#[derive(Debug)]
pub(in crate::sql) struct Environment {
    pub mode: SqlMode,
    /// The statement writes rows under a strict mode, and does not say `IGNORE`.
    pub is_strict: bool,
    pub time_zone: TimeZone,
    /// When the statement started, in microseconds since 1970.
    pub now_micros: i64,
    pub group_concat_max_len: u64,
    pub warnings: RefCell<Warnings>,
    /// The user variables that the statement has assigned so far.
    pub assigned: RefCell<BTreeMap<String, (Datum<'static>, Type)>>,
}

impl Default for Environment {
    fn default() -> Environment {
        Environment {
            mode: SqlMode::default(),
            is_strict: false,
            time_zone: TimeZone::UTC,
            now_micros: 0,
            group_concat_max_len: 1024,
            warnings: RefCell::default(),
            assigned: RefCell::default(),
        }
    }
}

impl Environment {
    /// Reports a value that had to be adjusted. That is an error in a strict write, and a warning elsewhere.
    pub fn adjusted(&self, condition: SqlError) -> Result<()> {
        if self.is_strict {
            return Err(condition);
        }
        self.warn(condition);
        Ok(())
    }

    /// Reports what is a warning even in a strict write.
    pub fn warn(&self, condition: SqlError) {
        self.warnings.borrow_mut().add(Severity::Warning, condition);
    }

    pub fn note(&self, condition: SqlError) {
        self.warnings.borrow_mut().add(Severity::Note, condition);
    }
}
