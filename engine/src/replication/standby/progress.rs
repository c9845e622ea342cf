//! What a primary knows of its standbys. No I/O.

use super::policy::LoggedPolicy;
use super::voters::{FailoverWish, Voters};
use crate::host::Timestamp;
use crate::log::{Epoch, NodeId, Position};
use crate::replication::Alone;

/// One epoch's view of the standbys.
#[derive(Clone, Debug)]
pub(super) struct LeaderProgress {
    pub epoch: Epoch,
    /// The epoch's first record. A standby that lacks it ranks by an older epoch, and could lose
    /// a promotion to a node with less, so what it holds is not safe yet and does not count.
    epoch_start: Position,
    /// In the order of the config.
    pub standbys: Vec<StandbyProgress>,
    /// The latest policy whose record is durable.
    pub terms: LoggedPolicy,
    /// How many standbys the policy asks of the next commit. For a stricter policy, this rises before `terms`
    /// changes.
    pub required: usize,
    /// Under automatic failover, the only nodes that count. Otherwise it is empty.
    pub voters: Voters,
    /// The record by which this primary has switched automatic failover on, if it has.
    pub switched_on_at: Position,
    /// The highest position that a quorum has held.
    pub quorum_held: Position,
    /// The position of the last policy that requires no standby. Earlier commits no longer wait for standbys
    /// either.
    pub released: Position,
    /// Whether the primary has only just started, and has yet to try each peer. It may have been wiped or
    /// deposed, so until then it does not go on alone.
    pub must_try_peers: bool,
    /// Why the primary last went on alone, and the position of the record that ended that.
    resumed: Option<(Alone, Position)>,
}

/// Why no commit could be acknowledged now. Standbys are named by their place in the config.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Shortfall {
    Missing { connected: usize, missing: Vec<usize> },
    Untried(Vec<usize>),
}

#[derive(Clone, Debug, Default)]
pub(super) struct StandbyProgress {
    /// The node that last accepted this primary at the standby's address.
    pub node: Option<NodeId>,
    /// Whether the standby is a new member, which counts toward no quorum yet.
    pub is_new: bool,
    /// The node that answered at the address, and how much of this log it reported to have on disk. `None`
    /// before its first answer, and while it is being seeded.
    pub acknowledged: Option<(NodeId, Position)>,
    pub last_update: Option<Timestamp>,
    /// Why the last session ended, until the next one is under way.
    pub error: Option<String>,
    /// The time that the standby's clock last reported.
    pub clock: Option<Timestamp>,
    /// Whether the node at this address last answered as the primary of another generation.
    pub is_rival: bool,
    /// How many of the bulletin's posts the standby has confirmed.
    pub bulletin_posts: u64,
    pub wish: FailoverWish,
    /// The epoch that the node at this address has promised, if that is why it refuses this primary.
    pub outbid_by: Option<Epoch>,
    /// The last round for linearizable reads that the standby has echoed.
    pub echoed: u64,
}

impl StandbyProgress {
    pub fn position(&self) -> Option<Position> {
        self.acknowledged.map(|(_, position)| position)
    }

    /// Whether the standby is connected, and holds everything up to `tip`.
    pub fn is_caught_up(&self, tip: Position) -> bool {
        self.error.is_none() && self.position() >= Some(tip)
    }
}

impl LeaderProgress {
    pub fn new(
        epoch: Epoch,
        epoch_start: Position,
        standbys: usize,
        terms: LoggedPolicy,
    ) -> LeaderProgress {
        LeaderProgress {
            epoch,
            epoch_start,
            standbys: vec![StandbyProgress::default(); standbys],
            terms,
            required: terms.guaranteed_copies(),
            voters: Voters::default(),
            switched_on_at: Position::ZERO,
            quorum_held: Position::ZERO,
            released: Position::ZERO,
            must_try_peers: false,
            resumed: None,
        }
    }

    /// Puts into force the policy that the durable record at `position` has set.
    pub fn take_up(&mut self, terms: LoggedPolicy, position: Position) {
        if let Some(reason) = self.terms.alone {
            self.resumed = Some((reason, position));
        }
        self.terms = terms;
        self.required = terms.guaranteed_copies();
        if self.required == 0 {
            self.released = position;
        }
    }

    /// How many standbys the next commit will need.
    pub fn needed(&self) -> usize {
        if self.voters.is_empty() { self.required } else { self.needed_under(self.terms) }
    }

    /// How many standbys a commit needs that was made under `terms`.
    pub fn needed_under(&self, terms: LoggedPolicy) -> usize {
        match self.voters.is_empty() {
            true => terms.guaranteed_copies(),
            false => self.voters.acks(terms.policy.min_acks),
        }
    }

