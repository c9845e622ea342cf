//! Who may log in, and do what. No I/O.
//!
//! Each account is one setting in the log, so it reaches every copy as any commit does. Its value
//! starts with the time of the change, and a dropped account leaves that time behind. Nodes that
//! take writes side by side thus agree by keeping the greater of two values.

mod grants;
mod name;
mod password;

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

pub(crate) use grants::{Grants, Right};
pub(crate) use name::AccountName;
pub(crate) use password::{Method, Password, Proof};

use crate::host::Timestamp;
use crate::store::Settings;

/// How the key of each account's setting starts.
pub(crate) const KEY_PREFIX: &str = "account/";
/// The width of the time at the start of a value.
const TIME_DIGITS: usize = 20;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Account {
    /// With none, the account is accepted from loopback only.
    pub password: Option<Password>,
    pub grants: Grants,
}

impl Account {
    /// `root`, as it is until the log says otherwise.
    pub fn first_root(password: &[u8]) -> Account {
        let mut grants = Grants::default();
        grants.grant(None, Right::ALL);
        Account { password: Password::new(password, None), grants }
    }

    pub fn admits(&self, proof: Proof, client: IpAddr) -> bool {
        match &self.password {
            Some(password) => password.accepts(proof),
            None => proof.is_empty() && client.to_canonical().is_loopback(),
        }
    }
}

/// The value that replaces `previous`. It is the greater of the two, whatever the clock says.
pub(crate) fn encode(account: Option<&Account>, now: Timestamp, previous: Option<&str>) -> String {
    let previous = previous.and_then(|value| value.get(..TIME_DIGITS)?.parse::<i64>().ok());
    let micros = now.0.max(previous.map_or(0, |micros| micros.saturating_add(1)));
    let json = serde_json::to_string(&account).expect("an account has only string keys");
    format!("{micros:0TIME_DIGITS$} {json}")
}

/// A value that cannot be read lets nobody in.
fn decode(value: &str) -> Option<Account> {
    serde_json::from_str(value.get(TIME_DIGITS..)?).ok()?
}

/// The accounts as of one position.
#[derive(Clone, Copy)]
pub(crate) struct Accounts<'a> {
    pub settings: &'a Settings,
    pub first_root: &'a Account,
}

impl<'a> Accounts<'a> {
    /// The logged value, which tells whether the account has changed.
    pub fn value(self, key: &str) -> Option<&'a str> {
        self.settings.get(key).map(String::as_str)
    }

    pub fn get(self, name: &AccountName) -> Option<Account> {
        match self.value(&name.key()) {
            Some(value) => decode(value),
            None => (*name == AccountName::root()).then(|| self.first_root.clone()),
        }
    }

    /// In order of their keys.
    pub fn all(self) -> Vec<(AccountName, Account)> {
        self.with_keys_from(KEY_PREFIX)
    }

    /// The account of `user` whose host fits `client` most closely.
    pub fn find(self, user: &str, client: IpAddr) -> Option<(AccountName, Account)> {
        let candidates = self.with_keys_from(&format!("{KEY_PREFIX}{user}@")).into_iter();
        let fitting = candidates.filter(|(name, _)| name.user == user && name.fits(client));
        fitting.max_by_key(|(name, _)| name.closeness())
    }

    fn with_keys_from(self, prefix: &str) -> Vec<(AccountName, Account)> {
        let logged = self.settings.range(prefix.to_owned()..).map(|(key, _)| key);
        let logged = logged.take_while(|key| key.starts_with(prefix));
        let root = AccountName::root();
        let unlogged_root = self.value(&root.key()).is_none().then_some(root);
        let names = logged.filter_map(|key| AccountName::from_key(key)).chain(unlogged_root);
        names.filter_map(|name| self.get(&name).map(|account| (name, account))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_later_value_is_greater_even_if_the_clock_went_back() {
        let account = Account::first_root(b"secret");
        let created = encode(Some(&account), Timestamp(1000), None);
        let dropped = encode(None, Timestamp(-5), Some(&created));
        assert!(dropped > created && encode(Some(&account), Timestamp(10_000), None) > dropped);
        assert_eq!((decode(&created), decode(&dropped)), (Some(account), None));
        assert!(!created.contains("secret"));
    }

    #[test]
    fn the_closest_host_wins() {
        let value = encode(Some(&Account::default()), Timestamp(0), None);
        let names = [
            ("app", "%"),
            ("app", "10.%"),
            ("app", "10.0.0.7"),
            ("app", "localhost"),
            ("app@x", "10.0.%"),
        ];
        let key = |(user, host): (&str, &str)| AccountName::new(user, host).unwrap().key();
        let settings = names.into_iter().map(|name| (key(name), value.clone())).collect();
        let accounts = Accounts { settings: &settings, first_root: &Account::default() };
        for (client, host) in [
            ("192.0.2.1", "%"),
            ("10.0.0.70", "10.%"),
            ("::ffff:10.0.0.7", "10.0.0.7"),
            ("::1", "localhost"),
        ] {
            assert_eq!(accounts.find("app", client.parse().unwrap()).unwrap().0.host, host);
        }
        assert!(accounts.find("ap", "::1".parse().unwrap()).is_none());
    }

    #[test]
    fn an_account_without_a_password_is_for_loopback_only() {
        let admits =
            |client: &str| Account::default().admits(Proof::Clear(b""), client.parse().unwrap());
        assert!(admits("127.0.0.1") && !admits("192.0.2.1"));
    }
}
