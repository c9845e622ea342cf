//! A node's own certificate. Its files are read at each handshake, so a renewal needs no restart.

use std::fmt;
use std::sync::Arc;

use parking_lot::Mutex;
use rustls::SignatureScheme;
use rustls::client::ResolvesClientCert;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use x509_parser::parse_x509_certificate;

use super::{TlsError, certificates, provider, read};
use crate::config::IdentityFiles;
use crate::host::{Host, Timestamp};

pub(crate) struct Identity {
    host: Host,
    files: IdentityFiles,
    last: Mutex<LastRead>,
}

struct LastRead {
    texts: [String; 2],
    /// The last pair that was usable.
    key: Arc<CertifiedKey>,
    /// Why the files as they are now cannot be used, if they cannot.
    error: Option<String>,
}

impl Identity {
    pub(super) fn load(host: &Host, files: IdentityFiles) -> Result<Arc<Identity>, TlsError> {
        let texts = read_both(host, &files)?;
        let last = Mutex::new(LastRead { key: parse(&texts, &files)?, texts, error: None });
        Ok(Arc::new(Identity { host: host.clone(), files, last }))
    }

    pub(super) fn certificate(&self) -> CertificateDer<'static> {
        self.current().cert[0].clone()
    }

    /// When the certificate in use expires.
    pub fn expiry(&self) -> Option<Timestamp> {
        let certificate = self.certificate();
        let (_, parsed) = parse_x509_certificate(&certificate).ok()?;
        Some(Timestamp(parsed.validity().not_after.timestamp().saturating_mul(1_000_000)))
    }

    /// Why the files cannot be used, if they have been replaced by unusable ones since they were loaded.
    pub fn renewal_error(&self) -> Option<String> {
        self.current();
        self.last.lock().error.clone()
    }

    /// Fails if a client that verifies the certificate would refuse it, whoever has signed it.
    pub fn check(&self) -> Result<(), TlsError> {
        let refusal = |reason: String| TlsError::new(&self.files.chain, reason);
        let certificate = self.certificate();
        let (_, parsed) =
            parse_x509_certificate(&certificate).map_err(|error| refusal(error.to_string()))?;
        let validity = parsed.validity();
        let now = self.host.wall_time().0 / 1_000_000;
        Err(refusal(if now > validity.not_after.timestamp() {
            format!("it expired on {}", validity.not_after)
        } else if now < validity.not_before.timestamp() {
            format!("it is not valid before {}", validity.not_before)
        } else if parsed.is_ca() {
            "it is the certificate of an authority (CA:TRUE), and a server needs one of its own"
                .to_owned()
        } else {
            return Ok(());
        }))
    }

    /// Reads the files again, and returns the certificate and key to use. The two files cannot be replaced
    /// atomically, so if they are unusable or do not match, the last good pair stays in use.
    fn current(&self) -> Arc<CertifiedKey> {
        let texts = read_both(&self.host, &self.files);
        let last = &mut *self.last.lock();
        let renewed = texts.and_then(|texts| {
            if texts != last.texts {
                last.key = parse(&texts, &self.files)?;
                last.texts = texts;
            }
            Ok(())
        });
        let error =
            renewed.err().map(|error| format!("{error}; the last certificate stays in use"));
        if let Some(news) = error.as_ref().filter(|_| error != last.error) {
            tracing::warn!("{news}");
        }
        last.error = error;
        last.key.clone()
    }
}

fn read_both(host: &Host, files: &IdentityFiles) -> Result<[String; 2], TlsError> {
    Ok([read(host, &files.chain)?, read(host, &files.key)?])
}

fn parse([chain, key]: &[String; 2], files: &IdentityFiles) -> Result<Arc<CertifiedKey>, TlsError> {
    let chain = certificates(chain, &files.chain)?;
    let key = PrivateKeyDer::from_pem_slice(key.as_bytes())
        .map_err(|_| TlsError::new(&files.key, "it holds no unencrypted PEM private key"))?;
    CertifiedKey::from_der(chain, key, &provider()).map(Arc::new).map_err(|error| match error {
        rustls::Error::InconsistentKeys(_) => {
            TlsError::new(&files.key, format!("it is not the key of {}", files.chain.display()))
        }
        rustls::Error::InvalidCertificate(_) => TlsError::new(&files.chain, error),
        _ => TlsError::new(&files.key, error),
    })
}

impl ResolvesServerCert for Identity {
    fn resolve(&self, _: ClientHello) -> Option<Arc<CertifiedKey>> {
        Some(self.current())
    }
}

impl ResolvesClientCert for Identity {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        Some(self.current())
    }

    fn has_certs(&self) -> bool {
        true
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.files.fmt(formatter)
    }
}
