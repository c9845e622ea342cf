//! The operator of a master and its receivers. After the faults, it starts all replication that a step has
//! stopped. Every copy must then catch up, with only the interventions that the manual asks for.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use understudy::bounds::Bound;

use super::checks::failures::{self, FailedTask};
use super::checks::groups::{self, Turn};
use super::on_call::{columns, keep_attending, skip_failed_task};
use super::turns::{self, GridWrite};
use super::{grid, set_enabled, workload_databases};
use crate::client::{ClientError, Reply};
use crate::scenario::CrossClusterMode::{Master, Receiver};
use crate::stage::{Client, Dump, Dumps, Look, OPERATOR_PATIENCE, Operator, Stage, equality};
use crate::story::{Check, EventKind, Fault, NodeId, Story};

const POLL_INTERVAL: Duration = Duration::from_millis(400);
const POLLS_PER_COPY: usize = 10;

pub(crate) struct CrossClusterOperator<'a> {
    stage: &'a Stage<'a>,
    client: Client<'a>,
    masters: Vec<NodeId>,
    /// The members of all receiving clusters.
    receivers: Vec<NodeId>,
    failures: RefCell<Vec<FailedTask>>,
    grid_writes: RefCell<Vec<GridWrite>>,
}

/// What a copy must report to count as caught up. Reaching a position is not enough: if the master has lost
/// a history, a copy goes on reporting its position in that history until it next reaches the master.
struct CopyGoal {
    position: u64,
    /// Each database and position that a copy reported before the master logged `position`.
    earlier: BTreeSet<(String, u64)>,
}

impl CopyGoal {
    fn is_met(&self, database: &str, applied: u64, master_position: u64) -> bool {
        (self.position..=master_position).contains(&applied)
            && !self.earlier.contains(&(database.to_owned(), applied))
    }
}

impl Operator for CrossClusterOperator<'_> {
    fn clients(&self) -> Vec<LocalBoxFuture<'_, ()>> {
        let stage = self.stage;
        let mut clients =
            vec![keep_attending(stage, &self.receivers, &self.failures).boxed_local()];
        if stage.scenario.workload.writers > 0 {
            clients.push(grid::keep_writing(stage, &self.masters, &self.grid_writes).boxed_local());
            clients.push(grid::keep_reading(stage, &self.grid_writes).boxed_local());
        }
        clients
    }

    fn catch_up<'a>(&'a mut self, leaders: &'a [NodeId]) -> Look<'a, ()> {
        Box::pin(async {
            let stage = self.stage;
            let (master, primaries) = self.leaders(leaders);
            let mut earlier = BTreeSet::new();
            for node in stage.present(&self.receivers) {
                let held = columns(&self.databases(node).await?, ["db_name", "applied_position"]);
                let parse = |[name, applied]: [String; 2]| Some((name, applied.parse().ok()?));
                earlier.extend(held.into_iter().filter_map(parse));
            }
            let position = self.resume_master(master).await.map_err(stage.blame(master))?;
            for &primary in &primaries {
                self.resume_receiver(primary).await.map_err(stage.blame(primary))?;
            }
            let goal = CopyGoal { position, earlier };
            for primary in primaries {
                for node in stage.present(&stage.topology.cluster_of(primary)) {
                    self.await_copies(master, primary, node, &goal).await?;
                }
            }
            Ok(())
        })
    }

    fn audit<'a>(&'a mut self, leaders: &'a [NodeId], dumps: &'a Dumps) -> Look<'a, Vec<Check>> {
        Box::pin(async {
            let stage = self.stage;
            let (master, primaries) = self.leaders(leaders);
            let mut checks = vec![self.check_groups(master).await.map_err(stage.blame(master))?];
            for primary in primaries {
                let copies = self.copies(master, primary).await?;
                let [source, copy] = [master, primary].map(|node| only(&dumps[&node], &copies));
                let sides = [(stage.name(master), &source), (stage.name(primary), &copy)];
                checks.push(equality::check(sides[0], sides[1], stage.world.now()));
            }
            Ok(checks)
        })
    }

    fn status(&mut self) -> LocalBoxFuture<'_, Vec<(NodeId, String)>> {
        Box::pin(async {
            let mut errors = Vec::new();
            for node in self.stage.present(&self.receivers) {
                let Ok(metrics) = self.client.query(node, "CALL cross_cluster_metrics()").await
                else {
                    continue;
                };
                let cells = columns(&metrics, ["current_error"]).concat();
                errors.extend(cells.into_iter().filter(|it| it != "NULL").map(|it| (node, it)));
            }
            errors
        })
    }

    fn check(&self, story: &Story, _: bool) -> Vec<Check> {
        vec![failures::check(story, &self.failures.borrow())]
    }
}

