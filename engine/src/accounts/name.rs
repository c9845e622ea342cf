//! `'user'@'host'`, and which clients a host stands for.

use std::fmt;
use std::net::IpAddr;

use crate::store::Settings;

/// How the key of each account's setting starts.
pub(crate) const KEY_PREFIX: &str = "account/";
/// The suffix of an account's key in the current format. No host can end with it.
const KEY_SUFFIX: &str = "/2";
const USER_CHARACTERS_MAX: usize = 80;
const HOST_BYTES_MAX: usize = 45;

/// The settings that may hold an account.
#[derive(Clone)]
pub(crate) struct Keys {
    pub(super) format_1: String,
    pub current: String,
}

impl Keys {
    /// The value in format 1, and that in the current format.
    pub fn values<'a>(&self, settings: &'a Settings) -> [Option<&'a str>; 2] {
        [&self.format_1, &self.current].map(|key| settings.get(key).map(String::as_str))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct AccountName {
    pub user: String,
    /// `%`, `localhost`, an IP address, or the start of one and then `%`. No name is ever resolved.
    pub host: String,
}

impl AccountName {
    pub fn new(user: &str, host: &str) -> Result<AccountName, String> {
        if !(1..=USER_CHARACTERS_MAX).contains(&user.chars().count())
            || user.contains(char::is_control)
        {
            return Err(format!(
                "a user's name has 1 to {USER_CHARACTERS_MAX} printable characters"
            ));
        }
        let is_start_of_address = |start: &str| {
            start.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.')
                || start.contains(':')
                    && start.bytes().all(|it| it.is_ascii_hexdigit() || it == b':')
        };
        let host = match host.parse::<IpAddr>() {
            Ok(address) => address.to_canonical().to_string(),
            Err(_) if host.eq_ignore_ascii_case("localhost") => host.to_ascii_lowercase(),
            Err(_)
                if host.len() <= HOST_BYTES_MAX
                    && host.strip_suffix('%').is_some_and(is_start_of_address) =>
            {
                host.to_ascii_lowercase()
            }
            Err(_) => {
                return Err(
                    "an account's host is '%', 'localhost', an IP address, or the start of \
                            one such as '10.0.%'"
                        .to_owned(),
                );
            }
        };
        Ok(AccountName { user: user.to_owned(), host })
    }

    pub fn root() -> AccountName {
        AccountName { user: "root".to_owned(), host: "%".to_owned() }
    }

    /// Whether the user is `root`, at whichever host.
    pub fn is_root(&self) -> bool {
        self.user == "root"
    }

    pub fn keys(&self) -> Keys {
        let format_1 = format!("{KEY_PREFIX}{}@{}", self.user, self.host);
        Keys { current: format!("{format_1}{KEY_SUFFIX}"), format_1 }
    }

    pub fn from_key(key: &str) -> Option<AccountName> {
        let key = key.strip_suffix(KEY_SUFFIX).unwrap_or(key);
        let (user, host) = key.strip_prefix(KEY_PREFIX)?.rsplit_once('@')?;
        Some(AccountName { user: user.to_owned(), host: host.to_owned() })
    }

    pub(super) fn fits(&self, client: IpAddr) -> bool {
        let client = client.to_canonical();
        match self.host.strip_suffix('%') {
            Some(start) => client.to_string().starts_with(start),
            None if self.host == "localhost" => client.is_loopback(),
            None => client.to_string() == self.host,
        }
    }

    /// How specific the host is. Among the hosts that match a client, the one with the greatest value is
    /// used.
    pub(super) fn closeness(&self) -> (bool, bool, usize) {
        (!self.host.ends_with('%'), self.host != "localhost", self.host.len())
    }
}

/// As SQL writes it.
impl fmt::Display for AccountName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "`{}`@`{}`", self.user.replace('`', "``"), self.host)
    }
}
