//! The MySQL login handshake, with `mysql_native_password` or `caching_sha2_password`.

use mysql_common::scramble::{scramble_native, scramble_sha256};

use super::channel::{Channel, END, Fields, OK};
use crate::client::ClientError;
use crate::credentials::Key;
use crate::story::NodeId;
use crate::world::World;

/// Long passwords, protocol 4.1, transactions, secure connection and authentication plugins.
const CAPABILITIES: u32 = 0x1 | 0x200 | 0x2000 | 0x8000 | 0x8_0000;
const TLS: u32 = 0x800;
const UTF8MB4: u8 = 45;

const NATIVE: &[u8] = b"mysql_native_password";
const CACHING_SHA2: &[u8] = b"caching_sha2_password";
/// The two answers of `caching_sha2_password` to a proof.
const PROOF_SUFFICED: &[u8] = &[1, 3];
const SEND_PASSWORD: &[u8] = &[1, 4];

/// Connects and logs in. A login with a password starts TLS, since the server may ask for the password
/// itself.
pub(super) async fn log_in<'a>(
    world: &'a dyn World,
    node: NodeId,
    Key { user, password }: &Key,
) -> Result<Channel<'a>, ClientError> {
    let mut channel = Channel::open(world, node).await?;
    let challenge = challenge(&channel.receive().await?)?;
    let uses_tls = world.credentials().is_all_tls || !password.is_empty();
    let capabilities = if uses_tls { CAPABILITIES | TLS } else { CAPABILITIES };
    let mut response = [capabilities, 1 << 30].map(u32::to_le_bytes).concat();
    response.push(UTF8MB4);
    response.extend([0; 23]);
    if uses_tls {
        channel.send(&response).await?;
        channel = channel.secure(node).await?;
    }
    let proof = prove(NATIVE, &challenge, password)?;
    response.extend([user.as_bytes(), &[0, proof.len() as u8], &proof, NATIVE, &[0]].concat());
    channel.send(&response).await?;
    loop {
        match &channel.receive().await?[..] {
            [OK, ..] => return Ok(channel),
            [END, switch @ ..] => {
                let mut fields = Fields(switch);
                let method = fields.terminated()?;
                channel.send(&prove(method, fields.terminated()?, password)?).await?;
            }
            PROOF_SUFFICED => {}
            SEND_PASSWORD => channel.send(&[password.as_bytes(), &[0]].concat()).await?,
            _ => return Err(ClientError::Lost("the server left the protocol of logins".into())),
        }
    }
}

/// Extracts the challenge from the server's greeting, which holds it in two parts.
fn challenge(greeting: &[u8]) -> Result<Vec<u8>, ClientError> {
    let mut fields = Fields(greeting);
    let _protocol = fields.bytes(1)?;
    let _version = fields.terminated()?;
    let _connection_id = fields.bytes(4)?;
    let first = fields.bytes(8)?;
    let _flags_and_padding = fields.bytes(19)?;
    Ok([first, fields.terminated()?].concat())
}

/// Computes the proof of `password` for a challenge. An empty password has an empty proof.
fn prove(method: &[u8], challenge: &[u8], password: &str) -> Result<Vec<u8>, ClientError> {
    let proof = match method {
        NATIVE => scramble_native(challenge, password.as_bytes()).map(Vec::from),
        CACHING_SHA2 => scramble_sha256(challenge, password.as_bytes()).map(Vec::from),
        _ => {
            return Err(ClientError::Lost(format!(
                "the server asks for {}",
                method.escape_ascii()
            )));
        }
    };
    Ok(proof.unwrap_or_default())
}
