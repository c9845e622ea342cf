//! The databases and settings that exist at some position.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::StoreError;
use super::changes::{Applier, Writer};
use super::pages::Pages;
use super::view::Reader;

const NAME_CHARACTERS_MAX: usize = 64;

/// Immutable once shared: a change makes a new one.
#[derive(Clone, Default)]
pub(super) struct Catalog {
    /// By name in ASCII lower case.
    databases: BTreeMap<String, Arc<Database>>,
    pub settings: BTreeMap<String, String>,
}

pub(super) struct Database {
    pub name: String,
    pub pages: Arc<Pages>,
    /// The write lock. Whoever holds it may take the connection out, and puts it back only if
    /// its cache agrees with `pages`.
    pub lock: Arc<tokio::sync::Mutex<WriteConnection>>,
    pub idle_readers: Mutex<Vec<Reader>>,
}

/// A database has one connection that writes. It is opened anew when the node changes between
/// taking writes and copying them, so that nothing cached for the one misleads the other.
#[derive(Default)]
pub(super) enum WriteConnection {
    #[default]
    Closed,
    Client(Box<Writer>),
    Apply(Box<Applier>),
}

impl Catalog {
    pub fn get(&self, name: &str) -> Option<&Arc<Database>> {
        self.databases.get(&*fold(name))
    }

    pub fn require(&self, name: &str) -> Result<&Arc<Database>, StoreError> {
        self.get(name).ok_or_else(|| StoreError::UnknownDatabase(name.to_owned()))
    }

    pub fn databases(&self) -> impl Iterator<Item = &Arc<Database>> {
        self.databases.values()
    }

    pub fn insert(&mut self, name: &str, pages: Pages) {
        let (lock, idle_readers) = Default::default();
        let database =
            Database { name: name.to_owned(), pages: Arc::new(pages), lock, idle_readers };
        self.databases.insert(fold(name).into_owned(), Arc::new(database));
    }

    pub fn remove(&mut self, name: &str) {
        self.databases.remove(&*fold(name));
    }
}

fn fold(name: &str) -> Cow<'_, str> {
    if name.bytes().any(|byte| byte.is_ascii_uppercase()) {
        Cow::Owned(name.to_ascii_lowercase())
    } else {
        Cow::Borrowed(name)
    }
}

pub(super) fn check_name(name: &str) -> Result<(), StoreError> {
    let reason = if name.is_empty() {
        "it is empty"
    } else if name.chars().count() > NAME_CHARACTERS_MAX {
        "it is longer than 64 characters"
    } else if name.contains(char::is_control) || name.ends_with(' ') {
        "it has a control character, or ends with a space"
    } else {
        return Ok(());
    };
    Err(StoreError::BadDatabaseName { name: name.to_owned(), reason })
}
