//! After the faults: the operators start all that they have stopped, and every copy must then catch
//! up with only the help that the manual asks for.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::time::Duration;

use super::attendant::{attend, columns, try_calls};
use super::checks::failures::FailedTask;
use super::checks::groups;
use super::{Clusters, grid, set_enabled, workload_databases};
use crate::client::{Failure, Reply};
use crate::ledger::checks::equality;
use crate::ledger::{Client, Complaint, Dump, Ending, Ledger, WriteId};
use crate::scenario::{Span, setting};
use crate::stage::Stage;
use crate::story::{Check, NodeId, What};
use crate::ways::standby::Operator;

const CONVERGES: &str = "once the faults end, every receiver catches up in bounded time";
const LIMIT: Duration = Duration::from_secs(120);
const QUERY_PATIENCE: Duration = Duration::from_secs(20);
const POLL_INTERVAL: Duration = Duration::from_millis(400);
const POLLS: usize = 10;

struct Settling<'a, 'b> {
    stage: &'a Stage<'a>,
    ledger: &'a Ledger<'a>,
    client: Client<'a>,
    /// The master's, and then each receiver's.
    operators: Vec<Operator<'a>>,
    failures: &'b RefCell<Vec<FailedTask>>,
}

/// What a copy must report to count as caught up. A position does not say which history it is in,
/// and a copy keeps one from a history that the master has lost until it next reaches the master.
struct Goal {
    position: u64,
    /// Each database and position that a copy reported before the master logged `position`.
    earlier: BTreeSet<(String, u64)>,
}

impl Goal {
    fn is_met(&self, database: &str, applied: u64, master_position: u64) -> bool {
        (self.position..=master_position).contains(&applied)
            && !self.earlier.contains(&(database.to_owned(), applied))
    }
}

/// `None`, with a violation reported, if the clusters do not converge.
pub(super) async fn settle<'a>(
    ledger: &'a Ledger<'a>,
    clusters: &Clusters,
    failures: &RefCell<Vec<FailedTask>>,
) -> Option<Ending> {
    let (stage, world) = (ledger.stage, ledger.stage.world);
    let all = [&clusters.master].into_iter().chain(&clusters.receivers);
    let operators = all.map(|nodes| Operator::new(ledger, nodes.clone())).collect();
    let client = ledger.client("auditor", QUERY_PATIENCE);
    let mut settling = Settling { stage, ledger, client, operators, failures };
    let (began, mut interval) = (world.now(), POLL_INTERVAL);
    loop {
        let obstacle = match settling.converge().await {
            Ok(ending) => return Some(ending),
            Err(obstacle) => obstacle,
        };
        if world.now() > began + LIMIT {
            let status = settling.status().await;
            stage.violate(CONVERGES, format!("after {}, {obstacle}{status}", Span(LIMIT)));
            return None;
        }
        settling.help().await;
        world.sleep(interval).await;
        interval = (2 * interval).min(Duration::from_secs(3));
    }
}

impl Settling<'_, '_> {
    /// One look at all clusters. An error says what is not yet as it should be.
    async fn converge(&mut self) -> Result<Ending, String> {
        let primaries = self.primaries().await?;
        let master = primaries[0];
        let receivers: Vec<NodeId> = self.operators[1..].iter().flat_map(Operator::nodes).collect();
        let mut earlier = BTreeSet::new();
        for &node in &receivers {
            let held = columns(&self.databases(node).await?, ["db_name", "applied_position"]);
            let parse = |[name, applied]: [String; 2]| Some((name, applied.parse().ok()?));
            earlier.extend(held.into_iter().filter_map(parse));
        }
        let position = self.resume_master(master).await.map_err(self.blame(master))?;
        for &primary in &primaries[1..] {
            self.resume_receiver(primary).await.map_err(self.blame(primary))?;
        }
        let goal = Goal { position, earlier };
        for (&primary, index) in primaries[1..].iter().zip(1..) {
            for node in self.operators[index].nodes() {
                self.await_copies(master, primary, node, &goal).await?;
            }
        }
        let mut ledgers = Vec::new();
        for database in self.ledger.databases() {
            let source =
                self.client.read(master, database, false).await.map_err(self.blame(master))?;
            for node in self.nodes().into_iter().filter(|node| *node != master) {
                let copy =
                    self.client.read(node, database, false).await.map_err(self.blame(node))?;
                if copy != source && !receivers.contains(&node) {
                    return Err(format!(
                        "{} lacks its primary's last write",
                        self.stage.name(node)
                    ));
                }
            }
            ledgers.push(source);
        }
        let mut dumps = Vec::from_iter(self.stage.nodes().map(|_| Dump::default()));
        for node in self.nodes() {
            dumps[node.0] = self.client.dump(node).await.map_err(self.blame(node))?;
        }
        let mut checks = vec![self.check_groups(master).await.map_err(self.blame(master))?];
        for (index, &primary) in primaries.iter().enumerate() {
            let (name, now) = (|node| self.stage.name(node), self.stage.world.now());
            let side = |node: NodeId| (name(node), &dumps[node.0]);
            checks.extend(
                self.operators[index]
                    .nodes()
                    .map(|node| equality::check(side(primary), side(node), now)),
            );
            if primary != master {
                let copies = self.copies(master, primary).await?;
                let [source, copy] = [master, primary].map(|node| only(&dumps[node.0], &copies));
                let name = |node| self.stage.name(node);
                checks.push(equality::check((name(master), &source), (name(primary), &copy), now));
            }
        }
        if self.primaries().await? != primaries {
            return Err("a primary has just changed".to_owned());
        }
        self.stage.report(checks);
        self.operators.iter().for_each(Operator::check_expected_roles);
        Ok(Ending { ledgers, set_aside: dumps.into_iter().map(set_aside).collect() })
    }

