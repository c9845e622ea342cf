//! An SQL client with a connection to each node. It records its failures in the story, as complaints.

use std::time::Duration;

use super::Stage;
use crate::client::{Caller, ClientError, Protocol, Reply, Session};
use crate::rng::Rng;
use crate::sql_tokens::quote_name;
use crate::story::{Access, Code, Complaint, EntryKind, Message, NodeId, Trouble, Violation};

pub(crate) const UNKNOWN_DATABASE: u16 = 1049;
pub(crate) const UNKNOWN_TABLE: u16 = 1146;
pub(crate) const OUTCOME_UNKNOWN: u16 = 1180;
pub(crate) const READ_ONLY: u16 = 1290;

/// How long the operator waits for an answer, once the faults are over.
pub(crate) const OPERATOR_PATIENCE: Duration = Duration::from_secs(20);

/// The name of a client that only looks at the nodes for a check.
pub(crate) const CHECKER: &str = "checker";

/// The share of a client's statements that are sent as prepared statements, after [`Client::prepare_some`].
const PREPARED_PERCENT: usize = 40;

pub(crate) struct Client<'a> {
    stage: &'a Stage<'a>,
    /// Who the client is, in stories and in the trace.
    pub name: String,
    patience: Duration,
    /// The open connection to each node, indexed by [`NodeId`].
    connections: Vec<Option<Connection<'a>>>,
    /// What the next statements are for. It is recorded with each complaint.
    pub access: Access,
    /// Picks the statements that are sent as prepared statements. If it is `None`, all are sent as text.
    preparing: Option<Rng>,
}

struct Connection<'a> {
    session: Session<'a>,
    database: Option<String>,
    /// When the last statement that was answered began.
    worked: Duration,
}

impl<'a> Stage<'a> {
    pub fn client(&'a self, patience: Duration) -> Client<'a> {
        let connections = self.nodes().map(|_| None).collect();
        let name = CHECKER.to_owned();
        Client { stage: self, name, patience, connections, access: Access::Other, preparing: None }
    }

    /// Records that the reply which `node` has just given breaks `promise`.
    pub fn violate_by_reply(
        &self,
        promise: &'static str,
        evidence: String,
        node: NodeId,
        reply: String,
    ) {
        let now = self.world.now();
        let entry = self.recorder.read(|story| story.entry(EntryKind::Reply, node, now, reply));
        self.recorder.violate(Violation::new(promise, evidence, now).telling([entry]));
    }

    /// Records a failed request. A checker later requires a cause for it.
    pub fn complain(
        &self,
        client: &str,
        node: NodeId,
        started: Duration,
        request: &str,
        trouble: Trouble,
    ) {
        let ended = self.world.now();
        let request = request.to_owned();
        let access = Access::Other;
        let client = client.to_owned();
        self.recorder.complain(Complaint {
            node,
            started,
            ended,
            client,
            request,
            access,
            trouble,
        });
    }
}

impl Client<'_> {
    pub fn named(self, name: &str) -> Self {
        Client { name: name.to_owned(), ..self }
    }

    /// Makes the client send a share of its later statements as prepared statements.
    pub fn prepare_some(&mut self, name: &str) {
        self.preparing = Some(self.stage.rng(&format!("{name} prepares")));
    }

    /// Runs a statement, connecting first if need be. A failure within a transaction ends both the
    /// transaction and the connection.
    pub async fn query(&mut self, node: NodeId, sql: &str) -> Result<Reply, ClientError> {
        self.query_expecting(node, sql, None).await
    }

    /// Like [`Client::query`], but an error with the number `expected` is not recorded as a complaint, and
    /// leaves the connection and its transaction open.
    pub async fn query_expecting(
        &mut self,
        node: NodeId,
        sql: &str,
        expected: Option<u16>,
    ) -> Result<Reply, ClientError> {
        let world = self.stage.world;
        let started = self.stage.world.now();
        let mut connection = match self.connections[node.0].take() {
            Some(open) => open,
            None => {
                let opened =
                    Session::open_as(world, node, Caller::Named(&self.name), self.patience).await;
                if let Err(failure @ ClientError::Lost(_)) = &opened {
                    self.complain(node, started, started, sql, failure);
                }
                Connection { session: opened?, database: None, worked: started }
            }
        };
        let prepares = self.preparing.as_mut().is_some_and(|rng| rng.percent(PREPARED_PERCENT));
        let protocol = if prepares { Protocol::Binary } else { Protocol::Text };
        let result = connection.session.query_by(protocol, sql).await;
        let is_usable = match &result {
            Ok(_) => true,
            Err(ClientError::Server { code, .. }) if Some(*code) == expected => true,
            Err(_) if connection.session.is_locked_out() => false,
            Err(failure) => {
                self.complain(node, connection.worked, started, sql, failure);
                matches!(failure, ClientError::Server { code: READ_ONLY, .. })
                    && !connection.session.is_in_transaction()
            }
        };
        connection.worked = started;
        self.connections[node.0] = is_usable.then_some(connection);
        result
    }

    /// The cells of a statement's answer, row after row.
    pub async fn cells(&mut self, node: NodeId, sql: &str) -> Result<Vec<String>, ClientError> {
        Ok(self.query(node, sql).await?.rows.concat())
    }

    pub async fn log_position(&mut self, node: NodeId) -> Result<u64, ClientError> {
        let cells = self.cells(node, "SELECT @@log_position").await?;
        Ok(cells.concat().parse().expect("a position is a number"))
    }

    /// Makes `database` the current one on the connection to `node`.
    pub async fn enter(&mut self, node: NodeId, database: &str) -> Result<(), ClientError> {
        let current = self.connections[node.0].as_ref().and_then(|it| it.database.as_deref());
        if current != Some(database) {
            let entered = self.query(node, &format!("USE {}", quote_name(database))).await;
            for connection in self.connections[node.0].iter_mut() {
                connection.database = entered.is_ok().then(|| database.to_owned());
            }
            entered?;
        }
        Ok(())
    }

    pub fn hang_up(&mut self, node: NodeId) {
        self.connections[node.0] = None;
    }

    fn complain(
        &self,
        node: NodeId,
        worked: Duration,
        started: Duration,
        sql: &str,
        failure: &ClientError,
    ) {
        let ended = self.stage.world.now();
        let trouble = match failure {
            ClientError::Server { code, message } => {
                Trouble::Error(Message::coded(Code::Mysql(*code), message))
            }
            ClientError::Lost(_) if ended - started >= self.patience => Trouble::TimedOut,
            ClientError::Lost(_) => Trouble::Disconnected { worked },
        };
        let request = sql.to_owned();
        let access = self.access;
        let client = self.name.clone();
        self.stage.recorder.complain(Complaint {
            node,
            started,
            ended,
            client,
            request,
            access,
            trouble,
        });
    }
}
