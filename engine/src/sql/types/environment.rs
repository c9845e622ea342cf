//! What a running statement's operators and functions know of its session.

use std::cell::RefCell;

use super::time::TimeZone;
use super::{Datum, SqlMode, Type};
use crate::sql::error::{Result, SqlError};
use std::collections::BTreeMap;

/// How many warnings of one statement are kept. The others are only counted.
pub(in crate::sql) const MAX_WARNINGS: usize = 1024;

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
