//! The next step of a failover, from what the members say. No I/O.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use super::Failover;
use crate::admin::{FoundNode, Survey};
use crate::host::Address;
use crate::log::{Epoch, NodeId};
use crate::replication::{LinkReport, Role, Way};

/// What one run knows beyond what the members say.
#[derive(Default)]
pub(super) struct FailoverProgress {
    /// The next primary, which is chosen in the first round.
    pub successor: Option<NodeId>,
    /// The epoch at which this run has made the primary step down.
    pub vacated: Option<Epoch>,
    pub has_promoted: bool,
    /// Whether another role change was under way before this run had made any.
    pub has_met_rival: bool,
}

pub(super) enum Move<'a> {
    StepDown { primary: &'a FoundNode, successor: &'a FoundNode, epoch: Epoch },
    Promote(&'a FoundNode, Epoch),
    Done(&'a FoundNode),
}

pub(super) fn plan<'a>(
    options: &Failover,
    survey: &'a Survey,
    progress: &mut FailoverProgress,
) -> Result<Move<'a>, String> {
    let members = &survey.nodes;
    if let Some(single) = members.iter().find(|node| node.report.standing.is_none()) {
        return Err(format!(
            "{} has no standby_remotes, so it has no role to move",
            single.address
        ));
    }
    survey.twins().map_or(Ok(()), Err)?;
    // Refuse only a node that belongs to another cluster. Members whose `standby_remotes` merely disagree
    // must not block a failover, since the promotion uses the list in the log.
    let is_listed = |node: &FoundNode| {
        let mut links = members.iter().flat_map(|member| member.links_of(Way::Standby));
        links.any(|link| survey.across(link).is_some_and(|it| it.address == node.address))
    };
    let own = survey.members(&members[0]);
    let is_stranger = |node: &&FoundNode| {
        let theirs = survey.members(node);
        !is_listed(node) || theirs.iter().all(|it| own.iter().all(|own| own.address != it.address))
    };
    if let Some(stranger) = members[1..].iter().find(is_stranger) {
        return Err(format!(
            "{} is not among the standby_remotes of {}",
            stranger.address, members[0].address
        ));
    }
    let top = members.iter().map(FoundNode::highest_epoch).max().unwrap_or_default();
    let next = Epoch(top.0.saturating_add(1).min(i64::MAX as u64));
    if let Some(rivals) = survey.rival_histories(&own).filter(|_| !progress.has_promoted) {
        if options.to.is_none() && progress.successor.is_none() {
            return Err(rivals);
        }
        let successor = choose(options, survey, None, progress)?;
        progress.successor = Some(successor.report.node);
        // Epochs of different histories cannot be compared. So any working primary that the successor follows
        // steps down, whatever its epoch.
        let hands_over = |node: &&FoundNode| {
            node.is(Role::Primary)
                && node.report.error.is_none()
                && check_follows(successor, node, survey, progress).is_ok()
        };
        return Ok(match members.iter().find(hands_over) {
            Some(primary) => Move::StepDown { primary, successor, epoch: next },
            None if progress.vacated == Some(top) => Move::Promote(successor, top),
            None => Move::Promote(successor, next),
        });
    }
    // A primary that the others have fenced, or whose disk has failed, cannot hand over its role.
    let primary = members
        .iter()
        .find(|node| node.is(Role::Primary) && node.epoch() == top && node.report.error.is_none());
    if let Some(broken) =
        members.iter().find(|node| node.is(Role::DetectedBrokenConfig) && node.epoch() == top)
        && !((options.primary_lost || options.accept_loss) && options.to.is_some())
    {
        return Err(format!(
            "{} is in detected_broken_config, so servers may hold different writes; name the one \
             whose writes are to count, with --primary-lost --to",
            broken.address
        ));
    }
    let successor = choose(options, survey, primary, progress)?;
    progress.successor = Some(successor.report.node);

    if let Some(primary) = primary {
        return if primary.report.node == successor.report.node {
            Ok(Move::Done(primary))
        } else if progress.has_met_rival && (options.primary_lost || options.accept_loss) {
            Err(format!(
                "another failover has made {} the primary, at epoch {top}; this one has changed \
                 nothing",
                primary.address
            ))
        } else if options.primary_lost {
            Err(format!("the primary, {}, is not lost; leave out --primary-lost", primary.address))
        } else {
            check_follows(successor, primary, survey, progress).map(|()| Move::StepDown {
                primary,
                successor,
                epoch: next,
            })
        };
    }
    // An election catches up by itself, and is refused without a majority.
    let is_election = successor.report.automatic().is_some();
    if is_election || options.primary_lost || options.accept_loss && progress.vacated.is_none() {
        return Ok(Move::Promote(successor, next));
    }

    let size = members.iter().map(|node| 1 + node.links_of(Way::Standby).count()).max();
    let is_vacated = progress.vacated == Some(top)
        && members.iter().all(|node| node.report.promised_epoch < Some(top));
    let best = members.iter().max_by_key(|node| rank(node)).expect("one has answered");
    let holds_all = |node: &&FoundNode| rank(node) == rank(best) && node.report.error.is_none();
    // A primary at an old epoch may still be taking writes. Only promoting that same node is sure to keep
    // them.
    let stale = members.iter().find(|node| node.is(Role::Primary) && holds_all(node));
    let heir = stale.or(Some(successor).filter(holds_all)).or(members.iter().find(holds_all));
    match heir.filter(|_| is_vacated || Some(members.len()) >= size) {
        Some(heir) => {
            Ok(Move::Promote(heir, if is_vacated && heir.epoch() < top { top } else { next }))
        }
        None => {
            let silent: String = survey.silent().map(|(_, error)| format!(" ({error})")).collect();
            Err(format!(
                "no working primary answers{silent}, so a failover could lose writes; bring the \
                 servers back and run this again, or go on without them with --primary-lost"
            ))
        }
    }
}

