//! The list of members that is stored in the log. No I/O.
//!
//! Each server's config lists addresses, and configs are edited one at a time, so they can disagree. The
//! primary therefore logs its own list, with the node that it has found at each address, and a promotion uses
//! the logged list.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::progress::LeaderProgress;
use crate::config::Remote;
use crate::log::{Generation, NodeId, Position};
use crate::store::{Commit, Setting};

pub(super) const MEMBERS: Setting<Members> = Setting::new("standby.members");

/// The members of a cluster, as its primary has logged them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Members {
    /// The generation in which this list was logged. Other generations ignore the list: a restored log names
    /// the members of the cluster that it was taken from, which may still be running.
    generation: Generation,
    primary: Option<NodeId>,
    /// The primary's standbys, in the order of its config.
    pub seats: Vec<MemberSlot>,
    /// Nodes that were members before the list changed, and that may still turn up at one of the new
    /// addresses.
    unplaced: BTreeSet<NodeId>,
    pub removed: BTreeSet<NodeId>,
}

/// One of the primary's `standby_remotes`, and the node that was found at its address.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct MemberSlot {
    name: String,
    address: String,
    node: Option<NodeId>,
    /// A new standby counts toward no quorum until a quorum of the other standbys has logged that it exists.
    /// Otherwise those could promote one of themselves, without the writes that only the new standby has.
    pub is_new: bool,
}

impl Members {
    pub fn logged(commit: &Commit, generation: Generation) -> Members {
        let logged = MEMBERS.get(commit.settings());
        logged.filter(|members| members.generation == generation).unwrap_or_default()
    }

    /// The name that the primary's config has for `node`.
    pub fn name_of(&self, node: NodeId) -> Option<&str> {
        self.seats.iter().find(|slot| slot.node == Some(node)).map(|slot| slot.name.as_str())
    }

    /// Returns the list as it becomes under `primary`, whose config has `remotes`.
    pub fn adopt(self, primary: NodeId, generation: Generation, remotes: &[Remote]) -> Members {
        let Members { primary: last, seats: old, mut unplaced, mut removed, .. } = self;
        // Two primaries may know one node by different addresses. So after a change of primary, an unknown
        // address counts as a new member only if the list has grown.
        let is_own = last == Some(primary);
        let has_grown = last.is_some() && remotes.len() > old.len();
        let mut unknown = 0;
        let seat = |remote: &Remote| {
            let name = remote.name.clone();
            let address = remote.url.address.to_string();
            match old.iter().find(|seat| seat.address == address && seat.node != Some(primary)) {
                Some(seat) => MemberSlot { name, ..seat.clone() },
                None => {
                    unknown += 1;
                    MemberSlot { name, address, node: None, is_new: is_own || has_grown }
                }
            }
        };
        let seats: Vec<_> = remotes.iter().map(seat).collect();
        if is_own || seats.len() != old.len() {
            let left = old.iter().filter_map(|seat| seat.node);
            // The previous primary had no slot in its own list, so after a change of primary, one unknown
            // address is taken to be its address.
            let are_gone = unknown <= usize::from(!is_own);
            if are_gone { &mut removed } else { &mut unplaced }.extend(left);
            unplaced.extend(last);
        }
        Members { generation, primary: Some(primary), seats, unplaced, removed }.settled()
    }

    /// Returns the list updated with what the primary has learnt, or `None` if nothing has changed. This list
    /// was logged at or before `logged_at`.
    pub fn revised(&self, progress: &LeaderProgress, logged_at: Position) -> Option<Members> {
        let elders = self.seats.iter().filter(|seat| !seat.is_new).count();
        let needed = progress.terms.guaranteed_copies().min(elders);
        let are_known = progress.copies_of(logged_at) >= needed;
        let mut next = self.clone();
        for (seat, standby) in next.seats.iter_mut().zip(&progress.standbys) {
            let Some(node) = standby.node else { continue };
            let may_count = self.unplaced.contains(&node) || are_known && seat.node == Some(node);
            seat.node = Some(node);
            seat.is_new = seat.is_new && !may_count;
        }
        Some(next.settled()).filter(|next| next != self)
    }

    fn settled(mut self) -> Members {
        if self.seats.iter().all(|seat| seat.node.is_some()) {
            self.removed.append(&mut self.unplaced);
        }
        for node in self.seats.iter().filter_map(|seat| seat.node).chain(self.primary) {
            self.removed.remove(&node);
            self.unplaced.remove(&node);
        }
        self
    }

