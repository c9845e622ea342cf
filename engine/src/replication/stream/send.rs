//! The source's end of the stream.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use super::{Downstream, Echo, Note, Probe, Upstream, send_pages};
use crate::host::{Host, Timestamp};
use crate::log::{Level, Lineage, Packer, Position, Reader, Record};
use crate::marks::Mark;
use crate::replication::peer::{Link, LinkReceiver, LinkSender, MessageKind, PeerError};
use crate::store::{History, Store};

/// The hooks by which a way of replicating takes part in the source's end of the stream.
pub(crate) trait Source: Sync {
    /// Whether the follower is a member that may count toward a quorum. A member gets records as soon as the
    /// log offers them, before they are acknowledged.
    const FEEDS_A_MEMBER: bool = false;

    /// The position to announce to a member as acknowledged, given the log's own acknowledged position.
    fn announcement(&self, _acknowledged: Position) -> Option<Position> {
        None
    }

    /// Called when the follower reports how much it has on disk; that is `None` while it is being seeded.
    fn heard(&self, _durable: Option<Position>) {}

    /// Whether the follower's [`History::needs_snapshot`] is `Some`.
    fn follower_needs_snapshot(&self) -> bool {
        false
    }

    /// Waits for a note other than the one `sent` last. It is called anew at least every heartbeat.
    fn next_note(&self, _sent: Option<u64>) -> impl Future<Output = Note> + Send {
        std::future::pending()
    }

    /// Called when the follower has confirmed a note.
    fn noted(&self, _id: u64) {}

    /// Called when the follower has reported its time.
    fn read_clock(&self, _time: Timestamp) {}

    /// Waits for a probe that says more than the one `sent` last.
    fn next_probe(&self, _sent: Probe) -> impl Future<Output = Probe> + Send {
        std::future::pending()
    }

    fn hear_echo(&self, _echo: Echo) {}
}

/// Fails if a peer at `level` would misread the log.
pub(crate) fn check_level(history: &History, level: Level) -> Result<(), PeerError> {
    let ours = history.log().level();
    if level < ours { Err(PeerError::NeedsUpgrade { theirs: level, ours }) } else { Ok(()) }
}

/// Feeds the follower whose log is `theirs` until something fails.
pub(crate) async fn send(
    host: &Host,
    store: &Store,
    link: &mut Link,
    theirs: &Lineage,
    heartbeat: Duration,
    source: &impl Source,
) -> PeerError {
    let history = store.history();
    if let Err(error) = check_level(&history, link.level) {
        return error;
    }
    let outlet = StreamSender {
        history: &history,
        sender: &mut link.sender,
        level: link.level,
        source,
        announced: None,
    };
    let Err(error) = tokio::select! {
        biased;
        ended = listen(&mut link.receiver, &history, source) => ended,
        ended = outlet.feed(host, store, theirs, heartbeat) => ended,
    };
    error
}

