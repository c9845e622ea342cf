//! The variables that drivers and tools ask for, and that never change how the server behaves.

use super::VariableValue::{self, Null, Number, Switch};
use super::{Handler, MAX_SECONDS, SystemVariable, text};
use crate::sql::types::MAX_WARNINGS;
use crate::sql::{MAX_PACKET_BYTES, MAX_PREPARED_STATEMENTS, SERVER_VERSION};

const fn constant(name: &'static str, value: VariableValue) -> SystemVariable {
    SystemVariable::new(name, Handler::Constant(value))
}

const fn only(name: &'static str, value: VariableValue) -> SystemVariable {
    SystemVariable::new(name, Handler::Only(value, &[]))
}

const fn ignored(name: &'static str, default: VariableValue) -> SystemVariable {
    SystemVariable::new(name, Handler::Ignored(default))
}

pub(super) const VARIABLES: &[SystemVariable] = &[
    constant("character_set_filesystem", text("binary")),
    constant("character_set_system", text("utf8mb3")),
    constant("enforce_gtid_consistency", text("OFF")),
    constant("event_scheduler", text("OFF")),
    constant("general_log", Switch(false)),
    constant("gtid_executed", text("")),
    constant("gtid_mode", text("OFF")),
    constant("gtid_purged", text("")),
    constant("have_query_cache", text("NO")),
    constant("init_connect", text("")),
    constant("innodb_default_row_format", text("dynamic")),
    constant("innodb_file_per_table", Switch(true)),
    constant("license", text("")),
    constant("local_infile", Switch(true)),
    constant("log_bin", Switch(false)),
    constant("log_bin_trust_function_creators", Switch(false)),
    constant("lower_case_file_system", Switch(false)),
    constant("lower_case_table_names", Number(2)),
    constant("max_allowed_packet", Number(MAX_PACKET_BYTES as u64)),
    constant("max_prepared_stmt_count", Number(MAX_PREPARED_STATEMENTS as u64)),
    constant("net_buffer_length", Number(16384)),
    constant("offline_mode", Switch(false)),
    constant("performance_schema", Switch(false)),
    constant("protocol_version", Number(10)),
    constant("query_cache_size", Number(0)),
    constant("secure_file_priv", Null),
    constant("server_id", Number(1)),
    constant("skip_networking", Switch(false)),
    constant("slow_query_log", Switch(false)),
    constant("socket", text("")),
    constant("system_time_zone", text("UTC")),
    constant("version", text(SERVER_VERSION)),
    constant("version_comment", text("Understudy")),
    constant("version_compile_machine", text(std::env::consts::ARCH)),
    constant("version_compile_os", text(std::env::consts::OS)),
    SystemVariable::new("default_storage_engine", Handler::Only(text("InnoDB"), &["SQLite"]))
        .also(&["default_tmp_storage_engine", "storage_engine"]),
    only("block_encryption_mode", text("aes-128-ecb")),
    only("character_set_server", text("utf8mb4")),
    only("collation_server", text("utf8mb4_0900_ai_ci")),
    only("completion_type", text("NO_CHAIN")),
    only("default_collation_for_utf8mb4", text("utf8mb4_0900_ai_ci")),
    only("default_week_format", Number(0)),
    only("div_precision_increment", Number(4)),
    only("explicit_defaults_for_timestamp", Switch(true)),
    only("lc_messages", text("en_US")),
    only("lc_time_names", text("en_US")),
    only("max_error_count", Number(MAX_WARNINGS as u64)),
    only("max_join_size", Number(u64::MAX)),
    only("sql_auto_is_null", Switch(false)),
    only("sql_big_selects", Switch(true)),
    only("sql_generate_invisible_primary_key", Switch(false)),
    only("sql_log_bin", Switch(true)),
    only("sql_quote_show_create", Switch(true)),
    only("sql_require_primary_key", Switch(false)),
    only("sql_safe_updates", Switch(false)),
    only("windowing_use_high_precision", Switch(true)),
    ignored("big_tables", Switch(false)),
    ignored("binlog_format", text("ROW")),
    ignored("binlog_row_image", text("FULL")),
    ignored("bulk_insert_buffer_size", Number(8 << 20)),
    ignored("cte_max_recursion_depth", Number(u32::MAX as u64)),
    ignored("information_schema_stats_expiry", Number(86400)),
    ignored("innodb_strict_mode", Switch(true)),
    ignored("innodb_table_locks", Switch(true)),
    ignored("interactive_timeout", Number(MAX_SECONDS)),
    ignored("join_buffer_size", Number(256 << 10)),
    ignored("long_query_time", text("10.000000")),
    ignored("max_heap_table_size", Number(16 << 20)),
    ignored("max_sort_length", Number(1024)),
    ignored("net_read_timeout", Number(MAX_SECONDS)),
    ignored("optimizer_search_depth", Number(62)),
    ignored("optimizer_switch", text("")),
    ignored("profiling", Switch(false)),
    ignored("query_cache_type", Switch(false)),
    ignored("read_buffer_size", Number(128 << 10)),
    ignored("session_track_gtids", text("OFF")),
    ignored("session_track_schema", Switch(false)),
    ignored("session_track_state_change", Switch(false)),
    ignored("session_track_system_variables", text("")),
    ignored("session_track_transaction_info", text("OFF")),
    ignored("show_create_table_skip_secondary_engine", Switch(false)),
    ignored("show_gipk_in_create_table_and_information_schema", Switch(true)),
    ignored("sort_buffer_size", Number(256 << 10)),
    ignored("sql_buffer_result", Switch(false)),
    ignored("sql_log_off", Switch(false)),
    ignored("sql_warnings", Switch(false)),
    ignored("terminology_use_previous", text("NONE")),
    ignored("tmp_table_size", Number(16 << 20)),
    ignored("unique_checks", Switch(true)),
];
