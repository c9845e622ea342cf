//! What a peer's certificate must carry: the host that was dialled, or the config's names.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

use super::{TlsError, provider};
use crate::config::HttpConfig;

#[derive(Clone, Debug)]
pub(super) struct PeerVerifier {
    roots: Arc<RootCertStore>,
    hosts: Vec<ServerName<'static>>,
    urls: Vec<String>,
    /// A certificate that is accepted whatever names it carries. It must still be signed by a trusted
    /// authority.
    known: Option<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl PeerVerifier {
    pub fn new(roots: Arc<RootCertStore>, http: &HttpConfig) -> Result<PeerVerifier, TlsError> {
        let host = |name: &String| {
            ServerName::try_from(name.clone())
                .map_err(|_| TlsError::new(name.as_ref(), "server_name_dns takes DNS names"))
        };
        Ok(PeerVerifier {
            roots,
            hosts: http.server_name_dns.iter().flatten().map(host).collect::<Result<_, _>>()?,
            urls: http.server_name_urls.clone().unwrap_or_default(),
            known: None,
            algorithms: provider().signature_verification_algorithms,
        })
    }

    pub fn knowing(self, certificate: CertificateDer<'static>) -> PeerVerifier {
        PeerVerifier { known: Some(certificate), ..self }
    }

    fn carries_a_url(&self, certificate: &CertificateDer) -> Result<bool, Error> {
        let certificate = webpki::EndEntityCert::try_from(certificate)
            .map_err(|_| CertificateError::BadEncoding)?;
        Ok(certificate.valid_uri_names().any(|url| self.urls.iter().any(|wanted| wanted == url)))
    }
}

impl ServerCertVerifier for PeerVerifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer,
        intermediates: &[CertificateDer],
        dialled: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let parsed = ParsedCertificate::try_from(own)?;
        let algorithms = self.algorithms.all;
        verify_server_cert_signed_by_trust_anchor(
            &parsed,
            &self.roots,
            intermediates,
            now,
            algorithms,
        )?;
        if self.known.as_ref().is_some_and(|known| known[..] == own[..]) {
            return Ok(ServerCertVerified::assertion());
        }
        let lacks = |key| Err(Error::General(format!("the certificate carries none of {key}")));
        if self.hosts.is_empty() && self.urls.is_empty() {
            verify_server_name(&parsed, dialled)?;
        }
        if !self.hosts.is_empty()
            && self.hosts.iter().all(|host| verify_server_name(&parsed, host).is_err())
        {
            return lacks("server_name_dns");
        }
        if !self.urls.is_empty() && !self.carries_a_url(own)? {
            return lacks("server_name_urls");
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
