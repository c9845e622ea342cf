//! The task that looks after one peer: a session while it answers, and hints while it does not.

use std::convert::Infallible;
use std::ops::ControlFlow;
use std::sync::Arc;

use super::feed::{EntryFeed, Feeder};
use super::hints::Hints;
use super::intake::Intake;
use super::protocol::{FeederMessage, ReceiverMessage};
use super::{Mesh, entry};
use crate::host::Address;
use crate::log::ReadError;
use crate::marks::Mark;
use crate::replication::peer::{Link, LinkReceiver, PeerError, Service};
use crate::replication::retry::reconnect_or_wake;

impl Feeder {
    pub async fn run(mesh: Arc<Mesh>, address: Address) {
        let hints = Hints::open(&mesh, &address).await;
        let feeder = Feeder { mesh, address };
        let Mesh { host, config, inbound, .. } = &*feeder.mesh;
        // Retry at once when a new process dials this node. A process dials as soon as it starts, and it may
        // be this peer coming back.
        let has_new_caller = || {
            let callers = inbound.read(|inbound| inbound.callers.clone());
            inbound.wait_until(move |inbound| inbound.callers != callers)
        };
        let attempt = |hints| feeder.attempt(hints);
        reconnect_or_wake(host, config.heartbeat, hints, attempt, has_new_caller).await
    }

    async fn attempt(&self, mut hints: Hints) -> ControlFlow<(), Hints> {
        let Mesh { host, config, .. } = &*self.mesh;
        self.update(|peer| peer.hint_bytes = hints.size_bytes());
        let Err(error) = self.session(&mut hints).await;
        let error = format!("replication to {} failed: {error}", self.address);
        self.update(|peer| {
            if peer.error.replace(error.clone()).as_ref() != Some(&error) {
                tracing::warn!("{error}");
            }
        });
        // Write hints only after a heartbeat of silence. A peer that is back sooner is served from the log.
        if host.now().since(self.read(|peer| peer.heard)) >= config.heartbeat {
            let is_unhinted = self.write_hints(&mut hints).await.unwrap_or_else(|error| {
                tracing::warn!("cannot keep hints for {}: {error}", self.address);
                true
            });
            self.update(|peer| {
                peer.is_unhinted = is_unhinted;
                peer.hint_bytes = hints.size_bytes();
            });
        }
        ControlFlow::Continue(hints)
    }

    async fn session(&self, hints: &mut Hints) -> Result<Infallible, PeerError> {
        let Mesh { host, config, store, peers, origin, .. } = &*self.mesh;
        // While this session lasts, no other node passes this origin's entries on to the peer. So a node
        // whose store has failed must not open one.
        store.history().check_failure()?;
        let Link { mut sender, mut receiver, level } =
            peers.dial(&self.address, Service::Mesh).await?.link;
        sender.send(&FeederMessage::Hello(*origin)).await?;
        self.hear(&mut receiver, false).await?;
        hints.reopen();
        self.update(|peer| peer.is_unhinted = false);
        let sender = tokio::sync::Mutex::new(sender);
        let listen = async {
            loop {
                self.hear(&mut receiver, true).await?;
            }
        };
        let beat = async {
            loop {
                host.sleep(config.heartbeat).await;
                sender.lock().await.send(&FeederMessage::Heartbeat).await?;
            }
        };
        tokio::select! {
            biased;
            ended = listen => ended,
            ended = beat => ended,
            ended = EntryFeed::new(self, &sender, level, hints).run() => ended,
        }
    }

    async fn hear(&self, receiver: &mut LinkReceiver, continues: bool) -> Result<(), PeerError> {
        match receiver.expect().await? {
            ReceiverMessage::Report(report) => {
                if report.is_removed {
                    self.mesh.close_intake(Intake::Removed);
                }
                let head = self.mesh.head.get();
                let now = self.mesh.host.now();
                self.update(|peer| peer.hear(report, continues, head, now));
                Ok(())
            }
            ReceiverMessage::Failed(reason) => Err(PeerError::Remote(reason)),
        }
    }

    /// Copies this node's own entries that the peer lacks from the log to its hints, for about a heartbeat at
    /// most. Returns true if the hints have reached their cap.
    async fn write_hints(&self, hints: &mut Hints) -> Result<bool, PeerError> {
        let Mesh { host, config, store, origin, .. } = &*self.mesh;
        store.history().check_failure()?;
        let log = store.history().log().clone();
        let started = host.now();
        let (after, report) =
            self.read(|peer| (peer.watermark.position.max(peer.hinted), peer.report.clone()));
        let mut known = hints.progress();
        report.inspect(|report| known.merge(&report.durable));
        let mut reader = log.reader(after.max(log.oldest().previous()));
        let end = log.durable();
        while reader.position() < end
            && !hints.is_full()
            && host.now().since(started) < config.heartbeat
        {
            let records = match reader.read().await {
                Err(ReadError::Gone(_)) => break,
                records => records?,
            };
            let mut entries = Vec::new();
            for record in &records {
                let lacked =
                    |(id, _): &(entry::Id, _)| id.origin.node == origin.node && !known.holds(*id);
                entries.extend(entry::in_record(record)?.into_iter().filter(lacked));
            }
            hints.append(&self.mesh, &entries).await?;
            if hints.is_full() {
                Mark::HintsOverflowed.hit();
                tracing::warn!(
                    "the hints for {} have reached cluster.hinted_handoff_max_bytes; it will get a \
                     full sync if the log no longer has what it lacks",
                    self.address
                );
            } else {
                self.update(|peer| peer.hinted = reader.position());
            }
        }
        Ok(hints.is_full())
    }
}
