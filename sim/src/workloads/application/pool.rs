//! How a client finds the primary, and how the setup gets there.

use std::time::Duration;

use futures_util::future::join_all;

use super::ApplicationWorkload;
use crate::client::{Caller, ClientError, Session};
use crate::scenario::SetupStatement;
use crate::sql_tokens::{Literal, quote_name};
use crate::stage::{OPERATOR_PATIENCE, UNKNOWN_DATABASE, UNKNOWN_TABLE};
use crate::story::NodeId;

/// The table that is made after the rest of the setup. A node that has it has the whole setup.
const MARKER: &str = "understudy_setup";
/// How long a server gets to say whether it is the primary.
const PROBE_PATIENCE: Duration = Duration::from_secs(1);
const UNKNOWN_VARIABLE: u16 = 1193;

impl<'a> ApplicationWorkload<'a> {
    /// Connects to the primary, in the application's database. Returns `None` if that fails.
    pub(super) async fn connect(&self, client: &str) -> Option<(NodeId, Session<'a>)> {
        let node = self.find_primary(client).await?;
        self.load_if_missing(node).await.ok()?;
        let mut session = self.open(client, node, self.application.timeout).await.ok()?;
        self.enter(&mut session).await.ok()?.then_some((node, session))
    }

    pub(super) async fn open(
        &self,
        client: &str,
        node: NodeId,
        patience: Duration,
    ) -> Result<Session<'a>, ClientError> {
        Session::open_as(self.stage.world, node, Caller::Named(client), patience).await
    }

    /// Enters the application's database, and returns whether the node has the whole setup.
    pub(super) async fn enter(&self, session: &mut Session<'_>) -> Result<bool, ClientError> {
        let entered = async {
            session.query(&format!("USE {}", quote_name(&self.application.database))).await?;
            session.query(&format!("SELECT * FROM {MARKER}")).await
        };
        match entered.await {
            Err(ClientError::Server { code: UNKNOWN_DATABASE | UNKNOWN_TABLE, .. }) => Ok(false),
            other => other.map(|_| true),
        }
    }

    /// Asks every server, and takes the writable one with the highest epoch, as `docs/applications.md`
    /// advises.
    async fn find_primary(&self, client: &str) -> Option<NodeId> {
        let probe = async |&node: &NodeId| {
            let mut session = self.open(client, node, PROBE_PATIENCE).await.ok()?;
            match session.query("SELECT @@read_only, @@cluster_epoch").await {
                Ok(reply) => match &reply.rows.concat()[..] {
                    [read_only, epoch] if read_only == "0" => Some((epoch.parse().ok()?, node)),
                    _ => None,
                },
                // A server with no standbys has no epoch.
                Err(ClientError::Server { code: UNKNOWN_VARIABLE, .. }) => Some((0_u64, node)),
                Err(_) => None,
            }
        };
        self.stage.world.sleep(2 * self.application.distance).await;
        let answers = join_all(self.workload_nodes.writable.iter().map(probe)).await;
        answers.into_iter().flatten().max().map(|(_, node)| node)
    }

    /// Loads the setup unless the node has all of it. A fault may have cut an earlier load short, and a
    /// failover may have lost its end.
    pub(super) async fn load_if_missing(&self, node: NodeId) -> Result<(), String> {
        let _one_at_a_time = self.loading[node.0].lock().await;
        let opened = self.open("the setup", node, OPERATOR_PATIENCE).await;
        let mut session = opened.map_err(|failure| failure.to_string())?;
        if self.is_invalid.get() || self.enter(&mut session).await.map_err(|it| it.to_string())? {
            return Ok(());
        }
        let database = &self.application.database;
        let added = |sql| SetupStatement { line: None, sql };
        let first = added(format!("DROP DATABASE IF EXISTS {}", quote_name(database)));
        let mut last = vec![added("COMMIT".to_owned()), added("UNLOCK TABLES".to_owned())];
        if self.stage.topology[node].cross_cluster.is_some() {
            let name = Literal::text(database);
            last.push(added(format!("CALL cross_cluster_set_enabled({}, true)", name.as_str())));
        }
        last.push(added(format!("CREATE TABLE {MARKER} (done INT)")));
        for statement in [&first].into_iter().chain(&self.application.setup).chain(&last) {
            if let Err(failure) = session.query(&statement.sql).await {
                let SetupStatement { line, sql } = statement;
                let place = line.map_or("the setup".to_owned(), |line| {
                    format!("{}, line {line}", self.application.setup_name)
                });
                let why = format!("{place}: `{sql:.100}` fails with {failure}");
                if self.application.is_on_trial {
                    self.reject(why.clone());
                }
                return Err(why);
            }
        }
        Ok(())
    }
}
