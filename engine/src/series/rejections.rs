//! The lines of a write that were left out, and why.

use std::collections::BTreeMap;
use std::fmt;

/// An answer gives the reason for this many lines, and only counts the rest.
const NAMED_LINES_MAX: usize = 100;

#[derive(Debug, Default)]
pub(crate) struct Rejections {
    count: usize,
    /// The reasons for the first rejected lines, by line number.
    causes: BTreeMap<usize, String>,
}

impl Rejections {
    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    pub(super) fn add(&mut self, line: usize, cause: String) {
        self.count += 1;
        self.name(line, cause);
    }

    /// Adds the rejections from a later check of the same write.
    pub fn extend(&mut self, other: Rejections) {
        self.count += other.count;
        other.causes.into_iter().for_each(|(line, cause)| self.name(line, cause));
    }

    fn name(&mut self, line: usize, cause: String) {
        self.causes.insert(line, cause);
        if self.causes.len() > NAMED_LINES_MAX {
            self.causes.pop_last();
        }
    }
}

/// Clients such as Telegraf look for `dropped=`, as InfluxDB writes it.
impl fmt::Display for Rejections {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut lines: Vec<String> =
            self.causes.iter().map(|(line, cause)| format!("line {line}: {cause}")).collect();
        if self.count > lines.len() {
            lines.push(format!("and {} more lines", self.count - lines.len()));
        }
        write!(formatter, "{} dropped={}", lines.join("\n"), self.count)
    }
}
