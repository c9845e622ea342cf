//! TLS for both listeners and for dialling peers and Kafka, by rustls.

mod identity;
mod kafka;
mod listener;
mod names;
mod self_signed;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustls::client::WantsClientCert;
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, ResolvesServerCert, WebPkiClientVerifier};
use rustls::time_provider::TimeProvider;
use rustls::{ClientConfig, ConfigBuilder, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::config::{Config, HttpConfig, IdentityFiles, ListenerConfig, read_text};
use crate::host::{Address, Connection, Host};
pub(crate) use identity::Identity;
pub(crate) use kafka::KafkaConnector;
use names::PeerVerifier;
use self_signed::SelfSigned;

/// A certificate or a key cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("cannot use {} for TLS: {reason}", path.display())]
pub(crate) struct TlsError {
    path: PathBuf,
    reason: String,
}

impl TlsError {
    fn new(path: &Path, reason: impl ToString) -> TlsError {
        TlsError { path: path.to_owned(), reason: reason.to_string() }
    }
}

/// The listening side.
#[derive(Clone)]
pub(crate) struct Acceptor {
    tls: TlsAcceptor,
    /// `None` if the node uses a self-signed certificate that it has generated.
    pub identity: Option<Arc<Identity>>,
}

impl Acceptor {
    /// If `clients` is given, every client must present a certificate signed by the authority in that file.
    fn new(
        host: &Host,
        files: IdentityFiles,
        clients: Option<&Path>,
    ) -> Result<Acceptor, TlsError> {
        let verifier = match clients {
            Some(path) => {
                WebPkiClientVerifier::builder_with_provider(roots(host, path)?, provider())
                    .build()
                    .map_err(|error| TlsError::new(path, error))?
            }
            None => WebPkiClientVerifier::no_client_auth(),
        };
        let identity = Identity::load(host, files)?;
        Ok(Acceptor {
            identity: Some(identity.clone()),
            ..Acceptor::showing(host, identity, verifier)
        })
    }

    fn showing(
        host: &Host,
        identity: Arc<dyn ResolvesServerCert>,
        verifier: Arc<dyn ClientCertVerifier>,
    ) -> Acceptor {
        let checks_clients = verifier.offer_client_auth();
        let mut config = ServerConfig::builder_with_details(provider(), calendar(host))
            .with_safe_default_protocol_versions()
            .expect("ring has the default versions")
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(identity);
        // A client presents no certificate when it resumes a session, so it could keep connecting after its
        // certificate has expired. Resumption is therefore off.
        if checks_clients {
            config.session_storage = Arc::new(NoServerSessionStorage {});
            config.send_tls13_tickets = 0;
        }
        Acceptor { tls: Arc::new(config).into(), identity: None }
    }

    /// The MySQL listener always offers TLS.
    pub fn for_mysql(host: &Host, listener: &ListenerConfig) -> Result<Acceptor, TlsError> {
        let Some(files) = listener.identity() else {
            let anybody = WebPkiClientVerifier::no_client_auth();
            return Ok(Acceptor::showing(host, Arc::<SelfSigned>::default(), anybody));
        };
        Acceptor::new(host, files, None)
    }

    /// For the HTTP listener, if it has a certificate.
    pub fn for_http(host: &Host, http: &HttpConfig) -> Result<Option<Acceptor>, TlsError> {
        let clients = http.authority().filter(|_| http.require_client_cert == Some(true));
        http.identity().map(|files| Acceptor::new(host, files, clients)).transpose()
    }

    pub async fn accept(&self, connection: Connection) -> io::Result<Connection> {
        Ok(Box::new(self.tls.accept(connection).await?))
    }
}

/// The dialling side. It shows the HTTP listener's own certificate to a peer that asks for one.
pub(crate) struct PeerConnector {
    to_peers: TlsConnector,
    /// For a command that connects to the server whose config it was given. The server's certificate need
    /// not name that local address, so this connector also accepts the very certificate that the config
    /// names.
    to_own_listener: Option<(Address, TlsConnector)>,
}

impl PeerConnector {
    /// `None` if the config names no authority.
    pub fn new(host: &Host, config: &Config) -> Result<Option<PeerConnector>, TlsError> {
        let http = config.http_sections().0;
        let Some(authority) = http.authority() else { return Ok(None) };
        let verifier = PeerVerifier::new(roots(host, authority)?, &http)?;
        let identity = http.identity().map(|files| Identity::load(host, files)).transpose()?;
        let connector = |verifier| dialler(host, verifier, identity.clone());
        let to_own_listener =
            config.local_http_address().zip(identity.as_ref()).map(|(address, own)| {
                (address, connector(verifier.clone().knowing(own.certificate())))
            });
        Ok(Some(PeerConnector { to_peers: connector(verifier), to_own_listener }))
    }

    pub async fn connect(&self, to: &Address, connection: Connection) -> io::Result<Connection> {
        let name = ServerName::try_from(to.host.clone()).map_err(io::Error::other)?;
        let connector = match &self.to_own_listener {
            Some((own, connector)) if own == to => connector,
            _ => &self.to_peers,
        };
        Ok(Box::new(connector.connect(name, connection).await?))
    }
}

fn dialler(host: &Host, verifier: PeerVerifier, identity: Option<Arc<Identity>>) -> TlsConnector {
    let builder = ClientConfig::builder_with_details(provider(), calendar(host))
        .with_safe_default_protocol_versions()
        .expect("ring has the default versions")
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    client_config(builder, identity)
}

fn client_config(
    builder: ConfigBuilder<ClientConfig, WantsClientCert>,
    identity: Option<Arc<Identity>>,
) -> TlsConnector {
    let mut config = match identity {
        Some(identity) => builder.with_client_cert_resolver(identity),
        None => builder.with_no_client_auth(),
    };
    // A resumed session would skip the check of a certificate that has expired since.
    config.resumption = rustls::client::Resumption::disabled();
    Arc::new(config).into()
}

#[allow(deprecated, reason = "it lacks post-quantum key exchange, but needs only a C compiler")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

fn roots(host: &Host, path: &Path) -> Result<Arc<RootCertStore>, TlsError> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(&read(host, path)?, path)? {
        roots.add(certificate).map_err(|error| TlsError::new(path, error))?;
    }
    Ok(Arc::new(roots))
}

fn read(host: &Host, path: &Path) -> Result<String, TlsError> {
    read_text(&*host.disk, path).map_err(|error| TlsError::new(path, error))
}

fn certificates(text: &str, path: &Path) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    match CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(all) if all.is_empty() => Err(TlsError::new(path, "it holds no PEM certificate")),
        all => all.map_err(|error| TlsError::new(path, error)),
    }
}

fn calendar(host: &Host) -> Arc<dyn TimeProvider> {
    Arc::new(HostTimeProvider(host.clone()))
}

/// Certificates expire by the host's clock.
struct HostTimeProvider(Host);

impl TimeProvider for HostTimeProvider {
    fn current_time(&self) -> Option<UnixTime> {
        let micros = self.0.wall_time().0.try_into().ok()?;
        Some(UnixTime::since_unix_epoch(Duration::from_micros(micros)))
    }
}

impl std::fmt::Debug for HostTimeProvider {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("HostTimeProvider")
    }
}
