//! Taking a backup: following the log stream into an [`Archive`] instead of a store.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use super::archive::{Archive, Chain, PagesFile};
use crate::admin::{Console, FollowAccepted, FoundNode, OperatorError, OperatorRequest};
use crate::config::StorageConfig;
use crate::host::{Address, Instant, OpenMode, Timestamp};
use crate::log::{Level, Lineage, LogWriter, Position, StateFile, Unpacker};
use crate::replication::peer::{Link, LinkReceiver, LinkSender, Message, MessageKind, PeerError};
use crate::replication::stream::{Downstream, PageSink, Upstream, receive_pages};
use crate::replication::{BackupMark, Way};
use crate::store::{Manifest, PageCheck, StoreError};

/// While a backup follows a server, its index is saved at most once in this interval.
const INDEX_INTERVAL: Duration = Duration::from_secs(1);

/// How far a backup or a restore has come.
#[derive(Clone, Copy, Debug)]
pub enum BackupProgress {
    /// The pages of a snapshot are being copied.
    Snapshot {
        /// How many bytes have been copied.
        bytes: u64,
        /// The size of the snapshot.
        of: u64,
    },
    /// Log records are being copied.
    Log {
        /// The position of the last record copied.
        position: u64,
        /// The position of the last record that is known to need copying.
        of: u64,
    },
}

impl Console {
    /// Brings `archive` up to where the server's log ends now.
    pub async fn back_up(
        &self,
        address: &Address,
        archive: &mut Archive,
        tell: &dyn Fn(BackupProgress),
    ) -> Result<(), OperatorError> {
        self.copy(address, archive, None, tell).await
    }

    /// Makes the server and the other members of its cluster stop keeping log for the backups with this id or
    /// directory. Returns each forgotten mark, with the address of the member that had it.
    pub async fn forget_backup(
        &self,
        address: &Address,
        name: &str,
    ) -> Result<Vec<(Address, BackupMark)>, OperatorError> {
        let survey = self.survey(std::slice::from_ref(address), &[Way::Standby]).await?;
        let mut forgotten = Vec::new();
        for FoundNode { address, .. } in
            survey.nodes.iter().filter(|it| it.report.level > Level::FIRST)
        {
            let marks: Vec<_> =
                self.ask(address, &OperatorRequest::ForgetBackup(name.to_owned())).await?;
            forgotten.extend(marks.into_iter().map(|mark| (address.clone(), mark)));
        }
        Ok(forgotten)
    }

    pub(super) async fn keep_log(
        &self,
        address: &Address,
        mark: BackupMark,
    ) -> Result<(), OperatorError> {
        let mut session = self.open(address).await?;
        if session.link.level == Level::FIRST {
            let reason = "it has not been upgraded".to_owned();
            return Err(OperatorError::Declined { address: address.clone(), reason });
        }
        session.ask(&OperatorRequest::KeepLog(mark)).await
    }

    /// Runs one session that copies from `address` into `archive`. With `following`, it continues until
    /// something fails, and stores its latest mark there.
    pub(super) async fn copy(
        &self,
        address: &Address,
        archive: &mut Archive,
        following: Option<&Mutex<Option<BackupMark>>>,
        tell: &dyn Fn(BackupProgress),
    ) -> Result<(), OperatorError> {
        let last = archive.chains().last().cloned();
        let log = match &last {
            Some(chain) => Some(open_log(archive, chain).await?),
            None => None,
        };
        let lineage = log.as_ref().map(|log| log.lineage()).unwrap_or_default();
        let mut copy = BackupSession {
            console: self,
            archive,
            address,
            tell,
            open: last.zip(log),
            held: Arc::default(),
        };
        let copied = async {
            let mut session = self.open(address).await?;
            let asked = self.host().now();
            let source: FollowAccepted =
                session.ask(&OperatorRequest::Follow { lineage: lineage.clone() }).await?;
            let Link { sender, receiver, .. } = &mut session.link;
            let held = copy.held.clone();
            tokio::select! {
                biased;
                taken = copy.take(receiver, &lineage, &source, asked, following) => taken,
                Err(source) = self.report(sender, &held, source.heartbeat) => {
                    Err(OperatorError::Session { address: address.clone(), source })
                }
            }
        };
        let copied = copied.await;
        if let Some((_, log)) = &copy.open {
            log.close().await;
        }
        copied
    }