fn choose<'a>(
    options: &Failover,
    survey: &'a Survey,
    primary: Option<&'a FoundNode>,
    progress: &FailoverProgress,
) -> Result<&'a FoundNode, String> {
    if let Some(chosen) = progress.successor {
        return survey
            .node(chosen)
            .ok_or("the next primary has stopped answering; run this again".to_owned());
    }
    if let Some(name) = &options.to {
        let links = survey.nodes.iter().flat_map(|node| node.links_of(Way::Standby));
        let named: BTreeSet<_> = links
            .filter(|link| link.name == *name)
            .filter_map(|link| link.address.as_ref()?.parse::<Address>().ok())
            .collect();
        let address = match (named.first(), named.len()) {
            (Some(address), 1) => Some(address.clone()),
            (Some(_), _) => {
                return Err(format!("more than one member is called {name}; give an address"));
            }
            (None, _) => name.parse().ok(),
        };
        let found = match address {
            Some(address) => survey.at(&address),
            None => survey.nodes.iter().find(|node| node.report.member_name.as_ref() == Some(name)),
        };
        return found.ok_or_else(|| {
            let answering =
                Vec::from_iter(survey.nodes.iter().map(|node| node.address.to_string()));
            format!(
                "no member that answers is called {name}, or has that address; these answer: {}",
                answering.join(", ")
            )
        });
    }
    if let Some(primary) = primary.filter(|_| options.primary_lost || progress.has_met_rival) {
        return Ok(primary);
    }
    let is_fit = |node: &&FoundNode| {
        node.report.error.is_none()
            && (options.accept_loss || !node.report.is_ineligible())
            && primary.is_none_or(|primary| check_follows(node, primary, survey, progress).is_ok())
    };
    // Among equally advanced standbys, prefer the lowest epoch, which avoids one that an interrupted run has
    // just demoted.
    let fit = survey.nodes.iter().rev().filter(is_fit);
    let best = fit.max_by_key(|node| (rank(node), Reverse(node.epoch())));
    best.ok_or_else(|| "no standby is fit to take over; see `understudy status`".to_owned())
}

/// Checks that `standby` is following `primary`. If the primary stepped down for a standby that it cannot
/// reach, no server would take writes.
fn check_follows(
    standby: &FoundNode,
    primary: &FoundNode,
    survey: &Survey,
    progress: &FailoverProgress,
) -> Result<(), String> {
    let is_its = |link: &&LinkReport| {
        survey.across(link).is_some_and(|node| node.report.node == standby.report.node)
    };
    match primary.links_of(Way::Standby).find(is_its) {
        // A primary that this run has just promoted has not heard from its standbys yet, so it reports no
        // lag.
        Some(link) if link.error.is_none() && (link.lag.is_some() || progress.has_promoted) => {
            Ok(())
        }
        link => {
            let error = link.and_then(|link| link.error.as_deref());
            let reason = error.unwrap_or("it does not hold the primary's history yet");
            Err(format!("{} cannot take over: {reason}", standby.address))
        }
    }
}

pub(super) fn rank(node: &FoundNode) -> impl Ord + use<> {
    (node.report.log_epoch, node.report.position)
}
