//! The readers, which ask every node that has the ledger.

use std::time::Duration;

use xxhash_rust::xxh3::Xxh3;

use super::{Ledger, Read, WriteId, sql, wallets};
use crate::client::{ClientError, Reply};
use crate::stage::{Client, Pace, UNKNOWN_DATABASE, UNKNOWN_TABLE};
use crate::story::{Access, NodeId};

pub(super) struct Reader<'a> {
    ledger: &'a Ledger<'a>,
    client: Client<'a>,
    pace: Pace<'a>,
}

impl<'a> Reader<'a> {
    pub fn new(ledger: &'a Ledger<'a>, name: &str, patience: Duration) -> Reader<'a> {
        let mut client = ledger.client(name, patience);
        client.access = Access::Read;
        Reader { ledger, client, pace: ledger.pace(name) }
    }

    pub async fn keep_reading(mut self) {
        let ledger = self.ledger;
        let may_confirm = |node| {
            ledger.workload_nodes.writable.contains(&node) && ledger.stage.topology[node].may_vote()
        };
        while !ledger.stage.is_over() {
            let rng = &mut self.pace.rng;
            let node = *rng.pick(&ledger.workload_nodes.holders);
            let database = rng.below(ledger.databases());
            let _kept_as_a_complaint = match rng.below(100) {
                0..5 if ledger.stage.scenario.workload.hard_sql => {
                    self.read_deeply(node, database).await
                }
                5..35 if ledger.databases() > 1 => self.read_two(node, database).await,
                35..75 if may_confirm(node) => self.read_linearizably(node, database).await,
                _ => read(ledger, &mut self.client, node, database).await.map(drop),
            };
            self.pace.rest().await;
        }
    }

    /// Reads the ledger in a transaction, keeps that snapshot for a while, and then reads the other tables
    /// in it.
    async fn read_deeply(&mut self, node: NodeId, database: usize) -> Result<(), ClientError> {
        let Some(place) = self.begin_with(node, database).await? else { return Ok(()) };
        self.pace.rest().await;
        let mut digest = Xxh3::new();
        let has_wallets = self.ledger.has_wallets();
        for table in sql::HARD_TABLES.into_iter().chain(has_wallets.then_some("wallets")) {
            let reply = self.client.query(node, &format!("SELECT * FROM {table}")).await?;
            digest.update(format!("{:?}", reply.rows).as_bytes());
        }
        let mut rows = Vec::new();
        for sql in wallets::READS.into_iter().filter(|_| has_wallets) {
            rows.extend(self.client.query(node, sql).await?.rows);
        }
        self.client.query(node, "COMMIT").await?;
        let read = &mut self.ledger.history.borrow_mut().reads[place];
        read.digest = Some(digest.digest());
        read.wallets = has_wallets.then_some(rows);
        Ok(())
    }

    async fn read_linearizably(
        &mut self,
        node: NodeId,
        database: usize,
    ) -> Result<(), ClientError> {
        // `USE` takes no snapshot, so a node that is behind may refuse it.
        self.client.enter(node, &sql::database_name(database)).await?;
        self.client.query(node, "SET cluster_read_consistency = 'linearizable'").await?;
        let place = read(self.ledger, &mut self.client, node, database).await;
        let place = place.inspect_err(|_| self.client.hang_up(node))?;
        self.ledger.history.borrow_mut().reads[place].is_linearizable = true;
        self.client.query(node, "SET cluster_read_consistency = 'local'").await.map(drop)
    }

    /// Reads two databases in one transaction.
    async fn read_two(&mut self, node: NodeId, database: usize) -> Result<(), ClientError> {
        let Some(first) = self.begin_with(node, database).await? else { return Ok(()) };
        self.pace.rest().await;
        let other = (database + 1) % self.ledger.databases();
        let history = &self.ledger.history;
        let mut second = Read::new(node, other, history.borrow().reads[first].started);
        self.client.enter(node, &sql::database_name(other)).await?;
        let entries = parse_ledger(&self.client.query(node, sql::READ).await?, &mut second);
        second.ended = self.ledger.stage.world.now();
        second.companion = Some(first);
        history.borrow_mut().add_read(second, &entries);
        self.client.query(node, "COMMIT").await.map(drop)
    }

    /// Begins a transaction and reads the ledger. Returns the read's index in the history, or `None` if the
    /// node lacks the schema.
    async fn begin_with(
        &mut self,
        node: NodeId,
        database: usize,
    ) -> Result<Option<usize>, ClientError> {
        self.client.query(node, "BEGIN").await?;
        let place = read(self.ledger, &mut self.client, node, database).await?;
        Ok(self.ledger.history().reads[place].balances.is_some().then_some(place))
    }
}

/// Reads a ledger, and returns the read's place in the history.
pub(super) async fn read(
    ledger: &Ledger<'_>,
    client: &mut Client<'_>,
    node: NodeId,
    database: usize,
) -> Result<usize, ClientError> {
    let mut read = Read::new(node, database, ledger.stage.world.now());
    let row = async {
        client.enter(node, &sql::database_name(database)).await?;
        client.query(node, sql::READ).await
    };
    let entries = match row.await {
        Ok(reply) => parse_ledger(&reply, &mut read),
        Err(ClientError::Server { code: UNKNOWN_DATABASE | UNKNOWN_TABLE, .. }) => Vec::new(),
        Err(failure) => return Err(failure),
    };
    read.ended = ledger.stage.world.now();
    Ok(ledger.history.borrow_mut().add_read(read, &entries))
}

/// Puts the reply's balances into `read`, and returns its entries. What cannot be parsed becomes a value that
/// no write accounts for, so the checkers report it.
fn parse_ledger(reply: &Reply, read: &mut Read) -> Vec<WriteId> {
    let mut lists = reply.rows.iter().map(|row| row.get(1).map_or("?", String::as_str).split(','));
    let balances = lists.next().into_iter().flatten();
    read.balances = Some(balances.map(|balance| balance.parse().unwrap_or(u64::MAX)).collect());
    lists.flatten().map(|entry| WriteId::parse(entry).unwrap_or(WriteId::GARBLED)).collect()
}
