//! The handshake, and `COM_CHANGE_USER`.

use std::time::Duration;

use mysql_common::collations::{Collation, CollationId};
use mysql_common::constants::{CapabilityFlags, StatusFlags};
use mysql_common::io::ParseBuf;
use mysql_common::packets::HandshakePacket;
use mysql_common::proto::MySerialize;

use super::failure::{CommandFailure, read_failure};
use super::reply::TEXT_COLLATION;
use super::rsa_key::RsaKey;
use super::wire::{PacketError, Wire};
use crate::accounts::{Method, Proof};
use crate::host::{Host, RemoteEnd};
use crate::sql::{Charset, Code, Engine, Login, SERVER_VERSION, SqlError};
use crate::tls::Acceptor;

pub(super) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// The capabilities that the server offers. `CLIENT_DEPRECATE_EOF` is left out, so that a result set has only
/// one form, which every client reads.
const OFFERED: CapabilityFlags = CapabilityFlags::CLIENT_LONG_PASSWORD
    .union(CapabilityFlags::CLIENT_FOUND_ROWS)
    .union(CapabilityFlags::CLIENT_LONG_FLAG)
    .union(CapabilityFlags::CLIENT_CONNECT_WITH_DB)
    .union(CapabilityFlags::CLIENT_LOCAL_FILES)
    .union(CapabilityFlags::CLIENT_PROTOCOL_41)
    .union(CapabilityFlags::CLIENT_SSL)
    .union(CapabilityFlags::CLIENT_TRANSACTIONS)
    .union(CapabilityFlags::CLIENT_SECURE_CONNECTION)
    .union(CapabilityFlags::CLIENT_MULTI_STATEMENTS)
    .union(CapabilityFlags::CLIENT_MULTI_RESULTS)
    .union(CapabilityFlags::CLIENT_PS_MULTI_RESULTS)
    .union(CapabilityFlags::CLIENT_PLUGIN_AUTH)
    .union(CapabilityFlags::CLIENT_PLUGIN_AUTH_LENENC_CLIENT_DATA);

const PACKET_BYTES_MAX: usize = 64 << 10;
/// A response of this length, with nothing but flags in it, asks for TLS.
const TLS_REQUEST_BYTES: usize = 32;
const SWITCH_METHOD: u8 = 0xfe;
/// Starts each packet that the server sends as a part of `caching_sha2_password`.
const MORE_DATA: u8 = 1;
const PROOF_SUFFICED: [u8; 2] = [MORE_DATA, 3];
const SEND_PASSWORD: [u8; 2] = [MORE_DATA, 4];
const PUBLIC_KEY_REQUEST: [u8; 1] = [2];

/// How the listener protects its connections.
#[derive(Clone)]
pub(crate) struct Security {
    tls: Acceptor,
    requires_tls: bool,
    rsa_key: RsaKey,
}

impl Security {
    pub fn new(tls: Acceptor, requires_tls: bool) -> Security {
        Security { tls, requires_tls, rsa_key: RsaKey::default() }
    }
}

/// Who a client says that it is.
pub(super) struct LoginRequest {
    pub user: String,
    /// The client's answer to the challenge, which is empty if it has no password.
    pub proof: Vec<u8>,
    pub database: Option<String>,
    /// The name of the authentication method that the client used, if it names one.
    pub method: Option<Vec<u8>>,
    /// The name of the client's collation, which starts with that of its character set.
    pub collation: String,
}

/// What the two sides have agreed on.
pub(super) struct Handshake {
    pub capabilities: CapabilityFlags,
    challenge: [u8; 20],
    has_tls: bool,
    host: Host,
    rsa_key: RsaKey,
}

impl Handshake {
    /// Greets the client, starts TLS if it asks, and reads who it says that it is.
    pub async fn open(
        wire: &mut Wire,
        host: &Host,
        security: &Security,
        connection_id: u32,
    ) -> Result<(Handshake, LoginRequest), CommandFailure> {
        // Some clients take the challenge for a string, so it must be printable.
        let challenge = host.random_bytes::<20>().map(|byte| b'!' + byte % 94);
        greet(wire, connection_id, &challenge);
        let mut response = exchange(wire).await?;
        let has_tls = asks_for_tls(&response);
        if has_tls {
            wire.secure(&security.tls).await?;
            response = exchange(wire).await?;
        } else if security.requires_tls {
            return Err(Code::InsecureTransport
                .error("Connections using insecure transport are prohibited: listener.require_secure_transport is on; connect with TLS")
                .into());
        }
        let (capabilities, credentials) = parse_response(&response)?;
        let host = host.clone();
        let rsa_key = security.rsa_key.clone();
        Ok((Handshake { capabilities, challenge, has_tls, host, rsa_key }, credentials))
    }

