//! The operator of a replica tree. It leaves roles to the other operators, and only needs them to find each
//! cluster's leader.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use understudy::notices::Notice;

use super::checks::{self, identity, mirror};
use super::plan::Plan;
use super::sample::{Sample, sample};
use super::watch::Watch;
use crate::stage::{
    Client, Dump, Dumps, Look, OPERATOR_PATIENCE, Obstacle, Operator, Stage, equality,
};
use crate::story::{Answer, Check, NodeId, Order, Story};
use crate::workloads::{Workloads, ledger, series};

pub(crate) struct TreeOperator<'a> {
    watch: Watch<'a>,
    client: Client<'a>,
    goal: Option<ReplicantGoal>,
}

/// What the replicants have to catch up with.
struct ReplicantGoal {
    position: u64,
    /// Under the time-series workload, the source's contents just before `position` was read. Points expire
    /// by themselves, so the audit must check that the source has not changed since.
    points: Option<Dump>,
}

impl<'a> TreeOperator<'a> {
    pub fn new(stage: &'a Stage<'a>, workload: &'a Workloads<'a>) -> TreeOperator<'a> {
        let ledger = workload.ledger();
        let published = if ledger.is_some() { ledger::PUBLISHED } else { series::PUBLISHED };
        let plan = Plan::new(stage.scenario, published);
        let watch = Watch { stage, plan, ledger, rounds: Default::default() };
        TreeOperator {
            watch,
            client: stage.client(OPERATOR_PATIENCE).named("operator"),
            goal: None,
        }
    }

    fn source(&self, leaders: &[NodeId]) -> Option<NodeId> {
        self.watch.plan.sources.iter().copied().find(|source| leaders.contains(source))
    }

    /// Whether the replicants can be expected to catch up despite the lost nodes. They cannot if a lost
    /// node is only slow, or comes and goes, because it then keeps its place and its children. Nor can they
    /// if the metadb is lost, because a replicant then "dials only the parent that it had".
    fn can_route_around_lost_nodes(&self, leaders: &[NodeId]) -> bool {
        let Watch { stage, plan, .. } = &self.watch;
        let has_metadb = |node| {
            let members = plan.metadb_of(node);
            members.is_empty() || members.iter().any(|member| leaders.contains(member))
        };
        plan.all().all(|node| !stage.is_lost(node) || stage.is_silent(node))
            && plan.replicants().all(has_metadb)
    }

    async fn set_goal(&mut self, source: NodeId) -> Result<ReplicantGoal, Obstacle> {
        let Watch { stage, plan, ledger, .. } = &self.watch;
        for node in plan.replicants().filter(|node| !stage.is_lost(*node)) {
            self.client.query(node, "CALL start_replication()").await.map_err(stage.blame(node))?;
        }
        let points = match ledger {
            Some(_) => None,
            None => Some(self.client.dump(source).await.map_err(stage.blame(source))?),
        };
        let sample = sample(plan, &mut self.client, source).await.map_err(stage.blame(source))?;
        Ok(ReplicantGoal { position: sample.position, points })
    }

    /// The metadb's picture of the tree must be the true one.
    async fn check_topology(
        &mut self,
        leaders: &[NodeId],
        samples: &BTreeMap<NodeId, Sample>,
    ) -> Result<(), String> {
        let plan = &self.watch.plan;
        let mut pictures = BTreeMap::new();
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
                    self.watch.stage.name(node)
                ));
            }
        }
        Ok(())
    }

    async fn check_cursors(&mut self, leaders: &[NodeId], end: u64) -> Result<(), String> {
        for node in
            self.watch.plan.triggers.values().flatten().filter(|node| leaders.contains(node))
        {
            let sql = "SELECT min(position) FROM understudy.trigger_status";
            let cursor =
                self.client.query(*node, sql).await.map(|reply| reply.rows.concat().concat());
            if !cursor.as_ref().is_ok_and(|cursor| cursor.parse().is_ok_and(|at: u64| at >= end)) {
                let cursor =
                    cursor.unwrap_or_else(|failure| format!("an unknown position ({failure})"));
                return Err(format!(
                    "a trigger on {} is at {cursor} of {end}",
                    self.watch.stage.name(*node)
                ));
            }
        }
        Ok(())
    }
}

