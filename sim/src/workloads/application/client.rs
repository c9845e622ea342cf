//! One of an application's clients.

use std::collections::BTreeMap;
use std::time::Duration;

use super::record::{Execution, Proof};
use super::{ApplicationWorkload, CREW, FIRST_UNIQUE};
use crate::client::{ClientError, Reply, Session};
use crate::scenario::{Draw, OnUnknown, Template, Transaction};
use crate::sql_tokens::{Literal, Verb};
use crate::stage::{OUTCOME_UNKNOWN, Pace, READ_ONLY, UNKNOWN_DATABASE, UNKNOWN_TABLE};
use crate::story::{Code, Message, NodeId, Trouble};
use crate::workloads::ledger::{Write, WriteOutcome};

/// The mean pause before a client looks for the primary again, or repeats a transaction.
const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// The errors that come from the state of the cluster. A checker requires a cause for each.
const CLUSTER_ERRORS: [u16; 4] = [OUTCOME_UNKNOWN, READ_ONLY, 1317, 3024];
/// The other errors after which a pool gives its connection up: too many connections, an error with no
/// number of its own, and a session that was idle for too long.
const SERVER_ERRORS: [u16; 3] = [1040, 1105, 4031];
/// The errors of a statement that no data could make valid: its syntax, or what it names.
const INVALID: [u16; 10] =
    [UNKNOWN_DATABASE, UNKNOWN_TABLE, 1052, 1054, 1064, 1136, 1193, 1235, 1305, 1582];

type Values = BTreeMap<String, Literal>;

pub(super) struct ApplicationClient<'a, 'b> {
    workload: &'b ApplicationWorkload<'a>,
    name: String,
    pace: Pace<'a>,
    connection: Option<(NodeId, Session<'a>)>,
}

/// Why a try did not commit.
enum Failure {
    Request {
        sql: String,
        error: ClientError,
    },
    /// A statement found no row, and a later one needs a value from it.
    NoRow(String),
    /// The application's file is wrong.
    Invalid(String),
}

/// One try at a transaction.
struct Try<'t> {
    transaction: &'t Transaction,
    values: Values,
    /// The parameters for which a statement has found no row, each with that statement.
    missing: BTreeMap<String, String>,
    has_written: bool,
    has_sent_commit: bool,
    /// The `kept` query, if it has found a row within the transaction.
    proof: Option<Proof>,
}

impl<'a, 'b> ApplicationClient<'a, 'b> {
    pub fn new(workload: &'b ApplicationWorkload<'a>, index: usize) -> ApplicationClient<'a, 'b> {
        let name = format!("{} client {index}", workload.application.database);
        let pace = workload.stage.pace(&name, CREW);
        ApplicationClient { workload, name, pace, connection: None }
    }

    pub async fn run(mut self, index: usize) {
        while self.workload.stage.await_turn(CREW, index).await && self.connect().await {
            let kind = self.pick();
            self.execute(kind).await;
            self.pace.rest().await;
        }
    }

    /// Connects to the primary unless the client has a connection. Returns `false` if the run ends first.
    async fn connect(&mut self) -> bool {
        let workload = self.workload;
        while !workload.stage.is_over() && !workload.is_invalid.get() {
            if self.connection.is_none() {
                self.connection = workload.connect(&self.name).await;
            }
            if self.connection.is_some() {
                return true;
            }
            self.pause().await;
        }
        false
    }

    async fn pause(&mut self) {
        self.workload.stage.rest(self.pace.rng.up_to(2 * RETRY_PAUSE)).await;
    }

    fn pick(&mut self) -> usize {
        let weights = self.workload.application.transactions.iter().map(|it| it.weight as usize);
        let mut left = self.pace.rng.below(weights.clone().sum());
        let is_passed =
            |weight: &usize| left.checked_sub(*weight).map(|rest| left = rest).is_some();
        weights.take_while(is_passed).count()
    }

    fn draw(&mut self, draw: &Draw) -> Literal {
        match draw {
            Draw::Range(range) => {
                let offset = self.pace.rng.below(range.end.abs_diff(range.start) as usize);
                Literal::integer(range.start.wrapping_add_unsigned(offset as u64))
            }
            Draw::OneOf(choices) => self.pace.rng.pick(choices).clone(),
            Draw::Unique => Literal::integer(self.workload.next_unique()),
        }
    }

