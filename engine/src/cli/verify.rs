//! `understudy verify`.

use std::io::{Write, stdout};
use std::time::Duration;

use super::target::NodeArguments;
use super::{Outcome, block_on, printable};
use crate::admin::Verify;
use crate::host::{Address, Host};

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    target: NodeArguments,
    /// More nodes, which no link from the first leads to
    #[arg(value_name = "ADDR")]
    others: Vec<Address>,
    /// How long a copy may take to reach the position
    #[arg(long, value_name = "N", default_value_t = 30)]
    timeout_secs: u32,
}

pub(super) fn run(Arguments { target, others, timeout_secs }: Arguments) -> Outcome {
    let (address, config) = target.resolve()?;
    let starts = [vec![address], others].concat();
    let verify = Verify { starts, patience: Duration::from_secs(timeout_secs.into()) };
    block_on(async {
        let verdict = verify.run(&Host::real(), &config).await?;
        for line in verdict.lines() {
            writeln!(stdout(), "{}", printable(&line))?;
        }
        Ok(verdict.conclusion()?)
    })
}
