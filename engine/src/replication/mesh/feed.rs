//! The sending half of a session. It sends entries from the hints, the log or a full sync, in bounded
//! batches.

use std::convert::Infallible;
use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::Mutex;

use super::hints::Hints;
use super::outbox::{GapRepair, Outbox};
use super::protocol::{FeederMessage, MergeReport};
use super::roster::{Peer, Roster};
use super::{HOLD, Mesh, entry};
use crate::host::{Address, Timestamp};
use crate::log::{Hash, Level, Log, Position, ReadError, Reader, Record};
use crate::marks::Mark;
use crate::replication::peer::{LinkSender, PeerError};
use crate::replication::stream::send_records;

/// The task that feeds one peer, and its access to that peer's entry in the roster.
pub(super) struct Feeder {
    pub mesh: Arc<Mesh>,
    pub address: Address,
}

impl Feeder {
    /// Reads the peer's entry in the roster. After its peer is removed, a feeder still runs until its next
    /// `await`, and sees a default entry meanwhile.
    pub fn read<T>(&self, look: impl FnOnce(&Peer) -> T) -> T {
        self.mesh
            .members
            .roster
            .read(|roster| look(roster.peers.get(&self.address).unwrap_or(&Peer::default())))
    }

    pub fn update(&self, change: impl FnOnce(&mut Peer)) {
        let Mesh { host, members, store, .. } = &*self.mesh;
        members.roster.update(|roster| {
            roster.peers.get_mut(&self.address).map(change);
            store.holds().set(HOLD, roster.floor(host.now()));
        });
    }
}

pub(super) struct EntryFeed<'a> {
    feeder: &'a Feeder,
    pub mesh: &'a Mesh,
    log: Arc<Log>,
    sender: &'a Mutex<LinkSender>,
    /// The format level that the peer can read.
    level: Level,
    hints: &'a mut Hints,
    pub outbox: Outbox,
    /// The next batch. It grows while earlier batches are in flight.
    batch: Vec<Record>,
    batch_bytes: usize,
}