    /// The standbys that are neither in `remotes` nor among the nodes that were `found`.
    pub fn unlisted(&self, remotes: &[Remote], found: &BTreeSet<NodeId>) -> Vec<Remote> {
        let is_unlisted = |seat: &&MemberSlot| {
            !seat.is_in(remotes) && seat.node.is_none_or(|node| !found.contains(&node))
        };
        let remote = |MemberSlot { name, address, .. }: &MemberSlot| {
            Some(Remote { name: name.clone(), url: address.clone().try_into().ok()? })
        };
        self.seats.iter().filter(is_unlisted).filter_map(remote).collect()
    }

    /// Whether any logged standby is in `remotes`. It is false for a copy of the cluster that runs at other
    /// addresses.
    pub fn shares_an_address_with(&self, remotes: &[Remote]) -> bool {
        self.seats.iter().any(|seat| seat.is_in(remotes))
    }
}

impl MemberSlot {
    fn is_in(&self, remotes: &[Remote]) -> bool {
        remotes.iter().any(|remote| remote.url.address.to_string() == self.address)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::ClusterConfig;
    use crate::log::Epoch;
    use crate::replication::standby::policy::LoggedPolicy;

    fn id(name: char) -> NodeId {
        NodeId(name.into())
    }

    fn remotes(names: &str) -> Vec<Remote> {
        let remote =
            |name: char| Remote { name: name.into(), url: format!("{name}:1").try_into().unwrap() };
        names.chars().map(remote).collect()
    }

    /// `primary` adopts the standbys in `list`. All of them answer, but only those in `informed` hold the
    /// logged list.
    fn lead(members: &Members, primary: char, list: &str, informed: &str) -> Members {
        let mut members = members.clone().adopt(id(primary), Generation::default(), &remotes(list));
        let mut terms = LoggedPolicy::adopt(None, &ClusterConfig::default());
        terms.standbys = list.len();
        terms.policy.min_acks = "1".parse().unwrap();
        let mut progress = LeaderProgress::new(Epoch(1), Position(1), list.len(), terms);
        loop {
            let standbys = progress.standbys.iter_mut().zip(&members.seats);
            for ((standby, seat), name) in standbys.zip(list.chars()) {
                let held = Position(if informed.contains(name) { 9 } else { 5 });
                standby.node = Some(id(name));
                standby.is_new = seat.is_new;
                standby.acknowledged = Some((id(name), held));
            }
            match members.revised(&progress, Position(9)) {
                Some(next) => members = next,
                None => return members,
            }
        }
    }

    fn newcomers(members: &Members) -> String {
        members.seats.iter().filter(|seat| seat.is_new).map(|seat| &*seat.name).collect()
    }

    #[test]
    fn a_newcomer_counts_once_the_others_have_heard_of_it() {
        let three = lead(&Members::default(), 'a', "bc", "");
        assert_eq!(newcomers(&three), "");
        for (primary, list, elder) in [('a', "bcd", "bd"), ('a', "bd", "bd"), ('b', "acd", "cd")] {
            assert_eq!(newcomers(&lead(&three, primary, list, "d")), "d");
            assert_eq!(newcomers(&lead(&three, primary, list, elder)), "");
        }
        let pair = lead(&Members::default(), 'a', "b", "");
        assert_eq!(newcomers(&lead(&pair, 'a', "c", "")), "");
    }

    #[test]
    fn only_a_node_that_has_lost_its_seat_is_removed() {
        let three = lead(&Members::default(), 'a', "bc", "");
        assert_eq!(lead(&three, 'b', "ac", "").removed, [].into());
        for (primary, list) in [('a', "b"), ('a', "bd"), ('b', "a")] {
            let without = lead(&three, primary, list, list);
            assert_eq!(without.removed, [id('c')].into());
            assert!(!lead(&without, 'a', "bc", "b").removed.contains(&id('c')));
        }
    }

    #[test]
    fn a_stale_list_lacks_whom_the_log_names() {
        let four = lead(&Members::default(), 'a', "bcd", "");
        let unlisted = four.unlisted(&remotes("ac"), &[id('b'), id('c')].into());
        assert_eq!(Vec::from_iter(unlisted.iter().map(Remote::to_string)), ["d (d:1)"]);
        assert!(four.shares_an_address_with(&remotes("ac")));
        assert!(!four.shares_an_address_with(&remotes("xy")));
    }
}
