//! Bringing an empty store to a state that a backup holds, by the path that any copy takes.

use std::sync::Arc;

use super::archive::{Archive, Chain};
use super::{BackupProgress, OperatorError};
use crate::host::{OpenMode, Timestamp};
use crate::log::{FileError, Position, Record, SegmentReader, StateFile};
use crate::store::{Manifest, Store};

/// Where a restore stops.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RestorePoint {
    /// With the last record of the newest chain.
    Latest,
    /// With the record at this position.
    Position(u64),
    /// Up to the first record that was committed after this.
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

impl Archive {
    /// The newest chain that holds `point`.
    pub fn chain_with(&self, point: RestorePoint) -> Result<&Chain, OperatorError> {
        self.chains().iter().rfind(|chain| point.is_in(chain)).ok_or_else(|| {
            let span = |chain: &Chain| {
                let (since, until) = (chain.since, chain.until);
                let times = match chain.known_until().filter(|until| *until >= since) {
                    None => String::new(),
                    Some(_) if chain.first == Position::ZERO => {
                        format!(", from the start to {until} UTC")
                    }
                    Some(_) => format!(", from {since} to {until} UTC"),
                };
                format!("\n  positions {} to {}{times}", chain.first, chain.last())
            };
            OperatorError::Impossible(match self.chains() {
                [] => "no backup into that directory has finished".to_owned(),
                chains => format!(
                    "the backup does not hold that point. It has:{}",
                    chains.iter().map(span).collect::<String>()
                ),
            })
        })
    }

    /// Returns the position that the store has then.
    pub async fn restore(
        &self,
        point: RestorePoint,
        store: &Arc<Store>,
        tell: &dyn Fn(BackupProgress),
    ) -> Result<Position, OperatorError> {
        let chain = self.chain_with(point)?;
        if chain.first > Position::ZERO {
            self.install_snapshot(chain, store, tell).await?;
        }
        let (history, directory) = (store.history(), self.log_directory(chain));
        let mut reader = SegmentReader::new(&self.host, &directory, chain.first);
        let of = if let RestorePoint::Position(last) = point { last } else { chain.last().0 };
        loop {
            let mut records = reader.read(chain.last()).await?;
            let is_wanted = |record: &&Record| record.position.0 <= of && point.includes(record);
            let (read, wanted) = (records.len(), records.iter().take_while(is_wanted).count());
            records.truncate(wanted);
            history
                .append_copies(records)
                .await
                .map_err(|error| FileError::damaged(&directory, error))?;
            tell(BackupProgress::Log { position: history.log.tip().position.0, of });
            if read == 0 || wanted < read {
                history.settle().await?;
                return Ok(history.log.tip().position);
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
        let (mut bytes, of) = (0, manifest.size_bytes());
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
