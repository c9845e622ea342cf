//! `understudy set-aside`.

use std::io::{Write, stdout};

use super::target::NodeArguments;
use super::{Outcome, block_on};
use crate::sql::RedoRequest;

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    target: NodeArguments,
    /// Print statements that apply the transactions again on the primary
    #[arg(long)]
    sql: bool,
    /// Only this history [default: all]
    #[arg(long, value_name = "N")]
    id: Option<u64>,
}

pub(super) fn run(Arguments { target, sql, id }: Arguments) -> Outcome {
    block_on(async {
        let (address, console) = target.console()?;
        let mut written = Ok(());
        let print = |text: &str| {
            written = stdout().write_all(text.as_bytes());
            written.is_ok()
        };
        console.read_set_aside(&address, RedoRequest { id, as_sql: sql }, print).await?;
        Ok(written?)
    })
}
