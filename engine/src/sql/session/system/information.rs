//! The rows of `information_schema` that describe databases and what is in them.

use std::collections::{BTreeMap, BTreeSet};

use super::{Only, SystemRow, definition, row};
use crate::sql::error::{Result, SqlError};
use crate::sql::schema::{Catalog, Column, Index, Object, ObjectKind, Table, TableName};
use crate::sql::session::Session;
use crate::sql::syntax::{Quoting, Source};
use crate::sql::system_tables::{self, is_system_database};
use crate::sql::types::{DataType, Value, quote_string};
use crate::store::{Scope, View};

const NULL: Value = Value::Null;

/// A table or a view.
#[derive(Default)]
struct Described {
    database: String,
    kind: &'static str,
    table: Table,
    indexes: Vec<Index>,

    next_key: Option<i64>,
    triggers: Vec<Object>,
}

/// A primary, unique or foreign key.
struct KeyConstraint {
    name: String,
    kind: &'static str,
    /// Each column, with the table and the column that it refers to.
    columns: Vec<(Option<String>, Option<String>, Option<String>)>,
}

pub(super) fn rows(
    view: &View,
    session: &Session,
    name: &str,
    only: Only,
) -> Result<Vec<SystemRow>> {
    let scope = session.scope(&[]);
    let stored: Vec<_> = match only.database {
        Some(name) => view.database(name).into_iter().collect(),
        None => view.databases().collect(),
    };
    let revealed = stored.into_iter().filter(|name| session.login.grants().reveal(name));
    let system = system_tables::names().filter_map(|name| Some(name.split_once('.')?.0));
    let databases: BTreeSet<&str> = revealed.chain(system).collect();
    let rows_of: fn(&Described) -> Result<Vec<SystemRow>> = match name {
        "schemata" => {
            return Ok(databases
                .iter()
                .map(|it| row!["def", *it, "utf8mb4", "utf8mb4_bin"])
                .collect());
        }
        "character_sets" => return Ok(vec![row!["utf8mb4", "utf8mb4_bin", "UTF-8 Unicode", 4i64]]),
        "collations" => {
            return Ok(vec![
                row!["utf8mb4_bin", "utf8mb4", 46i64, "Yes", "Yes", 1i64],
                row!["utf8mb4_general_ci", "utf8mb4", 45i64, "", "Yes", 1i64],
            ]);
        }
        "engines" => return Ok(vec![row!["SQLite", "DEFAULT", "Replicated", "YES", "NO", "YES"]]),
        // There are no tablespaces, but dump programs ask.
        "files" => return Ok(Vec::new()),
        "columns" => |it| {
            Ok(it
                .table
                .columns
                .iter()
                .zip(1..)
                .map(|(column, place)| it.column(column, place))
                .collect())
        },
        "partitions" => |it| Ok(it.partitions()),
        "statistics" => |it| Ok(it.statistics()),
        "key_column_usage" => {
            |it| Ok(it.keys().into_iter().flat_map(|key| it.key_columns(key)).collect())
        }
        "table_constraints" => |it| {
            let database = &*it.database;
            let table = &*it.table.name;
            Ok(it
                .keys()
                .into_iter()
                .map(|key| row![database, key.name, database, table, key.kind])
                .collect())
        },
        "triggers" => |it| it.triggers.iter().map(|trigger| it.trigger(trigger)).collect(),
        _ => |it| Ok(vec![it.summary()]),
    };
    let is_wanted =
        |database: &&str| only.database.is_none_or(|only| only.eq_ignore_ascii_case(database));
    let databases: Vec<_> = databases.into_iter().filter(is_wanted).collect();
    if let (Some(database), []) = (only.database, &databases[..]) {
        return Err(SqlError::unknown_database(database));
    }
    if only.table.is_none() {
        session.engine.host.tasks.step_aside();
    }
    let mut rows = Vec::new();
    for database in databases {
        if name == "triggers"
            && session.authorize_definition(ObjectKind::Trigger, database).is_err()
        {
            continue;
        }
        let mut all = describe(view, scope, database, only.table)?;
        if let (Some(table), []) = (only.table, &all[..]) {
            return Err(SqlError::unknown_table(database, table));
        }
        all.sort_by(|left, right| left.table.name.cmp(&right.table.name));
        for described in &all {
            rows.extend(rows_of(described)?);
        }
    }
    Ok(rows)
}

