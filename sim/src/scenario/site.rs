//! An operator's own config files, and which server each is for.
//!
//! A config seldom names its own host, so its address is worked out from how the other configs name it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use toml::{Table, Value};
use understudy::config::{Config, Format, expand_variables};
use understudy::host::Address;

use super::plain::respell;
use super::text_file::read_text;
use super::topology::{CrossClusterMode, NodeConfig};
use super::{merge, remove_key, replace_address};

/// The beginnings of the keys that name certificates, secrets and the outputs of triggers. Those are on the
/// operator's servers, and do not bear on what a failure costs.
const LEFT_OUT: [&str; 8] = [
    "tls_",
    "server_name_",
    "require_",
    "secret_",
    "follower_secret_",
    "kafka_",
    "qkafka",
    "qdump",
];

pub(crate) struct ConfigFile {
    pub path: String,
    /// The name that the user has given the server.
    given_name: Option<String>,
    stem: String,
    config: Table,
    pub node: NodeConfig,
    /// Where its peers dial the server. It is `None` if none does.
    pub address: Option<Address>,
}

pub(crate) struct Site {
    pub files: Vec<ConfigFile>,
}

impl ConfigFile {
    pub fn read(path: &Path, given_name: Option<&str>) -> Result<ConfigFile, String> {
        let named = |error: &dyn std::fmt::Display| format!("{}: {error}", path.display());
        let text = read_text(path)?;
        let format = Format::of(path).map_err(|error| named(&error))?;
        let text = expand_variables(&text, |name| std::env::var(name).ok())
            .map_err(|error| named(&error))?;
        Config::parse(&text, format).map_err(|error| named(&error))?;
        let mut config: Table = if format == Format::Toml {
            toml::from_str(&text).map_err(|error| named(&error))?
        } else {
            let yaml = serde_saphyr::from_str(&text).map_err(|error| named(&error))?;
            Table::try_from(without_nulls(yaml)).unwrap_or_default()
        };
        respell(&mut config);
        if config.get("cluster").and_then(|it| it.get("enabled")) == Some(&false.into()) {
            remove_key(&mut config, "cluster.peers");
            remove_key(&mut config, "cluster.cluster_addr");
        }
        let config = simplified(config);
        Ok(ConfigFile {
            path: path.display().to_string(),
            given_name: given_name.map(String::from),
            stem: path.file_stem().unwrap_or_default().to_string_lossy().into_owned(),
            node: NodeConfig::new("", config.clone()),
            config,
            address: None,
        })
    }

    /// The other members of the server's cluster or mesh. The list may include the server.
    pub fn members(&self) -> BTreeSet<&Address> {
        self.node.standby_remotes().chain(self.node.mesh_peers()).collect()
    }

    /// Every address that the server dials.
    pub fn dials(&self) -> Vec<Address> {
        let tree = self.node.physrep.iter();
        let tree =
            tree.flat_map(|it| it.source_addresses().into_iter().chain(it.metadb_addresses()));
        self.members().into_iter().chain(self.node.masters()).cloned().chain(tree).collect()
    }

    /// What the members of one cluster have in common.
    fn kind(&self) -> impl PartialEq {
        let node = &self.node;
        (node.replicates(), node.masters().next().is_some(), node.is_metadb())
    }
}

impl Site {
    /// Works out the address of each server that a peer dials, where the configs allow that.
    pub fn new(files: Vec<ConfigFile>) -> Site {
        let mut site = Site { files };
        for file in &mut site.files {
            file.address = file.node.own_address();
        }
        // Each server that is found leaves fewer candidates for the others.
        let find = |site: &Site| {
            let unknown = site.files.iter().enumerate().filter(|(_, it)| it.address.is_none());
            unknown.into_iter().find_map(|(index, file)| Some((index, site.address_of(file)?)))
        };
        while let Some((index, address)) = find(&site) {
            site.files[index].address = Some(address);
        }
        site
    }

