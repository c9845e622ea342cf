//! Reads the definitions that `information_schema` shows, of the databases that the account may see.

use std::collections::{BTreeMap, BTreeSet};

use super::{MYSQL, RESERVED_DATABASES, Request, SystemTable};
use crate::sql::error::Result;
use crate::sql::schema::{
    Catalog, ForeignKey, Index, KeyPart, Object, ObjectKind, PRIMARY, StoredTrigger, StoredView,
    Table, same_name,
};
use crate::sql::types::Collation;

/// The endings of the tables in which FTS5 keeps an index.
const SHADOW_SUFFIXES: [&str; 5] = ["_data", "_idx", "_content", "_docsize", "_config"];

/// A table or a view.
#[derive(Clone, Default)]
pub(in crate::sql) struct Described {
    pub database: String,
    pub is_system: bool,
    pub table: Table,
    pub view: Option<StoredView>,
    /// In MySQL's order.
    pub keys: Vec<Index>,
    pub next_key: Option<i64>,
    /// In SQLite's order.
    triggers: Vec<Object>,
}

/// A primary, unique or foreign key.
pub(super) struct KeyConstraint {
    pub database: String,
    pub table: String,
    pub name: String,
    pub columns: Vec<String>,
    pub parent: Option<ParentKey>,
}

pub(super) struct ParentKey {
    pub database: String,
    /// Its columns are filled in where the definition leaves them to the parent's primary key.
    pub foreign_key: ForeignKey,
    /// The name of the parent's key, if that exists.
    pub name: Option<String>,
}

impl Described {
    pub fn is_base_table(&self) -> bool {
        !self.is_system && self.view.is_none()
    }

    /// Each trigger, with its place among those of the same timing and event.
    pub fn triggers(&self) -> Result<Vec<(i64, StoredTrigger)>> {
        let mut counts = BTreeMap::new();
        // SQLite fires the newest first.
        let numbered = self.triggers.iter().rev().map(|object| {
            let trigger = StoredTrigger::read(object)?;
            let count = counts.entry((trigger.head.timing, trigger.head.event)).or_insert(0);
            *count += 1;
            Ok((*count, trigger))
        });
        numbered.collect()
    }
}

impl Request<'_> {
    /// In order of their names.
    pub(super) fn databases(&self) -> BTreeSet<&str> {
        let stored: Vec<_> = match self.only.database {
            Some(name) => self.view.database(name).into_iter().collect(),
            None => self.view.databases().collect(),
        };
        let mysql = Some(MYSQL).filter(|_| self.view.database(MYSQL).is_none());
        let grants = self.caller.login.grants();
        let revealed = stored.into_iter().chain(mysql).filter(|name| grants.reveal(name));
        let is_wanted = |name: &&str| self.only.database.is_none_or(|only| same_name(only, name));
        revealed.chain(RESERVED_DATABASES).filter(is_wanted).collect()
    }

    fn with_catalog<T>(
        &self,
        database: &str,
        look: impl FnOnce(&Catalog) -> Result<T>,
    ) -> Result<T> {
        self.view.read(Some(database), self.scope(), |connection| {
            look(&Catalog::new(connection, Some(database), &[]))
        })
    }

    pub(super) fn collation_of(&self, database: &str) -> Result<Collation> {
        match self.view.database(database) {
            Some(_) => self.with_catalog(database, |catalog| catalog.default_collation()),
            None => Ok(Collation::SYSTEM),
        }
    }

    pub(super) fn is_updatable(&self, view: &Described) -> bool {
        let test =
            |catalog: &Catalog| Ok((self.is_updatable)(catalog, &catalog.own(&view.table.name)));
        self.with_catalog(&view.database, test).unwrap_or(false)
    }

    pub(super) fn tables(&self) -> Result<Vec<Described>> {
        if let Some(temporary) = self.only.temporary {
            return Ok(temporary.to_vec());
        }
        if self.only.table.is_none() || self.only.database.is_none() {
            self.caller.engine.host.tasks.step_aside();
        }
        let mut all = Vec::new();
        for database in self.databases() {
            all.extend(self.tables_of(database, self.only.table)?);
        }
        Ok(all)
    }

    fn tables_of(&self, database: &str, only: Option<&str>) -> Result<Vec<Described>> {
        let mut tables = if self.view.database(database).is_some() {
            self.with_catalog(database, |catalog| describe(catalog, database, only))?
        } else {
            let all = SystemTable::in_database(database);
            let wanted = all.filter(|(name, _)| only.is_none_or(|only| same_name(only, name)));
            let described = wanted.map(|(name, table)| Described {
                database: database.to_owned(),
                is_system: true,
                table: table.definition(name),
                ..Described::default()
            });
            described.collect()
        };
        tables.sort_by(|left, right| left.table.name.cmp(&right.table.name));
        Ok(tables)
    }

    pub(super) fn key_constraints(&self) -> Result<Vec<KeyConstraint>> {
        let tables = self.tables()?;
        let place = |database: &str, table: &str| (database.to_owned(), table.to_ascii_lowercase());
        let mut known_keys: BTreeMap<_, _> = tables
            .iter()
            .map(|it| (place(&it.database, &it.table.name), it.keys.clone()))
            .collect();
        let mut constraints = Vec::new();
        for Described { database, table, keys, .. } in &tables {
            let constraint = |name: &String, columns, parent| KeyConstraint {
                database: database.clone(),
                table: table.name.clone(),
                name: name.clone(),
                columns,
                parent,
            };
            let mut unique = Vec::from_iter(keys.iter().filter(|key| key.is_unique));
            unique.sort_by_key(|key| key.name.to_ascii_lowercase());
            constraints
                .extend(unique.iter().map(|key| constraint(&key.name, columns_of(key), None)));
            let mut foreign_keys = Vec::from_iter(&table.foreign_keys);
            foreign_keys.sort_by_key(|key| key.name.to_ascii_lowercase());
            for key in foreign_keys {
                let database = key.target.table.database.as_ref().unwrap_or(database);
                let parent = place(database, &key.target.table.name);
                if !known_keys.contains_key(&parent) {
                    let found = self.tables_of(database, Some(&parent.1))?.pop();
                    known_keys.insert(parent.clone(), found.unwrap_or_default().keys);
                }
                let parent = parent_key(key, database, &known_keys[&parent]);
                constraints.push(constraint(&key.name, key.columns.clone(), Some(parent)));
            }
        }
        Ok(constraints)
    }
}

