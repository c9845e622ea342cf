//! One client's connection, from the greeting to the last command.

use std::borrow::Cow;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::BufMut;
use mysql_common::constants::CapabilityFlags;
use mysql_common::io::BufMutExt;

use super::failure::{CommandFailure, read_failure};
use super::login::{self, HANDSHAKE_TIMEOUT, Handshake, Security};
use super::parameters::malformed;
use super::prepared::PreparedStatements;
use super::reply::{self, Encoding, Protocol};
use super::slots::ConnectionSlot;
use super::wire::Wire;
use crate::host::{Host, RemoteEnd};
use crate::replication::Client;
use crate::sql::{
    Chunk, Code, Done, Engine, FileLoad, MAX_PACKET_BYTES, Outcome, Rows, Script, Session,
    SqlError, scratch_failed,
};
use crate::store::Spool;

/// How long the server tries to send a final error to a client that it is disconnecting.
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(5);

/// A client on the same machine, or on a nearby one, sends its next statement within this time.
const PROMPT_CLIENT_TIME: Duration = Duration::from_micros(200);

/// Parsing a command of this size, or encoding a row, takes long enough to hold up other tasks.
const LARGE_BYTES: usize = 1 << 20;

/// Starts the packet that asks a client for the file of a `LOAD DATA LOCAL`.
const SEND_FILE: u8 = 0xfb;

const COM_QUIT: u8 = 0x01;
const COM_INIT_DB: u8 = 0x02;
const COM_QUERY: u8 = 0x03;
const COM_FIELD_LIST: u8 = 0x04;
const COM_REFRESH: u8 = 0x07;
const COM_STATISTICS: u8 = 0x09;
const COM_PROCESS_KILL: u8 = 0x0c;
const COM_PING: u8 = 0x0e;
const COM_CHANGE_USER: u8 = 0x11;
const COM_STMT_PREPARE: u8 = 0x16;
const COM_STMT_EXECUTE: u8 = 0x17;
const COM_STMT_SEND_LONG_DATA: u8 = 0x18;
const COM_STMT_CLOSE: u8 = 0x19;
const COM_STMT_RESET: u8 = 0x1a;
const COM_SET_OPTION: u8 = 0x1b;
const COM_RESET_CONNECTION: u8 = 0x1f;

struct ClientConnection<'a> {
    host: Host,
    engine: Arc<Engine>,
    client: Arc<Client>,
    peer: RemoteEnd,
    wire: &'a mut Wire,
    handshake: Handshake,
    session: Session,
    allows_many_statements: bool,
    prepared: PreparedStatements,
    /// The collation that a reset goes back to.
    login_collation: String,
}

pub(super) async fn serve(
    host: Host,
    security: Security,
    engine: Arc<Engine>,
    client: Arc<Client>,
    mut wire: Wire,
    peer: RemoteEnd,
    mut slot: ConnectionSlot,
) -> io::Result<()> {
    let work = async {
        let login =
            ClientConnection::log_in(&host, &security, engine, &client, &mut wire, peer, &mut slot);
        let mut connection = tokio::select! {
            biased;
            () = client.killed() => return Ok(()),
            connection = host.timeout(HANDSHAKE_TIMEOUT, login) => connection.ok_or_else(too_slow)??,
        };
        connection.run().await
    };
    // Once `work` has ended, the session has been dropped, which releases any write lock that it held.
    let error = match work.await {
        Ok(()) => return Ok(()),
        Err(CommandFailure::Ended(error)) => return Err(error),
        Err(CommandFailure::Refused(error) | CommandFailure::Fatal(error)) => error,
    };
    drop((client, slot));
    if error.code == Code::PacketTooLarge {
        host.timeout(FAREWELL_TIMEOUT, wire.discard_packet()).await.transpose()?;
    }
    reply::error(&mut wire, &error);
    wire.flush(FAREWELL_TIMEOUT).await?;
    Err(io::Error::other(error))
}

fn too_slow() -> CommandFailure {
    CommandFailure::Fatal(Code::BadHandshake.error("the handshake took too long"))
}

