//! Checks that the protocol's decoders do not panic on arbitrary bytes.

use arbitrary::Unstructured;
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use tokio::io::AsyncWriteExt;

use super::login;
use super::parameters::Parameters;
use super::wire::Wire;
use crate::host::Host;

/// Mostly small numbers, which make plausible lengths and types.
fn bytes(seed: u64) -> Vec<u8> {
    let mut entropy = [0; 400];
    ChaCha8Rng::seed_from_u64(seed).fill_bytes(&mut entropy);
    let mut choices = Unstructured::new(&entropy);
    let length = choices.int_in_range(0..=120).unwrap();
    let mut byte = || match choices.int_in_range(0..=3)? {
        0 => choices.arbitrary(),
        1 => choices.int_in_range(0..=16),
        _ => Ok(0),
    };
    (0..length).map(|_| byte().unwrap()).collect()
}

#[test]
fn no_packet_causes_a_panic() {
    let mut logins = 0;
    let mut executions = 0;
    let mut parameters = Parameters::default();
    for seed in 0..20_000 {
        let packet = bytes(seed);
        logins += usize::from(login::parse_response(&packet).is_ok());
        login::parse_change_user(&packet, "latin1");
        executions += usize::from(
            parameters.decode(&packet, 1 + seed as usize % 4, crate::sql::Charset::Latin1).is_ok(),
        );
    }
    assert!(logins > 100 && executions > 1000, "{logins} logins, {executions} executions");
}

#[tokio::test]
async fn no_stream_yields_a_packet_above_the_limit() {
    let mut packets = 0;
    for seed in 0..2000 {
        let (mut client, server) = tokio::io::duplex(1000);
        client.write_all(&bytes(seed)).await.unwrap();
        drop(client);
        let mut wire = Wire::new(Host::real(), Box::new(server));
        let mut packet = Vec::new();
        while wire.read(&mut packet, 12).await.is_ok() {
            assert!(packet.len() <= 12);
            packets += 1;
        }
        wire.discard_packet().await.unwrap();
    }
    assert!(packets > 100, "{packets} packets");
}