    /// Updates `quorum_held` and `must_try_peers` after a change to the standbys.
    pub fn review(&mut self) {
        let needed = self.needed();
        if needed > 0 {
            let positions = self.standbys.iter().filter_map(StandbyProgress::position);
            let held = positions.filter(|&position| {
                position > self.quorum_held && self.copies_of(position) >= needed
            });
            self.quorum_held = held.max().unwrap_or(self.quorum_held);
        }
        self.must_try_peers = self.must_try_peers && self.untried().count() > 0;
    }

    pub fn shortfall(&self) -> Option<Shortfall> {
        let has_rival = self.standbys.iter().any(|standby| standby.is_rival);
        if self.must_try_peers && self.terms.alone.is_some()
            || has_rival && self.terms.alone == Some(Alone::New)
        {
            return Some(Shortfall::Untried(self.untried().collect()));
        }
        // A standby that lacks earlier acknowledged commits does not count as ready, since it may take longer
        // to catch up than a commit waits.
        let is_ready = |standby: &StandbyProgress| {
            self.counts(standby) && standby.is_caught_up(self.quorum_held)
        };
        let connected = self.count(is_ready);
        (connected < self.needed()).then(|| {
            let missing = (0..self.standbys.len()).filter(|&it| !is_ready(&self.standbys[it]));
            Shortfall::Missing { connected, missing: missing.collect() }
        })
    }

    /// How many more standbys can be lost before writes stop.
    pub fn spare(&self) -> usize {
        self.live_copies_of(Position::ZERO).saturating_sub(self.needed())
    }

    /// Whether a majority of the voters holds `position`, whatever the policy asks beyond that.
    pub fn has_majority_for(&self, position: Position) -> bool {
        1 + self.copies_of(position) >= self.voters.majority()
    }

    /// Whether a majority of the voters is connected, or may be once the first dials have ended.
    pub fn may_have_majority(&self) -> bool {
        let may_vote = |standby: &&StandbyProgress| {
            standby.error.is_none() && standby.node.is_none_or(|node| self.voters.contains(node))
        };
        1 + self.standbys.iter().filter(may_vote).count() >= self.voters.majority()
    }

    /// Whether the other voters could elect one of themselves, and go on without this node.
    pub fn has_successor(&self) -> bool {
        self.live_copies_of(Position::ZERO) >= self.voters.majority()
            && self.count(|standby| standby.error.is_none() && standby.wish.priority > 0) > 0
    }

    /// The highest epoch for whose sake a member refuses this primary.
    pub fn outbid_by(&self) -> Option<Epoch> {
        self.standbys.iter().filter_map(|standby| standby.outbid_by).max()
    }

    /// The last round that a majority of the voters has echoed, and a position that covers every write which
    /// was acknowledged before it: in this epoch, or in an earlier one.
    pub fn confirmed_round(&self) -> Option<(u64, Position)> {
        let is_confirmed =
            |&round: &u64| 1 + self.count(|it| it.echoed >= round) >= self.voters.majority();
        let round =
            self.standbys.iter().map(|standby| standby.echoed).filter(is_confirmed).max()?;
        Some((round, self.quorum_held.max(self.epoch_start)))
    }

    /// Whether the standby counts toward a quorum.
    pub fn counts(&self, standby: &StandbyProgress) -> bool {
        match standby.acknowledged {
            _ if self.voters.is_empty() => !standby.is_new,
            answer => answer.is_some_and(|(node, _)| self.voters.contains(node)),
        }
    }

    fn untried(&self) -> impl Iterator<Item = usize> {
        (0..self.standbys.len()).filter(|&index| {
            let standby = &self.standbys[index];
            standby.is_rival || standby.error.is_none() && standby.last_update.is_none()
        })
    }

    /// Why the primary is going on alone, if it is.
    ///
    /// A standby that lacks the record which ends going on alone cannot be promoted without a loss. So the
    /// primary still counts as going on alone until a quorum is known to have that record.
    pub fn alone(&self) -> Option<Alone> {
        let is_ending = |&(_, end): &(Alone, Position)| {
            self.copies_of(end) < self.required && self.shortfall().is_none()
        };
        self.terms.alone.or(self.resumed.filter(is_ending).map(|(reason, _)| reason))
    }

    /// How many standbys safely hold `position`.
    pub fn copies_of(&self, position: Position) -> usize {
        self.count(|standby| standby.position() >= Some(position.max(self.epoch_start)))
    }

