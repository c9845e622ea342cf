//! What a mesh keeps in the store's settings, and how a stamp is written there.

use super::entry::Action;
use crate::accounts;
use crate::series::Stamp;
use crate::store::{Settings, View};

/// The rest of the key is a node id. The value is a stamp, so that the later wins, and a
/// [`Member`](super::roster::Member).
pub(super) const MEMBER_PREFIX: &str = "mesh/member/";

/// The last drop of each database, by its name in lower case.
pub(super) const DROPPED_PREFIX: &str = "mesh/dropped/";

pub(super) fn stamp_text(stamp: Stamp) -> String {
    format!("{:032x}", u128::from_be_bytes(stamp.to_bytes()))
}

pub(super) fn text_stamp(text: &str) -> Stamp {
    let number = text.get(..32).and_then(|digits| u128::from_str_radix(digits, 16).ok());
    Stamp::from_bytes(number.unwrap_or(0).to_be_bytes())
}

pub(super) fn dropped_key(database: &str) -> String {
    format!("{DROPPED_PREFIX}{}", database.to_ascii_lowercase())
}

/// The settings that every node of a mesh has alike.
const SHARED_PREFIXES: [&str; 2] = [MEMBER_PREFIX, accounts::KEY_PREFIX];

/// The settings that change when `value` arrives for `key`. Accounts merge part by part; of any
/// other two values, the greater wins.
pub(super) fn merge(settings: &Settings, key: &str, value: &str) -> Vec<(String, String)> {
    if key.starts_with(accounts::KEY_PREFIX) {
        return accounts::merge(settings, key, value);
    }
    let wins = settings.get(key).is_none_or(|present| present.as_str() < value);
    wins.then(|| (key.to_owned(), value.to_owned())).into_iter().collect()
}

pub(super) fn shared_settings(view: &View) -> impl Iterator<Item = Action> {
    SHARED_PREFIXES.into_iter().flat_map(|prefix| {
        let share = move |(rest, value): (&str, &str)| Action::Setting {
            key: format!("{prefix}{rest}"),
            value: value.to_owned(),
        };
        view.settings_under(prefix).map(share)
    })
}
