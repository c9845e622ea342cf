//! The receiving end of a session: merge what comes, and say what is on disk.

use crate::marks::Mark;
use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use super::Mesh;
use super::entry::MeshEntry;
use super::intake::Intake;
use super::progress::VersionVector;
use super::protocol::{FeederMessage, MergeReport, ReceiverMessage};
use super::settings::stamp_text;
use crate::config::MeshConfig;
use crate::host::Signal;
use crate::log::Unpacker;
use crate::replication::peer::{
    Link, LinkReceiver, LinkSender, MessageKind, PeerError, PeerSession,
};
use crate::series::{Origin, SeriesError};

/// The sessions that feed this node.
#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct Inbound {
    origins: Vec<Origin>,
    /// How many of the sessions are in a full sync.
    pub syncs: usize,
    /// How many of those crawl, and so no longer keep other feeders from sending theirs.
    crawling_syncs: usize,
    /// The feeders that want to send a full sync, in the order in which they asked. They all learn of a wiped
    /// node at once, and one sync usually makes the others needless.
    sync_queue: Vec<Origin>,
    /// For each node, the last process that opened a session, whether or not that session is still open.
    pub callers: BTreeMap<u32, Origin>,
}

impl Inbound {
    pub fn is_fed_by(&self, node: u32) -> bool {
        self.origins.iter().any(|origin| origin.node == node)
    }
}

/// One session's entry in [`Inbound`]. Dropping this value removes the entry.
struct InboundSession<'a> {
    inbound: &'a Signal<Inbound>,
    origin: Origin,
    /// The progress that the running full sync will reach, if there is one.
    sync: Option<VersionVector>,
    /// The sum of the running sync's long pauses.
    paused: Duration,
    is_crawling: bool,
}

impl InboundSession<'_> {
    fn set_queued(&self, is_queued: bool) {
        self.inbound.update(|Inbound { sync_queue, .. }| {
            sync_queue.retain(|&origin| origin != self.origin);
            sync_queue.extend(is_queued.then_some(self.origin));
            if is_queued && sync_queue.len() > 1 {
                Mark::FullSyncQueued.hit();
            }
        });
    }

    /// Notes how long this node had nothing to merge. A large sync on a sound link has no long pauses, however
    /// long it takes. One on a bad link must not keep a node from its healthy peers' data.
    fn note_pause(&mut self, pause: Duration, config: &MeshConfig) {
        if self.sync.is_some() && !self.is_crawling && pause >= config.heartbeat / 4 {
            self.paused += pause;
            if self.paused >= config.patience {
                Mark::FullSyncCrawled.hit();
                self.is_crawling = true;
                self.inbound.update(|inbound| inbound.crawling_syncs += 1);
            }
        }
    }

    fn set_sync(&mut self, sync: Option<VersionVector>) -> Option<VersionVector> {
        let was = usize::from(self.sync.is_some());
        let is = usize::from(sync.is_some());
        let was_crawling = usize::from(std::mem::take(&mut self.is_crawling));
        self.paused = Duration::ZERO;
        self.inbound.update(|inbound| {
            inbound.syncs = inbound.syncs + is - was;
            inbound.crawling_syncs -= was_crawling;
        });
        std::mem::replace(&mut self.sync, sync)
    }
}

impl Drop for InboundSession<'_> {
    fn drop(&mut self) {
        self.set_sync(None);
        self.set_queued(false);
        self.inbound.update(|Inbound { origins, .. }| {
            origins
                .iter()
                .position(|&origin| origin == self.origin)
                .map(|place| origins.remove(place))
        });
    }
}

impl From<SeriesError> for PeerError {
    fn from(error: SeriesError) -> PeerError {
        error.into_store_error().into()
    }
}

