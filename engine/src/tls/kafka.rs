//! Dialling Kafka's brokers, whose certificates have nothing to do with the cluster's own.

use std::io;
use std::sync::Arc;

use rustls::pki_types::ServerName;
use rustls::{ClientConfig, RootCertStore};
use tokio_rustls::TlsConnector;

use super::{Identity, TlsError, calendar, client_config, provider, roots};
use crate::config::KafkaTls;
use crate::host::{Address, Connection, Host};

pub(crate) struct KafkaConnector(TlsConnector);

impl KafkaConnector {
    pub fn new(host: &Host, files: KafkaTls) -> Result<KafkaConnector, TlsError> {
        let roots = match &files.authority {
            Some(path) => roots(host, path)?,
            None => {
                let mut roots = RootCertStore::empty();
                roots.add_parsable_certificates(host.network.trusted_authorities());
                Arc::new(roots)
            }
        };
        let identity = files.identity.map(|files| Identity::load(host, files)).transpose()?;
        let builder = ClientConfig::builder_with_details(provider(), calendar(host))
            .with_safe_default_protocol_versions()
            .expect("ring has the default versions")
            .with_root_certificates(roots);
        Ok(KafkaConnector(client_config(builder, identity)))
    }

    pub async fn connect(&self, to: &Address, connection: Connection) -> io::Result<Connection> {
        let name = ServerName::try_from(to.host.clone()).map_err(io::Error::other)?;
        Ok(Box::new(self.0.connect(name, connection).await?))
    }
}
