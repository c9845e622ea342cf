//! The status that a mesh node reports to operators and at `/internal/sync`.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use serde::Serialize;
use serde_json::{Value, json};

use super::Mesh;
use super::entry::{self, EntryAction, MeshEntry};
use super::intake::Intake;
use super::progress::VersionVector;
use super::readings::{TOLERANCE, distance};
use super::roster::{Flow, Liveness, Peer};
use super::settings::UNFINISHED_SYNC;
use crate::bounds::Bound;
use crate::log::Position;
use crate::replication::{Direction, LinkReport, NodeReport, Way};
use crate::series::line_protocol::render;
use crate::series::{Operation, Origin, SeriesError, SeriesSchema, maintained_databases};
use crate::store::{StoreError, View};

#[derive(Serialize)]
pub(crate) struct SyncManifest {
    node_id: u32,
    origin: Origin,
    state: Intake,
    /// The log holds the records after `log_start`, up to `log_end`.
    log_start: Position,
    log_end: Position,
    progress: VersionVector,
    /// Whether the node is in the middle of a full sync or a delete, so that its data does not match its
    /// progress.
    is_merging: bool,
    receiver_queue: usize,
    hints_discarded: u64,
    full_syncs_sent: u64,
    peers: Vec<PeerStatus>,
}

#[derive(Serialize)]
pub(crate) struct PeerStatus {
    pub address: String,
    pub node_id: Option<u32>,
    pub state: Liveness,
    /// The peer holds everything in this node's log up to this position.
    pub watermark: Position,
    /// How long ago the peer last had everything; `None` until it has answered.
    pub lag_ms: Option<u64>,
    pub hint_bytes: u64,
    #[serde(flatten)]
    flow: Flow,
    pub error: Option<String>,
}

impl Mesh {
    pub fn peer_status(&self) -> Vec<PeerStatus> {
        let head = self.head.get();
        let now = self.host.now();
        let missing_accounts = self.nodes_missing_accounts();
        self.members.roster.read(|roster| {
            let rows = roster.peers.iter().map(|(address, peer)| {
                let lag_ms = if peer.holds(&head) {
                    0
                } else {
                    now.since(peer.watermark_time).as_millis().max(1)
                };
                PeerStatus {
                    address: address.to_string(),
                    node_id: peer.node,
                    state: roster.liveness(peer, now),
                    watermark: peer.watermark.position,
                    lag_ms: peer.report.as_ref().map(|_| lag_ms as u64),
                    hint_bytes: peer.hint_bytes,
                    flow: peer.flow,
                    error: peer
                        .error
                        .clone()
                        .or_else(|| missing_accounts.get(&peer.node?).cloned())
                        .or_else(|| self.clock_error(peer)),
                }
            });
            rows.collect()
        })
    }

    fn clock_error(&self, peer: &Peer) -> Option<String> {
        let theirs = peer.readings.latest?.time_at(self.host.now())?;
        let ours = self.host.wall_time();
        let apart = Some(distance(theirs, ours)).filter(|&apart| apart > TOLERANCE)?;
        let side = if theirs > ours { "ahead of" } else { "behind" };
        Some(format!("its clock is {} s {side} this node's", apart.as_secs()))
    }

    pub(in crate::replication) fn report(&self, report: &mut NodeReport) {
        let peers = self.peer_status();
        let count = |counter: &AtomicU64| counter.load(Ordering::Relaxed);
        let active = peers.iter().filter(|peer| peer.state == Liveness::Active).count();
        for (name, help, value) in [
            ("mesh_active_peers", "Peers that count towards a majority.", active as u64),
            (
                "mesh_hint_bytes",
                "Hints kept for all peers.",
                peers.iter().map(|peer| peer.hint_bytes).sum(),
            ),
            (
                "mesh_hints_discarded_total",
                "Hints with a wrong magic or checksum.",
                count(&self.hints_discarded),
            ),
            (
                "mesh_full_syncs_sent_total",
                "Times that a peer needed this node's whole state.",
                count(&self.full_syncs_sent),
            ),
            (
                "mesh_receiver_queue",
                "Batches from /internal/replicate that wait.",
                self.queue.len() as u64,
            ),
        ] {
            report.add_metric(name, help, value);
        }
        report.links.extend(peers.into_iter().map(|peer| LinkReport {
            way: Way::Mesh,
            direction: Direction::Both,
            name: peer.address.clone(),
            address: Some(peer.address),
            lag: peer.lag_ms.map(Duration::from_millis),
            error: peer.error,
        }));
    }

