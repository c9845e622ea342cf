//! Packets over a byte stream. Replies gather in a buffer, so most take one write.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::{BufMut, BytesMut};
use futures_util::FutureExt;
use mysql_common::constants::MAX_PAYLOAD_LEN;
use mysql_common::proto::codec::error::PacketCodecError;
use mysql_common::proto::codec::{ChunkDecoder, ChunkInfo, packet_to_chunks};
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::bounds::Bound;
use crate::host::{Connection, Host};
use crate::sql::{Collation, Repertoire};
use crate::tls::Acceptor;

const READ_BYTES: usize = 8 << 10;

/// The stream, and what has been read from it but not yet decoded.
struct BufferedStream {
    stream: Connection,
    input: BytesMut,
}

impl BufferedStream {
    /// Reads more input, and returns how many bytes came. That is 0 at the end of the stream.
    async fn read(&mut self) -> io::Result<usize> {
        self.input.reserve(READ_BYTES);
        self.stream.read_buf(&mut self.input).await
    }
}

/// Holds a connection's stream while the connection runs a statement, so that another task can check whether
/// the client has hung up.
#[derive(Clone, Default)]
pub(super) struct HangUpCheck(Arc<Mutex<Option<BufferedStream>>>);

impl HangUpCheck {
    /// Whether a statement is running for a client that has gone.
    pub fn has_hung_up(&self) -> bool {
        let mut parked = self.0.lock();
        while let Some(line) =
            parked.as_mut().filter(|line| line.input.len() < Bound::WireBufferBytes.get())
        {
            match line.read().now_or_never() {
                Some(Ok(1..)) => {}
                Some(_) => return true,
                None => break,
            }
        }
        false
    }
}

#[derive(Debug, thiserror::Error)]
pub(super) enum PacketError {
    #[error("the client closed the connection")]
    Closed,
    #[error("the client sent a packet above the limit")]
    TooLarge,
    #[error(transparent)]
    Io(#[from] io::Error),
}

pub(super) struct Wire {
    host: Host,
    /// The stream, or `None` while `hang_up_check` holds it.
    line: Option<BufferedStream>,
    hang_up_check: HangUpCheck,
    /// What the next flush sends.
    pub output: Vec<u8>,
    sequence: u8,
    /// What the text in replies is converted to. With `None`, each column keeps its own character set.
    pub results: Option<Collation>,
}

impl Wire {
    pub fn new(host: Host, stream: Connection) -> Wire {
        let line = Some(BufferedStream { stream, input: BytesMut::new() });
        Wire {
            host,
            line,
            hang_up_check: HangUpCheck::default(),
            output: Vec::new(),
            sequence: 0,
            results: None,
        }
    }

    /// Numbers an unasked packet 0, which clients take for the server's goodbye.
    pub fn end_exchange(&mut self) {
        self.sequence = 0;
    }

    /// The character set of names and messages.
    pub fn repertoire(&self) -> Repertoire {
        self.results.map_or(Repertoire::Utf8mb4, Collation::repertoire)
    }

    pub fn hang_up_check(&self) -> HangUpCheck {
        self.hang_up_check.clone()
    }

    /// Starts TLS. Any bytes that have been read ahead are the start of the client's TLS handshake, and are
    /// never decoded as a packet.
    pub async fn secure(&mut self, acceptor: &Acceptor) -> io::Result<()> {
        let line = Wire::line(&mut self.line, &self.hang_up_check);
        let plain = std::mem::replace(&mut line.stream, Box::new(tokio::io::empty()));
        let (reader, writer) = tokio::io::split(plain);
        let reader = io::Cursor::new(line.input.split()).chain(reader);
        line.stream = acceptor.accept(Box::new(tokio::io::join(reader, writer))).await?;
        Ok(())
    }

    /// Hands the stream to the hang-up check until the next read or write.
    pub fn park(&mut self) {
        if let Some(line) = self.line.take() {
            *self.hang_up_check.0.lock() = Some(line);
        }
    }

