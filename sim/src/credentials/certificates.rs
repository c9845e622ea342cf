//! A run's own certificate authority, with a certificate for each node and one for the clients.
//!
//! A seed must replay exactly, although TLS draws its nonces from the operating system. That works because
//! a run depends only on how many bytes cross the network, and no length here depends on a nonce. The keys
//! are fixed, and they are Ed25519 keys, whose signatures always have 64 bytes. ECDSA's signatures vary in
//! length.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use rcgen::{BasicConstraints, Certificate, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use rustls::crypto::ring;
use rustls::pki_types::{ServerName, UnixTime};
use rustls::time_provider::TimeProvider;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};
use understudy::host::Connection;

use crate::rng;
use crate::scenario::tls::{AUTHORITY_FILE, CERTIFICATE_FILE, KEY_FILE};
use crate::story::NodeId;

/// Certificates are valid for this long before and after a run's start. One `clock` step cannot move a
/// node's clock out of that period, but two can.
const VALIDITY: Duration = Duration::from_secs(500 * 24 * 3600);
/// What comes before the 32 bytes of an Ed25519 key in PKCS #8; see RFC 8410, section 10.3.
const KEY_HEADER: &[u8; 16] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

pub(crate) struct Certificates {
    authority: Authority,
    /// For each node, the host name at which its peers dial it.
    hosts: Vec<String>,
    connector: TlsConnector,
}

impl Certificates {
    pub(super) fn new(hosts: Vec<String>, calendar_ns: i64) -> Certificates {
        let start = Duration::from_nanos(calendar_ns as u64);
        let authority = Authority::new(start);
        let mut roots = RootCertStore::empty();
        roots.add(authority.issuer.der().clone()).expect("the authority's certificate is valid");
        let (certificate, key) = authority.issue(vec!["client.test".to_owned()]);
        #[allow(deprecated, reason = "it is the provider that the engine has")]
        let mut provider = ring::default_provider();
        // The provider's first choice is P-384, which takes many times as long.
        provider.kx_groups = vec![ring::kx_group::X25519];
        let config =
            ClientConfig::builder_with_details(provider.into(), Arc::new(StoppedClock(start)))
                .with_safe_default_protocol_versions()
                .expect("ring has the default versions")
                .with_root_certificates(roots)
                .with_client_auth_cert(vec![certificate.into()], key.into())
                .expect("the key is the certificate's");
        Certificates { authority, hosts, connector: Arc::new(config).into() }
    }

    /// The name and the text of each file that a node's config refers to.
    pub fn files(&self, node: NodeId) -> [(&'static str, String); 3] {
        let (certificate, key) = self.issue_for(node);
        [
            (AUTHORITY_FILE, self.authority.issuer.pem()),
            (CERTIFICATE_FILE, certificate.pem()),
            (KEY_FILE, key.serialize_pem()),
        ]
    }

    /// A TLS acceptor with the node's certificate, for another service on the node's machine, such as
    /// Kafka.
    pub fn acceptor(&self, node: NodeId) -> TlsAcceptor {
        let (certificate, key) = self.issue_for(node);
        let provider = self.connector.config().crypto_provider().clone();
        let clock = Arc::new(StoppedClock(self.authority.start));
        let config = ServerConfig::builder_with_details(provider, clock)
            .with_safe_default_protocol_versions()
            .expect("ring has the default versions")
            .with_no_client_auth()
            .with_single_cert(vec![certificate.into()], key.into())
            .expect("the key is the certificate's");
        Arc::new(config).into()
    }

    fn issue_for(&self, node: NodeId) -> (Certificate, KeyPair) {
        let names = [name_for_clients(node), self.hosts[node.0].clone()];
        self.authority.issue(names.into_iter().filter(|name| name.is_ascii()).collect())
    }

    /// Starts TLS as a client, and verifies the node. Like most clients, it resumes an earlier
    /// session where the node allows that.
    pub async fn secure(&self, node: NodeId, plain: Connection) -> io::Result<Connection> {
        let name = ServerName::try_from(name_for_clients(node)).expect("it is a DNS name");
        Ok(Box::new(self.connector.connect(name, plain).await?))
    }
}

/// The name by which clients verify a node. The node's name in the scenario may not be valid in TLS.
fn name_for_clients(node: NodeId) -> String {
    format!("node-{}.test", node.0)
}

struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    /// The time at which the run starts, counted from 1970.
    start: Duration,
}

impl Authority {
    fn new(start: Duration) -> Authority {
        let (mut parameters, key) = request(vec!["authority.test".to_owned()], start);
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let issuer = CertifiedIssuer::self_signed(parameters, key).expect("the key can sign");
        Authority { issuer, start }
    }

    fn issue(&self, names: Vec<String>) -> (Certificate, KeyPair) {
        let (parameters, key) = request(names, self.start);
        (parameters.signed_by(&key, &self.issuer).expect("the key can sign"), key)
    }
}

/// Returns a certificate's parameters and its key. The first name is the subject, and determines the key.
fn request(names: Vec<String>, start: Duration) -> (CertificateParams, KeyPair) {
    let subject = names[0].clone();
    let mut secret = [0; 32];
    rng::fill_fixed(&subject, &mut secret);
    let key = KeyPair::try_from([&KEY_HEADER[..], &secret].concat()).expect("any 32 bytes will do");
    let mut parameters = CertificateParams::new(names).expect("the names are ASCII");
    parameters.distinguished_name.push(rcgen::DnType::CommonName, subject);
    let start = rcgen::date_time_ymd(1970, 1, 1) + start;
    parameters.not_before = start - VALIDITY;
    parameters.not_after = start + VALIDITY;
    (parameters, key)
}

/// A clock that always shows the run's start. Clients check a certificate's validity against it.
#[derive(Debug)]
struct StoppedClock(Duration);

impl TimeProvider for StoppedClock {
    fn current_time(&self) -> Option<UnixTime> {
        Some(UnixTime::since_unix_epoch(self.0))
    }
}
