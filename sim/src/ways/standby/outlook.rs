//! What a cluster's elections can be expected to do, with the faults that are in force now.

use std::time::Duration;

use super::orders::Orders;
use crate::scenario::NodeConfig;
use crate::stage::Stage;
use crate::story::{EventKind, NodeId, Story};

pub(super) struct Outlook<'a> {
    stage: &'a Stage<'a>,
    /// The cluster's story so far.
    pub story: Story,
    now: Duration,
}

impl<'a> Outlook<'a> {
    pub fn new(stage: &'a Stage<'a>, members: &[NodeId]) -> Outlook<'a> {
        let story = stage.recorder.read(|story| story.among(members));
        Outlook { stage, story, now: stage.world.now() }
    }

    /// Whether the members ask for automatic failover, if their configs agree.
    pub fn asks_for_elections(&self) -> Option<bool> {
        let mut wishes =
            self.story.nodes().map(|it| self.config(it).cluster.failover.is_automatic());
        let first = wishes.next()?;
        wishes.all(|other| other == first).then_some(first)
    }

    /// A member that the last list of voters which `primary` has announced leaves out.
    pub fn non_voter(&self, primary: NodeId) -> Option<NodeId> {
        let story = &self.story;
        let voters = story.of(primary).rev().find_map(|event| match &event.what {
            EventKind::Voters(list) => Some(list.voters.as_slice()),
            _ => None,
        });
        story.nodes().find(|node| !story.is_among(voters.unwrap_or_default(), *node, self.now))
    }

    /// Whether the node may be elected, whichever list of voters is in force.
    pub fn may_lead(&self, node: NodeId) -> bool {
        let mut lists = self.story.voter_lists(&(self.now..=self.now));
        lists.retain(|voters| !voters.is_empty());
        self.config(node).cluster.failover.priority > 0
            && lists.iter().all(|voters| self.story.is_among(voters, node, self.now))
    }

    /// Whether `nodes` can elect one of themselves and give it a quorum, or need not since no voters are in
    /// force. To found the cluster, they must be all of its members.
    pub fn are_enough(&self, nodes: &[NodeId]) -> bool {
        let lists = self.story.voter_lists(&(self.now..=self.now));
        if lists.is_empty() {
            return nodes.len() == self.story.nodes().count()
                || self.asks_for_elections() == Some(false);
        }
        lists.iter().all(|voters| voters.is_empty())
            || self.story.is_majority(nodes, self.now)
                && nodes.iter().any(|node| self.may_lead(*node))
                && self.most_acks() < nodes.len()
    }

    /// Whether the members that are not lost must find a primary without an operator. A lost primary that
    /// only limps may keep its role.
    pub fn recovers_by_itself(&self, present: &[NodeId]) -> bool {
        self.has_sound_elections()
            && self.are_enough(present)
            && self.working_primaries().all(|primary| present.contains(&primary))
    }

    /// Whether the cluster must take writes while the faults stay as they are: some member could lead the
    /// others that it reaches, and no primary that limps may be in its way.
    pub fn promises_writes(&self) -> bool {
        let members = || self.story.nodes();
        let may_limp = members().any(|node| self.stage.is_degraded(node));
        self.has_sound_elections()
            && !members().any(|node| self.story.has_wrong_clock(node, self.now))
            && members().any(|node| self.reaches_a_quorum(node))
            && (!may_limp || self.working_primaries().all(|node| self.reaches_a_quorum(node)))
    }

    fn reaches_a_quorum(&self, node: NodeId) -> bool {
        let lists = |one, other| self.config(one).lists(self.stage.name(other));
        let mut reached = self.stage.in_reach(node);
        reached.retain(|&other| other == node || lists(node, other) && lists(other, node));
        // A primary stays as long as it has a majority, which may be too few for the policy.
        let members = self.story.nodes().count();
        self.may_lead(node)
            && self.story.is_majority(&reached, self.now)
            && (self.most_acks() <= members / 2 || reached.len() == members)
    }

    fn has_sound_elections(&self) -> bool {
        self.story.was_automatic(&(self.now..=self.now))
            && !self.story.may_have_two_majorities(self.now)
    }

    fn working_primaries(&self) -> impl Iterator<Item = NodeId> {
        let primaries = self.story.nodes().filter(|node| self.story.was_primary(*node, self.now));
        primaries.filter(|node| !self.stage.is_out_of_action(*node))
    }

    fn most_acks(&self) -> usize {
        Orders::new(&self.stage.topology, &self.story).most_acks()
    }

    fn config(&self, node: NodeId) -> &NodeConfig {
        self.stage.topology.config_at(&self.story, node, self.now)
    }
}
