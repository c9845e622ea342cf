//! `understudy restore`, which brings an empty store to a state that a backup holds. It installs a snapshot
//! and appends records, just as any copy does.

use std::path::PathBuf;
use std::sync::Arc;

use futures_util::future::LocalBoxFuture;

use super::backup::{Archive, Chain};
use super::{BackupProgress, CommandError, OperatorError, Span, permissions};
use crate::host::{Host, OpenMode, Readers, Timestamp};
use crate::log::{Body, FileError, Position, Record, SegmentReader, StateFile};
use crate::sql;
use crate::store::{Manifest, Restoration, Store};

/// Makes a data directory from a backup.
#[derive(Clone, Debug)]
pub struct Restore {
    /// What `understudy backup` has written.
    pub backup: PathBuf,
    /// The directory to create. It must be empty, or hold only what an interrupted restore has left.
    pub data_dir: PathBuf,
    /// Where to stop.
    pub point: RestorePoint,
    /// The chain to restore from. It is needed where two chains hold different histories.
    pub chain: Option<u64>,
}

/// What a restore has made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Restored {
    /// The position of the last record that the directory reflects.
    pub position: u64,
    /// The chain that was restored.
    pub from: Span,
    /// If the restored state is on a fork that the server later abandoned, the position at which the two
    /// histories part.
    pub lost_fork_at: Option<u64>,
    /// Whether the restore stopped before the first database was created.
    pub is_empty: bool,
}

impl Restore {
    /// Runs the restore. Once this has succeeded, the directory survives a power loss.
    pub fn run<'a>(
        &'a self,
        host: &'a Host,
        tell: &'a dyn Fn(BackupProgress),
    ) -> LocalBoxFuture<'a, Result<Restored, CommandError>> {
        Box::pin(async move {
            let shown = self.backup.display();
            let archive = Archive::open(host, &self.backup)?
                .ok_or_else(|| OperatorError::Impossible(format!("{shown} holds no backup")))?;
            let chain = archive.chain_with(self.point, self.chain)?;
            let restoration = Restoration::begin(host, &self.data_dir, sql::set_up(host)).await?;
            permissions::set_readers(host, &self.data_dir, Readers::Owner);
            match archive.restore(chain, self.point, restoration.store(), tell).await {
                Ok((position, has_commits)) => {
                    restoration.finish().await?;
                    Ok(Restored {
                        position: position.0,
                        from: Span::of(chain),
                        lost_fork_at: archive.fork_before(chain, position).map(|fork| fork.0),
                        is_empty: !has_commits,
                    })
                }
                Err(error) => {
                    restoration.abandon().await;
                    Err(OperatorError::Impossible(format!("{shown}: {error}")).into())
                }
            }
        })
    }
}

/// Where a restore stops.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RestorePoint {
    /// Stop after the last record of the newest chain.
    Latest,
    /// Stop after the record at this position.
    Position(u64),
    /// Stop before the first record that was committed after this time.
    Time(Timestamp),
}

impl RestorePoint {
    fn is_in(self, chain: &Chain) -> bool {
        match self {
            RestorePoint::Latest => true,
            RestorePoint::Position(position) => {
                (chain.first.0..=chain.last().0).contains(&position)
            }
            RestorePoint::Time(time) => (chain.since..=chain.until).contains(&time),
        }
    }

    fn includes(self, record: &Record) -> bool {
        match self {
            RestorePoint::Latest => true,
            RestorePoint::Position(position) => record.position.0 <= position,
            RestorePoint::Time(time) => record.time <= time,
        }
    }
}

impl Chain {
    /// Describes the chain as one line of a list, starting with a line break.
    fn span(&self) -> String {
        let Chain { number, first, since, until, .. } = self;
        let times = match self.known_until().filter(|until| until >= since) {
            None => String::new(),
            Some(_) if *first == Position::ZERO => format!(", from the start to {until} UTC"),
            Some(_) => format!(", from {since} to {until} UTC"),
        };
        format!("\n  chain {number}: positions {first} to {}{times}", self.last())
    }
}