    /// Fails unless there is one config for each server that a config names.
    pub fn check_complete(&self) -> Result<(), String> {
        const ADVICE: &str = "Give one config for each server";
        for (index, file) in self.files.iter().enumerate() {
            let twin = self.files[..index].iter().find(|earlier| earlier.address == file.address);
            if let (Some(twin), Some(address)) = (twin, &file.address) {
                return Err(format!("{} and {} are both for {address}", twin.path, file.path));
            } else if file.address.is_none() && !file.members().is_empty() {
                return Err(format!(
                    "cannot tell which server {0} is for. {ADVICE}; if you have, name this one's \
                     host, as in HOST={0}",
                    file.path
                ));
            }
        }
        for file in &self.files {
            if let Some(address) = file.dials().iter().find(|it| self.file_at(it).is_none()) {
                return Err(format!(
                    "{} names {address}, and no config is known to be for that server. {ADVICE}; \
                     if you have, name its host, as in {}=FILE",
                    file.path, address.host
                ));
            }
        }
        Ok(())
    }

    pub fn file_at(&self, address: &Address) -> Option<&ConfigFile> {
        self.files.iter().find(|file| file.address.as_ref() == Some(address))
    }

    /// The configs for simulated machines, by the servers' names. `others` are further nodes, which the
    /// configs may name as a member or by their host.
    pub fn nodes(&self, others: &[String]) -> BTreeMap<String, Table> {
        let names = self.names();
        let mut hosts = BTreeMap::new();
        for address in self.files.iter().flat_map(ConfigFile::dials) {
            let other = others.iter().find(|name| self.is_called(&address, name));
            hosts.extend(other.map(|name| (address, name)));
        }
        let own = self.files.iter().zip(&names);
        hosts.extend(own.clone().filter_map(|(file, name)| Some((file.address.clone()?, name))));
        let localise = |(file, name): (&ConfigFile, &String)| {
            let mut config = file.config.clone();
            for (address, name) in &hosts {
                let renamed = format!("{name}:{}", address.port);
                replace_address(&mut config, &address.to_string(), &renamed);
            }
            // Each server gets a simulated machine of its own, with other interfaces than the real one.
            for key in ["listener.host", "http.address", "cluster.remotesapi", "physrep.advertise"]
            {
                remove_key(&mut config, key);
            }
            let port = file.node.http_address().port;
            merge(&mut config, &toml::toml! { http = { host = "0.0.0.0", port = port } });
            if file.node.mesh_peers().next().is_some() {
                let port = file.address.as_ref().map_or(port, |address| address.port);
                let address = format!("{name}:{port}");
                merge(&mut config, &toml::toml! { cluster.cluster_addr = address });
            }
            (name.clone(), config)
        };
        own.map(localise).collect()
    }

    /// Each server's name. It is the first of these that no other server has: the name that the user has
    /// given it, its name among the `standby_remotes`, its `name`, its host, and the name of its file.
    fn names(&self) -> Vec<String> {
        let choices = |file: &ConfigFile| {
            let address = file.address.as_ref();
            let mut called = address.map(|it| self.member_names(it)).unwrap_or_default();
            let member = called.pop_first().filter(|_| called.is_empty());
            let host = address.map(|address| address.host.as_str());
            let name = file.node.name.as_deref();
            [file.given_name.as_deref(), member, name, host, Some(&file.stem)]
                .map(|choice| choice.and_then(host_name))
        };
        let choices = Vec::from_iter(self.files.iter().map(choices));
        let mut names = Vec::new();
        for (index, own) in choices.iter().enumerate() {
            let is_taken = |rank: usize| {
                let mut others = choices.iter().enumerate().filter(|(other, _)| *other != index);
                others.any(|(_, other)| other[..=rank].contains(&own[rank]))
            };
            let mut free = (0..own.len()).filter(|rank| !is_taken(*rank)).flat_map(|it| &own[it]);
            let name = free.find(|name| !names.contains(*name)).cloned();
            names.push(name.unwrap_or_else(|| format!("server-{}", index + 1)));
        }
        names
    }

    fn member_names(&self, address: &Address) -> BTreeSet<&str> {
        self.files.iter().filter_map(|file| file.node.member_name(address)).collect()
    }

    fn is_called(&self, address: &Address, name: &str) -> bool {
        address.host == name
            || address.host.split('.').next() == Some(name)
            || self.member_names(address).contains(name)
    }