impl<'a> ClientConnection<'a> {
    async fn log_in(
        host: &Host,
        security: &Security,
        engine: Arc<Engine>,
        client: &Arc<Client>,
        wire: &'a mut Wire,
        peer: RemoteEnd,
        slot: &mut ConnectionSlot,
    ) -> Result<ClientConnection<'a>, CommandFailure> {
        let (handshake, credentials) = Handshake::open(wire, host, security, client.id().0).await?;
        let login = handshake.authenticate(wire, &engine, &credentials, &peer).await?;
        slot.confirm(&login)?;
        let capabilities = handshake.capabilities;
        let counts_found_rows = capabilities.contains(CapabilityFlags::CLIENT_FOUND_ROWS);
        let mut session = Session::new(engine.clone(), client.clone(), login, counts_found_rows);
        session.sends_files = capabilities.contains(CapabilityFlags::CLIENT_LOCAL_FILES);
        session.set_names(&credentials.collation)?;
        wire.results = session.result_collation();
        if let Some(database) = &credentials.database {
            session.use_database(database).await?;
        }
        reply::ok(wire, &Done::default(), session.status(), false);
        Ok(ClientConnection {
            host: host.clone(),
            engine,
            client: client.clone(),
            peer,
            wire,
            handshake,
            session,
            allows_many_statements: capabilities.contains(CapabilityFlags::CLIENT_MULTI_STATEMENTS),
            prepared: PreparedStatements::default(),
            login_collation: credentials.collation,
        })
    }

    async fn run(&mut self) -> Result<(), CommandFailure> {
        let mut packet = Vec::new();
        let mut is_prompt = true;
        loop {
            self.flush().await?;
            let host = &self.host;
            // Other writers wait for as long as this client holds a lock.
            let replied = self.session.holds_lock().then(|| host.now());
            if is_prompt && replied.is_some() {
                host.tasks.stay_awake(PROMPT_CLIENT_TIME);
            }
            if !self.read(&mut packet).await? {
                return Ok(());
            }
            if let Some(replied) = replied {
                is_prompt = self.host.now().since(replied) < PROMPT_CLIENT_TIME;
            }
            self.client.begin_statement();
            let Some((&command, body)) = packet.split_first().filter(|(it, _)| **it != COM_QUIT)
            else {
                return Ok(());
            };
            if self.client.is_killed() {
                return Ok(());
            }
            if body.len() >= LARGE_BYTES {
                self.host.tasks.step_aside();
            }
            let outcome = self.command(command, body).await;
            self.session.show_activity(b"");
            self.wire.results = self.session.result_collation();
            match outcome {
                Ok(()) => {}
                Err(CommandFailure::Refused(_)) if self.client.is_killed() => return Ok(()),
                Err(CommandFailure::Refused(error)) => reply::error(self.wire, &error),
                Err(failure) => return Err(failure),
            }
        }
    }

    /// Reads the client's next packet. Returns false if the connection is killed first.
    async fn read(&mut self, packet: &mut Vec<u8>) -> Result<bool, CommandFailure> {
        let host = &self.host;
        let limit = self.session.idle_limit();
        self.wire.end_exchange();
        let read = self.wire.read(packet, MAX_PACKET_BYTES);
        let read = async {
            let Some(limit) = limit else { return Ok(read.await) };
            let read = host.timeout(limit.duration(), read).await;
            read.ok_or_else(|| CommandFailure::Fatal(limit.error()))
        };
        tokio::select! {
            biased;
            read = read => read?.map(|()| true).map_err(read_failure),
            () = self.client.killed() => Ok(false),
        }
    }

    async fn flush(&mut self) -> io::Result<()> {
        tokio::select! {
            biased;
            flushed = self.wire.flush(self.session.write_timeout()) => flushed,
            () = self.client.killed() => Err(io::ErrorKind::ConnectionAborted.into()),
        }
    }

    async fn command(&mut self, command: u8, body: &[u8]) -> Result<(), CommandFailure> {
        match command {
            COM_QUERY => return self.query(body).await,
            COM_STMT_EXECUTE => return self.execute(body).await,
            COM_STMT_PREPARE => return Box::pin(self.prepare(body)).await,
            COM_STMT_SEND_LONG_DATA => {
                self.prepared.take_long_data(body);
                return Ok(());
            }
            COM_STMT_CLOSE => {
                self.prepared.close(body);
                return Ok(());
            }
            COM_STMT_RESET => self.prepared.reset(body)?,
            COM_PING => self.session.check_usable()?,
            COM_INIT_DB => {
                let name = self.session.client_charset().decode_name(body);
                self.session.use_database(&name).await?
            }
            COM_RESET_CONNECTION => {
                self.session.reset()?;
                self.session.set_names(&self.login_collation)?;
                self.prepared.clear();
            }
            COM_CHANGE_USER => {
                Box::pin(self.change_user(body)).await.map_err(|failure| match failure {
                    CommandFailure::Refused(error) => CommandFailure::Fatal(error),
                    other => other,
                })?
            }
            // `mariadb-dump --flush-logs` sends this. There is nothing to flush, whatever it asks for.
            COM_REFRESH => return Box::pin(self.query(b"FLUSH LOGS")).await,
            COM_PROCESS_KILL => {
                let id = u32::from_le_bytes(*body.first_chunk().ok_or_else(malformed)?);
                return Box::pin(self.query(format!("KILL {id}").as_bytes())).await;
            }
            COM_SET_OPTION => {
                self.allows_many_statements = *body.first_chunk().ok_or_else(malformed)? == [0, 0];
                reply::end(self.wire, self.session.status(), false);
                return Ok(());
            }
            // The `mariadb` client sends this for tab completion, and copes with an empty list.
            COM_FIELD_LIST => {
                reply::end(self.wire, self.session.status(), false);
                return Ok(());
            }
            COM_STATISTICS => {
                let line = self.engine.statistics();
                self.wire.packet(|out| out.put_slice(line.as_bytes()));
                return Ok(());
            }
            _ => {
                return Err(Code::UnknownCommand
                    .error(format!("Unknown command {command:#04x}"))
                    .into());
            }
        }
        reply::ok(self.wire, &Done::default(), self.session.status(), false);
        Ok(())
    }

    async fn change_user(&mut self, body: &[u8]) -> Result<(), CommandFailure> {
        let credentials =
            login::parse_change_user(body, &self.login_collation).ok_or_else(malformed)?;
        let login = self.handshake.authenticate(self.wire, &self.engine, &credentials, &self.peer);
        let login = self.host.timeout(HANDSHAKE_TIMEOUT, login).await.ok_or_else(too_slow)??;
        self.session.change_user(login)?;
        self.session.set_names(&credentials.collation)?;
        self.login_collation = credentials.collation;
        self.prepared.clear();
        match credentials.database {
            Some(database) => Ok(self.session.use_database(&database).await?),
            None => Ok(()),
        }
    }

    async fn query(&mut self, text: &[u8]) -> Result<(), CommandFailure> {
        let mut rest = self.run_in_one_charset(text).await?;
        while let Some(text) = rest {
            rest = Box::pin(self.run_in_one_charset(&text)).await?;
        }
        Ok(())
    }

    /// Runs the statements in `text`. If one changes the client's character set, stops there and returns the
    /// remaining statements in the bytes that the client sent, so that they can be decoded afresh.
    async fn run_in_one_charset(&mut self, text: &[u8]) -> Result<Option<Vec<u8>>, CommandFailure> {
        let charset = self.session.client_charset();
        let text = charset.decode(text);
        self.session.show_activity(&text);
        let mut script = Script::new(&text, self.allows_many_statements);
        loop {
            self.wire.park();
            let outcome = self.session.run(&mut script).await?;
            self.wire.results = self.session.result_collation();
            let has_more = script.has_more();
            self.send(outcome, Protocol::Text, has_more).await?;
            if !has_more {
                return Ok(None);
            }
            if self.wire.is_full() {
                self.flush().await?;
            }
            if self.client.interrupt().is_raised() {
                return Err(SqlError::interrupted().into());
            }
            if self.session.client_charset() != charset && !text.is_ascii() {
                let rest = str::from_utf8(script.rest()).map(|rest| charset.encode(rest));
                return Ok(Some(rest.map_or_else(|_| script.rest().to_vec(), Cow::into_owned)));
            }
        }
    }

    async fn send(
        &mut self,
        outcome: Outcome,
        protocol: Protocol,
        has_more: bool,
    ) -> Result<(), CommandFailure> {
        let status = self.session.status();
        let mut rows: Rows = match outcome {
            Outcome::Done(done) => {
                reply::ok(self.wire, &done, status, has_more);
                return Ok(());
            }
            Outcome::AwaitsFile(load) => return Box::pin(self.load(&load, has_more)).await,
            Outcome::Rows(rows) => rows,
        };
        self.wire.packet(|out| out.put_lenenc_int(rows.columns.len() as u64));
        let columns = rows.columns.iter().zip(&rows.seen);
        let encodings: Vec<_> =
            columns.map(|(column, seen)| reply::column(self.wire, column, seen)).collect();
        reply::end(self.wire, status, has_more);
        // If the rows cannot be read back, close the connection. The statement may have committed, so an
        // error packet would mislead.
        while let Some(chunk) = rows.next_chunk().map_err(io::Error::other)? {
            if chunk.size_bytes() >= LARGE_BYTES {
                Box::pin(self.send_large(chunk, protocol, &encodings)).await?;
                continue;
            }
            let mut values = chunk.values().peekable();
            while values.peek().is_some() {
                reply::row(self.wire, protocol, &encodings, &mut values);
                if self.wire.is_full() {
                    self.flush().await?;
                }
            }
        }
        reply::end(self.wire, status, has_more);
        Ok(())
    }

    /// Asks for the client's file, which an empty packet ends, and loads it.
    async fn load(&mut self, load: &FileLoad, has_more: bool) -> Result<(), CommandFailure> {
        let name = str::from_utf8(load.file_name());
        let name =
            name.map_or(load.file_name().into(), |it| self.session.client_charset().encode(it));
        self.wire.packet(|out| out.extend([&[SEND_FILE], &name[..]].concat()));
        self.flush().await?;
        let mut file = Ok(Spool::default());
        let mut packet = Vec::new();
        loop {
            if !self.read(&mut packet).await? {
                return Err(SqlError::interrupted().into());
            }
            if packet.is_empty() {
                break;
            }
            // The client reads no error until it has sent the whole file, so reading goes on after a failure.
            file = file.and_then(|mut file: Spool| {
                file.tail.extend_from_slice(&packet);
                file.spill_in_pieces(self.engine.store.reader_space()).map(|()| file)
            });
        }
        self.wire.park();
        let done = self.session.load(load, file.map_err(scratch_failed)?).await?;
        reply::ok(self.wire, &done, self.session.status(), has_more);
        Ok(())
    }

    /// Sends rows by way of the disk, so that a client which does not read them holds no memory.
    async fn send_large(
        &mut self,
        chunk: Chunk,
        protocol: Protocol,
        encodings: &[Encoding],
    ) -> io::Result<()> {
        self.host.tasks.step_aside();
        {
            let mut values = chunk.values().peekable();
            while values.peek().is_some() {
                reply::row(self.wire, protocol, encodings, &mut values);
            }
        }
        drop(chunk);
        let mut spool = Spool::from(std::mem::take(&mut self.wire.output));
        spool.spill_in_pieces(self.engine.store.reader_space())?;
        while let Some(piece) = spool.next_chunk()? {
            self.wire.output = piece;
            self.flush().await?;
        }
        Ok(())
    }

    async fn prepare(&mut self, text: &[u8]) -> Result<(), CommandFailure> {
        let text = &*self.session.client_charset().decode(text);
        let (statement, columns) = self.session.prepare(text).await?;
        let parameters = u16::try_from(statement.parameters).map_err(|_| {
            Code::TooManyParameters.error("Prepared statement contains too many placeholders")
        })?;
        let id = self.prepared.add(text, statement)?;
        reply::prepared(self.wire, id, parameters, &columns, self.session.status());
        Ok(())
    }

    async fn execute(&mut self, body: &[u8]) -> Result<(), CommandFailure> {
        let (prepared, values) = self.prepared.bind(body, self.session.client_charset())?;
        self.session.show_activity(&prepared.text);
        self.wire.park();
        let outcome = self.session.execute(&prepared.statement, &values).await?;
        self.send(outcome, Protocol::Binary, false).await
    }
}