    fn nodes(&self) -> Vec<NodeId> {
        self.stage.scenario.nodes_with("cross_cluster")
    }

    async fn primaries(&mut self) -> Result<Vec<NodeId>, String> {
        let mut primaries = Vec::new();
        for operator in &mut self.operators {
            primaries.push(operator.find_primary().await);
        }
        primaries.into_iter().collect()
    }

    /// Returns a position after which only the master's own bookkeeping is logged.
    async fn resume_master(&mut self, master: NodeId) -> Result<u64, Failure> {
        grid::create(&mut self.client, master).await?;
        for database in self.ledger.databases() {
            // A new write that reaches every node shows that replication is alive.
            self.client.append(master, database).await?;
        }
        for database in workload_databases(self.stage.scenario) {
            self.client.query(master, &set_enabled(&database, true)).await?;
        }
        self.client.query(master, "CALL cross_cluster_start()").await?;
        let position = self.log_position(master).await?;
        // Copies are told of a position only once a record that is no report has reached it.
        for sql in ["CREATE DATABASE IF NOT EXISTS nudge", "DROP DATABASE nudge"] {
            self.client.query(master, sql).await?;
        }
        Ok(position)
    }

    async fn log_position(&mut self, node: NodeId) -> Result<u64, Failure> {
        let reply = self.client.query(node, "SELECT @@log_position").await?;
        Ok(reply.rows.concat().concat().parse().unwrap_or(u64::MAX))
    }

    async fn resume_receiver(&mut self, primary: NodeId) -> Result<(), Failure> {
        attend(self.stage, &mut self.client, primary, self.failures).await?;
        self.client.query(primary, "CALL cross_cluster_start()").await?;
        let databases = self.client.query(primary, "CALL cross_cluster_databases()").await?;
        for [name, state, applied] in columns(&databases, ["db_name", "state", "applied_position"])
        {
            if state == "diverged" && applied != "NULL" {
                try_calls(
                    self.stage,
                    primary,
                    vec![format!("CALL cross_cluster_reseed('{name}')")],
                )
                .await;
            }
        }
        Ok(())
    }

    /// The databases that the master enables and the receiver has not been told to leave alone.
    async fn copies(
        &mut self,
        master: NodeId,
        receiver: NodeId,
    ) -> Result<BTreeSet<String>, String> {
        let config = &self.stage.scenario.configs()[receiver.0];
        let chosen = setting(config, "cross_cluster.databases").and_then(toml::Value::as_array);
        let (offered, held) = (self.databases(master).await?, self.databases(receiver).await?);
        let held = columns(&held, ["db_name", "state", "applied_position"]);
        let is_own = |name: &String| {
            let is_own = |[held, state, applied]: &[String; 3]| {
                held == name
                    && applied == "NULL"
                    && ["detached", "diverged"].contains(&state.as_str())
            };
            held.iter().any(is_own) && !workload_databases(self.stage.scenario).contains(name)
        };
        let was_never_copied =
            |name: &String| !held.iter().any(|it| it[0] == *name && it[2] != "NULL");
        let is_copy = |[name, enabled, state]: &[String; 3]| {
            enabled == "1"
                && chosen.is_none_or(|chosen| chosen.contains(&name.as_str().into()))
                && !is_own(name)
                && !(state == "dropped" && was_never_copied(name))
        };
        let offered = columns(&offered, ["db_name", "enabled", "state"]).into_iter();
        Ok(offered.filter(is_copy).map(|[name, ..]| name).collect())
    }

