//! The step `import`, and a client that looks for its database on every node.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::time::Duration;

use futures_util::future::join_all;
use understudy::admin::Import;

use super::Expected;
use super::record::{ImportObservation, ImportRun, ImportState};
use crate::client::{ClientError, Session};
use crate::scenario::ImportCall;
use crate::sql_tokens::quote_name;
use crate::stage::{OPERATOR_PATIENCE, Stage, UNKNOWN_DATABASE, UNKNOWN_TABLE};
use crate::story::NodeId;
use crate::world::simulated::{IMPORTED_ROWS, IMPORTED_TABLE, imported_chunks};

/// The delay before the first look for the imported database. The interval then doubles, so looks are
/// frequent while the pages are usually being sent, and rare afterwards.
const FIRST_LOOK_AFTER: Duration = Duration::from_millis(4);
const LOOK_PATIENCE: Duration = Duration::from_millis(500);
/// Transient errors: the statement was interrupted by a change of role, or timed out waiting for a quorum.
const PASSING_ERRORS: [u16; 2] = [1317, 3024];

impl Stage<'_> {
    pub(super) async fn import(&self, step: usize, node: NodeId, call: &ImportCall) {
        let target = self.named_or(call.into.as_ref(), node);
        let database = &call.database;
        let address = self.topology[target].http_address();
        let command = self.simulated().run_command(node, async |host, config| {
            Import::new(database)?.run(host, config, &address, &mut imported_chunks()).await
        });
        let run = tokio::select! {
            biased;
            run = self.supervise(step, node, call.interrupt_within, command) => run,
            never = self.keep_looking_for(database) => match never {},
        };
        let line = format!("import {address} --database {database}");
        self.record_command(&line, &run);
        let any_outcome = call.any_outcome || call.interrupt_within.is_some();
        self.check_ending(Expected::new(any_outcome, call.error.as_ref()), &line, &run, "");
        self.commands.borrow_mut().imports.push(ImportRun {
            run,
            target,
            database: database.clone(),
        });
        self.look_everywhere(database, false).await;
    }

    /// Looks for each database that an import was to make, once the nodes have converged.
    pub(in crate::stage) async fn look_for_imports(&self) {
        let names = self
            .commands
            .borrow()
            .imports
            .iter()
            .map(|it| it.database.clone())
            .collect::<BTreeSet<_>>();
        for database in names {
            self.look_everywhere(&database, true).await;
        }
    }

    async fn keep_looking_for(&self, database: &str) -> Infallible {
        let mut interval = FIRST_LOOK_AFTER;
        loop {
            self.world.sleep(interval).await;
            self.look_everywhere(database, false).await;
            interval *= 2;
        }
    }

    async fn look_everywhere(&self, database: &str, is_final: bool) {
        let patience = if is_final { OPERATOR_PATIENCE } else { LOOK_PATIENCE };
        join_all(self.nodes().map(async |node| {
            let Ok(session) = Session::open(self.world, node, patience).await else { return };
            let sight = match look_at(session, database).await {
                Ok(sight) => sight,
                Err(ClientError::Server { code: UNKNOWN_DATABASE, .. }) => ImportState::Absent,
                Err(ClientError::Server { code, .. }) if PASSING_ERRORS.contains(&code) => return,
                Err(failure @ ClientError::Server { .. }) => {
                    ImportState::Unreadable(failure.to_string())
                }
                Err(ClientError::Lost(_)) => return,
            };
            let time = self.world.now();
            let database = database.to_owned();
            self.commands.borrow_mut().observations.push(ImportObservation {
                node,
                time,
                database,
                sight,
                is_final,
            });
        }))
        .await;
    }
}

async fn look_at(mut session: Session<'_>, database: &str) -> Result<ImportState, ClientError> {
    session.query(&format!("USE {}", quote_name(database))).await?;
    // The first count goes through the index, and the rest through the table.
    let sql = format!(
        "SELECT (SELECT count(code) FROM {IMPORTED_TABLE}), count(body), max(id) FROM {IMPORTED_TABLE}"
    );
    Ok(match session.query(&sql).await.map(|reply| reply.rows.concat()) {
        Ok(counts) if counts == [IMPORTED_ROWS; 3].map(|it| it.to_string()) => ImportState::Whole,
        Ok(counts) => ImportState::Partial(format!("its rows count as {}", counts.join(", "))),
        Err(ClientError::Server { code: UNKNOWN_TABLE, .. }) => {
            // The node may have left a fork since the first statement, and lost the whole database with it.
            session.query(&format!("USE {}", quote_name(database))).await?;
            ImportState::Partial("it has no table".to_owned())
        }
        Err(failure) => return Err(failure),
    })
}
