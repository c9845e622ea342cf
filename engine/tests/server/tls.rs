//! TLS on both listeners, and between peers.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair, SanType};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use crate::command::{Ending, understudy};
use crate::harness::{Server, free_port, member_configs};
use crate::{SCHEMA, assert_contains};

const IDENTITY: &str = "tls_cert: cert.pem, tls_key: key.pem";

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    pub fn new() -> Authority {
        let mut parameters = CertificateParams::default();
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        parameters.distinguished_name.push(rcgen::DnType::CommonName, "a test authority");
        Authority(CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap())
    }

    /// Gives `server` a certificate for `name`, which may be a URL, until the start of `year`.
    pub fn certify(&self, server: &Server, name: &str, year: i32) {
        let mut parameters = CertificateParams::new([name.to_owned()]).unwrap();
        if name.contains("://") {
            parameters.subject_alt_names = vec![SanType::URI(name.try_into().unwrap())];
        }
        parameters.not_after = rcgen::date_time_ymd(year, 1, 1);
        let key = KeyPair::generate().unwrap();
        fs::write(server.file("cert.pem"), parameters.signed_by(&key, &self.0).unwrap().pem())
            .unwrap();
        fs::write(server.file("key.pem"), key.serialize_pem()).unwrap();
    }

    pub fn be_trusted_by(&self, server: &Server) {
        // As an editor on Windows leaves it.
        fs::write(server.file("ca.pem"), format!("\u{feff}{}", self.0.pem().replace('\n', "\r\n")))
            .unwrap();
    }

    fn secure(&self, stream: TcpStream) -> impl Read + Write + use<> {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        #[allow(deprecated, reason = "it is the provider that the engine uses")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let config = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth();
        let name = "127.0.0.1".try_into().unwrap();
        StreamOwned::new(ClientConnection::new(Arc::new(config), name).unwrap(), stream)
    }
}

/// A running pair that speaks https, whose standby has a certificate for `name`.
fn pair(authority: &Authority, keys: &str, name: &str) -> [Server; 2] {
    let extra = format!("http: {{{IDENTITY}, tls_ca: ca.pem, {keys}}}\n");
    let mut servers =
        member_configs(&extra).map(|it| Server::prepare(&it.replace("http://", "https://")));
    for server in &mut servers {
        authority.be_trusted_by(server);
        authority.certify(server, name, 4000);
        server.restart();
    }
    servers
}

fn read_packet(stream: &mut impl Read) -> Vec<u8> {
    let mut header = [0; 4];
    stream.read_exact(&mut header).unwrap();
    let mut packet = vec![0; usize::from(u16::from_le_bytes([header[0], header[1]]))];
    stream.read_exact(&mut packet).unwrap();
    packet
}

fn write_packet(stream: &mut impl Write, sequence: u8, packet: &[u8]) {
    stream.write_all(&[&[packet.len() as u8, 0, 0, sequence], packet].concat()).unwrap();
}

#[test]
fn the_mysql_listener_speaks_tls_and_can_insist() {
    let authority = Authority::new();
    let mut server =
        Server::prepare(&format!("listener: {{{IDENTITY}, require_secure_transport: true}}"));
    authority.certify(&server, "127.0.0.1", 4000);
    server.restart();
    assert_contains(&server.refusal("SELECT 1"), "3159");

    let mut plain = TcpStream::connect(("127.0.0.1", server.port)).unwrap();
    read_packet(&mut plain);
    // Protocol 4.1, TLS and a secure connection; then 28 bytes that do not matter.
    let request = [&0x8a00u32.to_le_bytes()[..], &[0; 28]].concat();
    write_packet(&mut plain, 1, &request);
    let mut secure = authority.secure(plain);
    write_packet(&mut secure, 2, &[&request[..], b"root\0\0"].concat());
    assert_eq!(read_packet(&mut secure)[0], 0);
    write_packet(&mut secure, 0, b"\x03SELECT 'over TLS'");
    let row = [(); 4].map(|()| read_packet(&mut secure))[3].clone();
    assert_eq!(row, b"\x08over TLS");
}

