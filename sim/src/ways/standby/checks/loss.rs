//! Whether the manual allows one write to be lost. Each function here is one of the exceptions under
//! "When a write can be lost" in `docs/guarantees.md`.

use std::time::Duration;

use understudy::notices::Notice;

use super::epochs_of;
use crate::story::{Answer, Call, EventKind, Excuse, Harm, NodeId, Order, Role, Standing, Story};
use crate::ways::standby::orders::{Claim, Orders, Origin};
use crate::workloads::ledger::{FinalState, LedgerHistory, Write, WriteId};

pub(super) struct Loss<'a> {
    story: &'a Story,
    orders: &'a Orders<'a>,
    history: &'a LedgerHistory,
    ending: &'a FinalState,
    pub id: WriteId,
    pub write: &'a Write,
    pub epoch: u64,
    /// How many standbys the policy promised to have the write.
    pub copies: usize,
    /// The occasions on which a member is known to have had the write.
    observations: Vec<WriteObservation>,
}

/// A request in which `node` showed or acknowledged the write, with the request's start and end.
struct WriteObservation {
    node: NodeId,
    started: Duration,
    ended: Duration,
}

impl<'a> Loss<'a> {
    pub fn new(
        story: &'a Story,
        orders: &'a Orders<'a>,
        history: &'a LedgerHistory,
        ending: &'a FinalState,
        id: WriteId,
        write: &'a Write,
    ) -> Loss<'a> {
        let epoch = epochs_of(story, write).into_iter().min().unwrap_or(0);
        let copies = orders.promised_copies(story, write);
        let reads = history.reads.iter().filter(|read| {
            read.ended >= write.started
                && history.shows(read, id)
                && story.nodes().any(|member| member == read.node)
        });
        let seen = reads.map(|it| WriteObservation {
            node: it.node,
            started: it.started,
            ended: it.ended,
        });
        let own = WriteObservation { node: write.node, started: write.started, ended: write.ended };
        let observations = seen.chain([own]).collect();
        Loss { story, orders, history, ending, id, write, epoch, copies, observations }
    }

    pub fn excuse(&self) -> Option<Excuse> {
        if self.every_copy_was_lost() {
            return Some(Excuse::EveryCopyLost);
        }
        self.successions().find_map(|claim| match &claim.origin {
            Origin::Bootstrap => {
                Some(Excuse::SecondBootstrapPrimary).filter(|_| claim.node != self.write.node)
            }
            Origin::Promotion(call) => self.excuse_for(claim, call),
            // Only a member whose own config says manual goes on alone after a wipe.
            Origin::Election { .. } if self.its_primary_had_forgotten(claim, Duration::ZERO) => {
                Some(Excuse::PrimaryForgotItsSuccessor)
            }
            // A primary whose own log says manual counts any standby, and not only the voters.
            Origin::Election { began }
                if !self.story.was_automatic(&(self.write.started..=self.write.ended))
                    && self.a_promise_was_forgotten(*began) =>
            {
                Some(Excuse::PromiseForgotten)
            }
            Origin::Election { began } => {
                let during = self.write.started.min(*began)..=self.write.ended.max(claim.ended);
                self.story.has_restored_member(&during).then_some(Excuse::VoterRestored)
            }
        })
    }

    /// Whether the case "More lost disks than the policy has copies" applies. Voters that lack a majority elect
    /// nobody, so under automatic failover it applies only if the cluster has started afresh.
    fn every_copy_was_lost(&self) -> bool {
        let since = self.write.started..=Duration::MAX;
        if self.story.was_automatic(&since)
            && !self.story.fresh_starts().any(|at| since.contains(&at))
        {
            return false;
        }
        let lost = |node: &NodeId| self.story.lost_disk(*node, self.write.started..);
        self.observations.iter().all(|seen| self.story.lost_disk(seen.node, seen.started..))
            && self.story.nodes().filter(lost).count() > self.copies
    }

    fn excuse_for(&self, claim: &Claim, call: &Call) -> Option<Excuse> {
        if self.came_after(claim) && self.its_primary_had_forgotten(claim, call.started) {
            return Some(Excuse::PrimaryForgotItsSuccessor);
        }
        if self.came_after(claim) && self.a_promise_was_forgotten(call.started) {
            return Some(Excuse::PromiseForgotten);
        }
        if self.was_within_reach(claim, call) {
            return None;
        }
        let told = match &call.answer {
            Answer::Warning(warning) if warning.says(Notice::MayLose) => {
                Some(Excuse::PromotionWarned)
            }
            // The operator never got the answer that would have carried the warning.
            Answer::Silence(_) | Answer::Error(_) => Some(Excuse::PromotionUnanswered),
            Answer::Done | Answer::Warning(_) => None,
        };
        if told.is_some() && self.may_go_on_with_a_warning(claim) {
            return told;
        }
        if call.calm || call.in_reach.contains(&self.write.node) && self.kept_its_disk(claim) {
            return None;
        }
        let silent = [
            (self.was_a_rivals(claim, call), Excuse::RivalOutOfReach),
            (self.was_told_to_go_on_alone(claim, call), Excuse::ToldToGoOnAlone),
            (self.policy_was_weakened(claim), Excuse::PolicyWeakened),
            (self.a_standby_was_restored(claim), Excuse::StandbyRestored),
        ];
        silent.into_iter().find_map(|(holds, excuse)| holds.then_some(excuse))
    }

    fn came_after(&self, claim: &Claim) -> bool {
        claim.began() < self.write.started
    }

    fn kept_its_disk(&self, claim: &Claim) -> bool {
        !self.story.lost_disk(self.write.node, self.write.started..=claim.ended)
    }

    /// Whether the promotion could reach a node that had the write, and so had to keep it. A promotion
    /// "takes what it lacks from the most advanced" of the peers that answer. That does not hold where the
    /// operator names the winner of a broken config, or where logs have forked.
    fn was_within_reach(&self, claim: &Claim, call: &Call) -> bool {
        let story = self.story;
        let has_it = |seen: &WriteObservation| {
            call.in_reach.contains(&seen.node)
                && seen.ended < call.started
                && !story.lost_disk(seen.node, seen.started..=claim.ended)
        };
        self.observations.iter().any(has_it) && !self.logs_may_have_forked(claim)
    }

    /// Whether logs may have forked: two nodes have claimed the write's epoch, the write's node has lost
    /// its disk, or the promoted node has been in broken config.
    fn logs_may_have_forked(&self, claim: &Claim) -> bool {
        let story = self.story;
        let until = claim.ended + self.story.slack;
        let mut claims = self.orders.claims.iter();
        let has_rival = claims.any(|it| it.node != self.write.node && it.epoch == self.epoch);
        let broke =
            |node| story.standings(node).any(|(at, it)| at <= until && it.role == Role::Broken);
        has_rival || story.lost_disk(self.write.node, ..=until) || broke(claim.node)
    }

    /// Whether the promotion was allowed to go ahead with a warning. Under a quorum, any other promotion
    /// that cannot rule out a loss must be refused.
    fn may_go_on_with_a_warning(&self, claim: &Claim) -> bool {
        let story = self.story;
        let until = claim.ended + self.story.slack;
        let broke =
            |node| story.standings(node).any(|(at, it)| at <= until && it.role == Role::Broken);
        // A primary that has lost its disk takes its cluster for new, and the operator names a history.
        let may_be_new = story.lost_disk(claim.node, ..=until);
        claim.accepts_loss
            || may_be_new
            || self.orders.may_promise_no_copies(claim.ended)
            || story.nodes().any(broke)
    }

    /// "A former primary that is restored from an old disk … has forgotten that it was deposed", and a
    /// wiped one "takes its cluster for new". What it acknowledges is still set aside. Only a disk that was lost
    /// after `since` counts.
    fn its_primary_had_forgotten(&self, claim: &Claim, since: Duration) -> bool {
        let story = self.story;
        let node = self.write.node;
        let forgot = |(lost, harm): (Duration, Harm)| {
            let mut earlier = story.standings(node).take_while(|(at, _)| *at <= lost);
            let had_heard = harm == Harm::Wiped || earlier.any(|(_, it)| it.epoch >= claim.epoch);
            (since..self.write.started).contains(&lost) && had_heard
        };
        let is_set_aside =
            self.ending.set_aside[node.0].as_ref().is_some_and(|it| it.contains(&self.id));
        self.copies == 0
            && story.disk_losses(node).any(forgot)
            && (is_set_aside
                || story.may_have_removed_set_aside(node, self.write.started)
                || story.lost_disk(node, self.write.started..))
    }

    /// Whether a standby lost its disk between the promotion and the write. It then forgets its promise to
    /// refuse older epochs, and can give a deposed primary a quorum.
    fn a_promise_was_forgotten(&self, promoted: Duration) -> bool {
        let mut others = self.story.nodes().filter(|node| *node != self.write.node);
        self.copies > 0
            && others.any(|node| self.story.lost_disk(node, promoted..=self.write.ended))
    }

    /// Whether the write was taken by a primary of which the promotion did not know. "A promotion that
    /// reaches the last primary that it knows of gives no warning, though a server out of its reach may
    /// have been promoted since."
    fn was_a_rivals(&self, claim: &Claim, call: &Call) -> bool {
        let is_the_known_primary = |other: &Claim| {
            other.node != self.write.node && other.epoch <= self.epoch && other.epoch < claim.epoch
        };
        let is_of_that_reign = |id: WriteId| {
            let write = self.history.writes.get(id.0).filter(|it| it.node == self.write.node);
            write.is_some_and(|write| epochs_of(self.story, write) == [self.epoch])
        };
        let mut reads = self.history.reads.iter();
        let last_read = reads.rfind(|read| read.node == claim.node && read.ended < call.started);
        let knew_of_it = last_read.is_some_and(|read| {
            self.history.newest(read).is_some_and(is_of_that_reign)
                && !self.story.lost_disk(claim.node, read.started..=claim.ended)
                && !self
                    .orders
                    .claims
                    .iter()
                    .any(|other| (self.epoch + 1..claim.epoch).contains(&other.epoch))
        });
        self.copies == 0
            && !knew_of_it
            && self.story.nodes().count() > 2
            && self.orders.claims.iter().any(is_the_known_primary)
    }

    /// Whether the write's primary went on alone, unknown to the promotion. "A standby that was cut off,
    /// and stayed up, does not know that the primary was told to."
    fn was_told_to_go_on_alone(&self, claim: &Claim, call: &Call) -> bool {
        let story = self.story;
        let write = self.write;
        let was_told = story.orders().any(|(event, call, order)| {
            event.node == write.node
                && call.started <= write.ended
                && matches!(order, Order::GoOnAlone | Order::Promote { accepts_loss: true, .. })
        });
        let stayed_up = |node: NodeId| {
            let starts = story.of(node).filter(|event| matches!(event.what, EventKind::Started));
            !starts.into_iter().any(|event| (write.ended..call.started).contains(&event.time))
        };
        let mut witnesses = story.nodes().filter(|node| *node != write.node);
        story.was_alone(write.node, write.started, write.ended)
            && was_told
            && (self.came_after(claim) || witnesses.any(stayed_up))
    }

    /// "A standby that has not received a `SET GLOBAL` judges its promotion by the old policy."
    fn policy_was_weakened(&self, claim: &Claim) -> bool {
        let has_what_followed = |time: Duration| {
            let reads = self.history.reads.iter();
            let mut own = reads.filter(|read| read.node == claim.node && read.ended < claim.ended);
            own.any(|read| {
                let last = self.history.newest(read).and_then(|id| self.history.writes.get(id.0));
                last.is_some_and(|it| it.node == self.write.node && it.started > time)
            })
        };
        self.orders.doubtful_weakenings(self.write.ended).any(|ended| !has_what_followed(ended))
    }

    /// Whether a member went back to older data between the write and the promotion. "A standby restored
    /// from an old disk is not recognised: it counts, though it has forgotten what it acknowledged". A
    /// restored primary is not recognised either, until it meets a standby that holds more.
    fn a_standby_was_restored(&self, claim: &Claim) -> bool {
        self.story.has_restored_member(&(self.write.started..=claim.ended))
    }

    /// The claims that may have removed the write. Such a claim took effect, has a higher epoch than the
    /// write or the same epoch on another node, and its node did not show the write while it was primary.
    fn successions(&self) -> impl Iterator<Item = &Claim> {
        let reign = |claim: &Claim| {
            let reign = Standing { role: Role::Primary, epoch: claim.epoch };
            let mut standings = self.story.standings(claim.node).skip_while(|(_, at)| *at != reign);
            let (began, _) = standings.next()?;
            let ended = standings.find(|(_, later)| *later != reign).map(|(time, _)| time);
            Some(began.max(claim.ended)..ended.unwrap_or(Duration::MAX))
        };
        self.orders.claims.iter().filter(move |claim| {
            let Some(reign) = reign(claim) else { return false };
            let showed_it = self.observations.iter().any(|seen| {
                seen.node == claim.node
                    && seen.started > reign.start
                    && seen.ended + self.story.slack < reign.end
            });
            let is_rival = claim.epoch == self.epoch && claim.node != self.write.node;
            (claim.epoch > self.epoch || is_rival) && !showed_it
        })
    }
}
