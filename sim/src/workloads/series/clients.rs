//! The writers, which send points, deletes and drops to any node.
//!
//! Every write has one point of its own, in the measurement `receipts`, and a few points that other writes
//! overwrite.

use super::http::Language;
use serde_json::Value as Json;
use understudy::notices::Notice;

use super::history::{Cell, DISPUTED, Exchange, OperationOutcome, SeriesEffect, SeriesOperation};
use super::{CREW, Series, http};
use crate::client::Response;
use crate::rng::Rng;
use crate::stage::WakeReason;
use crate::story::{AckMode, MinAcks, NodeId, Trouble};

/// These would be one value under MySQL's default collation. As tags, they must stay apart.
const HOSTS: [&str; 4] = ["", "e", "E", "é"];
const TIMES: usize = 6;
const LINES_TYPE: &str = "Content-Type: application/vnd.hyperbytedb.replicate+line.v1";
/// The errors that a statement gets if other clients have dropped what it names, or have not created it
/// yet.
const NOT_THERE: [Notice; 3] = [Notice::UnknownDatabase, Notice::UnknownTag, Notice::UnknownPolicy];

/// How a write is sent.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Route {
    Write,
    Replicate { sync: bool },
}

/// How a statement ended.
pub(super) struct OrderEnding {
    /// `None` if no answer came.
    pub succeeded: Option<bool>,
    pub reply: String,
}

