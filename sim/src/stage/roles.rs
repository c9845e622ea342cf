//! Finds the nodes that a step's names stand for.

use std::time::Duration;

use super::Stage;
use crate::scenario::{CrossClusterMode, Selector, Topology};
use crate::story::{NodeId, Recorder, Role, Story};

/// It goes by the roles that the nodes have announced, and asks them nothing. So it does not change the run.
#[derive(Clone)]
pub(super) struct RoleFinder {
    topology: Topology,
    /// The nodes that may take the workload's writes.
    writable: Vec<NodeId>,
    recorder: Recorder,
}

impl RoleFinder {
    pub fn new(stage: &Stage, writable: &[NodeId]) -> RoleFinder {
        RoleFinder {
            topology: stage.topology.clone(),
            writable: writable.to_vec(),
            recorder: stage.recorder.clone(),
        }
    }

    /// The nodes that `name` stands for at `now`. `cause` is what the step has waited for: the node that
    /// has passed its mark, or the nodes of the step above.
    pub fn find(&self, name: &str, cause: &[NodeId], now: Duration) -> Vec<NodeId> {
        let Ok(selector) = name.parse::<Selector>() else {
            return Vec::from_iter(self.topology.node(name));
        };
        self.recorder.read(|story| {
            let mut nodes = match selector {
                Selector::Primary => Vec::from_iter(self.primary(story)),
                Selector::Standby | Selector::Standbys => {
                    let members = self.writable.iter().copied();
                    members.filter(|node| self.standing(story, *node).0 == Role::Standby).collect()
                }
                Selector::Replicant | Selector::Replicants => self.topology.replicants(),
                Selector::Receiver | Selector::Receivers => {
                    self.topology.across_clusters(CrossClusterMode::Receiver)
                }
                Selector::Mark | Selector::Same => cause.to_vec(),
            };
            if !selector.is_plural() {
                nodes.sort_by_key(|node| !story.was_up(*node, &(now..=now)));
                nodes.truncate(1);
            }
            nodes
        })
    }

    /// A primary that is down keeps the role until another node takes it at a later epoch.
    fn primary(&self, story: &Story) -> Option<NodeId> {
        let members = self.writable.iter().copied();
        let primaries = members.filter(|node| self.standing(story, *node).0 == Role::Primary);
        primaries.max_by_key(|node| self.standing(story, *node).1)
    }

    /// The role and epoch that the node has last announced, or else those of its config.
    fn standing(&self, story: &Story, node: NodeId) -> (Role, u64) {
        let announced = story.standings(node).last().map(|(_, standing)| standing);
        let standing = announced.unwrap_or_else(|| self.topology[node].bootstrap());
        (standing.role, standing.epoch)
    }
}