#[test]
fn https_peers_replicate_and_commands_follow_them() {
    let authority = Authority::new();
    let [primary, standby] = pair(&authority, "", "127.0.0.1");
    primary.run(SCHEMA);
    standby.await_notes(&[]);
    primary.operate("verify", &["--tls-ca", "ca.pem"]).succeeds();
    assert_contains(&primary.operate("status", &[]).fails(), "need TLS");

    let mut secure = authority.secure(TcpStream::connect(primary.http_listener()).unwrap());
    secure.write_all(b"GET /health HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n").unwrap();
    let mut response = String::new();
    secure.read_to_string(&mut response).unwrap();
    assert_contains(&response, "200 OK");
}

#[test]
fn a_command_with_only_a_config_knows_that_servers_certificate() {
    let authority = Authority::new();
    let port = free_port();
    let config = format!("http: {{port: {port}, {IDENTITY}, tls_ca: ca.pem}}");
    let [mut server, other] = [(); 2].map(|()| Server::prepare(&config));
    for each in [&server, &other] {
        authority.be_trusted_by(each);
        authority.certify(each, "db-1.example", 4000);
    }
    server.restart();
    let status = || understudy(&["status", "--config", "config.yaml"]);
    assert_contains(&status().current_dir(server.file("")).succeeds(), "writable");
    assert_contains(&status().current_dir(other.file("")).fails(), "not valid for name");
}

#[test]
fn a_wrong_certificate_is_refused_by_name_and_a_renewed_one_needs_no_restart() {
    let authority = Authority::new();
    let stranger = Authority::new();
    let [mut primary, standby] = pair(&authority, "", "127.0.0.1");
    primary.kill();
    authority.certify(&standby, "127.0.0.1", 2001);
    primary.restart();
    primary.run(SCHEMA);
    primary.await_error("certificate expired");
    authority.certify(&standby, "another.example", 4000);
    primary.await_error("not valid for name");
    stranger.certify(&standby, "127.0.0.1", 4000);
    primary.await_error("BadSignature");
    assert_contains(&standby.refusal("USE app"), "1049");
    authority.certify(&standby, "127.0.0.1", 4000);
    standby.await_notes(&[]);
}

#[test]
fn the_config_can_name_what_a_certificate_must_carry() {
    let authority = Authority::new();
    for (key, name) in
        [("server_name_dns", "db.example"), ("server_name_urls", "spiffe://example/db")]
    {
        let [primary, standby] =
            pair(&authority, &format!("{key}: [other.example, '{name}']"), "127.0.0.1");
        primary.run(SCHEMA);
        primary.await_error(&format!("carries none of {key}"));
        authority.certify(&standby, name, 4000);
        standby.await_notes(&[]);
    }
}

#[test]
fn a_listener_can_require_client_certificates() {
    let authority = Authority::new();
    let stranger = Authority::new();
    let [primary, standby] = pair(&authority, "require_client_cert: true", "127.0.0.1");
    primary.run(SCHEMA);
    standby.await_notes(&[]);
    primary.operate("verify", &["--config", "config.yaml"]).succeeds();
    let backup = |arguments: &[&str]| {
        standby
            .operate("backup", &["--to", "backup"])
            .args(arguments)
            .current_dir(primary.file(""))
            .fails()
    };
    assert_contains(&backup(&["--tls-ca", "ca.pem"]), "CertificateRequired");
    stranger.certify(&primary, "127.0.0.1", 4000);
    assert_contains(&backup(&["--config", "config.yaml"]), "alert");
}

#[test]
fn a_key_that_does_not_fit_is_found_without_starting() {
    let authority = Authority::new();
    let server = Server::prepare(&format!("http: {{{IDENTITY}}}"));
    let check =
        || understudy(&["check-config", "config.yaml"]).current_dir(server.file("")).fails();
    assert_contains(&check(), "cannot use cert.pem");
    authority.certify(&server, "127.0.0.1", 4000);
    fs::write(server.file("key.pem"), KeyPair::generate().unwrap().serialize_pem()).unwrap();
    assert_contains(&check(), "is not the key of cert.pem");
}
