//! The definitions of tables: in the history that won, and as each lost record knew them.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::log::{Body, Change, Position};
use crate::sql::error::Result;
use crate::sql::schema::{Catalog, Column, Index, Object, ObjectKind, Table};
use crate::sql::syntax::definition::stored_text::content_table;
use crate::sql::types::DataType;
use crate::store::{Interrupt, Scope, SetAsideHistory, Store, StoreError, View};

/// A database and a table, in lower case.
pub(super) type Name = (String, String);

pub(super) fn name(database: &str, table: &str) -> Name {
    (database.to_ascii_lowercase(), table.to_ascii_lowercase())
}

/// A table of the history that won.
pub(super) struct CurrentTable {
    pub table: Arc<Table>,
    pub has_triggers: bool,
    /// The columns of each unique index.
    pub unique: Vec<Vec<String>>,
    /// For a full-text index that stores no text itself, the table that stores it. The name is empty if no
    /// table does.
    pub content: Option<String>,
    pub is_full_text: bool,
}

pub(super) struct ForeignKey {
    pub child: String,
    pub columns: Vec<String>,
    pub parent: String,
    pub parent_columns: Vec<String>,
}

#[derive(Default)]
pub(super) struct DatabaseSchema {
    /// By name in lower case.
    pub tables: BTreeMap<String, CurrentTable>,
    pub foreign_keys: Vec<ForeignKey>,
    /// By stored name.
    pub full_text_keys: BTreeMap<String, Index>,
}

pub(super) struct Schemas {
    winner: View,
    interrupt: Interrupt,
    present: BTreeMap<String, Arc<DatabaseSchema>>,
    /// The table definitions in the lost history's database files. Empty unless those files are at the
    /// history's last position.
    at_end: BTreeMap<Name, String>,
    /// For each database, the lost statements that may have changed a table's columns.
    statements: BTreeMap<String, Vec<(Position, String)>>,
    /// A cache for [`Schemas::lost`]: each table's definition, and the position before which it is valid.
    known: BTreeMap<Name, (Position, Option<Arc<Table>>)>,
}

impl Schemas {
    pub async fn load(store: &Store, history: &SetAsideHistory) -> Result<Schemas> {
        let stored = store.set_aside_definitions(history).await?;
        let definitions = stored.tables.into_iter().filter(|_| stored.position == history.end);
        let mut statements = BTreeMap::<_, Vec<_>>::new();
        let mut reader = store.set_aside_log(history).await?;
        loop {
            let records = reader.read(history.end).await.map_err(StoreError::from)?;
            for record in &records {
                let Ok(Body::Transaction { database, changes }) = Body::decode(&record.body) else {
                    continue;
                };
                for change in changes.iter() {
                    if let Ok(Change::Schema { sql }) = change
                        && !sql
                            .split(' ')
                            .take(3)
                            .any(|it| ["INDEX", "TRIGGER", "VIEW"].contains(&it))
                    {
                        let all = statements.entry(database.to_ascii_lowercase()).or_default();
                        all.push((record.position, sql.to_owned()));
                    }
                }
            }
            if records.is_empty() {
                break;
            }
        }
        Ok(Schemas {
            winner: store.view().await,
            interrupt: Interrupt::default(),
            present: BTreeMap::new(),
            at_end: definitions
                .map(|[database, table, sql]| (name(&database, &table), sql))
                .collect(),
            statements,
            known: BTreeMap::new(),
        })
    }

    /// Reads the winner's database.
    pub fn read<T>(
        &self,
        database: &str,
        work: impl FnOnce(&rusqlite::Connection) -> Result<T>,
    ) -> Result<T> {
        self.winner.read(Some(database), Scope { attached: &[], interrupt: &self.interrupt }, work)
    }

    pub fn has_database(&self, database: &str) -> bool {
        self.winner.database(database).is_some()
    }

    /// The schema of `database` in the history that won. It has no tables if the winner lacks the database.
    pub fn present(&mut self, database: &str) -> Result<Arc<DatabaseSchema>> {
        let key = database.to_ascii_lowercase();
        if !self.present.contains_key(&key) && self.has_database(database) {
            let found =
                self.read(database, |sqlite| describe(&Catalog::new(sqlite, Some(database), &[])))?;
            self.present.insert(key.clone(), Arc::new(found));
        }
        Ok(self.present.get(&key).cloned().unwrap_or_default())
    }

