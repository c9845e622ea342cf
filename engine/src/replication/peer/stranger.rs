//! Who passes for a peer where there is no secret, which is allowed on loopback only.
//!
//! The server's own user does, since it can read the data directory anyway. Another user of the
//! machine does only while `root` has no password, when it could log in and do anything. That holds
//! whoever dialled: another user could listen on the port of a standby that is down.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::Peers;
use crate::host::{Connection, RemoteEnd};

/// Whether `root` has no password at this moment.
pub(in crate::replication) type IsOpen = Arc<dyn Fn() -> bool + Send + Sync>;

const OTHER_USER: &str = "root has a password, and the other end is run by another user of the \
                          machine; run both as one user, or set UNDERSTUDY_CLUSTER_SECRET on both";

impl Peers {
    /// Whether `remote` may go on to the gate, or do without a signature.
    pub async fn check_user(&self, remote: &RemoteEnd) -> Result<(), &'static str> {
        let is_closed = self.is_open_to(remote).await.is_some_and(|is_open| !is_open());
        if is_closed { Err(OTHER_USER) } else { Ok(()) }
    }

    /// Makes another user's connection fail from the moment that `root` has a password.
    pub(super) async fn watch_user(
        &self,
        connection: Connection,
        remote: &RemoteEnd,
    ) -> Connection {
        match self.is_open_to(remote).await {
            Some(is_open) => Box::new(Stranger { connection, is_open: is_open.clone() }),
            None => connection,
        }
    }

    /// `None` if it makes no difference to `remote` whether `root` has a password.
    async fn is_open_to(&self, remote: &RemoteEnd) -> Option<&IsOpen> {
        let is_open = self.is_open.as_ref().filter(|_| self.trust.keyring.is_empty())?;
        (!remote.is_own_user(&self.host).await).then_some(is_open)
    }
}

struct Stranger {
    connection: Connection,
    is_open: IsOpen,
}

impl Stranger {
    fn checked(&mut self) -> io::Result<Pin<&mut Connection>> {
        if !(self.is_open)() {
            return Err(io::Error::new(io::ErrorKind::PermissionDenied, OTHER_USER));
        }
        Ok(Pin::new(&mut self.connection))
    }
}

impl AsyncRead for Stranger {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        self.checked()?.poll_read(context, buffer)
    }
}

impl AsyncWrite for Stranger {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.checked()?.poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.connection).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.connection).poll_shutdown(context)
    }
}
