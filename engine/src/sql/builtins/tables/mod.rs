//! The system tables. Each is declared once, with its names, its right, and each column beside its value.

mod accounts;
mod described;
mod information;
mod lacking;
mod log_records;
mod replication;
mod server;

use crate::sql::schema::{Catalog, Origin};
pub(in crate::sql) use described::{Described, describe};
use std::collections::BTreeMap;

use crate::accounts::Privileges;
use crate::host::BoxFuture;
use crate::sql::Engine;
use crate::sql::caller::Caller;
use crate::sql::error::Result;
use crate::sql::schema::{Column, Table, TableName, same_name};
use crate::sql::syntax::tree::VariableScope;
use crate::sql::types::{Collation, DataType, Value};
use crate::store::{Scope, View};

const FAMILIES: [&[SystemTable]; 6] = [
    replication::TABLES,
    log_records::TABLES,
    information::TABLES,
    server::TABLES,
    accounts::TABLES,
    lacking::TABLES,
];

pub(in crate::sql) const INFORMATION_SCHEMA: &str = "information_schema";
/// The names that no database of a user can have.
const RESERVED_DATABASES: [&str; 3] = ["dolt_cluster", INFORMATION_SCHEMA, "understudy"];
/// A system database unless a user's database has its name.
const MYSQL: &str = "mysql";

pub(crate) fn is_reserved_database(name: &str) -> bool {
    RESERVED_DATABASES.iter().any(|reserved| same_name(reserved, name))
}

impl Engine {
    pub(in crate::sql) fn is_system_database(&self, name: &str) -> bool {
        is_reserved_database(name)
            || same_name(name, MYSQL) && self.store.latest().database(MYSQL).is_none()
    }
}

pub(in crate::sql) type SystemRow = Vec<Value<'static>>;

pub(in crate::sql) struct SystemTable {
    /// `database.table`. A table without a database is in each database of a cluster, unless a user's table
    /// there has its name.
    name: &'static str,
    /// The names that other servers give it, so that runbooks and alerts written for them keep working. One
    /// without a database means this table in whatever database it is given.
    aliases: &'static [&'static str],
    pub right: Right,
    /// It can be called as a function, whose arguments choose its rows.
    pub takes_arguments: bool,
    /// The scope of the variables that its rows show.
    pub variables: Option<VariableScope>,
    contents: Contents,
}

/// What reading a system table takes.
#[derive(Clone, Copy)]
pub(in crate::sql) enum Right {
    /// It shows each account only what that may see.
    Open,
    /// It shows no account and no rows of a database, so `SELECT ON *.*` or `SUPER` is enough.
    Monitor,
    Global(Privileges),
}

struct Contents {
    columns: &'static [(&'static str, Kind)],
    rows: for<'a> fn(Request<'a>) -> BoxFuture<'a, Result<Vec<SystemRow>>>,
}

/// The type of a column.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    /// The name of the database that the row is about. It ignores case, as the next three do.
    Schema,
    /// The name of the table that the row is about.
    Subject,
    Name,
    Text,
    /// A word from a fixed list. Its case counts.
    Keyword,
    /// Text that equals only itself.
    Exact,
    Bytes,
    Int,
    BigInt,
    Truth,
    Seconds,
    Micros,
}

/// Makes the [`Contents`] of a table that has a row for each turn of a loop. A column without a value is
/// NULL, and a table without a loop is empty.
macro_rules! contents {
    (@value) => { $crate::sql::types::Value::Null };
    (@value $value:expr) => { $crate::sql::types::Value::from($value).into_owned() };
    (|$request:pat_param| for $row:pat in $source:expr;
        $($name:ident: $kind:ident $(= $value:expr)?),+ $(,)?) => {
        super::Contents {
            columns: &[$((stringify!($name), super::Kind::$kind)),+],
            rows: |$request| Box::pin(async move {
                let mut rows = Vec::new();
                for $row in $source {
                    rows.push(vec![$(contents!(@value $($value)?)),+]);
                }
                Ok(rows)
            }),
        }
    };
    ($($name:ident: $kind:ident),+ $(,)?) => {
        super::Contents {
            columns: &[$((stringify!($name), super::Kind::$kind)),+],
            rows: super::no_rows,
        }
    };
}
use contents;

