//! Frees the space of imports and seeds that will never finish.
//!
//! A half-filled database (a *stage*) is hidden from clients, so no client can drop it. The task that was
//! filling it cannot be relied on to clean up either: its process may have died, or its node may have lost
//! its role.

use std::sync::Arc;
use std::time::Duration;

use super::Replication;

const RETRY_INTERVAL: Duration = Duration::from_secs(1);

impl Replication {
    /// The task that discards abandoned stages, whenever this node writes the log.
    pub(super) async fn sweep_stages(self: Arc<Replication>) {
        let sweep = async || {
            loop {
                let history = self.store.history();
                match history.discard_abandoned_stages().await {
                    Ok(()) => history.wait_for_released_stage().await,
                    Err(_no_quorum_or_halted) => self.peers.host.sleep(RETRY_INTERVAL).await,
                }
            }
        };
        // A server with `behavior.read_only` leaves its data as it is.
        while !self.store.is_follower() && !self.configured_read_only {
            self.leadership.while_leading(sweep()).await;
        }
    }
}
