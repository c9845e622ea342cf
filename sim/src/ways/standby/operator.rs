//! The operator of every primary with standbys, and of every single server.

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;

use super::availability::AvailabilityProbe;
use super::checks;
use super::cluster::ClusterClient;
use super::orders::Orders;
use crate::stage::{Dumps, Look, Operator, Stage, equality};
use crate::story::{Check, NodeId, Story};
use crate::workloads::Workloads;
use crate::workloads::ledger::LedgerHistory;

pub(crate) struct StandbyOperator<'a> {
    stage: &'a Stage<'a>,
    workload: &'a Workloads<'a>,
    clusters: Vec<ClusterClient<'a>>,
    /// The position that each cluster's standbys must reach. A cluster gets its entry when `catch_up` first
    /// comes to it.
    goals: Vec<u64>,
    /// The probe of the cluster that takes the workload's writes, if its failover is ever automatic.
    probe: Option<AvailabilityProbe<'a>>,
}

impl<'a> StandbyOperator<'a> {
    pub fn new(
        stage: &'a Stage<'a>,
        workload: &'a Workloads<'a>,
        clusters: Vec<Vec<NodeId>>,
    ) -> StandbyOperator<'a> {
        let clusters =
            clusters.into_iter().map(|members| ClusterClient::new(stage, members)).collect();
        let writable = &workload.nodes().writable;
        let has_elections = writable.iter().any(|node| stage.topology[*node].may_vote());
        let probe = has_elections.then(|| AvailabilityProbe::new(stage, writable));
        StandbyOperator { stage, workload, clusters, goals: Vec::new(), probe }
    }

    /// An operator for all nodes that are not in a mesh, grouped into clusters by their configs.
    pub fn of_all(stage: &'a Stage<'a>, workload: &'a Workloads<'a>) -> StandbyOperator<'a> {
        let mut clusters = stage.topology.clusters();
        clusters.retain(|members| !stage.topology[members[0]].is_in_mesh());
        StandbyOperator::new(stage, workload, clusters)
    }
}

/// The clusters that have standbys and are not lost, each with its primary.
fn led<'c, 'a>(
    clusters: &'c mut [ClusterClient<'a>],
    leaders: &'c [NodeId],
) -> impl Iterator<Item = (NodeId, &'c mut ClusterClient<'a>)> {
    clusters.iter_mut().filter(|cluster| !cluster.is_single()).filter_map(|cluster| {
        Some((*cluster.members.iter().find(|node| leaders.contains(node))?, cluster))
    })
}

impl Operator for StandbyOperator<'_> {
    fn clients(&self) -> Vec<LocalBoxFuture<'_, ()>> {
        self.probe.iter().map(|probe| probe.keep_probing().boxed_local()).collect()
    }

    fn find_leaders(&mut self) -> Look<'_, Vec<NodeId>> {
        Box::pin(async {
            let mut found = Vec::new();
            for cluster in &mut self.clusters {
                found.push(cluster.find_primary().await);
            }
            found.into_iter().filter_map(Result::transpose).collect()
        })
    }

    fn start_over(&mut self) {
        self.goals.clear();
    }

    fn catch_up<'a>(&'a mut self, leaders: &'a [NodeId]) -> Look<'a, ()> {
        Box::pin(async {
            for (index, (primary, cluster)) in led(&mut self.clusters, leaders).enumerate() {
                if index == self.goals.len() {
                    self.goals.push(cluster.position(primary).await?);
                }
                cluster.await_standbys(self.goals[index]).await?;
                if self.stage.is_complete() {
                    cluster.await_quorum(primary).await?;
                    cluster.await_voters(primary).await?;
                }
            }
            Ok(())
        })
    }

    fn audit<'a>(&'a mut self, leaders: &'a [NodeId], dumps: &'a Dumps) -> Look<'a, Vec<Check>> {
        let stage = self.stage;
        let mut checks = Vec::new();
        let side = |node: NodeId| Some((stage.name(node), dumps.get(&node)?));
        let compare =
            |one, other| Some(equality::check(side(one)?, side(other)?, stage.world.now()));
        for (primary, cluster) in led(&mut self.clusters, leaders) {
            checks.extend(cluster.members.iter().filter_map(|node| compare(primary, *node)));
        }
        Box::pin(async { Ok(checks) })
    }

    fn status(&mut self) -> LocalBoxFuture<'_, Vec<(NodeId, String)>> {
        Box::pin(async {
            let mut errors = Vec::new();
            for cluster in &mut self.clusters {
                errors.extend(cluster.status().await);
            }
            errors
        })
    }

    fn help(&mut self) -> LocalBoxFuture<'_, ()> {
        Box::pin(async {
            for cluster in &mut self.clusters {
                cluster.help().await;
            }
        })
    }

    /// Checks the rules of roles in every cluster with standbys. The rules of writes are checked only in
    /// the cluster that takes the workload's writes.
    fn check(&self, story: &Story, has_converged: bool) -> Vec<Check> {
        let topology = &self.stage.topology;
        let writable = &self.workload.nodes().writable;
        let imports =
            Vec::from_iter(self.stage.commands.borrow().imports.iter().map(|it| it.run.started));
        let mut found = vec![checks::forks::check(story, topology, writable, &imports)];
        found.extend(self.probe.iter().map(|probe| probe.check(story)));
        if let Some(ledger) = self.workload.ledger() {
            found.push(checks::regress::check(
                story,
                topology,
                &story.among(writable),
                &ledger.history(),
            ));
        }
        if has_converged && self.clusters.iter().any(|cluster| cluster.members == *writable) {
            let story = story.among(writable);
            let orders = Orders::new(topology, &story);
            for commits in self.workload.other_commits() {
                let (history, ending) = commits.as_ledger(&story, writable);
                found.extend(checks::of_other_commits(&story, &orders, &history, &ending));
            }
        }
        for cluster in self.clusters.iter().filter(|cluster| !cluster.is_single()) {
            if has_converged {
                cluster.check_expected_roles();
            }
            let story = story.among(&cluster.members);
            let orders = Orders::new(topology, &story);
            found.extend(match self.workload.ledger().filter(|_| cluster.members == *writable) {
                Some(ledger) => {
                    let ending = ledger.ending();
                    checks::all(
                        &story,
                        &orders,
                        &ledger.history(),
                        has_converged.then_some(&*ending),
                        ledger.with_restores(&story),
                    )
                }
                None => checks::all(&story, &orders, &LedgerHistory::default(), None, None),
            });
        }
        found
    }
}
