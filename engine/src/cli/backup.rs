//! `understudy backup`.

use std::path::PathBuf;

use super::progress::Progress;
use super::target::Target;
use super::{Outcome, block_on, log_to_stderr, permissions, termination};
use crate::config::{LogFormat, LogLevel};
use crate::host::Host;
use crate::replication::operator::{Archive, RestorePoint};

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    target: Target,
    /// An empty directory, or an earlier backup to add to
    #[arg(long, value_name = "DIR")]
    to: PathBuf,
    /// Keep adding records as they are committed, until stopped
    #[arg(long)]
    follow: bool,
}

pub(super) fn run(Arguments { target, to, follow }: Arguments) -> Outcome {
    log_to_stderr(LogLevel::Warning, LogFormat::Text);
    block_on(async {
        let (address, console) = target.console()?;
        let readers = target.resolve()?.1.storage.readable_by;
        let host = Host::real_with_readers(readers);
        let (mut archive, progress) = (Archive::claim(&host, &to)?, Progress::new());
        permissions::set_readers(&host, &to, readers);
        let tell = |step| progress.show_backup(step);
        console.back_up(&address, &mut archive, &tell).await?;
        if follow {
            let terminated = termination()?;
            tokio::select! {
                biased;
                () = terminated => {}
                error = console.follow(&address, &mut archive, &tell) => return Err(error.into()),
            }
        }
        drop(progress);
        let chain = archive.chain_with(RestorePoint::Latest)?;
        let (first, last, until) = (chain.first, chain.last(), chain.until);
        println!("{} holds positions {first} to {last}, up to {until} UTC.", to.display());
        Ok(())
    })
}
