//! The arguments that say which running node a command is for, and which credentials it uses.

use std::path::PathBuf;

use super::Outcome;
use super::environment::load_config;
use crate::admin::Console;
use crate::config::{Config, HttpConfig};
use crate::host::{Address, Host};

#[derive(clap::Args)]
pub(super) struct NodeArguments {
    /// A node's HTTP listener, as host:port or a URL [default: the config's, or 127.0.0.1:8086]
    #[arg(value_name = "ADDR")]
    pub address: Option<String>,
    /// A server's config, for its secret files, its TLS settings and its address
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Dial over TLS, and trust the certificates that this authority has signed
    #[arg(long, value_name = "FILE")]
    tls_ca: Option<PathBuf>,
}

impl NodeArguments {
    pub fn resolve(&self) -> Outcome<(Address, Config)> {
        let mut config = load_config(self.config.as_deref(), None)?;
        let http = config.http_sections().0;
        let http = HttpConfig { tls_ca: self.tls_ca.clone().or(http.tls_ca.clone()), ..http };
        let is_secure = http.authority().is_some();
        config.http = Some(http);
        let Some(text) = &self.address else {
            let own = config.local_http_address().expect("the config has an http section");
            return Ok((own, config));
        };
        let address = match text.split_once("://") {
            Some(("https", _)) if !is_secure => {
                return Err("an https address needs --tls-ca".into());
            }
            Some(("http", _)) if is_secure => {
                return Err("with a tls_ca, the address is https".into());
            }
            Some(("http" | "https", rest)) => rest.split('/').next().unwrap_or(rest),
            _ => text,
        };
        Ok((address.parse()?, config))
    }

    /// Must be called from within the tokio runtime.
    pub fn console(&self) -> Outcome<(Address, Console)> {
        let (address, config) = self.resolve()?;
        Ok((address, Console::new(&Host::real(), &config)?))
    }
}