fn no_rows(_: Request<'_>) -> BoxFuture<'_, Result<Vec<SystemRow>>> {
    Box::pin(async { Ok(Vec::new()) })
}

/// The one database or table that a statement asks about. A system table may leave out the rows of others.
#[derive(Clone, Copy, Default)]
pub(in crate::sql) struct Only<'a> {
    pub database: Option<&'a str>,
    pub table: Option<&'a str>,
    /// That table, if it is a temporary one. Only `SHOW` sees those.
    pub temporary: Option<&'a [Described]>,
}

/// What the rows of a system table are made from.
pub(in crate::sql) struct Request<'a> {
    pub caller: Caller<'a>,
    pub view: &'a View,
    /// The database that the table was named in.
    pub database: &'a str,
    pub only: Only<'a>,
    pub arguments: &'a [Value<'a>],
    pub variables: BTreeMap<&'static str, String>,
    /// These two ask the binder about a view. The binder itself depends on the system tables.
    pub is_updatable: fn(&Catalog, &TableName) -> bool,
    pub tables_of_view: fn(&Origin, &str) -> Result<Vec<TableName>>,
}

impl Request<'_> {
    fn scope(&self) -> Scope<'_> {
        Scope { attached: &[], interrupt: self.caller.client.interrupt() }
    }
}

impl SystemTable {
    const fn new(name: &'static str, right: Right, contents: Contents) -> SystemTable {
        SystemTable { name, aliases: &[], right, takes_arguments: false, variables: None, contents }
    }

    const fn also(self, aliases: &'static [&'static str]) -> SystemTable {
        SystemTable { aliases, ..self }
    }

    fn all() -> impl Iterator<Item = &'static SystemTable> {
        FAMILIES.into_iter().flatten()
    }

    /// The tables of a system database, each with its name there.
    fn in_database(database: &str) -> impl Iterator<Item = (&'static str, &'static SystemTable)> {
        SystemTable::all().flat_map(move |table| {
            let names = [&table.name].into_iter().chain(table.aliases);
            let placed = names.filter_map(|name| name.split_once('.'));
            placed
                .filter(move |(own, _)| same_name(own, database))
                .map(move |(_, name)| (name, table))
        })
    }

    /// A table of a system database.
    pub fn named(name: &TableName) -> Option<&'static SystemTable> {
        let found = SystemTable::in_database(&name.database).find(|it| same_name(it.0, &name.name));
        found.map(|(_, table)| table)
    }

    /// The table that each database of a cluster has under this name.
    pub fn in_each_database(name: &str) -> Option<&'static SystemTable> {
        replication::TABLES.iter().find(|it| !it.name.contains('.') && same_name(it.name, name))
    }

    /// The `database.table` that an alias without a database stands for.
    pub fn with_bare_alias(name: &str) -> Option<&'static str> {
        let is_meant = |alias: &&str| !alias.contains('.') && same_name(alias, name);
        SystemTable::all().find(|it| it.aliases.iter().any(is_meant)).map(|it| it.name)
    }

    /// The columns that name the database and the table that a row is about.
    pub fn subject_columns(&self) -> [Vec<&'static str>; 2] {
        [Kind::Schema, Kind::Subject].map(|kind| {
            self.contents.columns.iter().filter(|it| it.1 == kind).map(|it| it.0).collect()
        })
    }

    pub fn definition(&self, name: &str) -> Table {
        let columns = self.contents.columns.iter().map(|(name, kind)| kind.column(name));
        Table { name: name.to_owned(), columns: columns.collect(), ..Table::default() }
    }

    pub async fn rows(&self, request: Request<'_>) -> Result<Vec<SystemRow>> {
        (self.contents.rows)(request).await
    }
}

impl Kind {
    fn column(self, name: &str) -> Column {
        let data_type = match self {
            Kind::Schema | Kind::Subject | Kind::Name | Kind::Keyword => DataType::Varchar(256),
            Kind::Text => DataType::Text("long"),
            Kind::Exact => DataType::Text(""),
            Kind::Bytes => DataType::Blob("long"),
            Kind::Int => DataType::Int { bytes: 4, unsigned: false },
            Kind::BigInt => DataType::BIGINT,
            Kind::Truth => DataType::Boolean,
            Kind::Seconds => DataType::DateTime(0),
            Kind::Micros => DataType::DateTime(6),
        };
        let collation = match self {
            Kind::Schema | Kind::Subject | Kind::Name | Kind::Text => Collation::NAMES,
            Kind::Keyword => Collation::UTF8MB4_BIN,
            _ => Collation::CODE_POINTS,
        };
        Column { name: name.to_owned(), data_type, collation, ..Column::default() }
    }
}

fn yes_or_no(is_so: bool) -> &'static str {
    if is_so { "YES" } else { "NO" }
}
