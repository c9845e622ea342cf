//! `understudy verify`.

use std::io::{Write, stdout};
use std::time::Duration;

use super::target::Target;
use super::{Outcome, block_on, printable};
use crate::replication::Way;

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    target: Target,
    /// More nodes, which no link from the first leads to
    #[arg(value_name = "ADDR")]
    others: Vec<crate::host::Address>,
    /// How long a copy may take to reach the position
    #[arg(long, value_name = "N", default_value_t = 30)]
    timeout_secs: u32,
}

pub(super) fn run(Arguments { target, others, timeout_secs }: Arguments) -> Outcome {
    block_on(async {
        let (address, console) = target.console()?;
        let survey = console.survey(&[&[address], &others[..]].concat(), Way::ALL).await?;
        let verdict = console.verify(&survey, Duration::from_secs(timeout_secs.into())).await?;
        for line in verdict.agreements.iter().chain(&verdict.problems) {
            writeln!(stdout(), "{}", printable(line))?;
        }
        match (verdict.problems.len(), verdict.agreements.len()) {
            (0, 0) => {
                Err("no two of these nodes hold the same data, so nothing was compared".into())
            }
            (0, _) => Ok(()),
            _ => Err("the nodes are not known to be the same".into()),
        }
    })
}