    async fn report(
        &self,
        sender: &mut LinkSender,
        held: &Mutex<Option<Position>>,
        heartbeat: Duration,
    ) -> Result<Infallible, PeerError> {
        loop {
            let message = held.lock().map_or(Upstream::Alive, Upstream::Durable);
            sender.send(&message).await?;
            self.host().sleep(heartbeat).await;
        }
    }
}

async fn open_log(archive: &Archive, chain: &Chain) -> Result<LogWriter, OperatorError> {
    let uncapped = StorageConfig { log_max_bytes: u64::MAX, ..StorageConfig::default() };
    let directory = archive.log_directory(chain);
    Ok(LogWriter::open(&archive.host, directory, &uncapped, chain.lineage.clone()).await?)
}

/// Warns which positions cannot be restored, because the chain `next` had to start from a new snapshot.
fn announce_gap(last: &Chain, next: &Chain) {
    if last.lineage.tip() == next.lineage.tip() {
        return;
    }
    let cause = if last.lineage.is_behind(&next.lineage) {
        "the server no longer has the log in between; back up from the same server each time, run \
         the backup more often, or raise storage.log_max_bytes"
    } else {
        "the server's history has been replaced or rewound"
    };
    tracing::warn!(
        "the backup has a gap: nothing between position {} ({} UTC) and position {} ({} UTC) can \
         be restored, because {cause}",
        last.last(),
        last.until,
        next.first,
        next.since
    );
}

/// One session's work.
struct BackupSession<'a> {
    console: &'a Console,
    archive: &'a mut Archive,
    address: &'a Address,
    tell: &'a dyn Fn(BackupProgress),
    /// The chain that is being added to.
    open: Option<(Chain, LogWriter)>,
    /// The position up to which the saved index has the server's history. This is what the server is told.
    held: Arc<Mutex<Option<Position>>>,
}

