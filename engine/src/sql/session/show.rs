//! The forms of `SHOW`.

use super::accounts::AccountStatement;
use super::diagnostics::diagnostics;
use super::query::QueryStatement;
use super::replica_status::replica_status;
use super::temporary::TemporaryTables;
use super::{Outcome, Session};
use crate::replication::Client;
use crate::sql::bind::Context;
use crate::sql::builtins::{Only, SystemTable, describe};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::rows::Rows;
use crate::sql::schema::{
    Catalog, ObjectKind, StoredTrigger, StoredView, TableName, for_client, is_hidden,
    with_double_quotes,
};
use crate::sql::statement::Shown;
use crate::sql::syntax::quote_name;
use crate::sql::types::{Collation, DataType, Value};
use crate::sql::{Engine, Login};
use crate::store::{Scope, View};

pub(super) async fn show(
    session: &mut Session,
    shown: &Shown,
    context: &Context,
    parameters: &[Value<'_>],
) -> Result<Outcome> {
    // A client may look for what it has just created. Status must answer at once.
    if matches!(
        shown,
        Shown::Query { database: Some(_), .. } | Shown::Create(..) | Shown::CreateDatabase { .. }
    ) {
        session.catch_up().await?;
    }
    let view = session.view(false).await;
    Ok(Outcome::Rows(match shown {
        Shown::Query { query, database, table } => {
            let name = database
                .clone()
                .zip(table.clone())
                .map(|(database, name)| TableName { database, name });
            let temporary = name.and_then(|name| session.temporary.get(&name));
            let temporary =
                temporary.map(|it| describe(&it.catalog(), &it.name.database, None)).transpose()?;
            let only = Only {
                database: database.as_deref(),
                table: table.as_deref(),
                temporary: temporary.as_deref(),
            };
            if temporary.is_none() {
                Definitions::of(session, &view).check_exists(only)?;
            }
            let mut statement = QueryStatement { session, query, parameters };
            return statement.run_with_system_tables(only).await;
        }
        Shown::Create(kind, name) => Definitions::of(session, &view).show_create(*kind, name)?,
        Shown::CreateDatabase { name, if_not_exists } => {
            Definitions::of(session, &view).show_create_database(name, *if_not_exists)?
        }
        Shown::Grants(named) => {
            AccountStatement { caller: session.caller(), context }.show_grants(&view, named)?
        }
        Shown::Diagnostics(asked) => diagnostics(&session.previous_warnings, *asked),
        Shown::ReplicaStatus { says_slave } => replica_status(&session.engine, *says_slave).await,
        // This is MySQL's answer when it keeps no binary log.
        Shown::BinaryLogStatus => {
            let names =
                ["File", "Position", "Binlog_Do_DB", "Binlog_Ignore_DB", "Executed_Gtid_Set"];
            Rows::of(names.map(|name| (name, DataType::Any)), [])
        }
    }))
}

/// Looks up databases and what they hold, as one session sees them in one view.
struct Definitions<'a> {
    engine: &'a Engine,
    client: &'a Client,
    login: &'a Login,
    temporary: &'a TemporaryTables,
    view: &'a View,
    double_quoted_names: bool,
}

