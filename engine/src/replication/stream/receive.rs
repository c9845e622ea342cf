//! The follower's end of the stream.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::{Downstream, Echo, Note, PageSink, Probe, Upstream, receive_pages};
use crate::host::{Host, Signal};
use crate::log::{Position, Unpacker};
use crate::replication::peer::{Link, LinkReceiver, LinkSender, MessageKind, PeerError};
use crate::store::{History, Install, Manifest, Store, StoreError};

/// The most heartbeat coverages that a follower queues while it waits for their records. It ignores further
/// ones.
const COVERAGES_AHEAD_MAX: usize = 1024;

/// The hooks by which a way of replicating takes part in the follower's end of the stream.
pub(crate) trait Follower: Sync {
    /// Called when the source has sent something. For a heartbeat, `floor` is the lowest hold on the source's
    /// log.
    fn heard(&self, floor: Option<Position>);

    /// Called when this node holds the source's history up to `durable`, before it tells the source so.
    /// Returning `Break` ends the stream.
    fn reached(
        &self,
        durable: Position,
    ) -> impl Future<Output = Result<ControlFlow<()>, PeerError>> + Send;

    /// Whether the source wants to know this node's time.
    fn tells_time(&self) -> bool {
        false
    }

    /// Handles a note. The note is confirmed to the source after this returns.
    fn note(&self, _note: &Note) -> impl Future<Output = Result<(), PeerError>> + Send {
        async { Ok(()) }
    }

    /// How long the source may be silent once this node holds its history, if that differs from the link's
    /// patience.
    fn patience(&self) -> Option<Duration> {
        None
    }

    fn hear_probe(&self, _probe: Probe) {}

    /// Waits for an echo other than the one `sent` last.
    fn next_echo(&self, _sent: Echo) -> impl Future<Output = Echo> + Send {
        std::future::pending()
    }
}

/// Follows the source until something fails or [`Follower::reached`] ends the stream. The caller must make
/// sure that nothing else adds to the log meanwhile.
pub(crate) async fn receive(
    host: &Host,
    store: &Arc<Store>,
    link: &mut Link,
    heartbeat: Duration,
    follower: &impl Follower,
) -> Result<(), PeerError> {
    let Link { sender, receiver, .. } = link;
    let follow = async {
        let history = tokio::select! {
            biased;
            history = join(store, receiver, follower) => history?,
            Err(error) = stay_alive(host, sender, heartbeat) => return Err(error),
        };
        if let Some(patience) = follower.patience() {
            receiver.set_patience(patience);
        }
        let noted = Signal::new(None);
        tokio::select! {
            biased;
            reported = report(host, &history, sender, heartbeat, follower, &noted) => reported,
            Err(error) = take_records(&history, receiver, follower, &noted) => Err(error),
            () = history.outdated() => Err(PeerError::Outdated),
        }
    };
    let outcome = follow.await;
    if let Err(error) = &outcome {
        // Tell the source why the stream ends, if the link still works, so that the cause shows in its
        // status.
        host.timeout(heartbeat, sender.send(&Upstream::Failed(error.to_string()))).await;
    }
    outcome
}

/// Makes the local history a prefix of the source's.
async fn join(
    store: &Arc<Store>,
    receiver: &mut LinkReceiver,
    follower: &impl Follower,
) -> Result<Arc<History>, PeerError> {
    match receiver.expect().await? {
        Downstream::Continue(tip) if tip == store.history().log().tip() => {}
        Downstream::Seed(manifest) => install(store, receiver, manifest, follower).await?,
        _ => {
            return Err(PeerError::Protocol(
                "it does not start where this server's log ends".to_owned(),
            ));
        }
    }
    Ok(store.history())
}

