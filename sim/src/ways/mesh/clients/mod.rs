//! The workload. Writers send points, deletes and drops to any node; readers watch the queues.
//!
//! Every write has one point of its own, in `receipts`, and a few that others write too.

mod keeper;

use std::cell::RefCell;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use serde_json::Value as Json;
use toml::Table;

use super::history::{Cell, Complaint, DISPUTED, Effect, History, Operation, Outcome};
use super::{MEMBER_KEY, knob, queues};
use crate::client::{self, Failure, Response};
use crate::dice::Dice;
use crate::scenario::{Action, setting};
use crate::stage::{Cue, Stage};
use crate::story::NodeId;

const PATIENCE: Duration = Duration::from_secs(8);
const HOSTS: [&str; 4] = ["", "x", "y", "z"];
const TIMES: usize = 6;
const LINES_TYPE: &str = "Content-Type: application/vnd.hyperbytedb.replicate+line.v1";
const ORDINARY_REFUSALS: [&str; 7] = [
    "Unknown database",
    "read only",
    "outcome is unknown",
    "is stopping",
    r#"has no tag \"host\""#,
    "has not caught up with a majority",
    "retention policy not found",
];

pub(crate) struct Clients<'a> {
    pub stage: &'a Stage<'a>,
    pub members: Vec<NodeId>,
    pub(super) history: RefCell<History>,
    configs: Vec<Table>,
}

/// How a write is sent.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Route {
    Write,
    Replicate { sync: bool },
}

