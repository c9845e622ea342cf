//! Who dials whom, by the rows of the sources table. No I/O.

use super::registry::Registry;
use crate::replication::tree::protocol::{Keepalive, NodeName};

impl Registry<'_> {
    /// Whether `pattern`, which is a host, a tier or a cluster name, includes the reporting node. `None` for
    /// a bare word that is not the node's host, and that neither the node nor the metadb knows as a group.
    pub fn covers(&self, pattern: &str, report: &Keepalive) -> Option<bool> {
        let host = &report.node.host;
        let bare_host = host.rsplit_once(':').map_or(host.as_str(), |(bare, _)| bare);
        let own_word = report.groups.iter().find(|(group, _)| group == pattern).map(|it| it.1);
        if pattern.eq_ignore_ascii_case(host)
            || pattern.eq_ignore_ascii_case(bare_host)
            || own_word == Some(true)
            || self.config.expand(pattern).iter().any(|address| address.to_string() == *host)
        {
            return Some(true);
        }
        let is_known = own_word.is_some() || self.config.host_groups.contains_key(pattern);
        (is_known || pattern.contains([':', '.'])).then_some(false)
    }

    /// Whether the node must wait for a source to dial it. It also waits if the row names an unknown group,
    /// since the source may know that group and find the node in it.
    pub fn waits(&self, report: &Keepalive) -> bool {
        self.contents.reverse.iter().any(|(target, _)| {
            target.name == report.node.name && self.covers(&target.host, report) != Some(false)
        })
    }

    pub fn targets(&self, report: &Keepalive) -> Vec<NodeName> {
        let rows = self.contents.reverse.iter().filter(|(_, source)| {
            source.name == report.node.name && self.covers(&source.host, report) == Some(true)
        });
        let expand = |(target, _): &(NodeName, NodeName)| {
            if !self.config.host_groups.contains_key(&target.host) {
                return vec![target.clone()];
            }
            let hosts = self.config.expand(&target.host).into_iter();
            hosts
                .map(|host| NodeName { name: target.name.clone(), host: host.to_string() })
                .collect()
        };
        let mut targets: Vec<_> = rows.flat_map(expand).collect();
        targets.sort();
        targets.dedup();
        targets
    }
}
