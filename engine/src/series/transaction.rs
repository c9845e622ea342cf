//! A store transaction, with shorthands for the statements that a merge runs in it.

use rusqlite::Connection;

use super::Result;
use crate::store::{Interrupt, Scope, Transaction};

pub(super) struct SeriesTransaction {
    pub transaction: Transaction,
    /// Never raised: a merge runs to its end.
    interrupt: Interrupt,
}

impl SeriesTransaction {
    pub fn new(transaction: Transaction) -> SeriesTransaction {
        SeriesTransaction { transaction, interrupt: Interrupt::default() }
    }

    pub fn read<T>(&mut self, read: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
        self.transaction.read(Scope { attached: &[], interrupt: &self.interrupt }, read)
    }

    pub fn change<T>(&mut self, change: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
        self.transaction.statement(Scope { attached: &[], interrupt: &self.interrupt }, change)
    }

    pub fn schema(&mut self, sql: &str) -> Result<()> {
        Ok(self.transaction.schema(Scope { attached: &[], interrupt: &self.interrupt }, sql)?)
    }
}