impl<'a> Clients<'a> {
    pub fn new(stage: &'a Stage<'a>) -> Clients<'a> {
        let (members, configs) = (stage.scenario.nodes_with(MEMBER_KEY), stage.scenario.configs());
        Clients { stage, members, history: RefCell::default(), configs }
    }

    pub fn all(&self) -> Vec<LocalBoxFuture<'_, ()>> {
        let workload = &self.stage.scenario.workload;
        let writers = (0..workload.writers).map(|index| self.writer(index).boxed_local());
        let readers = (0..workload.readers).map(|index| self.reader(index).boxed_local());
        let has_keeper = workload.hard_sql && workload.writers > 0;
        writers.chain(readers).chain(has_keeper.then(|| keeper::run(self).boxed_local())).collect()
    }

    async fn writer(&self, index: usize) {
        let (stage, workload) = (self.stage, &self.stage.scenario.workload);
        let mut dice = stage.dice(&format!("writer {index}"));
        loop {
            let burst = match stage.rest(dice.up_to(2 * workload.rest.0)).await {
                Cue::Over => return,
                Cue::Rested => 1,
                Cue::Flurry => 3,
            };
            for _ in 0..burst {
                let (node, database) = (
                    *dice.pick(&self.members),
                    format!("db{}", dice.below(workload.databases.get())),
                );
                match dice.below(200) {
                    0..30 if workload.hard_sql => self.remove(node, &database, &mut dice).await,
                    30..36 if workload.hard_sql => self.meddle(node, &database, &mut dice).await,
                    _ => drop(self.write(node, &database, &mut dice).await),
                }
            }
        }
    }

    async fn reader(&self, index: usize) {
        let (stage, mut dice) = (self.stage, self.stage.dice(&format!("reader {index}")));
        while stage.rest(dice.up_to(10 * stage.scenario.workload.rest.0)).await != Cue::Over {
            let _down = self.manifest(*dice.pick(&self.members)).await;
        }
    }

    /// Every manifest that is fetched is checked.
    pub async fn manifest(&self, node: NodeId) -> Result<Json, String> {
        let manifest = self.fetch(node, "manifest").await?;
        let (name, now) = (self.stage.name(node), self.stage.world.now());
        self.stage.report([queues::check(name, &self.configs[node.0], &manifest, now)]);
        Ok(manifest)
    }

    pub async fn fetch(&self, node: NodeId, what: &str) -> Result<Json, String> {
        match self.send(node, &format!("GET /internal/sync/{what}"), &[], "").await {
            Ok(Response { status: 200, body, .. }) => {
                serde_json::from_str(&body).map_err(|error| error.to_string())
            }
            Ok(Response { body, .. }) => Err(body),
            Err(failure) => Err(failure.to_string()),
        }
    }

    async fn send(
        &self,
        node: NodeId,
        line: &str,
        headers: &[String],
        body: &str,
    ) -> Result<Response, Failure> {
        client::request(self.stage.world, node, line, headers, body, PATIENCE).await
    }

    /// Sends a statement that has no `&`, `+` or `%`.
    pub async fn query(
        &self,
        node: NodeId,
        database: &str,
        statement: &str,
    ) -> Result<Response, Failure> {
        self.send(
            node,
            &format!("POST /query?db={database}&epoch=ns"),
            &[],
            &format!("q={statement}"),
        )
        .await
    }

    /// Enters an operation whose outcome is still open, and returns its number.
    fn begin(&self, node: NodeId, database: &str, effect: Effect, text: &str) -> usize {
        let operations = &mut self.history.borrow_mut().operations;
        let (database, text, started) =
            (database.to_owned(), text.to_owned(), self.stage.world.now());
        operations.push(Operation {
            node,
            database,
            effect,
            text,
            started,
            ended: None,
            outcome: Outcome::Unknown,
            may_be_partial: false,
        });
        operations.len() - 1
    }

    fn end(&self, number: usize, outcome: Outcome) {
        let operation = &mut self.history.borrow_mut().operations[number];
        (operation.outcome, operation.ended) = (outcome, Some(self.stage.world.now()));
    }

    fn complain(&self, node: NodeId, request: &str, Response { status, body, .. }: &Response) {
        let text = format!("`{request:.200}` got status {status}: {}", body.trim());
        self.history.borrow_mut().complaints.push(Complaint {
            node,
            time: self.stage.world.now(),
            text,
        });
    }

    /// How many peers the node's config promises, whoever is active.
    fn promised_peers(&self, node: NodeId) -> usize {
        let config = &self.configs[node.0];
        let waits = setting(config, "cluster.replication.mode")
            .is_some_and(|mode| mode.as_str() == Some("sync_quorum"));
        knob(config, "replication.min_acks").filter(|_| waits).unwrap_or(0) as usize
    }

    /// Whether it was acknowledged.
    pub async fn write(&self, node: NodeId, database: &str, dice: &mut Dice) -> bool {
        let number = self.history.borrow().operations.len();
        let cells = self.draw_cells(node, database, number, dice);
        let padding = "p".repeat(dice.below(self.stage.scenario.workload.row_bytes + 1));
        let lines: String = cells.iter().map(|cell| line(cell, number)).collect();
        let body = format!("{lines}padding text=\"{padding}\" {}", number % 8);
        let route = if dice.percent(15) {
            Route::Replicate { sync: dice.percent(50) }
        } else {
            Route::Write
        };
        self.begin(node, database, Effect::Write(cells), &lines);
        self.history.borrow_mut().operations[number].may_be_partial = route == Route::Write;
        let response = match route {
            Route::Write => {
                self.send(node, &format!("POST /write?db={database}"), &[], &body).await
            }
            Route::Replicate { sync } => {
                let headers = [
                    LINES_TYPE.to_owned(),
                    format!("X-Hyperbytedb-DB: {database}"),
                    format!("X-Hyperbytedb-Sync: {sync}"),
                ];
                self.send(node, "POST /internal/replicate", &headers, &body).await
            }
        };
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
            (Route::Write, 204, Some(peers)) if peers >= self.promised_peers(node) => {
                Outcome::Acknowledged { peers }
            }
            (Route::Replicate { sync: true }, 200, _) => Outcome::Acknowledged { peers: 0 },
            (Route::Replicate { sync: false }, 204, _) => return false,
            (Route::Write, 504, Some(_)) => Outcome::Unknown,
            // Until it is upgraded, a node refuses the whole write for one line.
            (Route::Write, 400, None)
                if response.body.contains(DISPUTED)
                    && self.has_step(|action| *action == Action::Upgrade {}) =>
            {
                Outcome::Refused
            }
            (_, 404 | 503, _) => Outcome::Refused,
            _ => {
                self.complain(node, &lines, &response);
                Outcome::Unknown
            }
        };
        self.end(number, outcome);
        if response.status == 404 {
            self.order(node, database, &format!("CREATE DATABASE {database}")).await;
        }
        matches!(outcome, Outcome::Acknowledged { .. })
    }

    fn draw_cells(
        &self,
        node: NodeId,
        database: &str,
        number: usize,
        dice: &mut Dice,
    ) -> Vec<Cell> {
        let cell = |measurement: &str, host: &str, time: usize, field: String, kind: &str| Cell {
            database: database.to_owned(),
            measurement: measurement.to_owned(),
            host: host.to_owned(),
            time: time as i64,
            field,
            kind: kind.to_owned(),
        };
        let mut cells = vec![cell("receipts", "", number, "number".into(), "integer")];
        for _ in 0..dice.below(5) {
            let (host, time) = (dice.pick(&HOSTS), dice.below(TIMES));
            cells.push(cell("cpu", host, time, dice.pick(&["a", "b", "c"]).to_string(), "integer"));
        }
        if self.stage.scenario.workload.hard_sql && dice.percent(20) {
            // A new field every few seconds, so that there is always one whose type is still open.
            let field = format!("f{}", self.stage.world.now().as_secs() / 8);
            let (host, kind) = (dice.pick(&HOSTS), ["integer", "float", "string"][node.0 % 3]);
            cells.push(cell(DISPUTED, host, dice.below(TIMES), field, kind));
        }
        cells
    }

    async fn remove(&self, node: NodeId, database: &str, dice: &mut Dice) {
        let measurement = dice.pick(&["cpu", "cpu", DISPUTED]).to_string();
        let (host, from) = (dice.pick(&HOSTS).to_string(), dice.below(TIMES) as i64);
        let to = from + dice.below(TIMES) as i64;
        let delete = format!("DELETE FROM {measurement} WHERE time >= {from} AND time <= {to}");
        let (statement, measurement, host, times) = match dice.below(40) {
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
        let number =
            self.begin(node, database, Effect::Remove { measurement, host, times }, &statement);
        match self.order(node, database, &statement).await {
            Some(true) => {
                self.end(number, Outcome::Acknowledged { peers: self.promised_peers(node) })
            }
            Some(false) => self.end(number, Outcome::Unknown),
            None => {}
        }
    }

    /// Policies, expiry and accounts. They are outside the model, but the nodes must agree on them.
    async fn meddle(&self, node: NodeId, database: &str, dice: &mut Dice) {
        let (user, seconds) = (dice.below(2), 1 + dice.below(4));
        let statement = match dice.below(6) {
            0 => format!("CREATE USER IF NOT EXISTS user{user}"),
            1 => format!("DROP USER IF EXISTS user{user}"),
            2 => format!("DROP RETENTION POLICY brief{seconds} ON {database}"),
            _ => {
                format!("CREATE RETENTION POLICY brief{seconds} ON {database} DURATION {seconds}s")
            }
        };
        self.order(node, database, &statement).await;
        let line = format!("POST /write?db={database}&rp=brief{seconds}");
        let _any_outcome = self.send(node, &line, &[], "fleeting value=1").await;
    }

    fn has_step(&self, is_meant: fn(&Action) -> bool) -> bool {
        self.stage.scenario.timeline.iter().any(|step| is_meant(&step.action))
    }

    /// Whether the statement succeeded; `None` if there was no answer.
    async fn order(&self, node: NodeId, database: &str, statement: &str) -> Option<bool> {
        let response = self.query(node, database, statement).await.ok()?;
        let succeeded = response.status == 200 && !response.body.contains("\"error\"");
        let says = |phrase: &&str| response.body.contains(phrase);
        let is_ordinary = ORDINARY_REFUSALS.iter().any(says)
            || (says(&"nothing can be removed for now")
                && self.has_step(|action| matches!(action, Action::Clock { .. })));
        if !succeeded && !is_ordinary {
            self.complain(node, statement, &response);
        }
        Some(succeeded)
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