    /// The definition that `table` had when the lost record at `position` was written, if that can be known.
    /// Positions must not go back from one call to the next.
    pub fn lost(
        &mut self,
        database: &str,
        table: &str,
        position: Position,
    ) -> Result<Option<Arc<Table>>> {
        let key = name(database, table);
        if let Some((_, known)) = self.known.get(&key).filter(|(until, _)| position < *until) {
            return Ok(known.clone());
        }
        let present = self.present(database)?.tables.get(&key.1).map(|it| it.table.clone());
        let quoted = ['`', '"'].map(|quote| format!("{quote}{}{quote}", key.1));
        let names_it = |(_, sql): &&(Position, String)| {
            // The creation of another table may refer to this one, and changes nothing in it.
            let subject = if sql.starts_with("CREATE") { sql.split(" (").next() } else { None };
            quoted.iter().any(|it| subject.unwrap_or(sql).to_ascii_lowercase().contains(it))
        };
        let statements = self.statements.get(&key.0).into_iter().flatten().filter(names_it);
        let (earlier, later): (Vec<_>, Vec<_>) = statements.partition(|(at, _)| *at <= position);
        let created =
            earlier.last().map(|(_, sql)| sql).filter(|sql| sql.starts_with("CREATE TABLE"));
        let found = match self.at_end.get(&key).filter(|_| later.is_empty()).or(created) {
            Some(sql) => Some(Arc::new(Table::stored(table, sql)?)),
            None => present.filter(|_| earlier.is_empty()),
        };
        self.known.insert(key, (later.first().map_or(Position::MAX, |(at, _)| *at), found.clone()));
        Ok(found)
    }
}

fn describe(catalog: &Catalog) -> Result<DatabaseSchema> {
    let mut database = DatabaseSchema::default();
    let (tables, parts): (Vec<_>, Vec<_>) =
        catalog.objects()?.into_iter().partition(|object| object.kind == ObjectKind::Table);
    for object in &tables {
        let mut table = catalog.table_of(&catalog.own(&object.name), object)?;
        let is_full_text = !object.is_plain_table();
        if is_full_text {
            let rowid =
                Column { name: "rowid".into(), data_type: DataType::Integer, ..Column::default() };
            table.primary_key = vec![rowid.name.clone()];
            table.columns.insert(0, rowid);
        }
        let table = Arc::new(table);
        let content = content_table(&object.sql);
        let present =
            CurrentTable { table, has_triggers: false, unique: Vec::new(), content, is_full_text };
        database.tables.insert(object.name.to_ascii_lowercase(), present);
    }
    for Object { table, .. } in parts.iter().filter(|part| part.kind == ObjectKind::Trigger) {
        database.tables.entry(table.to_ascii_lowercase()).and_modify(|it| it.has_triggers = true);
    }
    for index in catalog.indexes(&catalog.own(""))?.into_iter().filter(|it| it.is_fulltext) {
        database.full_text_keys.insert(index.stored_name.clone(), index);
    }
    for object in tables.iter().filter(|object| object.is_plain_table()) {
        let unique = unique_keys(catalog.connection, &object.name)?;
        database.tables.entry(object.name.to_ascii_lowercase()).and_modify(|it| it.unique = unique);
        for key in catalog.references(&object.name)?.chunk_by(|a, b| a.key_number == b.key_number) {
            let Some(parent) = database.tables.get(&key[0].parent.to_ascii_lowercase()) else {
                continue;
            };
            let named = key.iter().map(|part| part.parent_column.clone()).collect::<Option<_>>();
            database.foreign_keys.push(ForeignKey {
                child: object.name.clone(),
                columns: key.iter().map(|part| part.column.clone()).collect(),
                parent: parent.table.name.clone(),
                parent_columns: named.unwrap_or_else(|| parent.table.primary_key.clone()),
            });
        }
    }
    Ok(database)
}

/// The columns of each unique index of `table`. Partial indexes and indexes on expressions are left out, for
/// the primary to check when the statements run.
fn unique_keys(sqlite: &rusqlite::Connection, table: &str) -> Result<Vec<Vec<String>>> {
    let mut select = sqlite.prepare_cached(
        "SELECT list.name, part.name
         FROM temp.pragma_index_list(?1, 'main') AS list, temp.pragma_index_info(list.name, 'main') AS part
         WHERE list.`unique` AND NOT list.partial AND list.origin != 'pk'",
    )?;
    let parts = select.query_map([table], |row| <(String, Option<String>)>::try_from(row))?;
    let parts = parts.collect::<rusqlite::Result<Vec<_>>>()?;
    let indexes = parts.chunk_by(|one, other| one.0 == other.0);
    Ok(indexes
        .filter_map(|index| index.iter().map(|(_, column)| column.clone()).collect())
        .collect())
}
