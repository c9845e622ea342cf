//! The `listener` and `http` sections: where the node listens, and with which certificates.

use std::num::NonZeroU32;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::{LOOPBACK, forms};

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct ListenerConfig {
    pub host: String,
    #[serde(deserialize_with = "forms::number")]
    pub port: u16,
    #[serde(deserialize_with = "forms::number")]
    pub max_connections: usize,
    tls_cert: Option<PathBuf>,
    tls_key: Option<PathBuf>,
    /// Refuses clients that do not start TLS.
    pub require_secure_transport: bool,
}

impl Default for ListenerConfig {
    fn default() -> ListenerConfig {
        ListenerConfig {
            host: LOOPBACK.to_owned(),
            port: 3306,
            max_connections: 1000,
            tls_cert: None,
            tls_key: None,
            require_secure_transport: false,
        }
    }
}

impl ListenerConfig {
    pub fn identity(&self) -> Option<IdentityFiles> {
        IdentityFiles::of(&self.tls_cert, &self.tls_key)
    }

    pub(super) fn check(&self) -> Result<(), String> {
        if self.max_connections == 0 {
            return Err("listener.max_connections must be at least 1".to_owned());
        }
        check_host("listener", &self.host)?;
        check_pair("listener", &self.tls_cert, &self.tls_key)?;
        if self.require_secure_transport && self.identity().is_none() {
            return Err("listener.require_secure_transport needs listener.tls_cert and \
                        listener.tls_key, or no client could connect"
                .to_owned());
        }
        Ok(())
    }
}

/// The `http` section, or `cluster.remotesapi`, which is another name for it.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct HttpConfig {
    #[serde(alias = "address")]
    pub host: Option<String>,
    #[serde(deserialize_with = "forms::number")]
    pub port: Option<u16>,
    #[serde(deserialize_with = "forms::number")]
    pub max_connections: Option<NonZeroU32>,
    pub tls_cert: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    /// The certificate authority that signs the certificates of peers. If it is set, the node dials peers
    /// over TLS.
    pub tls_ca: Option<PathBuf>,
    /// If this is set, a peer's certificate must carry one of these DNS names, instead of the host that was
    /// dialled.
    pub server_name_dns: Option<Vec<String>>,
    /// Like `server_name_dns`, for names that are URLs.
    pub server_name_urls: Option<Vec<String>>,
    pub require_client_cert: Option<bool>,
}

impl HttpConfig {
    pub fn identity(&self) -> Option<IdentityFiles> {
        IdentityFiles::of(&self.tls_cert, &self.tls_key)
    }

    pub fn authority(&self) -> Option<&Path> {
        given(&self.tls_ca)
    }

    /// Merges the two sections. Also returns the first key on which they disagree, if any.
    pub(super) fn merge(self, other: HttpConfig) -> (HttpConfig, Option<&'static str>) {
        let mut disputed = None;
        macro_rules! merged {
            ($($key:ident),+) => {
                HttpConfig { $($key: {
                    if self.$key.is_some() && other.$key.is_some() && self.$key != other.$key {
                        disputed.get_or_insert(stringify!($key));
                    }
                    self.$key.or(other.$key)
                }),+ }
            };
        }
        let merged = merged!(
            host,
            port,
            max_connections,
            tls_cert,
            tls_key,
            tls_ca,
            server_name_dns,
            server_name_urls,
            require_client_cert
        );
        (merged, disputed)
    }

    pub(super) fn check(&self) -> Result<(), String> {
        self.host.iter().try_for_each(|host| check_host("http", host))?;
        check_pair("http", &self.tls_cert, &self.tls_key)?;
        let mut names = self.server_name_dns.iter().chain(&self.server_name_urls).flatten();
        if names.next().is_some() && self.authority().is_none() {
            return Err("http.server_name_dns and http.server_name_urls need http.tls_ca".into());
        }
        if self.require_client_cert == Some(true)
            && (self.authority().is_none() || self.identity().is_none())
        {
            return Err("http.require_client_cert needs http.tls_cert, http.tls_key and \
                        http.tls_ca"
                .to_owned());
        }
        Ok(())
    }
}

/// PEM files with a chain of certificates, and the key of the first.
#[derive(Clone, Debug)]
pub(crate) struct IdentityFiles {
    pub chain: PathBuf,
    pub key: PathBuf,
}

impl IdentityFiles {
    fn of(chain: &Option<PathBuf>, key: &Option<PathBuf>) -> Option<IdentityFiles> {
        Some(IdentityFiles { chain: given(chain)?.to_owned(), key: given(key)?.to_owned() })
    }
}

/// Treats an empty path as no path, because templates write `""` for a file that is not used.
fn given(path: &Option<PathBuf>) -> Option<&Path> {
    path.as_deref().filter(|path| !path.as_os_str().is_empty())
}

fn check_host(section: &str, host: &str) -> Result<(), String> {
    if host.trim().is_empty() {
        return Err(format!("{section}.host is empty; write 0.0.0.0 for every interface"));
    }
    Ok(())
}

fn check_pair(section: &str, chain: &Option<PathBuf>, key: &Option<PathBuf>) -> Result<(), String> {
    if given(chain).is_some() != given(key).is_some() {
        return Err(format!("{section}.tls_cert and {section}.tls_key go together; set both"));
    }
    Ok(())
}