impl Series<'_> {
    pub(super) async fn keep_writing(&self, index: usize) {
        let stage = self.stage;
        let workload = &self.stage.scenario.workload;
        let client = &format!("writer {index}");
        let mut rng = stage.rng(client);
        while stage.await_turn(CREW, index).await {
            let burst = match stage.rest(rng.up_to(2 * CREW(stage.load()).rest)).await {
                WakeReason::Over => return,
                WakeReason::Rested => 1,
                WakeReason::Flurry => 3,
            };
            for _ in 0..burst {
                let node = *rng.pick(self.members());
                let database = format!("db{}", rng.below(workload.databases.get()));
                match rng.below(200) {
                    0..30 if workload.hard_sql => {
                        self.remove(client, node, &database, &mut rng).await
                    }
                    30..36 if workload.hard_sql => {
                        self.change_policies_and_accounts(client, node, &database, &mut rng).await
                    }
                    _ => drop(self.write(client, node, &database, true, &mut rng).await),
                }
            }
        }
    }

    /// Enters an operation whose outcome is still open, and returns its number.
    fn begin(
        &self,
        client: &str,
        node: NodeId,
        database: &str,
        effect: SeriesEffect,
        request: String,
    ) -> usize {
        let operations = &mut self.history.borrow_mut().operations;
        operations.push(SeriesOperation {
            node,
            database: database.to_owned(),
            effect,
            exchange: Exchange { client: client.to_owned(), request, reply: None },
            started: self.stage.world.now(),
            ended: None,
            outcome: OperationOutcome::Unknown,
            may_be_partial: false,
        });
        operations.len() - 1
    }

    fn note_reply(&self, number: usize, reply: String) {
        let exchange = &mut self.history.borrow_mut().operations[number].exchange;
        exchange.reply = Some((self.stage.world.now(), reply));
    }

    fn end(&self, number: usize, outcome: OperationOutcome) {
        let operation = &mut self.history.borrow_mut().operations[number];
        operation.outcome = outcome;
        operation.ended = Some(self.stage.world.now());
    }

    /// How many peers must have an operation by the node's config, however many peers are active.
    fn promised_peers(&self, node: NodeId) -> usize {
        let policy = self.stage.topology[node].cluster.replication;
        match (policy.mode, policy.min_acks) {
            (Some(AckMode::SyncQuorum), MinAcks::Count(count)) => count,
            _ => 0,
        }
    }

    /// Sends one write, and returns whether it was acknowledged. With `may_replicate`, it sometimes goes to
    /// `/internal/replicate`, as the writes of other systems do.
    pub(super) async fn write(
        &self,
        client: &str,
        node: NodeId,
        database: &str,
        may_replicate: bool,
        rng: &mut Rng,
    ) -> bool {
        let number = self.history.borrow().operations.len();
        let cells = self.draw_cells(node, database, number, rng);
        let padding = "p".repeat(rng.below(self.stage.scenario.workload.row_bytes + 1));
        let lines: String = cells.iter().map(|cell| line(cell, number)).collect();
        let body = format!("{lines}padding text=\"{padding}\" {}", number % 8);
        let route = if may_replicate && rng.percent(15) {
            Route::Replicate { sync: rng.percent(50) }
        } else {
            Route::Write
        };
        let (target, headers) = match route {
            Route::Write => (format!("POST /write?db={database}"), Vec::new()),
            Route::Replicate { sync } => {
                let headers = vec![
                    LINES_TYPE.to_owned(),
                    format!("X-Hyperbytedb-DB: {database}"),
                    format!("X-Hyperbytedb-Sync: {sync}"),
                ];
                ("POST /internal/replicate".to_owned(), headers)
            }
        };
        let request = format!("`{target}` with `{}`", lines.trim_end());
        self.begin(client, node, database, SeriesEffect::Write(cells), request);
        self.history.borrow_mut().operations[number].may_be_partial = route == Route::Write;
        let started = self.stage.world.now();
        let response = http::send(self.stage, client, node, &target, &headers, &body).await;
        self.note_reply(number, Response::in_words(&response));
        let Ok(response) = response else { return false };
        let peers = response.header("x-understudy-acks").and_then(|peers| peers.parse().ok());
        let is_partial = (route, response.status) == (Route::Write, 400)
            && response.body.contains(DISPUTED)
            && response.body.contains("dropped=1");
        let status = if is_partial { 204 } else { response.status };
        if status == 204 {
            self.history.borrow_mut().operations[number].settle_dispute(is_partial);
        }
        let outcome = match (route, status, peers) {
            (Route::Write, 204, Some(peers)) => {
                self.history.borrow_mut().receipts.push((number, peers));
                OperationOutcome::Acknowledged { peers }
            }
            (Route::Replicate { sync: true }, 200, _) => {
                OperationOutcome::Acknowledged { peers: 0 }
            }
            (Route::Replicate { sync: false }, 204, _) => return false,
            // A node on the previous release refuses the whole write if one line has the wrong type.
            (Route::Write, 400, None)
                if response.body.contains(DISPUTED) && self.stage.world.has_old_nodes() =>
            {
                OperationOutcome::Refused
            }
            (_, 404, _) => OperationOutcome::Refused,
            _ => {
                self.stage.complain(
                    client,
                    node,
                    started,
                    &lines,
                    Trouble::Error(response.message()),
                );
                if status == 503 { OperationOutcome::Refused } else { OperationOutcome::Unknown }
            }
        };
        self.end(number, outcome);
        if response.status == 404 {
            self.order(client, node, database, &format!("CREATE DATABASE {database}")).await;
        }
        matches!(outcome, OperationOutcome::Acknowledged { .. })
    }

    fn draw_cells(&self, node: NodeId, database: &str, number: usize, rng: &mut Rng) -> Vec<Cell> {
        let cell = |measurement: &str, host: &str, time: usize, field: String, kind: &str| Cell {
            database: database.to_owned(),
            measurement: measurement.to_owned(),
            host: host.to_owned(),
            time: time as i64,
            field,
            kind: kind.to_owned(),
        };
        let mut cells = vec![cell("receipts", "", number, "number".into(), "integer")];
        for _ in 0..rng.below(5) {
            let host = rng.pick(&HOSTS);
            let time = rng.below(TIMES);
            cells.push(cell("cpu", host, time, rng.pick(&["a", "b", "c"]).to_string(), "integer"));
        }
        if self.stage.scenario.workload.hard_sql && rng.percent(20) {
            // Use a new field every few seconds, so that there is always a field whose type is not yet
            // fixed.
            let field = format!("f{}", self.stage.world.now().as_secs() / 8);
            let host = rng.pick(&HOSTS);
            let kind = ["integer", "float", "string"][node.0 % 3];
            cells.push(cell(DISPUTED, host, rng.below(TIMES), field, kind));
        }
        cells
    }

    async fn remove(&self, client: &str, node: NodeId, database: &str, rng: &mut Rng) {
        let measurement = rng.pick(&["cpu", "cpu", DISPUTED]).to_string();
        let host = rng.pick(&HOSTS).to_string();
        let from = rng.below(TIMES) as i64;
        let to = from + rng.below(TIMES) as i64;
        let delete = format!("DELETE FROM {measurement} WHERE time >= {from} AND time <= {to}");
        let (statement, measurement, host, times) = match rng.below(40) {
            0 => (format!("DROP DATABASE {database}"), None, None, None),
            1..7 => (format!("DROP MEASUREMENT {measurement}"), Some(measurement), None, None),
            7..16 => (delete, Some(measurement), None, Some(from..=to)),
            _ => (
                format!("{delete} AND host = '{host}'"),
                Some(measurement),
                Some(host),
                Some(from..=to),
            ),
        };
        let effect = SeriesEffect::Remove { measurement, host, times };
        let number =
            self.begin(client, node, database, effect, format!("`{statement}` in {database}"));
        let OrderEnding { succeeded, reply } = self.order(client, node, database, &statement).await;
        self.note_reply(number, reply);
        match succeeded {
            Some(true) => self
                .end(number, OperationOutcome::Acknowledged { peers: self.promised_peers(node) }),
            Some(false) => self.end(number, OperationOutcome::Unknown),
            None => {}
        }
    }

    /// Changes retention policies and accounts, and writes points that soon expire. The checkers do not
    /// model these, but the nodes must agree on them.
    async fn change_policies_and_accounts(
        &self,
        client: &str,
        node: NodeId,
        database: &str,
        rng: &mut Rng,
    ) {
        let user = rng.below(2);
        let seconds = 1 + rng.below(4);
        let statement = match rng.below(6) {
            0 => format!("CREATE USER IF NOT EXISTS user{user}"),
            1 => format!("DROP USER IF EXISTS user{user}"),
            2 => format!("DROP RETENTION POLICY brief{seconds} ON {database}"),
            _ => {
                format!("CREATE RETENTION POLICY brief{seconds} ON {database} DURATION {seconds}s")
            }
        };
        self.order(client, node, database, &statement).await;
        let line = format!("POST /write?db={database}&rp=brief{seconds}");
        let _any_outcome =
            http::send(self.stage, client, node, &line, &[], "fleeting value=1").await;
    }

    /// Runs a statement.
    pub(super) async fn order(
        &self,
        client: &str,
        node: NodeId,
        database: &str,
        statement: &str,
    ) -> OrderEnding {
        let started = self.stage.world.now();
        // Only SQL has these statements about accounts, and only in InfluxQL is a missing tag empty. The
        // others mean the same in both languages.
        let is_sql = statement.contains(" USER ")
            || !statement.ends_with("= ''") && started.as_millis().is_multiple_of(2);
        let language = if is_sql { Language::Sql } else { Language::Influxql };
        let response = http::query(self.stage, client, node, database, language, statement).await;
        let reply = Response::in_words(&response);
        let Ok(response) = response else { return OrderEnding { succeeded: None, reply } };
        let answer: Json = serde_json::from_str(&response.body).unwrap_or_default();
        let succeeded = response.status == 200 && answer["results"][0]["error"].is_null();
        let message = response.message();
        if !succeeded && !NOT_THERE.into_iter().any(|notice| message.says(notice)) {
            self.stage.complain(client, node, started, statement, Trouble::Error(message));
        }
        OrderEnding { succeeded: Some(succeeded), reply }
    }
}

fn line(Cell { measurement, host, time, field, kind, .. }: &Cell, number: usize) -> String {
    let tags = if host.is_empty() { String::new() } else { format!(",host={host}") };
    let value = match kind.as_str() {
        "integer" => format!("{number}i"),
        "float" => number.to_string(),
        _ => format!("\"{number}\""),
    };
    format!("{measurement}{tags} {field}={value} {time}\n")
}
