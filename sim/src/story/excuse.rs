//! The exceptions that the manual makes to its promises. A checker lets a violation pass only by naming one
//! of them. Each use is counted, so that an exception which covers too much stands out over many seeds.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::Serialize;

/// An exception to a promise. `docs/simulator.md` says when each applies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Excuse {
    EveryCopyLost,
    PromotionWarned,
    PromotionUnanswered,
    RivalOutOfReach,
    ToldToGoOnAlone,
    PolicyWeakened,
    StandbyRestored,
    VoterRestored,
    PromiseForgotten,
    PrimaryForgotItsSuccessor,
    SecondBootstrapPrimary,
    TwoMajorities,
    TakenBackWithTheDisk,
    TakenBackAtAFork,
    SetAsideRemoved,
}

/// How often each excuse was used in one run. Clones share the counts.
#[derive(Clone, Debug, Default)]
pub(crate) struct Excuses(Arc<Mutex<BTreeMap<Excuse, usize>>>);

impl Excuses {
    /// Counts the excuse, if there is one, and returns whether there is.
    pub fn grant(&self, excuse: Option<Excuse>) -> bool {
        excuse.inspect(|excuse| *self.0.lock().entry(*excuse).or_default() += 1).is_some()
    }

    pub fn counts(&self) -> BTreeMap<Excuse, usize> {
        self.0.lock().clone()
    }
}
