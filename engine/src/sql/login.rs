//! Letting clients in, and keeping them to their rights.

use std::net::SocketAddr;
use std::sync::Arc;

use super::Engine;
use super::dialect::quote_name;
use super::error::{Code, Result, SqlError};
use crate::accounts::{self, Account, AccountName, Accounts, Grants, Method, Proof, Right};
use crate::host::Timestamp;
use crate::store::{Settings, StoreError};

/// Who a client has proved to be.
#[derive(Clone)]
pub(crate) struct Login {
    pub account: AccountName,
    pub peer: SocketAddr,
    key: String,
    /// The account's value in the log when `grants` were read from it.
    value: Option<String>,
    grants: Arc<Grants>,
}

impl Login {
    pub fn grants(&self) -> &Grants {
        &self.grants
    }

    /// With no database, the right is needed on all of them.
    pub fn require(&self, right: Right, database: Option<&str>) -> Result<()> {
        if self.grants.allow(right, database) { Ok(()) } else { Err(self.lacks(right, database)) }
    }

    /// What writing points needs.
    pub fn require_insert(&self, database: &str) -> Result<()> {
        self.require(Right::Write, Some(database))
    }

    /// Some right or other, which lets the account see what the database has in it.
    pub(super) fn require_any(&self, database: &str) -> Result<()> {
        if self.grants.reveal(database) {
            Ok(())
        } else {
            Err(self.lacks(Right::Read, Some(database)))
        }
    }

    fn lacks(&self, right: Right, database: Option<&str>) -> SqlError {
        let privilege = match right {
            Right::Read => "SELECT",
            Right::Write => "INSERT, UPDATE, DELETE",
            Right::Schema => "CREATE, ALTER, DROP",
            Right::Administer => "ADMIN",
        };
        let (code, scope) = match database {
            Some(database) => (Code::DatabaseDenied, quote_name(database)),
            None => (Code::RightNeeded, "*".to_owned()),
        };
        let AccountName { user, host } = &self.account;
        code.error(format!(
            "Access denied for user '{user}'@'{host}': this needs {privilege} ON {scope}.*"
        ))
    }
}

impl Engine {
    pub(super) fn accounts<'a>(&'a self, settings: &'a Settings) -> Accounts<'a> {
        Accounts { settings, first_root: &self.first_root }
    }

    /// The method by which `user` is to give its proof: `preferred`, if its account allows.
    pub async fn login_method(&self, user: &str, peer: SocketAddr, preferred: Method) -> Method {
        let view = self.replication.store.view().await;
        let account = self.accounts(view.settings()).find(user, peer.ip());
        let password = account.and_then(|(_, account)| account.password);
        let methods: Vec<_> = password.iter().flat_map(|password| password.methods()).collect();
        if let [only] = methods[..] { only } else { preferred }
    }

    /// False only for an account that exists and has none.
    pub async fn needs_password(&self, user: &str, peer: SocketAddr) -> bool {
        let view = self.replication.store.view().await;
        let account = self.accounts(view.settings()).find(user, peer.ip());
        account.is_none_or(|(_, account)| account.password.is_some())
    }

    pub async fn log_in(&self, user: &str, proof: Proof<'_>, peer: SocketAddr) -> Result<Login> {
        let view = self.replication.store.view().await;
        let accounts = self.accounts(view.settings());
        let found = accounts.find(user, peer.ip());
        let Some((name, account)) = found.filter(|(_, it)| it.admits(proof, peer.ip())) else {
            self.count_refused_login();
            let (address, used) =
                (peer.ip().to_canonical(), if proof.is_empty() { "NO" } else { "YES" });
            let user: String = user.chars().take(80).collect();
            tracing::warn!(?user, %address, "refused a login");
            return Err(Code::AccessDenied.error(format!(
                "Access denied for user '{user}'@'{address}' (using password: {used})"
            )));
        };
        let key = name.key();
        let (value, grants) = (accounts.value(&key).map(str::to_owned), Arc::new(account.grants));
        Ok(Login { account: name, peer, key, value, grants })
    }

    /// Brings a login's rights up to date, so that a `REVOKE` holds from the next statement on.
    pub(super) fn refresh(&self, login: &mut Login) {
        let latest = self.replication.store.latest();
        let accounts = self.accounts(latest.settings());
        let value = accounts.value(&login.key);
        if value != login.value.as_deref() {
            login.value = value.map(str::to_owned);
            login.grants = Arc::new(accounts.get(&login.account).unwrap_or_default().grants);
        }
    }

    /// Logs the config's password for `root`, so that it lasts and reaches every copy. Unless the
    /// config `resets` it, that happens only once, and never on a node that takes no writes.
    pub async fn settle_root(&self, resets: bool) -> Result<(), StoreError> {
        let (key, latest) = (AccountName::root().key(), self.replication.store.latest());
        let previous = latest.setting(&key);
        let is_first = previous.is_none() && self.first_root != Account::first_root(b"");
        if !(resets || is_first && self.replication.store.check_writable().is_ok()) {
            return Ok(());
        }
        // An empty mesh node must not undo what its peers have done to the account since.
        let time = if resets { self.host.wall_time() } else { Timestamp(0) };
        let value = accounts::encode(Some(&self.first_root), time, previous);
        self.replication.put_account(&key, &value).await?.wait_durable().await
    }
}
