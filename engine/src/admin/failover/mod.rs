//! `understudy failover`, which moves the primary's role in one command.
//!
//! The command stores no state. Each round surveys the members and takes the one step that [`plan`](mod@plan)
//! chooses, so if a run is interrupted, the next run finishes its work.

mod outcome;
mod plan;

use std::collections::BTreeSet;
use std::fmt;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use futures_util::future::join_all;

use self::plan::{FailoverProgress, Move, plan};
use super::{CommandError, Console, FoundNode, OperatorError, OperatorRequest, Survey};
use crate::config::Config;
use crate::host::{Address, Host};
use crate::log::{Epoch, Level};
use crate::replication::standby::{Consent, Loss};
use crate::replication::{Direction, NodeReport, Role, Way};

/// The most rounds in a run. That is enough to demote the primary, pass the role through another standby that
/// holds more, yield to a concurrent failover a few times, and see the result.
const ROUNDS_MAX: usize = 10;
/// How long a run waits for a role change that it did not start.
const RIVAL_PATIENCE: Duration = Duration::from_secs(60);
/// After yielding to another run, a run pauses for a random time up to this, so that the two do not collide
/// again.
const RIVAL_PAUSE_MAX: Duration = Duration::from_millis(500);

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
    /// Change nothing, and say who would take over and what could be lost.
    pub dry_run: bool,
}

/// An event that a failover reports while it runs.
#[derive(Clone, Debug)]
pub enum FailoverEvent {
    /// The failover is about to do what this SQL statement does, on the server at this address.
    Calling(Address, String),
    /// The last call has succeeded, with these warnings.
    Called(Vec<String>),
    /// The last call was refused, and the run goes on.
    Refused(String),
    /// Something for the operator to know.
    Note(String),
}

impl Failover {
    /// Runs the failover, with the secrets and certificates of `config`.
    pub fn run<'a>(
        &'a self,
        host: &'a Host,
        config: &'a Config,
        tell: &'a dyn Fn(FailoverEvent),
    ) -> LocalBoxFuture<'a, Result<(), CommandError>> {
        Box::pin(async move {
            let console = Console::new(host, config)?;
            let mut run =
                Run { options: self, console, tell, progress: FailoverProgress::default() };
            Ok(if self.dry_run { run.forecast().await } else { run.rounds().await }?)
        })
    }
}

struct Run<'a> {
    options: &'a Failover,
    console: Console,
    tell: &'a dyn Fn(FailoverEvent),
    progress: FailoverProgress,
}

