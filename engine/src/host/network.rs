//! Byte streams between named hosts.

use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;
use std::{fmt, io};

use rustls::pki_types::CertificateDer;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::OnceCell;

use super::{BoxFuture, Descriptors, Host};

/// A reliable, ordered, two-way byte stream. Written bytes may wait for a flush.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// An open stream; dropping it closes it.
pub type Connection = Box<dyn Stream>;

/// TCP, or something like it.
pub trait Network: Send + Sync {
    /// Binds `address`; port 0 picks a free one.
    fn listen<'a>(&'a self, address: &'a Address) -> BoxFuture<'a, io::Result<Box<dyn Listener>>>;
    /// Resolves the host afresh and dials it. May hang for ever, so callers set a deadline.
    fn connect<'a>(
        &'a self,
        address: &'a Address,
    ) -> BoxFuture<'a, io::Result<(Connection, RemoteEnd)>>;
    /// Whether the socket at `remote` that is connected to `local_port` is held on this machine,
    /// by this process's user or by the superuser. It blocks.
    fn is_own_user(&self, remote: SocketAddr, local_port: u16) -> io::Result<bool>;
    /// The addresses of this machine that `host` resolves to. May hang for ever.
    fn own_addresses<'a>(&'a self, host: &'a str) -> BoxFuture<'a, Vec<IpAddr>>;
    /// The name by which other machines know this one, if it has one.
    fn host_name(&self) -> Option<String> {
        None
    }
    /// The certificate authorities that the machine trusts for public services.
    fn trusted_authorities(&self) -> Vec<CertificateDer<'static>> {
        Vec::new()
    }
    /// How near the process is to its limit on open files and sockets, if it has one.
    fn descriptors(&self) -> Option<Descriptors> {
        None
    }
}

/// A bound port; dropping it frees the port.
pub trait Listener: Send + Sync {
    /// The next connection and where it comes from.
    fn accept(&self) -> BoxFuture<'_, io::Result<(Connection, SocketAddr)>>;
    /// What was bound.
    fn local_address(&self) -> SocketAddr;
}

/// The other end of a connection.
#[derive(Clone)]
pub struct RemoteEnd {
    pub(crate) address: SocketAddr,
    local_port: u16,
    is_own_user: OnceCell<bool>,
}

impl RemoteEnd {
    /// The end at `address` of a connection that has `local_port` here.
    pub fn new(address: SocketAddr, local_port: u16) -> RemoteEnd {
        RemoteEnd { address, local_port, is_own_user: OnceCell::new() }
    }

    pub(crate) fn is_loopback(&self) -> bool {
        self.address.ip().to_canonical().is_loopback()
    }

    /// Whether the remote end is a local process of the server's user or of the superuser, which could read
    /// the server's files anyway.
    pub(crate) async fn is_own_user(&self, host: &Host) -> bool {
        let network = host.network.clone();
        let address = self.address;
        let port = self.local_port;
        let look_up = || async move {
            let found = host.blocking(move || network.is_own_user(address, port)).await;
            found.unwrap_or_else(|error| {
                tracing::warn!("cannot tell which user is at {address}: {error}");
                false
            })
        };
        self.is_loopback() && *self.is_own_user.get_or_init(look_up).await
    }
}

/// A host name or IP address, and a port.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    /// A name or an IP address, without brackets.
    pub host: String,
    /// The TCP port.
    pub port: u16,
}

impl Address {
    /// Whether the host is certain to be this machine, without asking a resolver.
    pub fn is_loopback(&self) -> bool {
        self.host.eq_ignore_ascii_case("localhost")
            || self.host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
    }
}

/// The text is not of the form `host:port`.
#[derive(Debug, thiserror::Error)]
#[error("`{0}` is not an address; write it as host:port")]
pub struct AddressError(String);

impl FromStr for Address {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Address, AddressError> {
        let invalid = || AddressError(text.to_owned());
        let (host, port) = text.rsplit_once(':').ok_or_else(invalid)?;
        let host = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b".-_:".contains(&byte);
        if host.is_empty() || !host.bytes().all(allowed) {
            return Err(invalid());
        }
        Ok(Address { host: host.to_owned(), port: port.parse().map_err(|_| invalid())? })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.host.contains(':') {
            write!(formatter, "[{}]:{}", self.host, self.port)
        } else {
            write!(formatter, "{}:{}", self.host, self.port)
        }
    }
}
