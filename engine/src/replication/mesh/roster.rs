//! What this node knows of each peer, and what follows from it: quorums, and how much log to keep.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::Serialize;

use super::entry::Id;
use super::progress::Watermark;
use super::protocol::MergeReport;
use super::readings::{PeerReadings, Reading};
use super::settings::{Member, text_stamp};
use crate::config::MeshConfig;
use crate::host::{Address, Instant};
use crate::log::Position;
use crate::series::{Origin, Stamp};

pub(super) struct Roster {
    pub peers: BTreeMap<Address, Peer>,
    /// The node that last answered at each address. It outlasts the peer's removal.
    answered: BTreeMap<Address, u32>,
    patience: Duration,
    stale_after: Option<Duration>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Peer {
    pub node: Option<u32>,
    /// When the peer last reported, or else when this process learnt of it. Starting from that time keeps a
    /// node that has just started from concluding that it is isolated.
    pub heard: Instant,
    /// The peer's latest report, with its complete progress. It is kept when the session ends.
    pub report: Option<MergeReport>,
    pub readings: PeerReadings,
    pub error: Option<String>,
    pub watermark: Watermark,
    /// When the watermark was this node's head.
    pub watermark_time: Instant,
    /// The next watermark. It is kept until the peer reaches it. If it followed this node's head, the peer
    /// might never reach it.
    target: (Watermark, Instant),
    /// This node's own entries up to here are with the peer or in its hints.
    pub hinted: Position,
    pub hint_bytes: u64,
    /// Whether the peer's hints have reached their cap, or cannot be written.
    pub is_unhinted: bool,
    pub flow: Flow,
}

/// The most that has been sent to a peer and not yet acknowledged.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(super) struct Flow {
    pub most_queued_entries: usize,
    pub most_batches_in_flight: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, strum::IntoStaticStr)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "snake_case")]
pub(crate) enum Liveness {
    Active,
    /// The peer has missed too many heartbeats to count towards a majority.
    Inactive,
    /// The peer has been silent so long that the log is no longer kept for it.
    Stale,
}

impl Peer {
    /// Records a report. A report that `continues` a session names only the origins that have advanced.
    pub fn hear(
        &mut self,
        mut report: MergeReport,
        continues: bool,
        head: Watermark,
        now: Instant,
    ) {
        if let Some(earlier) = self.report.take().filter(|_| continues) {
            let news = std::mem::replace(&mut report.durable, earlier.durable);
            report.durable.merge(&news);
        }
        let reading = Reading { time: report.time, heard: now };
        self.readings.hear(reading, &report.durable, &head.progress, continues);
        if report.durable.covers(&head.progress) {
            self.target = (head.clone(), now);
        }
        if report.durable.covers(&self.target.0.progress) {
            (self.watermark, self.watermark_time) =
                std::mem::replace(&mut self.target, (head, now));
        } else if !report.durable.covers(&self.watermark.progress) {
            // The peer has less than it had before, so it was wiped or rolled back.
            self.watermark = Watermark::default();
        }
        self.node = Some(report.origin.node);
        self.heard = now;
        self.error = None;
        self.report = Some(report);
    }

    pub fn holds(&self, head: &Watermark) -> bool {
        self.report.as_ref().is_some_and(|report| report.durable.covers(&head.progress))
    }
}

impl Roster {
    pub fn new(config: &MeshConfig) -> Roster {
        Roster {
            peers: Default::default(),
            answered: Default::default(),
            patience: config.patience,
            stale_after: config.stale_after,
        }
    }

    pub fn liveness(&self, peer: &Peer, now: Instant) -> Liveness {
        match now.since(peer.heard) {
            silence if silence < self.patience => Liveness::Active,
            silence if self.stale_after.is_some_and(|limit| silence >= limit) => Liveness::Stale,
            _ => Liveness::Inactive,
        }
    }

    pub fn active_peers(&self, now: Instant) -> impl Iterator<Item = (&Address, &Peer)> {
        self.peers.iter().filter(move |(_, peer)| self.liveness(peer, now) == Liveness::Active)
    }

    /// How many peers are active. A node that is reached at two addresses counts once, here and in
    /// [`Roster::holders`].
    pub fn active(&self, now: Instant) -> usize {
        let nodes = self.active_peers(now).map(|(address, peer)| peer.node.ok_or(address));
        nodes.collect::<BTreeSet<_>>().len()
    }

    /// How many peers there are, active or not.
    pub fn size(&self) -> usize {
        let nodes = self.peers.iter().map(|(address, peer)| peer.node.ok_or(address));
        nodes.collect::<BTreeSet<_>>().len()
    }

    pub fn holders(&self, origin: Origin, sequence: u64) -> usize {
        let reports = self.peers.values().filter_map(|peer| peer.report.as_ref());
        let holding = reports.filter(|report| report.durable.holds(Id { origin, sequence }));
        holding.map(|report| report.origin.node).collect::<BTreeSet<_>>().len()
    }

    /// The latest stamp of any announcement by which a peer gives this node's id to another process.
    pub fn rival(&self) -> Option<Stamp> {
        let reports = self.peers.values().filter_map(|peer| peer.report.as_ref());
        reports.filter_map(|report| report.rival.as_deref()).map(text_stamp).max()
    }

    /// The position after which the log must be kept. A stale peer holds only the log that is about to be
    /// copied to its hints.
    pub fn floor(&self, now: Instant) -> Position {
        let holding = self
            .peers
            .values()
            .filter(|peer| !peer.is_unhinted || self.liveness(peer, now) != Liveness::Stale);
        holding.map(|peer| peer.watermark.position.max(peer.hinted)).min().unwrap_or(Position::MAX)
    }

