//! The self-signed certificate of a MySQL listener that has none configured. MySQL generates one too.
//!
//! No client can verify it, but it protects a password from passive eavesdroppers. Clients rely on TLS
//! being offered: MySQL's clients do not log in without it unless they are told to fetch the RSA key, and
//! MariaDB's send the password in the clear.

use std::sync::{Arc, OnceLock};

use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;

use super::provider;

/// It is made when a client first starts TLS, and lasts as long as the process.
#[derive(Debug, Default)]
pub(super) struct SelfSigned(OnceLock<Arc<CertifiedKey>>);

impl ResolvesServerCert for SelfSigned {
    fn resolve(&self, _: ClientHello) -> Option<Arc<CertifiedKey>> {
        let make = || {
            let made = rcgen::generate_simple_self_signed(["localhost".to_owned()]);
            let made = made.expect("the name is valid, and ring has the algorithm");
            let key = CertifiedKey::from_der(
                vec![made.cert.into()],
                made.signing_key.into(),
                &provider(),
            );
            Arc::new(key.expect("the key is the certificate's"))
        };
        Some(self.0.get_or_init(make).clone())
    }
}
