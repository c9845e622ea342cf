//! The variables that drivers and tools ask for, and that never change how the server behaves.

use crate::sql::SERVER_VERSION;

/// What `SET` does to an ignored variable.
#[derive(Clone, Copy)]
pub(super) enum Rule {
    ReadOnly,
    /// The variable takes any value, and shows it when it is read.
    Free,
    /// The variable takes only its default and these values, which mean the same on this server.
    Only(&'static [&'static str]),
}

const UTF8: Rule = Rule::Only(&["utf8", "utf8mb3", "ascii", "binary", "NULL"]);

/// Each name with its default. `ON` and `OFF` read as 1 and 0.
pub(super) const IGNORED_VARIABLES: &[(&str, &str, Rule)] = &[
    ("auto_increment_increment", "1", Rule::Only(&[])),
    ("auto_increment_offset", "1", Rule::Only(&[])),
    ("character_set_database", "utf8mb4", UTF8),
    ("character_set_server", "utf8mb4", UTF8),
    ("character_set_system", "utf8mb4", Rule::ReadOnly),
    ("collation_connection", "utf8mb4_bin", Rule::Free),
    ("collation_database", "utf8mb4_bin", Rule::ReadOnly),
    ("collation_server", "utf8mb4_bin", Rule::ReadOnly),
    ("default_storage_engine", "SQLite", Rule::Free),
    ("group_concat_max_len", "268435456", Rule::Free),
    ("init_connect", "", Rule::ReadOnly),
    ("interactive_timeout", "31536000", Rule::Free),
    ("license", "", Rule::ReadOnly),
    ("lower_case_table_names", "2", Rule::ReadOnly),
    ("max_execution_time", "0", Rule::Only(&[])),
    ("net_buffer_length", "16384", Rule::ReadOnly),
    ("net_read_timeout", "31536000", Rule::Free),
    ("performance_schema", "OFF", Rule::ReadOnly),
    ("query_cache_size", "0", Rule::ReadOnly),
    ("query_cache_type", "OFF", Rule::Free),
    ("session_track_schema", "OFF", Rule::Free),
    ("session_track_system_variables", "", Rule::Free),
    ("socket", "", Rule::ReadOnly),
    ("sql_auto_is_null", "OFF", Rule::Only(&[])),
    ("sql_log_bin", "ON", Rule::Only(&[])),
    ("sql_notes", "ON", Rule::Free),
    ("sql_quote_show_create", "ON", Rule::Free),
    ("sql_safe_updates", "OFF", Rule::Only(&[])),
    ("sql_select_limit", "18446744073709551615", Rule::Only(&[])),
    ("system_time_zone", "UTC", Rule::ReadOnly),
    ("time_zone", "+00:00", Rule::Only(&["SYSTEM", "UTC", "+0:00", "-00:00", "Etc/UTC", "GMT"])),
    ("unique_checks", "ON", Rule::Free),
    ("version", SERVER_VERSION, Rule::ReadOnly),
    ("version_comment", "Understudy", Rule::ReadOnly),
];

/// The modes that `sql_mode` may name. Each of them is implemented, always holds on this server, or only
/// switches a check on or off. Any other mode would give a statement a meaning that it does not have here.
pub(super) const SQL_MODES: &[&str] = &[
    "ALLOW_INVALID_DATES",
    "ANSI",
    "ANSI_QUOTES",
    "ERROR_FOR_DIVISION_BY_ZERO",
    "IGNORE_BAD_TABLE_OPTIONS",
    "IGNORE_SPACE",
    "MYSQL323",
    "MYSQL40",
    "NO_AUTO_CREATE_USER",
    "NO_AUTO_VALUE_ON_ZERO",
    "NO_BACKSLASH_ESCAPES",
    "NO_DIR_IN_CREATE",
    "NO_ENGINE_SUBSTITUTION",
    "NO_FIELD_OPTIONS",
    "NO_KEY_OPTIONS",
    "NO_TABLE_OPTIONS",
    "NO_UNSIGNED_SUBTRACTION",
    "NO_ZERO_DATE",
    "NO_ZERO_IN_DATE",
    "ONLY_FULL_GROUP_BY",
    "PIPES_AS_CONCAT",
    "REAL_AS_FLOAT",
    "SIMULTANEOUS_ASSIGNMENT",
    "STRICT_ALL_TABLES",
    "STRICT_TRANS_TABLES",
    "TIME_ROUND_FRACTIONAL",
    "TIME_TRUNCATE_FRACTIONAL",
    "TRADITIONAL",
];
