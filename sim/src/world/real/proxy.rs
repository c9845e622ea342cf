//! A TCP proxy on each path from one real node to another, where network faults are made.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, oneshot};

use crate::story::NodeId;
use crate::world::{Breakage, Links};

#[derive(Clone, Default)]
pub(super) struct Proxies(Arc<Shared>);

#[derive(Default)]
struct Shared {
    links: Mutex<Links>,
    relinked: Notify,
    /// The two ends of each open connection, and the way to break it.
    open: Mutex<Vec<([NodeId; 2], oneshot::Sender<Breakage>)>>,
}

impl Proxies {
    /// Opens the path to `to`'s loopback `port`, and returns the address for `from` to dial.
    pub async fn open(&self, from: NodeId, to: NodeId, port: u16) -> io::Result<SocketAddr> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let (address, proxies) = (listener.local_addr()?, self.clone());
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(proxies.clone().relay(stream, from, to, port));
            }
        });
        Ok(address)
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

    async fn relay(
        self,
        mut near: TcpStream,
        from: NodeId,
        to: NodeId,
        port: u16,
    ) -> io::Result<()> {
        self.wait_until(|links| links.can_dial(from, to)).await;
        let mut far = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await?;
        near.set_nodelay(true)?;
        far.set_nodelay(true)?;
        let (breaker, broken) = oneshot::channel();
        self.0.open.lock().push(([from, to], breaker));
        let ((near_in, near_out), (far_in, far_out)) = (near.split(), far.split());
        let both_ways = async {
            tokio::try_join!(
                self.pump(near_in, far_out, from, to),
                self.pump(far_in, near_out, to, from)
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

    async fn pump(
        &self,
        mut source: ReadHalf<'_>,
        mut sink: WriteHalf<'_>,
        from: NodeId,
        to: NodeId,
    ) -> io::Result<()> {
        let mut buffer = vec![0; 16 << 10];
        loop {
            let read = source.read(&mut buffer).await;
            let delay = self.0.links.lock().delay(from, to, *read.as_ref().unwrap_or(&0));
            if !(delay.sending + delay.travelling).is_zero() {
                tokio::time::sleep(delay.sending + delay.travelling).await;
            }
            // News of the end must not cross a partition either.
            self.wait_until(|links| !links.is_cut(from, to)).await;
            match read? {
                0 => return sink.shutdown().await,
                length => sink.write_all(&buffer[..length]).await?,
            }
        }
    }
}
