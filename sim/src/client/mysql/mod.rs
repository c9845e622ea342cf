//! A MySQL session, logged in as a user that a step names or as the simulator itself.
//!
//! The simulator has no account of its own, and logs in as `root`. Once a run has changed `root`, the
//! simulator tries the known keys until one makes it an administrator on that node.

mod channel;
mod login;
mod prepared;
mod reply;

use std::time::Duration;

use self::channel::Channel;
use self::prepared::{Parameterized, PreparedStatements};
pub(crate) use self::reply::{Protocol, Reply};
use super::{Caller, ClientError, Half, in_time, passwords, patience_with, trace};
use crate::credentials::Key;
use crate::story::{NodeId, rows_in_words};
use crate::world::World;

const COM_QUERY: u8 = 3;

pub(crate) const LOGIN_REFUSED: u16 = 1045;
/// The errors for a missing privilege: on a database, on its tables, and on the server.
const DENIALS: [u16; 3] = [1044, 1142, 1227];

impl ClientError {
    pub fn is_denial(&self) -> bool {
        matches!(self, ClientError::Server { code, .. } if DENIALS.contains(code))
    }
}

/// One MySQL connection. It cannot be used again after [`ClientError::Lost`].
pub(crate) struct Session<'a> {
    world: &'a dyn World,
    node: NodeId,
    patience: Duration,
    channel: Channel<'a>,
    /// Who the client is in the trace.
    client: String,
    user: String,
    /// Whether this is the simulator's own session, which must have every privilege.
    is_own: bool,
    /// Whether the session has run no statement yet. It then has no state, and a new session can replace
    /// it.
    is_fresh: bool,
    is_in_transaction: bool,
    is_locked_out: bool,
    prepared: PreparedStatements,
}

