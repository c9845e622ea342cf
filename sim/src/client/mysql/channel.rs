//! MySQL's packets, and the fields in them.

use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use understudy::host::Connection;

use crate::client::ClientError;
use crate::story::NodeId;
use crate::world::{Service, World};

/// The first bytes by which packets are told apart.
pub(super) const OK: u8 = 0x00;
pub(super) const END: u8 = 0xfe;
const ERROR: u8 = 0xff;

const FULL_PACKET_BYTES: usize = 0xff_ffff;

pub(super) struct Channel<'a> {
    world: &'a dyn World,
    stream: BufReader<Connection>,
    sequence: u8,
}

impl<'a> Channel<'a> {
    pub async fn open(world: &'a dyn World, node: NodeId) -> Result<Channel<'a>, ClientError> {
        let stream = BufReader::new(world.connect(node, Service::Mysql).await?);
        Ok(Channel { world, stream, sequence: 0 })
    }

    /// Starts TLS. The server is waiting for that, so nothing has been read ahead.
    pub async fn secure(self, node: NodeId) -> Result<Channel<'a>, ClientError> {
        let secure = self.world.credentials().certificates.secure(node, self.stream.into_inner());
        Ok(Channel { stream: BufReader::new(secure.await?), ..self })
    }

    /// Sends the first packet of a command.
    pub async fn command(&mut self, payload: &[u8]) -> Result<(), ClientError> {
        self.sequence = 0;
        self.send(payload).await
    }

    pub async fn send(&mut self, payload: &[u8]) -> Result<(), ClientError> {
        assert!(payload.len() < FULL_PACKET_BYTES, "a statement fits in one packet");
        let [low, middle, high, _] = (payload.len() as u32).to_le_bytes();
        self.stream.write_all(&[&[low, middle, high, self.sequence], payload].concat()).await?;
        self.sequence = self.sequence.wrapping_add(1);
        Ok(self.stream.flush().await?)
    }

    /// Reads the next packet. An error packet is returned as [`ClientError::Server`].
    pub async fn receive(&mut self) -> Result<Vec<u8>, ClientError> {
        let mut payload = Vec::new();
        loop {
            let header = self.stream.read_u32_le().await?;
            let start = payload.len();
            let length = header as usize & FULL_PACKET_BYTES;
            self.sequence = ((header >> 24) as u8).wrapping_add(1);
            payload.resize(start + length, 0);
            self.stream.read_exact(&mut payload[start..]).await?;
            if length < FULL_PACKET_BYTES {
                break;
            }
        }
        self.world.trace(&payload);
        match &payload[..] {
            [ERROR, low, high, b'#', _, _, _, _, _, text @ ..] | [ERROR, low, high, text @ ..] => {
                let code = u16::from_le_bytes([*low, *high]);
                Err(ClientError::Server {
                    code,
                    message: String::from_utf8_lossy(text).into_owned(),
                })
            }
            _ => Ok(payload),
        }
    }
}

/// The part of a packet that has not been parsed yet.
pub(super) struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    pub fn bytes(&mut self, length: usize) -> Result<&'a [u8], ClientError> {
        self.0.split_off(..length).ok_or_else(|| ClientError::Lost("a packet is cut short".into()))
    }

    pub fn fixed(&mut self, length: usize) -> Result<u64, ClientError> {
        Ok(self.bytes(length)?.iter().rfold(0, |number, byte| number << 8 | u64::from(*byte)))
    }

    pub fn number(&mut self) -> Result<u64, ClientError> {
        match self.fixed(1)? {
            0xfc => self.fixed(2),
            0xfd => self.fixed(3),
            0xfe => self.fixed(8),
            small => Ok(small),
        }
    }

    /// Reads a length-prefixed string of bytes.
    pub fn counted(&mut self) -> Result<&'a [u8], ClientError> {
        let length = self.number()?;
        self.bytes(length as usize)
    }

    /// Reads a string of bytes that ends with a zero, and returns it without the zero.
    pub fn terminated(&mut self) -> Result<&'a [u8], ClientError> {
        let length = self.0.iter().take_while(|byte| **byte != 0).count();
        Ok(&self.bytes(length + 1)?[..length])
    }
}