    /// Waits until `node`, whose primary is `primary`, says that it has every task up to the goal.
    async fn await_copies(
        &mut self,
        master: NodeId,
        primary: NodeId,
        node: NodeId,
        goal: &Goal,
    ) -> Result<(), String> {
        let mut behind = self.copies(master, primary).await?;
        for _ in 0..POLLS {
            let held =
                columns(&self.databases(node).await?, ["db_name", "state", "applied_position"]);
            let end = self.log_position(master).await.map_err(self.blame(master))?;
            for [name, state, applied] in held {
                let is_whole = ["replicating", "dropped"].contains(&state.as_str());
                if is_whole && applied.parse().is_ok_and(|applied| goal.is_met(&name, applied, end))
                {
                    behind.remove(&name);
                }
            }
            if behind.is_empty() {
                return Ok(());
            }
            self.stage.world.sleep(POLL_INTERVAL).await;
        }
        Err(format!("{} is behind with {behind:?}", self.stage.name(node)))
    }

    async fn databases(&mut self, node: NodeId) -> Result<Reply, String> {
        self.client.query(node, "CALL cross_cluster_databases()").await.map_err(self.blame(node))
    }

    async fn check_groups(&mut self, master: NodeId) -> Result<Check, Failure> {
        let turns = grid::read(&mut self.client, master).await?;
        let tasks = self.client.query(master, "CALL cross_cluster_sent_tasks()").await?;
        let writes =
            columns(&tasks, ["db_name", "operation_type", "group_id"]).into_iter().filter(|it| {
                it[0] == grid::DATABASE && (it[1].starts_with("APPEND") || it[1] == "SQL_UPDATE")
            });
        let groups: Vec<u64> = writes.filter_map(|it| it[2].parse().ok()).collect();
        let disturbs = |node: NodeId| {
            let story = self.stage.recorder.story();
            story.standings(node).count() > 1
                || story.of(node).any(|it| matches!(it.what, What::Down | What::DiskHarmed(_)))
        };
        let was_undisturbed = !self.operators[0].nodes().any(disturbs);
        Ok(groups::check_groups(&turns, &groups, was_undisturbed, self.stage.world.now()))
    }

    async fn help(&mut self) {
        let story = self.stage.recorder.read(|story| story.among(&self.nodes()));
        for node in story.nodes().filter(|node| story.was_flipped(*node, Duration::MAX)) {
            // A copy that cannot catch up is never audited, so its damage is looked for here.
            let _kept_as_a_complaint = self.client.dump(node).await;
            self.trace_damage_to(node).await;
        }
        for operator in &mut self.operators {
            operator.help().await;
        }
    }

    /// Damage that only replication has met shows in a receiver's status, wherever it is.
    async fn trace_damage_to(&mut self, node: NodeId) {
        let sql = "CALL cross_cluster_metrics()";
        for receiver in Vec::from_iter(self.operators[1..].iter().flat_map(Operator::nodes)) {
            let Ok(metrics) = self.client.query(receiver, sql).await else { continue };
            for [message] in columns(&metrics, ["current_error"]) {
                if message.contains("damaged") {
                    let (time, sql) = (self.stage.world.now(), sql.to_owned());
                    let complaint = Complaint { node, time, sql, code: 0, message };
                    self.ledger.history.borrow_mut().complaints.push(complaint);
                }
            }
        }
    }

    /// What the nodes say is wrong, as further lines of evidence.
    async fn status(&mut self) -> String {
        let mut lines = String::new();
        for (index, operator) in self.operators.iter_mut().enumerate() {
            lines += &operator.status().await;
            for node in operator.nodes().filter(|_| index > 0) {
                for call in ["CALL cross_cluster_metrics()", "CALL cross_cluster_databases()"] {
                    let rows = self.client.query(node, call).await.map(|reply| reply.rows);
                    lines += &format!("\n{} reports: {rows:?}", self.stage.name(node));
                }
            }
        }
        lines
    }

    fn blame(&self, node: NodeId) -> impl Fn(Failure) -> String + use<> {
        let name = self.stage.name(node).to_owned();
        move |failure| format!("{name} answers: {failure}")
    }
}

fn only(dump: &Dump, databases: &BTreeSet<String>) -> Dump {
    let mut dump = dump.clone();
    dump.tables.retain(|(database, _), _| databases.contains(database));
    dump
}

/// The ledger entries in the node's set-aside histories, and in the copies that it has set aside.
fn set_aside(dump: Dump) -> Option<BTreeSet<WriteId>> {
    let mut entries = dump.set_aside;
    for ((database, table), rows) in &dump.tables {
        if database.contains("_set_aside_") && table == "ledger" {
            entries
                .get_or_insert_default()
                .extend(rows.iter().filter_map(|row| WriteId::parse(&row[1])));
        }
    }
    entries
}
