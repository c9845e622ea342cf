//! `understudy backup`.

use std::path::{Path, PathBuf};

use futures_util::FutureExt;

use super::directories::{hand_to_owner, local_path};
use super::progress::CopyProgressBar;
use super::target::NodeArguments;
use super::{Outcome, block_on, log_to_stderr, printable, termination};
use crate::admin::{Backup, Console, Span};
use crate::config::{LogFormat, LogLevel};
use crate::host::{Address, Host};

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    target: NodeArguments,
    /// An empty directory, or an earlier backup to add to
    #[arg(long, value_name = "DIR", value_parser = local_path, required_unless_present = "forget")]
    to: Option<PathBuf>,
    /// Keep adding records as they are committed, until stopped
    #[arg(long)]
    follow: bool,
    /// Take no backup, and have the cluster stop keeping its log for this one, as `status` names it
    #[arg(long, value_name = "DIR|ID", conflicts_with_all = ["to", "follow"])]
    forget: Option<String>,
}

pub(super) fn run(Arguments { target, to, follow, forget }: Arguments) -> Outcome {
    let _logging = log_to_stderr(LogLevel::Warning, LogFormat::Text);
    block_on(async {
        let Some(to) = to else {
            let (address, console) = target.console()?;
            return forget_backup(&console, &address, &forget.unwrap_or_default()).await;
        };
        let (source, config) = target.resolve()?;
        let host = Host::real_with_readers(config.storage.readable_by);
        // A signal stops a following backup cleanly. Until the first run is complete, or if no handler can be
        // installed, a signal ends the process instead.
        let terminated = async {
            match termination() {
                Ok(terminated) => terminated.await,
                Err(_) => std::future::pending().await,
            }
        };
        let progress = CopyProgressBar::new();
        let tell = |step| progress.show_backup(step);
        let backup = Backup { source, directory: full_path(&to)? };
        let copied =
            backup.run(&host, &config, follow.then(|| terminated.boxed_local()), &tell).await;
        hand_to_owner(&to)?;
        let Span { first, last, until, .. } = copied?;
        drop(progress);
        let recency = match until {
            Some(until) => format!(", up to {until} UTC"),
            None => format!("; {} cannot tell how recent that is", backup.source),
        };
        println!("{} holds positions {first} to {last}{recency}.", to.display());
        Ok(())
    })
}

/// The absolute, normalized path under which a server lists a backup's directory. The directory need not
/// exist.
fn full_path(directory: &Path) -> std::io::Result<PathBuf> {
    Ok(std::path::absolute(directory)?.components().collect())
}

async fn forget_backup(console: &Console, address: &Address, name: &str) -> Outcome {
    let mut forgotten = console.forget_backup(address, name).await?;
    if forgotten.is_empty() {
        let directory = full_path(name.as_ref())?.display().to_string();
        forgotten = console.forget_backup(address, &directory).await?;
    }
    if forgotten.is_empty() {
        return Err(
            format!("{address} knows no backup {name}; `understudy status` lists them").into()
        );
    }
    for (address, mark) in forgotten {
        println!(
            "{address} keeps no more log for backup {} in {}.",
            mark.id,
            printable(&mark.directory)
        );
    }
    Ok(())
}