async fn install(
    store: &Arc<Store>,
    receiver: &mut LinkReceiver,
    manifest: Manifest,
    follower: &impl Follower,
) -> Result<(), PeerError> {
    store.guard_held_records(manifest.lineage()).await?;
    tracing::info!("receiving a snapshot at position {}", manifest.position());
    let mut sink = InstallSink { install: Some(store.install(manifest).await?), follower };
    let Downstream::SeedEnd = receive_pages(receiver, &mut sink).await? else {
        return Err(PeerError::Protocol("it broke off a snapshot".to_owned()));
    };
    follower.heard(None);
    Ok(sink.install.expect("no write has failed").finish().await?)
}

/// Installs a snapshot, and lets the follower know that its source is alive meanwhile.
struct InstallSink<'a, F> {
    /// `None` during a write, and after one has failed.
    install: Option<Install>,
    follower: &'a F,
}

impl<F: Follower> PageSink for InstallSink<'_, F> {
    async fn write_pages(&mut self, pages: Bytes) -> Result<(), StoreError> {
        self.follower.heard(None);
        let install = self.install.take().expect("no write follows one that has failed");
        self.install = Some(install.write(pages).await?);
        Ok(())
    }
}

async fn stay_alive(
    host: &Host,
    sender: &mut LinkSender,
    heartbeat: Duration,
) -> Result<Infallible, PeerError> {
    loop {
        sender.send(&Upstream::Alive).await?;
        host.sleep(heartbeat).await;
    }
}

async fn take_records(
    history: &History,
    receiver: &mut LinkReceiver,
    follower: &impl Follower,
    noted: &Signal<Option<u64>>,
) -> Result<Infallible, PeerError> {
    let mut unpacker = Unpacker::default();
    let mut ahead = VecDeque::new();
    loop {
        // Apply the coverages from earlier heartbeats whose records have arrived by now.
        while ahead.pop_front_if(|coverage| history.hear_coverage(*coverage)).is_some() {}
        let message = receiver.receive().await?;
        if message.kind == MessageKind::Records {
            follower.heard(None);
            history.append_copies(unpacker.unpack(&message.payload)?).await?;
            continue;
        }
        match message.decode()? {
            Downstream::Heartbeat { floor, coverage } => {
                ahead.extend(coverage.filter(|_| ahead.len() < COVERAGES_AHEAD_MAX));
                follower.heard(Some(floor));
            }
            Downstream::Acknowledged(position) => history.hear_announcement(position),
            Downstream::Probe(probe) => follower.hear_probe(probe),
            Downstream::Note(note) => {
                follower.note(&note).await?;
                noted.set(Some(note.id));
            }
            _ => {
                return Err(PeerError::Protocol(
                    "it started over in the middle of a stream".to_owned(),
                ));
            }
        }
    }
}

/// Acknowledges after each sync, note and echo, and at least every heartbeat.
async fn report(
    host: &Host,
    history: &History,
    sender: &mut LinkSender,
    heartbeat: Duration,
    follower: &impl Follower,
    noted: &Signal<Option<u64>>,
) -> Result<(), PeerError> {
    let mut answered = None;
    let mut echoed = Echo::default();
    let mut told_time = None;
    let mut durable = history.log().durable();
    while follower.reached(durable).await?.is_continue() {
        if follower.tells_time() && told_time.is_none_or(|at| host.now().since(at) >= heartbeat) {
            told_time = Some(host.now());
            sender.send(&Upstream::Clock(host.wall_time())).await?;
        }
        sender.send(&Upstream::Durable(durable)).await?;
        let next_note = noted.wait_for(move |&id| id.filter(|_| id != answered));
        tokio::select! {
            biased;
            id = next_note => {
                answered = Some(id);
                sender.send(&Upstream::Noted(id)).await?;
            }
            echo = follower.next_echo(echoed) => {
                echoed = echo;
                sender.send(&Upstream::Echo(echo)).await?;
            }
            synced = host.timeout(heartbeat, history.log().wait_durable(durable.next())) => {
                // If nothing was synced, check the log's health. A follower with a failed disk would
                // otherwise keep repeating its position, and look healthy.
                synced.map_or_else(|| history.log().check_health(), |synced| Ok(synced.map(drop)?))?;
            }
        }
        durable = history.log().durable();
    }
    Ok(())
}
