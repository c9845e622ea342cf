//! Decides whether a promotion could lose acknowledged writes, and whether it may go on. No I/O.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::policy::LoggedPolicy;
use super::protocol::MemberState;
use crate::log::{Level, Lineage, NodeId};
use crate::notices::Notice;
use crate::replication::Role;

pub(super) const ANOTHER_HISTORY: &str = "a server holds another history, which a restore has parted \
                                          from the new primary's, and will set that aside";

/// Whether continuing from the chosen log loses acknowledged writes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Loss {
    /// Every member answered, and the log has all that they acknowledged.
    None,
    /// The log has all of the last primary's writes. A member that did not answer cannot have had a quorum,
    /// so writes are lost only if it was promoted and went on alone.
    UnlessRivalWentAlone,
    /// The log has all of the last primary's writes. The policy requires no quorum, so writes may be lost if
    /// a member that did not answer was promoted.
    UnlessRivalWasPromoted,
    /// The log has all that a quorum held. The last primary did not answer, so writes are lost if it went on
    /// alone.
    UnlessPrimaryWentAlone,
    /// A loss cannot be ruled out, for this reason.
    Possible(String),
}

impl Loss {
    /// What an operator is told, unless it is known that nothing was lost.
    pub fn caveat(&self) -> Option<String> {
        let caveat = match self {
            Loss::None => return None,
            Loss::UnlessRivalWentAlone => {
                "Nothing was lost unless a server that did not answer was promoted and went on alone."
            }
            Loss::UnlessRivalWasPromoted => {
                "The last primary's writes are all here. If a server that did not answer has been \
                 promoted, the writes made there may be lost."
            }
            Loss::UnlessPrimaryWentAlone => {
                "Nothing was lost unless the primary was told to go on alone. That includes a primary \
                 that was restored, or made asynchronous, while out of this server's reach."
            }
            Loss::Possible(_) => return self.warning(),
        };
        Some(caveat.to_owned())
    }

    pub fn warning(&self) -> Option<String> {
        let Loss::Possible(risk) = self else { return None };
        Some(format!("this promotion {}: {risk}", Notice::MayLose))
    }
}

/// What a promotion has learnt.
pub(super) struct Evidence<'a> {
    /// The log that the new primary continues from. `terms` is the policy at the end of that log.
    pub chosen: &'a Lineage,
    pub terms: LoggedPolicy,
    /// The states of the members that answered. The first is the node being promoted.
    pub member_states: &'a [MemberState],
}

