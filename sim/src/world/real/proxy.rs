//! A TCP proxy in front of each real node, where network faults are made.

use std::collections::BTreeSet;
use std::io;
use std::net::{self, Ipv4Addr};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, oneshot};

use super::callers::Callers;
use crate::story::NodeId;
use crate::world::{Breakage, Links};

pub(super) const HOST: &str = "127.0.0.1";

#[derive(Clone)]
pub(super) struct Proxies(Arc<ProxyState>);

#[derive(Default)]
struct ProxyState {
    links: Mutex<Links>,
    relinked: Notify,
    /// The two ends of each open connection, and a channel that breaks it.
    open: Mutex<Vec<([NodeId; 2], oneshot::Sender<Breakage>)>>,
    callers: Callers,
    /// Whether to find out which node dialled. If not, a connection counts as one from its target to
    /// itself.
    traces_callers: bool,
    dialled: Mutex<BTreeSet<(NodeId, NodeId)>>,
    up: Mutex<BTreeSet<NodeId>>,
}

/// What is behind a proxy.
#[derive(Clone, Copy)]
pub(super) struct Target {
    pub node: NodeId,
    pub port: u16,
    /// Whether the target is a Kafka broker, which answers only while `node` is up.
    pub is_broker: bool,
}

/// Opens a listener on a free loopback port.
pub(super) fn listen() -> io::Result<net::TcpListener> {
    net::TcpListener::bind((Ipv4Addr::LOCALHOST, 0))
}

pub(super) fn port(listener: &net::TcpListener) -> u16 {
    listener.local_addr().expect("it is bound").port()
}

impl Proxies {
    pub fn new(traces_callers: bool) -> Proxies {
        Proxies(Arc::new(ProxyState { traces_callers, ..ProxyState::default() }))
    }

    pub fn open(&self, listener: net::TcpListener, target: Target) -> io::Result<()> {
        listener.set_nonblocking(true)?;
        let listener = TcpListener::from_std(listener)?;
        let proxies = self.clone();
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(proxies.clone().relay(stream, target));
            }
        });
        Ok(())
    }

    pub fn callers(&self) -> &Callers {
        &self.0.callers
    }

    pub fn has_dialled(&self, from: NodeId, to: NodeId) -> bool {
        self.0.dialled.lock().contains(&(from, to))
    }

    pub fn set_up(&self, node: NodeId, is_up: bool) {
        let mut up = self.0.up.lock();
        let _was_otherwise = if is_up { up.insert(node) } else { up.remove(&node) };
    }

    pub fn set_links(&self, links: Links) {
        *self.0.links.lock() = links;
        self.0.relinked.notify_waiters();
    }

    pub fn break_connections(&self, node: NodeId, breakage: Breakage) {
        for (_, breaker) in self.0.open.lock().extract_if(.., |(ends, _)| ends.contains(&node)) {
            let _already_closed = breaker.send(breakage);
        }
    }

    async fn wait_until(&self, holds: impl Fn(&Links) -> bool) {
        loop {
            let relinked = self.0.relinked.notified();
            if holds(&self.0.links.lock()) {
                return;
            }
            relinked.await;
        }
    }

    async fn relay(self, mut near: TcpStream, target: Target) -> io::Result<()> {
        let own = near.local_addr()?.port();
        let to = target.node;
        let from = match self.0.traces_callers {
            true => self.0.callers.find(near.peer_addr()?.port(), own)?,
            false => Some(to),
        };
        // The caller has already hung up, or is not one of this run's processes.
        let Some(from) = from else { return Ok(()) };
        self.0.dialled.lock().insert((from, to));
        self.wait_until(|links| links.can_dial(from, to)).await;
        let mut far = TcpStream::connect((Ipv4Addr::LOCALHOST, target.port)).await?;
        near.set_nodelay(true)?;
        far.set_nodelay(true)?;
        let (breaker, broken) = oneshot::channel();
        self.0.open.lock().push(([from, to], breaker));
        let (near_in, near_out) = near.split();
        let (far_in, far_out) = far.split();
        let pass = |bytes: &mut [u8]| {
            if target.is_broker {
                redirect(bytes, target.port, own);
            }
            !target.is_broker || self.0.up.lock().contains(&to)
        };
        let both_ways = async {
            tokio::try_join!(
                self.pump(near_in, far_out, from, to, pass),
                self.pump(far_in, near_out, to, from, pass)
            )
        };
        tokio::select! {
            ended = both_ways => ended.map(drop),
            Ok(breakage) = broken => match breakage {
                Breakage::Reset => near.set_zero_linger().and(far.set_zero_linger()),
                Breakage::Silence => std::future::pending().await,
            },
        }
    }

    /// Copies one direction of a connection, subject to the network faults. `pass` may change the bytes, or
    /// refuse them and so end the connection.
    async fn pump(
        &self,
        mut source: ReadHalf<'_>,
        mut sink: WriteHalf<'_>,
        from: NodeId,
        to: NodeId,
        pass: impl Fn(&mut [u8]) -> bool,
    ) -> io::Result<()> {
        let mut buffer = vec![0; 16 << 10];
        loop {
            let read = source.read(&mut buffer).await;
            let delay = self.0.links.lock().delay(from, to, *read.as_ref().unwrap_or(&0));
            if !(delay.sending + delay.travelling).is_zero() {
                tokio::time::sleep(delay.sending + delay.travelling).await;
            }
            // The end of the stream must not cross a partition either.
            self.wait_until(|links| !links.is_cut(from, to)).await;
            match read? {
                0 => return sink.shutdown().await,
                length if !pass(&mut buffer[..length]) => {
                    return Err(io::ErrorKind::ConnectionReset.into());
                }
                length => sink.write_all(&buffer[..length]).await?,
            }
        }
    }
}

/// Replaces a broker's own port with the proxy's in `bytes`. A broker tells its clients where to find it,
/// as a host and a 32-bit port, and they must keep connecting through the proxy.
pub(super) fn redirect(bytes: &mut [u8], from_port: u16, to_port: u16) {
    let [old, new] =
        [from_port, to_port].map(|port| [HOST.as_bytes(), &u32::from(port).to_be_bytes()].concat());
    if let Some(start) = bytes.windows(old.len()).position(|window| window == old) {
        bytes[start..][..new.len()].copy_from_slice(&new);
    }
}
