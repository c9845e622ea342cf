//! What an account may do, everywhere and in single databases.

use std::collections::BTreeMap;

use super::Privileges;

/// Where a method takes `None` for a database, it means `*.*`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Grants {
    pub(super) everywhere: Privileges,
    /// The privileges on single databases, by name in ASCII lower case. No entry is empty. As in MySQL, a
    /// grant remains when its database is dropped.
    pub(super) databases: BTreeMap<String, Privileges>,
    /// Whether these grants were stored in format 1, and nothing has been revoked since.
    pub are_from_format_1: bool,
}

impl Grants {
    /// What was granted on exactly this scope.
    pub fn on(&self, database: Option<&str>) -> Privileges {
        let Some(name) = database else { return self.everywhere };
        self.databases.get(&name.to_ascii_lowercase()).copied().unwrap_or_default()
    }

    /// The privileges that the account has in this scope, including those granted on `*.*`.
    pub fn held(&self, database: Option<&str>) -> Privileges {
        self.everywhere | self.on(database)
    }

    /// Whether the account has all of `privileges` in this scope.
    pub fn allow(&self, privileges: Privileges, database: Option<&str>) -> bool {
        self.everywhere.contains(privileges) || self.held(database).contains(privileges)
    }

    /// Whether the account still has one of format 1's rights on `database`. `set` is the privileges that
    /// the right was converted to. Such a right also allows a few statements for which MySQL requires more
    /// than `set`.
    pub fn has_format_1_right(&self, set: Privileges, database: &str) -> bool {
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
