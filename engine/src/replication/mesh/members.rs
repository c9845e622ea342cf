//! Who is in the mesh, according to the announcements in this node's log and to what its sessions have found.

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::sync::Notify;

use super::roster::Roster;
use super::settings::{MEMBER_PREFIX, Member, text_stamp};
use crate::config::MeshConfig;
use crate::host::{Signal, Timestamp};
use crate::log::Level;
use crate::series::{Origin, Stamp};
use crate::store::Store;

/// The members of the mesh, as this node knows them.
pub(super) struct Members {
    store: Arc<Store>,
    /// The origin of this process.
    origin: Origin,
    /// The peers that this node feeds, and what each has reported.
    pub roster: Signal<Roster>,
    /// Notified when an announcement has been logged.
    pub changed: Notify,
}

impl Members {
    pub fn new(config: &MeshConfig, store: Arc<Store>, origin: Origin) -> Members {
        Members { store, origin, roster: Signal::new(Roster::new(config)), changed: Notify::new() }
    }

    /// The latest announcement for each node id, removals included.
    pub fn all(&self) -> BTreeMap<u32, Member> {
        let read = |(node, value): (&str, &str)| Some((node.parse().ok()?, Member::read(value)?));
        self.store.latest().settings_under(MEMBER_PREFIX).filter_map(read).collect()
    }

    /// The latest announcement for a node id, with its stamp.
    pub fn get(&self, node: u32) -> Option<(Stamp, Member)> {
        let latest = self.store.latest();
        let setting = latest.setting(&format!("{MEMBER_PREFIX}{node}"))?;
        Some((text_stamp(setting), Member::read(setting)?))
    }

    /// When the most recently started peer announced itself, by that peer's clock.
    pub fn last_announcement_by_a_peer(&self) -> Option<Timestamp> {
        let peers = self.all().into_keys().filter(|&node| node != self.origin.node);
        let words = peers.filter_map(|node| self.get(node));
        let stamp = words.filter(|(_, member)| !member.is_removed).map(|(stamp, _)| stamp).max()?;
        Some(stamp.time())
    }

    pub fn is_removed(&self, Origin { node, incarnation }: Origin) -> bool {
        self.get(node).is_some_and(|(_, it)| it.is_removed && it.incarnation == incarnation)
    }

    /// If the latest announcement for this origin's node id is of another process, returns its stamp. The
    /// origin must announce itself with a later stamp before this node accepts it as a member.
    pub fn rival_of(&self, Origin { node, incarnation }: Origin) -> Option<Stamp> {
        self.get(node).filter(|(_, it)| it.incarnation != incarnation).map(|(stamp, _)| stamp)
    }

    /// The other members that are still at the first format level.
    pub fn outdated(&self) -> BTreeMap<u32, Member> {
        let mut members = self.all();
        members.retain(|&node, member| {
            node != self.origin.node && !member.is_removed && member.level == Level::FIRST
        });
        members
    }
}
