//! `understudy serve`.

use std::path::PathBuf;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};

use super::directories::local_path;
use super::environment::load_config;
use super::{Outcome, block_on, log_to_stderr, termination};
use crate::Node;
use crate::admin::permissions;
use crate::host::Host;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// A YAML or TOML config
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Replica tree directives, one on each line, which add to the config's physrep section
    #[arg(long, value_name = "FILE")]
    lrl: Option<PathBuf>,
    /// Where the data lives [default: the config's data_dir, or ./understudy-data]
    #[arg(long, value_name = "DIR", value_parser = local_path)]
    data_dir: Option<PathBuf>,
    /// The MySQL port [default: the config's listener.port, or 3306]
    #[arg(long, value_name = "N")]
    port: Option<u16>,
    /// Give root all rights again, and the password in UNDERSTUDY_ROOT_PASSWORD
    #[arg(long)]
    reset_root: bool,
    /// Make a single server of a data directory that has a role in a cluster
    #[arg(long)]
    leave_cluster: bool,
    /// If the record at this position cannot be applied, go on from the one before, and set aside the rest
    #[arg(long, value_name = "POSITION")]
    set_aside_from: Option<u64>,
}

pub(super) fn run(arguments: Arguments) -> Outcome {
    let mut config = load_config(arguments.config.as_deref(), arguments.lrl.as_deref())?;
    config.data_dir = arguments.data_dir.or(config.data_dir);
    config.listener.port = arguments.port.unwrap_or(config.listener.port);
    config.resets_root = arguments.reset_root;
    if arguments.leave_cluster && config.standby().is_some() {
        return Err("--leave-cluster needs a config with no cluster.standby_remotes".into());
    }
    config.sets_aside_from = arguments.set_aside_from;
    config.leaves_cluster = arguments.leave_cluster;
    if config.resets_root && config.root_password.is_none() {
        return Err("--reset-root needs the new password in UNDERSTUDY_ROOT_PASSWORD".into());
    }
    let _logging = log_to_stderr(config.log_level, config.log_format);
    raise_open_files_limit();
    block_on(async {
        let terminated = termination()?;
        // Ignore SIGHUP. A terminal sends it when it closes, and so do many scripts that rotate logs.
        let _ignored = signal(SignalKind::hangup())?;
        let directory = config.data_dir();
        let readers = config.storage.readable_by;
        let host = Host::real_with_readers(readers);
        let node = Node::start(host.clone(), config).await?;
        permissions::set_readers(&host, &directory, readers);
        if let Some(address) = node.http_address() {
            tracing::info!("listening for HTTP on {address}");
        }
        tracing::info!("listening for MySQL on {}", node.mysql_address());
        let fatal_error = tokio::select! {
            biased;
            () = terminated => None,
            error = node.fatal_error() => Some(error),
        };
        node.stop().await?;
        fatal_error.map_or(Ok(()), Err)?;
        tracing::info!("stopped cleanly");
        Ok(())
    })
}

/// Raises the soft limit on open files to the hard limit. It is low by default only for the sake of programs
/// that use `select`.
fn raise_open_files_limit() {
    let limit = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }) {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
}