    fn address_of(&self, file: &ConfigFile) -> Option<Address> {
        let is_free = |address: &Address| self.file_at(address).is_none();
        let dialled = self.files.iter().flat_map(ConfigFile::dials).filter(is_free);
        let dialled = BTreeSet::from_iter(dialled);
        let the_one = |among: &BTreeSet<Address>, fits: &dyn Fn(&Address) -> bool| {
            let mut fitting = among.iter().filter(|address| fits(address));
            fitting.next().filter(|_| fitting.next().is_none()).cloned()
        };
        let called = |among, name: Option<&str>| {
            the_one(among, &|it| self.is_called(it, name.unwrap_or_default()))
        };
        let port = file.node.http_address().port;
        let mut candidates = self.candidates(file);
        candidates.retain(is_free);
        called(&dialled, file.given_name.as_deref())
            .or_else(|| the_one(&candidates, &|_| true))
            .or_else(|| the_one(&candidates, &|it| it.port == port))
            .or_else(|| the_one(&dialled, &|it| it.port == port && it.is_loopback()))
            .or_else(|| {
                the_one(&dialled, &|it| {
                    it.port == port
                        && !it.is_loopback()
                        && file.node.http_interface() == Some(&it.host)
                })
            })
            .or_else(|| called(&candidates, Some(&file.stem)))
            .or_else(|| called(&candidates, file.node.name.as_deref()))
            .filter(|address| file.members().len() != 1 || !file.members().contains(address))
    }

    /// The addresses that may be the server's, going by its part in the replication.
    fn candidates(&self, file: &ConfigFile) -> BTreeSet<Address> {
        let listed = file.members();
        if listed.is_empty() {
            return self.files.iter().flat_map(|other| dialled_as(other, &file.node)).collect();
        }
        let mut kin = Vec::from_iter(self.files.iter().filter(|it| it.kind() == file.kind()));
        kin.retain(|other| !other.members().is_empty());
        if kin.len() > listed.len() + 1 {
            kin.retain(|other| other.node.name == file.node.name);
        }
        let all = BTreeSet::from_iter(kin.into_iter().flat_map(ConfigFile::members));
        // A member's own address is the one that it leaves out, unless all lists name everyone.
        let unlisted = &all - &listed;
        if unlisted.is_empty() { listed } else { unlisted }.into_iter().cloned().collect()
    }
}

/// The addresses at which `caller` looks for a server such as `node`: its source, metadb or master.
fn dialled_as(caller: &ConfigFile, node: &NodeConfig) -> Vec<Address> {
    let mut addresses = Vec::new();
    if let (Some(tree), Some(name)) = (&caller.node.physrep, node.name.as_deref()) {
        // A replicant may name other replicants beside its source.
        let is_sibling = node.replicates().is_some() && node.replicates() == tree.source_name();
        let is_named = |address: &Address| address.host.split('.').next() == Some(name);
        let mut sources = tree.source_addresses();
        sources.retain(|it| tree.source_name() == Some(name) || is_sibling && is_named(it));
        addresses.extend(sources);
        if node.is_metadb() && tree.metadb_name() == Some(name) {
            addresses.extend(tree.metadb_addresses());
        }
    }
    if node.cross_cluster.as_ref().is_some_and(|own| own.mode == CrossClusterMode::Master) {
        addresses.extend(caller.node.masters().cloned());
    }
    addresses
}

/// `name` as the name of a simulated machine, if it can be one.
fn host_name(name: &str) -> Option<String> {
    let is_loopback = Address { host: name.to_owned(), port: 0 }.is_loopback();
    let is_odd = |letter: char| !letter.is_ascii_alphanumeric() && !"._-".contains(letter);
    let name = name.replace(is_odd, "-").trim_matches(['.', '-']).to_owned();
    (!is_loopback && !name.is_empty()).then_some(name)
}

/// The config without the keys of [`LEFT_OUT`], and with one spelling for each address.
fn simplified(config: Table) -> Table {
    fn simplify(value: Value) -> Value {
        match value {
            Value::Table(table) => simplified(table).into(),
            Value::Array(items) => Value::Array(items.into_iter().map(simplify).collect()),
            Value::String(text) => {
                text.replace("https://", "http://").replace("localhost:", "127.0.0.1:").into()
            }
            other => other,
        }
    }
    let kept = config.into_iter().filter(|(key, _)| !LEFT_OUT.iter().any(|it| key.starts_with(it)));
    kept.map(|(key, value)| (key, simplify(value))).collect()
}

/// Removes the keys whose value is null. TOML has no null, and the engine treats a null as a missing key.
fn without_nulls(value: serde_json::Value) -> serde_json::Value {
    let serde_json::Value::Object(entries) = value else { return value };
    let present = entries.into_iter().filter(|(_, value)| !value.is_null());
    present.map(|(key, value)| (key, without_nulls(value))).collect()
}
