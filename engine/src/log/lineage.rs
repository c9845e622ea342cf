//! A summary of a log, from which two nodes find their fork without reading a record.
//!
//! A process starts a *term* before the first record that it writes, and again in each new epoch.
//! One process cannot contradict itself, so two logs that hold the same term agree on all of it
//! that both hold, and on everything before. Epochs alone would not do: a primary restored from an
//! old disk writes different records at the same positions in the same epoch.
//!
//! ```text
//! ours     [a a a][b b b b b]
//! theirs   [a a a][b b][c c c c]       both hold term b, so they agree up to position 5
//! ```
//!
//! A log remembers every term of which it still has records. So if a follower can continue from the log,
//! the lineage can also prove that the two agree. Older terms are eventually forgotten, and two logs may
//! then have no term in common although one continues the other.
//!
//! There are therefore two questions: how far two logs [are proven](Lineage::agrees_until) to agree, and
//! how far they [may](Lineage::may_agree_until) agree. Code that discards a history, or relies on it being
//! a prefix, asks the first. Code that declares a node to have lost records, or would roll a copy back,
//! asks the second.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Body, Epoch, Generation, Hash, Level, NodeId, Position, Record, Tip};

/// The most terms that a lineage keeps. A lineage must fit in one message, so beyond this it forgets even
/// terms whose records are still in the log.
const TERMS_MAX: usize = 32 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Term {
    /// The term's first record, whose hash identifies it.
    pub start: Tip,
    pub epoch: Option<Epoch>,
    pub writer: NodeId,
    #[serde(default)]
    pub level: Level,
    #[serde(default)]
    pub generation: Generation,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Lineage {
    /// The hash of the very first record, which all copies of a history share.
    origin: Option<Hash>,
    /// The latest terms, oldest first.
    #[serde(with = "shared")]
    terms: Arc<Vec<Term>>,
    tip: Tip,
}

/// Clones of a lineage share its terms, which are stored and sent as a plain list.
mod shared {
    use serde::{Deserializer, Serializer};

    use super::*;

    pub fn serialize<S: Serializer>(terms: &[Term], output: S) -> Result<S::Ok, S::Error> {
        terms.serialize(output)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<Arc<Vec<Term>>, D::Error> {
        Vec::deserialize(input).map(Arc::new)
    }
}

/// How advanced a log is within its generation: by its newest epoch, then by how far that epoch goes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Rank {
    pub epoch: Option<Epoch>,
    pub position: Position,
}

impl Lineage {
    pub fn tip(&self) -> Tip {
        self.tip
    }

    pub fn origin(&self) -> Option<Hash> {
        self.origin
    }

    /// The hash that identifies the term of the record at `position`, if the log reaches that far
    /// and the term is still kept.
    pub fn term_at(&self, position: Position) -> Option<Hash> {
        let term = self.terms[..self.count_begun_by(position)].last()?;
        (position <= self.tip.position).then_some(term.start.hash)
    }

    pub fn last_term(&self) -> Option<&Term> {
        self.terms.last()
    }

    pub fn level(&self) -> Level {
        self.last_term().map(|term| term.level).unwrap_or_default()
    }

    pub fn generation(&self) -> Generation {
        self.last_term().map(|term| term.generation).unwrap_or_default()
    }

    /// Extends the lineage by the log's next record.
    pub fn extend(&mut self, record: &Record) {
        self.tip = record.tip();
        self.origin.get_or_insert(record.hash);
        if let Ok(Body::Term { writer, level, generation, .. }) = Body::decode(&record.body) {
            self.forget_before(Position::MAX, TERMS_MAX - 1);
            Arc::make_mut(&mut self.terms).push(Term {
                start: self.tip,
                epoch: record.epoch,
                writer,
                level,
                generation,
            });
        }
    }

    /// Forgets the terms that end before `position`, as long as `least` terms remain.
    pub fn forget_before(&mut self, position: Position, least: usize) {
        let ended = self.count_begun_by(position).saturating_sub(1);
        let forgotten = ended.min(self.terms.len().saturating_sub(least));
        if forgotten > 0 {
            Arc::make_mut(&mut self.terms).drain(..forgotten);
        }
    }

    /// The lineage that the same log had when it ended at `tip`.
    pub fn as_of(&self, tip: Tip) -> Lineage {
        let terms = match self.count_begun_by(tip.position) {
            all if all == self.terms.len() => self.terms.clone(),
            count => Arc::new(self.terms[..count].to_vec()),
        };
        let origin = self.origin.filter(|_| tip.position > Position::ZERO);
        Lineage { origin, terms, tip }
    }

    /// The lineage that this log would have if `writer` began a new generation now. The added term is made
    /// up, so the result is only good for comparing with other lineages.
    pub fn branched(&self, writer: NodeId) -> Lineage {
        let start = Tip { position: self.tip.position.next(), hash: Hash(writer.0.into()) };
        let generation = Generation(!self.generation().0);
        let term = Term { start, epoch: None, writer, level: Level::CURRENT, generation };
        let terms = Arc::new(self.terms.iter().copied().chain([term]).collect());
        Lineage { origin: self.origin, terms, tip: start }
    }

    /// The last position at which the two logs are proven to be the same.
    pub fn agrees_until(&self, other: &Lineage) -> Position {
        self.end_of_shared_terms(other).unwrap_or(Position::ZERO)
    }

    /// The last position at which the two logs can be the same. It is past [`Self::agrees_until`]
    /// only where one of them has forgotten the terms that would tell.
    pub fn may_agree_until(&self, other: &Lineage) -> Position {
        if self.is_unrelated_to(other) {
            return Position::ZERO;
        }
        // With no term in common, they differ wherever both know their terms.
        let unknown = self.forgotten_until().max(other.forgotten_until());
        let shorter = self.tip.position.min(other.tip.position);
        self.end_of_shared_terms(other).unwrap_or(unknown.min(shorter))
    }

    /// Whether `other` is proven to hold all of this log.
    pub fn is_prefix_of(&self, other: &Lineage) -> bool {
        self.agrees_until(other) == self.tip.position
    }

    /// Whether `other` is longer and, as far as the two lineages can tell, continues this log.
    pub fn is_behind(&self, other: &Lineage) -> bool {
        let may_be_prefix = || {
            self.may_agree_until(other) == self.tip.position
                && !self.is_foreign_to(other)
                && !other.is_deposed_by(self)
        };
        self.tip.position < other.tip.position && (self.is_prefix_of(other) || may_be_prefix())
    }

    /// Whether each log holds records that the other is not proven to hold.
    pub fn forks_from(&self, other: &Lineage) -> bool {
        !self.is_prefix_of(other) && !other.is_prefix_of(self)
    }

    /// Whether both logs have records, and not even the first is the same.
    pub fn is_unrelated_to(&self, other: &Lineage) -> bool {
        self.origin.zip(other.origin).is_some_and(|(ours, theirs)| ours != theirs)
    }

    /// Whether the two logs have the same first record, but a restore has since put them in different
    /// generations. Their epochs then say nothing about which log should win.
    pub fn is_foreign_to(&self, other: &Lineage) -> bool {
        self.origin.is_some()
            && self.origin == other.origin
            && self.generation() != other.generation()
    }

    /// Whether `other` has reached a later epoch of this log's generation.
    pub fn is_deposed_by(&self, other: &Lineage) -> bool {
        !self.is_unrelated_to(other)
            && !self.is_foreign_to(other)
            && self.rank().epoch < other.rank().epoch
    }

    /// Whether this log is proven to hold a record of `epoch` that `other` lacks.
    pub fn holds_more_of(&self, epoch: Option<Epoch>, other: &Lineage) -> bool {
        let agreed = self.may_agree_until(other);
        !self.is_foreign_to(other)
            && self.own_spans().any(|(term, end)| term.epoch == epoch && end > agreed)
    }

    /// Where `epoch` begins, as far as the kept terms tell.
    pub fn start_of(&self, epoch: Epoch) -> Option<Position> {
        let (first, _) = self.own_spans().find(|(term, _)| term.epoch == Some(epoch))?;
        Some(first.start.position)
    }

    /// How advanced this log is. Records that a member wrote while it ran as a single server have no epoch,
    /// so they do not raise the rank that it had reached in its cluster.
    pub fn rank(&self) -> Rank {
        let ranks = self.own_spans().map(|(term, position)| Rank { epoch: term.epoch, position });
        ranks.max().unwrap_or_default()
    }

    /// Finds the last term that both logs remember, and returns where it ends in the log that has less of
    /// it.
    fn end_of_shared_terms(&self, other: &Lineage) -> Option<Position> {
        self.spans().rev().find_map(|(term, end)| {
            let index = other.count_begun_by(term.start.position).checked_sub(1)?;
            (other.terms[index].start == term.start).then(|| end.min(other.end_of(index)))
        })
    }

    /// The last position whose term is forgotten.
    fn forgotten_until(&self) -> Position {
        self.terms.first().map_or(self.tip.position, |first| first.start.position.previous())
    }

    fn count_begun_by(&self, position: Position) -> usize {
        self.terms.partition_point(|term| term.start.position <= position)
    }

    fn end_of(&self, index: usize) -> Position {
        let next = self.terms.get(index + 1);
        next.map_or(self.tip.position, |next| next.start.position.previous())
    }

    /// Each term of the log's current generation, with its last position.
    fn own_spans(&self) -> impl Iterator<Item = (&Term, Position)> {
        let generation = self.generation();
        self.spans().filter(move |(term, _)| term.generation == generation)
    }

    /// Each term with its last position.
    fn spans(&self) -> impl DoubleEndedIterator<Item = (&Term, Position)> {
        self.terms.iter().enumerate().map(|(index, term)| (term, self.end_of(index)))
    }
}

#[cfg(test)]
impl Lineage {
    /// Builds a lineage from a sketch such as `"a1.. b2."`: node `a` starts a term in epoch 1 and
    /// writes two more records, then `b` starts one in epoch 2. `-` stands for no epoch, and a
    /// capital letter starts a generation. The terms before a `|` are forgotten.
    pub fn sketch(sketch: &str) -> Lineage {
        let mut lineage = Lineage::default();
        let mut remembered = Position::ZERO;
        for term in sketch.split_whitespace().map(str::as_bytes) {
            if term == b"|" {
                remembered = lineage.tip.position.next();
                continue;
            }
            let epoch = char::from(term[1]).to_digit(10).map(|digit| Epoch(digit.into()));
            let generation = match term[0].is_ascii_uppercase() {
                true => Generation(term[0].into()),
                false => lineage.generation(),
            };
            let writer = NodeId(term[0].to_ascii_lowercase().into());
            let start = Body::Term { writer, nonce: 0, level: Level::CURRENT, generation };
            let rest = term[2..].iter().map(|_| Body::CreateDatabase { database: "d" });
            for body in std::iter::once(start).chain(rest) {
                let record = Record::after(lineage.tip, epoch, Default::default(), body.encode());
                lineage.extend(&record);
            }
        }
        lineage.forget_before(remembered, 1);
        lineage
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fork_is_where_the_last_shared_term_ends_first() {
        for (ours, theirs, fork) in [
            ("", "a1..", 0),
            ("a1..", "a1....", 3),
            ("a1....", "a1.. b2...", 3),
            ("a1.. b2.", "a1.. b2... c3", 5),
            ("a1.. b2.", "a1... b2.", 3),
            ("a1..", "b1..", 0),
        ] {
            let ours = Lineage::sketch(ours);
            let theirs = Lineage::sketch(theirs);
            assert_eq!(ours.agrees_until(&theirs), Position(fork));
            assert_eq!(theirs.agrees_until(&ours), Position(fork));
        }
    }

    #[test]
    fn a_rolled_back_writer_forks_within_its_own_epoch() {
        let standby = Lineage::sketch("a1....");
        let restored = Lineage::sketch("a1. a1......");
        assert!(standby.holds_more_of(Some(Epoch(1)), &restored));
        assert!(!standby.holds_more_of(Some(Epoch(2)), &restored));
        assert!(!standby.is_unrelated_to(&restored));
        assert!(standby.is_unrelated_to(&Lineage::sketch("b1")));
    }

    #[test]
    fn epochs_outrank_length() {
        let ranks = ["", "a-.....", "a0", "a0.. a-......", "a0...", "a0 b1"];
        assert!(ranks.map(|sketch| Lineage::sketch(sketch).rank()).is_sorted_by(|a, b| a < b));
    }

    #[test]
    fn epochs_count_only_within_a_generation() {
        let old = Lineage::sketch("a1. b5...");
        let restored = Lineage::sketch("a1. b5. R1.");
        assert!(restored.is_foreign_to(&old) && !restored.is_foreign_to(&Lineage::default()));
        assert!(!restored.is_deposed_by(&old) && !old.holds_more_of(Some(Epoch(5)), &restored));
        assert_eq!(restored.rank(), Rank { epoch: Some(Epoch(1)), position: Position(6) });
        assert_eq!(restored.start_of(Epoch(1)), Some(Position(5)));
        assert!(restored.is_deposed_by(&Lineage::sketch("a1. b5. R1 c2")));
    }

    #[test]
    fn a_forgotten_term_proves_neither_agreement_nor_a_fork() {
        let primary = Lineage::sketch("a1.. a1. | a1..");
        for (standby, proven, possible, is_behind) in [
            ("a1.", 0, 2, true),
            ("a1.. a1.", 0, 5, true),
            // This one has forked, but nothing that the primary remembers shows it.
            ("a1....", 0, 5, true),
            ("a1.....", 0, 5, false),
            ("a1. b2", 0, 3, false),
            ("a1. R1", 0, 3, false),
            ("b1.", 0, 0, false),
            ("a1.. a1. a1", 6, 6, true),
        ] {
            let standby = Lineage::sketch(standby);
            for (one, other) in [(&standby, &primary), (&primary, &standby)] {
                assert_eq!(one.agrees_until(other), Position(proven));
                assert_eq!(one.may_agree_until(other), Position(possible));
            }
            assert_eq!(standby.is_behind(&primary), is_behind);
            assert_eq!(standby.is_prefix_of(&primary), proven > 0);
        }
        let accuses = |sketch| Lineage::sketch(sketch).holds_more_of(Some(Epoch(1)), &primary);
        assert!(!accuses("a1.") && accuses("a1....."));
        assert!(primary.holds_more_of(Some(Epoch(1)), &Lineage::sketch("a1.")));
    }

    #[test]
    fn the_term_of_a_position_that_is_still_needed_is_kept() {
        let oldest_known = |position, least| {
            let mut lineage = Lineage::sketch("a1. a1. a1. a1.");
            lineage.forget_before(Position(position), least);
            (1..=8).find(|&position| lineage.term_at(Position(position)).is_some())
        };
        let oldest = [(0, 1), (4, 1), (5, 1), (8, 3)].map(|(at, least)| oldest_known(at, least));
        assert_eq!(oldest, [1, 3, 5, 3].map(Some));
    }

    #[test]
    fn the_longest_lineage_fits_in_a_message() {
        let lineage = Lineage::sketch(&"a1 ".repeat(TERMS_MAX + 1));
        assert_eq!(lineage.terms.len(), TERMS_MAX);
        assert!(serde_json::to_vec(&lineage).unwrap().len() < 8 << 20);
    }
}