impl BackupSession<'_> {
    async fn take(
        &mut self,
        receiver: &mut LinkReceiver,
        ours: &Lineage,
        source: &FollowAccepted,
        asked: Instant,
        following: Option<&Mutex<Option<BackupMark>>>,
    ) -> Result<(), OperatorError> {
        match receiver.expect().await.map_err(|error| self.broke(error))? {
            Downstream::Continue(tip) if tip == ours.tip() && self.open.is_some() => {}
            Downstream::Continue(tip) if tip == ours.tip() => {
                let number = self.archive.start_chain()?;
                self.begin(number, &Manifest::default(), Timestamp(0)).await?
            }
            Downstream::Seed(manifest) => {
                self.check_snapshot(&manifest, ours)?;
                let waited = self.archive.host.now().since(asked).as_micros() as i64;
                let number = self.take_snapshot(receiver, &manifest).await?;
                let since = match source.coverage {
                    Some(coverage) if manifest.position() <= coverage.position => coverage.time,
                    _ => Timestamp(source.time.0.saturating_add(waited)),
                };
                self.begin(number, &manifest, since).await?
            }
            _ => return Err(self.out_of_turn()),
        }
        let (mut chain, log) = self.open.clone().expect("a chain was continued or begun");
        if let Some(last) = self.archive.chains().last().filter(|last| last.number != chain.number)
        {
            announce_gap(last, &chain);
        }
        let follows = following.is_some();
        let mut coverage = source.coverage;
        let mut unpacker = Unpacker::default();
        let mut indexed = None::<Instant>;
        loop {
            let position = log.tip().position;
            let now = self.archive.host.now();
            (self.tell)(BackupProgress::Log {
                position: position.0,
                of: source.durable.max(position).0,
            });
            let is_level = position >= source.durable;
            if let Some(reached) = coverage.take_if(|coverage| coverage.position <= position) {
                chain.until = chain.until.max(reached.time);
            }
            let indexed_until = self.archive.chains().last().map(|last| last.until);
            let has_news =
                *self.held.lock() != Some(position) || indexed_until != Some(chain.until);
            let is_due = indexed.is_none_or(|last| now.since(last) >= INDEX_INTERVAL);
            if is_due && has_news || is_level && !follows {
                log.wait_durable(position).await?;
                chain.lineage = log.lineage();
                self.archive.record(&chain)?;
                *self.held.lock() = Some(position);
                indexed = Some(now);
                following.inspect(|mark| *mark.lock() = self.archive.mark());
            }
            if is_level && !follows {
                // Ask for the lasting hold while this session is still open, so that the session's own hold
                // keeps the log until then.
                if let Some(mark) = self.archive.mark()
                    && let Err(error) = self.console.keep_log(self.address, mark).await
                {
                    tracing::warn!("the server may not keep its log for the next run: {error}");
                }
                return Ok(());
            }
            let message = self.receive(receiver).await?;
            if message.kind == MessageKind::Records {
                let records =
                    unpacker.unpack(&message.payload).map_err(|error| self.broke(error.into()))?;
                chain.until = records.iter().map(|record| record.time).fold(chain.until, Ord::max);
                log.wait_for_room().await?;
                log.append_copies(records).map_err(|error| self.broke(error.into()))?;
            } else if let Ok(Downstream::Heartbeat { coverage: heard, .. }) = message.decode() {
                // Keep a coverage that has not been reached yet. If each heartbeat replaced it, a run that is
                // catching up might never reach any.
                coverage = coverage.or(heard);
            }
        }
    }

    /// Refuses a snapshot that is filtered, unrelated to the backup, or older than it. A restore prefers the
    /// newest chain, so a chain from a server that has lost its disk would hide the data just when it is
    /// needed.
    fn check_snapshot(&self, manifest: &Manifest, ours: &Lineage) -> Result<(), OperatorError> {
        let address = self.address.clone();
        let theirs = manifest.lineage();
        let reason = if manifest.is_filtered() {
            "it ignores some tables; take the backup from a node that has them all"
        } else if theirs.is_unrelated_to(ours) {
            "its history and the backup's differ from the first record, so it is another server \
             or has lost its data; back it up into a new directory"
        } else if theirs.is_behind(ours) || theirs.is_deposed_by(ours) {
            return Err(OperatorError::Behind { address, position: manifest.position() });
        } else {
            return Ok(());
        };
        Err(OperatorError::Declined { address, reason: reason.into() })
    }

    /// Receives a snapshot into a new chain's directory, and returns the chain's number.
    async fn take_snapshot(
        &self,
        receiver: &mut LinkReceiver,
        manifest: &Manifest,
    ) -> Result<u64, OperatorError> {
        let number = self.archive.start_chain()?;
        let mut sink = SnapshotSink {
            file: self.archive.pages(number, OpenMode::Create)?,
            check: manifest.check(),
            copied_bytes: 0,
            total_bytes: manifest.size_bytes(),
            tell: self.tell,
        };
        match receive_pages(receiver, &mut sink).await {
            Ok(Downstream::SeedEnd) => {}
            Ok(_) => return Err(self.out_of_turn()),
            Err(PeerError::Store(error)) => return Err(error.into()),
            Err(error) => return Err(self.broke(error)),
        }
        sink.check.finish()?;
        sink.file.sync()?;
        Ok(number)
    }

    /// Gives a new chain its log, and makes it the open one.
    async fn begin(
        &mut self,
        number: u64,
        manifest: &Manifest,
        since: Timestamp,
    ) -> Result<(), OperatorError> {
        let host = &self.archive.host;
        let lineage = manifest.lineage().clone();
        let until = Timestamp(0);
        let chain = Chain { number, first: manifest.position(), since, lineage, until };
        manifest.save(&*host.disk, &self.archive.directory(number))?;
        LogWriter::create(host, &self.archive.log_directory(&chain), chain.lineage.tip())?;
        let log = open_log(self.archive, &chain).await?;
        if let Some((_, older)) = self.open.replace((chain, log)) {
            older.close().await;
        }
        Ok(())
    }

    async fn receive(&self, receiver: &mut LinkReceiver) -> Result<Message, OperatorError> {
        receiver.receive().await.map_err(|error| self.broke(error))
    }

    fn out_of_turn(&self) -> OperatorError {
        self.broke(PeerError::Protocol("a message came out of turn".to_owned()))
    }

    fn broke(&self, source: PeerError) -> OperatorError {
        OperatorError::Session { address: self.address.clone(), source }
    }
}

/// Checks a snapshot's pages, and keeps them in a chain.
struct SnapshotSink<'a> {
    file: PagesFile,
    check: PageCheck,
    copied_bytes: u64,
    total_bytes: u64,
    tell: &'a dyn Fn(BackupProgress),
}

impl PageSink for SnapshotSink<'_> {
    async fn write_pages(&mut self, pages: Bytes) -> Result<(), StoreError> {
        self.check.take(&pages)?;
        self.file.append(&pages)?;
        self.copied_bytes += pages.len() as u64;
        (self.tell)(BackupProgress::Snapshot { bytes: self.copied_bytes, of: self.total_bytes });
        Ok(())
    }
}
