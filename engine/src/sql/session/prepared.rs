//! The statements that `PREPARE` has given names to.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::sql::error::{Code, Result, SqlError};
use crate::sql::statement::{Statement, check_room_to_prepare};

#[derive(Default)]
pub(super) struct NamedStatements {
    /// Each statement and the size of its text, by its name in lower case.
    all: BTreeMap<String, (Arc<Statement>, usize)>,
    text_bytes: usize,
}

impl NamedStatements {
    /// Adds a statement under a name that is free.
    pub fn add(&mut self, name: &str, statement: Statement, text_bytes: usize) -> Result<()> {
        let text_bytes = text_bytes + name.len();
        check_room_to_prepare(self.all.len(), self.text_bytes + text_bytes)?;
        self.text_bytes += text_bytes;
        self.all.insert(name.to_owned(), (Arc::new(statement), text_bytes));
        Ok(())
    }

    pub fn get(&self, name: &str) -> Result<Arc<Statement>> {
        let found = self.all.get(name);
        found.map(|(statement, _)| statement.clone()).ok_or_else(|| unknown(name, "EXECUTE"))
    }

    pub fn remove(&mut self, name: &str) -> Result<()> {
        let removed = self.all.remove(name);
        let (_, text_bytes) = removed.ok_or_else(|| unknown(name, "DEALLOCATE PREPARE"))?;
        self.text_bytes -= text_bytes;
        Ok(())
    }
}

fn unknown(name: &str, verb: &str) -> SqlError {
    Code::UnknownStatement
        .error(format!("Unknown prepared statement handler ({name}) given to {verb}"))
}
