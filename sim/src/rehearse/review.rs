//! What shows only across the configs of several servers.

use std::collections::BTreeSet;

use understudy::host::Address;

use crate::scenario::{ConfigFile, Site};
use crate::story::Role;

/// What keeps the servers from replicating as their operator means them to.
pub(super) fn mistakes(site: &Site) -> Vec<String> {
    let mut found = Vec::from_iter(clusters(site).iter().flat_map(|it| mistakes_in(it)));
    found.extend(site.files.iter().filter_map(unreachable));
    for (index, file) in site.files.iter().enumerate() {
        let id = &file.node.cluster.node_id;
        let twin =
            site.files[..index].iter().find(|it| id.is_some() && it.node.cluster.node_id == *id);
        found.extend(
            twin.map(|twin| format!("{} and {} have the same node_id", twin.path, file.path)),
        );
    }
    found
}

/// What works as it is configured, but may cost more than its operator expects.
pub(super) fn warnings(site: &Site) -> Vec<String> {
    let mut found = Vec::from_iter(clusters(site).iter().filter_map(|it| two_quorums(it)));
    for file @ ConfigFile { path, node, address, .. } in &site.files {
        let has_far_peer = file.dials().iter().any(|peer| !peer.is_loopback());
        if let Some(address) = address.as_ref().filter(|address| !address.is_loopback())
            && node.http_interface().is_none()
            && !has_far_peer
        {
            found.push(format!(
                "{path} has no http.host, so it listens on loopback only, but its peers dial \
                 {address}. The drills take it to listen there"
            ));
        }
    }
    found
}

/// Each primary with its standbys.
fn clusters(site: &Site) -> Vec<Vec<&ConfigFile>> {
    let members = |file: &ConfigFile| {
        BTreeSet::from_iter(file.node.standby_remotes().chain(&file.address).cloned())
    };
    let lists = BTreeSet::from_iter(site.files.iter().map(members).filter(|it| it.len() > 1));
    let files = |list: BTreeSet<Address>| list.iter().filter_map(|it| site.file_at(it)).collect();
    lists.into_iter().map(files).collect()
}

fn mistakes_in(members: &[&ConfigFile]) -> Vec<String> {
    let mut found = Vec::new();
    let is_primary = |member: &&ConfigFile| member.node.bootstrap().role == Role::Primary;
    let voters = members.iter().filter(|member| member.node.may_vote()).count();
    if (1..members.len()).contains(&voters) {
        found.push(format!(
            "the servers differ in cluster.failover.mode; give all the same: {}",
            paths(members)
        ));
    }
    match &Vec::from_iter(members.iter().copied().filter(is_primary))[..] {
        primaries @ [_, ..] if voters > 0 => {
            if primaries.iter().all(|it| it.node.cluster.failover.priority == 0) {
                found.push(format!(
                    "every bootstrap primary has priority 0, so none leads: {}",
                    paths(primaries)
                ));
            }
        }
        [] => found.push(format!(
            "no server has bootstrap_role primary, so none takes writes: {}",
            paths(members)
        )),
        [primary] => {
            let epoch = primary.node.bootstrap().epoch;
            let ahead = members.iter().filter(|member| member.node.bootstrap().epoch > epoch);
            found.extend(ahead.map(|ConfigFile { path, .. }| {
                format!("{path} has a higher bootstrap_epoch than the primary, and will refuse it")
            }));
        }
        primaries => found.push(format!(
            "more than one bootstrap primary: {}. They will not replicate; set bootstrap_role to \
             standby in all but one (the default is primary)",
            paths(primaries)
        )),
    }
    for member in members {
        let is_left_out = |other: &&&ConfigFile| {
            other.address != member.address
                && !member.node.standby_remotes().any(|it| Some(it) == other.address.as_ref())
        };
        found.extend(members.iter().filter(is_left_out).map(|other| {
            format!("{} does not list the server of {} in standby_remotes", member.path, other.path)
        }));
    }
    if BTreeSet::from_iter(members.iter().filter_map(|it| it.node.name.as_ref())).len() > 1 {
        let paths = paths(members);
        found
            .push(format!("the servers differ in `name`, so they will refuse each other: {paths}"));
    }
    if BTreeSet::from_iter(members.iter().map(|member| acks(member, members))).len() > 1 {
        found.push(format!(
            "the servers differ in cluster.replication; give all the same policy: {}",
            paths(members)
        ));
    }
    found
}

/// A warning, if a partition can leave a primary with its quorum on each side.
fn two_quorums(members: &[&ConfigFile]) -> Option<String> {
    let needed = acks(members[0], members);
    let safe = members.len() / 2;
    let policy = match needed {
        0 => "a commit waits for no standby".to_owned(),
        _ => format!("a commit waits for only {needed} of {} standbys", members.len() - 1),
    };
    (needed < safe).then(|| {
        format!(
            "both sides of a partition can acknowledge writes, since {policy} ({}). A failover \
             then loses those of one side. To rule that out, use `mode: sync_quorum` with \
             `min_acks: {safe}` or `majority`",
            paths(members)
        )
    })
}

fn acks(member: &ConfigFile, members: &[&ConfigFile]) -> usize {
    member.node.cluster.replication.acks(members.len() - 1)
}

fn unreachable(ConfigFile { path, node, address, .. }: &ConfigFile) -> Option<String> {
    let address = address.as_ref()?;
    let port = node.http_address().port;
    let bound = node.http_interface().map(|host| Address { host: host.into(), port });
    if port != address.port {
        Some(format!("{path} listens for peers on port {port}, but they dial {address}"))
    } else if bound.is_some_and(|bound| bound.is_loopback()) && !address.is_loopback() {
        Some(format!("{path} listens for peers on loopback only, but they dial {address}"))
    } else {
        None
    }
}

fn paths(files: &[&ConfigFile]) -> String {
    Vec::from_iter(files.iter().map(|file| file.path.as_str())).join(", ")
}
