//! The databases and settings that exist at some position.

use std::borrow::Cow;
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use imbl::OrdMap;
use parking_lot::Mutex;

use super::changes::{Applier, Writer};
use super::pages::Pages;
use super::sqlite::{PageView, SqliteConnection};
use super::{SchemaStamp, StoreError};

const NAME_CHARACTERS_MAX: usize = 64;
/// The first character of a staged database's name. [`check_name`] keeps clients from using it.
const STAGED: char = '\u{1}';

/// Values that belong to the whole cluster, by their keys.
pub(crate) type Settings = OrdMap<String, String>;

/// The databases and settings at one position. A catalog is immutable once it is shared: a change makes a
/// new catalog, which shares nearly all of its maps with the old one.
#[derive(Clone, Default)]
pub(super) struct Catalog {
    /// By name in ASCII lower case.
    databases: OrdMap<String, Arc<Database>>,
    pub settings: Settings,
}

pub(super) struct Database {
    pub name: String,
    /// The name that it was created under, which its file keeps.
    pub first_name: String,
    pub pages: Arc<Pages>,
    /// The write lock. Whoever holds it may take the connection out, and puts it back only if
    /// its cache agrees with `pages`.
    pub lock: Arc<tokio::sync::Mutex<WriteConnection>>,
    pub idle_readers: Mutex<Vec<ReadConnection>>,
    pub usage: Usage,
}

/// The flags by which the connection cache tracks a database's recent use.
#[derive(Default)]
pub(super) struct Usage {
    pub is_listed: AtomicBool,
    pub was_used: AtomicBool,
}

/// A database's single write connection. It is opened anew when the node switches between taking clients'
/// writes and applying copied records, so that no state cached in one mode misleads the other.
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
        self.get_visible(name).ok_or_else(|| StoreError::UnknownDatabase(name.to_owned()))
    }

    pub fn databases(&self) -> impl Iterator<Item = &Arc<Database>> {
        self.databases.values()
    }

    /// Like [`Catalog::get`], for a name that a client gave.
    pub fn get_visible(&self, name: &str) -> Option<&Arc<Database>> {
        self.get(name).filter(|_| staged_for(name).is_none())
    }

    pub fn insert(&mut self, name: &str, first_name: &str, pages: Arc<Pages>) {
        let key = fold(name).into_owned();
        let name = name.into();
        let first_name = first_name.into();
        self.databases.insert(
            key,
            Arc::new(Database {
                name,
                first_name,
                pages,
                lock: Default::default(),
                idle_readers: Default::default(),
                usage: Default::default(),
            }),
        );
    }

    /// Renames a database, or does nothing if there is no database `from`. Open connections are not carried
    /// over to the new name.
    pub fn rename(&mut self, from: &str, to: &str) {
        if let Some(database) = self.databases.remove(&*fold(from)) {
            self.insert(to, &database.first_name, database.pages.clone());
        }
    }

    /// An empty value removes the setting.
    pub fn put_setting(&mut self, key: &str, value: &str) {
        if value.is_empty() {
            self.settings.remove(key);
        } else {
            self.settings.insert(key.to_owned(), value.to_owned());
        }
    }

    /// The settings whose keys start with `prefix`, with the rest of each key.
    pub fn settings_under<'a>(
        &'a self,
        prefix: &'a str,
    ) -> impl Iterator<Item = (&'a str, &'a str)> {
        settings_under(&self.settings, prefix.into())
    }

    pub fn remove(&mut self, name: &str) {
        self.databases.remove(&*fold(name));
    }
}

pub(super) fn staged_name(database: &str) -> String {
    format!("{STAGED}{database}")
}

/// The database that `name` is staged to replace, if it is a stage's name.
pub(crate) fn staged_for(name: &str) -> Option<&str> {
    name.strip_prefix(STAGED)
}

pub(super) fn fold(name: &str) -> Cow<'_, str> {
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

/// A read-only connection. Between statements it holds no lock and belongs to no position.
pub(super) struct ReadConnection {
    pub connection: SqliteConnection,
    pub page_view: Option<Arc<PageView>>,
    /// The schema under which the connection ran its last statement.
    pub schema: Option<SchemaStamp>,
}

/// The settings whose keys start with `prefix`, with the rest of each key.
pub(super) fn settings_under<'a>(
    settings: &'a Settings,
    prefix: Cow<'a, str>,
) -> impl Iterator<Item = (&'a str, &'a str)> {
    let from = settings.range::<_, str>((Bound::Included(&*prefix), Bound::Unbounded));
    from.map_while(move |(key, value)| Some((key.strip_prefix(&*prefix)?, value.as_str())))
}