    /// Runs one transaction with fresh values, and repeats it for as long as `on_unknown` says.
    async fn execute(&mut self, kind: usize) {
        let workload = self.workload;
        let transaction = &workload.application.transactions[kind];
        let draws = transaction.draws.iter();
        let drawn = Values::from_iter(draws.map(|(name, draw)| (name.clone(), self.draw(draw))));
        let uniques = drawn.iter().filter(|(name, _)| transaction.draws[*name] == Draw::Unique);
        let uniques = uniques.map(|(_, value)| value.as_str().to_owned()).collect();
        let place = workload.record.borrow().executions.len();
        let execution = Execution { kind, tries: Vec::new(), uniques, proof: None };
        workload.record.borrow_mut().executions.push(execution);

        let mut is_in_doubt = false;
        let mut is_provable = false;
        let result = loop {
            let (node, _) = *self.connection.as_ref().expect("it has connected");
            let mut attempt = Try::new(transaction, drawn.clone());
            let mut write = Write::new(&self.name, node, 0, workload.stage.world.now());
            let result = async {
                if !is_in_doubt {
                    is_provable = self.is_provable(&attempt).await?;
                }
                self.transact(&mut attempt).await
            };
            let result = result.await;
            write.ended = workload.stage.world.now();
            write.request = attempt.describe(is_in_doubt);
            (write.outcome, write.reply) = attempt.conclude(&result);
            let has_effect = attempt.has_written || attempt.proof.is_some();
            is_in_doubt |= has_effect && write.outcome == WriteOutcome::Unknown;
            {
                let record = &mut *workload.record.borrow_mut();
                record.counts[kind].proven += usize::from(attempt.proof.is_some());
                let execution = &mut record.executions[place];
                execution.tries.extend(has_effect.then(|| record.commits.add(write)));
                if result.is_ok() || attempt.proof.is_some() {
                    execution.proof = attempt.proof.filter(|_| is_provable);
                }
            }
            let Err(failure) = result else { break Ok(attempt.has_written) };
            self.recover(transaction, &failure).await;
            // An error that comes from the statement itself is the answer to a retry too.
            let repeats = is_in_doubt
                && transaction.on_unknown == OnUnknown::Retry
                && self.connection.is_none();
            if !repeats {
                break Err(failure);
            }
            self.pause().await;
            if !self.connect().await {
                break Err(failure);
            }
        };
        workload.record.borrow_mut().count(
            kind,
            result.as_ref().err().map(Failure::describe),
            is_in_doubt,
        );
        // Looking right after each commit finds a state that the next one mends.
        if let (Ok(true), Some((node, session))) = (result, &mut self.connection)
            && workload.ask_never(session, *node).await.is_err()
        {
            self.connection = None;
        }
    }

    /// Whether `kept` can prove anything. It cannot if it finds a row before the transaction has run.
    async fn is_provable(&mut self, attempt: &Try<'_>) -> Result<bool, Failure> {
        let Some(kept) = &attempt.transaction.kept else { return Ok(false) };
        let null = Literal::null();
        let sql = kept.bind(|name| attempt.values.get(name).or(Some(&null)));
        Ok(self.ask(&sql.expect("each has a value")).await?.rows.is_empty())
    }

    async fn transact(&mut self, attempt: &mut Try<'_>) -> Result<(), Failure> {
        let transaction = attempt.transaction;
        self.send("BEGIN").await?;
        for (index, statement) in transaction.statements.iter().enumerate() {
            let sql = statement.bind(|name| attempt.values.get(name));
            let sql = sql.map_err(|name| attempt.lack(name))?;
            let reply = self.send(&sql).await?;
            attempt.has_written |= reply.has_changed_rows(Verb::of(&sql));
            for (place, column) in reply.columns.iter().enumerate() {
                if transaction.needs_after(index, column) {
                    attempt.take(column, reply.first_row.get(place), &sql);
                }
            }
        }
        if let Some(kept) = &transaction.kept {
            match kept.bind(|name| attempt.values.get(name)).map_err(|name| attempt.lack(name)) {
                Ok(sql) => {
                    let is_found = !self.ask(&sql).await?.rows.is_empty();
                    attempt.proof = is_found.then(|| Proof { sql, control: attempt.control(kept) });
                }
                Err(Failure::NoRow(_)) => {}
                Err(invalid) => return Err(invalid),
            }
        }
        attempt.has_sent_commit = true;
        self.send("COMMIT").await.map(drop)
    }

