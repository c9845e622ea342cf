//! Moving the primary's role in one command.
//!
//! It keeps nothing of its own. Each round looks at the members and takes the one step that
//! [`plan`] chooses, so a run that was interrupted is finished by the next.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::fmt;

use super::{CommandError, Console, Found, OperatorError, Request, Survey};
use crate::config::Config;
use crate::host::{Address, Host};
use crate::log::{Epoch, Level, NodeId};
use crate::notices::Notice;
use crate::replication::standby::{Consent, HOW_TO_GO_ON_ALONE, Loss};
use crate::replication::{LinkReport, Report, Role, Way};

/// Enough to step down, go by way of another standby that holds more, and see the result.
const ROUNDS_MAX: usize = 6;

/// What the operator wants.
#[derive(Clone, Debug)]
pub struct Failover {
    /// The HTTP listener of any member that is up.
    pub member: Address,
    /// The next primary, by its address or by the name that other members have for it. Without
    /// it, the most advanced standby.
    pub to: Option<String>,
    /// Go on without the primary.
    pub primary_lost: bool,
    /// Go on although acknowledged writes may be lost, and without the primary if it does not answer.
    pub accept_loss: bool,
}

/// What a failover tells of itself as it goes.
#[derive(Clone, Debug)]
pub enum FailoverEvent {
    /// It is about to do what this statement does on that server.
    Calling(Address, String),
    /// That has succeeded, with these warnings.
    Called(Vec<String>),
    /// Something for the operator to know.
    Note(String),
}

impl Failover {
    /// Carries it out, with the secrets and certificates of `config`.
    pub async fn run(
        &self,
        host: &Host,
        config: &Config,
        mut tell: impl FnMut(FailoverEvent),
    ) -> Result<(), CommandError> {
        Ok(self.rounds(&Console::new(host, config)?, &mut tell).await?)
    }

    async fn rounds(
        &self,
        console: &Console,
        tell: &mut impl FnMut(FailoverEvent),
    ) -> Result<(), OperatorError> {
        let mut progress = Progress::default();
        let consent = if self.accept_loss { Consent::AcceptLoss } else { Consent::NoLoss };
        // The members may know the next primary by another address than the operator does.
        let named = self.to.as_ref().and_then(|to| to.parse().ok());
        let starts: Vec<_> = std::iter::once(self.member.clone()).chain(named).collect();
        for _ in 0..ROUNDS_MAX {
            let survey = console.survey(&starts, &[Way::Standby]).await?;
            match plan(self, &survey, &mut progress).map_err(OperatorError::Impossible)? {
                Move::Done(primary) => {
                    tell(FailoverEvent::Note(conclusion(primary, &survey)));
                    return Ok(());
                }
                Move::StepDown { primary: Found { address, .. }, successor, epoch } => {
                    // Its refusal after the demotion would leave no primary.
                    if successor.report.level > Level::FIRST {
                        let check = Request::CheckPromotion { epoch, consent };
                        console.ask::<()>(&successor.address, &check).await?;
                    }
                    let call = format!("CALL transition_to_standby({epoch}, 1)");
                    tell(FailoverEvent::Calling(address.clone(), call));
                    if let Err(error) =
                        console.ask::<()>(address, &Request::StepDown { epoch }).await
                    {
                        // The demotion of an interrupted run may have been under way still.
                        match console.ask::<Report>(address, &Request::Report).await {
                            Ok(Report { standing: Some(now), .. }) if now.role == Role::Standby => {
                                continue;
                            }
                            _ => return Err(error),
                        }
                    }
                    tell(FailoverEvent::Called(Vec::new()));
                    progress.vacated = Some(epoch);
                }
                Move::Promote(heir @ Found { address, report }, epoch) => {
                    let option = if self.accept_loss { ", 'accept_loss'" } else { "" };
                    let call = format!("CALL assume_role('primary', {epoch}{option})");
                    tell(FailoverEvent::Calling(address.clone(), call));
                    let request = Request::Promote { epoch, consent };
                    let (warnings, loss) = if report.level == Level::FIRST {
                        (console.ask(address, &request).await?, None)
                    } else {
                        let loss: Option<Loss> = console.ask(address, &request).await?;
                        (Vec::from_iter(loss.as_ref().and_then(Loss::warning)), loss)
                    };
                    progress.has_promoted = true;
                    tell(FailoverEvent::Called(warnings));
                    tell(FailoverEvent::Note(cost(
                        self,
                        loss,
                        heir,
                        &survey,
                        progress.vacated == Some(epoch),
                    )));
                }
            }
        }
        let reason = "the roles keep changing; is another failover running?";
        Err(OperatorError::Impossible(reason.to_owned()))
    }
}

