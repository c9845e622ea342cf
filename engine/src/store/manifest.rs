//! The file that says what a history's database files hold, and where all its files are.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::TableFilter;
use super::catalog::{Database, Settings};
use super::pages::{DatabaseId, PageNumber};
use crate::log::{Lineage, Position, StateFile};

/// Describes one checkpoint, or one snapshot on its way to a peer.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Manifest {
    /// Ends at the last record that the files reflect.
    pub(super) lineage: Lineage,
    pub(super) settings: Settings,
    pub(super) databases: Vec<DatabaseFile>,
    /// The tables whose rows the files lack.
    #[serde(default, skip_serializing_if = "TableFilter::is_empty")]
    pub(super) filter: TableFilter,
    /// How far the log was acknowledged, if the files hold more than that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) acknowledged: Option<Position>,
    /// How many pages this checkpoint's journal has, if the journal is still there.
    pub(super) journal_pages: u64,
}

impl StateFile for Manifest {
    const NAME: &str = "manifest";
    const VERSION: u32 = 2;
}

impl Manifest {
    pub fn position(&self) -> Position {
        self.lineage.tip().position
    }

    pub fn lineage(&self) -> &Lineage {
        &self.lineage
    }

    /// Whether the files lack the rows of some tables.
    pub fn is_filtered(&self) -> bool {
        !self.filter.is_empty()
    }

    /// The total size of the database files.
    pub fn size_bytes(&self) -> u64 {
        self.databases.iter().map(|file| u64::from(file.pages) * super::PAGE_BYTES as u64).sum()
    }

    pub(super) fn files_by_id(&self) -> BTreeMap<DatabaseId, &DatabaseFile> {
        self.databases.iter().map(|file| (file.id, file)).collect()
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct DatabaseFile {
    pub name: String,
    /// The name that the file keeps, if the database has been renamed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub first_name: Option<String>,
    pub id: DatabaseId,
    pub pages: PageNumber,
    /// The position of the checkpoint that last wrote the file. The trailer of its first page has it too.
    pub written: Position,
}

impl DatabaseFile {
    /// The file that holds `database` as of `position`.
    pub fn of(database: &Database, position: Position) -> DatabaseFile {
        let name = database.name.clone();
        let id = database.pages.id;
        let first_name = Some(database.first_name.clone()).filter(|first| *first != name);
        let pages = database.pages.extent_at(position).1;
        DatabaseFile { name, first_name, id, pages, written: position }
    }

    pub fn first_name(&self) -> &str {
        self.first_name.as_ref().unwrap_or(&self.name)
    }
}

/// The paths within one history's directory.
#[derive(Clone, Debug)]
pub(super) struct Layout(pub PathBuf);

impl Layout {
    pub fn root(&self) -> &Path {
        &self.0
    }

    pub fn log(&self) -> PathBuf {
        self.0.join("log")
    }

    pub fn journal(&self, checkpoint: Position) -> PathBuf {
        self.0.join(format!("journal-{checkpoint}"))
    }

    pub fn databases(&self) -> PathBuf {
        self.0.join("databases")
    }

    /// The id makes the file name unique, so the database's name need only be recognisable.
    pub fn database(&self, name: &str, id: DatabaseId) -> PathBuf {
        let plain =
            |character: char| if character.is_ascii_alphanumeric() { character } else { '_' };
        let name = super::staged_for(name).unwrap_or(name);
        let stem: String = name.chars().take(64).map(plain).collect();
        self.databases().join(format!("{stem}.{id}.sqlite"))
    }
}
