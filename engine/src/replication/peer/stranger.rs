//! Who is accepted as a peer when there is no secret, which is allowed on loopback only.
//!
//! A process of the server's own user is accepted, since it can read the data directory anyway. Another user
//! of the machine is accepted only while `root` has no password, when that user could log in and do anything.
//! The rule also applies when this node dials: another user could listen on the port of a standby that is
//! down.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_util::future::{MaybeDone, maybe_done};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::Peers;
use crate::host::{BoxFuture, Connection, RemoteEnd};

/// Whether `root` has no password at this moment.
pub(crate) type IsOpen = Arc<dyn Fn() -> bool + Send + Sync>;

const OTHER_USER: &str = "root has a password, and the other end is run by another user of the \
                          machine; run both as one user, or set UNDERSTUDY_CLUSTER_SECRET on both";

impl Peers {
    /// Checks that `remote` may go on to the handshake, or may send a request without a signature.
    pub async fn check_user(&self, remote: &RemoteEnd) -> Result<(), &'static str> {
        let is_closed = self.unguarded().is_some_and(|is_open| !is_open());
        if is_closed && !remote.is_own_user(&self.host).await { Err(OTHER_USER) } else { Ok(()) }
    }

    /// Makes another user's connection fail from the moment that `root` has a password.
    pub(super) fn watch_user(&self, connection: Connection, remote: &RemoteEnd) -> Connection {
        let Some(is_open) = self.unguarded().cloned() else { return connection };
        let host = self.host.clone();
        let remote = remote.clone();
        let look_up: BoxFuture<_> = Box::pin(async move { remote.is_own_user(&host).await });
        Box::new(RevocableConnection { connection, is_open, is_own_user: maybe_done(look_up) })
    }

    /// `Some` for a server that has no secret.
    fn unguarded(&self) -> Option<&IsOpen> {
        self.is_open.as_ref().filter(|_| self.trust.keyring.is_empty())
    }
}

struct RevocableConnection {
    connection: Connection,
    is_open: IsOpen,
    /// The lookup of the other end's user. It takes some milliseconds, so the session waits for it only if
    /// `root` has a password.
    is_own_user: MaybeDone<BoxFuture<'static, bool>>,
}

impl RevocableConnection {
    fn poll_allowed(&mut self, context: &mut Context) -> Poll<io::Result<Pin<&mut Connection>>> {
        let looked_up = Pin::new(&mut self.is_own_user).poll(context);
        if !matches!(self.is_own_user, MaybeDone::Done(true)) && !(self.is_open)() {
            ready!(looked_up);
            return Poll::Ready(Err(io::Error::new(io::ErrorKind::PermissionDenied, OTHER_USER)));
        }
        Poll::Ready(Ok(Pin::new(&mut self.connection)))
    }
}

impl AsyncRead for RevocableConnection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        ready!(self.poll_allowed(context))?.poll_read(context, buffer)
    }
}

impl AsyncWrite for RevocableConnection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_allowed(context))?.poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.connection).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.connection).poll_shutdown(context)
    }
}
