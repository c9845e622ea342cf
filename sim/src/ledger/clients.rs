//! The writers and readers, which keep the history as they go.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use xxhash_rust::xxh3::Xxh3;

use super::{Complaint, Fate, History, Read, Write, WriteId, sql};
use crate::client::{Failure, Reply, Session};
use crate::dice::Dice;
use crate::stage::{Cue, Stage};
use crate::story::NodeId;

pub(crate) const UNKNOWN_DATABASE: u16 = 1049;
pub(crate) const UNKNOWN_TABLE: u16 = 1146;
pub(super) const OUTCOME_UNKNOWN: u16 = 1180;
pub(super) const READ_ONLY: u16 = 1290;
const DUPLICATE_KEY: u16 = 1062;

/// Longer than the default acknowledgement timeout, so that writers get to see its error.
const WRITER_PATIENCE: Duration = Duration::from_secs(7);
const READER_PATIENCE: Duration = Duration::from_secs(2);
const FLURRY_OPERATIONS: usize = 3;

pub(crate) struct Ledger<'a> {
    pub stage: &'a Stage<'a>,
    pub history: RefCell<History>,
    databases: usize,
    schema_changes: Cell<usize>,
}

impl<'a> Ledger<'a> {
    pub fn new(stage: &'a Stage<'a>) -> Ledger<'a> {
        Ledger { databases: stage.scenario.workload.databases.get(), ..Ledger::absent(stage) }
    }

    /// For a run whose source takes no SQL writes. Its clients only look.
    pub fn absent(stage: &'a Stage<'a>) -> Ledger<'a> {
        Ledger { stage, history: RefCell::default(), databases: 0, schema_changes: Cell::new(0) }
    }

    pub fn databases(&self) -> std::ops::Range<usize> {
        0..self.databases
    }

    /// The scenario's writers, which try the nodes in `writable`, and its readers, which try all.
    pub fn clients(&'a self, writable: &'a [NodeId]) -> Vec<LocalBoxFuture<'a, ()>> {
        let workload = &self.stage.scenario.workload;
        let writers = (0..workload.writers).map(|index| {
            let client = self.client(&format!("writer {index}"), WRITER_PATIENCE);
            client.keep_writing(writable, index).boxed_local()
        });
        let readers = (0..workload.readers).map(|index| {
            self.client(&format!("reader {index}"), READER_PATIENCE).keep_reading().boxed_local()
        });
        writers.chain(readers).collect()
    }

    pub fn client(&'a self, name: &str, patience: Duration) -> Client<'a> {
        let sessions = self.stage.nodes().map(|_| None).collect();
        Client { ledger: self, dice: self.stage.dice(name), patience, sessions, hurried: 0 }
    }
}

pub(crate) struct Client<'a> {
    ledger: &'a Ledger<'a>,
    dice: Dice,
    patience: Duration,
    /// For each node, a connection and the database that it uses.
    sessions: Vec<Option<(Session<'a>, Option<usize>)>>,
    /// How many operations to make before the next rest.
    hurried: usize,
}

