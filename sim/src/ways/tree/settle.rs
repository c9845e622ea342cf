//! After the faults: waits for the tree to converge, and does only what its documentation asks of
//! an operator. Any other need of help is a failure.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::checks::identity;
use super::plan::Plan;
use super::sample::{Sample, sample};
use crate::client::Failure;
use crate::ledger::checks::equality;
use crate::ledger::{Client, Dump, Ending, Ledger, WriteId};
use crate::scenario::Span;
use crate::stage::Stage;
use crate::story::{Answer, NodeId, What};
use crate::ways::standby;
use crate::world::DiskChange;

const CONVERGES: &str = "once the faults end, the tree converges in bounded time";
const LIMIT: Duration = Duration::from_secs(120);
/// How long the nodes get to sort themselves out before the operator looks for hopeless ones.
const GRACE: Duration = Duration::from_secs(6);
const QUERY_PATIENCE: Duration = Duration::from_secs(20);

/// `None`, with a violation reported, if the tree does not converge.
pub(super) async fn settle<'a>(plan: &'a Plan, ledger: &'a Ledger<'a>) -> Option<Ending> {
    let (stage, world) = (ledger.stage, ledger.stage.world);
    let client = ledger.client("operator", QUERY_PATIENCE);
    let clusters =
        plan.clusters.iter().map(|nodes| standby::Operator::new(ledger, nodes.clone())).collect();
    let mut operator =
        Operator { stage, plan, ledger, client, clusters, probe: None, probed: None };
    for node in plan.replicants() {
        let _kept_as_a_complaint = operator.client.query(node, "CALL start_replication()").await;
    }
    let (began, mut interval) = (world.now(), Duration::from_millis(100));
    let mut last_help = began;
    loop {
        let obstacle = match operator.converge().await {
            Ok(ending) => return Some(ending),
            Err(obstacle) => obstacle,
        };
        if world.now() > began + LIMIT {
            let mut evidence = format!("after {}, {obstacle}", Span(LIMIT));
            for node in plan.all() {
                for error in operator.errors(node).await {
                    evidence += &format!("\n{} reports: {error}", stage.name(node));
                }
            }
            stage.violate(CONVERGES, evidence);
            return None;
        }
        if world.now() > last_help + GRACE {
            // A write that a failover or a repair has taken back will never arrive.
            (last_help, operator.probe) = (world.now(), None);
            operator.replace_nodes().await;
        }
        for cluster in &mut operator.clusters {
            cluster.help().await;
        }
        world.sleep(interval).await;
        interval = (2 * interval).min(Duration::from_secs(1));
    }
}

struct Operator<'a> {
    stage: &'a Stage<'a>,
    plan: &'a Plan,
    ledger: &'a Ledger<'a>,
    client: Client<'a>,
    clusters: Vec<standby::Operator<'a>>,
    /// The node that took a last write to each database, and its position then.
    probe: Option<(NodeId, u64)>,
    /// What that node held just before, where there is no ledger to tell when copies have caught
    /// up. Points expire by themselves, so such a source may not have stood still since.
    probed: Option<Dump>,
}

