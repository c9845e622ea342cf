//! The source's end of the stream.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use super::{Downstream, Upstream};
use crate::host::Host;
use crate::log::{Lineage, Packer, Position, Reader, Record};
use crate::replication::peer::{Kind, Link, PeerError, Receiver, Sender};
use crate::store::{History, Store};

/// Feeds the follower whose log is `theirs` until something fails. `heard` is told each time the
/// follower speaks, with how much it has on disk; `None` while it is being seeded.
pub(in crate::replication) async fn send(
    host: &Host,
    store: &Store,
    link: &mut Link,
    theirs: &Lineage,
    heartbeat: Duration,
    heard: impl FnMut(Option<Position>),
) -> PeerError {
    let history = store.history();
    let Err(error) = tokio::select! {
        biased;
        ended = listen(&mut link.receiver, &history, heard) => ended,
        ended = feed(host, store, &history, &mut link.sender, theirs, heartbeat) => ended,
    };
    error
}

async fn listen(
    receiver: &mut Receiver,
    history: &History,
    mut heard: impl FnMut(Option<Position>),
) -> Result<Infallible, PeerError> {
    loop {
        match receiver.expect().await? {
            Upstream::Alive => heard(None),
            Upstream::Durable(position) if position <= history.log.durable() => {
                heard(Some(position))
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
) -> Result<Infallible, PeerError> {
    let mut reader = match resume(history, theirs).await {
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
