//! MySQL's privileges, limited to those that control a feature that this server has.

use std::fmt;

bitflags::bitflags! {
    /// In the order in which MySQL lists them. The log holds these names.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub(crate) struct Privileges: u32 {
        const SELECT = 1;
        const INSERT = 1 << 1;
        const UPDATE = 1 << 2;
        const DELETE = 1 << 3;
        const CREATE = 1 << 4;
        const DROP = 1 << 5;
        const PROCESS = 1 << 6;
        const REFERENCES = 1 << 7;
        const INDEX = 1 << 8;
        const ALTER = 1 << 9;
        const SUPER = 1 << 10;
        const CREATE_TEMPORARY_TABLES = 1 << 17;
        const LOCK_TABLES = 1 << 11;
        const CREATE_VIEW = 1 << 12;
        const SHOW_VIEW = 1 << 13;
        const CREATE_USER = 1 << 14;
        const TRIGGER = 1 << 15;
        const GRANT_OPTION = 1 << 16;
    }
}

impl Privileges {
    pub const READ: Privileges = Self::SELECT.union(Self::SHOW_VIEW);
    pub const WRITE: Privileges =
        Self::INSERT.union(Self::UPDATE).union(Self::DELETE).union(Self::LOCK_TABLES);
    pub const SCHEMA: Privileges = Self::CREATE
        .union(Self::DROP)
        .union(Self::REFERENCES)
        .union(Self::INDEX)
        .union(Self::ALTER)
        .union(Self::CREATE_VIEW)
        .union(Self::TRIGGER);
    /// The privileges on a database's contents. The others, except `GRANT OPTION`, apply to the server.
    pub const DATA: Privileges =
        Self::READ.union(Self::WRITE).union(Self::SCHEMA).union(Self::CREATE_TEMPORARY_TABLES);

    /// All that can be granted on one database, or with `None` on `*.*`.
    pub fn admin(database: Option<&str>) -> Privileges {
        if database.is_some() { Self::DATA | Self::GRANT_OPTION } else { Self::all() }
    }

    /// The privileges that a name in `GRANT` stands for, on one database or with `None` on `*.*`. The name
    /// must be in upper case.
    pub fn named(name: &str, database: Option<&str>) -> Option<Privileges> {
        Some(match name {
            "USAGE" => Self::empty(),
            "READ" => Self::READ,
            "WRITE" => Self::WRITE,
            "ALL" | "ALL PRIVILEGES" => Self::admin(database) - Self::GRANT_OPTION,
            "ADMIN" => Self::admin(database),
            _ => Self::all().iter().find(|privilege| privilege.to_string() == name)?,
        })
    }
}

/// As `GRANT` lists them.
impl fmt::Display for Privileges {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<_> = self.iter_names().map(|(name, _)| name.replace('_', " ")).collect();
        formatter.write_str(&if names.is_empty() { "USAGE".to_owned() } else { names.join(", ") })
    }
}