impl<'a> CrossClusterOperator<'a> {
    pub fn new(stage: &'a Stage<'a>) -> CrossClusterOperator<'a> {
        CrossClusterOperator {
            stage,
            client: stage.client(OPERATOR_PATIENCE).named("operator"),
            masters: stage.topology.across_clusters(Master),
            receivers: stage.topology.across_clusters(Receiver),
            failures: RefCell::default(),
            grid_writes: RefCell::default(),
        }
    }

    /// The master's primary, and each receiver's.
    fn leaders(&self, leaders: &[NodeId]) -> (NodeId, Vec<NodeId>) {
        let among = |nodes: &[NodeId]| {
            Vec::from_iter(nodes.iter().copied().filter(|it| leaders.contains(it)))
        };
        (among(&self.masters)[0], among(&self.receivers))
    }

    /// Enables the workload's databases and starts replication on the master. Returns the position that the
    /// copies must reach, after which the master logs none of the workload's writes.
    async fn resume_master(&mut self, master: NodeId) -> Result<u64, ClientError> {
        grid::create(&mut self.client, master).await?;
        for database in workload_databases(self.stage.scenario) {
            self.client.query(master, &set_enabled(&database, true)).await?;
        }
        self.client.query(master, "CALL cross_cluster_start()").await?;
        let position = self.client.log_position(master).await?;
        // Copies are told of a position only once a record other than a receiver's report has reached it.
        // These statements log such records.
        for sql in ["CREATE DATABASE IF NOT EXISTS nudge", "DROP DATABASE nudge"] {
            self.client.query(master, sql).await?;
        }
        Ok(position)
    }

    async fn resume_receiver(&mut self, primary: NodeId) -> Result<(), ClientError> {
        skip_failed_task(self.stage, &mut self.client, primary, &self.failures).await?;
        self.client.query(primary, "CALL cross_cluster_start()").await?;
        let databases = self.client.query(primary, "CALL cross_cluster_databases()").await?;
        for [name, state, applied] in columns(&databases, ["db_name", "state", "applied_position"])
        {
            if state == "diverged" && applied != "NULL" {
                self.stage
                    .intervene(primary, &[format!("CALL cross_cluster_reseed('{name}')")])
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
        let chosen = self.stage.topology[receiver]
            .cross_cluster
            .as_ref()
            .and_then(|own| own.databases.as_ref());
        let offered = self.databases(master).await?;
        let held = self.databases(receiver).await?;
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
                && chosen.is_none_or(|chosen| chosen.contains(name))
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
        goal: &CopyGoal,
    ) -> Result<(), String> {
        let mut behind = self.copies(master, primary).await?;
        // Idle copies advance their positions one after another, so the wait grows with their number.
        for _ in 0..POLLS_PER_COPY * behind.len().max(1) {
            let held =
                columns(&self.databases(node).await?, ["db_name", "state", "applied_position"]);
            let end = self.client.log_position(master).await.map_err(self.stage.blame(master))?;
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
        Err(format!(
            "{} is behind with {}",
            self.stage.name(node),
            Vec::from_iter(behind).join(", ")
        ))
    }

    async fn databases(&mut self, node: NodeId) -> Result<Reply, String> {
        self.client
            .query(node, "CALL cross_cluster_databases()")
            .await
            .map_err(self.stage.blame(node))
    }

    async fn check_groups(&mut self, master: NodeId) -> Result<Check, ClientError> {
        let turns = grid::read(&mut self.client, master).await?;
        let tasks = self.client.query(master, "CALL cross_cluster_sent_tasks()").await?;
        let writes =
            columns(&tasks, ["db_name", "operation_type", "group_id"]).into_iter().filter(|it| {
                it[0] == grid::DATABASE && (it[1].starts_with("APPEND") || it[1] == "SQL_UPDATE")
            });
        let groups: Vec<u64> = writes.filter_map(|it| it[2].parse().ok()).collect();
        let disturbs = |node: NodeId| {
            let story = self.stage.recorder.story();
            // A commit that fails ends its group too.
            let may_fail = |what: &EventKind| {
                matches!(
                    what,
                    EventKind::Down
                        | EventKind::DiskHarmed(_)
                        | EventKind::Fault { kind: Fault::FileLimit, .. }
                )
            };
            story.standings(node).count() > 1 || story.of(node).any(|it| may_fail(&it.what))
        };
        let ends_groups = |bound: &Bound| matches!(bound, Bound::GroupTasks | Bound::TaskClaims);
        let was_undisturbed = !self.masters.iter().copied().any(disturbs)
            && !self.stage.scenario.small_bounds.iter().any(ends_groups);
        let writes = self.grid_writes.borrow();
        let tell = |turn: &Turn| {
            self.stage.recorder.read(|story| turns::tell(story, &writes, &turns, turn))
        };
        Ok(groups::check_groups(&turns, &groups, was_undisturbed, self.stage.world.now(), tell))
    }
}

fn only(dump: &Dump, databases: &BTreeSet<String>) -> Dump {
    let mut dump = dump.clone();
    dump.tables.retain(|(database, _), _| databases.contains(database));
    dump
}
