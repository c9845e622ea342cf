//! The SQL workload, and what can be checked of it under any way of replicating.
//!
//! Every transaction appends one uniquely named entry to its database's ledger, and a read returns
//! the whole ledger. So each read names the exact transactions that it reflects, in their order,
//! and the checkers can work out all else that it should show without asking the engine.

mod accounts;
mod checks;
mod history;
mod reader;
mod sql;
mod telling;
mod tree;
mod wallets;
mod writer;

use std::cell::{Cell, Ref, RefCell};
use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;

use self::accounts::{AccountClient, AccountHistory};
pub(crate) use self::checks::provenance::PROMISE as REFUSED_NEVER_APPEAR;
pub(crate) use self::history::{FinalState, LedgerHistory, Read, Write, WriteOutcome};
use self::reader::Reader;
pub(crate) use self::sql::database_name;
pub(crate) use self::tree::{LedgerId, WriteId};
use self::writer::Writer;
use crate::client::ClientError;
use crate::scenario::CrossClusterMode;
use crate::stage::{
    Client, CrewOf, Look, OPERATOR_PATIENCE, Pace, Stage, UNKNOWN_TABLE, Workload, WorkloadNodes,
};
use crate::story::{Check, Entry, NodeId, Story};
use crate::tally::Tally;

/// The table on which triggers are checked.
pub(crate) const PUBLISHED: &str = "app.ledger";

/// Longer than the default acknowledgement timeout, so that writers get to see its error.
const WRITER_PATIENCE: Duration = Duration::from_secs(7);
const READER_PATIENCE: Duration = Duration::from_secs(2);
const CREW: CrewOf = |load| load.workload;

pub(crate) struct Ledger<'a> {
    stage: &'a Stage<'a>,
    workload_nodes: WorkloadNodes,
    history: RefCell<LedgerHistory>,
    accounts: RefCell<AccountHistory>,
    /// The result of the most recent final read.
    ending: RefCell<FinalState>,
    schema_changes: Cell<usize>,
}

impl<'a> Ledger<'a> {
    pub fn new(stage: &'a Stage<'a>, workload_nodes: WorkloadNodes) -> Ledger<'a> {
        Ledger {
            stage,
            workload_nodes,
            history: Default::default(),
            accounts: Default::default(),
            ending: Default::default(),
            schema_changes: Default::default(),
        }
    }

    pub fn history(&self) -> Ref<'_, LedgerHistory> {
        self.history.borrow()
    }

    /// What the nodes held at the final read. It is meaningful only if the nodes have converged.
    pub fn ending(&self) -> Ref<'_, FinalState> {
        self.ending.borrow()
    }

    /// The story and the history, with each restore added as a read on one more node. Returns `None` if
    /// nothing was restored.
    pub fn with_restores(&self, story: &Story) -> Option<(Story, LedgerHistory)> {
        let topology = &self.stage.topology;
        let commands = self.stage.commands.borrow();
        checks::commands::with_restores(story, topology, &self.history(), &commands)
    }

    /// Reads one ledger, and records the read in the history.
    pub async fn read(
        &self,
        client: &mut Client<'_>,
        node: NodeId,
        database: usize,
    ) -> Result<LedgerId, ClientError> {
        let place = reader::read(self, client, node, database).await?;
        Ok(self.history().reads[place].ledger)
    }

    fn databases(&self) -> usize {
        self.stage.scenario.workload.databases.get()
    }

    fn has_wallets(&self) -> bool {
        self.stage.scenario.workload.hard_sql && !self.stage.world.has_old_nodes()
    }

    /// Creates the client of a writer or a reader.
    fn client(&self, name: &str, patience: Duration) -> Client<'a> {
        let mut client = self.stage.client(patience).named(name);
        if self.stage.scenario.workload.hard_sql {
            client.prepare_some(name);
        }
        client
    }

    fn pace(&self, name: &str) -> Pace<'a> {
        self.stage.pace(name, CREW)
    }
}