impl<'a> Session<'a> {
    /// Logs in as the simulator. `patience` limits each try at a login, and then each query.
    pub async fn open(
        world: &'a dyn World,
        node: NodeId,
        patience: Duration,
    ) -> Result<Session<'a>, ClientError> {
        Session::open_as(world, node, Caller::Simulator, patience).await
    }

    async fn open_own(
        world: &'a dyn World,
        node: NodeId,
        client: &str,
        patience: Duration,
    ) -> Result<Session<'a>, ClientError> {
        let keyring = &world.credentials().keyring;
        let mut refusal =
            ClientError::Lost("no account that the run knows has ADMIN ON *.*".into());
        // Try every key twice. A change of an account may reach the node between two tries, and make a key
        // valid that has just been refused.
        for _round in 0..2 {
            for key in keyring.administrator_keys(node) {
                let mut session = match Session::log_in(world, node, client, &key, patience).await {
                    Err(refused @ ClientError::Server { code: LOGIN_REFUSED, .. }) => {
                        refusal = refused;
                        continue;
                    }
                    other => other?,
                };
                if session.is_administrator().await? {
                    keyring.note_use(node, key);
                    return Ok(Session { is_own: true, ..session });
                }
            }
        }
        Err(refusal)
    }

    pub async fn open_as(
        world: &'a dyn World,
        node: NodeId,
        caller: Caller<'_>,
        patience: Duration,
    ) -> Result<Session<'a>, ClientError> {
        let client = caller.name();
        let Some((others, last)) = caller.keys(world) else {
            return Session::open_own(world, node, client, patience).await;
        };
        for key in others {
            match Session::log_in(world, node, client, &key, patience).await {
                Err(ClientError::Server { code: LOGIN_REFUSED, .. }) => {}
                other => return other,
            }
        }
        Session::log_in(world, node, client, &last, patience).await
    }

    pub async fn query(&mut self, sql: &str) -> Result<Reply, ClientError> {
        self.query_by(Protocol::Text, sql).await
    }

    /// Runs a statement by `protocol`. A statement that takes no parameters is always sent as text.
    ///
    /// The simulator's own session loses its privileges if `root` is dropped, limited or given its first
    /// password. If the session has run no statement yet, it logs in again. Otherwise it reports a lost
    /// connection.
    pub async fn query_by(&mut self, protocol: Protocol, sql: &str) -> Result<Reply, ClientError> {
        let world = self.world;
        world.trace(sql.as_bytes());
        passwords::note(&world.credentials().keyring, &self.user, sql);
        let mut result = self.exchange(protocol, sql).await;
        while self.is_own
            && result.as_ref().is_err_and(ClientError::is_denial)
            && !self.is_administrator().await?
        {
            if !self.is_fresh {
                self.is_locked_out = true;
                return Err(ClientError::Lost(format!("the account of {} has changed", self.user)));
            }
            *self = Session::open_own(world, self.node, &self.client, self.patience).await?;
            result = self.exchange(protocol, sql).await;
        }
        self.is_fresh = false;
        let mut reply = result?;
        self.is_in_transaction = reply.is_in_transaction;
        self.prepared.follow(sql);
        for cell in reply.rows.iter_mut().flatten() {
            *cell = world.to_scenario(std::mem::take(cell));
        }
        Ok(reply)
    }

    pub async fn log_position(&mut self) -> Result<u64, ClientError> {
        let cell = self.query("SELECT @@log_position").await?.rows.concat().concat();
        Ok(cell.parse().expect("a position is a number"))
    }

    /// Whether a transaction is open, according to the server's last successful reply.
    pub fn is_in_transaction(&self) -> bool {
        self.is_in_transaction
    }

    /// An error carries no status, so a caller that knows it to have ended the transaction says so.
    pub fn note_end_of_transaction(&mut self) {
        self.is_in_transaction = false;
    }

    /// Whether the session reported a lost connection only because the run itself changed its account.
    pub fn is_locked_out(&self) -> bool {
        self.is_locked_out
    }

    async fn log_in(
        world: &'a dyn World,
        node: NodeId,
        client: &str,
        key: &Key,
        patience: Duration,
    ) -> Result<Session<'a>, ClientError> {
        trace(world, node, client, Half::Request, || format!("a login as {}", key.user));
        let login =
            in_time(world, patience_with(key, patience), login::log_in(world, node, key)).await;
        trace(world, node, client, Half::Reply, || {
            login.as_ref().map_or_else(ClientError::as_reply, |_| "ok".to_owned())
        });
        Ok(Session {
            world,
            node,
            patience,
            channel: login?,
            client: client.to_owned(),
            user: key.user.clone(),
            is_own: false,
            is_fresh: true,
            is_in_transaction: false,
            is_locked_out: false,
            prepared: PreparedStatements::default(),
        })
    }

    async fn is_administrator(&mut self) -> Result<bool, ClientError> {
        if !self.world.credentials().keyring.is_root_in_play() {
            return Ok(true);
        }
        let grants = match self.exchange(Protocol::Text, "SHOW GRANTS").await {
            Err(failure) if failure.is_denial() => return Ok(false),
            other => other?.rows.concat(),
        };
        Ok(grants.iter().any(|grant| {
            grant.starts_with("GRANT ALL PRIVILEGES ON *.* ") && grant.ends_with(" GRANT OPTION")
        }))
    }

    async fn exchange(&mut self, protocol: Protocol, sql: &str) -> Result<Reply, ClientError> {
        let Session { world, node, client, channel, prepared, patience, .. } = self;
        trace(*world, *node, client, Half::Request, || sql.to_owned());
        let sql = world.to_nodes(sql);
        let result = in_time(*world, *patience, async {
            if protocol == Protocol::Binary
                && let Some(statement) = Parameterized::of(&sql)
            {
                prepared.execute(channel, statement).await?;
                return reply::read(channel, Protocol::Binary).await;
            }
            channel.command(&[&[COM_QUERY], sql.as_bytes()].concat()).await?;
            reply::read(channel, Protocol::Text).await
        })
        .await;
        trace(*world, *node, client, Half::Reply, || match &result {
            Ok(reply) if reply.columns.is_empty() => "ok".to_owned(),
            Ok(reply) => rows_in_words(&reply.rows),
            Err(failure) => failure.as_reply(),
        });
        result
    }
}
