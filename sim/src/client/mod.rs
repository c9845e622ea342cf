//! Clients of the real protocols, for any world. They share no code with the engine's listeners,
//! so a mistake in one cannot hide behind the same mistake in the other.

mod http;
mod mysql;

use std::fmt;
use std::io;
use std::time::Duration;

pub(crate) use http::{Response, request};
pub(crate) use mysql::{Reply, Session};

use crate::world::World;

#[derive(Clone, Debug)]
pub(crate) enum Failure {
    /// The server answered with an error.
    Server { code: u16, message: String },
    /// The connection failed or the answer did not come in time.
    Lost(String),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Failure {
        Failure::Lost(error.kind().to_string())
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Failure::Server { code, message } => write!(formatter, "error {code}: {message}"),
            Failure::Lost(reason) => formatter.write_str(reason),
        }
    }
}

async fn in_time<T>(
    world: &dyn World,
    patience: Duration,
    work: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    world.timeout(patience, work).await.unwrap_or_else(|| Err(Failure::Lost("timed out".into())))
}
