//! The rows in a set-aside history's database files.
//!
//! The history's log may not reach back to the fork: the size cap may have trimmed it, or the node may have
//! received the changes after the fork in a snapshot. Those changes are then only in the database files.

use std::ops::ControlFlow;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::changes::loggable;
use super::manifest::{Layout, Manifest};
use super::pages::Pages;
use super::set_aside::{ChangeRow, SetAsideHistory, to_json};
use super::sqlite::{Caller, PageView, quote};
use super::{SetAsideKind, Store, StoreContext, StoreError};
use crate::log::{FileError, Position, StateFile};

const TABLES: &str = "SELECT name FROM temp.pragma_table_list \
    WHERE schema = 'main' AND type IN ('table', 'virtual') AND name != 'sqlite_schema' ORDER BY name";

/// The definitions of tables at one position of a history.
#[derive(Serialize, Deserialize)]
pub(crate) struct Definitions {
    pub position: Position,
    /// For each ordinary table, its database, name and definition.
    pub tables: Vec<[String; 3]>,
}

impl StateFile for Definitions {
    const NAME: &str = "definitions";
    const VERSION: u32 = 1;
}

impl Definitions {
    /// Blocks.
    pub(super) fn read(
        context: &StoreContext,
        position: Position,
        databases: Databases,
    ) -> Result<Definitions, StoreError> {
        let mut tables = Vec::new();
        for (database, pages) in databases {
            let connection = context.connector.open(Some(&PageView::fixed(pages, position)))?;
            let sql = "SELECT name, sql FROM sqlite_schema WHERE type = 'table' AND rootpage > 0";
            let mut select = connection.enter(Caller::Store, None).prepare(sql)?;
            for table in
                select.query_map([], |row| Ok([database.clone(), row.get(0)?, row.get(1)?]))?
            {
                tables.push(table?);
            }
        }
        Ok(Definitions { position, tables })
    }
}

impl Store {
    /// The definitions of the history's tables. For a tail, they are those of the databases that it wrote to.
    pub async fn set_aside_definitions(
        &self,
        history: &SetAsideHistory,
    ) -> Result<Definitions, StoreError> {
        let context = self.context.clone();
        let layout = self.directory.layout(history.id);
        let kind = history.kind;
        let job = move || match kind {
            SetAsideKind::Whole => {
                let (position, databases) = open_databases(&context, &layout)?;
                Definitions::read(&context, position, databases)
            }
            SetAsideKind::Tail => Definitions::load(&*context.host.disk, layout.root())?
                .ok_or_else(|| FileError::damaged(layout.root(), "it has no definitions").into()),
        };
        self.context.host.blocking(job).await
    }

    /// Visits every row of every table, as of the history's end.
    pub(super) async fn read_rows(
        &self,
        history: &SetAsideHistory,
        visit: &mut impl FnMut(ChangeRow) -> ControlFlow<()>,
    ) -> Result<(), StoreError> {
        let context = self.context.clone();
        let layout = self.directory.layout(history.id);
        let (position, databases) =
            self.context.host.blocking(move || open_databases(&context, &layout)).await?;
        for (database, pages) in databases {
            let connection =
                self.context.connector.open(Some(&PageView::fixed(pages, position)))?;
            let sqlite = connection.enter(Caller::Store, None);
            let mut tables = sqlite.prepare(TABLES)?;
            for table in tables.query_map([], |row| row.get::<_, String>(0))? {
                let table = table?;
                let mut select = sqlite.prepare(&format!("SELECT * FROM {}", quote(&table)))?;
                let columns = select.column_count();
                let mut rows = select.raw_query();
                while let Some(row) = rows.next()? {
                    let values = (0..columns).map(|column| row.get_ref(column).map(loggable));
                    let change = ChangeRow {
                        position,
                        epoch: None,
                        time: history.time,
                        database: Some(database.clone()),
                        table: Some(table.clone()),
                        operation: "row",
                        before: None,
                        after: Some(to_json(values)?),
                    };
                    if visit(change).is_break() {
                        return Ok(());
                    }
                }
            }
        }
        Ok(())
    }
}

type Databases = Vec<(String, Arc<Pages>)>;

/// Opens the files for reading only. Blocks.
fn open_databases(
    context: &StoreContext,
    layout: &Layout,
) -> Result<(Position, Databases), FileError> {
    let disk = &*context.host.disk;
    let root = layout.root();
    let manifest = Manifest::load(disk, root)?;
    let manifest = manifest.ok_or_else(|| FileError::damaged(root, "it has no manifest"))?;
    let mut databases = Vec::new();
    for file in manifest.databases.iter().filter(|file| super::staged_for(&file.name).is_none()) {
        let path = layout.database(file.first_name(), file.id);
        let pool = context.pool.clone();
        let pages = Pages::open(file.id, path, pool, (file.written, file.pages))?;
        databases.push((file.name.clone(), Arc::new(pages)));
    }
    Ok((manifest.position(), databases))
}
