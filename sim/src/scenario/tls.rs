//! The part of a node's config that names its certificates. The world supplies the files.

use toml::Table;

pub(crate) const DIRECTORY: &str = "/certificates";
pub(crate) const AUTHORITY_FILE: &str = "authority.pem";
pub(crate) const CERTIFICATE_FILE: &str = "certificate.pem";
pub(crate) const KEY_FILE: &str = "key.pem";

/// Returns a node's TLS settings. The MySQL listener has a certificate even without `is_all_tls`, since
/// clients send passwords over TLS. The listener's other ways to receive a password do not suit a
/// simulation: an RSA key is slow to generate, and the signatures of a self-signed certificate vary in
/// length.
pub(crate) fn config(directory: &str, is_all_tls: bool) -> Table {
    let path = |file| format!("{directory}/{file}");
    if !is_all_tls {
        return toml::toml! {
            listener = { tls_cert = (path(CERTIFICATE_FILE)), tls_key = (path(KEY_FILE)) }
        };
    }
    toml::toml! {
        [listener]
        tls_cert = (path(CERTIFICATE_FILE))
        tls_key = (path(KEY_FILE))
        require_secure_transport = true

        [http]
        tls_cert = (path(CERTIFICATE_FILE))
        tls_key = (path(KEY_FILE))
        tls_ca = (path(AUTHORITY_FILE))
    }
}
