//! `understudy go-on-alone`.

use super::target::NodeArguments;
use super::{Outcome, block_on};

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    target: NodeArguments,
}

pub(super) fn run(Arguments { target }: Arguments) -> Outcome {
    block_on(async {
        let (address, console) = target.console()?;
        match console.go_on_alone(&address).await? {
            (primary, true) => println!(
                "{primary} is going on alone. Until a quorum has caught up, its disk has the only \
                 copy of new writes."
            ),
            (primary, false) => println!("{primary} waits for no quorum, so nothing has changed."),
        }
        Ok(())
    })
}
