//! Chooses a parent for a replicant. No I/O.
//!
//! A registration reserves a place at once, so the next registration sees it as taken. And only nodes that
//! are already connected to the source are offered. That is why replicants that register together neither
//! overfill a node nor pick each other.

use super::registry::{ChildrenByParent, Edge, NodeEntry, Registry, TopologyRow};
use crate::marks::Mark;
use crate::replication::tree::protocol::{
    Keepalive, NodeName, NodeState, Profile, RankedParent, Registration,
};

/// A node that is connected to the source, and what it can offer the replicant that is registering.
struct PossibleParent<'a> {
    place: TopologyRow,
    load: usize,
    has_room: bool,
    has_log: bool,
    can_seed: bool,
    children: &'a [(&'a NodeName, &'a NodeEntry)],
}

impl Registry<'_> {
    /// Returns the candidate parents, best first, and reserves a place under the best.
    pub fn register(&mut self, registration: &Registration) -> Vec<RankedParent> {
        let Registration { report, avoid, .. } = registration;
        let children_by_parent = self.children_by_parent();
        let mut reached = self.survey(registration, &children_by_parent);
        // Among equal candidates the present parent wins, so that registering again does not move a node
        // needlessly.
        reached.sort_by_key(|it| {
            (it.place.tier, Some(&it.place.node) != report.parent.as_ref(), it.load)
        });
        let open = |is_able: fn(&PossibleParent) -> bool| {
            let open = reached.iter().filter(|it| is_able(it) && it.has_room);
            Vec::from_iter(open.filter(|it| !avoid.contains(&it.place.node.host)))
        };
        let mut chosen = open(|it| it.has_log);
        if chosen.is_empty() && report.parent.is_none() {
            chosen = open(|it| it.can_seed);
        }
        let is_shut_out = !reached.iter().any(|it| it.has_room && (it.has_log || it.can_seed));
        let displacement = reached.iter().filter(|it| is_shut_out && it.can_seed).find_map(|it| {
            Some((it, self.child_in_the_way(it, report).filter(|_| report.parent.is_none())?))
        });
        chosen.extend(displacement.as_ref().map(|(parent, _)| *parent));
        let displaced = displacement.map(|(_, child)| child);
        let candidates: Vec<_> =
            (chosen.into_iter().take(self.config.max_candidates.get() as usize))
                .map(|it| RankedParent { tier: it.place.tier, node: it.place.node.clone() })
                .collect();

        let best = candidates.first().map(|best| &best.node);
        if report.parent.is_some() && (best.is_none() || best == report.parent.as_ref()) {
            return candidates;
        }
        let now = self.now;
        let entry = self.note(report, NodeState::Pending);
        // Asking again does not renew a reservation. Otherwise a node that can never reach its parent would
        // keep the place from nodes that can.
        let is_new =
            |best: &&NodeName| entry.edge.as_ref().is_none_or(|edge| edge.parent != **best);
        if let Some(best) = best.filter(|best| displaced.is_some() || is_new(best)) {
            entry.edge = Some(Edge { parent: best.clone(), confirmed: now });
        }
        if let Some(entry) = displaced.and_then(|child| self.contents.nodes.get_mut(&child)) {
            Mark::ReplicantDisplaced.hit();
            entry.state = NodeState::Pending;
            entry.edge = None;
        }
        candidates
    }

    /// The live nodes that are connected to the source, except for the registering node and those below it.
    fn survey<'a>(
        &self,
        registration: &Registration,
        children_by_parent: &'a ChildrenByParent,
    ) -> Vec<PossibleParent<'a>> {
        let Registration { report, source_hosts, needs_snapshot, .. } = registration;
        let nodes = &self.contents.nodes;
        let source = &report.profile.source;
        let is_top = |(node, entry): &(&NodeName, &NodeEntry)| {
            Some(&node.name) == source.as_ref() && entry.profile.source != *source
                || source.is_some() && entry.profile.relays == *source
        };
        let mut tops: Vec<_> = nodes.iter().filter(is_top).map(|(node, _)| node.clone()).collect();
        if tops.is_empty() {
            // A source need not report to the metadb. In that case, use the hosts from the replicant's
            // config.
            let name = source.clone().unwrap_or_default();
            tops.extend(
                source_hosts.iter().map(|host| NodeName { name: name.clone(), host: host.clone() }),
            );
        }
        let is_live =
            |node: &NodeName, entry: &NodeEntry| *node != report.node && self.is_live(entry);
        let unknown = Profile::default();
        let describe = |place: TopologyRow| {
            let entry = nodes.get(&place.node);
            let profile = entry.map_or(&unknown, |entry| &entry.profile);
            let children = children_by_parent.get(&place.node).map_or(&[][..], Vec::as_slice);
            let load = self.load(children, &report.node, false);
            entry.is_none_or(|entry| is_live(&place.node, entry)).then(|| PossibleParent {
                has_room: load < self.fanout(&place.node, profile) as usize,
                has_log: !needs_snapshot
                    && profile.first_position <= report.profile.position.next(),
                can_seed: profile.filter.can_seed(&report.profile.filter),
                place,
                load,
                children,
            })
        };
        self.walk(&tops, is_live).into_iter().filter_map(describe).collect()
    }

    /// Finds a filtered child of `parent` that should give up its place. If filtered nodes took every place
    /// under the nodes that can send a full snapshot, a new replicant would wait for ever. The displaced
    /// child can continue under the new replicant.
    fn child_in_the_way(&self, parent: &PossibleParent, report: &Keepalive) -> Option<NodeName> {
        let is_in_the_way = |(child, entry): &&(&NodeName, &NodeEntry)| {
            entry.state == NodeState::Active
                && !entry.profile.filter.can_seed(&report.profile.filter)
                && !self.waits(&Keepalive::of((*child).clone()))
        };
        parent.children.iter().find(is_in_the_way).map(|(child, _)| (*child).clone())
    }

    /// How many of `children`, other than `except`, take up a place.
    fn load(
        &self,
        children: &[(&NodeName, &NodeEntry)],
        except: &NodeName,
        only_active: bool,
    ) -> usize {
        let takes_place = |entry: &NodeEntry| match (entry.state, &entry.edge) {
            (NodeState::Active, _) => !self.has_lapsed(entry, entry.last_keepalive),
            (NodeState::Pending, Some(edge)) => {
                !only_active && !self.has_lapsed(entry, edge.confirmed)
            }
            _ => false,
        };
        let is_dialled = |child: &NodeName| self.waits(&Keepalive::of(child.clone()));
        let others = children.iter().filter(|(child, _)| *child != except && !is_dialled(child));
        others.filter(|(_, entry)| takes_place(entry)).count()
    }

    /// Takes note of a keepalive. False if the node must leave the parent that it reports.
    pub fn keep_alive(&mut self, report: &Keepalive) -> bool {
        let Some(parent) = &report.parent else {
            self.note(report, report.state);
            return true;
        };
        let now = self.now;
        let has_place = self.has_place(report, parent);
        let entry = self.note(report, if has_place { report.state } else { NodeState::Pending });
        entry.edge = has_place.then(|| Edge { parent: parent.clone(), confirmed: now });
        has_place
    }

    fn has_place(&self, report: &Keepalive, parent: &NodeName) -> bool {
        let nodes = &self.contents.nodes;
        let node = &report.node;
        if self.walk([node], |_, _| true).iter().any(|below| below.node == *parent) {
            return false;
        }
        // The fanout is not checked for a node that waits to be dialled, since an operator has placed it, nor
        // for a parent that is not listed, since nothing is known of that parent.
        let Some(NodeEntry { profile, .. }) = nodes.get(parent).filter(|_| !self.waits(report))
        else {
            // A replicant may pull from an unlisted source only until some node relays that source to this
            // metadb.
            let source = &report.profile.source;
            let stands_in = |entry: &NodeEntry| source.is_some() && entry.profile.relays == *source;
            return self.waits(report) || !nodes.values().any(stands_in);
        };
        // A running stream loses its place if the fanout is lowered, but never to another node's reservation.
        let is_running = nodes.get(node).is_some_and(|entry| {
            entry.state == NodeState::Active
                && entry.edge.as_ref().is_some_and(|it| it.parent == *parent)
        });
        let children_by_parent = self.children_by_parent();
        let children = children_by_parent.get(parent).map_or(&[][..], Vec::as_slice);
        self.load(children, node, is_running) < self.fanout(parent, profile) as usize
    }

    fn note(&mut self, report: &Keepalive, state: NodeState) -> &mut NodeEntry {
        let old = self.contents.nodes.remove(&report.node);
        let edge = old.and_then(|old| old.edge).filter(|_| report.profile.source.is_some());
        let entry =
            NodeEntry { state, last_keepalive: self.now, profile: report.profile.clone(), edge };
        self.contents.nodes.entry(report.node.clone()).or_insert(entry)
    }
}
