//! A temporary table. Each has a SQLite database to itself, so nothing of it is logged, and it can hide a
//! lasting table of its name.

use super::TableName;
use crate::sql::error::Result;
use crate::sql::syntax::quote_name;
use crate::store::PrivateConnection;

pub(in crate::sql) struct TemporaryTable {
    pub name: TableName,
    pub connection: PrivateConnection,
    /// The client's savepoints that have been set since the table joined the open transaction.
    savepoints: Vec<String>,
    /// Whether the table has joined the open transaction, and has not been told to leave it.
    has_joined: bool,
}

impl TemporaryTable {
    pub fn new(name: TableName, connection: PrivateConnection) -> TemporaryTable {
        TemporaryTable { name, connection, savepoints: Vec::new(), has_joined: false }
    }

    /// Runs `work`, and undoes all that it did to the table if it fails.
    pub fn atomically<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.connection.control("SAVEPOINT statement")?;
        let outcome = work();
        // After some errors, SQLite has already rolled back.
        if !self.connection.is_autocommit() {
            if outcome.is_err() {
                self.connection.control("ROLLBACK TO statement")?;
            }
            self.connection.control("RELEASE statement")?;
        }
        outcome
    }

    /// Makes later writes part of the session's open transaction.
    pub fn join_transaction(&mut self) -> Result<()> {
        if self.connection.is_autocommit() {
            self.savepoints.clear();
            self.connection.control("BEGIN")?;
        }
        self.has_joined = true;
        Ok(())
    }

    /// Whether an error has made SQLite roll back all that the open transaction wrote to this table.
    pub fn is_aborted(&self) -> bool {
        self.has_joined && self.connection.is_autocommit()
    }

    pub fn end_transaction(&mut self, commits: bool) -> Result<()> {
        self.has_joined = false;
        if !self.connection.is_autocommit() {
            self.connection.control(if commits { "COMMIT" } else { "ROLLBACK" })?;
        }
        Ok(())
    }

    pub fn savepoint(&mut self, name: &str) -> Result<()> {
        if !self.connection.is_autocommit() {
            self.connection.control(&format!("SAVEPOINT {}", numbered(self.savepoints.len())))?;
            self.savepoints.push(name.to_owned());
        }
        Ok(())
    }

    /// Rolls back to a savepoint of the transaction, or releases it. One that the table does not know was
    /// set before the table joined.
    pub fn leave_savepoint(&mut self, name: &str, rolls_back: bool) -> Result<()> {
        if self.connection.is_autocommit() {
            return Ok(());
        }
        let known = self.savepoints.iter().rposition(|it| it.eq_ignore_ascii_case(name));
        let (verb, index) = match known {
            None if rolls_back => return self.end_transaction(false),
            None if self.savepoints.is_empty() => return Ok(()),
            Some(index) if rolls_back => ("ROLLBACK TO", index),
            _ => ("RELEASE", known.unwrap_or(0)),
        };
        self.savepoints.truncate(index + usize::from(rolls_back));
        Ok(self.connection.control(&format!("{verb} {}", numbered(index)))?)
    }
}

fn numbered(savepoint: usize) -> String {
    quote_name(&savepoint.to_string())
}
