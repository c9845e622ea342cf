//! The forms of `SHOW`.

use super::accounts::AccountStatement;
use super::replica_status::replica_status;
use super::{Outcome, Session};
use crate::sql::bind::Context;
use crate::sql::builtins::{Only, SystemTable, describe};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::rows::Rows;
use crate::sql::schema::{
    Catalog, ObjectKind, StoredTrigger, StoredView, TableName, for_client, is_hidden,
    with_double_quotes,
};
use crate::sql::statement::{Diagnostics, Shown};
use crate::sql::syntax::quote_name;
use crate::sql::types::{Collation, DataType, Severity, Value, Warnings};
use crate::store::View;

impl Session {
    pub(super) async fn show(
        &mut self,
        shown: &Shown,
        context: &Context,
        parameters: &[Value<'_>],
    ) -> Result<Outcome> {
        // A client may look for what it has just created. Status must answer at once.
        if matches!(
            shown,
            Shown::Query { database: Some(_), .. }
                | Shown::Create(..)
                | Shown::CreateDatabase { .. }
        ) {
            self.engine.store.history().wait_for_announcement().await;
        }
        let view = self.view(false).await;
        Ok(Outcome::Rows(match shown {
            Shown::Query { query, database, table } => {
                let name = database
                    .clone()
                    .zip(table.clone())
                    .map(|(database, name)| TableName { database, name });
                let temporary = name.and_then(|name| self.temporary.get(&name));
                let temporary = temporary
                    .map(|it| describe(&it.catalog(), &it.name.database, None))
                    .transpose()?;
                let only = Only {
                    database: database.as_deref(),
                    table: table.as_deref(),
                    temporary: temporary.as_deref(),
                };
                if temporary.is_none() {
                    self.check_exists(&view, only)?;
                }
                return self.system_query(query, parameters, only).await;
            }
            Shown::Create(kind, name) => self.show_create(&view, *kind, name)?,
            Shown::CreateDatabase { name, if_not_exists } => {
                self.show_create_database(&view, name, *if_not_exists)?
            }
            Shown::Grants(named) => {
                AccountStatement { caller: self.caller(), context }.show_grants(&view, named)?
            }
            Shown::Diagnostics(asked) => diagnostics(&self.previous_warnings, *asked),
            Shown::ReplicaStatus { says_slave } => replica_status(&self.engine, *says_slave).await,
            // This is MySQL's answer when it keeps no binary log.
            Shown::BinaryLogStatus => {
                let names =
                    ["File", "Position", "Binlog_Do_DB", "Binlog_Ignore_DB", "Executed_Gtid_Set"];
                Rows::of(names.map(|name| (name, DataType::Any)), [])
            }
        }))
    }

    fn with_catalog<T>(
        &self,
        view: &View,
        database: &str,
        look: impl FnOnce(&Catalog) -> Result<T>,
    ) -> Result<T> {
        view.read(Some(database), self.scope(&[]), |connection| {
            look(&Catalog::new(connection, Some(database), &[]))
        })
    }

    fn check_exists(&self, view: &View, Only { database, table, .. }: Only) -> Result<()> {
        let Some(database) = database else { return Ok(()) };
        let is_system = self.engine.is_system_database(database);
        if !is_system && view.database(database).is_none() {
            return Err(SqlError::unknown_database(database));
        }
        let Some(table) = table else { return Ok(()) };
        let name = TableName { database: database.to_owned(), name: table.to_owned() };
        let exists = match is_system {
            true => SystemTable::named(&name).is_some(),
            false => self.with_catalog(view, database, |it| it.table(&name))?.is_some(),
        };
        if exists && !is_hidden(table) {
            Ok(())
        } else {
            Err(SqlError::unknown_table(database, table))
        }
    }

    /// A definition, with the quotes around names that the session's `sql_mode` has.
    fn in_own_quoting(&self, definition: String) -> String {
        if self.context.quoting.double_quoted_names {
            with_double_quotes(&definition)
        } else {
            definition
        }
    }

    fn show_create(&self, view: &View, kind: ObjectKind, name: &TableName) -> Result<Rows> {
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
        self.with_catalog(view, &name.database, |catalog| {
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

    fn show_create_database(&self, view: &View, name: &str, if_not_exists: bool) -> Result<Rows> {
        self.check_exists(view, Only { database: Some(name), ..Only::default() })?;
        let (name, collation) = match view.database(name) {
            Some(name) => (name, self.with_catalog(view, name, |it| it.default_collation())?),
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

pub(super) fn diagnostics(warnings: &Warnings, asked: Diagnostics) -> Rows {
    let Diagnostics { only_errors, window } = asked;
    let Some((offset, limit)) = window else {
        let (name, count) = match only_errors {
            true => ("@@session.error_count", error_count(warnings)),
            false => ("@@session.warning_count", warnings.count),
        };
        return Rows::of([(name, DataType::UNSIGNED)], [[count.into()]]);
    };
    let shown = warnings.kept.iter().filter(|(level, _)| !only_errors || *level == Severity::Error);
    let rows = shown.skip(offset).take(limit).map(|(level, SqlError { code, message })| {
        [<&str>::from(level).into(), Value::Integer(*code as i64), message.as_str().into()]
    });
    Rows::of(
        [("Level", DataType::Any), ("Code", DataType::Integer), ("Message", DataType::Any)],
        rows,
    )
}

pub(super) fn error_count(warnings: &Warnings) -> u64 {
    warnings.kept.iter().filter(|(level, _)| *level == Severity::Error).count() as u64
}