impl Client<'_> {
    /// A writer stays with a node until it fails there, so a deposed primary keeps its clients. Now
    /// and then one strays, which is how a second primary gets some too.
    async fn keep_writing(mut self, nodes: &[NodeId], mut place: usize) {
        let mut failures = 0;
        while !self.ledger.stage.is_over() {
            if self.dice.percent(5) {
                place = self.dice.below(nodes.len());
            }
            let database = self.dice.below(self.ledger.databases().len());
            let node = nodes[place % nodes.len()];
            let hard_sql = self.ledger.stage.scenario.workload.hard_sql;
            let result = match self.dice.below(100) {
                0..2 if hard_sql => self.change_schema(node, database).await,
                0..30 => self.write(node, database, true).await.map(drop),
                _ => self.append(node, database).await.map(drop),
            };
            failures = if result.is_ok() { 0 } else { failures + 1 };
            place += usize::from(result.is_err());
            if !(1..nodes.len()).contains(&failures) {
                self.rest().await;
            }
        }
    }

    async fn keep_reading(mut self) {
        while !self.ledger.stage.is_over() {
            let node = NodeId(self.dice.below(self.sessions.len()));
            let database = self.dice.below(self.ledger.databases().len());
            let deep = self.ledger.stage.scenario.workload.hard_sql && self.dice.percent(5);
            let _kept_as_a_complaint = self.read(node, database, deep).await;
            self.rest().await;
        }
    }

    async fn rest(&mut self) {
        if self.hurried > 0 {
            self.hurried -= 1;
            return;
        }
        let duration = self.dice.up_to(2 * self.ledger.stage.scenario.workload.rest.0);
        if self.ledger.stage.rest(duration).await == Cue::Flurry {
            self.hurried = self.dice.below(FLURRY_OPERATIONS);
        }
    }

    /// Runs a statement, connecting first if need be. A failure within a transaction ends both the
    /// transaction and the connection, unless it is the duplicate key that some are meant to meet.
    pub async fn query(&mut self, node: NodeId, sql: &str) -> Result<Reply, Failure> {
        let world = self.ledger.stage.world;
        let (mut session, database) = match self.sessions[node.0].take() {
            Some(open) => open,
            None => (Session::open(world, node, self.patience).await?, None),
        };
        let result = session.query(sql).await;
        let is_usable = match &result {
            Ok(_) => true,
            Err(Failure::Server { code: DUPLICATE_KEY, .. }) if sql::is_meant_to_fail(sql) => true,
            Err(Failure::Server { code, message }) => {
                let (sql, code, message) = (sql.to_owned(), *code, message.clone());
                let complaint = Complaint { node, time: world.now(), sql, code, message };
                self.ledger.history.borrow_mut().complaints.push(complaint);
                code == READ_ONLY && !session.is_in_transaction()
            }
            Err(Failure::Lost(_)) => false,
        };
        let database = database.filter(|_| !sql.starts_with("USE "));
        self.sessions[node.0] = is_usable.then_some((session, database));
        result
    }

    async fn enter(&mut self, node: NodeId, database: usize) -> Result<(), Failure> {
        if self.sessions[node.0].as_ref().is_none_or(|(_, used)| *used != Some(database)) {
            self.query(node, &format!("USE {}", sql::database_name(database))).await?;
            self.sessions[node.0].iter_mut().for_each(|(_, used)| *used = Some(database));
        }
        Ok(())
    }

    /// Commits one entry by itself.
    pub async fn append(&mut self, node: NodeId, database: usize) -> Result<WriteId, Failure> {
        self.write(node, database, false).await
    }

    /// Like an application that migrates on start, this creates the schema where it finds none.
    async fn write(
        &mut self,
        node: NodeId,
        database: usize,
        long: bool,
    ) -> Result<WriteId, Failure> {
        match self.record_write(node, database, long).await {
            Err(Failure::Server { code: UNKNOWN_DATABASE | UNKNOWN_TABLE, .. }) => {
                for sql in sql::schema(database, self.ledger.stage.scenario.workload.hard_sql) {
                    self.query(node, &sql).await?;
                }
                self.record_write(node, database, long).await
            }
            other => other,
        }
    }

    async fn record_write(
        &mut self,
        node: NodeId,
        database: usize,
        long: bool,
    ) -> Result<WriteId, Failure> {
        self.enter(node, database).await?;
        let Ledger { stage, history, .. } = self.ledger;
        let (id, started) = (WriteId(history.borrow().writes.len()), stage.world.now());
        let (fate, accounts) = (Fate::Refused, Vec::new());
        let mut write =
            Write { node, database, started, ended: started, fate, accounts, ticket: None };
        history.borrow_mut().writes.push(write.clone());
        let result = self.transact(id, &mut write, long).await;
        history.borrow_mut().writes[id.0] = Write { ended: stage.world.now(), ..write };
        result.map(|()| id)
    }

    async fn transact(
        &mut self,
        id: WriteId,
        write: &mut Write,
        long: bool,
    ) -> Result<(), Failure> {
        let (node, workload) = (write.node, &self.ledger.stage.scenario.workload);
        let most_bytes =
            if self.dice.percent(10) { workload.row_bytes } else { workload.row_bytes / 10 };
        let mut last = sql::append(id, most_bytes);
        if long {
            write.accounts = (0..2).map(|_| self.dice.below(sql::ACCOUNTS)).collect();
            for sql in ["BEGIN", &last, &sql::stir(id, write.accounts[0])] {
                self.query(node, sql).await?;
            }
            if workload.hard_sql {
                self.work_hard(id, write).await?;
            }
            self.query(node, &sql::stir(id, write.accounts[1])).await?;
            match self.dice.below(25) {
                0 => return self.query(node, "ROLLBACK").await.map(drop),
                1 => {
                    self.sessions[node.0] = None;
                    return Ok(());
                }
                _ => last = "COMMIT".to_owned(),
            }
        }
        let result = self.query(node, &last).await;
        write.fate = match &result {
            Ok(_) => Fate::Acknowledged,
            Err(Failure::Lost(_) | Failure::Server { code: OUTCOME_UNKNOWN, .. }) => Fate::Unknown,
            Err(Failure::Server { .. }) => Fate::Refused,
        };
        result.map(drop)
    }

    async fn work_hard(&mut self, id: WriteId, write: &mut Write) -> Result<(), Failure> {
        for sql in sql::hard(id, &mut self.dice) {
            match self.query(write.node, &sql).await {
                Err(Failure::Server { code: DUPLICATE_KEY, .. }) if sql::is_meant_to_fail(&sql) => {
                }
                Ok(reply) if sql::draws_ticket(&sql) => write.ticket = Some(reply.last_insert_id),
                other => drop(other?),
            }
        }
        Ok(())
    }

    async fn change_schema(&mut self, node: NodeId, database: usize) -> Result<(), Failure> {
        self.enter(node, database).await?;
        let unique = self.ledger.schema_changes.replace(self.ledger.schema_changes.get() + 1);
        for sql in sql::schema_change(unique, &mut self.dice) {
            match self.query(node, &sql).await {
                Err(Failure::Server { code: UNKNOWN_DATABASE | UNKNOWN_TABLE, .. }) => break,
                other => other?,
            };
        }
        Ok(())
    }

    /// Reads a ledger. A deep read keeps its snapshot for a while, and then hashes the other tables.
    pub async fn read(
        &mut self,
        node: NodeId,
        database: usize,
        deep: bool,
    ) -> Result<Vec<WriteId>, Failure> {
        let Ledger { stage, history, .. } = self.ledger;
        let started = stage.world.now();
        let (entries, balances, digest) = (Vec::new(), None, None);
        let mut read = Read { node, database, started, ended: started, entries, balances, digest };
        let row = async {
            self.enter(node, database).await?;
            if deep {
                self.query(node, "BEGIN").await?;
            }
            self.query(node, sql::READ).await
        };
        match row.await {
            Ok(reply) => parse_ledger(&reply, &mut read),
            Err(Failure::Server { code: UNKNOWN_DATABASE | UNKNOWN_TABLE, .. }) => {}
            Err(failure) => return Err(failure),
        }
        read.ended = stage.world.now();
        let (entries, index) = (read.entries.clone(), history.borrow().reads.len());
        let has_schema = read.balances.is_some();
        history.borrow_mut().reads.push(read);
        if deep && has_schema {
            let digest = self.digest(node).await?;
            history.borrow_mut().reads[index].digest = Some(digest);
        }
        Ok(entries)
    }

    async fn digest(&mut self, node: NodeId) -> Result<u64, Failure> {
        self.rest().await;
        let mut digest = Xxh3::new();
        for table in sql::HARD_TABLES {
            let reply = self.query(node, &format!("SELECT * FROM {table}")).await?;
            digest.update(format!("{:?}", reply.rows).as_bytes());
        }
        self.query(node, "COMMIT").await?;
        Ok(digest.digest())
    }
}

/// What cannot be parsed becomes a value that no write accounts for, so the checkers report it.
fn parse_ledger(reply: &Reply, read: &mut Read) {
    let list = |column: usize| {
        let cell = reply.rows.first().and_then(|row| row.get(column));
        cell.map_or("?", String::as_str).split(',').filter(|item| *item != "NULL")
    };
    read.entries =
        list(0).map(|entry| WriteId::parse(entry).unwrap_or(WriteId(usize::MAX))).collect();
    read.balances = Some(list(1).map(|balance| balance.parse().unwrap_or(u64::MAX)).collect());
}