    /// How many standbys safely hold `position` and are connected now.
    pub fn live_copies_of(&self, position: Position) -> usize {
        self.count(|standby| standby.is_caught_up(position.max(self.epoch_start)))
    }

    /// Whether a record is acknowledged as soon as this standby has it. A voter may get a record before the
    /// primary has synced it, so its copy proves no other.
    pub fn is_quorum_by_itself(&self, index: usize) -> bool {
        let standby = &self.standbys[index];
        self.voters.is_empty()
            && self.required <= 1
            && !standby.is_new
            && standby.position() >= Some(self.epoch_start)
    }

    /// The latest time that the clocks of a majority of the members have shown. `own` is this node's time.
    pub fn agreed_time(&self, own: Timestamp) -> Option<Timestamp> {
        let clocks = self.standbys.iter().filter_map(|standby| standby.clock);
        let mut clocks: Vec<_> = clocks.chain([own]).collect();
        clocks.sort();
        clocks.into_iter().nth_back(self.standbys.len().div_ceil(2))
    }

    /// The median of the connected members' clocks, accurate to a heartbeat. `None` with fewer than three
    /// clocks, since it takes two to outvote one.
    pub fn median_time(&self, own: Timestamp) -> Option<Timestamp> {
        let connected = self.standbys.iter().filter(|standby| standby.error.is_none());
        let mut clocks: Vec<_> = connected.filter_map(|it| it.clock).chain([own]).collect();
        clocks.sort();
        (clocks.len() >= 3)
            .then(|| own.clamp(clocks[(clocks.len() - 1) / 2], clocks[clocks.len() / 2]))
    }

    /// Counts the standbys for which `holds` is true. New standbys and those that are no voters do not
    /// count, and two addresses of one node count once.
    fn count(&self, holds: impl Fn(&StandbyProgress) -> bool) -> usize {
        let holder = |standby: &StandbyProgress| {
            standby
                .acknowledged
                .filter(|_| self.counts(standby) && holds(standby))
                .map(|(node, _)| node)
        };
        let is_first = |&(index, standby): &(usize, &StandbyProgress)| {
            holder(standby).is_some()
                && self.standbys[..index].iter().all(|other| holder(other) != holder(standby))
        };
        self.standbys.iter().enumerate().filter(is_first).count()
    }

    /// The log after here may still be needed by some standby.
    pub fn floor(&self) -> Position {
        self.standbys
            .iter()
            .map(StandbyProgress::position)
            .min()
            .flatten()
            .unwrap_or(Position::ZERO)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::ClusterConfig;

    /// The progress of epoch 2, which starts at position 10, with four standbys of which two make a quorum.
    fn progress() -> LeaderProgress {
        let mut terms = LoggedPolicy::adopt(None, &ClusterConfig::default());
        terms.standbys = 4;
        LeaderProgress::new(Epoch(2), Position(10), 4, terms)
    }

    fn hear(progress: &mut LeaderProgress, index: usize, held: u64) {
        progress.standbys[index].acknowledged = Some((NodeId(index as u64), Position(held)));
        progress.review();
    }

    #[test]
    fn a_quorum_is_connected_standbys_that_hold_what_was_acknowledged() {
        let mut progress = progress();
        hear(&mut progress, 0, 20);
        hear(&mut progress, 1, 9);
        assert_eq!((progress.quorum_held, progress.shortfall()), (Position::ZERO, None));
        hear(&mut progress, 2, 15);
        assert_eq!((progress.quorum_held, progress.shortfall()), (Position(15), None));

        progress.standbys[2].error = Some("it is down".into());
        let missing = Shortfall::Missing { connected: 1, missing: vec![1, 2, 3] };
        assert_eq!(progress.shortfall(), Some(missing));
        progress.take_up(progress.terms.alone_for([Alone::Told]), Position(21));
        assert_eq!((progress.released, progress.shortfall()), (Position(21), None));
    }

    #[test]
    fn a_copy_counts_once_and_only_with_the_start_of_the_epoch() {
        let mut progress = progress();
        for (standby, (node, held)) in progress.standbys.iter_mut().zip([(1, 9), (2, 12), (2, 15)])
        {
            standby.acknowledged = Some((NodeId(node), Position(held)));
        }
        assert_eq!(
            [5, 12, 15, 16].map(|position| progress.copies_of(Position(position))),
            [1, 1, 1, 0]
        );
        assert_eq!(progress.floor(), Position::ZERO);

        progress.standbys[3].acknowledged = Some((NodeId(3), Position(10)));
        assert_eq!((progress.copies_of(Position(5)), progress.floor()), (2, Position(9)));
    }
}
