//! Kafka for real nodes: librdkafka's test broker, which `kcat` starts on loopback.

use std::collections::BTreeSet;
use std::io;
use std::process::Command;
use std::sync::mpsc;
use std::time::Duration;

use super::addresses::Addresses;
use super::process::RealProcess;
use super::proxy::{self, HOST, Proxies, Target};
use crate::scenario::Scenario;

const PATIENCE: Duration = Duration::from_secs(20);

pub(super) struct BrokerProcess {
    _process: RealProcess,
    port: u16,
}

impl BrokerProcess {
    /// Puts one broker behind every address in the configs' `kafka_brokers`, if there is any.
    pub fn start_if_named(
        scenario: &Scenario,
        proxies: &Proxies,
        addresses: &mut Addresses,
    ) -> io::Result<Option<BrokerProcess>> {
        let topology = scenario.topology();
        let sections = topology.nodes.iter().flat_map(|node| &node.physrep);
        let named = BTreeSet::from_iter(sections.flat_map(|section| section.kafka_brokers()));
        if named.is_empty() {
            return Ok(None);
        }
        let broker = BrokerProcess::start()?;
        for address in named {
            let listener = proxy::listen()?;
            let node = scenario.node(&address.host);
            addresses.add(address.to_string(), proxy::port(&listener));
            proxies.open(listener, Target { node, port: broker.port, is_broker: true })?;
        }
        Ok(Some(broker))
    }

    fn start() -> io::Result<BrokerProcess> {
        let (sender, announced) = mpsc::channel();
        let mut command = Command::new("kcat");
        // The test broker replaces the address given here with its own, and prints that.
        command.args(["-P", "-b", "127.0.0.1:1", "-t", "unused", "-X", "test.mock.num.brokers=1"]);
        let process = RealProcess::spawn(command, move |line| {
            let port = line.split_once(&format!("replaced with {HOST}:"));
            port.and_then(|(_, port)| sender.send(port.trim().parse::<u16>().ok()?).ok());
        });
        let needed = |cause| io::Error::other(format!("Kafka needs the program kcat: {cause}"));
        let _process = process.map_err(|error| needed(error.to_string()))?;
        let port =
            announced.recv_timeout(PATIENCE).map_err(|_| needed("no broker started".into()))?;
        Ok(BrokerProcess { _process, port })
    }

    /// Reads the values of a topic. If that fails, the result is empty, and the checker reports the events
    /// as missing.
    pub fn read(&self, topic: &str) -> Vec<Vec<u8>> {
        let address = format!("{HOST}:{}", self.port);
        let arguments = ["-C", "-e", "-q", "-b", &address, "-t", topic];
        let output = Command::new("kcat").args(arguments).output();
        let values = output.map(|output| output.stdout).unwrap_or_default();
        values.split_inclusive(|&byte| byte == b'\n').map(Vec::from).collect()
    }
}
