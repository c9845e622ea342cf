//! Normalizes a config. The engine accepts several spellings of a value, such as `"1 KiB"` and `1024`, and
//! the rest of the simulator reads only one.

use toml::{Table, Value};
use understudy::config::parse_size;

const NUMBER_ENDINGS: [&str; 11] = [
    "port",
    "_ms",
    "_sec",
    "_secs",
    "_epoch",
    "_threshold",
    "_depth",
    "_batches",
    "_wait",
    "_penalty",
    "fanout",
];

pub(super) fn respell(config: &mut Table) {
    if let Some(Value::Table(mut quorum)) = config.remove("sync_quorum") {
        config.extend(quorum.remove("min_acks").map(|acks| ("min_acks".to_owned(), acks)));
    }
    for (key, value) in config.iter_mut() {
        let plain = match value {
            Value::Table(section) => {
                respell(section);
                None
            }
            Value::String(text) => plain_value(key, text),
            _ => None,
        };
        plain.into_iter().for_each(|plain| *value = plain);
    }
}

fn plain_value(key: &str, text: &str) -> Option<Value> {
    match key {
        "bootstrap_role" | "mode" => Some(text.to_ascii_lowercase().into()),
        "peers" | "master" => {
            Some(Vec::from_iter(text.split(',').map(str::trim).filter(|it| !it.is_empty())).into())
        }
        _ if key.ends_with("_bytes") => i64::try_from(parse_size(text).ok()?).ok().map(Value::from),
        _ if NUMBER_ENDINGS.iter().any(|ending| key.ends_with(ending)) => {
            let whole = text.trim().parse::<i64>().map(Value::from);
            whole.or_else(|_| text.trim().parse::<f64>().map(Value::from)).ok()
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn each_spelling_becomes_the_plain_one() {
        let mut written = toml::toml! {
            name = "3306"
            http.port = "8087"
            storage.log_max_bytes = "1 KiB"
            cluster = { bootstrap_role = "PRIMARY", peers = "a:1, b:2", replication.sync_quorum.min_acks = 1 }
        };
        super::respell(&mut written);
        let plain = toml::toml! {
            name = "3306"
            http.port = 8087
            storage.log_max_bytes = 1024
            cluster = { bootstrap_role = "primary", peers = ["a:1", "b:2"], replication.min_acks = 1 }
        };
        assert_eq!(written, plain);
    }
}
