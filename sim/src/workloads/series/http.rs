//! The workload's HTTP requests. A request that fails is recorded in the story, as a complaint.

use std::time::Duration;

use serde_json::Value as Json;

use crate::client::{self, Caller, ClientError, Response};
use crate::stage::{CHECKER, Stage};
use crate::story::{Code, Message, NodeId, Trouble};

const PATIENCE: Duration = Duration::from_secs(8);

pub(super) async fn send(
    stage: &Stage<'_>,
    client: &str,
    node: NodeId,
    line: &str,
    headers: &[String],
    body: &str,
) -> Result<Response, ClientError> {
    let started = stage.world.now();
    let response =
        client::request_as(stage.world, node, Caller::Named(client), line, headers, body, PATIENCE)
            .await;
    response.inspect_err(|_| {
        let is_late = stage.world.now() - started >= PATIENCE;
        let trouble =
            if is_late { Trouble::TimedOut } else { Trouble::Disconnected { worked: started } };
        stage.complain(client, node, started, line, trouble);
    })
}

#[derive(Clone, Copy)]
pub(super) enum Language {
    Influxql,
    Sql,
}

/// Sends a statement to `/query`. It is not URL-encoded, so it must have no `&`, `+` or `%`.
pub(super) async fn query(
    stage: &Stage<'_>,
    client: &str,
    node: NodeId,
    database: &str,
    language: Language,
    statement: &str,
) -> Result<Response, ClientError> {
    let choice = match language {
        Language::Influxql => "",
        Language::Sql => "&language=sql",
    };
    let line = format!("POST /query?db={database}&epoch=ns{choice}");
    send(stage, client, node, &line, &[], &format!("q={statement}")).await
}

/// Reads one of the routes under `/internal/sync`.
pub(crate) async fn fetch(stage: &Stage<'_>, node: NodeId, what: &str) -> Result<Json, String> {
    let started = stage.world.now();
    let line = format!("GET /internal/sync/{what}");
    let response =
        send(stage, CHECKER, node, &line, &[], "").await.map_err(|failure| failure.to_string())?;
    if response.status != 200 {
        stage.complain(CHECKER, node, started, &line, Trouble::Error(response.message()));
        return Err(response.body);
    }
    serde_json::from_str(&response.body).map_err(|error| error.to_string())
}

impl Response {
    pub(super) fn message(&self) -> Message {
        Message::coded(Code::Http(self.status), self.body.trim())
    }
}
