//! A listener whose connections use TLS. A connection does its handshake when it is first used, on its own
//! task and under that task's deadline, so a slow client holds up no other.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_rustls::Accept;

use super::Acceptor;
use crate::host::{BoxFuture, Connection, Listener};

impl Acceptor {
    pub fn wrap(self, plain: Box<dyn Listener>) -> Box<dyn Listener> {
        Box::new(SecureListener { plain, acceptor: self })
    }
}

struct SecureListener {
    plain: Box<dyn Listener>,
    acceptor: Acceptor,
}

impl Listener for SecureListener {
    fn accept(&self) -> BoxFuture<'_, io::Result<(Connection, SocketAddr)>> {
        Box::pin(async move {
            let (connection, client) = self.plain.accept().await?;
            let handshake = Box::new(self.acceptor.tls.accept(connection));
            Ok((Box::new(Phase::Handshake(handshake)) as Connection, client))
        })
    }

    fn local_address(&self) -> SocketAddr {
        self.plain.local_address()
    }
}

enum Phase {
    Handshake(Box<Accept<Connection>>),
    Open(Connection),
    Failed,
}

impl Phase {
    fn poll_open(&mut self, context: &mut Context) -> Poll<io::Result<Pin<&mut Connection>>> {
        if let Phase::Handshake(handshake) = self {
            let shaken = ready!(Pin::new(handshake).poll(context));
            *self = Phase::Failed;
            let stream = shaken.inspect_err(|error| tracing::debug!("TLS failed: {error}"))?;
            *self = Phase::Open(Box::new(stream));
        }
        Poll::Ready(match self {
            Phase::Open(connection) => Ok(Pin::new(connection)),
            _ => Err(io::ErrorKind::NotConnected.into()),
        })
    }
}

impl AsyncRead for Phase {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        ready!(self.get_mut().poll_open(context))?.poll_read(context, buffer)
    }
}

impl AsyncWrite for Phase {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        ready!(self.get_mut().poll_open(context))?.poll_write(context, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        ready!(self.get_mut().poll_open(context))?.poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        ready!(self.get_mut().poll_open(context))?.poll_shutdown(context)
    }
}
