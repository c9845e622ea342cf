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

use super::{TlsError, certificates, provider, read};
use crate::config::IdentityFiles;
use crate::host::Host;

pub(super) struct Identity {
    host: Host,
    files: IdentityFiles,
    /// The text of the two files when they were last read, and the last pair that was usable.
    last: Mutex<([String; 2], Arc<CertifiedKey>)>,
}

impl Identity {
    pub fn load(host: &Host, files: IdentityFiles) -> Result<Arc<Identity>, TlsError> {
        let texts = read_both(host, &files)?;
        let key = parse(&texts, &files)?;
        Ok(Arc::new(Identity { host: host.clone(), files, last: Mutex::new((texts, key)) }))
    }

    pub fn certificate(&self) -> CertificateDer<'static> {
        self.current().cert[0].clone()
    }

    /// The two files cannot be replaced at once, so a pair that does not fit leaves the last in use.
    fn current(&self) -> Arc<CertifiedKey> {
        let texts = read_both(&self.host, &self.files);
        let (last_texts, key) = &mut *self.last.lock();
        if let Some(texts) = texts.ok().filter(|texts| texts != last_texts) {
            match parse(&texts, &self.files) {
                Ok(renewed) => *key = renewed,
                Err(error) => tracing::warn!("{error}; the last certificate stays in use"),
            }
            *last_texts = texts;
        }
        key.clone()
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
