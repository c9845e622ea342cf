//! The operating system, under tokio.

#![allow(clippy::disallowed_methods, clippy::disallowed_types)]

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::{self, Duration};
use std::{fs, io};

use futures_util::future::select_ok;
use parking_lot::Mutex;
use rand_chacha::ChaCha20Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use rustix::process::{Resource, getrlimit};
use rustls::pki_types::CertificateDer;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpStream, lookup_host};
use tokio::runtime::{Handle, RuntimeFlavor};

use super::{
    Address, BoxFuture, Clock, Connection, Descriptors, Disk, DiskLock, File, Host, Instant,
    Listener, Network, OpenError, OpenMode, Random, Readers, RemoteEnd, Tasks, Timestamp,
};

/// How often to list the sockets before giving up. The kernel lists them in pieces, so a listing can miss a
/// socket while others are opened and closed.
const SOCKET_LISTINGS_MAX: usize = 3;
/// As RFC 8305 recommends.
const CONNECTION_ATTEMPT_DELAY: Duration = Duration::from_millis(250);
/// TCP keepalive closes the connection of a client whose machine has vanished, and keeps a NAT from
/// dropping an idle connection.
const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(60)).with_interval(Duration::from_secs(10));

impl Host {
    /// The real machine. Only the process's user may read the files that it creates.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime, or if the operating system has no entropy to give.
    pub fn real() -> Host {
        Host::real_with_readers(Readers::Owner)
    }

    /// This machine, where `readers` may read what it creates on the disk.
    pub(crate) fn real_with_readers(readers: Readers) -> Host {
        let mut seed = [0; 32];
        getrandom::fill(&mut seed).expect("the operating system provides entropy");
        let machine = Arc::new(RealMachine {
            runtime: Handle::current(),
            started: time::Instant::now(),
            generator: Mutex::new(ChaCha20Rng::from_seed(seed)),
            awake_until: Arc::default(),
            readers,
        });
        Host::new(machine.clone(), machine.clone(), machine.clone(), machine.clone(), machine)
    }
}

struct RealMachine {
    runtime: Handle,
    started: time::Instant,
    generator: Mutex<ChaCha20Rng>,
    /// `Some` while a task keeps a worker from sleeping.
    awake_until: Arc<Mutex<Option<time::Instant>>>,
    readers: Readers,
}

impl Random for RealMachine {
    fn fill(&self, bytes: &mut [u8]) {
        self.generator.lock().fill_bytes(bytes);
    }
}

impl Clock for RealMachine {
    fn now(&self) -> Instant {
        Instant(self.started.elapsed())
    }

    fn wall_time(&self) -> Timestamp {
        Timestamp(jiff::Timestamp::now().as_microsecond())
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()> {
        Box::pin(tokio::time::sleep(duration))
    }
}

impl Tasks for RealMachine {
    fn spawn(&self, task: BoxFuture<'static, ()>) {
        self.runtime.spawn(task);
    }

    fn spawn_blocking(&self, job: Box<dyn FnOnce() + Send>) {
        self.runtime.spawn_blocking(job);
    }

    fn yield_now(&self) -> BoxFuture<'static, ()> {
        Box::pin(tokio::task::yield_now())
    }

    fn stay_awake(&self, duration: Duration) {
        if self.awake_until.lock().replace(time::Instant::now() + duration).is_some() {
            return;
        }
        let awake_until = self.awake_until.clone();
        self.runtime.spawn(async move {
            while awake_until.lock().take_if(|until| *until <= time::Instant::now()).is_none() {
                // The first yield lets other threads run. The second lets tokio poll its sockets.
                std::thread::yield_now();
                tokio::task::yield_now().await;
            }
        });
    }

    fn step_aside(&self) {
        if self.runtime.runtime_flavor() != RuntimeFlavor::MultiThread {
            return;
        }
        // `block_in_place` offers this worker's task queue to another thread, but takes it back if no
        // thread has picked it up by the time the closure returns. Waiting until a spawned task has run
        // gives another thread the time to pick it up.
        tokio::task::block_in_place(|| {
            let (sender, receiver) = mpsc::channel();
            self.runtime.spawn(async move { sender.send(()) });
            let _ = receiver.recv_timeout(Duration::from_millis(10));
        });
    }
}

impl Network for RealMachine {
    fn host_name(&self) -> Option<String> {
        Some(fs::read_to_string("/proc/sys/kernel/hostname").ok()?.trim().to_owned())
    }

