//! The gate: the handshake that starts every peer session. Before either side trusts the other, both prove
//! that they hold the same secret, without sending it.
//!
//! The listener sends a nonce. The dialler answers with its own nonce, and with a proof over both nonces for
//! each of its secrets. Only then does the listener give its proof, so a stranger who connects gets nothing
//! to test guesses against. Each side decides by its own keyring what the shared secret allows.

use hmac::{Hmac, Mac};
use serde::{Deserialize, Serialize};
use sha2::Sha256;

use super::{Link, PeerError, PeerSession, Peers, Rights, Service};
use crate::config::Secret;
use crate::host::Timestamp;
use crate::log::{Level, NodeId};

const NO_SHARED_SECRET: &str = "the two do not hold the same cluster secret";

pub(crate) const SAME_NODE_ID: &str = "both ends have the same node id: the \
    address leads back to this server, or one data directory is a copy of the other and must be \
    emptied";

type Nonce = [u8; 16];
type GateKey = (Rights, Secret);

#[derive(Serialize, Deserialize)]
struct Challenge {
    nonce: Nonce,
}

#[derive(Serialize, Deserialize)]
struct PeerClaim {
    node: NodeId,
    service: Service,
    cluster: Option<String>,
    nonce: Nonce,
    proofs: Vec<[u8; 32]>,
    #[serde(default)]
    level: Level,
    #[serde(default)]
    started: Option<Timestamp>,
    #[serde(default)]
    is_replicant: Option<bool>,
}

/// A peer that has proved itself.
pub(super) struct Admitted(PeerClaim, Rights);

impl Admitted {
    pub fn enter(self, mut link: Link) -> PeerSession {
        let Admitted(PeerClaim { node, started, service, level, .. }, rights) = self;
        link.level = level;
        link.trust();
        PeerSession { peer: node, started, service, rights, link }
    }
}

/// Keeps one side's proof from being played back as the other's.
#[derive(Clone, Copy)]
enum ProofSide {
    Dialler = 1,
    Listener = 2,
}

impl Peers {
    pub(super) async fn prove_as_dialler(
        &self,
        link: &mut Link,
        service: Service,
    ) -> Result<Admitted, PeerError> {
        let Challenge { nonce: theirs } = link.receiver.expect().await?;
        let ours = self.host.random_bytes();
        let keys = self.trust.keyring.keys(&self.host);
        link.sender
            .send(&self.credentials(&keys, ProofSide::Dialler, service, ours, theirs))
            .await?;
        let verdict: Result<PeerClaim, String> = link.receiver.expect().await?;
        let verdict = verdict.map_err(|reason| match &*reason {
            NO_SHARED_SECRET if self.trust.keyring.is_empty() => format!(
                "{reason}, and this end has none; set UNDERSTUDY_CLUSTER_SECRET or \
                 UNDERSTUDY_FOLLOWER_SECRET"
            ),
            _ => reason,
        });
        // The dialler chooses the service, so ignore the one in the listener's answer.
        let theirs = PeerClaim { service, ..verdict.map_err(PeerError::Refused)? };
        let key =
            self.verify(&keys, &theirs, ProofSide::Listener, ours).map_err(PeerError::Refused)?;
        Ok(Admitted(theirs, key.0))
    }

    pub(super) async fn prove_as_listener(&self, link: &mut Link) -> Result<Admitted, PeerError> {
        let ours = self.host.random_bytes();
        link.sender.send(&Challenge { nonce: ours }).await?;
        let theirs: PeerClaim = link.receiver.expect().await?;
        let keys = self.trust.keyring.keys(&self.host);
        let shared = self.verify(&keys, &theirs, ProofSide::Dialler, ours);
        let verdict = shared.as_ref().map(|&key| {
            let key = std::slice::from_ref(key);
            self.credentials(key, ProofSide::Listener, theirs.service, ours, theirs.nonce)
        });
        link.sender.send(&verdict).await?;
        Ok(Admitted(theirs, shared.map_err(PeerError::Refused)?.0))
    }

    fn credentials(
        &self,
        keys: &[GateKey],
        side: ProofSide,
        service: Service,
        nonce: Nonce,
        challenge: Nonce,
    ) -> PeerClaim {
        let blank = PeerClaim {
            node: self.node,
            service,
            cluster: self.cluster_name.clone(),
            nonce,
            proofs: Vec::new(),
            level: Level::CURRENT,
            started: Some(self.started),
            is_replicant: Some(self.is_replicant),
        };
        let prove =
            |(_, key): &GateKey| mac(key, &blank, side, challenge).finalize().into_bytes().into();
        PeerClaim { proofs: keys.iter().map(prove).collect(), ..blank }
    }

