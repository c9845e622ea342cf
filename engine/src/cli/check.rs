//! `understudy check-config`.

use std::path::PathBuf;

use super::environment::load_config;
use super::{Outcome, block_on};
use crate::Node;
use crate::host::Host;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// A YAML or TOML config
    file: PathBuf,
}

pub(super) fn run(Arguments { file }: Arguments) -> Outcome {
    let config = load_config(Some(&file))?;
    block_on(async {
        Node::check(&Host::real(), &config)
            .map_err(|error| format!("{}: {error}", file.display()))?;
        let http = config.http_address().map(|address| format!(" and for HTTP on {address}"));
        let (mysql, http) = (config.mysql_address(), http.unwrap_or_default());
        println!("{} is valid. It listens for MySQL on {mysql}{http}.", file.display());
        Ok(())
    })
}