impl Evidence<'_> {
    pub fn loss(&self) -> Loss {
        match self.loss_within_history() {
            loss if self.foreigners().next().is_none() => loss,
            Loss::Possible(risk) if !self.names_a_history() => {
                Loss::Possible(format!("{risk}. Besides, {ANOTHER_HISTORY}"))
            }
            _ => possible(ANOTHER_HISTORY),
        }
    }

    fn loss_within_history(&self) -> Loss {
        let chosen = self.chosen;
        let counted = self.counted();
        let is_dropped = |lineage: &Lineage| {
            lineage.rank().epoch >= chosen.rank().epoch && !lineage.is_prefix_of(chosen)
        };
        if self.member_states.iter().any(|it| !self.is_foreign(it) && is_dropped(&it.lineage)) {
            return possible(
                "a server holds records that the new primary does not; it will set them aside",
            );
        }
        let needed = self.servers_needed();
        if counted.len() > self.terms.standbys {
            Loss::None
        } else if counted.len() >= needed {
            self.loss_to_going_alone(&counted)
        } else if self.terms.quorum() == 0 && self.reached_last_primary(&counted) {
            Loss::UnlessRivalWasPromoted
        } else {
            let own = &self.member_states[0].state;
            let why = match counted.contains(&own.node) {
                true => "this one included",
                false if own.seeded => "since this one's history is not the cluster's",
                false => {
                    "since this one is new, emptied or restored, and has not yet caught up with a \
                     primary, so it may lack all of that data"
                }
            };
            Loss::Possible(format!(
                "the acknowledgement policy needs an answer from {needed} of the servers that hold \
                 the cluster's data, and it has {}, {why}",
                counted.len()
            ))
        }
    }

    /// Whether a [`Loss::Possible`] needs the operator's consent. It does not where the policy
    /// promised no copies, or where the operator is choosing between histories anyway.
    pub fn needs_consent(&self) -> bool {
        let own = &self.member_states[0].state;
        let is_broken = self.member_states.iter().any(|MemberState { state, .. }| {
            state.standing.role == Role::DetectedBrokenConfig
                && state.standing.epoch >= own.standing.epoch
        });
        self.terms.quorum() > 0
            && !is_broken
            && !self.names_a_history()
            && matches!(self.loss_within_history(), Loss::Possible(_))
    }

    /// Whether the operator is choosing between histories, and no server that did not answer can have
    /// gone further in the chosen one.
    fn names_a_history(&self) -> bool {
        let own = &self.member_states[0].state;
        let answered = self.nodes(|_| true).len();
        let is_own_log = self.last_writer() == Some(own.node);
        let rules_out_a_successor =
            answered > self.terms.standbys || is_own_log && answered >= self.majority();
        let is_a_choice = self.foreigners().next().is_some() || is_own_log && !own.seeded;
        is_a_choice && rules_out_a_successor
    }

    /// Whether the promotion is forced, and leaves fewer than `quorum` standbys that can follow the new
    /// primary at once.
    pub fn leaves_no_quorum(&self, quorum: usize) -> bool {
        let own = self.member_states[0].state.node;
        let followers = self.nodes(|MemberState { state, lineage, level, .. }| {
            state.node != own
                && state.seeded
                && lineage.is_prefix_of(self.chosen)
                && *level == Level::CURRENT
        });
        let was_handed_over = self.member_states.iter().any(|MemberState { state, .. }| {
            Some(state.node) == self.last_writer().filter(|&writer| writer != own)
                && state.standing.role == Role::Standby
        });
        followers.len() < quorum && (!was_handed_over || matches!(self.loss(), Loss::Possible(_)))
    }

    /// How many members must answer, this node included, to rule out a loss.
    ///
    /// With three servers and `min_acks: 1`, an acknowledged write is on two of them, so any two include one
    /// that holds it. In general the write is on the primary and on `quorum` standbys, so it takes
    /// `standbys - quorum + 1` members. Fewer are not enough even if the last known primary is among them:
    /// the others could have promoted a later primary and given it a quorum.
    ///
    /// If no mode is set, a promoted server may go on alone by itself. Any two promotions must then also
    /// reach a common member, which takes a majority. A pair cannot require that, so there the last primary's
    /// own answer is never enough to promote it again.
    fn servers_needed(&self) -> usize {
        let needed = self.terms.standbys.saturating_sub(self.terms.quorum()) + 1;
        let must_meet = self.terms.policy.mode.is_none() && self.terms.standbys > 1;
        if must_meet { needed.max(self.majority()) } else { needed }
    }

    /// Judges the loss when the log has all that a quorum held. What remains is the risk that some primary
    /// went on alone, and acknowledged more without a quorum.
    fn loss_to_going_alone(&self, counted: &BTreeSet<NodeId>) -> Loss {
        let epoch = self.chosen.rank().epoch;
        let mut promises =
            self.member_states.iter().filter_map(|member_state| member_state.state.promise);
        let rival =
            promises.find(|claim| Some(claim.epoch) > epoch && !counted.contains(&claim.node));
        if let Some(rival) = rival.filter(|_| self.terms.policy.mode.is_none()) {
            return Loss::Possible(format!(
                "a server that does not answer was being promoted at epoch {}, and may have gone \
                 on alone",
                rival.epoch
            ));
        }
        if self.last_writer().is_some_and(|writer| counted.contains(&writer)) {
            return match counted.len() {
                1 => possible(
                    "it reaches no other server, and one may have been promoted and gone on alone",
                ),
                _ => Loss::UnlessRivalWentAlone,
            };
        }
        if self.terms.alone.is_some() {
            possible(
                "the last primary does not answer or has lost its disk, and was going on alone",
            )
        } else if self.member_states.iter().any(|it| it.in_step.is_some() && it.in_step == epoch) {
            Loss::UnlessPrimaryWentAlone
        } else {
            possible(
                "the last primary does not answer or has lost its disk, and may have gone on alone: no \
                 server that answers has stayed up since it was last in step with it",
            )
        }
    }

    /// Whether the last primary is known to be among the other nodes that answered. The node being promoted
    /// cannot vouch that it is itself still the last primary. And if any member has promised a later epoch,
    /// the writer of the last term may not be the last primary.
    fn reached_last_primary(&self, counted: &BTreeSet<NodeId>) -> bool {
        let epoch = self.chosen.rank().epoch;
        let mut promises =
            self.member_states.iter().filter_map(|member_state| member_state.state.promise);
        promises.all(|claim| Some(claim.epoch) <= epoch)
            && self.last_writer().is_some_and(|writer| {
                writer != self.member_states[0].state.node && counted.contains(&writer)
            })
    }

    fn last_writer(&self) -> Option<NodeId> {
        let term = self.chosen.last_term()?;
        (term.epoch == self.chosen.rank().epoch).then_some(term.writer)
    }

    /// The nodes whose answers count: those that are seeded, share the chosen history, and have not been
    /// removed.
    fn counted(&self) -> BTreeSet<NodeId> {
        let holder = self.member_states.iter().find(|it| it.lineage.tip() == self.chosen.tip());
        self.nodes(|it| {
            it.state.seeded
                && !it.lineage.is_unrelated_to(self.chosen)
                && !self.is_foreign(it)
                && holder.is_none_or(|holder| !holder.members.removed.contains(&it.state.node))
        })
    }

    fn foreigners(&self) -> impl Iterator<Item = &MemberState> {
        self.member_states.iter().filter(|member_state| self.is_foreign(member_state))
    }

    fn is_foreign(&self, MemberState { state, lineage, .. }: &MemberState) -> bool {
        let is_own = state.node == self.member_states[0].state.node;
        lineage.is_foreign_to(self.chosen) && !lineage.is_prefix_of(self.chosen)
            || !is_own && state.holds_a_restore(lineage) && lineage.tip() != self.chosen.tip()
    }

    fn nodes(&self, is_wanted: impl Fn(&MemberState) -> bool) -> BTreeSet<NodeId> {
        self.member_states.iter().filter(|it| is_wanted(it)).map(|it| it.state.node).collect()
    }

    fn majority(&self) -> usize {
        self.terms.standbys.div_ceil(2) + 1
    }
}