impl Operator for TreeOperator<'_> {
    fn clients(&self) -> Vec<LocalBoxFuture<'_, ()>> {
        vec![
            self.watch.keep_sampling().boxed_local(),
            self.watch.keep_writing_secrets().boxed_local(),
        ]
    }

    fn start_over(&mut self) {
        self.goal = None;
    }

    fn catch_up<'a>(&'a mut self, leaders: &'a [NodeId]) -> Look<'a, ()> {
        Box::pin(async {
            let source = self.source(leaders).filter(|_| self.can_route_around_lost_nodes(leaders));
            let Some(source) = source else { return Ok(()) };
            let goal = match self.goal.take() {
                Some(goal) => goal,
                None => self.set_goal(source).await?,
            };
            let end = self.goal.insert(goal).position;
            let Watch { stage, plan, .. } = &self.watch;
            let mut samples = BTreeMap::new();
            for node in plan.all().filter(|node| plan.has_data(*node) && !stage.is_lost(*node)) {
                let sample =
                    sample(plan, &mut self.client, node).await.map_err(stage.blame(node))?;
                let pulls = leaders.contains(&node) && node != source;
                if sample.applied_position < end || (pulls && sample.state != "streaming") {
                    let name = stage.name(node);
                    let Sample { applied_position, state, .. } = sample;
                    return Err(format!(
                        "{name} is {state} at position {applied_position} of {end}"
                    ));
                }
                samples.insert(node, sample);
            }
            if stage.is_complete() {
                self.check_topology(leaders, &samples).await?;
                self.check_cursors(leaders, end).await?;
            }
            Ok(())
        })
    }

    fn audit<'a>(&'a mut self, leaders: &'a [NodeId], dumps: &'a Dumps) -> Look<'a, Vec<Check>> {
        Box::pin(async {
            let source = self.source(leaders).expect("no node is lost in an audit");
            let Watch { stage, plan, .. } = &self.watch;
            let mut checks = Vec::new();
            let mut logs = Vec::new();
            for node in plan.all().filter(|node| plan.has_data(*node)) {
                let sql = "SELECT position, epoch, commit_time, hash, hex(payload) FROM understudy.log_records";
                let log = self.client.query(node, sql).await.map_err(stage.blame(node))?;
                logs.push((stage.name(node), log.rows));
                let expected = as_copied(&dumps[&source], &plan.nodes[node.0].ignores);
                let sides = [(stage.name(source), &expected), (stage.name(node), &dumps[&node])];
                checks.push(equality::check(sides[0], sides[1], stage.world.now()));
            }
            checks.push(identity::check(&logs, stage.world.now()));
            if let Some(points) = self.goal.as_ref().and_then(|goal| goal.points.as_ref()) {
                let audit = mirror::audit(stage, plan, &mut self.client, source).await;
                checks.extend(audit.map_err(stage.blame(source))?);
                if self.client.dump(source).await.map_err(stage.blame(source))?.tables
                    != points.tables
                {
                    return Err("the source has just changed".to_owned());
                }
            }
            Ok(checks)
        })
    }

    fn status(&mut self) -> LocalBoxFuture<'_, Vec<(NodeId, String)>> {
        Box::pin(async {
            let sql = "SELECT current_error FROM understudy.tree_status \
                       UNION SELECT current_error FROM understudy.trigger_status";
            let Watch { stage, plan, .. } = &self.watch;
            let mut errors = Vec::new();
            for node in plan.all().filter(|node| !stage.is_lost(*node)) {
                let cells = self.client.cells(node, sql).await.unwrap_or_default();
                errors.extend(cells.into_iter().filter(|it| it != "NULL").map(|it| (node, it)));
            }
            errors
        })
    }

    /// Wipes each replicant that reports that its source is another cluster. That happens when the source
    /// has lost its very first record.
    fn help(&mut self) -> LocalBoxFuture<'_, ()> {
        Box::pin(async {
            let Watch { stage, plan, .. } = &self.watch;
            let story = self.watch.stage.recorder.story();
            let promoted_in_doubt = story.orders().any(|(event, call, order)| {
                plan.sources.contains(&event.node)
                    && matches!(order, Order::Promote { .. })
                    && call.answer != Answer::Done
            });
            if !promoted_in_doubt && !plan.sources.iter().any(|source| story.lost_disk(*source, ..))
            {
                return;
            }
            let refusals = story.complaints.iter().filter(|complaint| {
                complaint.says(Notice::OtherCluster)
                    && !story.lost_disk(complaint.node, complaint.started..)
            });
            let mut orphans =
                Vec::from_iter(refusals.flat_map(|it| stage.topology.cluster_of(it.node)));
            orphans.sort();
            orphans.dedup();
            stage.wipe(&stage.present(&orphans), "its source is another cluster now").await;
        })
    }

    fn check(&self, story: &Story, has_converged: bool) -> Vec<Check> {
        let Watch { stage, plan, ledger, rounds } = &self.watch;
        let ending = ledger.filter(|_| has_converged).map(|it| (it.history(), it.ending()));
        let ending = ending.as_ref().map(|(history, ending)| (&**history, &**ending));
        checks::all(plan, stage, story, &rounds.borrow(), ending)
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