impl Run<'_> {
    async fn rounds(&mut self) -> Result<(), OperatorError> {
        let deadline = self.console.host().now() + RIVAL_PATIENCE;
        let mut rounds = 0;
        let mut failure = None;
        while rounds < ROUNDS_MAX {
            let survey = self.survey().await?;
            match self.plan(&survey)? {
                Move::Done(primary) => {
                    if self.progress.has_met_rival && !self.progress.has_promoted {
                        self.note("Another failover came first.".to_owned());
                    }
                    self.note(outcome::conclusion(primary, &survey));
                    return Ok(());
                }
                Move::StepDown { primary, successor, epoch } => {
                    // Check the promotion first. If it were refused after the demotion, the cluster would
                    // have no primary.
                    self.check_promotion(successor, epoch).await?;
                    self.step_down(primary, epoch).await?;
                }
                Move::Promote(heir, epoch) => {
                    let warnings = self.look_at_replicants(heir, &survey).await;
                    if self.console.host().now() < deadline && !self.is_still(&survey).await {
                        self.give_way().await;
                        continue;
                    }
                    warnings.into_iter().for_each(|warning| self.note(warning));
                    match self.promote(heir, epoch, &survey).await {
                        Err(error @ OperatorError::GaveWay { .. }) => {
                            (self.tell)(FailoverEvent::Refused(error.to_string()));
                            failure = Some(error);
                            self.give_way().await;
                        }
                        promoted => promoted?,
                    }
                }
            }
            rounds += 1;
        }
        let reason = "the roles keep changing; is another failover running?";
        Err(failure.unwrap_or_else(|| OperatorError::Impossible(reason.to_owned())))
    }

    async fn forecast(&mut self) -> Result<(), OperatorError> {
        let survey = self.survey().await?;
        let (heir, epoch, warnings) = match self.plan(&survey)? {
            Move::Done(primary) => {
                self.note(format!(
                    "{} Nothing would change.",
                    outcome::conclusion(primary, &survey)
                ));
                return Ok(());
            }
            Move::StepDown { primary, successor, epoch } => {
                self.note(format!("{} would step down.", primary.address));
                (successor, epoch, Vec::new())
            }
            Move::Promote(heir, epoch) => {
                (heir, epoch, self.look_at_replicants(heir, &survey).await)
            }
        };
        let loss = self.check_promotion(heir, epoch).await;
        if loss.is_ok() {
            self.note(format!("{} would take over, at epoch {epoch}.", heir.address));
        }
        warnings.into_iter().for_each(|warning| self.note(warning));
        self.note(outcome::forecast(loss?, heir, &survey));
        Ok(())
    }

    async fn survey(&self) -> Result<Survey, OperatorError> {
        // Start from `to` as well, because the members may know the next primary by another address than the
        // operator does.
        let named = self.options.to.as_ref().and_then(|to| to.parse().ok());
        let starts: Vec<_> = std::iter::once(self.options.member.clone()).chain(named).collect();
        self.console.survey(&starts, &[Way::Standby]).await
    }

    fn plan<'s>(&mut self, survey: &'s Survey) -> Result<Move<'s>, OperatorError> {
        plan(self.options, survey, &mut self.progress).map_err(OperatorError::Impossible)
    }

    fn consent(&self) -> Consent {
        if self.options.accept_loss { Consent::AcceptLoss } else { Consent::NoLoss }
    }

    fn note(&mut self, text: String) {
        (self.tell)(FailoverEvent::Note(text));
    }

    /// Whether the members are as `survey` found them, and none is changing its role. A promotion that
    /// begins later takes no higher epoch than this run's, so it cannot depose this run's choice.
    async fn is_still(&self, survey: &Survey) -> bool {
        let is_still = async |FoundNode { address, report: then }: &FoundNode| {
            let now = self.console.ask::<NodeReport>(address, &OperatorRequest::Report).await;
            now.ok().is_none_or(|now| {
                (now.standing, now.promised_epoch) == (then.standing, then.promised_epoch)
                    && !now.is_changing_role
            })
        };
        let working = survey.nodes.iter().filter(|node| node.report.error.is_none());
        join_all(working.map(is_still)).await.into_iter().all(|is_still| is_still)
    }

    async fn give_way(&mut self) {
        if !self.progress.has_promoted && self.progress.vacated.is_none() {
            self.progress = FailoverProgress { has_met_rival: true, ..FailoverProgress::default() };
        }
        let host = self.console.host();
        let pause = host.random_u64() % RIVAL_PAUSE_MAX.as_micros() as u64;
        host.sleep(Duration::from_micros(pause)).await;
    }

    /// Returns a warning for each replicant that holds records which no member has, or that cannot be asked.
    async fn look_at_replicants(&self, heir: &FoundNode, survey: &Survey) -> Vec<String> {
        if self.progress.vacated.is_some() {
            return Vec::new();
        }
        let links = survey.nodes.iter().flat_map(|node| node.links_of(Way::Tree));
        let fed = links.filter(|link| link.direction == Direction::Downstream);
        let known = survey.nodes.iter().flat_map(|node| &node.report.replicants);
        let all = known.chain(fed.flat_map(|link| &link.address));
        let look = async |address: Address| match self
            .console
            .ask(&address, &OperatorRequest::Report)
            .await
        {
            Ok(report) => outcome::stranded(&FoundNode { address, report }, heir, survey),
            Err(error) => Some(format!("A replicant cannot be asked what it holds ({error}).")),
        };
        let addresses = BTreeSet::from_iter(all.filter_map(|address| address.parse().ok()));
        join_all(addresses.into_iter().map(look)).await.into_iter().flatten().collect()
    }

    /// Asks `heir` what its promotion would lose. Returns `None` if its format level is too old to answer
    /// that.
    async fn check_promotion(
        &self,
        heir: &FoundNode,
        epoch: Epoch,
    ) -> Result<Option<Loss>, OperatorError> {
        if heir.report.level == Level::FIRST {
            return Ok(None);
        }
        let check = OperatorRequest::CheckPromotion { epoch, consent: self.consent() };
        self.console.ask(&heir.address, &check).await
    }

    async fn step_down(
        &mut self,
        FoundNode { address, .. }: &FoundNode,
        epoch: Epoch,
    ) -> Result<(), OperatorError> {
        let call = format!("CALL transition_to_standby({epoch}, 1)");
        (self.tell)(FailoverEvent::Calling(address.clone(), call));
        if let Err(error) =
            self.console.ask::<()>(address, &OperatorRequest::StepDown { epoch }).await
        {
            // The call can fail because an interrupted run's demotion was still under way. It is enough that
            // the server is a standby now.
            return match self.console.ask::<NodeReport>(address, &OperatorRequest::Report).await {
                Ok(NodeReport { standing: Some(now), .. }) if now.role == Role::Standby => Ok(()),
                _ => Err(error),
            };
        }
        (self.tell)(FailoverEvent::Called(Vec::new()));
        self.progress.vacated = Some(epoch);
        Ok(())
    }

    async fn promote(
        &mut self,
        heir: &FoundNode,
        epoch: Epoch,
        survey: &Survey,
    ) -> Result<(), OperatorError> {
        let FoundNode { address, report } = heir;
        let consent = self.consent();
        let option = if self.options.accept_loss { ", 'accept_loss'" } else { "" };
        let call = format!("CALL assume_role('primary', {epoch}{option})");
        (self.tell)(FailoverEvent::Calling(address.clone(), call));
        let request = OperatorRequest::Promote { epoch, consent };
        let (warnings, loss) = if report.level == Level::FIRST {
            (self.console.ask(address, &request).await?, None)
        } else {
            let loss: Option<Loss> = self.console.ask(address, &request).await?;
            (Vec::from_iter(loss.as_ref().and_then(Loss::warning)), loss)
        };
        (self.tell)(FailoverEvent::Called(warnings));
        if loss.is_none() && report.level > Level::FIRST {
            // The server was already the primary, so another run has chosen the same server and epoch.
            self.give_way().await;
            return Ok(());
        }
        self.progress.has_promoted = true;
        let was_handed_over = self.progress.vacated == Some(epoch);
        self.note(outcome::cost(self.options, loss, heir, survey, was_handed_over));
        Ok(())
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
            FailoverEvent::Refused(reason) => writeln!(formatter, "  refused: {reason}"),
            FailoverEvent::Note(note) => writeln!(formatter, "{note}"),
        }
    }
}
