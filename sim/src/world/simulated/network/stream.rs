//! One connection: a bounded pipe in each direction.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::messages::ConnectionTrace;
use super::{Endpoint, NetworkState, SimulatedNetwork};
use crate::rng::Rng;
use crate::story::NodeId;
use crate::world::simulated::{time, trace};
use crate::world::{Breakage, Links};

/// Bytes on their way. An empty segment is the end of the stream.
struct Segment {
    arrival: Duration,
    bytes: VecDeque<u8>,
}

#[derive(Default)]
struct Pipe {
    unflushed: Vec<u8>,
    segments: VecDeque<Segment>,
    /// How many bytes have been written and not yet read.
    pending_bytes: usize,
    busy_until: Duration,
    /// Segments that had not arrived by this time are held by a partition.
    cut_since: Option<Duration>,
    closed: bool,
    reader: Option<Waker>,
    writer: Option<Waker>,
}

pub(super) struct Wire {
    /// The dialler, then the acceptor. Each party writes the pipe of its own index.
    parties: [Endpoint; 2],
    pipes: [Pipe; 2],
    gone: [bool; 2],
    broken: Option<Breakage>,
    /// The side whose machine lost power, and so forgot the connection. Once that machine is back, it
    /// answers with a reset.
    powerless_side: Option<usize>,
    window_bytes: usize,
    short_percent: usize,
    trace: Option<Box<ConnectionTrace>>,
}

impl Wire {
    pub fn new(parties: [Endpoint; 2], trace: Option<ConnectionTrace>, rng: &mut Rng) -> Wire {
        Wire {
            trace: trace.map(Box::new),
            parties,
            pipes: Default::default(),
            gone: [false; 2],
            broken: None,
            powerless_side: None,
            window_bytes: *rng.pick(&[2 << 10, 16 << 10, 64 << 10, 256 << 10]),
            short_percent: *rng.pick(&[0, 0, 5, 30]),
        }
    }

    pub fn joins_to_peer(&self, node: NodeId) -> bool {
        let [dialler, acceptor] = self.parties.map(|party| party.node);
        dialler != acceptor && [dialler, acceptor].contains(&node)
    }

    pub fn sever(&mut self, breakage: Breakage) {
        self.broken.get_or_insert(breakage);
        self.wake();
    }

    /// Tells the connection that the process `dead` has ended. Returns whether either end is still open.
    pub fn on_process_end(
        &mut self,
        dead: Endpoint,
        powered: bool,
        links: &Links,
        rng: &mut Rng,
    ) -> bool {
        for side in 0..2 {
            if self.parties[side] != dead {
                continue;
            }
            self.pipes[side].unflushed.clear();
            if powered || !self.joins_to_peer(dead.node) {
                self.hang_up(side, links, rng);
            } else {
                self.gone[side] = true;
                self.powerless_side = Some(side);
                // Some of what the process sent had not left the machine yet, and will never be
                // retransmitted.
                let pipe = &mut self.pipes[side];
                let delivered =
                    pipe.cut_since.unwrap_or_else(|| time::now() + rng.micros(0..=1000));
                let lost = pipe.segments.iter().position(|segment| segment.arrival > delivered);
                pipe.segments.truncate(lost.unwrap_or(usize::MAX));
            }
        }
        self.gone != [true; 2]
    }

    pub fn relink(&mut self, old: &Links, new: &Links, rng: &mut Rng) {
        for (side, pipe) in self.pipes.iter_mut().enumerate() {
            let from = self.parties[side].node;
            let to = self.parties[1 - side].node;
            let is_cut = |links: &Links| {
                links.is_cut(from, to) || self.parties[0].is_client() && links.cuts_off_clients(to)
            };
            match (is_cut(old), is_cut(new)) {
                (false, true) => pipe.cut_since = Some(time::now()),
                (true, false) => {
                    let cut_since = pipe.cut_since.take().unwrap_or_default();
                    let retransmitted = time::now() + rng.micros(0..=200_000);
                    let held = pipe.segments.iter_mut().filter(|held| held.arrival > cut_since);
                    held.for_each(|held| held.arrival = held.arrival.max(retransmitted));
                }
                _ => {}
            }
        }
        self.wake();
    }

    fn wake(&mut self) {
        let wakers =
            self.pipes.iter_mut().flat_map(|pipe| [pipe.reader.take(), pipe.writer.take()]);
        wakers.flatten().for_each(Waker::wake);
    }

    fn send(&mut self, side: usize, bytes: Vec<u8>, links: &Links, rng: &mut Rng) {
        let from = self.parties[side].node;
        let to = self.parties[1 - side].node;
        let delay = links.delay(from, to, bytes.len());
        let usual = if from == to { rng.micros(20..=200) } else { rng.micros(100..=1500) };
        let pipe = &mut self.pipes[side];
        pipe.busy_until = pipe.busy_until.max(time::now()) + delay.sending;
        let arrival = pipe.busy_until + delay.travelling + usual;
        pipe.segments.push_back(Segment { arrival, bytes: bytes.into() });
        if let Some(reader) = pipe.reader.as_ref().filter(|_| pipe.segments.len() == 1) {
            time::wake_at(arrival, reader);
        }
    }

    fn flush(&mut self, side: usize, links: &Links, rng: &mut Rng) {
        let bytes = std::mem::take(&mut self.pipes[side].unflushed);
        if !bytes.is_empty() {
            self.send(side, bytes, links, rng);
        }
    }

