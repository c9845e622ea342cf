//! The locks of `GET_LOCK`. As in MySQL, they belong to one server, and no transaction's end releases them.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use crate::host::Signal;
use crate::replication::ClientId;
use crate::sql::caller::Caller;
use crate::sql::error::{Code, Result};
use crate::sql::lock_calls::LockFunction;
use crate::sql::types::Value;

const MAX_NAME_CHARACTERS: usize = 64;
const MAX_LOCKS_OF_SESSION: usize = 4096;
/// The wait that a negative timeout asks for.
const LONGEST_WAIT_SECONDS: f64 = u32::MAX as f64;

/// The locks of all of a node's sessions.
#[derive(Clone, Default)]
pub(in crate::sql) struct NamedLocks(Arc<Signal<LockTable>>);

#[derive(Default)]
struct LockTable {
    /// The locks that are held, by their names in lower case. The first in each queue is the holder, and
    /// the others wait in turn.
    queues: BTreeMap<String, VecDeque<ClientId>>,
    /// The lock that each waiting session waits for.
    awaited: BTreeMap<ClientId, String>,
}

impl LockTable {
    fn holder(&self, name: &str) -> Option<ClientId> {
        self.queues.get(name)?.front().copied()
    }

    /// Puts `client` in the lock's queue, unless that closes a circle of sessions that wait for each other.
    fn join(&mut self, name: &str, client: ClientId) -> Result<()> {
        let next = |holder: &ClientId| self.holder(self.awaited.get(holder)?);
        // The chain ends, because no circle has ever been let in.
        if std::iter::successors(self.holder(name), next).any(|holder| holder == client) {
            return Err(Code::LockDeadlock.error(
                "Deadlock found when trying to get user-level lock; try rolling back \
                 transaction/releasing locks and restarting lock acquisition.",
            ));
        }
        let queue = self.queues.entry(name.to_owned()).or_default();
        queue.push_back(client);
        if queue.len() > 1 {
            self.awaited.insert(client, name.to_owned());
        }
        Ok(())
    }

    /// Takes `client` out of the lock's queue, whether it holds the lock or waits for it.
    fn leave(&mut self, name: &str, client: ClientId) {
        self.awaited.remove(&client);
        let Some(queue) = self.queues.get_mut(name) else { return };
        queue.retain(|other| *other != client);
        match queue.front() {
            Some(holder) if self.awaited.get(holder).is_some_and(|it| it == name) => {
                self.awaited.remove(holder);
            }
            Some(_) => {}
            None => drop(self.queues.remove(name)),
        }
    }
}

/// The locks of one session. Dropping it releases them.
pub(super) struct HeldLocks {
    all: NamedLocks,
    client: ClientId,
    /// How often the session has taken each lock. The count is zero while it waits for the lock.
    counts: BTreeMap<String, u64>,
}

impl Drop for HeldLocks {
    fn drop(&mut self) {
        self.release_all();
    }
}

impl HeldLocks {
    pub fn new(all: &NamedLocks, client: ClientId) -> HeldLocks {
        HeldLocks { all: all.clone(), client, counts: BTreeMap::new() }
    }

    pub async fn call(
        &mut self,
        function: LockFunction,
        arguments: &[Value<'_>],
        caller: &Caller<'_>,
    ) -> Result<Value<'static>> {
        let name = || lock_name(arguments.first().unwrap_or(&Value::Null));
        Ok(match function {
            LockFunction::GetLock => {
                let limit = timeout(arguments.get(1).unwrap_or(&Value::Null));
                self.acquire(name()?, limit, caller).await?.into()
            }
            LockFunction::ReleaseLock => self.release(&name()?).into(),
            LockFunction::ReleaseAllLocks => self.release_all().into(),
            LockFunction::IsFreeLock => self.holder(&name()?).is_none().into(),
            LockFunction::IsUsedLock => self.holder(&name()?).map(|id| i64::from(id.0)).into(),
        })
    }

    fn holder(&self, name: &str) -> Option<ClientId> {
        self.all.0.read(|table| table.holder(name))
    }

    async fn acquire(
        &mut self,
        name: String,
        limit: Duration,
        caller: &Caller<'_>,
    ) -> Result<bool> {
        if let Some(count) = self.counts.get_mut(&name) {
            *count += 1;
            return Ok(true);
        }
        if self.counts.len() == MAX_LOCKS_OF_SESSION {
            return Err(Code::Other.error(format!(
                "a session holds at most {MAX_LOCKS_OF_SESSION} named locks; release some"
            )));
        }
        let client = self.client;
        if limit.is_zero() && self.holder(&name).is_some() {
            return Ok(false);
        }
        self.all.0.update(|table| table.join(&name, client))?;
        self.counts.insert(name.clone(), 0);
        let granted = self.all.0.wait_until(|table| table.holder(&name) == Some(client));
        let waited = caller.unless_killed(limit, granted).await;
        if waited == Ok(Some(())) {
            self.counts.insert(name, 1);
            return Ok(true);
        }
        self.counts.remove(&name);
        self.all.0.update(|table| table.leave(&name, client));
        waited.map(|_| false)
    }

    /// Returns whether this session held the lock, or `None` if no session did.
    fn release(&mut self, name: &str) -> Option<bool> {
        let Some(count) = self.counts.get_mut(name) else {
            return self.holder(name).map(|_| false);
        };
        *count -= 1;
        if *count == 0 {
            self.counts.remove(name);
            self.all.0.update(|table| table.leave(name, self.client));
        }
        Some(true)
    }

    /// Returns how often the session had taken a lock and not released it.
    pub fn release_all(&mut self) -> u64 {
        let counts = std::mem::take(&mut self.counts);
        if !counts.is_empty() {
            self.all
                .0
                .update(|table| counts.keys().for_each(|name| table.leave(name, self.client)));
        }
        counts.values().sum()
    }
}

fn lock_name(given: &Value) -> Result<String> {
    let name = given.text().filter(|name| !name.is_empty()).ok_or_else(|| {
        Code::BadLockName.error(format!(
            "Incorrect user-level lock name '{}'. A name is text, and neither empty nor NULL.",
            given.excerpt()
        ))
    })?;
    if name.chars().nth(MAX_NAME_CHARACTERS).is_some() {
        return Err(Code::LockNameTooLong.error(format!(
            "User-level lock name '{}' should not exceed {MAX_NAME_CHARACTERS} characters.",
            given.excerpt()
        )));
    }
    Ok(name.to_lowercase())
}

/// MySQL waits for whole seconds.
fn timeout(given: &Value) -> Duration {
    let seconds = given.real().unwrap_or(0.0).round();
    let seconds =
        if seconds < 0.0 { LONGEST_WAIT_SECONDS } else { seconds.min(LONGEST_WAIT_SECONDS) };
    Duration::from_secs(seconds as u64)
}
