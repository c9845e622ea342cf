//! The voters of a cluster with automatic failover, and how their list changes. No I/O.
//!
//! The list is a setting in the log, and automatic failover is in force exactly while it is not empty. As in
//! Raft, a node goes by the last list in its log, acknowledged or not. That is safe because a primary adds
//! or removes one voter at a time, and only once a majority holds both the list before and the start of its
//! own epoch: any majority of one list then shares a voter with any majority of the next.

use serde::{Deserialize, Serialize};

use crate::config::{FailoverConfig, FailoverMode, MinAcks};
use crate::log::{Epoch, Generation, NodeId};
use crate::store::{Setting, Settings};

pub(super) const VOTERS: Setting<Voters> = Setting::new("standby.voters");

/// Whether a log with these settings has automatic failover.
pub(crate) fn names_voters(settings: &Settings) -> bool {
    VOTERS.get(settings).is_some_and(|voters| !voters.is_empty())
}

/// Each voter stands only at the epochs whose remainder by this is its slot, so that two candidates never
/// split the votes for one epoch.
const SLOTS: u64 = 16;
const _: () = assert!(*FailoverConfig::MEMBERS.end() < SLOTS as usize);

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Voters {
    /// Other generations ignore the list, which names the members of the cluster that a backup came from.
    pub generation: Generation,
    list: Vec<Voter>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct Voter {
    node: NodeId,
    slot: u64,
    /// Where a primary last found it. No primary knows its own address.
    address: Option<String>,
}

/// What a member's config asks for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct FailoverWish {
    pub mode: FailoverMode,
    pub priority: u32,
}

impl From<FailoverConfig> for FailoverWish {
    fn from(FailoverConfig { mode, priority, .. }: FailoverConfig) -> FailoverWish {
        FailoverWish { mode, priority }
    }
}

/// What a primary knows of one of the addresses in its config.
#[derive(Clone, Debug)]
pub(super) struct Sighting {
    pub address: String,
    /// The node that last answered there in this epoch.
    pub node: Option<NodeId>,
    /// Whether that node is connected, and has caught up.
    pub is_ready: bool,
    pub wish: FailoverWish,
}

impl Voters {
    pub fn none(generation: Generation) -> Voters {
        Voters { generation, list: Vec::new() }
    }

    /// The first list of a cluster: `primary` and every node in `others`.
    pub fn first(generation: Generation, primary: NodeId, others: &[Sighting]) -> Voters {
        others.iter().fold(Voters::none(generation).with(primary, None), Voters::with_sighted)
    }

    /// The same voters, in `generation`.
    pub fn of(self, generation: Generation) -> Voters {
        Voters { generation, ..self }
    }

    pub fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    pub fn nodes(&self) -> impl ExactSizeIterator<Item = NodeId> + '_ {
        self.list.iter().map(|voter| voter.node)
    }

    pub fn contains(&self, node: NodeId) -> bool {
        self.nodes().any(|voter| voter == node)
    }

    pub fn majority(&self) -> usize {
        self.list.len() / 2 + 1
    }

    /// How many of the other voters must hold a commit under `min_acks`.
    pub fn acks(&self, min_acks: MinAcks) -> usize {
        min_acks.of(self.list.len() - 1).max(self.majority() - 1)
    }

    /// The first of `node`'s own epochs from `least` on. `None` if it is no voter, or has no epoch left.
    pub fn epoch_of(&self, node: NodeId, least: Epoch) -> Option<Epoch> {
        let slot = self.list.iter().find(|voter| voter.node == node)?.slot;
        let epoch = least.0.checked_add((slot + SLOTS - least.0 % SLOTS) % SLOTS)?;
        (epoch <= i64::MAX as u64).then_some(Epoch(epoch))
    }

    /// The next list on the way to the members in the config of `primary`, or `None` if no change is due.
    pub fn revised(
        &self,
        (primary, wish): (NodeId, FailoverWish),
        others: &[Sighting],
    ) -> Option<Voters> {
        let all_ask_for = |mode| {
            wish.mode == mode
                && others.iter().all(|other| other.is_ready && other.wish.mode == mode)
        };
        if self.is_empty() {
            let first = Voters::first(self.generation, primary, others);
            let may_lead = wish.priority > 0 || others.iter().any(|it| it.wish.priority > 0);
            let is_whole = first.list.len() == others.len() + 1;
            return (all_ask_for(FailoverMode::Automatic) && may_lead && is_whole).then_some(first);
        }
        if all_ask_for(FailoverMode::Manual) {
            return Some(Voters::none(self.generation));
        }
        let newcomer = others
            .iter()
            .find(|it| it.is_ready && it.node.is_some_and(|node| !self.contains(node)));
        // A wiped voter stays until its successor can take its place at once. With fewer voters in
        // between, a write would be on fewer disks than a majority of the members.
        let has_too_many = self.list.len() + usize::from(newcomer.is_some()) > others.len() + 1;
        let gone = self.list.iter().position(|it| it.node != primary && self.is_gone(it, others));
        let mut next = self.clone();
        match (gone, newcomer) {
            (Some(index), _) if has_too_many && self.list.len() > 2 => {
                drop(next.list.remove(index))
            }
            (_, Some(newcomer)) => next = next.with_sighted(newcomer),
            _ => {}
        }
        for voter in &mut next.list {
            let found = others.iter().find(|other| other.node == Some(voter.node));
            voter.address = found.map(|it| it.address.clone()).or(voter.address.take());
        }
        Some(next).filter(|next| next != self)
    }

    /// Whether `voter` cannot be at any of the primary's addresses. One that is merely down may be at an
    /// address that has not answered: its own, or one that no voter is known by.
    fn is_gone(&self, voter: &Voter, others: &[Sighting]) -> bool {
        let may_be_at = |other: &Sighting| match other.node {
            Some(node) => node == voter.node,
            None if others.iter().any(|it| voter.is_at(it)) => voter.is_at(other),
            None => !self.list.iter().any(|it| it.is_at(other)),
        };
        !others.iter().any(may_be_at)
    }

    fn with_sighted(self, other: &Sighting) -> Voters {
        match other.node {
            Some(node) => self.with(node, Some(other.address.clone())),
            None => self,
        }
    }

    fn with(mut self, node: NodeId, address: Option<String>) -> Voters {
        let free = (0..SLOTS).find(|&slot| self.list.iter().all(|voter| voter.slot != slot));
        let free = free.filter(|_| !self.contains(node));
        self.list.extend(free.map(|slot| Voter { node, slot, address }));
        self
    }
}

