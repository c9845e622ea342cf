//! An operator's SQL and HTTP calls, and whether they end as the scenario says.

use std::time::Duration;
use tokio::sync::Mutex;

use toml::Value;

use super::connection::{NamedConnections, StepConnection};
use super::{AS_SCRIPTED, CALL_PATIENCE, Stage};
use crate::client::{self, Caller, ClientError, Reply};
use crate::credentials::ROOT;
use crate::scenario::{HttpCall, Span, SqlCall};
use crate::story::{
    Answer, Call, Code, EventKind, Message, NodeId, Order, Output, Printed, Story, Table,
    Violation, rows_in_words,
};

const RETRY_INTERVAL: Duration = Duration::from_millis(100);

/// One try at a call: each request with its answer, and how the last differs from the expected.
struct Attempt {
    answers: Vec<(String, Answer)>,
    mismatch: Option<String>,
    /// Each statement that returned a result, with that result.
    tables: Vec<(String, Table)>,
}

impl<'a> Stage<'a> {
    /// Runs statements that the simulated operator needs and no step contains. Returns the last answer.
    pub async fn intervene(&self, node: NodeId, sql: &[String]) -> Answer {
        let call = SqlCall { sql: sql.to_vec(), any_outcome: true, ..SqlCall::default() };
        self.call_sql(None, node, &call, &NamedConnections::default()).await;
        let last = |story: &Story| {
            story
                .calls()
                .filter(|(event, _)| event.node == node)
                .last()
                .map(|(_, call)| call.answer.clone())
        };
        self.recorder.read(last).expect("a call is recorded")
    }

    pub(super) async fn call_sql(
        &self,
        step: Option<usize>,
        node: NodeId,
        call: &SqlCall,
        connections: &NamedConnections<'a>,
    ) {
        let named = call.connection.as_ref().map(|name| connections.get(name, node));
        self.retry_until_expected(step, node, call.within, call.any_outcome, async || {
            let own = Mutex::new(StepConnection::new(node));
            let mut connection = named.as_deref().unwrap_or(&own).lock().await;
            let mut answers = Vec::new();
            let mut tables = Vec::new();
            let mut reply = Reply::default();
            for sql in &call.sql {
                let answer;
                (answer, reply) = match self.ask(&mut connection, step, call, sql).await {
                    Ok(answered) => answered,
                    Err(failure) => (failure.into(), Reply::default()),
                };
                // A change of role answers with a row that says no more than its `ok` does.
                if !reply.columns.is_empty() && Order::all_in(sql).is_empty() {
                    tables.push((sql.clone(), Table::new(&reply.columns, &reply.rows)));
                }
                let failed = matches!(answer, Answer::Error(_) | Answer::Silence(_));
                answers.push((sql.clone(), answer));
                if failed && answers.len() < call.sql.len() {
                    connection.abandon(&call.sql[answers.len()..]);
                    let mismatch = Some("expected success".to_owned());
                    return Attempt { answers, mismatch, tables };
                }
            }
            let mismatch =
                answers.last().and_then(|(_, answer)| mismatch(call, answer, &reply.rows));
            Attempt { answers, mismatch, tables }
        })
        .await;
    }

    pub(super) async fn call_http(&self, step: usize, node: NodeId, call: &HttpCall) {
        self.retry_until_expected(Some(step), node, call.within, call.any_outcome, async || {
            let body = call.body.as_deref().unwrap_or_default();
            let witness = self
                .witness(Some(step).filter(|_| call.http.starts_with("POST /write")), node)
                .await;
            let response = client::request_as(
                self.world,
                node,
                http_caller(call),
                &call.http,
                &call.headers,
                body,
                CALL_PATIENCE,
            )
            .await;
            let response = response.map(|response| (response.status, response.body));
            if let Some(witness) = witness.filter(|_| matches!(response, Ok((200..=299, _)))) {
                self.note_commit(witness, format!("`{}` with `{body}`", call.http)).await;
            }
            let statuses = call.status.map_or(200..=299, |status| status..=status);
            let phrase = call.contains.as_deref().unwrap_or_default();
            let mismatch = match &response {
                _ if let Some(barred) = call.not_status => response
                    .as_ref()
                    .is_ok_and(|(status, _)| *status == barred)
                    .then(|| format!("expected any status but {barred}")),
                Ok((status, body)) if statuses.contains(status) => (!body.contains(phrase))
                    .then(|| format!("expected a body with `{phrase}`, got `{body}`")),
                _ => Some(format!("expected status {}", statuses.start())),
            };
            let answer = match response {
                Ok((200..=299, _)) => Answer::Done,
                Ok((status, body)) => {
                    Answer::Error(Message::coded(Code::Http(status), body.trim()))
                }
                Err(failure) => failure.into(),
            };
            Attempt { answers: vec![(call.http.clone(), answer)], mismatch, tables: Vec::new() }
        })
        .await;
    }