fn possible(reason: &str) -> Loss {
    Loss::Possible(reason.to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::{AckMode, ClusterConfig};
    use crate::log::Epoch;
    use crate::replication::Alone;
    use crate::replication::standby::best_log::most_advanced;
    use crate::replication::standby::role::Claim;

    /// `policy` is `async`, a `min_acks` under `sync_quorum`, or empty for the default.
    fn terms(standbys: usize, policy: &str) -> LoggedPolicy {
        let mut terms = LoggedPolicy::adopt(None, &ClusterConfig::default());
        terms.standbys = standbys;
        match policy {
            "" => {}
            "async" => terms.policy.mode = Some(AckMode::Async),
            min_acks => {
                terms.policy.mode = Some(AckMode::SyncQuorum);
                terms.policy.min_acks = min_acks.parse().unwrap();
            }
        }
        terms
    }

    fn evidence(member_states: &[MemberState], terms: LoggedPolicy) -> Evidence<'_> {
        Evidence {
            chosen: &member_states[most_advanced(member_states)].lineage,
            terms,
            member_states,
        }
    }

    /// Returns the verdict, or `None` for [`Loss::Possible`].
    fn loss(member_states: &[&MemberState], terms: LoggedPolicy) -> Option<Loss> {
        let member_states: Vec<_> = member_states.iter().copied().cloned().collect();
        Some(evidence(&member_states, terms).loss())
            .filter(|loss| !matches!(loss, Loss::Possible(_)))
    }

    fn members() -> [MemberState; 3] {
        [b'a', b'b', b'c'].map(|node| MemberState::sketch(node, "a1.."))
    }

    #[test]
    fn ruling_out_a_loss_takes_enough_servers_or_an_asynchronous_primary() {
        let [a, b, c] = &members();
        assert_eq!(loss(&[b, a], terms(1, "")), Some(Loss::None));
        assert_eq!(loss(&[b], terms(1, "1")), Some(Loss::UnlessPrimaryWentAlone));
        assert_eq!(loss(&[b], terms(1, "async")), None);
        assert_eq!(loss(&[b], terms(2, "1")), None);
        assert_eq!(loss(&[b, c], terms(2, "")), Some(Loss::UnlessPrimaryWentAlone));
        assert_eq!(loss(&[b, a], terms(2, "async")), Some(Loss::UnlessRivalWasPromoted));
        assert_eq!(loss(&[b, a], terms(4, "majority")), None);
        assert_eq!(loss(&[b, a, c], terms(4, "majority")), Some(Loss::UnlessRivalWentAlone));

        let mut wiped = c.clone();
        wiped.state.seeded = false;
        assert_eq!(loss(&[b, &wiped], terms(2, "1")), None);

        let mut deposed = a.clone();
        deposed.state.promise = Some(Claim { epoch: Epoch(2), node: NodeId(9) });
        assert_eq!(loss(&[b, &deposed], terms(2, "async")), None);
        assert_eq!(loss(&[b, &deposed], terms(2, "")), None);
    }

    #[test]
    fn whoever_may_have_gone_on_alone_must_answer() {
        let [a, b, c] = &members();
        let restarted = &MemberState { in_step: None, ..b.clone() };
        assert_eq!(loss(&[restarted], terms(1, "")), None);
        assert_eq!(loss(&[restarted, c], terms(2, "")), Some(Loss::UnlessPrimaryWentAlone));
        assert_eq!(loss(&[restarted, a], terms(1, "")), Some(Loss::None));
        assert_eq!(loss(&[b], terms(1, "").alone_for([Alone::New])), None);
        assert_eq!(loss(&[a], terms(1, "1")), None);
        // With four members and no mode set, two halves could each be promoted, and would each go on alone.
        assert_eq!(loss(&[b, c], terms(3, "")), None);
        assert_eq!(loss(&[b, c], terms(3, "majority")), Some(Loss::UnlessPrimaryWentAlone));
    }

    #[test]
    fn a_fork_within_an_epoch_may_lose_writes() {
        let restored = MemberState::sketch(b'a', "a1. a1........");
        let [b, c] = [MemberState::sketch(b'b', "a1"), MemberState::sketch(b'c', "a1...")];
        assert_eq!(loss(&[&b, &restored, &c], terms(2, "1")), None);
    }

    #[test]
    fn naming_a_history_needs_no_consent_unless_it_may_have_a_successor() {
        let restored = MemberState::sketch(b'r', "a1. R1");
        let old = MemberState::sketch(b'b', "a1....");
        let named = [restored.clone(), old.clone()];
        let old_named = [old, restored];
        assert!(matches!(evidence(&named, terms(1, "")).loss(), Loss::Possible(_)));
        assert!(!evidence(&named, terms(2, "")).needs_consent());
        assert!(!evidence(&old_named, terms(1, "")).needs_consent());
        let Loss::Possible(risk) = evidence(&old_named, terms(2, "")).loss() else { panic!() };
        assert!(
            risk.contains("from 2 of the servers") && risk.contains("1, this one included"),
            "{risk}"
        );
        assert!(evidence(&old_named, terms(2, "")).needs_consent());
    }

    #[test]
    fn only_a_forced_promotion_goes_on_alone() {
        let [mut a, b, c] = members();
        assert!(evidence(std::slice::from_ref(&b), terms(1, "")).leaves_no_quorum(1));
        assert!(!evidence(&[b.clone(), c], terms(2, "")).leaves_no_quorum(1));
        a.state.take_role(Role::Standby, Epoch(2));
        assert!(!evidence(&[b, a], terms(2, "2")).leaves_no_quorum(2));
    }
}
