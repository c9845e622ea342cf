//! One real node's directory, config and ports.

use std::cell::{Cell, RefCell};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{fs, io};

use tokio::net::TcpSocket;
use toml::{Table, Value};

use super::addresses::Addresses;
use super::process::RealProcess;
use crate::credentials::Credentials;
use crate::scenario::{Scenario, host_of, merge, tls};
use crate::story::NodeId;
use crate::world::{CLUSTER_SECRET, DiskChange, Service};

/// The working directory, with the data and the triggers' files. It is what a wipe empties.
const DISK: &str = "disk";
const CONFIG: &str = "config.toml";

pub(super) struct RealMachine {
    directory: PathBuf,
    /// A bound socket for each service, which reserves the port. These sockets never listen, so the node
    /// can listen on the same ports, and no other program is given them while the node is down.
    ports: [TcpSocket; 2],
    pub process: RefCell<Option<RealProcess>>,
    /// Whether the node has started and has not been asked to stop. An exit in that time is a failure.
    pub serving: Cell<bool>,
    pub paused: Cell<bool>,
}

impl RealMachine {
    pub fn new(directory: PathBuf) -> io::Result<RealMachine> {
        let reserve = || {
            let socket = TcpSocket::new_v4()?;
            socket.set_reuseaddr(true)?;
            socket.bind((Ipv4Addr::LOCALHOST, 0).into()).map(|()| socket)
        };
        Ok(RealMachine {
            directory,
            ports: [reserve()?, reserve()?],
            process: Default::default(),
            serving: Default::default(),
            paused: Default::default(),
        })
    }

    pub fn address(&self, service: Service) -> SocketAddr {
        self.ports[service as usize].local_addr().expect("it is bound")
    }

    /// Writes a config that keeps the node to loopback and to its own directory, and has it
    /// announce its roles. Its certificates go beside the config, where no wipe reaches them.
    pub fn install(
        &self,
        configs: &[(String, Table)],
        node: NodeId,
        addresses: &Addresses,
        credentials: &Credentials,
    ) -> io::Result<()> {
        let (address, mut config) = configs[node.0].clone();
        if let Some(Value::Table(cluster)) = config.get_mut("cluster") {
            cluster.remove("remotesapi");
            cluster.remove("secret_file");
            // A node that lists itself would not know itself by its proxy's address, and would count one standby too many.
            if let Some(Value::Array(members)) = cluster.get_mut("standby_remotes") {
                let own = address.rsplit_once(':').map(|(host, _)| host);
                members.retain(|member| host_of(member).as_deref() != own);
            }
        }
        if let Some(Value::Table(tree)) = config.get_mut("physrep") {
            tree.insert("advertise".to_owned(), address.into());
            tree.get_mut("qdump").into_iter().for_each(confine_triggers);
            if tree.contains_key("i_am_metadb") {
                // A metadb's tables may name a node by its host alone, but all real nodes share one host.
                // So each node's name becomes a host group with its address.
                let group = |(address, _): &(String, _)| {
                    Some((address.split_once(':')?.0.to_owned(), address.as_str().into()))
                };
                let groups = Table::from_iter(configs.iter().filter_map(group));
                merge(tree, &toml::toml! { host_groups = groups });
            }
        }
        let [mysql_port, http_port] =
            [Service::Mysql, Service::Http].map(|it| self.address(it).port());
        let own = toml::toml! {
            data_dir = "data"
            log_level = "info"
            log_format = "json"
            listener = { host = "127.0.0.1", port = mysql_port }
            http = { host = "127.0.0.1", port = http_port }
        };
        merge(&mut config, &own);
        merge(&mut config, &tls::config(&self.directory.to_string_lossy(), credentials.is_all_tls));
        config.iter_mut().for_each(|(_, value)| addresses.localise(value));
        fs::create_dir_all(self.directory.join(DISK))?;
        for (name, text) in credentials.certificates.files(node) {
            fs::write(self.directory.join(name), text)?;
        }
        fs::write(self.directory.join(CONFIG), config.to_string())
    }

    /// A subcommand of the server, with this node's config.
    pub fn command(&self, binary: &Path, name: &str) -> Command {
        let mut command = Command::new(binary);
        command.args([name, "--config"]).arg(self.directory.join(CONFIG));
        command.current_dir(self.directory.join(DISK));
        command.env("UNDERSTUDY_CLUSTER_SECRET", CLUSTER_SECRET);
        command
    }

    pub fn trigger_file(&self, written: &Path) -> PathBuf {
        self.directory.join(DISK).join(confined(&written.to_string_lossy()))
    }

    pub fn change_disk(&self, change: DiskChange) -> io::Result<()> {
        let (from, to) = match change {
            DiskChange::Wipe => ("nothing", DISK),
            DiskChange::Save => (DISK, "saved"),
            DiskChange::Restore => ("saved", DISK),
        };
        copy_directory(&self.directory.join(from), &self.directory.join(to))
    }
}

/// Each node's address in the scenario, and its whole config.
pub(super) fn written(scenario: &Scenario) -> Vec<(String, Table)> {
    let addresses = scenario.topology().nodes.into_iter().map(|it| it.http_address().to_string());
    addresses.zip(scenario.configs()).collect()
}

/// Maps a trigger's path in the scenario to a file name in the node's working directory.
fn confined(path: &str) -> String {
    format!("trigger-{}", path.replace('/', "%"))
}

fn confine_triggers(triggers: &mut Value) {
    match triggers {
        Value::Array(each) => each.iter_mut().for_each(confine_triggers),
        Value::Table(trigger) => {
            for (_, value) in trigger.iter_mut().filter(|(key, _)| *key != "queue") {
                if let Value::String(path) = value {
                    *path = confined(path);
                }
            }
        }
        Value::String(line) => {
            let mut words = Vec::from_iter(line.split_whitespace().map(String::from));
            words.get_mut(1).into_iter().for_each(|path| *path = confined(path));
            *line = words.join(" ");
        }
        _ => {}
    }
}

/// Replaces `to` with a copy of `from`. If `from` does not exist, `to` ends up empty.
fn copy_directory(from: &Path, to: &Path) -> io::Result<()> {
    if to.exists() {
        fs::remove_dir_all(to)?;
    }
    fs::create_dir(to)?;
    if !from.exists() {
        return Ok(());
    }
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let target = to.join(entry.file_name());
        if entry.file_type()?.is_dir() {
            copy_directory(&entry.path(), &target)?;
        } else {
            fs::copy(entry.path(), target)?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trigger_writes_only_in_its_nodes_directory() {
        let mut triggers = toml::toml! {
            qdump = ["a.t /events 0", { queue = "a.u", file = "../up", maxsize = 1 }]
        };
        confine_triggers(&mut triggers["qdump"]);
        let confined = toml::toml! {
            qdump = ["a.t trigger-%events 0", { queue = "a.u", file = "trigger-..%up", maxsize = 1 }]
        };
        assert_eq!(triggers, confined);
    }
}