impl Mesh {
    pub(in crate::replication) async fn serve(
        self: &Arc<Mesh>,
        session: PeerSession,
    ) -> Result<(), PeerError> {
        let Link { mut sender, mut receiver, .. } = session.link;
        let FeederMessage::Hello(origin) = receiver.expect().await? else {
            return Err(PeerError::Protocol("it did not say who it is".to_owned()));
        };
        let error = if origin.node == self.origin.node {
            PeerError::Refused(format!(
                "both nodes have cluster.node_id {}; give each its own",
                origin.node
            ))
        } else {
            self.inbound.update(|inbound| {
                inbound.origins.push(origin);
                inbound.callers.insert(origin.node, origin);
            });
            let mut presence = InboundSession {
                inbound: &self.inbound,
                origin,
                sync: None,
                paused: Duration::ZERO,
                is_crawling: false,
            };
            let batches = Signal::new(0);
            tokio::select! {
                biased;
                () = self.intake.wait_until(|&intake| intake == Intake::Stopped) => return Ok(()),
                Err(error) = self.report_to(origin, &mut sender, &batches) => error,
                Err(error) = self.take_from(&mut receiver, &mut presence, &batches) => error,
            }
        };
        // Tell the feeder why the session ends, if the link still works, so that the cause shows in its
        // status.
        self.host
            .timeout(
                self.config.heartbeat,
                sender.send(&ReceiverMessage::Failed(error.to_string())),
            )
            .await;
        Err(error)
    }

    /// Merges the feeder's entries. There is no queue: the next packet is read once the last is merged, and
    /// the feeder's window bounds what waits in the network.
    async fn take_from(
        self: &Arc<Mesh>,
        receiver: &mut LinkReceiver,
        presence: &mut InboundSession<'_>,
        batches: &Signal<u64>,
    ) -> Result<Infallible, PeerError> {
        // Merged rows and their stamps take many times the bytes of a small entry, so keep each group far
        // below the limit on a transaction.
        let group_bytes = self.store.config().max_transaction_bytes as usize / 64;
        let mut unpacker = Unpacker::default();
        loop {
            let idle_since = self.host.now();
            let message = receiver.receive().await?;
            presence.note_pause(self.host.now().since(idle_since), &self.config);
            if message.kind == MessageKind::Records {
                let mut group = Vec::new();
                let mut bytes = 0;
                for record in unpacker.unpack(&message.payload)? {
                    if bytes + record.body.len() > group_bytes && !group.is_empty() {
                        self.take(std::mem::take(&mut group)).await?;
                        bytes = 0;
                    }
                    bytes += record.body.len();
                    group.push(MeshEntry::decode(record.body)?);
                }
                self.take(group).await?;
                continue;
            }
            match message.decode()? {
                FeederMessage::Heartbeat => {}
                FeederMessage::BatchEnd => batches.update(|batches| *batches += 1),
                FeederMessage::WantsToSync(wants) => presence.set_queued(wants),
                FeederMessage::SyncStart { progress, mut unfinished } => {
                    unfinished.merge(&progress);
                    presence.set_sync(Some(progress));
                    presence.set_queued(false);
                    self.open_sync(unfinished).await?;
                }
                FeederMessage::SyncEnd if presence.sync.is_some() => {
                    self.finish_sync(presence.sync.clone().unwrap_or_default()).await?;
                    presence.set_sync(None);
                }
                FeederMessage::Hello(_) | FeederMessage::SyncEnd => {
                    return Err(PeerError::Protocol("it spoke out of turn".to_owned()));
                }
            }
        }
    }

    /// Reports after each batch, when the feeders change, and at least every heartbeat.
    async fn report_to(
        &self,
        feeder: Origin,
        sender: &mut LinkSender,
        batches: &Signal<u64>,
    ) -> Result<Infallible, PeerError> {
        let history = self.store.history();
        let mut told = Arc::<VersionVector>::default();
        loop {
            let time = Some(self.host.wall_time());
            // The head is read last, so it includes these batches and a sync that has just ended.
            let merged = batches.get();
            let inbound = self.inbound.get();
            let head = self.head.get();
            history.log().wait_durable(head.position).await?;
            history.check_failure()?;
            let report = MergeReport {
                origin: self.origin,
                durable: head.progress.beyond(&told),
                batches: merged,
                fed_by: inbound.origins.clone(),
                is_syncing: inbound.syncs > inbound.crawling_syncs,
                has_sync_turn: Some(inbound.sync_queue.first() == Some(&feeder)),
                is_removed: self.members.is_removed(feeder),
                rival: self.members.rival_of(feeder).map(stamp_text),
                time,
            };
            sender.send(&ReceiverMessage::Report(report)).await?;
            told = head.progress;
            tokio::select! {
                biased;
                () = batches.wait_until(|&batches| batches != merged) => {}
                () = self.inbound.wait_until(|now| *now != inbound) => {}
                () = self.host.sleep(self.config.heartbeat) => {}
            }
        }
    }
}
