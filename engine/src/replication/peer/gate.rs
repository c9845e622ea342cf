//! The one gate: before anything that a peer says is believed, both prove that they hold the
//! cluster's secret, without sending it.
//!
//! The side that listens sends a nonce. The side that dialled answers with its own, and a proof
//! over both. Only then does the listener give its proof, so a stranger who connects gets
//! nothing to guess the secret against. With no secret, which is allowed on loopback only, the
//! key is empty.

use hmac::{Hmac, Mac};
use serde::{Deserialize, Serialize};
use sha2::Sha256;

use super::{Link, PeerError, Peers, Service};
use crate::log::NodeId;

type Nonce = [u8; 16];

#[derive(Serialize, Deserialize)]
struct Challenge {
    nonce: Nonce,
}

#[derive(Serialize, Deserialize)]
struct Credentials {
    node: NodeId,
    service: Service,
    cluster: Option<String>,
    nonce: Nonce,
    proof: Vec<u8>,
}

/// Keeps one side's proof from being played back as the other's.
#[derive(Clone, Copy)]
enum Side {
    Dialler = 1,
    Listener = 2,
}

impl Peers {
    pub(super) async fn prove_as_dialler(
        &self,
        link: &mut Link,
        service: Service,
    ) -> Result<NodeId, PeerError> {
        let Challenge { nonce: theirs } = link.receiver.expect().await?;
        let ours = self.host.random_bytes();
        link.sender.send(&self.credentials(Side::Dialler, service, ours, theirs)).await?;
        let verdict: Result<Credentials, String> = link.receiver.expect().await?;
        self.verify(&verdict.map_err(PeerError::Refused)?, Side::Listener, ours)
            .map_err(PeerError::Refused)
    }

    pub(super) async fn prove_as_listener(
        &self,
        link: &mut Link,
    ) -> Result<(NodeId, Service), PeerError> {
        let ours = self.host.random_bytes();
        link.sender.send(&Challenge { nonce: ours }).await?;
        let theirs: Credentials = link.receiver.expect().await?;
        let peer = self.verify(&theirs, Side::Dialler, ours);
        let verdict = peer
            .as_ref()
            .map(|_| self.credentials(Side::Listener, theirs.service, ours, theirs.nonce));
        link.sender.send(&verdict).await?;
        Ok((peer.map_err(PeerError::Refused)?, theirs.service))
    }

    fn credentials(
        &self,
        side: Side,
        service: Service,
        nonce: Nonce,
        challenge: Nonce,
    ) -> Credentials {
        let cluster = self.cluster_name.clone();
        let mut credentials =
            Credentials { node: self.node, service, cluster, nonce, proof: Vec::new() };
        credentials.proof =
            self.mac(&credentials, side, challenge).finalize().into_bytes().to_vec();
        credentials
    }

    fn verify(&self, theirs: &Credentials, side: Side, challenge: Nonce) -> Result<NodeId, String> {
        if self.mac(theirs, side, challenge).verify_slice(&theirs.proof).is_err() {
            return Err("the two servers do not hold the same cluster secret".to_owned());
        }
        if let (Some(ours), Some(theirs)) = (&self.cluster_name, &theirs.cluster)
            && ours != theirs
        {
            return Err(format!(
                "the two servers are of different clusters, `{ours}` and `{theirs}`"
            ));
        }
        if theirs.node == self.node {
            return Err(
                "both ends have the same node id: the address leads back to this server, or \
                        one data directory is a copy of the other and must be emptied"
                    .to_owned(),
            );
        }
        Ok(theirs.node)
    }

    fn mac(&self, credentials: &Credentials, side: Side, challenge: Nonce) -> Hmac<Sha256> {
        let key = self.secret.as_ref().map_or(&[][..], |secret| &secret.0);
        Hmac::new_from_slice(key)
            .expect("HMAC takes a key of any length")
            .chain_update([side as u8, credentials.service as u8])
            .chain_update(challenge)
            .chain_update(credentials.nonce)
            .chain_update(credentials.node.0.to_le_bytes())
            .chain_update(credentials.cluster.as_deref().unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::config::Secret;
    use crate::host::Host;

    fn peers(node: u64, name: Option<&str>, secret: Option<&str>) -> Peers {
        Peers {
            host: Host::real(),
            node: NodeId(node),
            cluster_name: name.map(str::to_owned),
            secret: secret.map(|secret| Secret(secret.into())),
            heartbeat: Duration::from_secs(1),
            patience: Duration::from_secs(5),
        }
    }

    /// What the dialler learns. The listener must come to the same verdict.
    async fn meet(dialler: Peers, listener: Peers) -> Result<NodeId, String> {
        let (near, far) = tokio::io::duplex(1024);
        let mut link = Link::new(&dialler.host, Box::new(near), dialler.patience);
        let (dialled, accepted) = tokio::join!(
            dialler.prove_as_dialler(&mut link, Service::Standby),
            listener.accept(Box::new(far))
        );
        assert_eq!(dialled.is_ok(), accepted.is_ok());
        dialled.map_err(|error| error.to_string())
    }

    #[tokio::test]
    async fn only_another_node_of_the_same_cluster_with_the_same_secret_passes() {
        let member = || peers(1, Some("orders"), Some("secret"));
        assert_eq!(meet(peers(2, None, Some("secret")), member()).await, Ok(NodeId(1)));
        for (stranger, reason) in [
            (peers(2, None, Some("guess")), "secret"),
            (peers(2, None, None), "secret"),
            (peers(2, Some("billing"), Some("secret")), "different clusters"),
            (member(), "same node id"),
        ] {
            assert!(meet(stranger, member()).await.unwrap_err().contains(reason));
        }
    }
}
