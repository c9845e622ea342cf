//! `understudy restore`.

use std::fs;
use std::path::{Path, PathBuf};

use super::progress::Progress;
use super::{Outcome, block_on, open_store, permissions};
use crate::config::StorageConfig;
use crate::host::{Host, Readers, Timestamp};
use crate::log::Position;
use crate::replication::operator::{Archive, RestorePoint};

/// Where a restore works. No server starts in a directory with a history and no `node` file, so one
/// that was interrupted cannot pass for an empty server's.
const STAGING: &str = "history-000000";

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// What `understudy backup` has written
    backup: PathBuf,
    /// The data directory to make; it must be empty or not exist
    #[arg(long, value_name = "DIR")]
    data_dir: PathBuf,
    /// Stop after the record at this position [default: the last]
    #[arg(long, value_name = "N", conflicts_with = "time")]
    position: Option<u64>,
    /// Leave out what was committed after this, such as "2031-05-17 09:30:00" (UTC unless it says)
    #[arg(long, value_parser = parse_time)]
    time: Option<Timestamp>,
}

fn parse_time(text: &str) -> Result<Timestamp, jiff::Error> {
    let time = text.parse::<jiff::Timestamp>().or_else(|_| {
        text.parse::<jiff::civil::DateTime>()
            .and_then(|time| jiff::tz::Offset::UTC.to_timestamp(time))
    });
    time.map(|time| Timestamp(time.as_microsecond()))
}

pub(super) fn run(Arguments { backup, data_dir, position, time }: Arguments) -> Outcome {
    let point =
        position.map(|it| RestorePoint::Position(Position(it))).or(time.map(RestorePoint::Time));
    let point = point.unwrap_or(RestorePoint::Latest);
    block_on(async {
        let host = Host::real();
        let archive = Archive::open(&host, &backup)?;
        let archive = archive.ok_or_else(|| format!("{} holds no backup", backup.display()))?;
        archive.chain_with(point)?;
        let in_directory = |error| format!("{}: {error}", data_dir.display());
        let staging = prepare(&host, &data_dir).map_err(in_directory)?;
        permissions::set_readers(&host, &data_dir, Readers::Owner);
        let (store, progress) =
            (open_store(&host, &staging, &StorageConfig::default()).await?, Progress::new());
        let restored = archive.restore(point, &store, &|step| progress.show_backup(step)).await;
        let closed = store.close().await;
        let position = restored.map_err(|error| format!("{}: {error}", backup.display()))?;
        closed?;
        move_up(&host, &staging, &data_dir).map_err(in_directory)?;
        drop(progress);
        println!("{} is restored to position {position}.", data_dir.display());
        Ok(())
    })
}

/// Makes sure that `directory` is empty, but for what an interrupted restore has left.
fn prepare(host: &Host, directory: &Path) -> Outcome<PathBuf> {
    host.disk.ensure_directory(directory)?;
    let mut names = host.disk.list(directory)?;
    names.retain(|name| name != "lost+found");
    let is_litter = |name: &String| name.starts_with("history-") || name == "lock";
    let was_interrupted = names.iter().any(|name| name == STAGING) && names.iter().all(is_litter);
    if !(names.is_empty() || was_interrupted) {
        return Err("it is not empty, and a restore overwrites nothing".into());
    }
    for name in names.iter().rev().filter(|name| *name != "lock") {
        fs::remove_dir_all(directory.join(name))?;
    }
    Ok(directory.join(STAGING))
}

/// The `node` file goes last, since it is what makes the directory a server's.
fn move_up(host: &Host, staging: &Path, directory: &Path) -> Outcome {
    let histories = host.disk.list(staging)?.into_iter().filter(|it| it.starts_with("history-"));
    for name in histories.chain(["node".to_owned()]) {
        fs::rename(staging.join(&name), directory.join(&name))?;
        host.disk.sync_directory(directory)?;
    }
    Ok(fs::remove_dir_all(staging)?)
}
