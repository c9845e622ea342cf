//! SHA-256-crypt, as `caching_sha2_password` uses it. MySQL's salts have 20 bytes, which the crates
//! for this algorithm cut to the standard's 16, so they would not agree with a hash from MySQL.

use sha2::{Digest, Sha256};

const ROUNDS: usize = 5000;
pub(super) const ALPHABET: &[u8; 64] =
    b"./0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";

/// The digest, in 43 characters. The work grows with the square of the password's length.
pub(super) fn digest(password: &[u8], salt: &[u8]) -> String {
    let hash = |parts: &[&[u8]]| -> [u8; 32] {
        parts.iter().fold(Sha256::new(), Sha256::chain_update).finalize().into()
    };
    let stretch = |block: [u8; 32], length| Vec::from_iter(block.into_iter().cycle().take(length));

    let alternate = hash(&[password, salt, password]);
    let mut start = [password, salt, &stretch(alternate, password.len())].concat();
    for bit in 0..usize::BITS - password.len().leading_zeros() {
        start.extend_from_slice(if password.len() >> bit & 1 == 1 { &alternate } else { password });
    }
    let mut state = hash(&[&start]);
    let salt = stretch(hash(&[&salt.repeat(16 + usize::from(state[0]))]), salt.len());
    let password = stretch(hash(&[&password.repeat(password.len())]), password.len());
    for round in 0..ROUNDS {
        let (first, last): (&[u8], &[u8]) =
            if round % 2 == 1 { (&password, &state) } else { (&state, &password) };
        let salt: &[u8] = if round % 3 == 0 { &[] } else { &salt };
        let middle: &[u8] = if round % 7 == 0 { &[] } else { &password };
        state = hash(&[first, salt, middle, last]);
    }
    encode(state)
}

/// Encodes the digest in crypt's base 64. Each group of three takes bytes that lie ten apart, and their
/// order rotates by one from each group to the next.
fn encode(state: [u8; 32]) -> String {
    let groups = (0..10).map(|group| {
        let mut bytes = [state[group], state[group + 10], state[group + 20]];
        bytes.rotate_right(group % 3);
        (u32::from_be_bytes([0, bytes[0], bytes[1], bytes[2]]), 4)
    });
    let last = (u32::from(u16::from_le_bytes([state[30], state[31]])), 3);
    let digits = |(bits, count): (u32, u32)| {
        (0..count).map(move |digit| char::from(ALPHABET[(bits >> (6 * digit)) as usize % 64]))
    };
    groups.chain([last]).flat_map(digits).collect()
}
