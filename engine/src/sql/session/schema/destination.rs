//! Where a schema change is made.

use rusqlite::Connection;

use crate::sql::schema::TemporaryTable;
use crate::store::{Scope, StoreError, Transaction, View};

pub(in crate::sql::session) enum Destination<'a> {
    Lasting(&'a mut Transaction),
    /// The view shows the lasting tables that the definition may be taken from.
    Temporary(&'a TemporaryTable, &'a View),
}

impl Destination<'_> {
    pub(super) fn read<T, E: From<StoreError>>(
        &mut self,
        scope: Scope,
        work: impl FnOnce(&Connection) -> Result<T, E>,
    ) -> Result<T, E> {
        match self {
            Destination::Lasting(writer) => writer.read(scope, work),
            Destination::Temporary(table, _) => table.connection.serve(scope.interrupt, work),
        }
    }

    /// Reads the lasting tables of `database`, which is the one that the change is in.
    pub(super) fn read_lasting<T, E: From<StoreError>>(
        &mut self,
        database: &str,
        scope: Scope,
        work: impl FnOnce(&Connection) -> Result<T, E>,
    ) -> Result<T, E> {
        match self {
            Destination::Lasting(writer) => writer.read(scope, work),
            Destination::Temporary(_, view) => view.read(Some(database), scope, work),
        }
    }

    pub(super) fn write<T>(
        &mut self,
        scope: Scope,
        work: impl FnOnce(&Connection) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        match self {
            Destination::Lasting(writer) => writer.statement(scope, work),
            Destination::Temporary(..) => self.read(scope, work),
        }
    }

    pub(super) fn change_schema(&mut self, scope: Scope, sql: &str) -> Result<(), StoreError> {
        match self {
            Destination::Lasting(writer) => writer.schema(scope, sql),
            Destination::Temporary(table, _) => {
                table.connection.change_schema(sql, Some(scope.interrupt))
            }
        }
    }

    pub(super) fn check_foreign_keys(&mut self, checks: bool) {
        if let Destination::Lasting(writer) = self {
            writer.check_foreign_keys(checks);
        }
    }
}
