//! A list of members may name the node itself, so that all of them can share one.

use std::net::IpAddr;

use futures_util::future::join_all;

use super::{Config, ConfigError};
use crate::host::{Address, Host};

impl Config {
    /// Takes the entries that lead to this node's own listener out of `cluster.standby_remotes`.
    pub(crate) async fn without_own_entry(mut self, host: &Host) -> Result<Config, ConfigError> {
        let (Some(listener), Some(cluster)) = (self.http_address(), &mut self.cluster) else {
            return Ok(self);
        };
        let patience = cluster.patience();
        let listed = cluster.standby_remotes.len();
        let looks = cluster
            .standby_remotes
            .iter()
            .map(|remote| host.timeout(patience, leads_to(host, &remote.url.address, &listener)));
        let mut verdicts = join_all(looks).await.into_iter();
        cluster.standby_remotes.retain(|_| verdicts.next().flatten() != Some(true));
        let has_own_entry = cluster.standby_remotes.len() < listed;
        if has_own_entry && cluster.standby_remotes.is_empty() {
            let reason = "cluster.standby_remotes names only this server itself; list the others";
            return Err(ConfigError(reason.to_owned()));
        }
        cluster.check(false).map_err(ConfigError)?;
        if has_own_entry {
            // The listener's default host depends on the list, so fix the host that the full list gave.
            self.http.get_or_insert_default().host = Some(listener.host);
            self.check().map_err(ConfigError)?;
        }
        Ok(self)
    }
}

async fn leads_to(host: &Host, address: &Address, listener: &Address) -> bool {
    if address.port != listener.port {
        return false;
    }
    let own = host.network.own_addresses(&address.host).await;
    if listener.host.parse::<IpAddr>().is_ok_and(|ip| ip.is_unspecified()) {
        return !own.is_empty();
    }
    host.network.own_addresses(&listener.host).await.iter().any(|bound| own.contains(bound))
}