    /// Checks the client's proof of its password. If the client used an unsuitable authentication method,
    /// first asks it for a proof by another method.
    pub async fn authenticate(
        &self,
        wire: &mut Wire,
        engine: &Engine,
        credentials: &LoginRequest,
        peer: &RemoteEnd,
    ) -> Result<Login, CommandFailure> {
        let used = credentials.method.as_deref().map_or(Some(Method::Native), Method::named);
        let attempt = engine.begin_login(&credentials.user, peer).await;
        let method = attempt.method(used.unwrap_or(Method::Native));
        // A client that prefers another method than the greeting's may hold its proof back.
        let switches = (used, method) != (Some(Method::Native), Method::Native);
        if switches && !self.capabilities.contains(CapabilityFlags::CLIENT_PLUGIN_AUTH) {
            return Err(Code::UnsupportedLoginMethod
                .error(format!(
                    "Client does not support authentication protocol {}; upgrade it, or use an \
                     account that is IDENTIFIED WITH mysql_native_password",
                    <&str>::from(method)
                ))
                .into());
        }
        let answer = if switches {
            let request =
                [&[SWITCH_METHOD], <&str>::from(method).as_bytes(), b"\0", &self.challenge, b"\0"];
            wire.packet(|out| out.extend(request.concat()));
            exchange(wire).await?
        } else {
            credentials.proof.clone()
        };
        let proof = Proof::Masked { method, challenge: &self.challenge, answer: &answer };
        if attempt.needs_full_exchange() && !proof.is_empty() {
            // A password that cannot be decrypted is refused like any wrong password.
            let password = self.receive_password(wire).await?;
            return Ok(attempt.finish(password.as_deref().map_or(proof, Proof::Clear)).await?);
        }
        let login = attempt.finish(proof).await?;
        if method == Method::CachingSha2 && !proof.is_empty() {
            wire.packet(|out| out.extend(PROOF_SUFFICED));
        }
        Ok(login)
    }

    /// Runs the full exchange of `caching_sha2_password`, in which the client sends the password itself,
    /// protected by TLS or else by RSA.
    async fn receive_password(&self, wire: &mut Wire) -> Result<Option<Vec<u8>>, CommandFailure> {
        wire.packet(|out| out.extend(SEND_PASSWORD));
        let mut packet = exchange(wire).await?;
        let asks_for_key = packet == PUBLIC_KEY_REQUEST;
        if asks_for_key {
            let key = self.rsa_key.public_pem(&self.host).await;
            wire.packet(|out| out.extend([&[MORE_DATA], key.as_bytes()].concat()));
            packet = exchange(wire).await?;
        }
        if asks_for_key || !self.has_tls {
            let Some(masked) = self.rsa_key.decrypt(&self.host, packet).await else {
                return Ok(None);
            };
            let mask = self.challenge.iter().cycle();
            packet = masked.iter().zip(mask).map(|(byte, mask)| byte ^ mask).collect();
        }
        Ok(packet.strip_suffix(b"\0").map(<[u8]>::to_vec))
    }
}

/// Sends what is in the buffer, and reads the answer.
async fn exchange(wire: &mut Wire) -> Result<Vec<u8>, CommandFailure> {
    wire.flush(HANDSHAKE_TIMEOUT).await?;
    let mut packet = Vec::new();
    match wire.read(&mut packet, PACKET_BYTES_MAX).await {
        Ok(()) => Ok(packet),
        Err(PacketError::TooLarge) => {
            Err(CommandFailure::Fatal(Code::BadHandshake.error("Bad handshake")))
        }
        Err(other) => Err(read_failure(other)),
    }
}

