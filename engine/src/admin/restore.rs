//! `understudy restore`.

use std::path::PathBuf;

use super::{BackupProgress, CommandError, RestorePoint, Span, permissions};
use crate::host::{Host, Readers};
use crate::replication::operator::{Archive, OperatorError};
use crate::sql;
use crate::store::Restoration;

/// Makes a data directory from a backup.
#[derive(Clone, Debug)]
pub struct Restore {
    /// What `understudy backup` has written.
    pub backup: PathBuf,
    /// It must be empty, or hold only what an interrupted restore has left.
    pub data_dir: PathBuf,
    /// Where to stop.
    pub point: RestorePoint,
    /// The chain to take it from, where two hold different histories.
    pub chain: Option<u64>,
}

/// What a restore has made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Restored {
    /// The position of the last record that the directory reflects.
    pub position: u64,
    /// The chain that it came from.
    pub from: Span,
    /// The server later went on from this earlier position, without the records after it.
    pub lost_fork_at: Option<u64>,
    /// It ends before the first database was made.
    pub is_empty: bool,
}

impl Restore {
    /// Once this has succeeded, the directory survives a power loss.
    pub async fn run(
        &self,
        host: &Host,
        tell: &dyn Fn(BackupProgress),
    ) -> Result<Restored, CommandError> {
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
    }
}
