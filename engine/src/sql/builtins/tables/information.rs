//! The tables of `information_schema` that describe databases and what is in them.
//!
//! Sizes, row counts and times are not kept, so they are NULL. Nor are definers, which are empty.

use std::collections::BTreeSet;

use super::described::{Described, KeyConstraint};
use super::{Request, Right, SystemTable, contents, yes_or_no};
use crate::accounts::Privileges;
use crate::sql::error::Result;
use crate::sql::schema::{Column, Formula, Index, ObjectKind, StoredTrigger, same_name};
use crate::sql::types::{Collation, DataType};

pub(super) const CATALOG: &str = "def";

pub(super) const TABLES: &[SystemTable] = &[
    SystemTable::new(
        "information_schema.SCHEMATA",
        Right::Open,
        contents! {
            |request| for (name, collation) in schemata(&request)?;
            CATALOG_NAME: Name = CATALOG,
            SCHEMA_NAME: Schema = name,
            DEFAULT_CHARACTER_SET_NAME: Name = collation.charset_name(),
            DEFAULT_COLLATION_NAME: Name = collation.name(),
            SQL_PATH: Name,
            DEFAULT_ENCRYPTION: Keyword = "NO",
        },
    ),
    SystemTable::new(
        "information_schema.TABLES",
        Right::Open,
        contents! {
            |request| for it in request.tables()?;
            TABLE_CATALOG: Name = CATALOG,
            TABLE_SCHEMA: Schema = &*it.database,
            TABLE_NAME: Subject = &*it.table.name,
            TABLE_TYPE: Keyword = match it.view {
                Some(_) => "VIEW",
                None if it.is_system => "SYSTEM VIEW",
                None => "BASE TABLE",
            },
            ENGINE: Name = it.is_base_table().then_some("InnoDB"),
            VERSION: Int = it.view.is_none().then_some(10i64),
            ROW_FORMAT: Keyword = it.is_base_table().then_some("Dynamic"),
            TABLE_ROWS: BigInt, AVG_ROW_LENGTH: BigInt, DATA_LENGTH: BigInt, MAX_DATA_LENGTH: BigInt,
            INDEX_LENGTH: BigInt, DATA_FREE: BigInt,
            AUTO_INCREMENT: BigInt = it.next_key,
            CREATE_TIME: Seconds, UPDATE_TIME: Seconds, CHECK_TIME: Seconds,
            TABLE_COLLATION: Name = it.is_base_table().then(|| it.table.shown_collation().name()),
            CHECKSUM: BigInt,
            CREATE_OPTIONS: Name = match it.table.partitioning {
                Some(_) => Some("partitioned"),
                None => it.view.is_none().then_some(""),
            },
            TABLE_COMMENT: Text = if it.view.is_some() { "VIEW" } else { &it.table.comment },
        },
    ),
    SystemTable::new(
        "information_schema.COLUMNS",
        Right::Open,
        contents! {
            |request| for (it, place, column) in each(&request.tables()?, |it| &it.table.columns);
            TABLE_CATALOG: Name = CATALOG,
            TABLE_SCHEMA: Schema = &*it.database,
            TABLE_NAME: Subject = &*it.table.name,
            COLUMN_NAME: Name = &*column.name,
            ORDINAL_POSITION: Int = place,
            COLUMN_DEFAULT: Exact = column.shown_default(),
            IS_NULLABLE: Name = yes_or_no(!column.not_null && !it.table.is_rowid(column)),
            DATA_TYPE: Exact = column.shown_type().split(['(', ' ']).next(),
            CHARACTER_MAXIMUM_LENGTH: BigInt = lengths(column).map(|(characters, _)| characters),
            CHARACTER_OCTET_LENGTH: BigInt = lengths(column).map(|(_, bytes)| bytes),
            NUMERIC_PRECISION: BigInt = digits(&column.data_type).map(|(precision, _)| precision),
            NUMERIC_SCALE: BigInt = digits(&column.data_type).and_then(|(_, scale)| scale),
            DATETIME_PRECISION: Int = (column.data_type.is_temporal() && column.data_type != DataType::Date)
                .then(|| i64::from(column.data_type.fraction_digits())),
            CHARACTER_SET_NAME: Name = column.has_collation().then(|| column.collation.charset_name()),
            COLLATION_NAME: Name = column.has_collation().then(|| column.collation.name()),
            COLUMN_TYPE: Exact = column.shown_type(),
            COLUMN_KEY: Keyword = column_key(it, column),
            EXTRA: Name = column.extra(&it.table),
            PRIVILEGES: Name = column_privileges(&request, it),
            COLUMN_COMMENT: Exact = &*column.comment,
            GENERATION_EXPRESSION: Exact = column.generated.as_ref().map_or(String::new(), |it| it.formula.shown()),
            SRS_ID: Int,
        },
    ),
    SystemTable::new(
        "information_schema.STATISTICS",
        Right::Open,
        contents! {
            |request| for (it, key, (part, place)) in each(&request.tables()?, |it| &it.keys)
                .flat_map(|(it, _, key)| key.parts.iter().zip(1i64..).map(move |part| (it, key, part)));
            TABLE_CATALOG: Name = CATALOG,
            TABLE_SCHEMA: Schema = &*it.database,
            TABLE_NAME: Subject = &*it.table.name,
            NON_UNIQUE: Int = !key.is_unique,
            INDEX_SCHEMA: Schema = &*it.database,
            INDEX_NAME: Name = &*key.name,
            SEQ_IN_INDEX: Int = place,
            COLUMN_NAME: Name = part.column(),
            COLLATION: Name = (!key.is_fulltext).then_some(if part.descending { "D" } else { "A" }),
            CARDINALITY: BigInt,
            SUB_PART: BigInt = part.prefix().map(i64::from),
            PACKED: Name,
            NULLABLE: Name = if it.table.refuses_null(part) { "" } else { "YES" },
            INDEX_TYPE: Keyword = if key.is_fulltext { "FULLTEXT" } else { "BTREE" },
            COMMENT: Name = "",
            INDEX_COMMENT: Exact = &*key.comment,
            IS_VISIBLE: Name = yes_or_no(!key.is_invisible),
            EXPRESSION: Exact = part.formula().map(Formula::shown),
        },
    ),
    SystemTable::new(
        "information_schema.KEY_COLUMN_USAGE",
        Right::Open,
        contents! {
            |request| for (key, place, column) in each(&request.key_constraints()?, |it| &it.columns);
            CONSTRAINT_CATALOG: Name = CATALOG,
            CONSTRAINT_SCHEMA: Schema = &*key.database,
            CONSTRAINT_NAME: Name = &*key.name,
            TABLE_CATALOG: Name = CATALOG,
            TABLE_SCHEMA: Schema = &*key.database,
            TABLE_NAME: Subject = &*key.table,
            COLUMN_NAME: Name = &**column,
            ORDINAL_POSITION: Int = place,
            POSITION_IN_UNIQUE_CONSTRAINT: Int = key.parent.as_ref().map(|_| place),
            REFERENCED_TABLE_SCHEMA: Schema = key.parent.as_ref().map(|it| &*it.database),
            REFERENCED_TABLE_NAME: Name = key.parent.as_ref().map(|it| &*it.foreign_key.target.table.name),
            REFERENCED_COLUMN_NAME: Name = referenced_column(key, place),
        },
    ),
    SystemTable::new(
        "information_schema.TABLE_CONSTRAINTS",
        Right::Open,
        contents! {
            |request| for (it, (name, kind, is_enforced)) in request.tables()?.iter()
                .flat_map(|it| constraints(it).into_iter().map(move |constraint| (it, constraint)));
            CONSTRAINT_CATALOG: Name = CATALOG,
            CONSTRAINT_SCHEMA: Schema = &*it.database,
            CONSTRAINT_NAME: Name = name,
            TABLE_SCHEMA: Schema = &*it.database,
            TABLE_NAME: Subject = &*it.table.name,
            CONSTRAINT_TYPE: Keyword = kind,
            ENFORCED: Keyword = yes_or_no(is_enforced),
        },
    ),
    SystemTable::new(
        "information_schema.REFERENTIAL_CONSTRAINTS",
        Right::Open,
        contents! {
            |request| for (key, _, parent) in each(&request.key_constraints()?, |it| &it.parent);
            CONSTRAINT_CATALOG: Name = CATALOG,
            CONSTRAINT_SCHEMA: Schema = &*key.database,
            CONSTRAINT_NAME: Name = &*key.name,
            UNIQUE_CONSTRAINT_CATALOG: Name = CATALOG,
            UNIQUE_CONSTRAINT_SCHEMA: Schema = &*parent.database,
            UNIQUE_CONSTRAINT_NAME: Name = parent.name.as_deref(),
            MATCH_OPTION: Keyword = "NONE",
            UPDATE_RULE: Keyword = parent.foreign_key.target.on_update,
            DELETE_RULE: Keyword = parent.foreign_key.target.on_delete,
            TABLE_NAME: Subject = &*key.table,
            REFERENCED_TABLE_NAME: Name = &*parent.foreign_key.target.table.name,
        },
    ),
    SystemTable::new(
        "information_schema.CHECK_CONSTRAINTS",
        Right::Open,
        contents! {
            |request| for (it, _, check) in each(&request.tables()?, |it| &it.table.checks);
            CONSTRAINT_CATALOG: Name = CATALOG,
            CONSTRAINT_SCHEMA: Schema = &*it.database,
            CONSTRAINT_NAME: Name = &*check.name,
            CHECK_CLAUSE: Exact = check.condition.shown(),
        },
    ),
    SystemTable::new(
        "information_schema.VIEWS",
        Right::Open,
        contents! {
            |request| for (it, _, view) in each(&request.tables()?, |it| &it.view);
            TABLE_CATALOG: Name = CATALOG,
            TABLE_SCHEMA: Schema = &*it.database,
            TABLE_NAME: Subject = &*view.name,
            VIEW_DEFINITION: Exact = match request.caller.login.require_definition(ObjectKind::View, &it.database) {
                Ok(()) => view.shown_query(),
                Err(_) => String::new(),
            },
            CHECK_OPTION: Keyword = "NONE",
            IS_UPDATABLE: Keyword = yes_or_no(request.is_updatable(it)),
            DEFINER: Name = "",
            SECURITY_TYPE: Keyword = view.security(),
            CHARACTER_SET_CLIENT: Name = "utf8mb4",
            COLLATION_CONNECTION: Name = view.shown_connection().name(),
        },
    ),
    SystemTable::new(
        "information_schema.VIEW_TABLE_USAGE",
        Right::Open,
        contents! {
            |request| for (it, _, table) in each(&request.tables()?, |it| tables_read(&request, it));
            VIEW_CATALOG: Name = CATALOG,
            VIEW_SCHEMA: Schema = &*it.database,
            VIEW_NAME: Subject = &*it.table.name,
            TABLE_CATALOG: Name = CATALOG,
            TABLE_SCHEMA: Schema = &*it.database,
            TABLE_NAME: Name = table,
        },
    ),
    SystemTable::new(
        "information_schema.TRIGGERS",
        Right::Open,
        contents! {
            |request| for (database, collation, place, trigger) in triggers(&request)?;
            TRIGGER_CATALOG: Name = CATALOG,
            TRIGGER_SCHEMA: Schema = &*database,
            TRIGGER_NAME: Name = &*trigger.name,
            EVENT_MANIPULATION: Keyword = trigger.head.event,
            EVENT_OBJECT_CATALOG: Name = CATALOG,
            EVENT_OBJECT_SCHEMA: Schema = &*database,
            EVENT_OBJECT_TABLE: Subject = &*trigger.head.table.name,
            ACTION_ORDER: Int = place,
            ACTION_CONDITION: Text,
            ACTION_STATEMENT: Exact = trigger.shown_body()?,
            ACTION_ORIENTATION: Name = "ROW",
            ACTION_TIMING: Keyword = trigger.head.timing,
            ACTION_REFERENCE_OLD_TABLE: Name, ACTION_REFERENCE_NEW_TABLE: Name,
            ACTION_REFERENCE_OLD_ROW: Name = "OLD",
            ACTION_REFERENCE_NEW_ROW: Name = "NEW",
            CREATED: Seconds,
            SQL_MODE: Text = trigger.shown_mode(),
            DEFINER: Name = "",
            CHARACTER_SET_CLIENT: Name = "utf8mb4",
            COLLATION_CONNECTION: Name = trigger.shown_connection().name(),
            DATABASE_COLLATION: Name = collation.name(),
        },
    ),
    // As in MySQL, a table without partitions has one row of NULLs.
    SystemTable::new(
        "information_schema.PARTITIONS",
        Right::Open,
        contents! {
            |request| for (it, place, partition) in each(&request.tables()?, |it| match &it.table.partitioning {
                Some(all) => all.partitions.iter().map(|one| Some((all, one))).collect(),
                None => vec![None],
            });
            TABLE_CATALOG: Name = CATALOG,
            TABLE_SCHEMA: Schema = &*it.database,
            TABLE_NAME: Subject = &*it.table.name,
            PARTITION_NAME: Name = partition.map(|(_, one)| &*one.name),
            SUBPARTITION_NAME: Name,
            PARTITION_ORDINAL_POSITION: Int = partition.map(|_| place),
            SUBPARTITION_ORDINAL_POSITION: Int,
            PARTITION_METHOD: Name = partition.map(|(all, _)| all.method_name()),
            SUBPARTITION_METHOD: Name,
            PARTITION_EXPRESSION: Text = partition.map(|(all, _)| all.shown_key()),
            SUBPARTITION_EXPRESSION: Text,
            PARTITION_DESCRIPTION: Text = partition.map(|(_, one)| &*one.values),
            TABLE_ROWS: BigInt, AVG_ROW_LENGTH: BigInt, DATA_LENGTH: BigInt, MAX_DATA_LENGTH: BigInt,
            INDEX_LENGTH: BigInt, DATA_FREE: BigInt, CREATE_TIME: Seconds, UPDATE_TIME: Seconds,
            CHECK_TIME: Seconds, CHECKSUM: BigInt,
            PARTITION_COMMENT: Text = partition.map_or("", |(_, one)| &one.comment),
            NODEGROUP: Name = partition.map_or("", |_| "default"),
            TABLESPACE_NAME: Name,
        },
    ),
];

