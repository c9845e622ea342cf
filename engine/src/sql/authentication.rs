//! Authenticates clients.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

use super::error::{Code, Result};
use super::{Engine, Login};
use crate::accounts::{Account, AccountName, FastHash, Method, Password, Proof, Throttle};
use crate::bounds::Bound;
use crate::host::RemoteEnd;
use crate::store::Commit;

/// On a node that takes no writes, how long a login waits for the node to apply the records that it has
/// received.
const APPLY_WAIT_MAX: Duration = Duration::from_millis(250);
/// How much of the user name that a client gives is kept and shown.
const USER_CHARACTERS_MAX: usize = 80;

/// What a node remembers of earlier logins.
#[derive(Default)]
pub(super) struct LoginMemory {
    /// For each salted password that a client has proved since the server started, a hash that is quick to
    /// check.
    cache: Mutex<BTreeMap<Password, FastHash>>,
    throttle: Mutex<Throttle>,
    pub refused: AtomicU64,
}

/// A client that has said who it is, and has yet to prove it.
pub(crate) struct LoginAttempt<'a> {
    engine: &'a Engine,
    user: String,
    client: &'a RemoteEnd,
    latest: Commit,
    found: Option<(AccountName, Account)>,
    /// The account's password, or a decoy if there is no such account.
    password: Option<Password>,
    cached: Option<FastHash>,
}

impl Engine {
    pub async fn begin_login<'a>(&'a self, user: &str, client: &'a RemoteEnd) -> LoginAttempt<'a> {
        let store = &self.store;
        if store.check_writable().is_err() {
            self.host.timeout(APPLY_WAIT_MAX, store.view()).await;
        }
        let latest = store.latest();
        let found = self.accounts(latest.settings()).find(user, client.address.ip());
        let password = match &found {
            Some((_, account)) => account.credential.password.clone(),
            None => Some(Password::decoy()),
        };
        let cached = password.as_ref().and_then(|it| self.logins.cache.lock().get(it).cloned());
        let user = user.chars().take(USER_CHARACTERS_MAX).collect();
        LoginAttempt { engine: self, user, client, latest, found, password, cached }
    }
}

impl LoginAttempt<'_> {
    /// The method by which the client must prove its password: `preferred`, if the account allows that.
    pub fn method(&self, preferred: Method) -> Method {
        match self.password.as_ref().map(Password::methods).as_deref() {
            Some(&[only]) => only,
            _ => preferred,
        }
    }

    /// False only for an account that exists and has no password.
    pub fn needs_password(&self) -> bool {
        self.password.is_some()
    }

    /// Whether the client must send the password itself, because the stored password is salted and no quick
    /// hash of it is cached.
    pub fn needs_full_exchange(&self) -> bool {
        self.cached.is_none() && self.password.as_ref().is_some_and(Password::is_salted)
    }

    pub async fn finish(self, proof: Proof<'_>) -> Result<Login> {
        let Engine { host, logins, .. } = self.engine;
        let address = self.client.address.ip().to_canonical();
        let verdict = self.check(proof).await;
        // An attempt without a password is not a guess at one, so it is not throttled.
        if !proof.is_empty() {
            let delay =
                logins.throttle.lock().note(&self.user, address, verdict.is_ok(), host.now());
            if !delay.is_zero() {
                host.sleep(delay).await;
            }
        }
        if let (Ok(()), Some((name, account))) = (verdict, self.found) {
            return Ok(Login::new(name, account, self.latest.settings(), self.client.address));
        }
        logins.refused.fetch_add(1, Ordering::Relaxed);
        let user = self.user;
        let reason = verdict.err().unwrap_or_default();
        tracing::warn!(?user, %address, reason, "refused a login");
        let used = if proof.is_empty() { "NO" } else { "YES" };
        Err(Code::AccessDenied
            .error(format!("Access denied for user '{user}'@'{address}' (using password: {used})")))
    }

    /// Checks the proof. The error is the reason for the refusal, which goes to the server's log and is not
    /// told to the client.
    async fn check(&self, proof: Proof<'_>) -> Result<(), &'static str> {
        let Engine { host, logins, .. } = self.engine;
        let is_right = match (&self.password, &self.cached, proof) {
            (None, ..) => return self.check_without_password(proof).await,
            _ if proof.is_empty() => return Err("no password was given"),
            (_, Some(cached), _) => cached.accepts(proof),
            (Some(stored), None, Proof::Clear(given)) if stored.is_salted() => {
                let salted = stored.clone();
                let copy = given.to_vec();
                let is_right = host.blocking(move || salted.accepts(Proof::Clear(&copy))).await;
                if is_right {
                    let mut cache = logins.cache.lock();
                    if cache.len() == Bound::CachedPasswords.get() {
                        cache.clear();
                    }
                    cache.insert(stored.clone(), FastHash::new(Method::CachingSha2, given));
                }
                is_right
            }
            (Some(stored), ..) => stored.accepts(proof),
        };
        match self.found {
            None => Err("no account has this name and fits this address"),
            Some(_) => is_right.then_some(()).ok_or("the password is wrong"),
        }
    }

    async fn check_without_password(&self, proof: Proof<'_>) -> Result<(), &'static str> {
        if !proof.is_empty() {
            Err("a password was given, and the account has none")
        } else if !self.client.is_loopback() {
            Err("an account with no password is for loopback only")
        } else if self.engine.accounts(self.latest.settings()).is_root_open()
            || self.client.is_own_user(&self.engine.host).await
        {
            Ok(())
        } else {
            Err("root has a password, so an account with none is for the server's own user only")
        }
    }
}