impl Workload for Ledger<'_> {
    fn workload_nodes(&self) -> &WorkloadNodes {
        &self.workload_nodes
    }

    fn clients(&self) -> Vec<LocalBoxFuture<'_, ()>> {
        let workload = &self.stage.scenario.workload;
        let writers = self.stage.staff(CREW, |index| {
            let writer = Writer::new(self, &format!("writer {index}"), WRITER_PATIENCE);
            writer.keep_writing(index)
        });
        let readers = (0..workload.readers).map(|index| {
            Reader::new(self, &format!("reader {index}"), READER_PATIENCE)
                .keep_reading()
                .boxed_local()
        });
        let keeper = workload.accounts.then(|| AccountClient::new(self).keep().boxed_local());
        [writers.boxed_local()].into_iter().chain(readers).chain(keeper).collect()
    }

    fn set_up(&self, node: NodeId) -> Look<'_, ()> {
        Box::pin(async move {
            let mut writer = Writer::new(self, "operator", OPERATOR_PATIENCE);
            for database in 0..self.databases() {
                writer.append(node, database).await.map_err(self.stage.blame(node))?;
            }
            Ok(())
        })
    }

    fn final_read(&self, source: NodeId) -> Look<'_, Vec<Check>> {
        Box::pin(async move {
            let stage = self.stage;
            let mut client = self.stage.client(OPERATOR_PATIENCE);
            let mut ending =
                FinalState { ledgers: Vec::new(), set_aside: vec![None; stage.nodes().count()] };
            // A receiver may take only some of the databases.
            let receivers = stage.topology.across_clusters(CrossClusterMode::Receiver);
            for database in 0..self.databases() {
                let ledger =
                    self.read(&mut client, source, database).await.map_err(stage.blame(source))?;
                for &node in self.workload_nodes.holders.iter().filter(|node| **node != source) {
                    let copy =
                        self.read(&mut client, node, database).await.map_err(stage.blame(node))?;
                    if copy != ledger && !receivers.contains(&node) {
                        return Err(format!("{} lacks its source's last write", stage.name(node)));
                    }
                }
                ending.ledgers.push(self.history().ledgers.entries(ledger));
            }
            for &node in &self.workload_nodes.holders {
                ending.set_aside[node.0] =
                    set_aside(&mut client, node).await.map_err(stage.blame(node))?;
            }
            self.ending.replace(ending);
            Ok(Vec::new())
        })
    }

    fn check(&self, story: &Story, has_converged: bool) -> (Vec<Check>, Tally) {
        let history = self.history();
        let ending = self.ending();
        let ending = has_converged.then_some(&*ending);
        let topology = &self.stage.topology;
        let commands = self.stage.commands.borrow();
        let mut found = checks::all(story, topology, &history, ending);
        found.extend(checks::commands::all(story, topology, &history, ending, &commands));
        found.push(accounts::check(story, &history, &self.accounts.borrow()));
        (found, history.tally(ending))
    }

    fn tell_write(&self, story: &Story, number: usize) -> Vec<Entry> {
        self.history().tell_write(story, WriteId(number), None)
    }
}

/// The entries in the node's set-aside histories, and in the copies that it has set aside as a receiver.
async fn set_aside(
    client: &mut Client<'_>,
    node: NodeId,
) -> Result<Option<BTreeSet<WriteId>>, ClientError> {
    let mut entries: Option<BTreeSet<WriteId>> = None;
    if !client.cells(node, "SELECT * FROM understudy.set_aside_histories").await?.is_empty() {
        let sql = "SELECT `after` FROM understudy.set_aside WHERE `table` = 'ledger'";
        let rows = client.cells(node, sql).await?;
        entries =
            Some(rows.iter().flat_map(|json| json.split('"').find_map(WriteId::parse)).collect());
    }
    for copy in client.cells(node, "SHOW DATABASES LIKE 'app%_set_aside_%'").await? {
        let listed = entries.get_or_insert_default();
        let sql = format!("SELECT entry FROM {copy}.ledger");
        match client.cells(node, &sql).await {
            Err(ClientError::Server { code: UNKNOWN_TABLE, .. }) => {}
            rows => listed.extend(rows?.iter().filter_map(|entry| WriteId::parse(entry))),
        }
    }
    Ok(entries)
}