    /// Sets the peers to those in the config and in the announcements, except for removed nodes. Returns the
    /// addresses that were added, and those that were removed.
    pub fn follow(
        &mut self,
        config: &MeshConfig,
        members: &BTreeMap<u32, Member>,
        now: Instant,
    ) -> (Vec<Address>, Vec<Address>) {
        let answers =
            self.peers.iter().filter_map(|(address, peer)| Some((address.clone(), peer.node?)));
        self.answered.extend(answers);
        let mut wanted: BTreeMap<Address, Option<u32>> = BTreeMap::new();
        for address in &config.peers {
            let is_there = |(node, member): &(&u32, &Member)| {
                member.address == address.to_string() || self.answered.get(address) == Some(node)
            };
            let known: Vec<_> = members.iter().filter(is_there).collect();
            if known.is_empty() || known.iter().any(|(_, member)| !member.is_removed) {
                wanted.insert(address.clone(), None);
            }
        }
        for (&node, member) in
            members.iter().filter(|(node, member)| **node != config.node_id && !member.is_removed)
        {
            // The config may already reach this node at another address than the one that it announces.
            let is_reached = self
                .active_peers(now)
                .any(|(address, peer)| peer.node == Some(node) && config.peers.contains(address));
            if let Some(address) = member
                .address
                .parse()
                .ok()
                .filter(|address| !is_reached && *address != config.address)
            {
                wanted.entry(address).or_insert(Some(node));
            }
        }
        let removed = self
            .peers
            .extract_if(.., |address, _| !wanted.contains_key(address))
            .map(|(address, _)| address)
            .collect();
        wanted.retain(|address, _| !self.peers.contains_key(address));
        for (address, &node) in &wanted {
            let target = (Watermark::default(), now);
            self.peers.insert(
                address.clone(),
                Peer { node, heard: now, watermark_time: now, target, ..Peer::default() },
            );
        }
        (wanted.into_keys().collect(), removed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::{Config, Format};
    use crate::log::Level;
    use crate::replication::mesh::progress::made_of;

    fn at(seconds: u64) -> Instant {
        Instant(Duration::from_secs(seconds))
    }

    fn origin(node: u32) -> Origin {
        Origin { node, incarnation: 0 }
    }

    fn fixture() -> (MeshConfig, Roster) {
        let text = "[cluster]\nnode_id = 1\ncluster_addr = 'a:1'\npeers = ['a:1', 'b:1', 'c:1']";
        let config = Config::parse(text, Format::Toml).unwrap().mesh().unwrap();
        let mut roster = Roster::new(&config);
        roster.follow(&config, &BTreeMap::new(), at(0));
        (config, roster)
    }

    /// Reports that the peer at `address` is `node`, and holds `held` of the `made` entries of this node.
    /// Each entry takes one log position.
    fn hear(roster: &mut Roster, address: &str, node: u32, held: u64, made: u64, now: Instant) {
        let durable = made_of(&[(1, held)]);
        let report = MergeReport {
            origin: origin(node),
            durable,
            batches: 0,
            is_removed: false,
            rival: None,
            time: None,
            fed_by: Vec::new(),
            is_syncing: false,
            has_sync_turn: None,
        };
        let head = Watermark { position: Position(made), progress: made_of(&[(1, made)]).into() };
        roster.peers.get_mut(&address.parse().unwrap()).unwrap().hear(report, false, head, now);
    }

    #[test]
    fn a_node_behind_two_addresses_counts_once() {
        let (_, mut roster) = fixture();
        assert_eq!((roster.active(at(9)), roster.active(at(10))), (2, 0));
        hear(&mut roster, "b:1", 2, 5, 5, at(10));
        hear(&mut roster, "c:1", 2, 5, 5, at(10));
        assert_eq!((roster.active(at(10)), roster.holders(origin(1), 5)), (1, 1));
        assert_eq!(roster.holders(origin(1), 6), 0);
    }

    #[test]
    fn the_log_is_kept_for_the_slowest_peer_that_is_not_stale() {
        let (_, mut roster) = fixture();
        hear(&mut roster, "c:1", 3, 2, 2, at(0));
        for (held, made) in [(4, 4), (4, 6), (5, 8), (6, 9)] {
            hear(&mut roster, "b:1", 2, held, made, at(15));
        }
        assert_eq!(roster.floor(at(20)), Position(2));
        roster.peers.values_mut().for_each(|peer| peer.is_unhinted = true);
        assert_eq!((roster.floor(at(19)), roster.floor(at(20))), (Position(2), Position(6)));
        hear(&mut roster, "b:1", 2, 0, 9, at(20));
        assert_eq!(roster.floor(at(20)), Position::ZERO);
    }

    #[test]
    fn announcements_add_peers_and_removals_override_the_config() {
        let (config, mut roster) = fixture();
        hear(&mut roster, "b:1", 2, 0, 0, at(0));
        let member = |address: &str, is_removed| Member {
            address: address.into(),
            incarnation: 0,
            is_removed,
            level: Level::CURRENT,
        };
        let members = [
            (2, member("b.example:1", false)),
            (3, member("c:1", true)),
            (4, member("d:1", false)),
        ];
        let (added, removed) = roster.follow(&config, &members.into(), at(1));
        assert_eq!((added, removed), (vec!["d:1".parse().unwrap()], vec!["c:1".parse().unwrap()]));
    }
}
