//! Builds the timeline of a generated scenario from episodes.

use std::ops::RangeInclusive;

use arbitrary::{Result, Unstructured};

use super::chaos::{Chaos, lasting_fault, span};
use crate::scenario::{Action, Moment, NodeConfig, Scenario, Span, Start, Step, Term, Topology};
use crate::story::NodeId;

/// A function that adds a few related steps, such as a failover, at the schedule's current time. It finds
/// its nodes in the scenario's configs, so one way's episodes also work in a scenario that combines several
/// ways.
pub(crate) type Episode = fn(&mut Schedule) -> Result<()>;

/// A timeline that is being generated.
pub(crate) struct Schedule<'a, 'b> {
    pub scenario: &'a Scenario,
    pub topology: Topology,
    pub draws: &'a mut Unstructured<'b>,
    pub chaos: Chaos,
    /// The clusters, sorted by their nodes' names. Generators choose the names so that the cluster which
    /// takes the workload's writes comes first.
    pub clusters: Vec<BelievedCluster<'a>>,
    pub time: Span,
    pub steps: Vec<Step>,
}

/// What the operator believes about a cluster's roles. A timeline is fixed before the run, so if a call
/// fails, the belief is wrong. Later orders are then operator mistakes, which are worth testing too.
pub(crate) struct BelievedCluster<'a> {
    pub hosts: Vec<&'a str>,
    pub primary: &'a str,
    /// The highest epoch that any order has used.
    pub epoch: u64,
}

/// A change of primary in a cluster of two.
pub(crate) struct Succession<'a> {
    pub old: &'a str,
    pub new: &'a str,
    pub epoch: u64,
}

impl<'a, 'b> Schedule<'a, 'b> {
    /// Starts a schedule that keeps the steps which the scenario already has.
    pub fn new(
        scenario: &'a Scenario,
        draws: &'a mut Unstructured<'b>,
    ) -> Result<Schedule<'a, 'b>> {
        let cluster = |members: Vec<NodeId>| {
            let hosts = Vec::from_iter(members.into_iter().map(|node| scenario.name(node)));
            BelievedCluster { primary: hosts[0], hosts, epoch: 1 }
        };
        let topology = scenario.topology();
        Ok(Schedule {
            scenario,
            chaos: Chaos::new(draws, scenario.names())?,
            draws,
            clusters: topology.clusters().into_iter().map(cluster).collect(),
            topology,
            time: Span::default(),
            steps: scenario.timeline.clone(),
        })
    }

    /// Alternates a quiet period and an episode until `end`, and returns the finished timeline.
    pub fn unfold(
        mut self,
        end: Span,
        lull_millis: RangeInclusive<u64>,
        episode: impl Fn(&mut Schedule) -> Result<()>,
    ) -> Result<Vec<Step>> {
        loop {
            self.pass(*lull_millis.start(), *lull_millis.end())?;
            if self.time >= end {
                break;
            }
            episode(&mut self)?;
        }
        if self.draws.ratio(1, 4)? {
            self.lose_a_node(end)?;
        }
        if self.draws.ratio(1, 6)? {
            self.cut_clients_off()?;
        }
        self.steps.push(Step::on_no_node(Start::At(end), Action::Wait {}));
        // At the moment of a step, nobody may have the role that it names.
        self.steps.iter_mut().for_each(|step| step.is_optional |= step.names_a_role());
        Ok(self.steps)
    }

    /// One node gets a fault that never ends, shortly before the clients stop.
    pub fn lose_a_node(&mut self, end: Span) -> Result<()> {
        let time = Span(end.0.saturating_sub(span(self.draws, 10, 3000)?.0));
        let node = match self.draws.ratio(1, 3)? {
            true => self.draws.choose(&self.clusters)?.primary,
            false => {
                self.scenario.name(NodeId(self.draws.choose_index(self.scenario.nodes.len())?))
            }
        };
        let step = Step::new(Start::At(time), node, lasting_fault(self.draws)?);
        self.steps.push(Step { lasts: Some(Term::Ever), ..step });
        Ok(())
    }

    fn cut_clients_off(&mut self) -> Result<()> {
        for step in &mut self.steps {
            if let Action::Partition { clients, .. } = &mut step.action {
                *clients = self.draws.ratio(2, 3)?;
            }
        }
        Ok(())
    }

