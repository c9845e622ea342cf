//! Reads an account as format level 1 stores it: the time of its last change in 20 digits, and then the
//! whole account as JSON, with four coarse rights in place of privileges. Of two such values, the one that
//! sorts higher is the later.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::{Account, Grants, Password, Privileges};
use crate::host::Timestamp;

const TIME_DIGITS: usize = 20;

#[derive(Deserialize)]
struct StoredAccount {
    password: Option<Hashes>,
    grants: StoredRights,
}

#[derive(Deserialize)]
struct Hashes {
    caching_sha2: Option<String>,
    native: Option<String>,
}

#[derive(Deserialize)]
struct StoredRights {
    everywhere: Vec<Right>,
    databases: BTreeMap<String, Vec<Right>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Right {
    Read,
    Write,
    Schema,
    Administer,
}

pub(super) fn time(value: &str) -> Timestamp {
    Timestamp(value.get(..TIME_DIGITS).and_then(|digits| digits.parse().ok()).unwrap_or(0))
}

pub(super) fn is_readable(value: &str) -> bool {
    let json = value.get(TIME_DIGITS..);
    json.is_some_and(|json| serde_json::from_str::<Option<StoredAccount>>(json).is_ok())
}

/// A value with `null` after its time is that of a dropped account.
pub(super) fn decode(value: &str) -> Account {
    let time = time(value);
    let stored = value.get(TIME_DIGITS..).and_then(|json| serde_json::from_str(json).ok());
    let mut account = Account::default();
    match stored {
        Some(StoredAccount { password, grants: StoredRights { everywhere, databases } }) => {
            let databases =
                databases.iter().map(|(name, rights)| (name.clone(), widen(rights, Some(name))));
            let grants = Grants {
                everywhere: widen(&everywhere, None),
                databases: databases.collect(),
                are_from_format_1: true,
            };
            let password = password
                .map(|Hashes { caching_sha2, native }| Password::Unsalted { caching_sha2, native });
            account = Account::whole(time, password, &grants);
        }
        None => account.dropped = Some(time),
    }
    account.replaces = Some(time);
    account
}

fn widen(rights: &[Right], database: Option<&str>) -> Privileges {
    let privileges = |right: &Right| match right {
        Right::Read => Privileges::READ,
        Right::Write => Privileges::WRITE,
        Right::Schema => Privileges::SCHEMA,
        Right::Administer => Privileges::admin(database),
    };
    rights.iter().map(privileges).collect()
}