fn describe(
    view: &View,
    scope: Scope,
    database: &str,
    only: Option<&str>,
) -> Result<Vec<Described>> {
    let is_wanted = |name: &str| only.is_none_or(|only| only.eq_ignore_ascii_case(name));
    let blank = |kind, table| Described {
        database: database.to_owned(),
        kind,
        table,
        ..Described::default()
    };
    if is_system_database(database) {
        let names = system_tables::names()
            .filter_map(|name| name.strip_prefix(database)?.strip_prefix('.'));
        let system = |name: &str| {
            let table =
                definition(&TableName { database: database.to_owned(), name: name.to_owned() })?;
            Ok(blank("SYSTEM VIEW", Table { name: name.to_owned(), ..table }))
        };
        return names.filter(|name| is_wanted(name)).map(system).collect();
    }
    view.read(Some(database), scope, |connection| {
        let catalog = Catalog::new(connection, Some(database), &[]);
        let mut tables = Vec::new();
        // Indexes and triggers, by their table's name in lower case.
        let mut parts = BTreeMap::<_, Vec<_>>::new();
        for object in only.map_or_else(|| catalog.objects(), |table| catalog.objects_of(table))? {
            match object.kind {
                ObjectKind::Table | ObjectKind::View => tables.push(object),
                _ => parts.entry(object.table.to_ascii_lowercase()).or_default().push(object),
            }
        }
        let full_text =
            tables.iter().filter(|it| it.kind == ObjectKind::Table && !it.is_plain_table());
        let shadows = BTreeSet::from_iter(full_text.flat_map(|index| {
            ["_data", "_idx", "_content", "_docsize", "_config"].map(|it| index.name.clone() + it)
        }));
        let next_keys = catalog.next_keys(only)?;
        let mut all = Vec::new();
        for object in tables.into_iter().filter(|it| !shadows.contains(&it.name)) {
            let table = match catalog.table_of(&catalog.own(&object.name), &object) {
                // A view of a table that has been dropped is still listed.
                Err(_) if object.kind == ObjectKind::View && only.is_none() => {
                    Table { name: object.name.clone(), ..Table::default() }
                }
                table => table?,
            };
            let parts = parts.remove(&object.name.to_ascii_lowercase()).unwrap_or_default();
            let (triggers, indexes): (Vec<_>, Vec<_>) =
                parts.into_iter().partition(|part| part.kind == ObjectKind::Trigger);
            all.push(Described {
                indexes: indexes.into_iter().map(Object::into_index).collect::<Result<_>>()?,

                next_key: next_keys.get(&object.name).copied(),
                triggers,
                ..blank(if object.kind == ObjectKind::View { "VIEW" } else { "BASE TABLE" }, table)
            });
        }
        Ok(all)
    })
}

impl Described {
    fn summary(&self) -> SystemRow {
        let is_table = self.kind == "BASE TABLE";
        let engine = is_table.then_some("SQLite");
        let collation = is_table.then_some("utf8mb4_bin");
        let counts = self.table.columns.iter().any(|column| column.auto_increment);
        let next_key = self.next_key.or(counts.then_some(1));
        let mut row = row!["def", &*self.database, &*self.table.name, self.kind, engine];
        // Sizes and times are not kept.
        row.resize(13, NULL);
        let options = if self.table.partitioning.is_some() { "partitioned" } else { "" };
        row.extend(row![
            next_key,
            NULL,
            NULL,
            NULL,
            collation,
            NULL,
            options,
            &*self.table.comment
        ]);
        row
    }

    fn column(&self, column: &Column, place: i64) -> SystemRow {
        let leads = |index: &&Index| {
            index.columns[0].as_ref().is_some_and(|it| it.eq_ignore_ascii_case(&column.name))
        };
        let led: Vec<_> = self.indexes.iter().filter(leads).collect();
        let key = match led.first() {
            _ if self.table.is_in_key(column) => "PRI",
            None => "",
            _ if led.iter().any(|index| index.is_unique && index.columns.len() == 1) => "UNI",
            _ => "MUL",
        };
        let mut length = None;
        let mut precision = None;
        let mut scale = None;
        let mut fraction = None;
        match column.data_type {
            DataType::Char(it)
            | DataType::Varchar(it)
            | DataType::Binary(it)
            | DataType::Varbinary(it) => {
                length = Some(i64::from(it));
            }
            DataType::Decimal { precision: digits, scale: after } => {
                precision = Some(i64::from(digits));
                scale = Some(i64::from(after));
            }
            DataType::DateTime(it) | DataType::Timestamp(it) | DataType::Time(it) => {
                fraction = Some(i64::from(it))
            }
            _ => {}
        }
        let spelling = column.data_type.to_string();
        let collation = column.has_collation().then(|| column.collation.name());
        row![
            "def",
            &*self.database,
            &*self.table.name,
            &*column.name,
            place,
            column.shown_default(),
            if column.not_null { "NO" } else { "YES" },
            spelling.split(['(', ' ']).next(),
            length,
            precision,
            scale,
            fraction,
            collation.map(|_| "utf8mb4"),
            collation,
            &*spelling,
            key,
            column.extra(&self.table),
            "select,insert,update,references",
            &*column.comment,
            column.generated.as_ref().map(|it| it.formula.shown()).unwrap_or_default(),
        ]
    }

