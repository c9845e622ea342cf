//! The name and the columns of each system table.

use super::aliases::{self, Namespace};
use super::error::{Code, Result};

pub(super) const LOG_RECORDS: &str = "understudy.log_records";
const VARIABLES: &str = "VARIABLE_NAME TEXT COLLATE NOCASE, VARIABLE_VALUE TEXT";

pub(super) const ALL: &[(&str, &str)] = &[
    (
        "understudy.cluster_status",
        "`database` TEXT, standby_remote TEXT, role TEXT, epoch BIGINT, \
         replication_lag_millis BIGINT, last_update DATETIME(6), current_error TEXT",
    ),
    (
        "understudy.mesh_status",
        "peer TEXT, node_id BIGINT, state TEXT, watermark BIGINT, replication_lag_millis BIGINT, \
         hint_bytes BIGINT, current_error TEXT",
    ),
    (
        "understudy.log_records",
        "position BIGINT, lsn TEXT, `file` BIGINT, `offset` BIGINT, epoch BIGINT, \
         commit_time DATETIME(6), kind TEXT, `database` TEXT, hash TEXT, payload LONGBLOB",
    ),
    (
        "understudy.tree_status",
        "link TEXT, dbname TEXT, host TEXT, state TEXT, position BIGINT, applied_position BIGINT, \
         first_position BIGINT, last_update DATETIME(6), current_error TEXT",
    ),
    (
        "understudy.trigger_status",
        "queue TEXT, kind TEXT, target TEXT, publishing BOOLEAN, position BIGINT, current_error TEXT",
    ),
    (
        "understudy.set_aside",
        "id BIGINT, position BIGINT, epoch BIGINT, commit_time DATETIME(6), `database` TEXT, \
         `table` TEXT, operation TEXT, `before` TEXT, `after` TEXT",
    ),
    (
        "understudy.set_aside_histories",
        "id BIGINT, set_aside_time DATETIME(6), fork_position BIGINT, end_position BIGINT, \
         directory TEXT",
    ),
    ("understudy.accounts", "user TEXT, host TEXT, login_methods TEXT"),
    (
        "information_schema.character_sets",
        "CHARACTER_SET_NAME TEXT, DEFAULT_COLLATE_NAME TEXT, DESCRIPTION TEXT, MAXLEN INT",
    ),
    (
        "information_schema.collations",
        "COLLATION_NAME TEXT, CHARACTER_SET_NAME TEXT, ID INT, IS_DEFAULT TEXT, IS_COMPILED TEXT, \
         SORTLEN INT",
    ),
    (
        "information_schema.columns",
        "TABLE_CATALOG TEXT, TABLE_SCHEMA TEXT COLLATE NOCASE, TABLE_NAME TEXT COLLATE NOCASE, \
         COLUMN_NAME TEXT COLLATE NOCASE, ORDINAL_POSITION INT, COLUMN_DEFAULT TEXT, \
         IS_NULLABLE TEXT, DATA_TYPE TEXT, CHARACTER_MAXIMUM_LENGTH BIGINT, NUMERIC_PRECISION INT, \
         NUMERIC_SCALE INT, DATETIME_PRECISION INT, CHARACTER_SET_NAME TEXT, COLLATION_NAME TEXT, \
         COLUMN_TYPE TEXT, COLUMN_KEY TEXT, EXTRA TEXT, PRIVILEGES TEXT, COLUMN_COMMENT TEXT, \
         GENERATION_EXPRESSION TEXT",
    ),
    (
        "information_schema.engines",
        "ENGINE TEXT, SUPPORT TEXT, COMMENT TEXT, TRANSACTIONS TEXT, XA TEXT, SAVEPOINTS TEXT",
    ),
    (
        "information_schema.files",
        "FILE_NAME TEXT, FILE_TYPE TEXT, TABLESPACE_NAME TEXT, LOGFILE_GROUP_NAME TEXT, \
         ENGINE TEXT, TOTAL_EXTENTS BIGINT, EXTENT_SIZE BIGINT, INITIAL_SIZE BIGINT, EXTRA TEXT",
    ),
    ("information_schema.global_status", VARIABLES),
    ("information_schema.global_variables", VARIABLES),
    (
        "information_schema.key_column_usage",
        "CONSTRAINT_SCHEMA TEXT COLLATE NOCASE, CONSTRAINT_NAME TEXT, \
         TABLE_SCHEMA TEXT COLLATE NOCASE, TABLE_NAME TEXT COLLATE NOCASE, COLUMN_NAME TEXT, \
         ORDINAL_POSITION INT, REFERENCED_TABLE_SCHEMA TEXT, REFERENCED_TABLE_NAME TEXT, \
         REFERENCED_COLUMN_NAME TEXT",
    ),
    (
        "information_schema.partitions",
        "TABLE_CATALOG TEXT, TABLE_SCHEMA TEXT COLLATE NOCASE, TABLE_NAME TEXT COLLATE NOCASE, \
         PARTITION_NAME TEXT COLLATE NOCASE, SUBPARTITION_NAME TEXT, \
         PARTITION_ORDINAL_POSITION INT, PARTITION_METHOD TEXT, PARTITION_EXPRESSION TEXT, \
         PARTITION_DESCRIPTION TEXT, TABLE_ROWS BIGINT, PARTITION_COMMENT TEXT, \
         TABLESPACE_NAME TEXT",
    ),
    (
        "information_schema.processlist",
        "ID BIGINT, USER TEXT, HOST TEXT, DB TEXT, COMMAND TEXT, TIME BIGINT, STATE TEXT, INFO TEXT",
    ),
    (
        "information_schema.schemata",
        "CATALOG_NAME TEXT, SCHEMA_NAME TEXT COLLATE NOCASE, DEFAULT_CHARACTER_SET_NAME TEXT, \
         DEFAULT_COLLATION_NAME TEXT",
    ),
    ("information_schema.session_variables", VARIABLES),
    (
        "information_schema.statistics",
        "TABLE_SCHEMA TEXT COLLATE NOCASE, TABLE_NAME TEXT COLLATE NOCASE, NON_UNIQUE INT, \
         INDEX_NAME TEXT COLLATE NOCASE, SEQ_IN_INDEX INT, COLUMN_NAME TEXT, COLLATION TEXT, \
         CARDINALITY BIGINT, SUB_PART BIGINT, PACKED TEXT, NULLABLE TEXT, INDEX_TYPE TEXT, \
         COMMENT TEXT, INDEX_COMMENT TEXT",
    ),
    (
        "information_schema.table_constraints",
        "CONSTRAINT_SCHEMA TEXT COLLATE NOCASE, CONSTRAINT_NAME TEXT, \
         TABLE_SCHEMA TEXT COLLATE NOCASE, TABLE_NAME TEXT COLLATE NOCASE, CONSTRAINT_TYPE TEXT",
    ),
    (
        "information_schema.tables",
        "TABLE_CATALOG TEXT, TABLE_SCHEMA TEXT COLLATE NOCASE, TABLE_NAME TEXT COLLATE NOCASE, \
         TABLE_TYPE TEXT, ENGINE TEXT, VERSION INT, ROW_FORMAT TEXT, TABLE_ROWS BIGINT, \
         AVG_ROW_LENGTH BIGINT, DATA_LENGTH BIGINT, MAX_DATA_LENGTH BIGINT, INDEX_LENGTH BIGINT, \
         DATA_FREE BIGINT, AUTO_INCREMENT BIGINT, CREATE_TIME DATETIME, UPDATE_TIME DATETIME, \
         CHECK_TIME DATETIME, TABLE_COLLATION TEXT, CHECKSUM BIGINT, CREATE_OPTIONS TEXT, \
         TABLE_COMMENT TEXT",
    ),
    (
        "information_schema.triggers",
        "TRIGGER_SCHEMA TEXT COLLATE NOCASE, TRIGGER_NAME TEXT, EVENT_MANIPULATION TEXT, \
         EVENT_OBJECT_SCHEMA TEXT COLLATE NOCASE, EVENT_OBJECT_TABLE TEXT COLLATE NOCASE, \
         ACTION_STATEMENT TEXT, ACTION_TIMING TEXT, CREATED DATETIME, SQL_MODE TEXT, \
         DEFINER TEXT, CHARACTER_SET_CLIENT TEXT, COLLATION_CONNECTION TEXT, DATABASE_COLLATION TEXT",
    ),
];

/// Each `database.table`, aliases among them.
pub(super) fn names() -> impl Iterator<Item = &'static str> {
    ALL.iter().map(|(name, _)| *name).chain(aliases::all(Namespace::Table).map(|(alias, _)| alias))
}

pub(crate) fn is_system_database(name: &str) -> bool {
    names().any(|table| {
        let (database, rest) = table.split_at_checked(name.len()).unwrap_or_default();
        rest.starts_with('.') && database.eq_ignore_ascii_case(name)
    })
}

pub(super) fn check_not_system(database: &str) -> Result<()> {
    if is_system_database(database) {
        return Err(
            Code::DatabaseDenied.error(format!("{database} is read-only: it is a system database"))
        );
    }
    Ok(())
}
