//! The key with which a client that has no TLS encrypts its password.

use std::sync::{Arc, OnceLock};

use rand_chacha::ChaCha20Rng;
use rand_chacha::rand_core::SeedableRng;
use rsa::PrivateKey;
use rsa::pkcs8::{EncodePublicKey, LineEnding};
use sha1::Sha1;

use crate::host::Host;

const BITS: usize = 2048;

/// The key is generated when a client first asks for it, and lasts as long as the process.
#[derive(Clone, Default)]
pub(super) struct RsaKey(Arc<OnceLock<PrivateKey>>);

impl RsaKey {
    pub async fn public_pem(&self, host: &Host) -> String {
        let key = self.0.clone();
        let mut rng = ChaCha20Rng::from_seed(host.random_bytes());
        host.blocking(move || {
            let key =
                key.get_or_init(|| PrivateKey::new(&mut rng, BITS).expect("the size is valid"));
            key.as_public_key().to_public_key_pem(LineEnding::LF).expect("the key is valid")
        })
        .await
    }

    /// Returns `None` if `encrypted` was not encrypted with this key.
    pub async fn decrypt(&self, host: &Host, encrypted: Vec<u8>) -> Option<Vec<u8>> {
        let key = self.0.clone();
        let mut rng = ChaCha20Rng::from_seed(host.random_bytes());
        host.blocking(move || {
            key.get()?.oaep_decrypt_with_rng::<Sha1, _>(&mut rng, &encrypted).ok()
        })
        .await
    }
}
