//! Advice on unknown keys. Most of them come from the configs of other products, which people reuse.

use serde::Deserialize;
use serde_json::{Value, json};

use super::Config;

/// The most mistakes that are reported, so that a file which is no config at all does not fill the screen.
pub(super) const COMPLAINTS_MAX: usize = 100;

const ACCOUNTS: &str = "remove it; make accounts with CREATE USER and GRANT, and give root its \
                        password in UNDERSTUDY_ROOT_PASSWORD";
const IN_DATA_DIR: &str = "remove it; everything is kept under data_dir";

/// What to do with a key from Dolt, HyperbyteDB or Comdb2. The key of an lrl directive starts with `lrl.`.
const ADVICE: &[(&str, &str)] = &[
    ("user", ACCOUNTS),
    ("users", ACCOUNTS),
    ("auth", ACCOUNTS),
    ("privilege_file", ACCOUNTS),
    ("cfg_dir", IN_DATA_DIR),
    ("branch_control_file", "remove it; there are no branches"),
    ("metrics", "remove it; /metrics is served at http.port"),
    ("remotesapi", "move its port to cluster.remotesapi.port"),
    ("behavior.autocommit", "remove it; a client sets autocommit for its session"),
    ("listener.read_timeout_millis", "remove it; a client sets wait_timeout for its session"),
    ("listener.write_timeout_millis", "remove it; a client sets net_write_timeout for its session"),
    ("listener.socket", "remove it; clients connect to listener.host and listener.port"),
    (
        "system_variables",
        "remove it; the acknowledgement policy goes to cluster.replication, or SET GLOBAL",
    ),
    ("user_session_vars", "remove it; a client sets its session's variables"),
    ("server", "move its bind_address to http.host, and its port to http.port"),
    ("logging", "move its level to log_level, and its format to log_format"),
    ("hinted_handoff", "remove it; cluster.hinted_handoff_max_bytes bounds the hints"),
    ("storage.data_dir", "move it to data_dir, at the top"),
    ("storage.wal_dir", IN_DATA_DIR),
    ("storage.meta_dir", IN_DATA_DIR),
    ("cluster.replication_log_dir", IN_DATA_DIR),
    ("lrl.dir", "move it to --data-dir, or to the config's data_dir"),
    ("lrl.port", "move it to the config's listener.port"),
    ("lrl.cluster", "move the other members to the config's cluster.standby_remotes"),
    ("lrl.table", "remove it; make tables with CREATE TABLE"),
    ("lrl.cache", "remove it; see the config's storage.page_memory_bytes"),
    ("lrl.cachekb", "remove it; see the config's storage.page_memory_bytes"),
];

pub(super) fn advice(key: &str) -> &'static str {
    let known = ADVICE.iter().find(|(known, _)| *known == key);
    known.map_or("remove it, or check its spelling", |(_, advice)| advice)
}

/// Returns a line of advice for each unknown key in `document`.
pub(super) fn unknown_keys(document: &Value) -> Vec<String> {
    let mut found = Vec::new();
    visit(document, &mut Vec::new(), &mut found);
    found
}

fn visit<'a>(section: &'a Value, path: &mut Vec<&'a str>, found: &mut Vec<String>) {
    for (key, value) in section.as_object().into_iter().flatten() {
        path.push(key);
        // Deserializing stops at the first mistake, so each key is tried in a document of its own.
        let alone = path.iter().rfold(Value::Null, |inner, key| json!({ *key: inner }));
        match Config::deserialize(alone) {
            _ if found.len() == COMPLAINTS_MAX => {}
            Err(error) if error.to_string().starts_with("unknown field") => {
                let key = path.join(".");
                found.push(format!("{key}: {}", advice(&key)));
            }
            _ => visit(value, path, found),
        }
        path.pop();
    }
}
