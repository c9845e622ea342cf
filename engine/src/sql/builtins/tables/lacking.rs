//! The tables of features that this server lacks. They are empty, and exist because tools read them.

use super::{Right, SystemTable, contents};

pub(super) const TABLES: &[SystemTable] = &[
    SystemTable::new(
        "information_schema.ROUTINES",
        Right::Open,
        contents! {
            SPECIFIC_NAME: Name, ROUTINE_CATALOG: Name, ROUTINE_SCHEMA: Name, ROUTINE_NAME: Name,
            ROUTINE_TYPE: Name, DATA_TYPE: Text, CHARACTER_MAXIMUM_LENGTH: BigInt,
            CHARACTER_OCTET_LENGTH: BigInt, NUMERIC_PRECISION: Int, NUMERIC_SCALE: Int,
            DATETIME_PRECISION: Int, CHARACTER_SET_NAME: Name, COLLATION_NAME: Name,
            DTD_IDENTIFIER: Text, ROUTINE_BODY: Name, ROUTINE_DEFINITION: Text, EXTERNAL_NAME: Name,
            EXTERNAL_LANGUAGE: Name, PARAMETER_STYLE: Name, IS_DETERMINISTIC: Name,
            SQL_DATA_ACCESS: Name, SQL_PATH: Name, SECURITY_TYPE: Name, CREATED: Seconds,
            LAST_ALTERED: Seconds, SQL_MODE: Name, ROUTINE_COMMENT: Text, DEFINER: Name,
            CHARACTER_SET_CLIENT: Name, COLLATION_CONNECTION: Name, DATABASE_COLLATION: Name,
        },
    ),
    SystemTable::new(
        "information_schema.PARAMETERS",
        Right::Open,
        contents! {
            SPECIFIC_CATALOG: Name, SPECIFIC_SCHEMA: Name, SPECIFIC_NAME: Name,
            ORDINAL_POSITION: BigInt, PARAMETER_MODE: Name, PARAMETER_NAME: Name, DATA_TYPE: Text,
            CHARACTER_MAXIMUM_LENGTH: BigInt, CHARACTER_OCTET_LENGTH: BigInt, NUMERIC_PRECISION: Int,
            NUMERIC_SCALE: BigInt, DATETIME_PRECISION: Int, CHARACTER_SET_NAME: Name,
            COLLATION_NAME: Name, DTD_IDENTIFIER: Text, ROUTINE_TYPE: Name,
        },
    ),
    SystemTable::new(
        "information_schema.EVENTS",
        Right::Open,
        contents! {
            EVENT_CATALOG: Name, EVENT_SCHEMA: Name, EVENT_NAME: Name, DEFINER: Name, TIME_ZONE: Name,
            EVENT_BODY: Name, EVENT_DEFINITION: Text, EVENT_TYPE: Name, EXECUTE_AT: Seconds,
            INTERVAL_VALUE: Name, INTERVAL_FIELD: Name, SQL_MODE: Name, STARTS: Seconds, ENDS: Seconds,
            STATUS: Name, ON_COMPLETION: Name, CREATED: Seconds, LAST_ALTERED: Seconds,
            LAST_EXECUTED: Seconds, EVENT_COMMENT: Name, ORIGINATOR: Int, CHARACTER_SET_CLIENT: Name,
            COLLATION_CONNECTION: Name, DATABASE_COLLATION: Name,
        },
    ),
    SystemTable::new(
        "information_schema.FILES",
        Right::Open,
        contents! {
            FILE_ID: BigInt, FILE_NAME: Text, FILE_TYPE: Name, TABLESPACE_NAME: Name,
            TABLE_CATALOG: Name, TABLE_SCHEMA: Name, TABLE_NAME: Name, LOGFILE_GROUP_NAME: Name,
            LOGFILE_GROUP_NUMBER: BigInt, ENGINE: Name, FULLTEXT_KEYS: Name, DELETED_ROWS: Name,
            UPDATE_COUNT: Name, FREE_EXTENTS: BigInt, TOTAL_EXTENTS: BigInt, EXTENT_SIZE: BigInt,
            INITIAL_SIZE: BigInt, MAXIMUM_SIZE: BigInt, AUTOEXTEND_SIZE: BigInt, CREATION_TIME: Name,
            LAST_UPDATE_TIME: Name, LAST_ACCESS_TIME: Name, RECOVER_TIME: Name,
            TRANSACTION_COUNTER: Name, VERSION: BigInt, ROW_FORMAT: Name, TABLE_ROWS: Name,
            AVG_ROW_LENGTH: Name, DATA_LENGTH: Name, MAX_DATA_LENGTH: Name, INDEX_LENGTH: Name,
            DATA_FREE: BigInt, CREATE_TIME: Name, UPDATE_TIME: Name, CHECK_TIME: Name, CHECKSUM: Name,
            STATUS: Name, EXTRA: Name,
        },
    ),
    SystemTable::new(
        "information_schema.COLUMN_STATISTICS",
        Right::Open,
        contents! {
            SCHEMA_NAME: Name, TABLE_NAME: Name, COLUMN_NAME: Name, HISTOGRAM: Text,
        },
    ),
    SystemTable::new(
        "information_schema.TABLE_PRIVILEGES",
        Right::Open,
        contents! {
            GRANTEE: Name, TABLE_CATALOG: Name, TABLE_SCHEMA: Name, TABLE_NAME: Name,
            PRIVILEGE_TYPE: Name, IS_GRANTABLE: Name,
        },
    ),
    SystemTable::new(
        "information_schema.COLUMN_PRIVILEGES",
        Right::Open,
        contents! {
            GRANTEE: Name, TABLE_CATALOG: Name, TABLE_SCHEMA: Name, TABLE_NAME: Name, COLUMN_NAME: Name,
            PRIVILEGE_TYPE: Name, IS_GRANTABLE: Name,
        },
    ),
    SystemTable::new(
        "information_schema.APPLICABLE_ROLES",
        Right::Open,
        contents! {
            USER: Name, HOST: Name, GRANTEE: Name, GRANTEE_HOST: Name, ROLE_NAME: Name, ROLE_HOST: Name,
            IS_GRANTABLE: Name, IS_DEFAULT: Name, IS_MANDATORY: Name,
        },
    ),
    SystemTable::new(
        "information_schema.ENABLED_ROLES",
        Right::Open,
        contents! {
            ROLE_NAME: Name, ROLE_HOST: Name, IS_DEFAULT: Name, IS_MANDATORY: Name,
        },
    ),
    SystemTable::new(
        "information_schema.ROLE_TABLE_GRANTS",
        Right::Open,
        contents! {
            GRANTOR: Name, GRANTOR_HOST: Name, GRANTEE: Name, GRANTEE_HOST: Name,
            TABLE_CATALOG: Name, TABLE_SCHEMA: Name, TABLE_NAME: Name, PRIVILEGE_TYPE: Name,
            IS_GRANTABLE: Name,
        },
    ),
    SystemTable::new(
        "information_schema.ROLE_COLUMN_GRANTS",
        Right::Open,
        contents! {
            GRANTOR: Name, GRANTOR_HOST: Name, GRANTEE: Name, GRANTEE_HOST: Name,
            TABLE_CATALOG: Name, TABLE_SCHEMA: Name, TABLE_NAME: Name, COLUMN_NAME: Name,
            PRIVILEGE_TYPE: Name, IS_GRANTABLE: Name,
        },
    ),
    SystemTable::new(
        "information_schema.ROLE_ROUTINE_GRANTS",
        Right::Open,
        contents! {
            GRANTOR: Name, GRANTOR_HOST: Name, GRANTEE: Name, GRANTEE_HOST: Name,
            SPECIFIC_CATALOG: Name, SPECIFIC_SCHEMA: Name, SPECIFIC_NAME: Name,
            ROUTINE_CATALOG: Name, ROUTINE_SCHEMA: Name, ROUTINE_NAME: Name, PRIVILEGE_TYPE: Name,
            IS_GRANTABLE: Name,
        },
    ),
    SystemTable::new(
        "information_schema.ST_SPATIAL_REFERENCE_SYSTEMS",
        Right::Open,
        contents! {
            SRS_NAME: Name, SRS_ID: Int, ORGANIZATION: Name, ORGANIZATION_COORDSYS_ID: Int,
            DEFINITION: Text, DESCRIPTION: Text,
        },
    ),
    SystemTable::new(
        "information_schema.ST_GEOMETRY_COLUMNS",
        Right::Open,
        contents! {
            TABLE_CATALOG: Name, TABLE_SCHEMA: Name, TABLE_NAME: Name, COLUMN_NAME: Name,
            SRS_NAME: Name, SRS_ID: Int, GEOMETRY_TYPE_NAME: Text,
        },
    ),
    SystemTable::new(
        "information_schema.VIEW_ROUTINE_USAGE",
        Right::Open,
        contents! {
            TABLE_CATALOG: Name, TABLE_SCHEMA: Name, TABLE_NAME: Name, SPECIFIC_CATALOG: Name,
            SPECIFIC_SCHEMA: Name, SPECIFIC_NAME: Name,
        },
    ),
    SystemTable::new(
        "mysql.tables_priv",
        Right::Open,
        contents! {
            Host: Name, Db: Name, User: Name, Table_name: Name, Grantor: Name, Timestamp: Seconds,
            Table_priv: Name, Column_priv: Name,
        },
    ),
    SystemTable::new(
        "mysql.columns_priv",
        Right::Open,
        contents! {
            Host: Name, Db: Name, User: Name, Table_name: Name, Column_name: Name, Timestamp: Seconds,
            Column_priv: Name,
        },
    ),
    SystemTable::new(
        "mysql.procs_priv",
        Right::Open,
        contents! {
            Host: Name, Db: Name, User: Name, Routine_name: Name, Routine_type: Name, Grantor: Name,
            Proc_priv: Name, Timestamp: Seconds,
        },
    ),
    SystemTable::new(
        "mysql.func",
        Right::Open,
        contents! {
            name: Name, ret: Int, dl: Name, type: Name,
        },
    ),
    SystemTable::new(
        "mysql.proxies_priv",
        Right::Open,
        contents! {
            Host: Name, User: Name, Proxied_host: Name, Proxied_user: Name, With_grant: Truth,
            Grantor: Name, Timestamp: Seconds,
        },
    ),
    SystemTable::new(
        "mysql.role_edges",
        Right::Open,
        contents! {
            FROM_HOST: Name, FROM_USER: Name, TO_HOST: Name, TO_USER: Name, WITH_ADMIN_OPTION: Name,
        },
    ),
    SystemTable::new(
        "mysql.default_roles",
        Right::Open,
        contents! {
            HOST: Name, USER: Name, DEFAULT_ROLE_HOST: Name, DEFAULT_ROLE_USER: Name,
        },
    ),
    SystemTable::new(
        "mysql.general_log",
        Right::Open,
        contents! {
            event_time: Micros, user_host: Text, thread_id: BigInt, server_id: Int,
            command_type: Name, argument: Bytes,
        },
    ),
    SystemTable::new(
        "mysql.slow_log",
        Right::Open,
        contents! {
            start_time: Micros, user_host: Text, query_time: Name, lock_time: Name, rows_sent: Int,
            rows_examined: Int, db: Name, last_insert_id: Int, insert_id: Int, server_id: Int,
            sql_text: Bytes, thread_id: BigInt,
        },
    ),
];