    fn close(&mut self, side: usize, links: &Links, rng: &mut Rng) {
        self.flush(side, links, rng);
        if !std::mem::replace(&mut self.pipes[side].closed, true) {
            self.send(side, Vec::new(), links, rng);
        }
    }

    fn hang_up(&mut self, side: usize, links: &Links, rng: &mut Rng) {
        self.close(side, links, rng);
        self.gone[side] = true;
        self.pipes[1 - side].writer.take().into_iter().for_each(Waker::wake);
    }

    /// Returns how many of `length` bytes a read or a write transfers. Now and then it is fewer than all.
    fn shorten(&self, length: usize, rng: &mut Rng) -> usize {
        let short = self.short_percent > 0 && length > 1 && rng.percent(self.short_percent);
        if short { 1 + rng.below(length) } else { length }
    }
}

pub(super) struct Stream {
    network: SimulatedNetwork,
    wire: u64,
    side: usize,
}

impl Stream {
    pub fn dialler(network: SimulatedNetwork, wire: u64) -> Stream {
        Stream { network, wire, side: 0 }
    }

    pub fn acceptor(network: SimulatedNetwork, wire: u64) -> Stream {
        Stream { network, wire, side: 1 }
    }

    fn with_wire<T>(
        &self,
        work: impl FnOnce(&mut Wire, &Links, &mut Rng) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let NetworkState { wires, links, rng, hosts, .. } = &mut *self.network.0.lock();
        let Some(wire) = wires.get_mut(&self.wire).filter(|wire| !wire.gone[self.side]) else {
            return Poll::Ready(Err(ErrorKind::NotConnected.into()));
        };
        let [own, other] = [self.side, 1 - self.side].map(|side| wire.parties[side].node);
        let knocked = wire.powerless_side.is_some() && wire.pipes[self.side].pending_bytes > 0;
        if knocked && wire.broken.is_none() && hosts[other.0].powered && links.can_dial(own, other)
        {
            wire.sever(Breakage::Reset);
        }
        if wire.broken == Some(Breakage::Reset) {
            return Poll::Ready(Err(ErrorKind::ConnectionReset.into()));
        }
        work(wire, links, rng)
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.with_wire(|wire, _, rng| {
            let now = time::now();
            let pipe = &mut wire.pipes[1 - self.side];
            let held = |next: &&Segment| pipe.cut_since.is_some_and(|since| next.arrival > since);
            let next = pipe.segments.front().filter(|next| wire.broken.is_none() && !held(next));
            let Some(arrived) = next.filter(|next| next.arrival <= now) else {
                next.inspect(|next| time::wake_at(next.arrival, context.waker()));
                pipe.reader = Some(context.waker().clone());
                return Poll::Pending;
            };
            let available = arrived.bytes.len().min(buffer.remaining());
            let length = wire.shorten(available, rng);
            trace::record(b"read", [self.wire, self.side as u64, length as u64]);
            let pipe = &mut wire.pipes[1 - self.side];
            let bytes = &mut pipe.segments[0].bytes;
            buffer.put_slice(&bytes.make_contiguous()[..length]);
            wire.trace.iter_mut().for_each(|it| it.read(self.side, &bytes.as_slices().0[..length]));
            bytes.drain(..length);
            if length > 0 && bytes.is_empty() {
                pipe.segments.pop_front();
            }
            pipe.pending_bytes -= length;
            pipe.writer.take().into_iter().for_each(Waker::wake);
            Poll::Ready(Ok(()))
        })
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.with_wire(|wire, links, rng| {
            let room = wire.window_bytes - wire.pipes[self.side].pending_bytes;
            let unheard = wire.broken.is_some() || wire.pipes[1 - self.side].cut_since.is_some();
            let deserted = wire.gone[1 - self.side] && wire.powerless_side.is_none() && !unheard;
            // The first write to a socket that the peer has closed succeeds. It provokes the reset that
            // fails the next write.
            let refused = deserted && !wire.pipes[self.side].segments.is_empty();
            if refused || wire.pipes[self.side].closed {
                return Poll::Ready(Err(ErrorKind::BrokenPipe.into()));
            }
            if room == 0 {
                wire.pipes[self.side].writer = Some(context.waker().clone());
                return Poll::Pending;
            }
            let length = wire.shorten(bytes.len().min(room), rng);
            trace::record(b"write", [self.wire, self.side as u64, length as u64]);
            wire.trace.iter_mut().for_each(|trace| trace.wrote(self.side, &bytes[..length]));
            let pipe = &mut wire.pipes[self.side];
            pipe.unflushed.extend_from_slice(&bytes[..length]);
            pipe.pending_bytes += length;
            if length == room {
                wire.flush(self.side, links, rng);
            }
            Poll::Ready(Ok(length))
        })
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.with_wire(|wire, links, rng| {
            wire.flush(self.side, links, rng);
            Poll::Ready(Ok(()))
        })
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.with_wire(|wire, links, rng| {
            wire.close(self.side, links, rng);
            Poll::Ready(Ok(()))
        })
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        let NetworkState { wires, links, rng, .. } = &mut *self.network.0.lock();
        let Some(wire) = wires.get_mut(&self.wire).filter(|wire| !wire.gone[self.side]) else {
            return;
        };
        trace::record(b"close", [self.wire, self.side as u64, 0]);
        wire.trace.iter().for_each(|trace| trace.close(self.side));
        wire.hang_up(self.side, links, rng);
        if wire.gone == [true; 2] {
            wires.remove(&self.wire);
        }
    }
}
