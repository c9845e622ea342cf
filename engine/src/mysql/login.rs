//! The handshake, and `COM_CHANGE_USER`.

use mysql_common::constants::{CapabilityFlags, StatusFlags};
use mysql_common::io::ParseBuf;
use mysql_common::packets::HandshakePacket;
use mysql_common::proto::MySerialize;

use super::reply::TEXT_COLLATION;
use super::wire::Wire;
use crate::host::Host;
use crate::sql::{Code, SERVER_VERSION, SqlError};

/// Without `CLIENT_DEPRECATE_EOF`, so that a result set has one form, which every client reads.
const OFFERED: CapabilityFlags = CapabilityFlags::CLIENT_LONG_PASSWORD
    .union(CapabilityFlags::CLIENT_FOUND_ROWS)
    .union(CapabilityFlags::CLIENT_LONG_FLAG)
    .union(CapabilityFlags::CLIENT_CONNECT_WITH_DB)
    .union(CapabilityFlags::CLIENT_PROTOCOL_41)
    .union(CapabilityFlags::CLIENT_TRANSACTIONS)
    .union(CapabilityFlags::CLIENT_SECURE_CONNECTION)
    .union(CapabilityFlags::CLIENT_MULTI_STATEMENTS)
    .union(CapabilityFlags::CLIENT_MULTI_RESULTS)
    .union(CapabilityFlags::CLIENT_PS_MULTI_RESULTS)
    .union(CapabilityFlags::CLIENT_PLUGIN_AUTH)
    .union(CapabilityFlags::CLIENT_PLUGIN_AUTH_LENENC_CLIENT_DATA);

/// Who a client says that it is.
pub(super) struct Credentials {
    pub user: String,
    /// Its answer to the challenge; empty for no password.
    pub proof: Vec<u8>,
    pub database: Option<String>,
}

pub(super) fn greet(wire: &mut Wire, host: &Host, connection_id: u32) {
    // Some clients take the challenge for a string, so it must be printable.
    let challenge = host.random_bytes::<20>().map(|byte| b'!' + byte % 94);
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
        Some(&b"mysql_native_password"[..]),
    );
    wire.packet(|out| greeting.serialize(out));
}

/// Reads a handshake response. Clients set flags that were not offered without sending the fields
/// that go with them, so only the offered ones count.
pub(super) fn parse_response(packet: &[u8]) -> Result<(CapabilityFlags, Credentials), SqlError> {
    let mut fields = ParseBuf(packet);
    let claimed = CapabilityFlags::from_bits_truncate(fields.checked_eat_u32_le().unwrap_or(0));
    if claimed.contains(CapabilityFlags::CLIENT_SSL) && packet.len() == 32 {
        return Err(Code::BadHandshake.error("Bad handshake: this server does not offer TLS"));
    }
    let capabilities = claimed & OFFERED;
    let required = CapabilityFlags::CLIENT_PROTOCOL_41 | CapabilityFlags::CLIENT_SECURE_CONNECTION;
    // The largest packet that the client takes, its character set, and padding.
    let is_usable = capabilities.contains(required) && fields.checked_skip(28);
    let credentials = is_usable.then(|| credentials(fields, capabilities)).flatten();
    Ok((capabilities, credentials.ok_or_else(|| Code::BadHandshake.error("Bad handshake"))?))
}

pub(super) fn parse_change_user(body: &[u8]) -> Option<Credentials> {
    credentials(ParseBuf(body), CapabilityFlags::CLIENT_CONNECT_WITH_DB)
}

fn credentials(mut fields: ParseBuf, capabilities: CapabilityFlags) -> Option<Credentials> {
    let user = String::from_utf8_lossy(fields.eat_null_str()).into_owned();
    let proof = if capabilities.contains(CapabilityFlags::CLIENT_PLUGIN_AUTH_LENENC_CLIENT_DATA) {
        fields.checked_eat_lenenc_str()?
    } else {
        fields.checked_eat_u8_str()?
    };
    // `caching_sha2_password` has its own way to say that there is no password.
    let proof = if proof == [0] { Vec::new() } else { proof.to_vec() };
    let database = capabilities
        .contains(CapabilityFlags::CLIENT_CONNECT_WITH_DB)
        .then(|| fields.eat_null_str());
    let database = database.filter(|name| !name.is_empty());
    Some(Credentials {
        user,
        proof,
        database: database.map(|name| String::from_utf8_lossy(name).into_owned()),
    })
}
