//! `understudy backup`: copying a running node into an [`Archive`], once or for as long as it runs.

mod archive;
mod follow;
mod session;

use std::path::PathBuf;

pub(crate) use archive::{Archive, Chain};
pub use session::BackupProgress;

use futures_util::future::LocalBoxFuture;

use super::{CommandError, Console, permissions};
use crate::config::Config;
use crate::host::{Address, Host, Timestamp};

/// Copies a running node into a directory.
#[derive(Clone, Debug)]
pub struct Backup {
    /// The node's HTTP listener.
    pub source: Address,
    /// An empty directory, or an earlier backup to add to.
    pub directory: PathBuf,
}

/// The states that one chain of a backup can restore.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    /// The chain's number. A later chain has a higher number.
    pub chain: u64,
    /// The position of the chain's snapshot.
    pub first: u64,
    /// The position of its last record.
    pub last: u64,
    /// No earlier time can be restored.
    pub since: Timestamp,
    /// The chain has all that was acknowledged by this time. `None` if its source knew of no such time.
    pub until: Option<Timestamp>,
}

impl Span {
    pub(super) fn of(chain: &Chain) -> Span {
        Span {
            chain: chain.number,
            first: chain.first.0,
            last: chain.last().0,
            since: chain.since,
            until: chain.known_until(),
        }
    }
}

impl Backup {
    /// Brings the directory up to date, and then keeps it so until `follow_until` completes. Returns
    /// what its newest chain holds.
    pub fn run<'a>(
        &'a self,
        host: &'a Host,
        config: &'a Config,
        follow_until: Option<LocalBoxFuture<'a, ()>>,
        tell: &'a dyn Fn(BackupProgress),
    ) -> LocalBoxFuture<'a, Result<Span, CommandError>> {
        Box::pin(async move {
            let console = Console::new(host, config)?;
            let mut archive = Archive::claim(host, &self.directory)?;
            permissions::set_readers(host, &self.directory, config.storage.readable_by);
            console.back_up(&self.source, &mut archive, tell).await?;
            if let Some(stopped) = follow_until {
                tokio::select! {
                    biased;
                    () = stopped => {}
                    error = console.follow(&self.source, &mut archive, tell) => return Err(error.into()),
                }
            }
            Ok(Span::of(archive.chains().last().expect("a backup that has succeeded has a chain")))
        })
    }
}
