//! The client of a running statement, as the code that a session hands the statement to sees it.

use std::time::Duration;

use super::error::{Code, Result, SqlError};
use super::types::{Severity, Warnings};
use super::{Engine, Login};
use crate::notices::Notice;
use crate::replication::Client;
use crate::store::Commit;

pub(super) struct Caller<'a> {
    pub engine: &'a Engine,
    pub client: &'a Client,
    pub login: &'a mut Login,
    pub warnings: &'a mut Warnings,
}

impl Caller<'_> {
    pub fn warn(&mut self, severity: Severity, condition: SqlError) {
        self.warnings.add(severity, condition);
    }

    /// Waits for `work`, unless the statement is killed or `limit` passes first.
    pub async fn unless_killed<T>(
        &self,
        limit: Duration,
        work: impl Future<Output = T>,
    ) -> Result<Option<T>> {
        tokio::select! {
            biased;
            output = self.engine.host.timeout(limit, work) => Ok(output),
            () = self.client.interrupted() => Err(SqlError::interrupted()),
        }
    }

    /// Waits until `commit` is acknowledged, as the acknowledgement policy defines that.
    pub async fn acknowledge(&mut self, commit: Commit) -> Result<()> {
        let acknowledged = tokio::select! {
            biased;
            acknowledged = self.engine.replication.acknowledge(commit) => acknowledged,
            () = self.client.killed() => {
                let message = format!("{}: the connection was killed", Notice::OutcomeUnknown);
                return Err(Code::OutcomeUnknown.error(message));
            }
        };
        if let Some(late) = acknowledged.map_err(|error| Code::OutcomeUnknown.error(error))? {
            self.warn(Severity::Warning, Code::Timeout.error(late));
        }
        Ok(())
    }

    /// Waits until all that this node has committed is acknowledged. A statement that changed nothing must
    /// do so, since it may be the retry of a change that is not acknowledged yet.
    pub async fn acknowledge_latest(&mut self) -> Result<()> {
        let latest = self.engine.store.latest();
        self.acknowledge(latest).await
    }
}