    fn line<'a>(
        line: &'a mut Option<BufferedStream>,
        hang_up_check: &HangUpCheck,
    ) -> &'a mut BufferedStream {
        line.get_or_insert_with(|| {
            hang_up_check
                .0
                .lock()
                .take()
                .expect("either the wire or the hang-up check has the stream")
        })
    }

    /// Replaces `packet` with the next one. Memory grows only with the bytes that arrive.
    pub async fn read(
        &mut self,
        packet: &mut Vec<u8>,
        limit_bytes: usize,
    ) -> Result<(), PacketError> {
        let line = Wire::line(&mut self.line, &self.hang_up_check);
        if packet.capacity() > Bound::WireBufferBytes.get() {
            *packet = Vec::new();
            line.input = BytesMut::from(&line.input[..]);
        }
        packet.clear();
        let mut decoder = ChunkDecoder::default();
        loop {
            match decoder.decode(&mut line.input, packet, limit_bytes) {
                Ok(Some(ChunkInfo::Last(sequence))) => {
                    self.sequence = sequence.wrapping_add(1);
                    return Ok(());
                }
                Ok(Some(ChunkInfo::Middle(_))) => {}
                Ok(None) if line.read().await? == 0 => return Err(PacketError::Closed),
                Ok(None) => {}
                Err(PacketCodecError::PacketTooLarge) => return Err(PacketError::TooLarge),
                Err(error) => return Err(io::Error::other(error).into()),
            }
        }
    }

    /// Skips the rest of a packet that was too large. A client reads no reply until it has sent the whole
    /// packet, so it would otherwise never learn why it was refused.
    pub async fn discard_packet(&mut self) -> io::Result<()> {
        let line = Wire::line(&mut self.line, &self.hang_up_check);
        let mut left = 0;
        let mut is_last = false;
        loop {
            let passed = line.input.len().min(left);
            drop(line.input.split_to(passed));
            left -= passed;
            match line.input[..] {
                _ if left == 0 && is_last => return Ok(()),
                [low, middle, high, sequence, ..] => {
                    let length = u32::from_le_bytes([low, middle, high, 0]) as usize;
                    left = 4 + length;
                    is_last = length < MAX_PAYLOAD_LEN;
                    self.sequence = sequence.wrapping_add(1);
                }
                _ => {
                    if line.read().await? == 0 {
                        return Ok(());
                    }
                }
            }
        }
    }

    /// Adds the packet that `write` appends to the buffer.
    pub fn packet(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.output.len();
        self.output.put_u32(0);
        write(&mut self.output);
        let length = self.output.len() - start - 4;
        if length < MAX_PAYLOAD_LEN {
            let header = length as u32 | u32::from(self.sequence) << 24;
            self.output[start..start + 4].copy_from_slice(&header.to_le_bytes());
            self.sequence = self.sequence.wrapping_add(1);
        } else {
            let mut chunks = BytesMut::new();
            self.sequence =
                packet_to_chunks(self.sequence, &mut &self.output[start + 4..], &mut chunks);
            self.output.truncate(start);
            self.output.extend_from_slice(&chunks);
        }
    }

    pub fn is_full(&self) -> bool {
        self.output.len() >= Bound::WireBufferBytes.get()
    }

    /// Sends the buffer. Fails if the client takes longer than `patience` to accept any one part of it.
    pub async fn flush(&mut self, patience: Duration) -> io::Result<()> {
        let stream = &mut Wire::line(&mut self.line, &self.hang_up_check).stream;
        for part in self.output.chunks(2 * Bound::WireBufferBytes.get()) {
            let write = async {
                stream.write_all(part).await?;
                stream.flush().await
            };
            self.host.timeout(patience, write).await.ok_or(io::ErrorKind::TimedOut)??;
        }
        self.output.clear();
        self.output.shrink_to(2 * Bound::WireBufferBytes.get());
        Ok(())
    }
}