/// Each part of each owner, with its place there, counted from 1.
fn each<'a, T, I: IntoIterator>(
    owners: &'a [T],
    parts: impl Fn(&'a T) -> I,
) -> impl Iterator<Item = (&'a T, i64, I::Item)> {
    owners.iter().flat_map(move |owner| {
        (1..).zip(parts(owner)).map(move |(place, part)| (owner, place, part))
    })
}

fn schemata<'a>(request: &'a Request) -> Result<Vec<(&'a str, Collation)>> {
    request.databases().into_iter().map(|name| Ok((name, request.collation_of(name)?))).collect()
}

/// Each trigger that the account may see, after its database, the collation of that, and its place.
fn triggers(request: &Request) -> Result<Vec<(String, Collation, i64, StoredTrigger)>> {
    let mut all = Vec::new();
    for tables in request.tables()?.chunk_by(|left, right| left.database == right.database) {
        let database = &tables[0].database;
        if request.caller.login.require_definition(ObjectKind::Trigger, database).is_ok() {
            let collation = request.collation_of(database)?;
            for table in tables {
                let triggers = table.triggers()?.into_iter();
                all.extend(triggers.map(|(place, it)| (database.clone(), collation, place, it)));
            }
        }
    }
    Ok(all)
}

/// The tables that a view names, if it has a source and the account may see that.
fn tables_read(request: &Request, it: &Described) -> BTreeSet<String> {
    let tables = || {
        request.caller.login.require_definition(ObjectKind::View, &it.database).ok()?;
        let origin = it.view.as_ref()?.origin.as_ref()?;
        (request.tables_of_view)(origin, &it.database).ok()
    };
    tables().into_iter().flatten().map(|table| table.name).collect()
}

