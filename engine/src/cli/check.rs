//! `understudy check-config`.

use std::path::PathBuf;

use super::environment::load_config;
use super::{Outcome, block_on};
use crate::Node;
use crate::host::Host;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// A YAML or TOML config
    #[arg(required_unless_present = "lrl")]
    file: Option<PathBuf>,
    /// Replica tree directives, as `serve` takes them
    #[arg(long, value_name = "FILE")]
    lrl: Option<PathBuf>,
}

pub(super) fn run(Arguments { file, lrl }: Arguments) -> Outcome {
    let config = load_config(file.as_deref(), lrl.as_deref())?;
    let file = file.or(lrl).expect("one of them is required");
    block_on(async {
        Node::check(&Host::real(), config.clone())
            .await
            .map_err(|error| format!("{}: {error}", file.display()))?;
        let http = config.http_address().map(|address| format!(" and for HTTP on {address}"));
        let mysql = config.mysql_address();
        let http = http.unwrap_or_default();
        println!("{} is valid. It listens for MySQL on {mysql}{http}.", file.display());
        Ok(())
    })
}
