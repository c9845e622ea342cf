//! What in a survey needs an operator's attention. No I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::{FoundNode, Survey};
use crate::log::Position;
use crate::replication::cross_cluster::STOPPED;
use crate::replication::tree::HUNG_NODES;
use crate::replication::{Direction, FailoverReport, LinkReport, NodeReport, Role, Way};

/// The least age at which a following backup counts as stopped. Such a backup reports every ten seconds.
const BACKUP_SILENCE_MAX: Duration = Duration::from_secs(30);

impl Survey {
    pub fn problems(&self, lag_max: Duration) -> Vec<String> {
        let mut found: Vec<_> = self.silent().map(|(_, error)| error.clone()).collect();
        for node in &self.nodes {
            let own = own_problems(&node.report, lag_max).into_iter();
            let all = own.chain(self.cluster_problems(node));
            found.extend(all.map(|problem| format!("{}: {problem}", node.address)));
        }
        found.extend(self.twins());
        found.extend(self.stopped_backups(lag_max.max(BACKUP_SILENCE_MAX)));
        found
    }

    /// A message that names two nodes with the same node id, if there are any.
    pub fn twins(&self) -> Option<String> {
        let mut seen = BTreeMap::new();
        self.nodes.iter().find_map(|FoundNode { address, report }| {
            let first = seen.insert(report.node, address)?;
            Some(format!(
                "{first} and {address} have the same node id, so one data directory is a copy of \
                 the other; stop that server, and empty its directory"
            ))
        })
    }

    fn cluster_problems(&self, node: &FoundNode) -> Vec<String> {
        let members = self.members(node);
        let mut found = Vec::new();
        let list = |node: &FoundNode| {
            let answering = BTreeSet::from_iter(self.members(node).iter().map(|it| it.report.node));
            (answering, node.links_of(Way::Standby).count())
        };
        if let Some(other) = members.iter().find(|other| list(other) != list(node)) {
            let [ours, theirs] = [node, other].map(|member| {
                let links = member.links_of(Way::Standby);
                Vec::from_iter(links.filter_map(|link| link.address.as_deref())).join(", ")
            });
            found.push(format!(
                "its standby_remotes ({ours}) disagree with those of {} ({theirs})",
                other.address
            ));
        }
        if node.report.standing.is_none() || members[0].address != node.address {
            return found;
        }
        found.extend(self.rival_histories(&members));
        match members.iter().filter(|member| member.is(Role::Primary)).count() {
            0 => found.push("no member of its cluster that answers is the primary".to_owned()),
            1 => {}
            count => found.push(format!("its cluster has {count} primaries")),
        }
        found.extend(failover_disagreement(&members));
        let differs = |other: &&&FoundNode| {
            other.report.level == node.report.level
                && other.report.cross_cluster_mode != node.report.cross_cluster_mode
        };
        found.extend(members.iter().find(differs).map(|FoundNode { address, .. }| {
            format!("{address} has another cross_cluster mode, so a failover would stop that replication")
        }));
        found
    }

    /// Describes each following backup that has stopped. Each member has its own mark for a backup, and the
    /// latest one counts.
    fn stopped_backups(&self, age_max: Duration) -> Vec<String> {
        let mut all: Vec<_> = self.nodes.iter().flat_map(|node| &node.report.backups).collect();
        all.sort_by_key(|backup| (backup.mark.id, backup.age, backup.mark.follows));
        all.dedup_by_key(|backup| backup.mark.id);
        let stopped = all.into_iter().filter(|backup| backup.mark.follows && backup.age > age_max);
        let describe = stopped.map(|backup| {
            format!(
                "backup {} in {} has not followed since {} UTC; start it again, or end it with \
                 `understudy backup --forget`",
                backup.mark.id, backup.mark.directory, backup.mark.until
            )
        });
        describe.collect()
    }
}

/// Says why the mode of failover that is in force is not the one that some member's config has.
fn failover_disagreement(members: &[&FoundNode]) -> Option<String> {
    let latest = members.iter().max_by_key(|it| (it.report.log_epoch, it.report.position))?;
    let mode = latest.report.failover.as_ref().map(FailoverReport::mode).unwrap_or_default();
    let is_automatic = |it: &&FoundNode| it.report.failover.is_some();
    if latest.report.position == Position::ZERO && members.iter().all(is_automatic) {
        let advice = "the cluster starts once every member answers, and one has both \
                      bootstrap_role: primary and a priority above 0";
        return Some(advice.to_owned());
    }
    let differs = |member: &&&FoundNode| {
        member.report.failover.as_ref().map(|it| it.configured).unwrap_or_default() != mode
    };
    let others = Vec::from_iter(members.iter().filter(differs).map(|it| it.address.to_string()));
    (!others.is_empty()).then(|| {
        format!(
            "failover is {mode}, and not as the config of {} asks; the mode changes once every \
             member asks for it and has caught up, and one has a priority above 0",
            others.join(" and ")
        )
    })
}

fn own_problems(report: &NodeReport, lag_max: Duration) -> Vec<String> {
    let certificates = report.certificates.iter().flat_map(|certificate| &certificate.error);
    let mut found: Vec<_> =
        report.error.iter().chain(&report.damage).chain(certificates).cloned().collect();
    let mut note = |problem: String| found.push(problem);
    if let Some(refusal) = &report.refusal {
        note(format!("it refuses writes: {refusal}"));
    }
    if let Some(reason) = report.alone {
        note(format!("it is going on alone, {reason}, until a quorum has caught up"));
    }
    let is_primary = report.standing.is_some_and(|standing| standing.role == Role::Primary);
    if let Some(policy) = report.policy.filter(|policy| is_primary && policy.is_weakened()) {
        note(format!(
            "its policy ({policy}) is weaker than its config's: a commit needs {} of the standbys, \
             and not {}",
            policy.acks, policy.configured_acks
        ));
    }
    if report.automatic().is_some_and(|it| it.spare_voters == Some(0)) && report.refusal.is_none() {
        note("the loss of one more voter would stop writes".to_owned());
    }
    if report.set_aside_histories > 0 {
        note(
            "it has set history aside; see `understudy set-aside`, then CALL remove_set_aside"
                .into(),
        );
    }
    for (figure, problem) in [
        (HUNG_NODES, "some nodes have stopped reporting to this metadb; see replica_tree.nodes"),
        (STOPPED, "its cross-cluster replication is stopped"),
    ] {
        if report.figures.iter().any(|it| it.name == figure && it.value > 0.0) {
            note(problem.to_owned());
        }
    }
    for LinkReport { way, direction, name, lag, error, .. } in &report.links {
        match (error, lag) {
            (Some(error), _) if error.contains(name) => note(error.clone()),
            (Some(error), _) => note(format!("{name}: {error}")),
            (_, Some(lag)) if *lag > lag_max && *direction == Direction::Upstream => {
                note(format!("it is {lag:.1?} behind its {name}"))
            }
            (_, Some(lag)) if *lag > lag_max => note(format!("{name} is {lag:.1?} behind")),
            (_, None)
                if (*way, *direction) == (Way::Standby, Direction::Downstream)
                    && report.error.is_none() =>
            {
                note(format!("{name} does not hold this server's history yet"))
            }
            (_, None) if (*way, *direction) == (Way::CrossCluster, Direction::Downstream) => {
                note(format!("{name} has not caught up"))
            }
            _ => {}
        }
    }
    found
}