/// The name and the type of each constraint, and whether it is enforced.
fn constraints(Described { table, keys, .. }: &Described) -> Vec<(&str, &'static str, bool)> {
    let unique = keys
        .iter()
        .filter(|key| key.is_unique)
        .map(|key| (&*key.name, if key.is_primary() { "PRIMARY KEY" } else { "UNIQUE" }, true));
    let foreign = table.foreign_keys.iter().map(|key| (&*key.name, "FOREIGN KEY", true));
    let checks = table.checks.iter().map(|check| (&*check.name, "CHECK", check.is_enforced));
    unique.chain(foreign).chain(checks).collect()
}

fn referenced_column(key: &KeyConstraint, place: i64) -> Option<&str> {
    key.parent.as_ref()?.foreign_key.target.columns.get(place as usize - 1).map(String::as_str)
}

/// The most characters and the most bytes in a value.
fn lengths(column: &Column) -> Option<(u64, u64)> {
    let count = |member: &String| member.chars().count() as u64;
    let characters = match &column.data_type {
        DataType::Char(length) | DataType::Varchar(length) => u64::from(*length),
        DataType::Enum(members) => members.iter().map(count).max().unwrap_or(0),
        DataType::Set(members) => {
            members.iter().map(|it| count(it) + 1).sum::<u64>().saturating_sub(1)
        }
        DataType::Binary(length) | DataType::Varbinary(length) => {
            return Some((u64::from(*length), u64::from(*length)));
        }
        DataType::Text(size) | DataType::Blob(size) => {
            let bits = match *size {
                "tiny" => 8,
                "medium" => 24,
                "long" => 32,
                _ => 16,
            };
            return Some(((1 << bits) - 1, (1 << bits) - 1));
        }
        _ => return None,
    };
    Some((characters, characters * u64::from(column.collation.max_char_bytes())))
}

