//! A simulated TCP network with faults. madsim's own network has no back-pressure, and refuses a connection
//! across a partition at once, where a real network stays silent. So this one uses only madsim's timers.

mod messages;
mod stream;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::task::{Poll, Waker};

use parking_lot::Mutex;
use understudy::host::{Address, BoxFuture, Connection, Listener, Network, RemoteEnd};

use self::messages::ConnectionTrace;
use self::stream::{Stream, Wire};
use super::{time, trace};
use crate::rng::Rng;
use crate::story::{NodeId, TraceKind, Tracer};
use crate::world::{Breakage, Links};

const FIRST_FREE_PORT: u16 = 32768;

/// The network between all machines.
#[derive(Clone)]
pub(super) struct SimulatedNetwork(Arc<Mutex<NetworkState>>);

struct NetworkState {
    hosts: Vec<Host>,
    wires: BTreeMap<u64, Wire>,
    wires_made: u64,
    links: Links,
    /// Dials that wait for a link or a machine to come back.
    stalled_dials: Vec<Waker>,
    /// Who has ever dialled whom, at which port.
    dialled: BTreeSet<(NodeId, NodeId, u16)>,
    rng: Rng,
    tracer: Option<Tracer>,
}

struct Host {
    name: String,
    /// How often the machine has changed its address.
    moves: u8,
    powered: bool,
    /// Only sockets of this generation work. It is incremented when a process ends.
    generation: u64,
    ports: BTreeMap<u16, Port>,
}

#[derive(Default)]
struct Port {
    loopback_only: bool,
    backlog: VecDeque<(u64, SocketAddr)>,
    acceptor: Option<Waker>,
}

/// One end of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Endpoint {
    node: NodeId,
    /// The generation of the process that owns this end. `None` is a client, which outlives the node's
    /// processes.
    generation: Option<u64>,
}

impl Endpoint {
    fn is_client(self) -> bool {
        self.generation.is_none()
    }
}

impl SimulatedNetwork {
    pub fn new(names: Vec<String>, rng: Rng) -> SimulatedNetwork {
        let host = |name| Host { name, moves: 0, powered: true, generation: 0, ports: [].into() };
        SimulatedNetwork(Arc::new(Mutex::new(NetworkState {
            hosts: names.into_iter().map(host).collect(),
            wires: BTreeMap::new(),
            wires_made: 0,
            links: Links::default(),
            stalled_dials: Vec::new(),
            dialled: BTreeSet::new(),
            rng,
            tracer: None,
        })))
    }

    /// Adds the connections between nodes to the trace, if there is a `tracer`.
    pub fn tracing(self, tracer: Option<&Tracer>) -> SimulatedNetwork {
        self.0.lock().tracer = tracer.filter(|it| it.wants(TraceKind::Peer)).cloned();
        self
    }

    /// The network as a new process on `node` sees it.
    pub fn attach(&self, node: NodeId) -> Interface {
        let mut state = self.0.lock();
        state.hosts[node.0].powered = true;
        state.stalled_dials.drain(..).for_each(Waker::wake);
        let generation = Some(state.hosts[node.0].generation);
        Interface { network: self.clone(), party: Endpoint { node, generation } }
    }

    /// Disconnects the node's process, which has ended. If the machine is still `powered`, its kernel
    /// closes the connections. Otherwise they go silent.
    pub fn detach(&self, node: NodeId, powered: bool) {
        let NetworkState { hosts, wires, links, rng, .. } = &mut *self.0.lock();
        let host = &mut hosts[node.0];
        let dead = Endpoint { node, generation: Some(host.generation) };
        host.generation += 1;
        host.powered = powered;
        host.ports.clear();
        wires.retain(|_, wire| wire.on_process_end(dead, powered, links, rng));
    }

    pub async fn connect_client(&self, node: NodeId, port: u16) -> io::Result<Connection> {
        self.dial(Endpoint { node, generation: None }, node, port).await
    }

