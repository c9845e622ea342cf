//! Checksummed, bounded messages over a connection, the same whoever dialled.
//!
//! A message is its payload's length (4 bytes), a CRC-32C of the rest (4), its kind (1), and
//! the payload.

use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};

use super::PeerError;
use crate::host::{Connection, Host};
use crate::log::{Level, checksum};

const HEADER_BYTES: usize = 9;
/// The limit until the peer has passed the gate.
const STRANGER_MESSAGE_BYTES_MAX: usize = 4 << 10;
/// The longest message is the manifest of a snapshot, at about 100 bytes for each database.
const MESSAGE_BYTES_MAX: usize = 16 << 20;
const READ_BYTES: usize = 16 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum MessageKind {
    /// JSON, to which later versions may add fields.
    Control = 1,
    /// A packet of log frames.
    Records = 2,
    /// Sealed pages of a snapshot.
    Pages = 3,
}

pub(crate) struct Message {
    pub kind: MessageKind,
    pub payload: Bytes,
}

impl Message {
    pub fn decode<T: DeserializeOwned>(&self) -> Result<T, PeerError> {
        if self.kind != MessageKind::Control {
            return Err(PeerError::Protocol(format!("{:?} came out of turn", self.kind)));
        }
        serde_json::from_slice(&self.payload)
            .map_err(|error| PeerError::Protocol(error.to_string()))
    }
}

pub(crate) struct Link {
    pub sender: LinkSender,
    pub receiver: LinkReceiver,
    /// The format level that the peer reads, as it stated in the handshake.
    pub level: Level,
}

impl Link {
    /// A peer that sends no byte for `patience` counts as dead.
    pub fn new(host: &Host, connection: Connection, patience: Duration) -> Link {
        let (reader, writer) = tokio::io::split(connection);
        let host = host.clone();
        let buffer = BytesMut::new();
        let limit_bytes = STRANGER_MESSAGE_BYTES_MAX;
        Link {
            sender: LinkSender { writer, unsent: Vec::new(), sent_bytes: 0 },
            receiver: LinkReceiver { reader, host, patience, buffer, limit_bytes },
            level: Level::FIRST,
        }
    }

    pub fn trust(&mut self) {
        self.receiver.limit_bytes = MESSAGE_BYTES_MAX;
    }
}

/// The sending half of a link. If a send is cancelled halfway, the next send finishes that message first.
pub(crate) struct LinkSender {
    writer: WriteHalf<Connection>,
    unsent: Vec<u8>,
    sent_bytes: usize,
}

impl LinkSender {
    pub async fn send(&mut self, control: &(impl Serialize + Sync)) -> Result<(), PeerError> {
        let encode = |output: &mut Vec<u8>| {
            serde_json::to_writer(output, control).expect("messages have only string keys");
        };
        self.send_with(MessageKind::Control, encode).await
    }

    /// Sends what `payload` appends.
    pub async fn send_with(
        &mut self,
        kind: MessageKind,
        payload: impl FnOnce(&mut Vec<u8>),
    ) -> Result<(), PeerError> {
        let start = self.unsent.len();
        self.unsent.extend_from_slice(&[0, 0, 0, 0, 0, 0, 0, 0, kind as u8]);
        payload(&mut self.unsent);
        self.finish_message(start).await
    }

    /// Fills in the header of the message at `start` in `unsent`, and writes all of `unsent`. This part is
    /// not generic, so that it is compiled once for all types of message.
    async fn finish_message(&mut self, start: usize) -> Result<(), PeerError> {
        let (header, covered) = self.unsent[start..].split_at_mut(HEADER_BYTES - 1);
        header[..4].copy_from_slice(&(covered.len() as u32 - 1).to_le_bytes());
        header[4..].copy_from_slice(&checksum(covered).to_le_bytes());
        while self.sent_bytes < self.unsent.len() {
            match self.writer.write(&self.unsent[self.sent_bytes..]).await? {
                0 => return Err(PeerError::Closed),
                written => self.sent_bytes += written,
            }
        }
        self.unsent.clear();
        self.sent_bytes = 0;
        Ok(self.writer.flush().await?)
    }
}

pub(crate) struct LinkReceiver {
    reader: ReadHalf<Connection>,
    host: Host,
    patience: Duration,
    buffer: BytesMut,
    limit_bytes: usize,
}

impl LinkReceiver {
    pub fn set_patience(&mut self, patience: Duration) {
        self.patience = patience;
    }

    /// The next message, which must be a `T`.
    pub async fn expect<T: DeserializeOwned>(&mut self) -> Result<T, PeerError> {
        self.receive().await?.decode()
    }

    /// Waits for the next message. Cancelling the call loses no data.
    pub async fn receive(&mut self) -> Result<Message, PeerError> {
        loop {
            if let Some(message) = take_message(&mut self.buffer, self.limit_bytes)? {
                return Ok(message);
            }
            self.buffer.reserve(READ_BYTES);
            match self.host.timeout(self.patience, self.reader.read_buf(&mut self.buffer)).await {
                None => return Err(PeerError::Silent(self.patience)),
                Some(Ok(0)) => return Err(PeerError::Closed),
                // TLS reports a closed connection in this way. Messages carry their length, so a truncated
                // one cannot go unnoticed.
                Some(Err(error)) if error.kind() == std::io::ErrorKind::UnexpectedEof => {
                    return Err(PeerError::Closed);
                }
                Some(read) => drop(read?),
            }
        }
    }
}

/// `None` while the message at the front of `buffer` is incomplete.
fn take_message(buffer: &mut BytesMut, limit_bytes: usize) -> Result<Option<Message>, PeerError> {
    let Some(mut header) = buffer.get(..HEADER_BYTES) else { return Ok(None) };
    let length = header.get_u32_le() as usize;
    let sum = header.get_u32_le();
    let kind = header.get_u8();
    if length > limit_bytes {
        return Err(PeerError::Protocol(format!("a message of {length} bytes is past the limit")));
    }
    let Some(covered) = buffer.get(HEADER_BYTES - 1..HEADER_BYTES + length) else {
        return Ok(None);
    };
    if checksum(covered) != sum {
        return Err(PeerError::Protocol("a message fails its checksum".to_owned()));
    }
    let known = [MessageKind::Control, MessageKind::Records, MessageKind::Pages]
        .into_iter()
        .find(|&known| known as u8 == kind);
    let kind =
        known.ok_or_else(|| PeerError::Protocol(format!("a message is of unknown kind {kind}")))?;
    // Copied, so that a record in the log's cache does not keep this whole buffer alive.
    let payload = Bytes::copy_from_slice(&covered[1..]);
    buffer.advance(HEADER_BYTES + length);
    Ok(Some(Message { kind, payload }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_changed_bit_or_a_claimed_size_never_yields_a_message() {
        let (near, mut far) = tokio::io::duplex(1024);
        let mut link = Link::new(&Host::real(), Box::new(near), Duration::from_secs(1));
        link.sender.send(&"hello").await.unwrap();
        let mut wire = BytesMut::new();
        far.read_buf(&mut wire).await.unwrap();

        for bit in 0..wire.len() * 8 {
            let mut changed = wire.clone();
            changed[bit / 8] ^= 1 << (bit % 8);
            assert!(!matches!(take_message(&mut changed, 1024), Ok(Some(_))), "bit {bit}");
        }
        assert!(take_message(&mut wire.clone(), 6).is_err());
        let message = take_message(&mut wire, 7).unwrap().unwrap();
        assert_eq!(message.decode::<String>().unwrap(), "hello");
    }
}