impl Voter {
    fn is_at(&self, other: &Sighting) -> bool {
        self.address.as_ref() == Some(&other.address)
    }
}

#[cfg(test)]
impl Sighting {
    /// Reads a sketch such as `b` or `c=x`: the address, and the node there if it is another. A `?` for the
    /// node means that none has answered, and a capital that it has not caught up.
    pub fn sketch(sketch: &str) -> Sighting {
        let node = sketch.bytes().last().unwrap();
        Sighting {
            address: sketch[..1].to_ascii_lowercase(),
            node: (node != b'?').then_some(NodeId(node.to_ascii_lowercase().into())),
            is_ready: node.is_ascii_lowercase(),
            wish: FailoverWish { mode: FailoverMode::Automatic, priority: 1 },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const A: NodeId = NodeId(b'a' as u64);

    fn sightings(sketch: &str) -> Vec<Sighting> {
        sketch.split(' ').map(Sighting::sketch).collect()
    }

    /// Each list that `primary` logs, in a cluster that `a` has founded with `founders`.
    fn changes(founders: &str, primary: u8, others: &[Sighting]) -> Vec<String> {
        let first = Voters::first(Generation(0), A, &sightings(founders));
        let primary = (NodeId(primary.into()), others[0].wish);
        let lists = std::iter::successors(Some(first), |list| list.revised(primary, others));
        let mut names: Vec<String> =
            lists.map(|list| list.nodes().map(|node| char::from(node.0 as u8)).collect()).collect();
        names.dedup();
        names.split_off(1)
    }

    #[test]
    fn voters_change_one_at_a_time_and_only_for_a_member_that_has_caught_up() {
        for (founders, primary, others, expected) in [
            ("b c", b'a', "b c=?", &[][..]),
            ("b c", b'a', "b c=X", &[]),
            ("b c", b'a', "b c=x", &["ab", "abx"]),
            ("b c", b'a', "b c d e=E", &["abcd"]),
            ("b c d e", b'a', "b c=?", &["abce", "abc"]),
            ("b c d e", b'a', "b c d=x e=y", &["abce", "abcex", "abcx", "abcxy"]),
            // The founder's address is unknown, so it may be the one that is silent.
            ("b c d e", b'b', "a=? c d=x e", &["abce", "abcex"]),
            ("b c", b'b', "a=x c", &["bc", "bcx"]),
        ] {
            assert_eq!(changes(founders, primary, &sightings(others)), expected, "{others}");
        }
    }

    #[test]
    fn the_mode_changes_only_when_every_member_asks_for_it() {
        let automatic = sightings("b c");
        let mut mixed = automatic.clone();
        mixed[0].wish.mode = FailoverMode::Manual;
        let mut manual = mixed.clone();
        manual[1].wish = mixed[0].wish;
        assert!(changes("b c", b'a', &mixed).is_empty());
        assert_eq!(changes("b c", b'a', &manual), [""]);

        let switches_on = |others| Voters::default().revised((A, automatic[0].wish), others);
        let refused = [mixed, sightings("b C"), sightings("b c=b")];
        assert!(switches_on(&automatic).is_some());
        assert!(refused.iter().all(|others| switches_on(others).is_none()));
    }

    #[test]
    fn no_two_voters_have_the_same_epoch() {
        let voters = Voters::first(Generation(0), A, &sightings("b c"));
        let epochs =
            |least| Vec::from_iter(voters.nodes().map(|it| voters.epoch_of(it, Epoch(least))));
        assert_eq!(epochs(17), [32, 17, 18].map(|epoch| Some(Epoch(epoch))));
        assert_eq!(epochs(i64::MAX as u64), [None; 3]);
    }

    #[test]
    fn the_logged_form_is_stable() {
        let json = r#"{"generation":0,"list":[{"node":97,"slot":0,"address":null},{"node":98,"slot":1,"address":"b"}]}"#;
        assert_eq!(Setting::encode(&Voters::first(Generation(0), A, &sightings("b"))), json);
    }
}