async fn listen(
    receiver: &mut LinkReceiver,
    history: &History,
    source: &impl Source,
) -> Result<Infallible, PeerError> {
    loop {
        match receiver.expect().await? {
            Upstream::Alive => source.heard(None),
            Upstream::Clock(time) => source.read_clock(time),
            Upstream::Noted(id) => source.noted(id),
            Upstream::Echo(echo) => source.hear_echo(echo),
            Upstream::Durable(position) if position <= history.log().offered() => {
                // A standby may sync a group before this node has. Its copy counts only together with this
                // node's own.
                history.log().wait_durable(position).await?;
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

/// The sending half of one session.
struct StreamSender<'a, S> {
    history: &'a Arc<History>,
    sender: &'a mut LinkSender,
    level: Level,
    source: &'a S,
    announced: Option<Position>,
}

impl<S: Source> StreamSender<'_, S> {
    async fn feed(
        mut self,
        host: &Host,
        store: &Store,
        theirs: &Lineage,
        heartbeat: Duration,
    ) -> Result<Infallible, PeerError> {
        let history = self.history;
        let source = self.source;
        let resumed =
            if source.follower_needs_snapshot() { None } else { self.resume(theirs).await };
        let (mut reader, records) = match resumed {
            Some(resumed) => {
                self.sender.send(&Downstream::Continue(theirs.tip())).await?;
                resumed
            }
            None => {
                let position = self.seed(theirs).await?;
                (self.reader(position), Vec::new())
            }
        };
        self.send(&records).await?;
        let mut noted = None;
        let mut probed = Probe::default();
        loop {
            let floor = store.holds().floor();
            self.sender
                .send(&Downstream::Heartbeat { floor, coverage: history.coverage() })
                .await?;
            let mut timer = host.sleep(heartbeat);
            loop {
                let unannounced =
                    self.announced.filter(|&it| it < Position::MAX).map(Position::next);
                tokio::select! {
                    biased;
                    () = &mut timer => break,
                    note = source.next_note(noted) => {
                        noted = Some(note.id);
                        self.sender.send(&Downstream::Note(note)).await?;
                    }
                    probe = source.next_probe(probed) => {
                        probed = probe;
                        self.sender.send(&Downstream::Probe(probe)).await?;
                    }
                    ready = reader.wait() => ready?,
                    settled = history.log().wait_settled(unannounced.unwrap_or_default()),
                        if unannounced.is_some() => settled?,
                }
                // If the log is gone or damaged here, the next session starts with a snapshot.
                self.send(&reader.read().await?).await?;
            }
        }
    }

    /// Sends `records`. The format level and the acknowledged position are checked here, after the records
    /// were read, so that the checks cover any change that those records make.
    async fn send(&mut self, records: &[Record]) -> Result<(), PeerError> {
        if self.level < Level::CURRENT {
            check_level(self.history, self.level)?;
        } else if let Some(position) = self.source.announcement(self.history.log().acknowledged())
            && self.announced.replace(position) != Some(position)
        {
            self.sender.send(&Downstream::Acknowledged(position)).await?;
        }
        send_records(self.sender, records).await
    }

    fn reader(&self, after: Position) -> Reader {
        let reader = self.history.log().reader(after);
        if S::FEEDS_A_MEMBER { reader.for_standby() } else { reader.only_acknowledged() }
    }

    /// Returns a reader that continues from the end of `theirs`, and its first records. `None` if this log
    /// cannot continue that one.
    async fn resume(&mut self, theirs: &Lineage) -> Option<(Reader, Vec<Record>)> {
        let ours = self.history.log().lineage();
        if theirs.may_agree_until(&ours) < theirs.tip().position {
            return None;
        }
        let mut reader = self.reader(theirs.tip().position);
        let records = reader
            .read()
            .await
            .inspect_err(|error| tracing::warn!("{error}; sending a snapshot instead"))
            .ok()?;
        // If the terms are too old to compare, the hash of the next record proves that the logs agree.
        let continues = theirs.is_prefix_of(&ours)
            || records.first().is_some_and(|next| next.follows(theirs.tip()));
        continues.then_some((reader, records))
    }

    /// Sends a snapshot and returns its position.
    async fn seed(&mut self, theirs: &Lineage) -> Result<Position, PeerError> {
        let history = self.history;
        let mut snapshot = match S::FEEDS_A_MEMBER {
            true => history.snapshot().await?,
            false => {
                history
                    .acknowledged_snapshot(theirs.may_agree_until(&history.log().lineage()))
                    .await?
            }
        };
        check_level(history, self.level)?;
        // On a delayed replicant, the databases are behind the log. A follower that got such a snapshot would
        // take its own later records for a fork.
        let shared = theirs.agrees_until(&history.log().lineage());
        if snapshot.manifest.position() < shared {
            return Err(PeerError::Refused(format!(
                "it needs a snapshot at position {shared}, which this server has not applied yet"
            )));
        }
        self.sender.send(&Downstream::Seed(snapshot.manifest.clone())).await?;
        Mark::SnapshotOffered.hit();
        send_pages(self.sender, &mut snapshot).await??;
        self.sender.send(&Downstream::SeedEnd).await?;
        Ok(snapshot.manifest.position())
    }
}

pub(crate) async fn send_records(
    sender: &mut LinkSender,
    records: &[Record],
) -> Result<(), PeerError> {
    let mut packer = Packer::new(records);
    while !packer.is_done() {
        sender.send_with(MessageKind::Records, |output| packer.pack(output)).await?;
    }
    Ok(())
}
