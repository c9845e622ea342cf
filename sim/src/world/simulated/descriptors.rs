//! The limit on the files and sockets that a node's process may have open.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use parking_lot::Mutex;
use rustix::io::Errno;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use understudy::host::{
    Address, BoxFuture, Connection, Descriptors, Disk, DiskLock, File, Listener, Network, OpenMode,
    RemoteEnd,
};

/// A machine's `ulimit -n`. Lowering it closes nothing that is open already.
#[derive(Clone, Default)]
pub(super) struct Limit(Arc<Mutex<Option<u64>>>);

impl Limit {
    pub fn set(&self, limit: Option<u64>) {
        *self.0.lock() = limit;
    }

    /// Creates the descriptor table of a new process.
    pub fn table(&self) -> Table {
        Table { limit: self.clone(), open: Arc::default() }
    }
}

/// Counts what one process has open.
#[derive(Clone)]
pub(super) struct Table {
    limit: Limit,
    open: Arc<Mutex<u64>>,
}

impl Table {
    /// Makes a disk or a network take its descriptors from this table.
    pub fn charge<T>(&self, inner: T) -> WithDescriptor<T> {
        WithDescriptor { inner, table: self.clone() }
    }

    fn state(&self) -> Option<Descriptors> {
        let limit = (*self.limit.0.lock())?;
        Some(Descriptors { limit, left: limit.saturating_sub(*self.open.lock()) })
    }

    fn take(&self) -> io::Result<Descriptor> {
        if self.state().is_some_and(|state| state.left == 0) {
            return Err(Errno::MFILE.into());
        }
        *self.open.lock() += 1;
        Ok(Descriptor(self.clone()))
    }
}

struct Descriptor(Table);

impl Descriptor {
    fn hold<T>(self, inner: T) -> Open<T> {
        Open { inner, descriptor: self }
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        *self.0.open.lock() -= 1;
    }
}

pub(super) struct WithDescriptor<T> {
    inner: T,
    table: Table,
}

/// A file, a lock or a socket, which has a descriptor until it is dropped.
struct Open<T> {
    inner: T,
    descriptor: Descriptor,
}

/// Listing, syncing and emptying a directory each open it for a moment.
impl<D: Disk> Disk for WithDescriptor<D> {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(self.table.take()?.hold(self.inner.open(path, mode)?)))
    }

    fn scratch(&self, directory: &Path) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(self.table.take()?.hold(self.inner.scratch(directory)?)))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.inner.rename(from, to)
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        self.inner.remove_file(path)
    }

    fn create_directory(&self, path: &Path) -> io::Result<()> {
        self.inner.create_directory(path)
    }

    fn remove_directory(&self, path: &Path) -> io::Result<()> {
        self.table.take().and_then(|_directory| self.inner.remove_directory(path))
    }

    fn list(&self, path: &Path) -> io::Result<Vec<String>> {
        self.table.take().and_then(|_directory| self.inner.list(path))
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        self.table.take().and_then(|_directory| self.inner.sync_directory(path))
    }

    fn lock(&self, path: &Path) -> io::Result<DiskLock> {
        Ok(Box::new(self.table.take()?.hold(self.inner.lock(path)?)))
    }
}

impl File for Open<Arc<dyn File>> {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.inner.read_at(buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.inner.write_at(bytes, offset)
    }

    fn size(&self) -> io::Result<u64> {
        self.inner.size()
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.inner.set_size(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.inner.sync()
    }
}

impl<N: Network> Network for WithDescriptor<N> {
    fn own_addresses<'a>(&'a self, host: &'a str) -> BoxFuture<'a, Vec<IpAddr>> {
        self.inner.own_addresses(host)
    }

    fn listen<'a>(&'a self, address: &'a Address) -> BoxFuture<'a, io::Result<Box<dyn Listener>>> {
        Box::pin(async move {
            let socket = self.table.take()?.hold(self.inner.listen(address).await?);
            Ok(Box::new(CountedListener { socket, waiting: Mutex::default() }) as Box<dyn Listener>)
        })
    }

    fn connect<'a>(
        &'a self,
        address: &'a Address,
    ) -> BoxFuture<'a, io::Result<(Connection, RemoteEnd)>> {
        Box::pin(async move {
            let descriptor = self.table.take()?;
            let (connection, remote) = self.inner.connect(address).await?;
            Ok((Box::new(descriptor.hold(connection)) as Connection, remote))
        })
    }

    fn is_own_user(&self, remote: SocketAddr, local_port: u16) -> io::Result<bool> {
        self.inner.is_own_user(remote, local_port)
    }

    fn host_name(&self) -> Option<String> {
        self.inner.host_name()
    }

    fn descriptors(&self) -> Option<Descriptors> {
        self.table.state()
    }
}

struct CountedListener {
    socket: Open<Box<dyn Listener>>,
    /// A connection that could not be accepted for lack of a descriptor. It stays at the head of the
    /// backlog, so the next `accept` fails again at once. That is what makes a careless accept loop spin.
    waiting: Mutex<Option<(Connection, SocketAddr)>>,
}

impl Listener for CountedListener {
    fn accept(&self) -> BoxFuture<'_, io::Result<(Connection, SocketAddr)>> {
        Box::pin(async move {
            if self.waiting.lock().is_none() {
                let next = self.socket.inner.accept().await?;
                *self.waiting.lock() = Some(next);
            }
            let descriptor = self.socket.descriptor.0.take()?;
            let (connection, from) = self.waiting.lock().take().expect("one task accepts");
            Ok((Box::new(descriptor.hold(connection)) as Connection, from))
        })
    }

    fn local_address(&self) -> SocketAddr {
        self.socket.inner.local_address()
    }
}

impl AsyncRead for Open<Connection> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_read(context, buffer)
    }
}

impl AsyncWrite for Open<Connection> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(context)
    }
}
