//! From the bytes of a file to a checked [`Config`].

use std::net::IpAddr;
use std::path::Path;

use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{Config, LOOPBACK, foreign};
use crate::host::{Disk, OpenMode};

const TEXT_BYTES_MAX: u64 = 4 << 20;

/// The notation of a config.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// Files named `.yaml` or `.yml`.
    Yaml,
    /// Files named `.toml`.
    Toml,
}

impl Format {
    /// The format that a file's extension names.
    pub fn of(path: &Path) -> Result<Format, ConfigError> {
        let extension = path.extension().unwrap_or_default().to_ascii_lowercase();
        match extension.to_str() {
            Some("yaml" | "yml") => Ok(Format::Yaml),
            Some("toml") => Ok(Format::Toml),
            _ => Err(ConfigError("name the file .yaml, .yml or .toml to say its format".into())),
        }
    }

    fn read<T: DeserializeOwned + Default>(self, text: &str) -> Result<T, String> {
        match self {
            // A file of comments alone is YAML's null.
            Format::Yaml => serde_saphyr::from_str::<Option<T>>(text)
                .map(Option::unwrap_or_default)
                .map_err(|error| error.to_string()),
            Format::Toml => toml::from_str(text).map_err(|error| error.to_string()),
        }
    }
}

/// What is wrong with a config, and on which line if one line is to blame.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(pub(super) String);

impl Config {
    /// Reads and checks a config.
    pub fn parse(text: &str, format: Format) -> Result<Config, ConfigError> {
        Config::read(text, format).map_err(|error| ConfigError(blame_odd_space(text, error.0)))
    }

    fn read(text: &str, format: Format) -> Result<Config, ConfigError> {
        let mut config: Config = format.read(text).map_err(|error| {
            let unknown = foreign::unknown_keys(&format.read(text).unwrap_or_default());
            match unknown.is_empty() {
                true => ConfigError(error),
                false => ConfigError(format!(
                    "{}\nThese keys must go or move:\n  {}",
                    error.trim_end(),
                    unknown.join("\n  ")
                )),
            }
        })?;
        if text.contains(is_odd_space) && has_odd_margin(&format.read(text).unwrap_or_default()) {
            return Err(ConfigError("a value starts or ends with a space".to_owned()));
        }
        if let Some(cluster) = config.cluster.as_mut().filter(|it| it.enabled == Some(false)) {
            cluster.switch_off().map_err(ConfigError)?;
        }
        config.check().map_err(ConfigError)?;
        Ok(config)
    }

    pub(super) fn check(&self) -> Result<(), String> {
        self.storage.check()?;
        self.listener.check()?;
        let (http, disputed) = self.http_sections();
        if let Some(key) = disputed {
            return Err(format!(
                "http and cluster.remotesapi name the same listener, but disagree on its {key}; \
                 keep one of them"
            ));
        }
        http.check()?;
        self.check_ports()?;
        self.cross_cluster.iter().try_for_each(|section| section.check())?;
        self.physrep.iter().try_for_each(|tree| tree.check(self.name.as_deref()))?;
        if self.cross_cluster.is_some() && self.physrep.iter().any(|tree| tree.source().is_some()) {
            let reason = "a replicant writes no records, so it cannot take part in cross_cluster \
                          replication; give that section to its source";
            return Err(reason.to_owned());
        }
        let Some(cluster) = &self.cluster else { return Ok(()) };
        let secure = cluster.standby_remotes.iter().find(|it| it.url.is_secure() == Some(true));
        if let Some(remote) = secure.filter(|_| http.authority().is_none()) {
            return Err(format!("{remote} is https, so http.tls_ca must say who signs for it"));
        }
        if cluster.failover.is_automatic() && self.physrep.iter().any(|it| it.source().is_some()) {
            let reason = "a cluster of replicants acknowledges no writes, so it cannot have \
                          cluster.failover.mode: automatic";
            return Err(reason.to_owned());
        }
        self.check_mesh(cluster)?;
        cluster.check(true)
    }