    pub fn set_links(&self, links: Links) {
        let state = &mut *self.0.lock();
        for wire in state.wires.values_mut() {
            wire.relink(&state.links, &links, &mut state.rng);
        }
        state.links = links;
        state.stalled_dials.drain(..).for_each(Waker::wake);
    }

    pub fn break_connections(&self, node: NodeId, breakage: Breakage) {
        let mut state = self.0.lock();
        let wires = state.wires.values_mut();
        wires.filter(|wire| wire.joins_to_peer(node)).for_each(|wire| wire.sever(breakage));
    }

    pub fn move_address(&self, node: NodeId) {
        self.break_connections(node, Breakage::Silence);
        let host = &mut self.0.lock().hosts[node.0];
        host.moves = host.moves.wrapping_add(1);
    }

    pub fn dialled_ports(&self, from: NodeId, to: NodeId) -> Vec<u16> {
        let state = self.0.lock();
        state.dialled.range((from, to, 0)..=(from, to, u16::MAX)).map(|dial| dial.2).collect()
    }

    async fn dial(&self, from: Endpoint, to: NodeId, port: u16) -> io::Result<Connection> {
        let round_trip = {
            let mut state = self.0.lock();
            state.dialled.insert((from.node, to, port));
            2 * state.links.delay(from.node, to, 0).travelling + state.rng.micros(50..=500)
        };
        time::sleep(round_trip).await;
        std::future::poll_fn(|context| {
            let mut state = self.0.lock();
            let answers = state.hosts[to.0].powered && state.links.can_dial(from.node, to);
            if from.node != to && !answers || from.is_client() && state.links.cuts_off_clients(to) {
                state.stalled_dials.push(context.waker().clone());
                return Poll::Pending;
            }
            Poll::Ready(state.open(from, to, port))
        })
        .await
        .map(|wire| Box::new(Stream::dialler(self.clone(), wire)) as Connection)
    }
}

impl NetworkState {
    fn is_alive(&self, party: Endpoint) -> bool {
        party.generation.is_none_or(|generation| generation == self.hosts[party.node.0].generation)
    }

    fn open(&mut self, from: Endpoint, to: NodeId, port: u16) -> io::Result<u64> {
        trace::record(b"dial", [from.node.0 as u64, to.0 as u64, port.into()]);
        let [high, low] = (from.node.0 as u16 + 1).to_be_bytes();
        let source = match from.node == to {
            true => Ipv4Addr::LOCALHOST,
            false => Ipv4Addr::new(10, self.hosts[from.node.0].moves, high, low),
        };
        let alive = self.is_alive(from);
        let host = &mut self.hosts[to.0];
        let reachable = |port: &&mut Port| alive && (from.node == to || !port.loopback_only);
        let number = port;
        let port = host.ports.get_mut(&number).filter(reachable);
        let port = port.ok_or(ErrorKind::ConnectionRefused)?;
        self.wires_made += 1;
        let acceptor = Endpoint { node: to, generation: Some(host.generation) };
        let tracer = self.tracer.clone().filter(|_| !from.is_client());
        let trace =
            tracer.map(|it| ConnectionTrace::open(it, self.wires_made, [from.node, to], number));
        self.wires.insert(self.wires_made, Wire::new([from, acceptor], trace, &mut self.rng));
        let source_port = FIRST_FREE_PORT | self.wires_made as u16;
        port.backlog.push_back((self.wires_made, SocketAddr::new(source.into(), source_port)));
        port.acceptor.take().into_iter().for_each(Waker::wake);
        Ok(self.wires_made)
    }
}

/// One process's view of the network.
#[derive(Clone)]
pub(super) struct Interface {
    network: SimulatedNetwork,
    party: Endpoint,
}

impl Network for Interface {
    fn host_name(&self) -> Option<String> {
        Some(self.network.0.lock().hosts[self.party.node.0].name.clone())
    }