    pub async fn manifest(&self) -> SyncManifest {
        let view = self.store.view().await;
        SyncManifest {
            node_id: self.origin.node,
            origin: self.origin,
            state: self.intake.get(),
            log_start: self.store.history().log().oldest().previous(),
            log_end: view.position(),
            progress: VersionVector::logged(view.settings_under(super::progress::KEY_PREFIX)),
            is_merging: is_merging(&view),
            receiver_queue: self.queue.len(),
            hints_discarded: self.hints_discarded.load(Ordering::Relaxed),
            full_syncs_sent: self.full_syncs_sent.load(Ordering::Relaxed),
            peers: self.peer_status(),
        }
    }

    /// The members, and each database's policies and columns, in an order that all nodes share.
    pub async fn metadata(&self) -> Result<Value, SeriesError> {
        let view = self.store.view().await;
        let mut databases = Vec::new();
        for database in view.databases() {
            let survey = SeriesSchema { view: &view, database };
            let measurements = survey.measurements()?.into_iter();
            let measurements: Vec<_> = measurements
                .map(|(name, columns)| json!({ "name": name, "columns": columns }))
                .collect();
            databases.push(json!({ "name": database, "retention_policies": survey.policies()?, "measurements": measurements }));
        }
        let members = self.members.all().into_iter().filter(|(_, member)| !member.is_removed);
        let members: Vec<_> = members
            .map(|(node, member)| json!({ "node_id": node, "address": member.address }))
            .collect();
        Ok(json!({ "members": members, "databases": databases }))
    }

    /// The next entries of the log, from its start if `after` is `None`.
    pub async fn log_page(&self, after: Option<Position>) -> Result<Value, StoreError> {
        let log = self.store.history().log().clone();
        let mut reader = log.reader(after.unwrap_or(log.oldest().previous()));
        let end = log.durable();
        let mut entries = Vec::new();
        let mut bytes = 0;
        while reader.position() < end && bytes < Bound::MeshLogPageBytes.get() {
            for record in reader.read().await? {
                for (_, entry) in entry::in_record(&record)? {
                    bytes += entry.len();
                    entries.push(describe(
                        record.position,
                        MeshEntry::decode(Bytes::copy_from_slice(entry))?,
                    )?);
                }
            }
        }
        Ok(json!({ "entries": entries, "next": reader.position(), "log_end": log.durable() }))
    }
}

pub(crate) fn is_merging(view: &View) -> bool {
    let is_sweeping =
        |database: &String| SeriesSchema { view, database }.is_sweeping().unwrap_or(true);
    view.setting(UNFINISHED_SYNC.key()).is_some()
        || maintained_databases(view).iter().any(is_sweeping)
}

fn describe(position: Position, entry: MeshEntry) -> Result<Value, StoreError> {
    let MeshEntry { id, stamp, action, .. } = entry.without_policy_version();
    let mut described = match action {
        EntryAction::Series { database, operation: Operation::Write(points) } => {
            json!({ "database": database, "rp": points.policy, "lines": render(&points)? })
        }
        EntryAction::Series { database, operation: Operation::Mutation(mutation) } => {
            json!({ "database": database, "mutation": mutation })
        }
        // Leave out the value, which may be a password's hash.
        EntryAction::Setting { key, .. } => json!({ "setting": key }),
    };
    described["position"] = json!(position);
    described["origin"] = json!(id.origin);
    described["sequence"] = json!(id.sequence);
    described["clock"] = json!(stamp.clock);
    Ok(described)
}
