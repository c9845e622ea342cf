//! Typed settings: values that belong to the whole cluster, logged as JSON under a key.
//!
//! The store checks each setting as it comes out of a manifest or a record, and names the damage if
//! the value does not decode. So a setting that has been installed can be read without an error path.

use std::borrow::Cow;
use std::marker::PhantomData;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::catalog::{Settings, settings_under};
use super::{BadSetting, Commit, History, StoreError};
use crate::log::Position;

/// The key of one setting, and the type of its value.
pub(crate) struct Setting<T> {
    key: Cow<'static, str>,
    value: PhantomData<fn() -> T>,
}

/// Settings of one type whose keys start alike, such as one for each database.
pub(crate) struct SettingGroup<T> {
    prefix: Cow<'static, str>,
    value: PhantomData<fn() -> T>,
}

impl<T: Serialize + DeserializeOwned> Setting<T> {
    pub const fn new(key: &'static str) -> Setting<T> {
        Setting { key: Cow::Borrowed(key), value: PhantomData }
    }

    pub fn key(&self) -> &str {
        &self.key
    }

    pub fn get(&self, settings: &Settings) -> Option<T> {
        settings.get(self.key()).map(|json| Setting::decode(json))
    }

    /// Decodes a value that has passed [`Setting::check`].
    pub fn decode(json: &str) -> T {
        serde_json::from_str(json).expect("the store takes no setting that does not decode")
    }

    pub fn encode(value: &T) -> String {
        serde_json::to_string(value).expect("the maps in a setting have only string keys")
    }

    /// Fails if `key` is this setting's key and `json` is not a valid value for it.
    pub fn check(&self, key: &str, json: &str) -> Result<(), BadSetting> {
        if key == self.key { Setting::<T>::check_value(json) } else { Ok(()) }
    }

    pub fn check_value(json: &str) -> Result<(), BadSetting> {
        Ok(serde_json::from_str::<T>(json).map(drop)?)
    }

    /// Logs `value`, without waiting for a paused gate.
    pub fn put(&self, history: &Arc<History>, value: &T) -> Result<Commit, StoreError> {
        history.put_setting(self.key(), &Setting::encode(value))
    }

    /// Reads and changes the value atomically. `change` is also given the position that the record will
    /// have. It can refuse by returning an error, and it removes the setting by leaving `None`.
    pub async fn try_update<E: From<StoreError>>(
        &self,
        history: &Arc<History>,
        change: impl FnOnce(&mut Option<T>, Position) -> Result<(), E>,
    ) -> Result<Commit, E> {
        let change = |old: Option<&str>, position| {
            let mut value = old.map(Setting::decode);
            change(&mut value, position)?;
            Ok(Some(value.as_ref().map(Setting::encode).unwrap_or_default()))
        };
        history.update_setting(self.key(), change).await
    }

    /// Like [`Setting::try_update`], for a change that cannot be refused.
    pub async fn update(
        &self,
        history: &Arc<History>,
        change: impl FnOnce(&mut Option<T>, Position),
    ) -> Result<Commit, StoreError> {
        let change = |value: &mut Option<T>, position| {
            change(value, position);
            Ok(())
        };
        self.try_update(history, change).await
    }

    /// Like [`Setting::try_update`], for a setting that is absent while it has its default value.
    pub async fn try_update_or_default<E: From<StoreError>>(
        &self,
        history: &Arc<History>,
        change: impl FnOnce(&mut T, Position) -> Result<(), E>,
    ) -> Result<Commit, E>
    where
        T: Default + PartialEq,
    {
        let change = |value: &mut Option<T>, position| {
            change(value.get_or_insert_default(), position)?;
            value.take_if(|value| *value == T::default());
            Ok(())
        };
        self.try_update(history, change).await
    }
}

impl<T: Serialize + DeserializeOwned> SettingGroup<T> {
    pub const fn new(prefix: &'static str) -> SettingGroup<T> {
        SettingGroup { prefix: Cow::Borrowed(prefix), value: PhantomData }
    }

    /// The member called `name`. As in the names of databases, the case of ASCII letters does not count.
    pub fn at(&self, name: &str) -> Setting<T> {
        let key = format!("{}{}", self.prefix, name.to_ascii_lowercase());
        Setting { key: key.into(), value: PhantomData }
    }

    /// The members whose names start with `prefix`.
    pub fn under(&self, prefix: &str) -> SettingGroup<T> {
        SettingGroup { prefix: format!("{}{prefix}", self.prefix).into(), value: PhantomData }
    }

    pub fn contains(&self, key: &str) -> bool {
        key.starts_with(&*self.prefix)
    }

    pub fn names<'a>(&self, settings: &'a Settings) -> impl Iterator<Item = &'a str> + use<'a, T> {
        settings_under(settings, self.prefix.clone()).map(|(name, _)| name)
    }

    /// Each member's name and value, in the order of the names.
    pub fn all<'a>(
        &self,
        settings: &'a Settings,
    ) -> impl Iterator<Item = (&'a str, T)> + use<'a, T> {
        settings_under(settings, self.prefix.clone())
            .map(|(name, json)| (name, Setting::decode(json)))
    }

    /// Fails if `key` belongs to this group and `json` is not a valid value for it.
    pub fn check(&self, key: &str, json: &str) -> Result<(), BadSetting> {
        if self.contains(key) { Setting::<T>::check_value(json) } else { Ok(()) }
    }
}