    fn check_ports(&self) -> Result<(), String> {
        let (mysql, Some(http)) = (self.mysql_address(), self.http_address()) else {
            return Ok(());
        };
        let ip = |host: &str| host.replace("localhost", LOOPBACK).parse::<IpAddr>().ok();
        let ips = [ip(&mysql.host), ip(&http.host)];
        let overlap = mysql.host == http.host
            || ips[0].is_some() && ips[0] == ips[1]
            || ips.iter().flatten().any(IpAddr::is_unspecified);
        if overlap && mysql.port == http.port && http.port != 0 {
            return Err(format!("listener.port and http.port are both {}; change one", http.port));
        }
        Ok(())
    }
}

/// Adds a hint to `error`, from parsing `text`, if the text has a non-ASCII space such as a no-break space,
/// which is then the likely cause. Such spaces come with text that is copied from a web page or a chat.
pub fn blame_odd_space(text: &str, error: String) -> String {
    let mut lines = (1..).zip(text.lines().map(|line| line.split('#').next().unwrap_or(line)));
    match lines
        .find_map(|(number, line)| Some((number, line.chars().find(|&it| is_odd_space(it))?)))
    {
        Some((number, space)) => format!(
            "{}\nLine {number} has a no-break or other special space (U+{:04X}), which does not \
             count as a space here; replace it with an ordinary one",
            error.trim_end(),
            u32::from(space)
        ),
        None => error,
    }
}

/// Reads a small text file, however it was saved. Blocks.
pub(crate) fn read_text(disk: &dyn Disk, path: &Path) -> Result<String, ConfigError> {
    let read = || {
        let file = disk.open(path, OpenMode::Read)?;
        if file.size()? > TEXT_BYTES_MAX {
            return Err(std::io::Error::other(format!("it is longer than {TEXT_BYTES_MAX} bytes")));
        }
        file.read_all()
    };
    decode_text(&read().map_err(|error| ConfigError(error.to_string()))?)
}

/// Decodes a text file as editors save it: UTF-8, or UTF-16 with a byte-order mark, with any kind of
/// line end. The result has `\n` line ends.
pub fn decode_text(bytes: &[u8]) -> Result<String, ConfigError> {
    let (text, _, has_errors) = encoding_rs::UTF_8.decode(bytes);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    // UTF-16 without its mark is valid UTF-8, in which every other character is NUL.
    let is_bad = |letter| letter == '\0' || has_errors && letter == char::REPLACEMENT_CHARACTER;
    match text.lines().position(|line| line.contains(is_bad)) {
        Some(index) => {
            Err(ConfigError(format!("line {} is not UTF-8; save the file as UTF-8", index + 1)))
        }
        None => Ok(text),
    }
}

fn is_odd_space(letter: char) -> bool {
    letter.is_whitespace() && !letter.is_ascii()
}

