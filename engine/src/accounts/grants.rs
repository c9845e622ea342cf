//! What an account may do, everywhere and in single databases.

use std::collections::BTreeMap;

use super::Privileges;

/// Where a method takes `None` for a database, it means `*.*`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Grants {
    pub(super) everywhere: Privileges,
    /// By name in ASCII lower case, and never empty. They outlast the database, as in MySQL.
    pub(super) databases: BTreeMap<String, Privileges>,
    /// They were stored in format 1, and nothing has been revoked since.
    pub are_from_format_1: bool,
}

impl Grants {
    /// What was granted on exactly this scope.
    pub fn on(&self, database: Option<&str>) -> Privileges {
        let Some(name) = database else { return self.everywhere };
        self.databases.get(&name.to_ascii_lowercase()).copied().unwrap_or_default()
    }

    /// What holds there, be it through a grant on `*.*`.
    pub fn held(&self, database: Option<&str>) -> Privileges {
        self.everywhere | self.on(database)
    }

    /// Whether all of `privileges` hold there.
    pub fn allow(&self, privileges: Privileges, database: Option<&str>) -> bool {
        self.everywhere.contains(privileges) || self.held(database).contains(privileges)
    }

    /// Whether the account has one of format 1's rights there, by the set that it became. Such a
    /// right allows a few statements for which MySQL asks for more than the set has.
    pub fn keep_right(&self, set: Privileges, database: &str) -> bool {
        self.are_from_format_1 && self.allow(set, Some(database))
    }

    /// Whether the account may know that the database exists, and what tables it has.
    pub fn reveal(&self, database: &str) -> bool {
        self.held(Some(database)).intersects(Privileges::DATA)
    }

    /// What is granted everywhere, and then in each database.
    pub fn scopes(&self) -> impl Iterator<Item = (Option<&str>, Privileges)> {
        let databases = self.databases.iter().map(|(name, held)| (Some(name.as_str()), *held));
        std::iter::once((None, self.everywhere)).chain(databases)
    }
}