    fn own_addresses<'a>(&'a self, host: &'a str) -> BoxFuture<'a, Vec<IpAddr>> {
        Box::pin(async move {
            // A UDP socket that is connected to one of the machine's own addresses has that address as its
            // source. Trying to bind the address would prove nothing on a machine that allows non-local
            // binds.
            let is_own = |ip: &IpAddr| {
                let any = if ip.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" };
                let aimed = UdpSocket::bind(any)
                    .and_then(|socket| socket.connect((*ip, 1)).and_then(|()| socket.local_addr()));
                ip.is_loopback() || aimed.is_ok_and(|source| source.ip() == *ip)
            };
            let found = lookup_host((host, 0)).await.into_iter().flatten();
            found.map(|address| address.ip()).filter(is_own).collect()
        })
    }

    fn trusted_authorities(&self) -> Vec<CertificateDer<'static>> {
        rustls_native_certs::load_native_certs().certs
    }

    fn descriptors(&self) -> Option<Descriptors> {
        let limit = getrlimit(Resource::Nofile).current?;
        // A new descriptor gets the lowest free number, so all below that one are in use.
        let used = match io::stderr().as_fd().try_clone_to_owned() {
            Ok(probe) => probe.as_raw_fd() as u64,
            Err(error) if error.lacks_descriptors() => limit,
            Err(_) => return None,
        };
        Some(Descriptors { limit, left: limit.saturating_sub(used) })
    }

    fn listen<'a>(&'a self, address: &'a Address) -> BoxFuture<'a, io::Result<Box<dyn Listener>>> {
        Box::pin(async move {
            let socket = TcpListener::bind((address.host.as_str(), address.port)).await?;
            // After a failover all clients come at once. The kernel cuts this to `net.core.somaxconn`.
            SockRef::from(&socket).listen(i32::MAX)?;
            let address = socket.local_addr()?;
            Ok(Box::new(Port { socket, address }) as Box<dyn Listener>)
        })
    }

    fn connect<'a>(
        &'a self,
        address: &'a Address,
    ) -> BoxFuture<'a, io::Result<(Connection, RemoteEnd)>> {
        Box::pin(async move {
            let stream =
                connect_to_any(lookup_host((address.host.as_str(), address.port)).await?).await?;
            let remote = RemoteEnd::new(stream.peer_addr()?, stream.local_addr()?.port());
            Ok((tuned(stream)?, remote))
        })
    }

    fn is_own_user(&self, remote: SocketAddr, local_port: u16) -> io::Result<bool> {
        let status = procfs::process::Process::myself().and_then(|process| process.status());
        let own_user = status.map_err(io::Error::other)?.euid;
        let canonical = |address: SocketAddr| (address.ip().to_canonical(), address.port());
        // A socket of either family can have an IPv4 address.
        let lists = [procfs::net::tcp, procfs::net::tcp6];
        for list in lists.repeat(SOCKET_LISTINGS_MAX) {
            let mut sockets = match list() {
                Err(procfs::ProcError::NotFound(_)) => continue,
                listed => listed.map_err(io::Error::other)?,
            };
            sockets.retain(|socket| {
                canonical(socket.local_address) == canonical(remote)
                    && socket.remote_address.port() == local_port
            });
            if !sockets.is_empty() {
                // A socket that its process has closed has no inode, and shows as the superuser's.
                return Ok(sockets
                    .iter()
                    .all(|it| it.inode != 0 && [own_user, 0].contains(&it.uid)));
            }
        }
        Ok(false)
    }
}

struct Port {
    socket: TcpListener,
    address: SocketAddr,
}

impl Listener for Port {
    fn accept(&self) -> BoxFuture<'_, io::Result<(Connection, SocketAddr)>> {
        Box::pin(async move {
            let (stream, from) = self.socket.accept().await?;
            Ok((tuned(stream)?, from))
        })
    }

    fn local_address(&self) -> SocketAddr {
        self.address
    }
}

/// Tries each address a moment after the one before, so that a silent one holds up no other.
async fn connect_to_any(addresses: impl Iterator<Item = SocketAddr>) -> io::Result<TcpStream> {
    let attempt = |(turn, address)| {
        Box::pin(async move {
            if turn > 0 {
                tokio::time::sleep(CONNECTION_ATTEMPT_DELAY * turn).await;
            }
            TcpStream::connect(address).await
        })
    };
    let attempts = Vec::from_iter((0..).zip(addresses).map(attempt));
    if attempts.is_empty() {
        return Err(io::Error::new(io::ErrorKind::NotFound, "the name has no address"));
    }
    Ok(select_ok(attempts).await?.0)
}