    /// Sends one of the application's own requests, from where its clients are.
    async fn send(&mut self, sql: &str) -> Result<Reply, Failure> {
        let world = self.workload.stage.world;
        world.sleep(self.workload.application.distance).await;
        let result = self.ask(sql).await;
        world.sleep(self.workload.application.distance).await;
        result
    }

    async fn ask(&mut self, sql: &str) -> Result<Reply, Failure> {
        let stage = self.workload.stage;
        let (node, session) = self.connection.as_mut().expect("it has connected");
        let started = stage.world.now();
        session.query(sql).await.map_err(|error| {
            if let ClientError::Server { code, message } = &error
                && CLUSTER_ERRORS.contains(code)
            {
                let trouble = Trouble::Error(Message::coded(Code::Mysql(*code), message));
                stage.complain(&self.name, *node, started, sql, trouble);
            }
            Failure::Request { sql: sql.to_owned(), error }
        })
    }

    /// Rolls back. If the node has failed the client, that is done by hanging up.
    async fn recover(&mut self, transaction: &Transaction, failure: &Failure) {
        let (is_invalid, leaves) = match failure {
            Failure::Request { error: ClientError::Server { code, .. }, .. } => (
                INVALID.contains(code),
                CLUSTER_ERRORS.contains(code) || SERVER_ERRORS.contains(code),
            ),
            Failure::Request { error: ClientError::Lost(_), .. } => (false, true),
            Failure::NoRow(_) => (false, false),
            Failure::Invalid(_) => (true, false),
        };
        if is_invalid {
            let why = format!("transaction `{}`: {}", transaction.name, failure.describe());
            self.workload.reject(why);
        }
        if leaves || self.send("ROLLBACK").await.is_err() {
            self.connection = None;
        }
    }
}

impl<'t> Try<'t> {
    fn new(transaction: &'t Transaction, values: Values) -> Try<'t> {
        let missing = BTreeMap::new();
        Try {
            transaction,
            values,
            missing,
            has_written: false,
            has_sent_commit: false,
            proof: None,
        }
    }

    /// Takes the value that `sql` has read for a parameter, if it has found a row.
    fn take(&mut self, name: &str, value: Option<&Literal>, sql: &str) {
        self.values.remove(name);
        match value {
            Some(value) => drop(self.values.insert(name.to_owned(), value.clone())),
            None => drop(self.missing.insert(name.to_owned(), sql.to_owned())),
        }
    }

    /// The [control](Proof::control) of `kept`, all of whose values the try has.
    fn control(&self, kept: &Template) -> String {
        let undrawn = Literal::integer(FIRST_UNIQUE - 1);
        let control = kept.bind(|name| match self.transaction.draws.get(name) {
            Some(Draw::Unique) => Some(&undrawn),
            _ => self.values.get(name),
        });
        control.expect("`kept` has been bound before")
    }

    fn lack(&self, name: &str) -> Failure {
        match self.missing.get(name) {
            Some(sql) => Failure::NoRow(sql.clone()),
            None => Failure::Invalid(format!(
                "`:{name}` is not in `draw`, and no earlier statement returns such a column"
            )),
        }
    }

    fn describe(&self, is_retry: bool) -> String {
        let values = self.values.iter().map(|(name, it)| format!("{name} = {}", it.as_str()));
        let again = if is_retry { " again" } else { "" };
        let with = if self.values.is_empty() { "" } else { " with " };
        format!("{}{again}{with}{}", self.transaction.name, Vec::from_iter(values).join(", "))
    }

    /// The outcome, and the reply in words.
    fn conclude(&self, result: &Result<(), Failure>) -> (WriteOutcome, String) {
        match result {
            Ok(()) => (WriteOutcome::Acknowledged, "gets ok".to_owned()),
            Err(Failure::Request { sql, error }) => {
                let outcome = match self.has_sent_commit {
                    true => WriteOutcome::of_failed_commit(error),
                    false => WriteOutcome::Refused,
                };
                (outcome, format!("gets {} for `{sql}`", error.as_reply()))
            }
            Err(failure) => (WriteOutcome::Refused, format!("rolls back: {}", failure.describe())),
        }
    }
}

impl Failure {
    fn describe(&self) -> String {
        match self {
            Failure::Request { sql, error } => format!("{} for `{sql:.200}`", error.as_reply()),
            Failure::NoRow(sql) => format!("no row for `{sql:.200}`"),
            Failure::Invalid(why) => why.clone(),
        }
    }
}
