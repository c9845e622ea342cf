//! The operator's end of a session.

use serde::de::DeserializeOwned;

use super::{OperatorError, OperatorRequest, Reply, WORKING_INTERVAL};
use crate::config::Config;
use crate::host::{Address, Host};
use crate::log::NodeId;
use crate::replication::peer::{Link, PeerError, Peers, Service};
use crate::replication::{Trust, TrustError};

/// Dials nodes with the secrets and certificates of a config.
pub(crate) struct Console {
    pub(super) peers: Peers,
}

impl Console {
    pub fn new(host: &Host, config: &Config) -> Result<Console, TrustError> {
        let mut peers =
            Peers::new(host, NodeId(host.random_u64()), config, Trust::load(host, config)?);
        peers.patience = peers.patience.max(6 * WORKING_INTERVAL);
        Ok(Console { peers })
    }

    pub(super) fn host(&self) -> &Host {
        &self.peers.host
    }

    pub(super) async fn open(&self, address: &Address) -> Result<NodeSession, OperatorError> {
        match self.peers.dial(address, Service::Operator).await {
            Ok(session) => Ok(NodeSession { address: address.clone(), link: session.link }),
            Err(source) => Err(OperatorError::Session { address: address.clone(), source }),
        }
    }

    /// Sends one request, in a session of its own, and returns the answer.
    pub(super) async fn ask<T: DeserializeOwned>(
        &self,
        address: &Address,
        request: &OperatorRequest,
    ) -> Result<T, OperatorError> {
        self.open(address).await?.ask(request).await
    }
}

/// An open session with one node.
pub(super) struct NodeSession {
    pub address: Address,
    pub link: Link,
}

impl NodeSession {
    pub async fn ask<T: DeserializeOwned>(
        &mut self,
        request: &OperatorRequest,
    ) -> Result<T, OperatorError> {
        self.link.sender.send(request).await.map_err(|error| self.broke(error))?;
        self.reply().await
    }

    pub async fn reply<T: DeserializeOwned>(&mut self) -> Result<T, OperatorError> {
        loop {
            match self.link.receiver.expect().await.map_err(|error| self.broke(error))? {
                Reply::Working => {}
                Reply::Done(answer) => return Ok(answer),
                Reply::GaveWay(reason) => {
                    return Err(OperatorError::GaveWay { address: self.address.clone(), reason });
                }
                Reply::Declined(reason) => {
                    return Err(OperatorError::Declined { address: self.address.clone(), reason });
                }
            }
        }
    }

    pub fn broke(&self, source: PeerError) -> OperatorError {
        OperatorError::Session { address: self.address.clone(), source }
    }
}