impl<'a> EntryFeed<'a> {
    pub fn new(
        feeder: &'a Feeder,
        sender: &'a Mutex<LinkSender>,
        level: Level,
        hints: &'a mut Hints,
    ) -> EntryFeed<'a> {
        let mesh = &*feeder.mesh;
        let log = mesh.store.history().log().clone();
        let outbox = Outbox::new(mesh.origin, mesh.config.heartbeat);
        EntryFeed {
            feeder,
            mesh,
            log,
            sender,
            level,
            hints,
            outbox,
            batch: Vec::new(),
            batch_bytes: 0,
        }
    }

    pub async fn run(mut self) -> Result<Infallible, PeerError> {
        let Mesh { host, config, head, .. } = self.mesh;
        let mut reader = self.log.reader(head.get().position);
        let mut is_queued = false;
        loop {
            self.wait_for_room(1).await;
            let target = head.get();
            self.log.wait_durable(target.position).await?;
            self.hear();
            if self.outbox.lacking(&target.progress).is_empty() {
                reader = self.log.reader(target.position);
            }
            self.read_up_to(&mut reader, target.position).await?;
            self.flush().await?;
            self.remove_delivered_hints().await;
            let repair = self.outbox.gap_repair(&target.progress, host.now());
            let wants = repair == GapRepair::AskToSync;
            // The start of a full sync takes this node out of the peer's queue too.
            if std::mem::replace(&mut is_queued, wants) != wants && repair != GapRepair::FullSync {
                self.send_after_entries(&FeederMessage::WantsToSync(wants)).await?;
            }
            match repair {
                GapRepair::Rewind => {
                    self.send_hints().await?;
                    let watermark = self.feeder.read(|peer| peer.watermark.position);
                    reader = self.log.reader(watermark.max(self.log.oldest().previous()));
                }
                GapRepair::AskToSync => {
                    host.timeout(config.heartbeat / 2, self.wait_for_sync_turn()).await;
                }
                GapRepair::FullSync => {
                    let position = self.send_full_sync().await?;
                    reader = self.log.reader(position);
                }
                GapRepair::Wait => {
                    let moved = head.wait_until(|head| head.position > target.position);
                    host.timeout(config.heartbeat / 2, moved).await;
                }
            }
        }
    }

    async fn wait_for_sync_turn(&self) {
        let has_turn = |roster: &Roster| {
            let peer = roster.peers.get(&self.feeder.address);
            peer.and_then(|peer| peer.report.as_ref()).is_some_and(MergeReport::allows_sync)
        };
        self.mesh.members.roster.wait_until(has_turn).await;
    }

    fn hear(&mut self) {
        self.feeder.read(|peer| peer.report.as_ref().map(|report| self.outbox.hear(report)));
    }

    /// Sends the entries that the peer lacks from the log up to `end`. Records that cannot be read are
    /// skipped; they leave a gap in the peer's progress, which is repaired like any other gap.
    async fn read_up_to(&mut self, reader: &mut Reader, end: Position) -> Result<(), PeerError> {
        while reader.position() < end {
            let records = match reader.read().await {
                Ok(records) => records,
                Err(error) => {
                    if !matches!(error, ReadError::Gone(_)) {
                        tracing::warn!("{error}; {} will get a full sync", self.feeder.address);
                    }
                    *reader = self.log.reader(end);
                    break;
                }
            };
            for record in &records {
                for (id, bytes) in entry::in_record(record)? {
                    if self.outbox.picks(id) {
                        if id.origin.node != self.mesh.origin.node {
                            Mark::EntryRelayed.hit();
                        }
                        // Copy the entry, because a slice would keep the whole record in memory, rows
                        // included.
                        self.push(Bytes::copy_from_slice(bytes)).await?;
                    }
                }
            }
        }
        Ok(())
    }

    async fn send_hints(&mut self) -> Result<(), PeerError> {
        for index in 0..self.hints.files() {
            if self.outbox.has_sent(self.hints.progress_of(index)) {
                continue;
            }
            for (id, bytes) in self.hints.read(self.mesh, index).await {
                if self.outbox.picks(id) {
                    Mark::HintDelivered.hit();
                    self.push(bytes).await?;
                }
            }
        }
        Ok(())
    }

    async fn remove_delivered_hints(&mut self) {
        if self.hints.files() > 0
            && let Some(report) = self.feeder.read(|peer| peer.report.clone())
        {
            self.hints.remove_covered(&report.durable).await;
            self.feeder.update(|peer| peer.hint_bytes = self.hints.size_bytes());
        }
    }

    pub async fn push(&mut self, mut entry: Bytes) -> Result<(), PeerError> {
        if self.level == Level::FIRST {
            entry = entry::MeshEntry::decode(entry)?.without_policy_version().bytes;
        }
        let config = &self.mesh.config;
        if self.batch.len() == config.queue_depth
            || self.batch_bytes + entry.len() > config.coalesce_bytes
        {
            self.flush().await?;
        }
        self.batch_bytes += entry.len();
        // An entry carries its own id, and the peer logs it at a position of its own. So the record's header
        // is left blank.
        let position = Position::ZERO;
        let time = Timestamp::default();
        let hash = Hash::default();
        self.batch.push(Record { position, epoch: None, time, hash, body: entry });
        Ok(())
    }

    async fn flush(&mut self) -> Result<(), PeerError> {
        let batch = std::mem::take(&mut self.batch);
        if batch.is_empty() {
            return Ok(());
        }
        self.batch_bytes = 0;
        self.wait_for_room(batch.len()).await;
        self.outbox.sent_batch(batch.len());
        let (batches, entries) = self.outbox.load();
        let flow = self.feeder.read(|peer| peer.flow);
        if batches > flow.most_batches_in_flight || entries > flow.most_queued_entries {
            self.feeder.update(|peer| {
                peer.flow.most_batches_in_flight = batches.max(flow.most_batches_in_flight);
                peer.flow.most_queued_entries = entries.max(flow.most_queued_entries);
            });
        }
        let mut sender = self.sender.lock().await;
        send_records(&mut sender, &batch).await?;
        sender.send(&FeederMessage::BatchEnd).await
    }

    /// Sends `message` after every entry that was pushed.
    pub async fn send_after_entries(&mut self, message: &FeederMessage) -> Result<(), PeerError> {
        self.flush().await?;
        self.sender.lock().await.send(message).await
    }

    /// Waits until a batch of so many entries may be sent.
    async fn wait_for_room(&mut self, entries: usize) {
        let Mesh { config, members, .. } = self.mesh;
        let outbox = &mut self.outbox;
        let has_room = |roster: &Roster| {
            let peer = roster.peers.get(&self.feeder.address);
            peer.and_then(|peer| peer.report.as_ref()).inspect(|report| outbox.hear(report));
            let (batches, queued) = outbox.load();
            let has_room =
                batches < config.batches_in_flight && queued + entries <= config.queue_depth;
            if !has_room {
                Mark::OutboundQueueFull.hit();
            }
            has_room
        };
        members.roster.wait_until(has_room).await;
    }
}