fn columns_of(key: &Index) -> Vec<String> {
    key.parts.iter().filter_map(KeyPart::column).map(str::to_owned).collect()
}

fn parent_key(foreign_key: &ForeignKey, database: &str, parent_keys: &[Index]) -> ParentKey {
    let mut foreign_key = foreign_key.clone();
    let columns = &mut foreign_key.target.columns;
    let is_meant = |key: &&Index| match columns.is_empty() {
        true => key.name == PRIMARY,
        false => key.starts_with(columns),
    };
    let key = parent_keys.iter().find(is_meant);
    if columns.is_empty() {
        *columns = key.map(columns_of).unwrap_or_default();
    }
    ParentKey { database: database.to_owned(), foreign_key, name: key.map(|key| key.name.clone()) }
}

pub(in crate::sql) fn describe(
    catalog: &Catalog,
    database: &str,
    only: Option<&str>,
) -> Result<Vec<Described>> {
    let mut tables = Vec::new();
    // Indexes and triggers, by their table's name in lower case.
    let mut parts = BTreeMap::<_, Vec<_>>::new();
    for object in only.map_or_else(|| catalog.objects(), |table| catalog.objects_of(table))? {
        match object.kind {
            ObjectKind::Table | ObjectKind::View => tables.push(object),
            _ => parts.entry(object.table.to_ascii_lowercase()).or_default().push(object),
        }
    }
    let next_keys = catalog.next_keys(only)?;
    let mut all = Vec::new();
    for object in tables {
        if is_shadow(catalog, &object.name)? {
            continue;
        }
        let is_view = object.kind == ObjectKind::View;
        let table = match catalog.table_of(&catalog.own(&object.name), &object) {
            // A view of a table that has been dropped is still listed.
            Err(_) if is_view => Table { name: object.name.clone(), is_view, ..Table::default() },
            table => table?,
        };
        let parts = parts.remove(&object.name.to_ascii_lowercase()).unwrap_or_default();
        let (triggers, indexes): (Vec<_>, Vec<_>) =
            parts.into_iter().partition(|part| part.kind == ObjectKind::Trigger);
        let indexes = indexes.into_iter().map(Object::into_index).collect::<Result<Vec<_>>>()?;
        let counts = table.columns.iter().any(|column| table.shows_auto_increment(column));
        all.push(Described {
            database: database.to_owned(),
            is_system: false,
            view: is_view.then(|| StoredView::read(&object)).transpose()?,
            keys: table.keys(&indexes),
            next_key: counts.then(|| next_keys.get(&object.name).copied().unwrap_or(1)),
            triggers,
            table,
        });
    }
    Ok(all)
}

fn is_shadow(catalog: &Catalog, name: &str) -> Result<bool> {
    let Some(owner) = SHADOW_SUFFIXES.iter().find_map(|suffix| name.strip_suffix(suffix)) else {
        return Ok(false);
    };
    let owner = catalog.object(&catalog.own(owner), false)?;
    Ok(owner.is_some_and(|it| it.kind == ObjectKind::Table && !it.is_plain_table()))
}