fn asks_for_tls(response: &[u8]) -> bool {
    let flags = ParseBuf(response).checked_eat_u32_le().unwrap_or(0);
    response.len() == TLS_REQUEST_BYTES && flags & CapabilityFlags::CLIENT_SSL.bits() != 0
}

fn greet(wire: &mut Wire, connection_id: u32, challenge: &[u8; 20]) {
    let (first, second) = challenge.split_first_chunk::<8>().expect("it has 20 bytes");
    let greeting = HandshakePacket::new(
        10,
        SERVER_VERSION.as_bytes(),
        connection_id,
        *first,
        Some([second, b"\0"].concat()),
        OFFERED,
        TEXT_COLLATION,
        StatusFlags::SERVER_STATUS_AUTOCOMMIT,
        Some(<&str>::from(Method::Native).as_bytes()),
    );
    wire.packet(|out| greeting.serialize(out));
}

/// Reads a handshake response. Clients set flags that were not offered without sending the fields
/// that go with them, so only the offered ones count.
pub(super) fn parse_response(packet: &[u8]) -> Result<(CapabilityFlags, LoginRequest), SqlError> {
    let mut fields = ParseBuf(packet);
    let claimed = CapabilityFlags::from_bits_truncate(fields.checked_eat_u32_le().unwrap_or(0));
    let capabilities = claimed & OFFERED;
    let required = CapabilityFlags::CLIENT_PROTOCOL_41 | CapabilityFlags::CLIENT_SECURE_CONNECTION;
    // After the largest packet that the client takes comes its collation, and then padding.
    let collation =
        fields.checked_eat(28).filter(|_| capabilities.contains(required)).map(|it| it[4]);
    let credentials =
        collation.and_then(|id| credentials(&mut fields, capabilities, collation_name(id.into())));
    let credentials = credentials.ok_or_else(|| Code::BadHandshake.error("Bad handshake"))?;
    Ok((capabilities, credentials))
}

/// Reads `COM_CHANGE_USER`. A client that names no collation keeps the `former` one.
pub(super) fn parse_change_user(body: &[u8], former: &str) -> Option<LoginRequest> {
    let read = |fields: &mut ParseBuf, collation| {
        credentials(fields, CapabilityFlags::CLIENT_CONNECT_WITH_DB, collation)
    };
    // The names come before the collation that says how they are encoded, so the packet is read twice.
    let mut fields = ParseBuf(body);
    read(&mut fields, String::new())?;
    let collation = fields.checked_eat_u16_le().map_or_else(|| former.to_owned(), collation_name);
    Some(LoginRequest { method: method(&mut fields), ..read(&mut ParseBuf(body), collation)? })
}

/// As in MySQL, an unknown id stands for the server's default.
fn collation_name(id: u16) -> String {
    match CollationId::from(id) {
        CollationId::UNKNOWN_COLLATION_ID => "utf8mb4_0900_ai_ci".to_owned(),
        known => Collation::from(known).collation().to_owned(),
    }
}

fn credentials(
    fields: &mut ParseBuf,
    capabilities: CapabilityFlags,
    collation: String,
) -> Option<LoginRequest> {
    // An unsupported character set is refused later, once the client has proved who it is.
    let spoken =
        Charset::named(collation.split('_').next().unwrap_or_default()).unwrap_or_default();
    let user = spoken.decode_name(fields.eat_null_str());
    let proof = if capabilities.contains(CapabilityFlags::CLIENT_PLUGIN_AUTH_LENENC_CLIENT_DATA) {
        fields.checked_eat_lenenc_str()?
    } else {
        fields.checked_eat_u8_str()?
    };
    let database = capabilities
        .contains(CapabilityFlags::CLIENT_CONNECT_WITH_DB)
        .then(|| fields.eat_null_str());
    let database = database.filter(|name| !name.is_empty());
    Some(LoginRequest {
        user,
        proof: proof.to_vec(),
        database: database.map(|name| spoken.decode_name(name)),
        collation,
        method: capabilities
            .contains(CapabilityFlags::CLIENT_PLUGIN_AUTH)
            .then(|| method(fields))
            .flatten(),
    })
}

fn method(fields: &mut ParseBuf) -> Option<Vec<u8>> {
    Some(fields.eat_null_str().to_vec()).filter(|name| !name.is_empty())
}