/// What one run knows beyond what the members say.
#[derive(Default)]
struct Progress {
    /// Chosen in the first round.
    successor: Option<NodeId>,
    /// The epoch at which this run has made the primary step down.
    vacated: Option<Epoch>,
    has_promoted: bool,
}

enum Move<'a> {
    StepDown { primary: &'a Found, successor: &'a Found, epoch: Epoch },
    Promote(&'a Found, Epoch),
    Done(&'a Found),
}

/// The next step. No I/O.
fn plan<'a>(
    wish: &Failover,
    survey: &'a Survey,
    progress: &mut Progress,
) -> Result<Move<'a>, String> {
    let members = &survey.nodes;
    if let Some(single) = members.iter().find(|node| node.report.standing.is_none()) {
        return Err(format!(
            "{} has no standby_remotes, so it has no role to move",
            single.address
        ));
    }
    let own = survey.members(&members[0]);
    if let Some(stranger) =
        members.iter().find(|node| own.iter().all(|it| it.report.node != node.report.node))
    {
        return Err(format!(
            "{} is not among the standby_remotes of {}",
            stranger.address, members[0].address
        ));
    }
    let top = members.iter().map(Found::highest_epoch).max().unwrap_or_default();
    let next = Epoch(top.0.saturating_add(1).min(i64::MAX as u64));
    if let Some(rivals) = survey.rival_histories(&own).filter(|_| !progress.has_promoted) {
        if wish.to.is_none() && progress.successor.is_none() {
            return Err(rivals);
        }
        let successor = choose(wish, survey, None, progress)?;
        progress.successor = Some(successor.report.node);
        // Epochs of different histories say nothing of each other, so any primary of its own hands over.
        let hands_over = |node: &&Found| {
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
    // One that the others have fenced, or whose disk has failed, cannot hand over.
    let primary = members
        .iter()
        .find(|node| node.is(Role::Primary) && node.epoch() == top && node.report.error.is_none());
    if let Some(broken) =
        members.iter().find(|node| node.is(Role::DetectedBrokenConfig) && node.epoch() == top)
        && !((wish.primary_lost || wish.accept_loss) && wish.to.is_some())
    {
        return Err(format!(
            "{} is in detected_broken_config, so servers may hold different writes; name the one \
             whose writes are to count, with --primary-lost --to",
            broken.address
        ));
    }
    let successor = choose(wish, survey, primary, progress)?;
    progress.successor = Some(successor.report.node);

    if let Some(primary) = primary {
        return if primary.report.node == successor.report.node {
            Ok(Move::Done(primary))
        } else if wish.primary_lost {
            Err(format!("the primary, {}, is not lost; leave out --primary-lost", primary.address))
        } else {
            check_follows(successor, primary, survey, progress).map(|()| Move::StepDown {
                primary,
                successor,
                epoch: next,
            })
        };
    }
    if wish.primary_lost || wish.accept_loss && progress.vacated.is_none() {
        return Ok(Move::Promote(successor, next));
    }

    let size = members.iter().map(|node| 1 + node.links_of(Way::Standby).count()).max();
    let is_vacated = progress.vacated == Some(top)
        && members.iter().all(|node| node.report.promised_epoch < Some(top));
    let best = members.iter().max_by_key(|node| rank(node)).expect("one has answered");
    let holds_all = |node: &&Found| rank(node) == rank(best) && node.report.error.is_none();
    // A stale primary may still be taking writes, so only its own promotion is sure to keep them.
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
    wish: &Failover,
    survey: &'a Survey,
    primary: Option<&'a Found>,
    progress: &Progress,
) -> Result<&'a Found, String> {
    if let Some(chosen) = progress.successor {
        return survey
            .node(chosen)
            .ok_or("the next primary has stopped answering; run this again".to_owned());
    }
    if let Some(name) = &wish.to {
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
        let found = address.and_then(|address| survey.at(&address));
        return found.ok_or_else(|| {
            format!("no member that answers is called {name}, or has that address")
        });
    }
    if let Some(primary) = primary.filter(|_| wish.primary_lost) {
        return Ok(primary);
    }
    let is_fit = |node: &&Found| {
        node.report.error.is_none()
            && primary.is_none_or(|primary| check_follows(node, primary, survey, progress).is_ok())
    };
    // Among equals, not the one that an interrupted run has just made step down.
    let fit = survey.nodes.iter().rev().filter(is_fit);
    let best = fit.max_by_key(|node| (rank(node), Reverse(node.epoch())));
    best.ok_or_else(|| "no standby is fit to take over; see `understudy status`".to_owned())
}