    pub fn one_of(&mut self, episodes: &[Episode]) -> Result<()> {
        self.draws.choose(episodes)?(self)
    }

    pub fn pass(&mut self, least_millis: u64, most_millis: u64) -> Result<()> {
        self.time.0 += span(self.draws, least_millis, most_millis)?.0;
        Ok(())
    }

    pub fn hosts_where(&self, holds: impl Fn(&NodeConfig) -> bool) -> Vec<&'a str> {
        let scenario = self.scenario;
        self.topology.nodes_where(holds).into_iter().map(|node| scenario.name(node)).collect()
    }

    pub fn fault(&mut self, node: &str) -> Result<()> {
        self.steps.extend(self.chaos.fault(self.draws, self.time, node)?);
        Ok(())
    }

    /// Takes the node away from its peers, for a random time from `least_millis` to `most_millis`.
    pub fn outage(&mut self, node: &str, least_millis: u64, most_millis: u64) -> Result<()> {
        let outage = self.chaos.outage(self.draws, self.time, node)?;
        self.steps.push(outage.lasting(span(self.draws, least_millis, most_millis)?));
        Ok(())
    }

    /// Slows down the disks of the `copies`, and later cuts their power at the moment when the fault `fate`
    /// hits `origin`. This exposes a copy that acknowledges a write before it has synced it.
    pub fn lose_unsynced_copies(
        &mut self,
        origin: &str,
        fate: Action,
        copies: &[&str],
    ) -> Result<()> {
        let slow = span(self.draws, 100, 1500)?;
        let length = span(self.draws, 1000, 4000)?;
        for copy in copies {
            self.add_fault(copy, Action::SlowDisk { latency: slow }, length);
        }
        self.time.0 += length.0;
        let dark = span(self.draws, 20, 1000)?;
        let away = span(self.draws, 2000, 8000)?;
        for copy in copies {
            self.add_fault(copy, Action::PowerLoss(Moment::default()), dark);
        }
        self.add_fault(origin, fate, away);
        Ok(())
    }

    pub fn add_fault(&mut self, node: &str, action: Action, length: Span) {
        self.steps.push(Step::new(Start::At(self.time), node, action).lasting(length));
    }

    pub fn order(&mut self, node: &str, sql: impl Into<String>) {
        self.order_at(Start::At(self.time), node, sql);
    }

    pub fn order_at(&mut self, start: Start, node: &str, sql: impl Into<String>) {
        self.steps.push(Step::new(start, node, Action::attempt(sql)));
    }

    /// Picks a cluster of two, if there is one, and assumes from now on that its standby is the primary.
    pub fn succession(&mut self) -> Result<Option<Succession<'a>>> {
        let mut pairs = Vec::from_iter(self.clusters.iter_mut().filter(|it| it.hosts.len() == 2));
        if pairs.is_empty() {
            return Ok(None);
        }
        let index = self.draws.choose_index(pairs.len())?;
        Ok(Some(pairs[index].swap_roles()))
    }
}

impl<'a> BelievedCluster<'a> {
    pub fn standbys(&self) -> Vec<&'a str> {
        self.hosts.iter().copied().filter(|host| *host != self.primary).collect()
    }

    /// Assumes that the standby takes over at the next epoch. The cluster must have exactly two members.
    pub fn swap_roles(&mut self) -> Succession<'a> {
        let old = self.primary;
        self.primary = self.hosts[usize::from(self.hosts[0] == old)];
        self.epoch += 1;
        Succession { old, new: self.primary, epoch: self.epoch }
    }
}

/// Chooses the episodes of one scenario: `usual`, with double weight, and each of the `others` that `is_on`
/// picks. As with the kinds of fault, the choice holds for the whole scenario.
pub(crate) fn choose_episodes<E: Copy>(
    usual: E,
    others: &[E],
    mut is_on: impl FnMut() -> Result<bool>,
) -> Result<Vec<E>> {
    let mut episodes = vec![usual, usual];
    for &episode in others {
        if is_on()? {
            episodes.push(episode);
        }
    }
    Ok(episodes)
}
