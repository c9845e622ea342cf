//! Tells what passes between two nodes, for the trace.
//!
//! A session between peers is an HTTP upgrade and then the messages of the engine's
//! `replication/peer/link.rs`. Of anything else, such as TLS or Kafka's protocol, only the size is told.

use crate::story::{Detail, NodeId, TraceKind, Tracer};
use crate::world::simulated::time;

/// A message's header is its payload's length (4 bytes), a checksum (4) and its kind (1).
const HEADER_BYTES: usize = 9;
/// How much of a message or of an HTTP head is kept.
const KEPT_BYTES: usize = 1024;
const END_OF_HEAD: &[u8] = b"\r\n\r\n";
const PEER_PROTOCOL: &str = "understudy-peer/";

/// Follows one connection between nodes.
pub(super) struct ConnectionTrace {
    tracer: Tracer,
    number: u64,
    /// The dialler, then the acceptor.
    nodes: [NodeId; 2],
    /// What each side has written, and what each side has read.
    written: [Splitter; 2],
    read: [Splitter; 2],
}

impl ConnectionTrace {
    pub fn open(tracer: Tracer, number: u64, nodes: [NodeId; 2], port: u16) -> ConnectionTrace {
        let trace = ConnectionTrace {
            tracer,
            number,
            nodes,
            written: Default::default(),
            read: Default::default(),
        };
        trace.tell(0, 0, "open", None, |peer| format!("connects to {peer}:{port}"));
        trace
    }

    pub fn wrote(&mut self, side: usize, bytes: &[u8]) {
        for message in self.written[side].split(bytes) {
            self.tell(side, side, "send", Some(&message), |peer| {
                format!("sends to {peer}: {}", message.text)
            });
        }
    }

    pub fn read(&mut self, side: usize, bytes: &[u8]) {
        for message in self.read[side].split(bytes) {
            self.tell(side, 1 - side, "receive", Some(&message), |peer| {
                format!("gets from {peer}: {}", message.text)
            });
        }
    }

    pub fn close(&self, side: usize) {
        self.tell(side, side, "close", None, |peer| format!("closes its connection with {peer}"));
    }

    /// Writes a line for the node at `side`, about something that goes out from the side `sender`.
    fn tell(
        &self,
        side: usize,
        sender: usize,
        event: &'static str,
        message: Option<&Message>,
        text: impl FnOnce(&str) -> String,
    ) {
        let names = self.nodes.map(|node| self.tracer.name(node));
        self.tracer.write(time::now(), self.nodes[side], TraceKind::Peer, || {
            let detail = Detail::Peer {
                from: names[sender],
                to: names[1 - sender],
                connection: self.number,
                event,
                message: message.map(|message| message.kind),
                bytes: message.map(|message| message.bytes),
            };
            (format!("#{} {}", self.number, text(names[1 - side])), detail)
        });
    }
}

#[derive(Debug, PartialEq, Eq)]
struct Message {
    kind: &'static str,
    bytes: usize,
    text: String,
}

/// Splits one direction of a connection into messages.
#[derive(Default)]
struct Splitter {
    phase: Phase,
    /// The start of the current head or message, and how many of its bytes have passed.
    kept: Vec<u8>,
    passed: usize,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Head,
    Messages,
    Opaque,
}

impl Splitter {
    /// Takes the stream's next bytes, and returns the messages that they complete.
    fn split(&mut self, bytes: &[u8]) -> Vec<Message> {
        let mut messages = Vec::new();
        for (place, &byte) in bytes.iter().enumerate() {
            let is_no_head =
                self.passed == 0 && !byte.is_ascii_uppercase() || self.passed == KEPT_BYTES;
            if self.phase == Phase::Opaque || self.phase == Phase::Head && is_no_head {
                self.phase = Phase::Opaque;
                let bytes = std::mem::take(&mut self.passed) + bytes.len() - place;
                messages.push(Message { kind: "bytes", bytes, text: format!("{bytes} bytes") });
                break;
            }
            self.passed += 1;
            if self.kept.len() < KEPT_BYTES {
                self.kept.push(byte);
            }
            if let Some(message) =
                if self.phase == Phase::Head { self.head() } else { self.message() }
            {
                messages.push(message);
                self.kept.clear();
                self.passed = 0;
            }
        }
        messages
    }

    fn head(&mut self) -> Option<Message> {
        let head = String::from_utf8_lossy(self.kept.strip_suffix(END_OF_HEAD)?);
        self.phase = if head.contains(PEER_PROTOCOL) { Phase::Messages } else { Phase::Opaque };
        Some(Message { kind: "http", bytes: self.passed, text: head.lines().next()?.to_owned() })
    }

    fn message(&self) -> Option<Message> {
        let ([a, b, c, d, .., kind], payload) = self.kept.split_first_chunk::<HEADER_BYTES>()?;
        let bytes = u32::from_le_bytes([*a, *b, *c, *d]) as usize;
        if self.passed < HEADER_BYTES + bytes {
            return None;
        }
        let (kind, text) = match kind {
            1 => ("control", String::from_utf8_lossy(payload).into_owned()),
            2 => ("records", format!("log records, {bytes} bytes")),
            3 => ("pages", format!("pages of a snapshot, {bytes} bytes")),
            _ => ("bytes", format!("a message of kind {kind}, {bytes} bytes")),
        };
        Some(Message { kind, bytes, text })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_are_found_however_the_stream_is_cut() {
        let head = b"GET /internal/peer HTTP/1.1\r\nupgrade: understudy-peer/1\r\n\r\n";
        let stream =
            [&head[..], b"\x02\0\0\0sum!\x01{}", b"\0\x08\0\0sum!\x02", &[0; 2048]].concat();
        for size in [1, 7, 64, stream.len()] {
            let mut splitter = Splitter::default();
            let texts =
                stream.chunks(size).flat_map(|chunk| splitter.split(chunk)).map(|it| it.text);
            assert_eq!(
                Vec::from_iter(texts),
                ["GET /internal/peer HTTP/1.1", "{}", "log records, 2048 bytes"]
            );
        }
        assert_eq!(Splitter::default().split(b"\x16\x03\x01")[0].text, "3 bytes");
    }
}
