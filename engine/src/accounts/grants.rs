//! What an account may do, everywhere and in single databases.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Right {
    Read,
    /// Insert, update and delete rows.
    Write,
    /// Create, change and drop the database and what is in it.
    Schema,
    /// Grant any right, and so have them all. On every database, it also controls the server.
    Administer,
}

impl Right {
    pub const ALL: &[Right] = &[Right::Read, Right::Write, Right::Schema, Right::Administer];
}

type Rights = BTreeSet<Right>;

/// Where a method takes `None` for a database, it means all of them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Grants {
    everywhere: Rights,
    /// By name in ASCII lower case, and never empty. They outlast the database, as in MySQL.
    databases: BTreeMap<String, Rights>,
}

impl Grants {
    pub fn allow(&self, right: Right, database: Option<&str>) -> bool {
        let has = |rights: &Rights| rights.contains(&right) || rights.contains(&Right::Administer);
        has(&self.everywhere)
            || database
                .and_then(|name| self.databases.get(&name.to_ascii_lowercase()))
                .is_some_and(has)
    }

    /// Whether the account may know that the database exists, and what tables it has.
    pub fn reveal(&self, database: &str) -> bool {
        Right::ALL.iter().any(|&right| self.allow(right, Some(database)))
    }

    pub fn grant(&mut self, database: Option<&str>, rights: &[Right]) {
        self.change(database, |held| held.extend(rights));
    }

    /// False if the account had none of them there.
    pub fn revoke(&mut self, database: Option<&str>, rights: &[Right]) -> bool {
        self.change(database, |held| held.extract_if(.., |it| rights.contains(it)).count() > 0)
    }

    /// What is granted everywhere, and then in each database.
    pub fn scopes(&self) -> impl Iterator<Item = (Option<&str>, &Rights)> {
        let databases = self.databases.iter().map(|(name, rights)| (Some(name.as_str()), rights));
        std::iter::once((None, &self.everywhere)).chain(databases)
    }

    fn change<T>(&mut self, database: Option<&str>, change: impl FnOnce(&mut Rights) -> T) -> T {
        let output = change(match database {
            Some(name) => self.databases.entry(name.to_ascii_lowercase()).or_default(),
            None => &mut self.everywhere,
        });
        self.databases.retain(|_, rights| !rights.is_empty());
        output
    }
}
