//! `understudy serve`.

use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use super::{Outcome, block_on, log_to_stderr, termination};
use crate::Node;
use crate::config::{Config, Format, decode_text};
use crate::host::Host;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// A YAML or TOML config
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Where the data lives [default: the config's data_dir, or ./understudy-data]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// The MySQL port [default: the config's listener.port, or 3306]
    #[arg(long, value_name = "N")]
    port: Option<u16>,
}

pub(super) fn run(arguments: Arguments) -> Outcome {
    let mut config = match &arguments.config {
        Some(path) => read_config(path).map_err(|error| format!("{}: {error}", path.display()))?,
        None => Config::default(),
    };
    config.data_dir = arguments.data_dir.or(config.data_dir);
    config.listener.port = arguments.port.unwrap_or(config.listener.port);
    if let Some(secret) = std::env::var_os("UNDERSTUDY_CLUSTER_SECRET") {
        config.set_cluster_secret(secret.into_vec().trim_ascii());
    }
    log_to_stderr(config.log_level);
    block_on(async {
        let terminated = termination()?;
        let node = Node::start(Host::real(), config).await?;
        if let Some(address) = node.http_address() {
            tracing::info!("listening for HTTP on {address}");
        }
        tracing::info!("listening for MySQL on {}", node.mysql_address());
        terminated.await;
        node.stop().await?;
        tracing::info!("stopped cleanly");
        Ok(())
    })
}

fn read_config(path: &Path) -> Outcome<Config> {
    let bytes = std::fs::read(path)?;
    Ok(Config::parse(&decode_text(&bytes)?, Format::of(path)?)?)
}