    /// Returns the first of `keys` that the peer has proved it holds, if that key allows the service.
    fn verify<'a>(
        &self,
        keys: &'a [GateKey],
        theirs: &PeerClaim,
        side: ProofSide,
        challenge: Nonce,
    ) -> Result<&'a GateKey, String> {
        let is_proved = |(_, key): &&GateKey| {
            let mac = mac(key, theirs, side, challenge);
            theirs.proofs.iter().any(|proof| mac.clone().verify_slice(proof).is_ok())
        };
        let key = keys.iter().find(is_proved).ok_or(NO_SHARED_SECRET)?;
        let needed = theirs.service.needs();
        if key.0 < needed {
            return Err("the two share only the follower secret, which only reads".to_owned());
        }
        if let (Some(ours), Some(theirs)) = (&self.cluster_name, &theirs.cluster)
            && ours != theirs
            && needed == Rights::Member
        {
            return Err(format!(
                "the two servers are of different clusters, `{ours}` and `{theirs}`"
            ));
        }
        if !theirs.level.is_adjacent() {
            return Err(format!(
                "one is at {} and the other at {}; upgrade by one level at a time",
                theirs.level,
                Level::CURRENT
            ));
        }
        let is_member = theirs.service == Service::Standby;
        if is_member && theirs.is_replicant == Some(!self.is_replicant) {
            return Err(
                "only one of the two has physrep.replicate_from, so it is a replicant and \
                        the other is not; give all members the same physrep section"
                    .to_owned(),
            );
        }
        // Two members with one node id but different start times are twins. Let them in, because they have to
        // settle which of them goes on.
        let is_twin = is_member && theirs.started.is_some_and(|started| started != self.started);
        if theirs.node == self.node && !is_twin {
            return Err(SAME_NODE_ID.to_owned());
        }
        Ok(key)
    }
}

fn mac(key: &Secret, credentials: &PeerClaim, side: ProofSide, challenge: Nonce) -> Hmac<Sha256> {
    Hmac::new_from_slice(&key.0)
        .expect("HMAC takes a key of any length")
        .chain_update([side as u8, credentials.service as u8])
        .chain_update(challenge)
        .chain_update(credentials.nonce)
        .chain_update(credentials.node.0.to_le_bytes())
        .chain_update(credentials.cluster.as_deref().unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;
    use crate::host::{Host, RemoteEnd};
    use crate::replication::Trust;

    fn peers(node: u64, name: Option<&str>, member: &str, follower: &str) -> Peers {
        let mut config = Config { name: name.map(str::to_owned), ..Config::default() };
        config.set_cluster_secret(member);
        config.follower_secret = Some(Secret(follower.into()));
        let host = Host::real();
        Peers::new(&host, NodeId(node), &config, Trust::load(&host, &config).unwrap())
    }

    fn remote() -> RemoteEnd {
        RemoteEnd::new(([192, 0, 2, 1], 1).into(), 1)
    }

    /// Returns the rights that the listener grants, and asserts that the dialler comes to the same verdict.
    async fn meet(dialler: Peers, service: Service) -> Result<Rights, String> {
        let listener = peers(1, Some("orders"), "old\nnew", "reader");
        let (near, far) = tokio::io::duplex(1024);
        let mut link = Link::new(&dialler.host, Box::new(near), dialler.patience);
        let remote = remote();
        let (dialled, accepted) = tokio::join!(
            dialler.prove_as_dialler(&mut link, service),
            listener.accept(Box::new(far), &remote)
        );
        assert_eq!(dialled.is_ok(), accepted.is_ok());
        accepted.map(|session| session.rights).map_err(|error| error.to_string())
    }

    #[tokio::test]
    async fn only_another_node_of_the_same_cluster_with_a_same_secret_is_a_member() {
        for secrets in ["old", "new", "newer\nnew", "a\nb\nc\nold"] {
            let member = peers(2, None, secrets, "e\nf\ng\nreader");
            assert_eq!(meet(member, Service::Standby).await, Ok(Rights::Member));
        }
        for (stranger, reason) in [
            (peers(2, None, "guess", ""), "same cluster secret"),
            (peers(2, None, "", ""), "same cluster secret"),
            (peers(2, Some("billing"), "new", ""), "different clusters"),
            (Peers { is_replicant: true, ..peers(2, None, "new", "") }, "it is a replicant"),
        ] {
            assert!(meet(stranger, Service::Standby).await.unwrap_err().contains(reason));
        }
        assert!(
            meet(peers(1, None, "new", ""), Service::Mesh).await.unwrap_err().contains("node id")
        );
    }

    #[tokio::test]
    async fn a_dialler_with_no_secret_is_told_where_to_put_one() {
        let dialler = peers(2, None, "", "");
        let listener = peers(1, None, "new", "");
        let (near, far) = tokio::io::duplex(1024);
        let mut link = Link::new(&dialler.host, Box::new(near), dialler.patience);
        let dial = dialler.prove_as_dialler(&mut link, Service::Operator);
        let remote = remote();
        let refusal = tokio::join!(dial, listener.accept(Box::new(far), &remote)).0.err().unwrap();
        assert!(refusal.to_string().contains("set UNDERSTUDY_CLUSTER_SECRET"), "{refusal}");
    }

    #[tokio::test]
    async fn the_follower_secret_opens_only_the_services_that_read() {
        // It makes no difference whether the dialler has the secret as its member or its follower secret.
        for (member, follower) in [("reader", ""), ("its own", "reader")] {
            let copy = || peers(2, Some("copy"), member, follower);
            for service in [Service::Tree, Service::CrossCluster, Service::Operator] {
                assert_eq!(meet(copy(), service).await, Ok(Rights::Follower));
            }
            for service in [Service::Standby, Service::Mesh] {
                assert!(meet(copy(), service).await.unwrap_err().contains("only reads"));
            }
        }
    }
}
