//! The source's end of the stream.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use super::{Downstream, Note, Upstream};
use crate::host::Host;
use crate::log::{Lineage, Packer, Position, Reader, Record};
use crate::replication::peer::{Kind, Link, PeerError, Receiver, Sender};
use crate::store::{History, Store};

/// What a way of replicating adds to feeding a follower.
pub(in crate::replication) trait Source: Sync {
    /// The follower has spoken, with how much it has on disk; `None` while it is being seeded.
    fn heard(&self, _durable: Option<Position>) {}

    /// What the follower's [`History::needs_snapshot`] says.
    fn follower_needs_snapshot(&self) -> Option<Position> {
        None
    }

    /// Waits for a note other than the one `sent` last. It is called anew at least every heartbeat.
    fn next_note(&self, _sent: Option<u64>) -> impl Future<Output = Note> + Send {
        std::future::pending()
    }

    /// The follower has taken a note.
    fn noted(&self, _id: u64) {}
}

/// Adds nothing.
impl Source for () {}

/// Feeds the follower whose log is `theirs` until something fails.
pub(in crate::replication) async fn send(
    host: &Host,
    store: &Store,
    link: &mut Link,
    theirs: &Lineage,
    heartbeat: Duration,
    source: &impl Source,
) -> PeerError {
    let history = store.history();
    let Err(error) = tokio::select! {
        biased;
        ended = listen(&mut link.receiver, &history, source) => ended,
        ended = feed(host, store, &history, &mut link.sender, theirs, heartbeat, source) => ended,
    };
    error
}

async fn listen(
    receiver: &mut Receiver,
    history: &History,
    source: &impl Source,
) -> Result<Infallible, PeerError> {
    loop {
        match receiver.expect().await? {
            Upstream::Alive => source.heard(None),
            Upstream::Noted(id) => source.noted(id),
            Upstream::Durable(position) if position <= history.log.durable() => {
                source.heard(Some(position))
            }
            Upstream::Durable(position) => {
                return Err(PeerError::Protocol(format!(
                    "it acknowledges {position}, which was never sent"
                )));
            }
            Upstream::Failed(reason) => return Err(PeerError::Remote(reason)),
        }
    }
}

async fn feed(
    host: &Host,
    store: &Store,
    history: &Arc<History>,
    sender: &mut Sender,
    theirs: &Lineage,
    heartbeat: Duration,
    source: &impl Source,
) -> Result<Infallible, PeerError> {
    let resumed = match source.follower_needs_snapshot() {
        None => resume(history, theirs).await,
        Some(needed) if needed <= history.view().await.position() => None,
        Some(needed) => {
            return Err(PeerError::Refused(format!(
                "it needs a snapshot at position {needed}, which this server has not applied yet"
            )));
        }
    };
    let mut noted = None;
    let mut reader = match resumed {
        Some((reader, records)) => {
            sender.send(&Downstream::Continue(theirs.tip())).await?;
            send_records(sender, &records).await?;
            reader
        }
        None => history.log.reader(seed(history, sender).await?),
    };
    loop {
        sender.send(&Downstream::Heartbeat { floor: store.holds().floor() }).await?;
        let mut timer = host.sleep(heartbeat);
        loop {
            tokio::select! {
                biased;
                () = &mut timer => break,
                note = source.next_note(noted) => {
                    noted = Some(note.id);
                    sender.send(&Downstream::Note(note)).await?;
                }
                durable = history.log.wait_durable(reader.position().next()) => drop(durable?),
            }
            // If the log is gone or damaged here, the next session starts with a snapshot.
            send_records(sender, &reader.read().await?).await?;
        }
    }
}

/// A reader that goes on from `theirs`, and its first records, if the log can do that.
async fn resume(history: &History, theirs: &Lineage) -> Option<(Reader, Vec<Record>)> {
    if !theirs.is_prefix_of(&history.log.lineage()) {
        return None;
    }
    let mut reader = history.log.reader(theirs.tip().position);
    let records = reader
        .read()
        .await
        .inspect_err(|error| tracing::warn!("{error}; sending a snapshot instead"));
    Some((reader, records.ok()?))
}

/// Sends a snapshot and returns its position.
async fn seed(history: &Arc<History>, sender: &mut Sender) -> Result<Position, PeerError> {
    let mut snapshot = history.snapshot().await?;
    sender.send(&Downstream::Seed(snapshot.manifest.clone())).await?;
    while let Some(chunk) = snapshot.next_chunk().await? {
        sender.send_with(Kind::Pages, |output| output.extend_from_slice(&chunk)).await?;
    }
    sender.send(&Downstream::SeedEnd).await?;
    Ok(snapshot.manifest.position())
}

pub(in crate::replication) async fn send_records(
    sender: &mut Sender,
    records: &[Record],
) -> Result<(), PeerError> {
    let mut packer = Packer::new(records);
    while !packer.is_done() {
        sender.send_with(Kind::Records, |output| packer.pack(output)).await?;
    }
    Ok(())
}
