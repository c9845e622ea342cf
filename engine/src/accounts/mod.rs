//! Accounts: who may log in, and what they may do. This module does no I/O.
//!
//! Each account is a setting in the log, so it reaches every copy as any commit does. An account that was
//! last changed at format level 1 is stored under a different key, which its next change removes. A node at
//! level 1 stores the keys of the current format and passes them on, but does not treat them as accounts.

mod account;
mod format_1;
mod grants;
mod name;
mod password;
mod privileges;
mod sha_crypt;
#[cfg(test)]
mod tests;
mod throttle;

use std::collections::BTreeSet;
use std::net::IpAddr;

pub(crate) use account::{Account, Credential};
pub(crate) use grants::Grants;
pub(crate) use name::{AccountName, KEY_PREFIX, Keys};
pub(crate) use password::{FastHash, Method, PASSWORD_BYTES_MAX, Password, Proof};
pub(crate) use privileges::Privileges;
pub(crate) use throttle::Throttle;

use crate::store::{BadSetting, Settings};

pub(crate) fn check_setting(key: &str, value: &str) -> Result<(), BadSetting> {
    let is_readable = match AccountName::from_key(key).map(|name| name.keys()) {
        Some(keys) if key == keys.current => Account::decode(value).is_some(),
        // A later format has a key with another ending.
        Some(_) if !key.rsplit('@').take(1).any(|host| host.contains('/')) => {
            format_1::is_readable(value)
        }
        _ => true,
    };
    if is_readable { Ok(()) } else { Err(BadSetting("it is no account".into())) }
}

/// Merges `value`, which has arrived for an account's `key`, and returns the settings that must change. An
/// empty value in the result removes that setting. The settings end up the same whatever the order in which
/// values arrive.
pub(crate) fn merge(settings: &Settings, key: &str, value: &str) -> Vec<(String, String)> {
    let Some(keys) = AccountName::from_key(key).map(|name| name.keys()) else { return Vec::new() };
    let [mut old, mut new] = keys.values(settings).map(|value| value.unwrap_or("").to_owned());
    if key == keys.format_1 {
        old = old.max(value.to_owned());
    } else {
        new = match (Account::decode(&new), Account::decode(value)) {
            (Some(present), Some(arrived)) => present.merge(arrived).encode(),
            _ => new.max(value.to_owned()),
        };
    }
    // Remove the format 1 value as soon as the current value includes it, because its hashes have no salt.
    if Account::decode(&new).is_some_and(|it| it.replaces >= Some(format_1::time(&old))) {
        old.clear();
    }
    let is_change =
        |(key, value): &(String, String)| settings.get(key).map_or("", |it| it) != value;
    [(keys.current, new), (keys.format_1, old)].into_iter().filter(is_change).collect()
}

/// The accounts as of one position.
#[derive(Clone, Copy)]
pub(crate) struct Accounts<'a> {
    pub settings: &'a Settings,
    /// The password from this node's environment. It applies to each `root` account that has no password in
    /// the log.
    pub first_password: Option<&'a Credential>,
}

impl Accounts<'_> {
    /// The account as the log has it, even if it has been dropped.
    pub fn logged(self, name: &AccountName) -> Option<Account> {
        let [old, new] = name.keys().values(self.settings);
        let old = old.map(format_1::decode);
        let Some(new) = new else {
            return old.or_else(|| (*name == AccountName::root()).then(Account::first_root));
        };
        // A value that cannot be read lets nobody in.
        let new = Account::decode(new)?;
        Some(match old {
            Some(old) if old.replaces > new.replaces => new.merge(old),
            _ => new,
        })
    }

    pub fn get(self, name: &AccountName) -> Option<Account> {
        let mut account = self.logged(name).filter(Account::exists)?;
        if let Some(first) = self.first_password
            && name.is_root()
            && account.credential.password.is_none()
        {
            account.set_first_password(first);
        }
        Some(account)
    }

    /// In order of their names.
    pub fn all(self) -> Vec<(AccountName, Account)> {
        self.with_keys_from(KEY_PREFIX)
    }

    /// The bytes of each account in the log, dropped ones included.
    pub fn stored_sizes(self) -> impl Iterator<Item = usize> {
        let from = self.settings.range(KEY_PREFIX.to_owned()..);
        from.take_while(|(key, _)| key.starts_with(KEY_PREFIX)).map(|(_, value)| value.len())
    }

    /// The accounts of one user, whatever their hosts.
    pub fn of_user(self, user: &str) -> impl Iterator<Item = (AccountName, Account)> {
        let candidates = self.with_keys_from(&format!("{KEY_PREFIX}{user}@")).into_iter();
        candidates.filter(move |(name, _)| name.user == user)
    }

    /// The account of `user` whose host fits `client` most closely.
    pub fn find(self, user: &str, client: IpAddr) -> Option<(AccountName, Account)> {
        let fitting = self.of_user(user).filter(|(name, _)| name.fits(client));
        fitting.max_by_key(|(name, _)| name.closeness())
    }

    /// Whether `root` is still unprotected, as on a new server: a `root` account exists, and none has a
    /// password.
    pub fn is_root_open(self) -> bool {
        let mut roots = self.of_user(&AccountName::root().user).collect::<Vec<_>>().into_iter();
        roots.len() > 0 && roots.all(|(_, root)| root.credential.password.is_none())
    }

    /// The key and the value of each account that a node at format level 1 does not see.
    pub fn beyond_format_1(&self) -> impl Iterator<Item = (&String, &String)> {
        let is_current =
            |key: &&String| AccountName::from_key(key).is_some_and(|it| it.keys().current == **key);
        let keys = self.keys_from(KEY_PREFIX).into_iter().filter(is_current);
        keys.map(|key| (key, &self.settings[key]))
    }

    fn keys_from(&self, prefix: &str) -> Vec<&String> {
        let keys = self.settings.range(prefix.to_owned()..).map(|(key, _)| key);
        keys.take_while(|key| key.starts_with(prefix)).collect()
    }

    fn with_keys_from(self, prefix: &str) -> Vec<(AccountName, Account)> {
        let logged = self.keys_from(prefix).into_iter().filter_map(|it| AccountName::from_key(it));
        let root = Some(AccountName::root()).filter(|it| it.keys().current.starts_with(prefix));
        let names: BTreeSet<_> = logged.chain(root).collect();
        names.into_iter().filter_map(|name| self.get(&name).map(|it| (name, it))).collect()
    }
}
