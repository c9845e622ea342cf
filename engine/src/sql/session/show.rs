//! The forms of `SHOW`.

use super::accounts::AccountStatement;
use super::replica_status::replica_status;
use super::{Outcome, Session, system};
use crate::sql::bind::Context;
use crate::sql::error::{Result, SqlError};
use crate::sql::rows::Rows;
use crate::sql::statement::{Diagnostics, Shown};
use crate::sql::types::{DataType, Severity, Value, Warnings};

impl Session {
    pub(super) async fn show(
        &mut self,
        shown: &Shown,
        context: &Context,
        parameters: &[Value<'_>],
    ) -> Result<Outcome> {
        let view = self.view(false).await;
        Ok(Outcome::Rows(match shown {
            Shown::Query { query, database, table } => {
                let only = system::Only { database: database.as_deref(), table: table.as_deref() };
                return self.system_query(query, parameters, only).await;
            }
            Shown::Create(kind, name) => system::show_create(&view, self, *kind, name)?,
            Shown::CreateDatabase(name) => system::show_create_database(&view, name)?,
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