/// Stepping down for a standby that the primary cannot reach would leave nobody to write to.
fn check_follows(
    standby: &Found,
    primary: &Found,
    survey: &Survey,
    progress: &Progress,
) -> Result<(), String> {
    let is_its = |link: &&LinkReport| {
        survey.across(link).is_some_and(|node| node.report.node == standby.report.node)
    };
    match primary.links_of(Way::Standby).find(is_its) {
        // A primary that this run has just promoted has not heard from anybody yet.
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

fn rank(node: &Found) -> impl Ord + use<> {
    (node.report.log_epoch, node.report.position)
}

/// What the promotion of `heir` has cost. `loss` is `None` if that server could not say.
fn cost(
    wish: &Failover,
    loss: Option<Loss>,
    heir: &Found,
    before: &Survey,
    was_handed_over: bool,
) -> String {
    match loss {
        None => "The server has not said whether acknowledged writes were lost.".to_owned(),
        Some(Loss::Possible(_))
            if !wish.accept_loss && before.rival_histories(&before.members(heir)).is_some() =>
        {
            "The servers that hold another history set it aside, and follow this one.".to_owned()
        }
        Some(Loss::Possible(_)) if was_handed_over => {
            "The old primary handed over all of its writes. If a server that did not answer has \
             been promoted, the writes made there may be lost."
                .to_owned()
        }
        Some(Loss::Possible(_)) => {
            let kin =
                before.nodes.iter().filter(|it| it.report.generation == heir.report.generation);
            let best = kin.max_by_key(|node| rank(node)).unwrap_or(heir);
            format!(
                "Writes that reached no server but the old primary may be lost; those that answered \
                 had the log up to position {}. A server that has more sets it aside when it returns.",
                best.report.position
            )
        }
        Some(loss) => loss.caveat().unwrap_or_else(|| Notice::NothingLost.to_string()),
    }
}

fn conclusion(primary: &Found, survey: &Survey) -> String {
    let outcome = format!("{} is the primary, at epoch {}.", primary.address, primary.epoch());
    let (needed, left) = (primary.report.required_acks, survey.nodes.len() - 1);
    let outdated = survey.nodes.iter().filter(|node| node.report.level < primary.report.level);
    let outdated: Vec<_> = outdated.map(|node| node.address.to_string()).collect();
    if primary.report.alone.is_some() {
        format!("{outcome} It is going on alone until a quorum has caught up.")
    } else if left >= needed && left - outdated.len() < needed {
        format!(
            "{outcome} It refuses writes until its standbys can read its log, so upgrade {} now; \
             or {HOW_TO_GO_ON_ALONE}.",
            outdated.join(" and ")
        )
    } else if left < needed {
        format!(
            "{outcome} Its commits wait for {needed} standbys and {left} answer; to write without \
             the others, {HOW_TO_GO_ON_ALONE}."
        )
    } else {
        outcome
    }
}

impl fmt::Display for FailoverEvent {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            FailoverEvent::Calling(address, statement) => {
                writeln!(formatter, "{address}> {statement}")
            }
            FailoverEvent::Called(warnings) => {
                warnings.iter().try_for_each(|it| writeln!(formatter, "  warning: {it}"))
            }
            FailoverEvent::Note(note) => writeln!(formatter, "{note}"),
        }
    }
}
