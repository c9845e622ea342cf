//! State that lives in the log, as settings with JSON for values.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::log::Position;
use crate::store::{Commit, Store, StoreError, decode_json};

/// Database names are the same whatever the case of their ASCII letters.
pub(super) fn key(prefix: &str, database: &str) -> String {
    format!("{prefix}{}", database.to_ascii_lowercase())
}

pub(super) fn encode(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("state has only string keys")
}

pub(super) fn read<T: DeserializeOwned>(commit: &Commit, key: &str) -> Option<T> {
    commit.setting(key).map(decode_json)
}

/// Each value under `prefix`, with the rest of its key.
pub(super) fn read_all<'a, T: DeserializeOwned>(
    commit: &'a Commit,
    prefix: &'a str,
) -> impl Iterator<Item = (&'a str, T)> {
    let all = commit.settings_under(prefix);
    all.map(|(rest, value)| (rest, decode_json(value)))
}

/// Changes a value in one step with reading it. `change` is also given the position that the record
/// will have. The default value stands for no setting at all.
pub(super) async fn update<T, E>(
    store: &Store,
    key: &str,
    change: impl FnOnce(&mut T, Position) -> Result<(), E>,
) -> Result<Commit, E>
where
    T: Serialize + DeserializeOwned + Default + PartialEq,
    E: From<StoreError>,
{
    let change = |old: Option<&str>, position| {
        let mut value = old.map(decode_json).unwrap_or_default();
        change(&mut value, position)?;
        Ok(Some(if value == T::default() { String::new() } else { encode(&value) }))
    };
    store.history().update_setting(key, change).await
}

/// Like [`update`], for a change that cannot be refused.
pub(super) async fn change<T: Serialize + DeserializeOwned + Default + PartialEq>(
    store: &Store,
    key: &str,
    change: impl FnOnce(&mut T, Position),
) -> Result<Commit, StoreError> {
    let change = |value: &mut T, position| {
        change(value, position);
        Ok(())
    };
    update(store, key, change).await
}