/// The precision of a number, and its scale if that is fixed.
fn digits(data_type: &DataType) -> Option<(i64, Option<i64>)> {
    Some(match *data_type {
        DataType::Boolean | DataType::Int { bytes: 1, .. } => (3, Some(0)),
        DataType::Int { bytes: 2, .. } => (5, Some(0)),
        DataType::Int { bytes: 3, .. } => (7, Some(0)),
        DataType::Truth | DataType::Int { bytes: 4, .. } => (10, Some(0)),
        DataType::Int { unsigned: true, .. } => (20, Some(0)),
        DataType::Integer | DataType::Int { .. } => (19, Some(0)),
        DataType::Decimal { precision, scale } | DataType::ScaledFloat { precision, scale, .. } => {
            (precision.into(), Some(scale.into()))
        }
        DataType::Bit(bits) => (bits.into(), None),
        DataType::Float => (12, None),
        DataType::Double => (22, None),
        _ => return None,
    })
}

fn column_key(Described { table, keys, .. }: &Described, column: &Column) -> &'static str {
    let place_in = |key: &Index| {
        key.parts
            .iter()
            .position(|part| part.column().is_some_and(|it| same_name(it, &column.name)))
    };
    // Without a primary key, MySQL takes the first unique key of whole columns that refuse NULL for one.
    let primary = keys.first().filter(|key| {
        let is_strict = key.parts.iter().all(|it| table.refuses_null(it) && it.prefix().is_none());
        key.is_primary() || key.is_unique && is_strict && key.condition.is_none()
    });
    let mut led = keys.iter().filter(|key| place_in(key) == Some(0)).peekable();
    if primary.and_then(place_in).is_some() {
        "PRI"
    } else if led.peek().is_none() {
        ""
    } else if led.any(|key| key.is_unique && key.parts.len() == 1) {
        "UNI"
    } else {
        "MUL"
    }
}

fn column_privileges(request: &Request, table: &Described) -> String {
    let of_columns =
        Privileges::SELECT | Privileges::INSERT | Privileges::UPDATE | Privileges::REFERENCES;
    let held = match table.is_system {
        true => Privileges::SELECT,
        false => request.caller.login.grants().held(Some(&table.database)) & of_columns,
    };
    Vec::from_iter(held.iter_names().map(|(name, _)| name.to_ascii_lowercase())).join(",")
}