    fn own_addresses<'a>(&'a self, host: &'a str) -> BoxFuture<'a, Vec<IpAddr>> {
        let is_own = self.host_name().is_some_and(|own| own.eq_ignore_ascii_case(host));
        let loopback = Address { host: host.to_owned(), port: 0 }.is_loopback();
        let found = [(is_own, Ipv4Addr::UNSPECIFIED), (loopback, Ipv4Addr::LOCALHOST)].into_iter();
        Box::pin(std::future::ready(found.filter(|it| it.0).map(|it| it.1.into()).collect()))
    }

    fn listen<'a>(&'a self, address: &'a Address) -> BoxFuture<'a, io::Result<Box<dyn Listener>>> {
        Box::pin(async move {
            let mut state = self.network.0.lock();
            let alive = state.is_alive(self.party);
            let ports = &mut state.hosts[self.party.node.0].ports;
            let mut wanted = match address.port {
                0 => FIRST_FREE_PORT..=u16::MAX,
                port => port..=port,
            };
            let port = wanted.find(|port| alive && !ports.contains_key(port));
            let port = port.ok_or(ErrorKind::AddrInUse)?;
            let loopback_only = address.is_loopback();
            ports.insert(port, Port { loopback_only, ..Port::default() });
            let ip = if loopback_only { Ipv4Addr::LOCALHOST } else { Ipv4Addr::UNSPECIFIED };
            let address = SocketAddr::new(IpAddr::V4(ip), port);
            Ok(Box::new(Bound { interface: self.clone(), address }) as Box<dyn Listener>)
        })
    }

    fn connect<'a>(
        &'a self,
        address: &'a Address,
    ) -> BoxFuture<'a, io::Result<(Connection, RemoteEnd)>> {
        Box::pin(async move {
            let named = |host: &Host| host.name.eq_ignore_ascii_case(&address.host);
            let found = self.network.0.lock().hosts.iter().position(named).map(NodeId);
            let target = if address.is_loopback() { Some(self.party.node) } else { found };
            let target = target.ok_or_else(|| io::Error::other("Name or service not known"))?;
            let connection = self.network.dial(self.party, target, address.port).await?;
            let ip =
                if address.is_loopback() { Ipv4Addr::LOCALHOST } else { Ipv4Addr::UNSPECIFIED };
            Ok((connection, RemoteEnd::new((ip, address.port).into(), 0)))
        })
    }

    /// A simulated machine has one user.
    fn is_own_user(&self, remote: SocketAddr, _local_port: u16) -> io::Result<bool> {
        Ok(remote.ip().is_loopback())
    }
}

struct Bound {
    interface: Interface,
    address: SocketAddr,
}

impl Bound {
    /// Runs `work` on the node's ports. Returns `None` if the process that bound this listener has ended.
    fn with_ports<T>(&self, work: impl FnOnce(&mut BTreeMap<u16, Port>) -> Option<T>) -> Option<T> {
        let Interface { network, party } = &self.interface;
        let mut state = network.0.lock();
        if state.is_alive(*party) { work(&mut state.hosts[party.node.0].ports) } else { None }
    }
}

impl Listener for Bound {
    fn accept(&self) -> BoxFuture<'_, io::Result<(Connection, SocketAddr)>> {
        Box::pin(std::future::poll_fn(|context| {
            let next = self.with_ports(|ports| {
                let port = ports.get_mut(&self.address.port())?;
                port.acceptor = Some(context.waker().clone());
                port.backlog.pop_front()
            });
            let Some((wire, source)) = next else { return Poll::Pending };
            let stream = Stream::acceptor(self.interface.network.clone(), wire);
            Poll::Ready(Ok((Box::new(stream) as Connection, source)))
        }))
    }

    fn local_address(&self) -> SocketAddr {
        self.address
    }
}

impl Drop for Bound {
    fn drop(&mut self) {
        let port = self.with_ports(|ports| ports.remove(&self.address.port()));
        for (wire, _) in port.into_iter().flat_map(|port| port.backlog) {
            drop(Stream::acceptor(self.interface.network.clone(), wire));
        }
    }
}