fn tuned(stream: TcpStream) -> io::Result<Connection> {
    stream.set_nodelay(true)?;
    SockRef::from(&stream).set_tcp_keepalive(&KEEPALIVE)?;
    Ok(Box::new(stream))
}

impl Readers {
    fn file_mode(self) -> u32 {
        match self {
            Readers::Owner => 0o600,
            Readers::Group => 0o640,
            Readers::Everyone => 0o644,
        }
    }

    fn directory_mode(self) -> u32 {
        self.file_mode() | (self.file_mode() & 0o444) >> 2
    }
}

impl RealMachine {
    /// Gives a new file or directory the configured permissions. Everything is created for its owner alone
    /// and then changed here, so that the umask has no effect.
    fn admit_readers(&self, path: &Path) -> io::Result<()> {
        if self.readers == Readers::Owner { Ok(()) } else { self.set_readers(path, self.readers) }
    }
}

impl Disk for RealMachine {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Arc<dyn File>> {
        let create = mode == OpenMode::Create;
        let mut options = fs::OpenOptions::new();
        options.read(true).write(mode != OpenMode::Read).create(create).truncate(create);
        let file = options.mode(Readers::Owner.file_mode()).open(path)?;
        if create {
            self.admit_readers(path)?;
        }
        Ok(Arc::new(OpenFile(file)))
    }

    fn scratch(&self, directory: &Path) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(OpenFile(tempfile::tempfile_in(directory)?)))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn create_directory(&self, path: &Path) -> io::Result<()> {
        fs::DirBuilder::new().mode(Readers::Owner.directory_mode()).create(path)?;
        self.admit_readers(path)
    }

    fn remove_directory(&self, path: &Path) -> io::Result<()> {
        fs::remove_dir_all(path)
    }

    fn list(&self, path: &Path) -> io::Result<Vec<String>> {
        let mut names = fs::read_dir(path)?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
            .collect::<io::Result<Vec<_>>>()?;
        names.sort();
        Ok(names)
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        fs::File::open(path)?.sync_all()
    }

    fn lock(&self, path: &Path) -> io::Result<DiskLock> {
        // Lock the directory as well as the file, so that removing the file does not let a second process
        // in.
        let directory = fs::File::open(path.with_file_name("."))?;
        directory.try_lock()?;
        let mut options = fs::OpenOptions::new();
        options.write(true).create(true).truncate(false).mode(Readers::Owner.file_mode());
        let file = options.open(path)?;
        file.try_lock()?;
        Ok(Box::new((directory, file)))
    }

    fn free_bytes(&self, directory: &Path) -> Option<u64> {
        rustix::fs::statvfs(directory).ok().map(|device| device.f_bavail * device.f_frsize)
    }

    fn set_readers(&self, path: &Path, readers: Readers) -> io::Result<()> {
        const SET_GROUP_ID: u32 = 0o2000;
        const STICKY: u32 = 0o1000;
        let metadata = fs::metadata(path)?;
        let present = metadata.permissions().mode() & 0o7777;
        let wanted = match metadata.file_type() {
            kind if kind.is_file() => readers.file_mode(),
            kind if kind.is_dir() && present & STICKY == 0 => {
                readers.directory_mode() | present & SET_GROUP_ID
            }
            // A device, or a directory like /tmp, belongs to all users.
            _ => present,
        };
        if wanted != present {
            fs::set_permissions(path, fs::Permissions::from_mode(wanted))?;
        }
        Ok(())
    }
}

struct OpenFile(fs::File);

impl File for OpenFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.0.read_exact_at(buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.0.write_all_at(bytes, offset)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.0.metadata()?.len())
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.0.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_silent_address_does_not_hide_the_next() {
        // A listener whose backlog is full answers nobody.
        let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        SockRef::from(&silent).listen(0).unwrap();
        let _filling = TcpStream::connect(silent.local_addr().unwrap()).await.unwrap();
        let sound = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let addresses = [silent.local_addr().unwrap(), sound.local_addr().unwrap()];
        let stream = connect_to_any(addresses.into_iter()).await.unwrap();
        assert_eq!(stream.peer_addr().unwrap(), addresses[1]);
    }
}