impl Operator<'_> {
    /// One look at the tree. An error says what is not yet as it should be.
    async fn converge(&mut self) -> Result<Ending, String> {
        let (stage, plan) = (self.stage, self.plan);
        let blame =
            |node| move |failure: Failure| format!("{} answers: {failure}", stage.name(node));
        let leaders = self.find_leaders().await?;
        let primary = plan.sources.iter().copied().find(|source| leaders.contains(source));
        let primary = primary.expect("each cluster has a leader");
        if self.probe.is_none_or(|(node, _)| node != primary) {
            for database in self.ledger.databases() {
                self.client.append(primary, database).await.map_err(blame(primary))?;
            }
            if self.ledger.databases().is_empty() {
                self.probed = Some(self.client.dump(primary).await.map_err(blame(primary))?);
            }
            let sample = sample(plan, &mut self.client, primary).await.map_err(blame(primary))?;
            self.probe = Some((primary, sample.position));
        }
        let end = self.probe.map_or(0, |(_, position)| position);
        let mut samples = BTreeMap::new();
        for node in plan.all().filter(|node| plan.has_data(*node)) {
            let sample = sample(plan, &mut self.client, node).await.map_err(blame(node))?;
            let pulls = leaders.contains(&node) && node != primary;
            if sample.position < end || (pulls && sample.state != "streaming") {
                let (name, Sample { position, state, .. }) = (stage.name(node), sample);
                return Err(format!("{name} is {state} at position {position} of {end}"));
            }
            if self.probed.is_some() && self.applied(node).await.map_err(blame(node))? < end {
                return Err(format!("{} has not applied position {end}", stage.name(node)));
            }
            samples.insert(node, sample);
        }
        self.check_topology(&leaders, &samples).await?;
        self.check_cursors(&leaders, end).await?;

        let mut ledgers = Vec::new();
        for database in self.ledger.databases() {
            let source =
                self.client.read(primary, database, false).await.map_err(blame(primary))?;
            for &node in samples.keys().filter(|node| **node != primary) {
                if self.client.read(node, database, false).await.map_err(blame(node))? != source {
                    return Err(format!("{} lacks the source's last write", stage.name(node)));
                }
            }
            ledgers.push(source);
        }
        let (mut dumps, mut logs) = (BTreeMap::new(), Vec::new());
        for &node in samples.keys() {
            dumps.insert(node, self.client.dump(node).await.map_err(blame(node))?);
            let sql = "SELECT position, epoch, commit_time, hash, hex(payload) FROM understudy.log_records";
            logs.push((
                stage.name(node),
                self.client.query(node, sql).await.map_err(blame(node))?.rows,
            ));
        }
        if self.find_leaders().await? != leaders {
            return Err("a primary has just changed".to_owned());
        }
        if let Some(probed) = &self.probed
            && self.client.dump(primary).await.map_err(blame(primary))?.tables != probed.tables
        {
            self.probe = None;
            return Err("the source has just changed".to_owned());
        }
        let now = stage.world.now();
        stage.report([identity::check(&logs, now)]);
        for (&node, dump) in &dumps {
            let expected = as_copied(&dumps[&primary], &plan.nodes[node.0].ignores);
            let sides =
                ((stage.name(primary), &expected), (stage.name(node), &as_copied(dump, &[])));
            stage.report([equality::check(sides.0, sides.1, now)]);
        }
        self.clusters.iter().for_each(standby::Operator::check_expected_roles);
        Ok(Ending {
            ledgers,
            set_aside: plan.all().map(|node| self.set_aside(node, &dumps)).collect(),
        })
    }

    async fn applied(&mut self, node: NodeId) -> Result<u64, Failure> {
        let sql = "SELECT applied_position FROM understudy.tree_status WHERE link = 'self'";
        Ok(self.client.query(node, sql).await?.rows.concat().concat().parse().unwrap_or(0))
    }

    /// No client wrote to a replicant, and nothing holds its log for the sake of a fork. What it
    /// sets aside may thus be only in the old database files, so any history counts for all writes.
    fn set_aside(&self, node: NodeId, dumps: &BTreeMap<NodeId, Dump>) -> Option<BTreeSet<WriteId>> {
        let listed = dumps.get(&node)?.set_aside.clone()?;
        let all = (0..self.ledger.history.borrow().writes.len()).map(WriteId);
        Some(if self.plan.sources.contains(&node) { listed } else { all.collect() })
    }

    /// The metadb's picture of the tree must be the true one.
    async fn check_topology(
        &mut self,
        leaders: &[NodeId],
        samples: &BTreeMap<NodeId, Sample>,
    ) -> Result<(), String> {
        let (plan, mut pictures) = (self.plan, BTreeMap::new());
        for (&node, sample) in samples.iter().filter(|(_, sample)| sample.parent.is_some()) {
            let members = plan.metadb_of(node);
            let Some(&metadb) = members.iter().find(|it| leaders.contains(it)) else { continue };
            if let Entry::Vacant(picture) = pictures.entry(metadb) {
                let reply = self.client.query(metadb, "CALL tree_topology()").await;
                picture.insert(reply.map_err(|failure| format!("no topology: {failure}"))?.rows);
            }
            let is_edge = |row: &Vec<String>| {
                (plan.at(&row[1]), plan.at(&row[3])) == (Some(node), sample.parent)
            };
            if !pictures[&metadb].iter().any(is_edge) {
                return Err(format!(
                    "the topology does not show where {} is",
                    self.stage.name(node)
                ));
            }
        }
        Ok(())
    }

    async fn check_cursors(&mut self, leaders: &[NodeId], end: u64) -> Result<(), String> {
        for node in self.plan.triggers.values().flatten().filter(|node| leaders.contains(node)) {
            let sql = "SELECT min(position) FROM understudy.trigger_status";
            let cursor =
                self.client.query(*node, sql).await.map(|reply| reply.rows.concat().concat());
            if !cursor.as_ref().is_ok_and(|cursor| cursor.parse().is_ok_and(|at: u64| at >= end)) {
                return Err(format!(
                    "a trigger on {} is at {cursor:?} of {end}",
                    self.stage.name(*node)
                ));
            }
        }
        Ok(())
    }

    /// Every primary and single server, if each cluster agrees on its primary.
    async fn find_leaders(&mut self) -> Result<Vec<NodeId>, String> {
        let mut leaders = Vec::new();
        for cluster in &mut self.clusters {
            leaders.push(cluster.find_primary().await?);
        }
        Ok(leaders)
    }

    /// What the node's status tables say is wrong.
    async fn errors(&mut self, node: NodeId) -> Vec<String> {
        let tables = ["tree_status", "cluster_status", "trigger_status"];
        let each = tables.map(|table| format!("SELECT current_error FROM understudy.{table}"));
        let reply = self.client.query(node, &each.join(" UNION ")).await;
        let mut errors = reply.map(|reply| reply.rows.concat()).unwrap_or_default();
        errors.retain(|error| error != "NULL");
        errors
    }

    /// Wipes each node that says that it is damaged, and each replicant whose source has lost its
    /// very first record, and so has become another cluster.
    async fn replace_nodes(&mut self) {
        let (stage, plan, story) = (self.stage, self.plan, self.stage.recorder.story());
        let promoted_in_doubt = story.calls().any(|(event, call)| {
            plan.sources.contains(&event.node)
                && call.request.contains("'primary'")
                && call.answer != Answer::Done
        });
        let may_be_new =
            promoted_in_doubt || plan.sources.iter().any(|source| story.lost_disk(*source, ..));
        let mut doomed = BTreeMap::new();
        for node in plan.all() {
            let said = self.errors(node).await;
            if may_be_new && said.iter().any(|text| text.contains("belongs to another cluster")) {
                let reason = "its source is another cluster now";
                doomed.extend(plan.members(node).into_iter().map(|member| (member, reason)));
            }
            let was_flipped = story.was_flipped(node, Duration::MAX);
            let is_stuck =
                |text: &String| text.contains("damaged") || text.contains("other than events");
            if was_flipped && said.iter().any(is_stuck) {
                doomed.insert(node, "it is damaged");
            }
        }
        for (&node, reason) in &doomed {
            stage.record(node, What::Repair(format!("wipe, since {reason}")));
            stage.replace_disk(node, DiskChange::Wipe);
        }
        for node in doomed.into_keys() {
            stage.start(node).await;
        }
    }
}

/// What a copy that `ignores` some tables should hold.
fn as_copied(dump: &Dump, ignores: &[String]) -> Dump {
    let mut dump = dump.clone();
    for ((database, table), rows) in &mut dump.tables {
        if ignores.contains(table) || ignores.contains(&format!("{database}.{table}")) {
            rows.clear();
        }
    }
    dump
}
