//! The password that the environment gives to `root`.

use std::sync::Arc;

use super::Engine;
use crate::accounts::{
    Account, AccountName, Accounts, Credential, Method, Password, Privileges, Proof,
};
use crate::config::{Config, Secret};
use crate::host::Host;
use crate::store::{Settings, StoreError};

pub(super) struct FirstPassword {
    pub clear: Secret,
    credential: Credential,
}

impl FirstPassword {
    pub fn new(host: &Host, config: &Config) -> Option<FirstPassword> {
        let clear = config.root_password.clone()?;
        let password = Password::new(&clear.0, Method::CachingSha2, host.random_bytes())?;
        let credential = Credential::first(password, host.wall_time(), host.random_u64());
        Some(FirstPassword { clear, credential })
    }
}

impl Engine {
    pub(super) fn accounts<'a>(&'a self, settings: &'a Settings) -> Accounts<'a> {
        Accounts { settings, first_password: self.first_password.as_ref().map(|it| &it.credential) }
    }

    /// Writes the environment's password to the log for each `root` account that has none, so that the
    /// password lasts and reaches every copy. On a node that takes no writes the password still applies, but
    /// only there.
    pub async fn settle_root(&self) -> Result<(), StoreError> {
        let Some(first) = &self.first_password else { return Ok(()) };
        let latest = self.store.latest();
        let accounts = self.accounts(latest.settings());
        let roots: Vec<_> = accounts.of_user(&AccountName::root().user).collect();
        let has_it = |(_, root): &(_, Account)| {
            root.credential
                .password
                .as_ref()
                .is_some_and(|it| it.accepts(Proof::Clear(&first.clear.0)))
        };
        if !roots.iter().any(has_it) {
            tracing::warn!(
                "UNDERSTUDY_ROOT_PASSWORD has no effect, since root has another password or was \
                 dropped; to replace it, start the primary once with --reset-root"
            );
        }
        for (name, root) in roots {
            let is_unlogged = accounts.logged(&name).is_some_and(|logged| logged != root);
            if is_unlogged && self.store.check_writable().is_ok() {
                self.replication.put_account(&name, &root).await?.wait_durable().await?;
            }
        }
        Ok(())
    }

    /// Under automatic failover a node starts as a standby, so it settles or resets `root` when it first leads.
    pub async fn settle_root_once_elected(self: Arc<Engine>, resets: bool) {
        if resets {
            tracing::warn!(
                "root is reset once this server is the primary; see `understudy failover --to`"
            );
        }
        loop {
            let settle = async {
                let settled =
                    if resets { self.reset_root().await } else { self.settle_root().await };
                settled.map_err(|error| error.to_string())?;
                let latest = self.store.latest();
                self.replication.acknowledge(latest).await.map_err(|error| error.to_string())
            };
            // A change that no majority has may be set aside, so it is made again in the next tenure.
            let outcome = self.replication.leadership.while_leading(async {
                let Err(error) = settle.await else { return };
                tracing::warn!(
                    "the password of root may not have reached the other members: {error}"
                );
                std::future::pending().await
            });
            if outcome.await.is_some() {
                return;
            }
        }
    }

    /// Recreates `root`, with every privilege and the environment's password. The `root` accounts for other
    /// hosts get that password too, since one of them may be the only account that a client can reach.
    pub async fn reset_root(&self) -> Result<(), StoreError> {
        let latest = self.store.latest();
        let now = self.host.wall_time();
        let accounts = self.accounts(latest.settings());
        let name = AccountName::root();
        let password = self.first_password.as_ref().and_then(|it| it.credential.password.clone());
        for (other, mut account) in accounts.of_user(&name.user).filter(|(it, _)| *it != name) {
            account.set_password(password.clone(), now);
            drop(self.replication.put_account(&other, &account).await?);
        }
        let previous = accounts.logged(&name);
        let mut root = Account::create(previous.as_ref(), password, now, self.host.random_u64());
        root.grant(None, Privileges::all(), now);
        self.replication.put_account(&name, &root).await?.wait_durable().await
    }
}
