//! `understudy failover`.

use std::io::Write;

use super::target::NodeArguments;
use super::{Outcome, block_on};
use crate::admin::Failover;
use crate::host::Host;

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    target: NodeArguments,
    /// The next primary, by address or name [default: the most advanced standby]
    #[arg(long, value_name = "MEMBER")]
    to: Option<String>,
    /// Promote without the primary
    #[arg(long)]
    primary_lost: bool,
    /// Go on even if acknowledged writes may be lost, with the primary or without it
    #[arg(long)]
    accept_loss: bool,
    /// Change nothing, and say who would take over and what could be lost
    #[arg(long)]
    dry_run: bool,
}

pub(super) fn run(
    Arguments { target, to, primary_lost, accept_loss, dry_run }: Arguments,
) -> Outcome {
    let (member, config) = target.resolve()?;
    // Errors in printing are ignored, because a closed output must not stop a failover halfway.
    let tell = |event| drop(write!(std::io::stdout(), "{event}"));
    block_on(async {
        Ok(Failover { member, to, primary_lost, accept_loss, dry_run }
            .run(&Host::real(), &config, &tell)
            .await?)
    })
}
