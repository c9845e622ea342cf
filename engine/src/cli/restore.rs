//! `understudy restore`.

use std::path::PathBuf;

use super::directories::{hand_to_owner, local_path};
use super::progress::CopyProgressBar;
use super::{Outcome, block_on};
use crate::admin::{Restore, RestorePoint};
use crate::host::{Host, Timestamp};

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// What `understudy backup` has written
    #[arg(value_parser = local_path)]
    backup: PathBuf,
    /// The data directory to make; it must be empty or not exist
    #[arg(long, value_name = "DIR", value_parser = local_path)]
    data_dir: PathBuf,
    /// Stop after the record at this position [default: the last]
    #[arg(long, value_name = "N", conflicts_with = "time")]
    position: Option<u64>,
    /// Leave out what was committed after this, such as "2031-05-17 09:30:00" (UTC unless it says)
    #[arg(long, value_parser = parse_time)]
    time: Option<Timestamp>,
    /// Restore from this chain, if the backup holds more than one history
    #[arg(long, value_name = "N")]
    chain: Option<u64>,
}

fn parse_time(text: &str) -> Result<Timestamp, jiff::Error> {
    let time = text.parse::<jiff::Timestamp>().or_else(|_| {
        text.parse::<jiff::civil::DateTime>()
            .and_then(|time| jiff::tz::Offset::UTC.to_timestamp(time))
    });
    time.map(|time| Timestamp(time.as_microsecond()))
}

pub(super) fn run(Arguments { backup, data_dir, position, time, chain }: Arguments) -> Outcome {
    let point = position.map(RestorePoint::Position).or(time.map(RestorePoint::Time));
    let restore = Restore { backup, data_dir, point: point.unwrap_or(RestorePoint::Latest), chain };
    block_on(async {
        let progress = CopyProgressBar::new();
        let restored = restore.run(&Host::real(), &|step| progress.show_backup(step)).await;
        drop(progress);
        hand_to_owner(&restore.data_dir)?;
        let restored = restored?;
        if restored.is_empty {
            eprintln!(
                "warning: that point is before the backup's first commit, so there is no database"
            );
        }
        if let Some(fork) = restored.lost_fork_at {
            eprintln!(
                "warning: position {} lies on a branch that lost a fork; the server went on from \
                 position {fork} without it",
                restored.position
            );
        }
        println!("{} is restored to position {}.", restore.data_dir.display(), restored.position);
        Ok(())
    })
}
