//! An operator's config files as one cluster, and the mistakes that show only across them.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use toml::{Table, Value};
use understudy::config::{Config, Format, expand_variables};
use understudy::host::Address;

use crate::scenario::{NodeConfig, Scenario, replace_address, respell};
use crate::scenario_file::read_text;
use crate::story::Role;
use crate::ways::Way;
use crate::ways::standby::Standby;

struct Member {
    file: String,
    config: Table,
    node: NodeConfig,
    /// The address at which the other configs list this member.
    address: Address,
}

pub(super) struct RehearsedCluster(Vec<Member>);

impl RehearsedCluster {
    /// Reads the configs, and works out which server each is for. A config does not name its own host. But
    /// it lists all the other members, so its own address is the one that it leaves out.
    pub fn load(paths: &[PathBuf]) -> Result<RehearsedCluster, String> {
        let configs = paths.iter().map(|path| read_config(path)).collect::<Result<Vec<_>, _>>()?;
        let nodes =
            Vec::from_iter(configs.iter().map(|config| NodeConfig::new("", config.clone())));
        let mut all: BTreeSet<Address> =
            nodes.iter().flat_map(NodeConfig::standby_remotes).cloned().collect();
        let listing = all.iter().map(Address::to_string).collect::<Vec<_>>().join(", ");
        let mut members = Vec::new();
        for ((path, config), node) in paths.iter().zip(configs).zip(nodes) {
            let file = path.display().to_string();
            let listed = Vec::from_iter(node.standby_remotes().cloned());
            let unlisted: Vec<&Address> = all.iter().filter(|any| !listed.contains(any)).collect();
            let (&[address], true) = (&unlisted[..], listed.len() + 1 == paths.len()) else {
                return Err(format!(
                    "cannot tell which server {file} is for. Give one config for each server, each \
                     listing all the others in standby_remotes; these {} list {listing}",
                    paths.len()
                ));
            };
            let address = address.clone();
            all.remove(&address);
            members.push(Member { file, config, node, address });
        }
        Ok(RehearsedCluster(members))
    }

    /// A scenario of these nodes in which nothing happens yet. Nodes keep their host names, unless
    /// they share a machine.
    pub fn scenario(&self) -> Scenario {
        let name = |Address { host, port }: &Address| {
            let shared = self.0.iter().filter(|member| member.address.host == *host).count() > 1;
            let plain = !shared
                && !host.contains(':')
                && !Address { host: host.clone(), port: 0 }.is_loopback();
            if plain { host.clone() } else { format!("{}-{port}", host.replace(':', "-")) }
        };
        let mut scenario = Scenario::new(Standby.name(), String::new());
        for member in &self.0 {
            let mut config = member.config.clone();
            for Member { address, .. } in &self.0 {
                let renamed = format!("{}:{}", name(address), address.port);
                replace_address(&mut config, &address.to_string(), &renamed);
            }
            // Peers that shared a machine get a simulated machine each, so they must not listen on loopback
            // only.
            for (section, key) in [("http", "host"), ("remotesapi", "address")] {
                let parent = match section {
                    "http" => config.get_mut(section),
                    _ => config.get_mut("cluster").and_then(|cluster| cluster.get_mut(section)),
                };
                if let Some(Value::Table(table)) = parent.filter(|_| member.address.is_loopback()) {
                    table.remove(key);
                }
            }
            scenario.nodes.insert(name(&member.address), config);
        }
        scenario
    }

    pub fn mistakes(&self) -> Vec<String> {
        let mut found = Vec::new();
        let is_primary = |member: &&Member| member.node.bootstrap().role == Role::Primary;
        match self.0.iter().filter(is_primary).collect::<Vec<_>>()[..] {
            [] => found.push("no server has bootstrap_role primary, so none takes writes".into()),
            [primary] => {
                let epoch = primary.node.bootstrap().epoch;
                let ahead = self.0.iter().filter(|member| member.node.bootstrap().epoch > epoch);
                found.extend(ahead.map(|Member { file, .. }| {
                    format!(
                        "{file} has a higher bootstrap_epoch than the primary, and will refuse it"
                    )
                }));
            }
            ref primaries => {
                let files: Vec<&str> =
                    primaries.iter().map(|member| member.file.as_str()).collect();
                found.push(format!(
                    "more than one bootstrap primary: {}. They will not replicate; set \
                     bootstrap_role to standby in all but one (the default is primary)",
                    files.join(", ")
                ));
            }
        }
        found.extend(self.0.iter().filter_map(Member::unreachable));
        let names = self.0.iter().filter_map(|member| member.node.name.as_ref());
        if names.collect::<BTreeSet<_>>().len() > 1 {
            found.push("the servers differ in `name`, so they will refuse each other".into());
        }
        let acks = self.0.iter().map(|member| member.node.standby_acks());
        if acks.collect::<BTreeSet<_>>().len() > 1 {
            found
                .push("the servers differ in cluster.replication; give all the same policy".into());
        }
        found
    }
}

impl Member {
    fn unreachable(&self) -> Option<String> {
        let Member { file, node, address, .. } = self;
        let port = node.http_address().port;
        let bound = node.http_interface().map(|host| Address { host: host.into(), port });
        if port != address.port {
            Some(format!("{file} listens for peers on port {port}, but they dial {address}"))
        } else if bound.is_some_and(|bound| bound.is_loopback()) && !address.is_loopback() {
            Some(format!("{file} listens for peers on loopback only, but they dial {address}"))
        } else {
            None
        }
    }
}

/// Removes the TLS and secret settings from a config. Their files are on the operator's servers, and no
/// drill needs them.
fn without_credentials(config: Table) -> Table {
    fn strip(value: Value) -> Value {
        match value {
            Value::Table(table) => without_credentials(table).into(),
            Value::Array(items) => Value::Array(items.into_iter().map(strip).collect()),
            Value::String(text) => text.replacen("https://", "http://", 1).into(),
            other => other,
        }
    }
    let is_credential = |key: &str| {
        ["tls_", "server_name_", "require_", "follower_secret_"]
            .iter()
            .any(|it| key.starts_with(it))
    };
    config
        .into_iter()
        .filter(|(key, _)| !is_credential(key))
        .map(|(key, value)| (key, strip(value)))
        .collect()
}

fn read_config(path: &Path) -> Result<Table, String> {
    let named = |error: &dyn std::fmt::Display| format!("{}: {error}", path.display());
    let text = read_text(path)?;
    let format = Format::of(path).map_err(|error| named(&error))?;
    let text =
        expand_variables(&text, |name| std::env::var(name).ok()).map_err(|error| named(&error))?;
    Config::parse(&text, format).map_err(|error| named(&error))?;
    let mut config: Table = if format == Format::Toml {
        toml::from_str(&text).map_err(|error| named(&error))?
    } else {
        let yaml = serde_saphyr::from_str(&text).map_err(|error| named(&error))?;
        Table::try_from(without_nulls(yaml)).unwrap_or_default()
    };
    respell(&mut config);
    match config.contains_key("cluster") {
        true => Ok(without_credentials(config)),
        false => Err(named(&"it has no `cluster` section, so there is no failover to rehearse")),
    }
}

/// Removes the keys whose value is null. TOML has no null, and the engine treats a null as a missing key.
fn without_nulls(value: serde_json::Value) -> serde_json::Value {
    let serde_json::Value::Object(entries) = value else { return value };
    let present = entries.into_iter().filter(|(_, value)| !value.is_null());
    present.map(|(key, value)| (key, without_nulls(value))).collect()
}