impl Archive {
    /// The chain that holds `point`: the one `named`, or else the newest.
    pub fn chain_with(
        &self,
        point: RestorePoint,
        named: Option<u64>,
    ) -> Result<&Chain, OperatorError> {
        let holds =
            |chain: &&Chain| point.is_in(chain) && named.is_none_or(|it| it == chain.number);
        let holders: Vec<_> = self.chains().iter().filter(holds).collect();
        let list =
            |chains: &mut dyn Iterator<Item = &Chain>| chains.map(Chain::span).collect::<String>();
        let reason = match (holders.last(), point) {
            (Some(last), RestorePoint::Position(position))
                if holders
                    .iter()
                    .any(|it| it.lineage.may_agree_until(&last.lineage).0 < position) =>
            {
                format!(
                    "the backup has more than one history at position {position}; name one with \
                     --chain:{}",
                    list(&mut holders.iter().copied())
                )
            }
            (Some(last), _) => return Ok(last),
            (None, _) if self.chains().is_empty() => {
                "no backup into that directory has finished".to_owned()
            }
            (None, _) => format!(
                "the backup does not hold that point. It has:{}",
                list(&mut self.chains().iter())
            ),
        };
        Err(OperatorError::Impossible(reason))
    }

    /// If the newest chain forks from `chain` before `position`, returns the position of the fork.
    pub fn fork_before(&self, chain: &Chain, position: Position) -> Option<Position> {
        let last = self.chains().last().filter(|last| last.number != chain.number)?;
        Some(chain.lineage.may_agree_until(&last.lineage)).filter(|fork| *fork < position)
    }

    /// Restores `chain` up to `point` into `store`. Returns the position reached, and whether any client's
    /// commit is included.
    pub async fn restore(
        &self,
        chain: &Chain,
        point: RestorePoint,
        store: &Arc<Store>,
        tell: &dyn Fn(BackupProgress),
    ) -> Result<(Position, bool), OperatorError> {
        let mut has_commits = chain.first > Position::ZERO;
        if has_commits {
            self.install_snapshot(chain, store, tell).await?;
        }
        let history = store.history();
        let directory = self.log_directory(chain);
        let mut reader = SegmentReader::new(&self.host, &directory, chain.first);
        let of = if let RestorePoint::Position(last) = point { last } else { chain.last().0 };
        loop {
            let mut records = reader.read(chain.last()).await?;
            let is_wanted = |record: &&Record| record.position.0 <= of && point.includes(record);
            let read = records.len();
            let wanted = records.iter().take_while(is_wanted).count();
            records.truncate(wanted);
            has_commits = has_commits
                || records
                    .iter()
                    .any(|it| matches!(Body::decode(&it.body), Ok(Body::CreateDatabase { .. })));
            history
                .append_copies(records)
                .await
                .map_err(|error| FileError::damaged(&directory, error))?;
            tell(BackupProgress::Log { position: history.log().tip().position.0, of });
            if read == 0 || wanted < read {
                history.settle().await?;
                return Ok((history.log().tip().position, has_commits));
            }
        }
    }

    async fn install_snapshot(
        &self,
        chain: &Chain,
        store: &Arc<Store>,
        tell: &dyn Fn(BackupProgress),
    ) -> Result<(), OperatorError> {
        let directory = self.directory(chain.number);
        let manifest = Manifest::load(&*self.host.disk, &directory)?;
        let manifest =
            manifest.ok_or_else(|| FileError::damaged(&directory, "it has no manifest"))?;
        let mut bytes = 0;
        let of = manifest.size_bytes();
        let mut pages = self.pages(chain.number, OpenMode::Read)?;
        let mut install = store.install(manifest).await?;
        while let Some(chunk) = pages.next_chunk()? {
            bytes += chunk.len() as u64;
            install = install.write(chunk.into()).await?;
            tell(BackupProgress::Snapshot { bytes, of });
        }
        Ok(install.finish().await?)
    }
}
