//! With TLS on, nothing crosses between nodes in the clear: "The node dials every peer over TLS"
//! (`docs/security.md`).
//!
//! The tap follows both directions of each connection that a node dials, and requires every byte to be a
//! part of a TLS record. Searching the traffic for ledger entries would be a weaker check. It would also
//! fail at random, in a way that no seed repeats, when ciphertext happened to match a short entry.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use understudy::host::{Address, BoxFuture, Connection, Descriptors, Listener, Network, RemoteEnd};

use super::time;
use crate::story::{NodeId, Recorder, Violation};

const PROMISE: &str = "with TLS on, nothing crosses between nodes in the clear";

/// A record starts with its type, two bytes of version and two of length.
const HEADER_BYTES: usize = 5;
const RECORD_TYPES: RangeInclusive<u8> = 20..=23;
const MAJOR_VERSION: u8 = 3;

/// The network of `node`, tapped.
pub(super) fn tap(network: Arc<dyn Network>, node: NodeId, recorder: Recorder) -> Arc<dyn Network> {
    Arc::new(TappedNetwork { network, node, recorder })
}

struct TappedNetwork {
    network: Arc<dyn Network>,
    node: NodeId,
    recorder: Recorder,
}

impl Network for TappedNetwork {
    fn own_addresses<'a>(&'a self, host: &'a str) -> BoxFuture<'a, Vec<IpAddr>> {
        self.network.own_addresses(host)
    }

    fn listen<'a>(&'a self, address: &'a Address) -> BoxFuture<'a, io::Result<Box<dyn Listener>>> {
        self.network.listen(address)
    }

    fn connect<'a>(
        &'a self,
        address: &'a Address,
    ) -> BoxFuture<'a, io::Result<(Connection, RemoteEnd)>> {
        Box::pin(async move {
            let (connection, remote) = self.network.connect(address).await?;
            let tapped = TappedConnection {
                connection,
                sent: Records::default(),
                received: Records::default(),
                dialler: self.node,
                dialled: address.clone(),
                recorder: self.recorder.clone(),
            };
            Ok((Box::new(tapped) as Connection, remote))
        })
    }

    fn is_own_user(&self, remote: SocketAddr, local_port: u16) -> io::Result<bool> {
        self.network.is_own_user(remote, local_port)
    }

    fn host_name(&self) -> Option<String> {
        self.network.host_name()
    }

    fn descriptors(&self) -> Option<Descriptors> {
        self.network.descriptors()
    }
}

struct TappedConnection {
    connection: Connection,
    sent: Records,
    received: Records,
    dialler: NodeId,
    dialled: Address,
    recorder: Recorder,
}

impl TappedConnection {
    fn report(&self, direction: &str, bytes: &[u8]) {
        let dialler = self.recorder.read(|story| story.name(self.dialler).to_owned());
        let text = bytes.escape_ascii().to_string();
        let evidence = format!("{dialler} dialled {}, and {direction} `{text:.60}`", self.dialled);
        self.recorder.violate(Violation::new(PROMISE, evidence, time::now()));
    }
}

impl AsyncRead for TappedConnection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let start = buffer.filled().len();
        ready!(Pin::new(&mut self.connection).poll_read(context, buffer))?;
        let bytes = &buffer.filled()[start..];
        if !self.received.go_on_with(bytes) {
            self.report("received", bytes);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for TappedConnection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let length = ready!(Pin::new(&mut self.connection).poll_write(context, bytes))?;
        if !self.sent.go_on_with(&bytes[..length]) {
            self.report("sent", &bytes[..length]);
        }
        Poll::Ready(Ok(length))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.connection).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.connection).poll_shutdown(context)
    }
}

/// Tracks the boundaries of TLS records in one direction of a connection.
#[derive(Default)]
struct Records {
    header: Vec<u8>,
    /// How much of the current record's body is still to come.
    body_bytes: usize,
}

impl Records {
    /// Follows the stream's next bytes, and says whether they are still TLS.
    fn go_on_with(&mut self, mut bytes: &[u8]) -> bool {
        loop {
            let passed = self.body_bytes.min(bytes.len());
            self.body_bytes -= passed;
            let Some((&next, rest)) = bytes[passed..].split_first() else { return true };
            bytes = rest;
            self.header.push(next);
            if let Some(&[kind, major, _, high, low]) = self.header.first_chunk::<HEADER_BYTES>() {
                self.header.clear();
                if !RECORD_TYPES.contains(&kind) || major != MAJOR_VERSION {
                    return false;
                }
                self.body_bytes = u16::from_be_bytes([high, low]).into();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn clear_text_is_found_wherever_it_starts_and_however_the_stream_is_cut() {
        let records = b"\x16\x03\x01\x00\x03abc\x17\x03\x03\x00\x00\x17\x03\x03\x00\x05GET /";
        for size in 1..records.len() {
            let passes = |bytes: &[u8]| {
                let mut stream = Records::default();
                bytes.chunks(size).all(|chunk| stream.go_on_with(chunk))
            };
            assert!(passes(records));
            assert!(!passes(b"GET /internal/peer"));
            assert!(!passes(&[&records[..], b"w17,w18"].concat()));
        }
    }
}