/// Whether an odd space has become part of a value, where it would name another directory or cluster.
fn has_odd_margin(value: &Value) -> bool {
    match value {
        Value::String(text) => text.trim_matches(is_odd_space) != text,
        Value::Array(values) => values.iter().any(has_odd_margin),
        Value::Object(values) => values.values().any(has_odd_margin),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAIR: &str = "\
cluster:
  standby_remotes:
  - name: standby
    remote_url_template: http://127.0.0.1:50052/{database}
  remotesapi:
    port: 50051
";

    fn refusal(text: &str, format: Format) -> String {
        Config::parse(text, format).unwrap_err().to_string()
    }

    #[test]
    fn remotesapi_names_the_http_listener() {
        let config = Config::parse(PAIR, Format::Yaml).unwrap();
        assert_eq!(config.http_address().unwrap().to_string(), "127.0.0.1:50051");
        let distant = Config::parse(&PAIR.replace("127.0.0.1", "db-2"), Format::Yaml).unwrap();
        assert_eq!(distant.http_address().unwrap().to_string(), "0.0.0.0:50051");
    }

    #[test]
    fn an_empty_file_is_a_single_server_with_no_http_listener() {
        for format in [Format::Yaml, Format::Toml] {
            assert_eq!(Config::parse("# nothing\n", format).unwrap().http_address(), None);
        }
    }

    #[test]
    fn an_unknown_key_is_named_with_its_line() {
        for message in [
            refusal("listener:\n  port: 1\n  prot: 2\n", Format::Yaml),
            refusal("[listener]\nport = 1\nprot = 2\n", Format::Toml),
        ] {
            assert!(message.contains("prot") && message.contains("line 3"), "{message}");
        }
    }

    #[test]
    fn values_are_read_as_people_write_them() {
        let written = "listener: {port: \"3307\"}\nbehavior:\n  # read_only: true\n\
                       storage: {log_max_bytes: 1 GiB, segment_bytes: 8MB}\n";
        let plain = "listener: {port: 3307}\n\
                     storage: {log_max_bytes: 1073741824, segment_bytes: 8000000}\n";
        let read = |head: &str, role: &str| {
            let text = format!("{head}{PAIR}  bootstrap_role: {role}\n");
            format!("{:?}", Config::parse(&text, Format::Yaml).unwrap())
        };
        assert_eq!(read(written, "STANDBY"), read(plain, "standby"));
        for (text, phrase) in [
            ("\nlistener: {port: many}", "`many` is not a number"),
            ("\nlistener: {port: \"70000\"}", "70000"),
            ("\nstorage: {log_max_bytes: 1 parsec}", "not a size"),
        ] {
            let message = refusal(text, Format::Yaml);
            assert!(message.contains(phrase) && message.contains("line 2"), "{message}");
        }
    }

    #[test]
    fn listeners_that_cannot_open_are_refused() {
        assert!(refusal("http: {port: 3306}", Format::Yaml).contains("both 3306"));
        assert!(refusal("http: {host: 0.0.0.0, port: 3306}", Format::Yaml).contains("both 3306"));
        assert!(refusal("http: {host: ''}", Format::Yaml).contains("http.host is empty"));
        Config::parse("http: {host: 127.0.0.2, port: 3306}", Format::Yaml).unwrap();
    }

    #[test]
    fn every_foreign_key_is_named_in_one_run() {
        let text = "user: {name: root}\nlistener: {port: 1, socket: x}\nmetrics: {port: 2}\nzz: 1";
        let message = refusal(text, Format::Yaml);
        for line in ["user: remove it; make", "listener.socket: ", "metrics: ", "zz: remove it"] {
            assert!(message.contains(&format!("\n  {line}")), "{message}");
        }
        assert!(!message.contains("listener.port:"), "{message}");
    }

    #[test]
    fn a_quorum_that_cannot_be_met_is_refused() {
        let text = format!("{PAIR}  replication: {{mode: sync_quorum, min_acks: 2}}\n");
        assert!(refusal(&text, Format::Yaml).contains("only 1 standby_remotes"));
        assert!(refusal(&text.replace("acks: 2", "acks: 0"), Format::Yaml).contains("positive"));
    }

    #[test]
    fn a_no_break_space_is_named_where_it_breaks_a_config() {
        assert!(
            refusal("http:\n\u{a0}\u{a0}port: 1", Format::Yaml).contains("Line 2 has a no-break")
        );
        assert!(refusal("http.port\u{a0}= 1", Format::Toml).contains("Line 1 has a no-break"));
        assert!(refusal("data_dir: \u{a0}data", Format::Yaml).contains("Line 1 has a no-break"));
        assert!(Config::parse("data_dir: my\u{a0}data", Format::Yaml).is_ok());
        assert!(!refusal("x: 1 # a\u{a0}b", Format::Yaml).contains("no-break"));
    }

    #[test]
    fn files_read_the_same_however_they_were_saved() {
        let windows = format!("\u{feff}{}", PAIR.replace('\n', "\r\n"));
        let little: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = windows.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [windows.as_bytes(), &little, &big] {
            assert_eq!(decode_text(bytes).unwrap(), PAIR);
        }
        assert!(
            decode_text(&little[2..]).unwrap_err().to_string().contains("save the file as UTF-8")
        );
        assert!(decode_text(b"a: 1\nb: \xe9\n").unwrap_err().to_string().contains("line 2"));
    }
}
