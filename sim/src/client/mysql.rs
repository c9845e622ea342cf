//! MySQL's text protocol, as the user `root`.

use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use understudy::host::Connection;

use super::{Failure, in_time};
use crate::story::NodeId;
use crate::world::{Service, World};

/// Long passwords, protocol 4.1, transactions, secure connection and authentication plugins.
const CAPABILITIES: u32 = 0x1 | 0x200 | 0x2000 | 0x8000 | 0x8_0000;
const UTF8MB4: u8 = 45;
const IN_TRANSACTION: u64 = 1;
const COM_QUERY: u8 = 3;
const FULL_PACKET_BYTES: usize = 0xff_ffff;

const OK: u8 = 0x00;
const NULL: u8 = 0xfb;
const END: u8 = 0xfe;
const ERROR: u8 = 0xff;

#[derive(Clone, Debug, Default)]
pub(crate) struct Reply {
    pub columns: Vec<String>,
    /// `NULL` reads as that word, and bytes that are not UTF-8 as `0x` and their hexadecimal.
    pub rows: Vec<Vec<String>>,
    pub last_insert_id: u64,
    pub warnings: u16,
}

/// A connection. After [`Failure::Lost`] it is of no more use.
pub(crate) struct Session<'a> {
    world: &'a dyn World,
    stream: BufReader<Connection>,
    patience: Duration,
    sequence: u8,
    /// The server's flags in its last success with no rows.
    status: u64,
}

impl<'a> Session<'a> {
    /// `patience` limits the login, and then each query.
    pub async fn open(
        world: &'a dyn World,
        node: NodeId,
        patience: Duration,
    ) -> Result<Session<'a>, Failure> {
        in_time(world, patience, async {
            let stream = BufReader::new(world.connect(node, Service::Mysql).await?);
            let mut session = Session { world, stream, patience, sequence: 0, status: 0 };
            session.log_in().await?;
            Ok(session)
        })
        .await
    }

    pub async fn query(&mut self, sql: &str) -> Result<Reply, Failure> {
        self.world.trace(sql.as_bytes());
        let world = self.world;
        let mut reply = in_time(world, self.patience, self.exchange(&world.to_nodes(sql))).await?;
        for cell in reply.rows.iter_mut().flatten() {
            *cell = world.to_scenario(std::mem::take(cell));
        }
        Ok(reply)
    }

    pub fn is_in_transaction(&self) -> bool {
        self.status & IN_TRANSACTION != 0
    }

    async fn log_in(&mut self) -> Result<(), Failure> {
        self.receive().await?;
        let mut response = [CAPABILITIES, 1 << 30].map(u32::to_le_bytes).concat();
        response.push(UTF8MB4);
        response.extend([0; 23]);
        response.extend(b"root\0\0mysql_native_password\0");
        self.send(&response).await?;
        loop {
            match self.receive().await?.first() {
                Some(&OK) => return Ok(()),
                // A switch of plugins; an empty password is the same empty answer under each.
                Some(&END) => self.send(&[]).await?,
                _ => {}
            }
        }
    }

    async fn exchange(&mut self, sql: &str) -> Result<Reply, Failure> {
        self.sequence = 0;
        self.send(&[&[COM_QUERY], sql.as_bytes()].concat()).await?;
        let (packet, mut reply) = (self.receive().await?, Reply::default());
        let mut fields = Fields(&packet);
        let columns = fields.number()?;
        if columns == u64::from(OK) {
            let _affected_rows = fields.number()?;
            reply.last_insert_id = fields.number()?;
            self.status = fields.fixed(2)?;
            reply.warnings = fields.fixed(2)? as u16;
            return Ok(reply);
        }
        for _ in 0..columns {
            let definition = self.receive().await?;
            let mut fields = Fields(&definition);
            // The catalog, the database, the table and its original name come first.
            (0..4).try_for_each(|_| fields.text().map(drop))?;
            reply.columns.push(fields.text()?);
        }
        let _end_of_columns = self.receive().await?;
        loop {
            let packet = self.receive().await?;
            if let [END, low, high, _, _] = packet[..] {
                reply.warnings = u16::from_le_bytes([low, high]);
                return Ok(reply);
            }
            let mut fields = Fields(&packet);
            reply.rows.push((0..columns).map(|_| fields.text()).collect::<Result<_, _>>()?);
        }
    }

    async fn send(&mut self, payload: &[u8]) -> Result<(), Failure> {
        assert!(payload.len() < FULL_PACKET_BYTES, "a statement fits in one packet");
        let [low, middle, high, _] = (payload.len() as u32).to_le_bytes();
        self.stream.write_all(&[&[low, middle, high, self.sequence], payload].concat()).await?;
        self.sequence = self.sequence.wrapping_add(1);
        Ok(self.stream.flush().await?)
    }

    /// The next packet, unless it is an error.
    async fn receive(&mut self) -> Result<Vec<u8>, Failure> {
        let mut payload = Vec::new();
        loop {
            let header = self.stream.read_u32_le().await?;
            let (start, length) = (payload.len(), header as usize & FULL_PACKET_BYTES);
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
                Err(Failure::Server { code, message: String::from_utf8_lossy(text).into_owned() })
            }
            _ => Ok(payload),
        }
    }
}

struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    fn bytes(&mut self, length: usize) -> Result<&'a [u8], Failure> {
        self.0.split_off(..length).ok_or_else(|| Failure::Lost("a packet is cut short".into()))
    }

    fn fixed(&mut self, length: usize) -> Result<u64, Failure> {
        Ok(self.bytes(length)?.iter().rfold(0, |number, byte| number << 8 | u64::from(*byte)))
    }

    fn number(&mut self) -> Result<u64, Failure> {
        match self.fixed(1)? {
            0xfc => self.fixed(2),
            0xfd => self.fixed(3),
            0xfe => self.fixed(8),
            small => Ok(small),
        }
    }

    fn text(&mut self) -> Result<String, Failure> {
        if let Some(rest) = self.0.strip_prefix(&[NULL]) {
            self.0 = rest;
            return Ok("NULL".to_owned());
        }
        let length = self.number()?;
        let bytes = self.bytes(length as usize)?;
        let hexadecimal = |_| {
            let halves = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]);
            "0x".chars()
                .chain(halves.filter_map(|half| char::from_digit(half.into(), 16)))
                .collect()
        };
        Ok(str::from_utf8(bytes).map_or_else(hexadecimal, str::to_owned))
    }
}