    /// As in MySQL, a table without partitions has one row of NULLs.
    fn partitions(&self) -> Vec<SystemRow> {
        let start = row!["def", &*self.database, &*self.table.name];
        let rests = match &self.table.partitioning {
            Some(all) => (all.partitions.iter().zip(1i64..))
                .map(|(it, place)| {
                    let method = all.method_name();
                    let key = &*all.key;
                    row![&*it.name, NULL, place, method, key, &*it.values, NULL, &*it.comment, NULL]
                })
                .collect(),
            None if self.kind == "BASE TABLE" => vec![vec![NULL; 9]],
            None => Vec::new(),
        };
        rests.into_iter().map(|rest| [start.clone(), rest].concat()).collect()
    }

    fn statistics(&self) -> Vec<SystemRow> {
        let primary: Vec<_> = self.table.primary_key.iter().cloned().map(Some).collect();
        let others =
            self.indexes.iter().map(|index| (&*index.name, index.is_unique, &index.columns));
        let mut rows = Vec::new();
        for (name, is_unique, columns) in [("PRIMARY", true, &primary)].into_iter().chain(others) {
            for (column, place) in columns.iter().zip(1i64..) {
                let known = column.as_ref().and_then(|column| self.table.column(column));
                let nullable = if known.is_some_and(|column| column.not_null) { "" } else { "YES" };
                rows.push(row![
                    &*self.database,
                    &*self.table.name,
                    !is_unique,
                    name,
                    place,
                    column.as_deref(),
                    "A",
                    NULL,
                    NULL,
                    NULL,
                    nullable,
                    "BTREE",
                    "",
                    "",
                ]);
            }
        }
        rows
    }

    fn keys(&self) -> Vec<KeyConstraint> {
        let mut keys = Vec::new();
        if !self.table.primary_key.is_empty() {
            let columns =
                self.table.primary_key.iter().map(|it| (Some(it.clone()), None, None)).collect();
            keys.push(KeyConstraint { name: "PRIMARY".to_owned(), kind: "PRIMARY KEY", columns });
        }
        for index in self.indexes.iter().filter(|index| index.is_unique) {
            let columns = index.columns.iter().map(|it| (it.clone(), None, None)).collect();
            keys.push(KeyConstraint { name: index.name.clone(), kind: "UNIQUE", columns });
        }
        keys
    }

    fn key_columns(&self, key: KeyConstraint) -> Vec<SystemRow> {
        let database = &*self.database;
        let table = &*self.table.name;
        let rows =
            key.columns.into_iter().zip(1i64..).map(|((column, parent, parent_column), place)| {
                let parent_database = parent.as_ref().map(|_| database);
                row![
                    database,
                    &*key.name,
                    database,
                    table,
                    column,
                    place,
                    parent_database,
                    parent,
                    parent_column
                ]
            });
        rows.collect()
    }

    fn trigger(&self, trigger: &Object) -> Result<SystemRow> {
        let source = Source::new(trigger.sql.clone().into(), Quoting::STORED)?;
        let mut cursor = source.cursor();
        let events = ["INSERT", "UPDATE", "DELETE"];
        cursor.skip_until(&["BEFORE", "AFTER", "INSTEAD OF", "INSERT", "UPDATE", "DELETE"]);
        let timing = cursor.eat_any(&["BEFORE", "AFTER", "INSTEAD OF"]).unwrap_or("BEFORE");
        let event = cursor.eat_any(&events);
        cursor.skip_until(&["BEGIN"]);
        let body = cursor.rest();
        let database = &*self.database;
        let body = cursor.requoted(body, quote_string);
        Ok(row![
            database,
            &*trigger.name,
            event,
            database,
            &*self.table.name,
            body,
            timing,
            NULL,
            "",
            "",
            "utf8mb4",
            "utf8mb4_bin",
            "utf8mb4_bin"
        ])
    }
}
