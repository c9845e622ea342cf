//! Who the voters of a cluster were at each time, and so whether its failover was automatic.
//!
//! A primary announces a list of voters when it logs it, and a failover may still remove that record. So
//! several lists may be in force, until a client has had a later write acknowledged.
//!
//! The queries take the story to be that of [one cluster](Story::among).

use std::fmt;
use std::time::Duration;

use super::{EventKind, Harm, Interval, NodeId, Role, Standing, Story};

#[derive(Clone, Debug)]
pub(crate) struct VoterList {
    /// The epoch of the primary that announced the list.
    pub epoch: u64,
    /// It is empty under manual failover.
    pub voters: Vec<Voter>,
}

#[derive(Clone, Debug)]
pub(crate) struct Voter {
    /// The machine that has or had this id. It is `None` if no process has announced the id.
    pub node: Option<NodeId>,
    pub(super) id: String,
    /// What stories call the voter.
    pub(super) name: String,
}

impl fmt::Display for VoterList {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.voters.is_empty() {
            return formatter.write_str("turns automatic failover off");
        }
        let names = Vec::from_iter(self.voters.iter().map(|voter| voter.name.as_str()));
        write!(formatter, "has the voters {}", names.join(", "))
    }
}

impl Story {
    /// Each list that may have been in force at some time in the interval. An empty list stands for manual
    /// failover. There are none before the cluster's first primary.
    pub fn voter_lists(&self, during: &Interval) -> Vec<&[Voter]> {
        self.announced_lists(*during.start(), during.end().saturating_add(self.slack))
    }

    /// The lists that were announced by `until`, except those that were certainly replaced by `from`.
    pub(super) fn announced_lists(&self, from: Duration, until: Duration) -> Vec<&[Voter]> {
        let mut lists: Vec<(NodeId, &[Voter])> = Vec::new();
        let mut reigns = Vec::new();
        for event in self.events.iter().take_while(|event| event.time <= until) {
            match &event.what {
                EventKind::Elected { epoch, .. } => reigns.push((event.node, *epoch)),
                // A wiped bootstrap primary whose own config says manual takes the first epoch again.
                EventKind::DiskHarmed(Harm::Wiped) => {
                    reigns.retain(|(node, _)| *node != event.node)
                }
                EventKind::Standing(Standing { role: Role::Primary, epoch })
                    if !reigns.contains(&(event.node, *epoch)) =>
                {
                    lists.push((event.node, &[]));
                }
                EventKind::Voters(list) => lists.push((event.node, &list.voters)),
                EventKind::VotersHeld if event.time <= from => {
                    lists.drain(..lists.iter().rposition(|it| it.0 == event.node).unwrap_or(0));
                }
                _ => {}
            }
        }
        lists.into_iter().map(|(_, voters)| voters).collect()
    }

    /// Whether automatic failover was certainly in force throughout the interval.
    pub fn was_automatic(&self, during: &Interval) -> bool {
        let lists = self.voter_lists(during);
        !lists.is_empty() && lists.iter().all(|voters| !voters.is_empty())
    }

    /// Whether `nodes` include a majority of every list of voters that may be in force at `time`.
    pub fn is_majority(&self, nodes: &[NodeId], time: Duration) -> bool {
        self.voter_lists(&(time..=time)).iter().filter(|it| !it.is_empty()).all(|voters| {
            let among = nodes.iter().filter(|node| self.is_among(voters, **node, time));
            among.count() > voters.len() / 2
        })
    }

    /// Whether the node is in every list of voters that may be in force at `time`.
    pub fn is_voter(&self, node: NodeId, time: Duration) -> bool {
        self.voter_lists(&(time..=time)).iter().all(|voters| self.is_among(voters, node, time))
    }

    /// Whether the list has the node with the disk that it has at `time`.
    pub fn is_among(&self, voters: &[Voter], node: NodeId, time: Duration) -> bool {
        self.id_of(node, time).is_some_and(|id| voters.iter().any(|voter| voter.id == id))
    }

    /// The id that the node has last announced by `time`, unless its disk was replaced since.
    pub(super) fn id_of(&self, node: NodeId, time: Duration) -> Option<&str> {
        let earlier = self.of(node).rev().skip_while(|event| event.time > time);
        let mut on_this_disk = earlier.take_while(|event| {
            !matches!(event.what, EventKind::DiskHarmed(Harm::Wiped | Harm::Restored))
        });
        on_this_disk.find_map(|event| match &event.what {
            EventKind::Identified(id) => Some(id.as_str()),
            _ => None,
        })
    }

    /// Whether a write that `node` took from `started` on is the first to vouch for its last list of voters.
    pub(super) fn vouches_for_voters(&self, node: NodeId, started: Duration) -> bool {
        let reign = self.standings(node).last().map(|(_, standing)| standing);
        let last = self
            .of(node)
            .rfind(|it| matches!(it.what, EventKind::Voters(_) | EventKind::VotersHeld));
        last.is_some_and(|event| {
            matches!(&event.what, EventKind::Voters(list)
                if reign == Some(Standing { role: Role::Primary, epoch: list.epoch }))
                && event.time < started
        })
    }
}

/// Builds events for the checkers' tests. Each node's id is its index.
#[cfg(test)]
impl EventKind {
    pub fn voters(epoch: u64, nodes: &[usize]) -> EventKind {
        let voter = |node: &usize| Voter {
            node: Some(NodeId(*node)),
            id: node.to_string(),
            name: String::new(),
        };
        EventKind::Voters(VoterList { epoch, voters: nodes.iter().map(voter).collect() })
    }

    pub fn elected(epoch: u64) -> EventKind {
        EventKind::Elected { epoch, cause: String::new() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_old_list_counts_until_a_write_vouches_for_the_new_one() {
        let ids = (0..3).map(|node| (0, node, EventKind::Identified(node.to_string())));
        let story = Story::made_of(ids.chain([
            (1, 0, EventKind::Standing("primary 1".parse().unwrap())),
            (2, 0, EventKind::voters(1, &[0, 1, 2])),
            (4, 0, EventKind::VotersHeld),
            (6, 1, EventKind::DiskHarmed(Harm::Wiped)),
        ]));
        let at = Duration::from_secs;
        assert!(!story.was_automatic(&(at(3)..=at(5))) && story.was_automatic(&(at(4)..=at(5))));
        let pair = [NodeId(0), NodeId(1)];
        assert!(story.is_majority(&pair, at(5)) && !story.is_majority(&pair, at(6)));
    }
}
