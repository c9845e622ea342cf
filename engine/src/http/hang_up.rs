//! Tells a client that has gone from one that has only finished sending.
//!
//! Both look like the end of the stream, and only a write tells them apart: a closed socket answers it with a
//! reset, and the next write fails. So the hang-up check sends the first bytes of the answer ahead of time,
//! one byte at each check. That is possible because every answer starts with the same bytes.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

use crate::host::{Connection, Host};

const ANSWER_START: &[u8] = b"HTTP/1.";
const LOOK_INTERVAL: Duration = Duration::from_millis(500);
/// How much a check buffers of the further requests that a client sends without waiting for an answer.
const READ_AHEAD_BYTES_MAX: usize = 8 << 10;

/// A connection that another task can check for a hang-up while the connection's own task runs a statement.
#[derive(Clone)]
pub(super) struct WatchedConnection(Arc<Mutex<SharedStream>>);

struct SharedStream {
    stream: Connection,
    read_ahead: BytesMut,
    /// How much of the next answer has been sent.
    sent_ahead: usize,
    /// Whether all earlier answers have been sent in full.
    is_flushed: bool,
}

impl WatchedConnection {
    pub fn new(stream: Connection) -> WatchedConnection {
        let line =
            SharedStream { stream, read_ahead: BytesMut::new(), sent_ahead: 0, is_flushed: true };
        WatchedConnection(Arc::new(Mutex::new(line)))
    }

    /// Calls `on_loss` if the client disconnects before the returned guard is dropped. The caller must drop
    /// the guard before it answers the request.
    pub fn watch(&self, host: &Host, on_loss: impl FnOnce() + Send + 'static) -> HangUpWatch {
        let is_waiting = Arc::new(Mutex::new(true));
        let line = self.0.clone();
        let waiting = is_waiting.clone();
        let clock = host.clone();
        let task = host.spawn(async move {
            loop {
                clock.sleep(LOOK_INTERVAL).await;
                let waiting = waiting.lock();
                if *waiting && line.lock().has_gone() {
                    return on_loss();
                }
            }
        });
        HangUpWatch { is_waiting, _task: task }
    }
}

pub(super) struct HangUpWatch {
    /// Locked during each check, so that no check overlaps the sending of the answer.
    is_waiting: Arc<Mutex<bool>>,
    _task: crate::host::Task,
}

impl Drop for HangUpWatch {
    fn drop(&mut self) {
        *self.is_waiting.lock() = false;
    }
}

impl SharedStream {
    fn has_gone(&mut self) -> bool {
        if !self.is_flushed {
            return false;
        }
        while self.read_ahead.len() < READ_AHEAD_BYTES_MAX {
            match self.stream.read_buf(&mut self.read_ahead).now_or_never() {
                None => break,
                Some(Ok(0)) => return self.probe().is_err(),
                Some(Ok(_)) => {}
                Some(Err(_)) => return true,
            }
        }
        false
    }

    fn probe(&mut self) -> io::Result<()> {
        let Some(byte) = ANSWER_START.get(self.sent_ahead..=self.sent_ahead) else { return Ok(()) };
        let mut context = Context::from_waker(Waker::noop());
        if let Poll::Ready(count) = Pin::new(&mut self.stream).poll_write(&mut context, byte)? {
            self.sent_ahead += count;
        }
        let _flushed = Pin::new(&mut self.stream).poll_flush(&mut context)?;
        Ok(())
    }
}

impl AsyncRead for WatchedConnection {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let line = &mut *self.0.lock();
        if line.read_ahead.is_empty() {
            return Pin::new(&mut line.stream).poll_read(context, buffer);
        }
        let count = line.read_ahead.len().min(buffer.remaining());
        buffer.put_slice(&line.read_ahead[..count]);
        line.read_ahead.advance(count);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for WatchedConnection {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let line = &mut *self.0.lock();
        line.is_flushed = false;
        match line.sent_ahead.min(bytes.len()) {
            0 => Pin::new(&mut line.stream).poll_write(context, bytes),
            sent => {
                line.sent_ahead -= sent;
                Poll::Ready(Ok(sent))
            }
        }
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let line = &mut *self.0.lock();
        ready!(Pin::new(&mut line.stream).poll_flush(context))?;
        line.is_flushed = true;
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0.lock().stream).poll_shutdown(context)
    }
}
