//! What a mesh keeps in the store's settings, and how a stamp is written there.

use hex::FromHex;
use serde::{Deserialize, Serialize};

use super::entry::EntryAction;
use super::progress::{self, VersionVector};
use crate::accounts;
use crate::log::Level;
use crate::notices::Notice;
use crate::series::Stamp;
use crate::store::{BadSetting, Setting, Settings, View};

/// The prefix of each member's announcement. The rest of the key is a node id. The value is a stamp followed
/// by a [`Member`], so that the later announcement is the greater value and wins.
pub(super) const MEMBER_PREFIX: &str = "mesh/member/";

/// The prefix of the stamp of each database's last drop. The rest of the key is its name in lower case.
pub(super) const DROPPED_PREFIX: &str = "mesh/dropped/";

/// The progress of the full syncs that have begun here and not ended.
pub(super) static UNFINISHED_SYNC: Setting<VersionVector> = Setting::new("mesh/unfinished_sync");

const STAMP_DIGITS: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Member {
    pub address: String,
    /// The process that announced itself. A removal applies only to that process, so a later process of the
    /// node joins again.
    pub incarnation: u64,
    pub is_removed: bool,
    #[serde(default)]
    pub level: Level,
}

impl Member {
    pub fn read(setting: &str) -> Option<Member> {
        serde_json::from_str(&setting[setting.find('{')?..]).ok()
    }
}

pub(in crate::replication) fn check_setting(key: &str, value: &str) -> Result<(), BadSetting> {
    let after_stamp = || {
        let parts = value.split_at_checked(STAMP_DIGITS);
        let parts = parts.filter(|(stamp, _)| hex::decode(stamp).is_ok());
        parts.map(|(_, rest)| rest).ok_or(BadSetting("it does not start with a stamp".into()))
    };
    match key {
        _ if key.starts_with(MEMBER_PREFIX) => Setting::<Member>::check_value(after_stamp()?),
        _ if key.starts_with(DROPPED_PREFIX) => after_stamp().map(drop),
        _ if key.starts_with(progress::KEY_PREFIX) => Setting::<u64>::check_value(value),
        _ => UNFINISHED_SYNC.check(key, value),
    }
}

pub(super) fn stamp_text(stamp: Stamp) -> String {
    hex::encode(stamp.to_bytes())
}

pub(super) fn text_stamp(text: &str) -> Stamp {
    let bytes = text.get(..STAMP_DIGITS).and_then(|digits| FromHex::from_hex(digits).ok());
    Stamp::from_bytes(bytes.unwrap_or_default())
}

pub(super) fn dropped_key(database: &str) -> String {
    format!("{DROPPED_PREFIX}{}", database.to_ascii_lowercase())
}

/// The settings that every node of a mesh has alike.
const SHARED_PREFIXES: [&str; 2] = [MEMBER_PREFIX, accounts::KEY_PREFIX];

/// The settings that change when `value` arrives for `key`. Accounts merge part by part; of any
/// other two values, the greater wins.
pub(super) fn merge(settings: &Settings, key: &str, value: &str) -> Vec<(String, String)> {
    if let Err(detail) = check_setting(key, value).and(accounts::check_setting(key, value)) {
        tracing::error!("a peer's setting {key} {}, and is left out: {detail}", Notice::Damage);
        return Vec::new();
    }
    if key.starts_with(accounts::KEY_PREFIX) {
        return accounts::merge(settings, key, value);
    }
    let wins = settings.get(key).is_none_or(|present| present.as_str() < value);
    wins.then(|| (key.to_owned(), value.to_owned())).into_iter().collect()
}

pub(super) fn shared_settings(view: &View) -> impl Iterator<Item = EntryAction> {
    SHARED_PREFIXES.into_iter().flat_map(|prefix| {
        let share = move |(rest, value): (&str, &str)| EntryAction::Setting {
            key: format!("{prefix}{rest}"),
            value: value.to_owned(),
        };
        view.settings_under(prefix).map(share)
    })
}