impl<'a> Definitions<'a> {
    fn of(session: &'a Session, view: &'a View) -> Definitions<'a> {
        Definitions {
            engine: &session.engine,
            client: &session.client,
            login: &session.login,
            temporary: &session.temporary,
            view,
            double_quoted_names: session.context.quoting.double_quoted_names,
        }
    }

    fn with_catalog<T>(
        &self,
        database: &str,
        look: impl FnOnce(&Catalog) -> Result<T>,
    ) -> Result<T> {
        let scope = Scope { attached: &[], interrupt: self.client.interrupt() };
        self.view.read(Some(database), scope, |connection| {
            look(&Catalog::new(connection, Some(database), &[]))
        })
    }

    fn check_exists(&self, Only { database, table, .. }: Only) -> Result<()> {
        let Some(database) = database else { return Ok(()) };
        let is_system = self.engine.is_system_database(database);
        if !is_system && self.view.database(database).is_none() {
            return Err(SqlError::unknown_database(database));
        }
        let Some(table) = table else { return Ok(()) };
        let name = TableName { database: database.to_owned(), name: table.to_owned() };
        let exists = match is_system {
            true => SystemTable::named(&name).is_some(),
            false => self.with_catalog(database, |it| it.table(&name))?.is_some(),
        };
        if exists && !is_hidden(table) {
            Ok(())
        } else {
            Err(SqlError::unknown_table(database, table))
        }
    }

    /// A definition, with the quotes around names that the session's `sql_mode` has.
    fn in_own_quoting(&self, definition: String) -> String {
        if self.double_quoted_names { with_double_quotes(&definition) } else { definition }
    }

    fn show_create(&self, kind: ObjectKind, name: &TableName) -> Result<Rows> {
        let missing = || match kind {
            ObjectKind::Trigger => Code::UnknownTrigger.error("Trigger does not exist"),
            _ => SqlError::unknown_table(&name.database, &name.name),
        };
        let of_table = |name: &str, text| {
            one_row([("Table", name.into()), ("Create Table", self.in_own_quoting(text).into())])
        };
        if self.engine.is_system_database(&name.database) {
            let table = SystemTable::named(name).filter(|_| kind != ObjectKind::Trigger);
            let table = table.ok_or_else(missing)?.definition(&name.name);
            return Ok(of_table(&name.name, table.shown_definition(&[], None)));
        }
        if let Some(temporary) = self.temporary.get(name).filter(|_| kind == ObjectKind::Table) {
            let catalog = temporary.catalog();
            let table = catalog.table(name)?.ok_or_else(missing)?;
            let text = table.shown_definition(&catalog.indexes(name)?, catalog.next_key(&table)?);
            return Ok(of_table(&table.name, text.replacen("CREATE", "CREATE TEMPORARY", 1)));
        }
        self.with_catalog(&name.database, |catalog| {
            let object = catalog.object(name, kind == ObjectKind::Trigger)?;
            let object = object.filter(|it| it.kind != ObjectKind::Index && !is_hidden(&it.name));
            let object = object.ok_or_else(missing)?;
            self.login.require_definition(object.kind, &name.database)?;
            Ok(match object.kind {
                ObjectKind::View => {
                    let view = StoredView::read(&object)?;
                    one_row([
                        ("View", view.name.as_str().into()),
                        ("Create View", self.in_own_quoting(view.shown_definition()).into()),
                        ("character_set_client", "utf8mb4".into()),
                        ("collation_connection", view.shown_connection().name().into()),
                    ])
                }
                ObjectKind::Trigger => {
                    let trigger = StoredTrigger::read(&object)?;
                    one_row([
                        ("Trigger", trigger.name.as_str().into()),
                        ("sql_mode", trigger.shown_mode().into()),
                        ("SQL Original Statement", trigger.shown_definition()?.into()),
                        ("character_set_client", "utf8mb4".into()),
                        ("collation_connection", trigger.shown_connection().name().into()),
                        ("Database Collation", catalog.default_collation()?.name().into()),
                        ("Created", Value::Null),
                    ])
                }
                _ if kind == ObjectKind::View => {
                    let message = format!("'{}.{}' is not VIEW", name.database, name.name);
                    return Err(Code::WrongObject.error(message));
                }
                _ if !object.is_plain_table() => of_table(&object.name, for_client(&object.sql)),
                _ => {
                    let table = catalog.table_of(name, &object)?;
                    let next_key = catalog.next_key(&table)?;
                    of_table(&table.name, table.shown_definition(&catalog.indexes(name)?, next_key))
                }
            })
        })
    }

    fn show_create_database(&self, name: &str, if_not_exists: bool) -> Result<Rows> {
        self.check_exists(Only { database: Some(name), ..Only::default() })?;
        let (name, collation) = match self.view.database(name) {
            Some(name) => (name, self.with_catalog(name, |it| it.default_collation())?),
            None => (name, Collation::SYSTEM),
        };
        let mut options = format!("DEFAULT CHARACTER SET {}", collation.charset_name());
        if !collation.is_default() || collation == Collation::DEFAULT {
            options += &format!(" COLLATE {}", collation.name());
        }
        let text = format!(
            "CREATE DATABASE {}{} /*!40100 {options} */ /*!80016 DEFAULT ENCRYPTION='N' */",
            if if_not_exists { "/*!32312 IF NOT EXISTS*/ " } else { "" },
            quote_name(name),
        );
        Ok(one_row([
            ("Database", name.into()),
            ("Create Database", self.in_own_quoting(text).into()),
        ]))
    }
}

fn one_row<const N: usize>(cells: [(&str, Value); N]) -> Rows {
    Rows::of(
        cells.each_ref().map(|(name, _)| (*name, DataType::Any)),
        [cells.map(|(_, value)| value)],
    )
}
