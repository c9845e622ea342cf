//! `understudy verify`.

use std::time::Duration;

use super::{CommandError, Verdict};
use crate::config::Config;
use crate::host::{Address, Host};
use crate::replication::Way;
use crate::replication::operator::Console;

/// Compares the contents of nodes.
#[derive(Clone, Debug)]
pub struct Verify {
    /// The HTTP listeners from which it finds the other nodes.
    pub starts: Vec<Address>,
    /// How long a copy may take to reach the position at which it is compared.
    pub patience: Duration,
}

impl Verify {
    /// Carries it out, with the secrets and certificates of `config`.
    pub async fn run(&self, host: &Host, config: &Config) -> Result<Verdict, CommandError> {
        let console = Console::new(host, config)?;
        let survey = console.survey(&self.starts, Way::ALL).await?;
        Ok(console.verify(&survey, self.patience).await?)
    }
}