    async fn retry_until_expected(
        &self,
        step: Option<usize>,
        node: NodeId,
        within: Option<Span>,
        any_outcome: bool,
        attempt: impl AsyncFn() -> Attempt,
    ) {
        let deadline = self.world.now() + within.unwrap_or_default().0;
        let mut told = Vec::new();
        loop {
            let call_start = self.call_start(node);
            let Attempt { answers, mismatch, tables } = attempt().await;
            let started = call_start.time;
            let (calm, in_reach) = self.conditions(node, &call_start);
            // A retry is recorded only if its answers differ from those of the previous attempt.
            if answers != told {
                for (request, answer) in answers.iter().cloned() {
                    let call = Call::new(step, started, request, answer);
                    self.record(
                        node,
                        EventKind::Call(Call { calm, in_reach: in_reach.clone(), ..call }),
                    );
                }
                told = answers;
            }
            let time = self.world.now();
            if mismatch.is_some() && time < deadline {
                self.world.sleep(RETRY_INTERVAL).await;
                continue;
            }
            for (request, table) in tables.into_iter().filter(|_| step.is_some()) {
                let printed = Printed::Table(table);
                self.recorder.note_output(Output { time, node, request, printed });
            }
            if let Some((mismatch, (request, answer))) = mismatch.zip(told.last())
                && !any_outcome
            {
                let evidence = format!("`{request}` on {}: {answer}; {mismatch}", self.name(node));
                self.recorder.violate(Violation::new(AS_SCRIPTED, evidence, time));
            }
            return;
        }
    }

    async fn ask(
        &self,
        connection: &mut StepConnection<'a>,
        step: Option<usize>,
        call: &SqlCall,
        sql: &str,
    ) -> Result<(Answer, Reply), ClientError> {
        let reply = connection.run(self, step, call, sql).await?;
        if reply.warnings == 0 {
            return Ok((Answer::Done, reply));
        }
        let answer = match connection.warnings().await {
            Ok(text) => Answer::Warning(text.into()),
            Err(failure) => {
                Answer::Silence(format!("it gave a warning that could not be read: {failure}"))
            }
        };
        Ok((answer, reply))
    }
}

impl From<ClientError> for Answer {
    fn from(failure: ClientError) -> Answer {
        match failure {
            ClientError::Server { code, message } => {
                Answer::Error(Message::coded(Code::Mysql(code), message))
            }
            ClientError::Lost(reason) => Answer::Silence(reason),
        }
    }
}

/// Who sends an HTTP step's request. If the step names no user and expects a refusal, the request goes
/// without credentials.
fn http_caller(call: &HttpCall) -> Caller<'_> {
    match Caller::of_step(&call.user, &call.password) {
        Caller::Simulator if call.status.is_some_and(|it| client::REFUSALS.contains(&it)) => {
            Caller::User { name: ROOT, password: Some("") }
        }
        caller => caller,
    }
}

fn mismatch(call: &SqlCall, answer: &Answer, rows: &[Vec<String>]) -> Option<String> {
    match (answer, &call.error, &call.warning) {
        (Answer::Error(error), Some(phrase), _) if error.to_string().contains(phrase) => {
            return None;
        }
        (_, Some(phrase), _) => return Some(format!("expected an error with `{phrase}`")),
        (Answer::Warning(warning), _, Some(phrase)) if warning.text.contains(phrase) => {}
        (_, _, Some(phrase)) => return Some(format!("expected a warning with `{phrase}`")),
        (Answer::Done, ..) => {}
        _ => return Some("expected success with no warning".to_owned()),
    }
    let cell = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let expected = call.rows.as_ref()?.iter().map(|row| row.iter().map(cell).collect());
    let expected: Vec<Vec<String>> = expected.collect();
    (expected != rows)
        .then(|| format!("expected {}, got {}", rows_in_words(&expected), rows_in_words(rows)))
}
