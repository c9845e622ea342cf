//! The writers, which keep the history as they go.

use std::time::Duration;

use super::history::WalletChange;
use super::sql::{self, Lock};
use super::{CREW, Ledger, Write, WriteId, WriteOutcome};
use crate::client::{ClientError, Reply};
use crate::stage::{Client, OUTCOME_UNKNOWN, Pace, UNKNOWN_DATABASE, UNKNOWN_TABLE};
use crate::story::{Access, NodeId, rows_in_words};

const NULL_REFUSED: u16 = 1048;
const DUPLICATE_KEY: u16 = 1062;

/// The longest pause between a locking read and its write. It is well below the shortest
/// `idle_lock_timeout_ms` that is generated.
const THINKING: Duration = Duration::from_millis(40);

const TRUNCATES: &str = "TRUNCATE removes the rows before it, and none after it";

pub(super) struct Writer<'a> {
    ledger: &'a Ledger<'a>,
    pub client: Client<'a>,
    pace: Pace<'a>,
}

#[derive(Clone, Copy)]
enum Shape {
    /// One entry, in a statement of its own.
    Append,
    /// An entry and two changes of balances, which the server works out.
    Long,
    /// The client works a balance out from what it has read under a lock.
    Locking(Lock),
}

impl<'a> Writer<'a> {
    pub fn new(ledger: &'a Ledger<'a>, name: &str, patience: Duration) -> Writer<'a> {
        Writer { ledger, client: ledger.client(name, patience), pace: ledger.pace(name) }
    }

    /// Writes until the timeline ends. A writer stays with a node until a write fails there, so a deposed
    /// primary keeps its clients. Now and then a writer moves to a random node, so that a second primary
    /// gets clients too.
    pub async fn keep_writing(mut self, index: usize) {
        let mut place = index;
        let nodes = &self.ledger.workload_nodes.writable;
        let mut failures = 0;
        let hard_sql = self.ledger.stage.scenario.workload.hard_sql;
        while self.ledger.stage.await_turn(CREW, index).await {
            let rng = &mut self.pace.rng;
            if rng.percent(5) {
                place = rng.below(nodes.len());
            }
            let database = rng.below(self.ledger.databases());
            let node = nodes[place % nodes.len()];
            let result = match rng.below(200) {
                0..5 if hard_sql => self.change_schema(node, database).await,
                5 if hard_sql => self.truncate(node, database).await,
                6..20 if hard_sql => {
                    let lock = *rng.pick(&Lock::ALL);
                    self.write(node, database, Shape::Locking(lock)).await.map(drop)
                }
                0..60 => self.write(node, database, Shape::Long).await.map(drop),
                _ => self.append(node, database).await.map(drop),
            };
            failures = if result.is_ok() { 0 } else { failures + 1 };
            place += usize::from(result.is_err());
            if result.is_err() && !hard_sql {
                // A promotion would close the idle connection, and the writer would then pass the new primary by.
                // That is worth testing, but not in a run that measures the time without writes.
                self.client.hang_up(node);
            }
            if !(1..nodes.len()).contains(&failures) {
                self.pace.rest().await;
            }
        }
    }

    /// Commits one entry by itself.
    pub async fn append(&mut self, node: NodeId, database: usize) -> Result<WriteId, ClientError> {
        self.write(node, database, Shape::Append).await
    }

    /// Runs one transaction. If the schema is missing, this creates it and tries again, like an application
    /// that migrates on start.
    async fn write(
        &mut self,
        node: NodeId,
        database: usize,
        shape: Shape,
    ) -> Result<WriteId, ClientError> {
        match self.record_write(node, database, shape).await {
            Err(ClientError::Server { code: UNKNOWN_DATABASE | UNKNOWN_TABLE, .. }) => {
                self.client.access = Access::Other;
                let name = sql::database_name(database);
                self.client.query(node, &format!("CREATE DATABASE IF NOT EXISTS {name}")).await?;
                self.client.enter(node, &name).await?;
                let hard_sql = self.ledger.stage.scenario.workload.hard_sql;
                self.run(node, sql::schema(hard_sql, self.ledger.has_wallets())).await?;
                self.record_write(node, database, shape).await
            }
            other => other,
        }
    }

    async fn record_write(
        &mut self,
        node: NodeId,
        database: usize,
        shape: Shape,
    ) -> Result<WriteId, ClientError> {
        self.client.access = Access::Write(database);
        self.client.enter(node, &sql::database_name(database)).await?;
        let Ledger { stage, history, .. } = self.ledger;
        let id = WriteId(history.borrow().writes.len());
        let mut write = Write::new(&self.client.name, node, database, stage.world.now());
        history.borrow_mut().writes.push(write.clone());
        let result = self.transact(id, &mut write, shape).await;
        write.ended = stage.world.now();
        if let Err(failure) = &result {
            write.reply = format!("gets {}", failure.as_reply());
        }
        history.borrow_mut().writes[id.0] = write.clone();
        if write.outcome == WriteOutcome::Acknowledged {
            stage.recorder.note_acknowledgement(node, write.started..=write.ended);
        }
        if let Shape::Locking(_) = shape {
            // Closing the connection releases its locks and resets its session settings.
            self.client.hang_up(node);
        }
        let is_in_doubt = matches!(result, Err(ClientError::Server { code: OUTCOME_UNKNOWN, .. }));
        let may_retry = is_in_doubt && write.outcome == WriteOutcome::Unknown;
        if may_retry && self.pace.rng.percent(50) && self.retry(id, &write).await? {
            let ended = stage.world.now();
            let outcome = WriteOutcome::Acknowledged;
            let reply = format!("retries and finds it done, after it first {}", write.reply);
            history.borrow_mut().writes[id.0] = Write { ended, outcome, reply, ..write };
            return Ok(id);
        }
        result.map(|()| id)
    }

    /// Retries a write whose outcome is unknown, and returns whether the write now counts as acknowledged.
    ///
    /// A write "that fails or changes nothing still waits for the acknowledgement policy, since it may be
    /// the retry of one that timed out". So a retry that finds the entry already there acknowledges the
    /// original write.
    async fn retry(&mut self, id: WriteId, write: &Write) -> Result<bool, ClientError> {
        let node = write.node;
        let fails_if_done = self.pace.rng.percent(50);
        self.client.enter(node, &sql::database_name(write.database)).await?;
        let sql = sql::look_for(id, fails_if_done);
        match self.client.query_expecting(node, &sql, Some(NULL_REFUSED)).await {
            Err(ClientError::Server { code: NULL_REFUSED, .. }) => Ok(fails_if_done),
            other => other.map(|_| !fails_if_done),
        }
    }

    async fn transact(
        &mut self,
        id: WriteId,
        write: &mut Write,
        shape: Shape,
    ) -> Result<(), ClientError> {
        let node = write.node;
        let workload = &self.ledger.stage.scenario.workload;
        let is_large = self.pace.rng.percent(10);
        let append =
            sql::append(id, if is_large { workload.row_bytes } else { workload.row_bytes / 10 });
        write.request = match shape {
            Shape::Append => format!("`{append}`"),
            Shape::Long => format!("a transaction with `{append}` and other changes"),
            Shape::Locking(_) => {
                format!("a transaction with a locking read, an update and `{append}`")
            }
        };
        let last = match shape {
            Shape::Append => &append,
            Shape::Long => {
                self.work_at_length(id, write, &append).await?;
                match self.pace.rng.below(25) {
                    0 => {
                        write.reply = "rolls it back".to_owned();
                        return self.client.query(node, "ROLLBACK").await.map(drop);
                    }
                    1 => {
                        write.reply = "hangs up before its `COMMIT`".to_owned();
                        self.client.hang_up(node);
                        return Ok(());
                    }
                    _ => "COMMIT",
                }
            }
            Shape::Locking(lock) => {
                self.read_and_write(id, write, lock).await?;
                self.client.query(node, &append).await?;
                "COMMIT"
            }
        };
        let result = self.client.query(node, last).await;
        write.reply = "gets ok".to_owned();
        write.outcome = match &result {
            Ok(_) => WriteOutcome::Acknowledged,
            Err(error) => WriteOutcome::of_failed_commit(error),
        };
        result.map(drop)
    }

    async fn work_at_length(
        &mut self,
        id: WriteId,
        write: &mut Write,
        append: &str,
    ) -> Result<(), ClientError> {
        let node = write.node;
        write.accounts = (0..2).map(|_| self.pace.rng.below(sql::ACCOUNTS)).collect();
        self.run(node, ["BEGIN", append, &sql::mix_balance(id, write.accounts[0])]).await?;
        if self.ledger.stage.scenario.workload.hard_sql {
            for sql in sql::hard(id, &mut self.pace.rng) {
                let expected = sql::is_meant_to_fail(&sql).then_some(DUPLICATE_KEY);
                match self.client.query_expecting(node, &sql, expected).await {
                    Err(ClientError::Server { code, .. }) if Some(code) == expected => {}
                    Ok(reply) if sql::draws_ticket(&sql) => {
                        write.ticket = Some(reply.last_insert_id)
                    }
                    other => drop(other?),
                }
            }
        }
        if self.ledger.has_wallets() {
            let change = *write.wallet.insert(WalletChange::draw(&mut self.pace.rng));
            self.client.query(node, &change.sql(id)).await?;
        }
        self.client.query(node, &sql::mix_balance(id, write.accounts[1])).await.map(drop)
    }

    /// Reads a balance under a lock, and writes a new balance computed from it. If another write gets in
    /// between, the balance no longer follows from the ledger.
    async fn read_and_write(
        &mut self,
        id: WriteId,
        write: &mut Write,
        lock: Lock,
    ) -> Result<(), ClientError> {
        let node = write.node;
        let account = self.pace.rng.below(sql::ACCOUNTS);
        write.accounts = vec![account];
        let reply = self.run(node, lock.read_balance(account)).await?;
        let balance = reply.rows.concat().concat().parse().unwrap_or_default();
        self.ledger.stage.world.sleep(self.pace.rng.up_to(THINKING)).await;
        let set = sql::set_balance(account, sql::mixed_balance(balance, id));
        self.client.query(node, &set).await.map(drop)
    }

    async fn change_schema(&mut self, node: NodeId, database: usize) -> Result<(), ClientError> {
        let unique = self.begin_schema_change(node, database).await?;
        let statements = sql::schema_change(unique, &mut self.pace.rng);
        match self.run(node, statements).await {
            Err(ClientError::Server { code: UNKNOWN_DATABASE | UNKNOWN_TABLE, .. }) => Ok(()),
            other => other.map(drop),
        }
    }

    async fn truncate(&mut self, node: NodeId, database: usize) -> Result<(), ClientError> {
        let unique = self.begin_schema_change(node, database).await?;
        let rows = self.run(node, sql::truncation(unique)).await?.rows;
        if rows.concat() != sql::AFTER_TRUNCATION {
            let stage = self.ledger.stage;
            let rows = rows_in_words(&rows);
            let evidence =
                format!("{} shows {rows} after a `TRUNCATE` and one insert", stage.name(node));
            let reply = format!(
                "{} gets {rows} for `{}`",
                self.client.name,
                sql::truncation(unique).join("; ")
            );
            stage.violate_by_reply(TRUNCATES, evidence, node, reply);
        }
        Ok(())
    }

    /// Enters the database for a schema change, and returns a number that no other change has.
    async fn begin_schema_change(
        &mut self,
        node: NodeId,
        database: usize,
    ) -> Result<usize, ClientError> {
        self.client.access = Access::Other;
        self.client.enter(node, &sql::database_name(database)).await?;
        let changes = &self.ledger.schema_changes;
        Ok(changes.replace(changes.get() + 1))
    }

    /// Returns the last statement's reply.
    async fn run(
        &mut self,
        node: NodeId,
        statements: impl IntoIterator<Item: AsRef<str>>,
    ) -> Result<Reply, ClientError> {
        let mut reply = Reply::default();
        for sql in statements {
            reply = self.client.query(node, sql.as_ref()).await?;
        }
        Ok(reply)
    }
}
