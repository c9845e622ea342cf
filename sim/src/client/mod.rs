//! Clients of the real protocols, for any world. They share no code with the engine's listeners,
//! so a mistake in one cannot hide behind the same mistake in the other.

mod http;
mod mysql;
mod passwords;

use std::fmt;
use std::io;
use std::time::Duration;

pub(crate) use http::{REFUSALS, Response, request_as};
pub(crate) use mysql::{LOGIN_REFUSED, Protocol, Reply, Session};

use crate::credentials::{Key, ROOT};
use crate::story::{Detail, NodeId, TraceKind};
use crate::world::World;

/// The longest that a server holds back its answer to a login, after several wrong passwords.
const LOGIN_DELAY_MAX: Duration = Duration::from_secs(4);

/// Who a client logs in as.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Caller<'a> {
    /// The simulator itself, with every privilege.
    Simulator,
    /// Like `Simulator`, for a client that has this name in the trace.
    Named(&'a str),
    /// Without a `password`, the client tries those that the run has given to this user.
    User { name: &'a str, password: Option<&'a str> },
}

impl<'a> Caller<'a> {
    /// The caller that a step's `user` and `password` name. A password without a user is that of `root`.
    pub fn of_step(user: &'a Option<String>, password: &'a Option<String>) -> Caller<'a> {
        match (user.as_deref(), password.as_deref()) {
            (None, None) => Caller::Simulator,
            (user, password) => Caller::User { name: user.unwrap_or(ROOT), password },
        }
    }

    fn name(self) -> &'a str {
        match self {
            Caller::Simulator => "operator",
            Caller::Named(name) | Caller::User { name, .. } => name,
        }
    }

    /// The keys to try for a user: those to try first, and the last one, whose refusal is final. Returns
    /// `None` for the simulator.
    fn keys(self, world: &dyn World) -> Option<(Vec<Key>, Key)> {
        let mut keys = match self {
            Caller::Simulator | Caller::Named(_) => return None,
            Caller::User { name, password: Some(password) } => vec![Key::new(name, password)],
            Caller::User { name, password: None } => world.credentials().keyring.keys_of(name),
        };
        keys.pop().map(|last| (keys, last))
    }
}

#[derive(Clone, Debug)]
pub(crate) enum ClientError {
    /// The server answered with an error.
    Server { code: u16, message: String },
    /// The connection failed or the answer did not come in time.
    Lost(String),
}

impl From<io::Error> for ClientError {
    fn from(error: io::Error) -> ClientError {
        ClientError::Lost(error.kind().to_string())
    }
}

impl fmt::Display for ClientError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            ClientError::Server { code, message } => write!(formatter, "error {code}: {message}"),
            ClientError::Lost(reason) => formatter.write_str(reason),
        }
    }
}

/// Which half of an exchange a line of the trace is.
#[derive(Clone, Copy)]
enum Half {
    Request,
    Reply,
}

/// Adds a client's request or its reply to the trace, if one is being written.
fn trace(world: &dyn World, node: NodeId, client: &str, half: Half, text: impl FnOnce() -> String) {
    let Some(tracer) = world.tracer() else { return };
    let (event, verb) = match half {
        Half::Request => ("request", "sends"),
        Half::Reply => ("reply", "gets"),
    };
    tracer.write(world.now(), node, TraceKind::Client, || {
        (format!("{client} {verb}: {}", text()), Detail::Client { client, event })
    });
}

impl ClientError {
    /// The failure as the reply in a story or in the trace.
    pub fn as_reply(&self) -> String {
        match self {
            ClientError::Server { .. } => self.to_string(),
            ClientError::Lost(reason) => format!("no answer ({reason})"),
        }
    }
}

fn patience_with(key: &Key, patience: Duration) -> Duration {
    if key.password.is_empty() { patience } else { patience + LOGIN_DELAY_MAX }
}

async fn in_time<T>(
    world: &dyn World,
    patience: Duration,
    work: impl Future<Output = Result<T, ClientError>>,
) -> Result<T, ClientError> {
    world
        .timeout(patience, work)
        .await
        .unwrap_or_else(|| Err(ClientError::Lost("timed out".into())))
}
