//! What a run has reached.

use std::collections::{BTreeMap, BTreeSet};

use understudy::marks::Mark;

use crate::run::Outcome;
use crate::search::Trial;
use crate::story::EventKind;

/// A mark, with the role of the node that passed it and the kinds of fault in force.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Situation {
    pub mark: Mark,
    is_primary: bool,
    /// Each kind, and whether it is on that node.
    faults: BTreeSet<(String, bool)>,
}

impl Situation {
    /// The situations of a run while its clients worked. A run that fails has none, since its variations would
    /// only find the same bug again.
    pub fn all_in(trial: &Trial, outcome: &Outcome) -> BTreeSet<Situation> {
        let story = &outcome.story;
        let mut situations = BTreeSet::new();
        let mut in_force = BTreeMap::new();
        let mut events = story.events.iter().peekable();
        let hits = story.hits();
        for hit in hits.filter(|hit| outcome.is_ok() && hit.time < story.clients_stopped) {
            while let Some(event) = events.next_if(|event| event.time <= hit.time) {
                match event.what {
                    EventKind::Fault { step, .. }
                        if trial.scenario.step(step).action.can_last() =>
                    {
                        in_force.insert((step, event.node), &trial.scenario.step(step).action);
                    }
                    EventKind::Mended { step } => drop(in_force.remove(&(step, event.node))),
                    EventKind::Started => in_force.retain(|(_, node), action| {
                        *node != event.node || !action.leaves_node_down()
                    }),
                    _ => {}
                }
            }
            let faults =
                in_force.iter().map(|((_, node), action)| (action.name(), *node == hit.node));
            let is_primary = story.was_primary(hit.node, hit.time);
            situations.insert(Situation { mark: hit.mark, is_primary, faults: faults.collect() });
        }
        situations
    }
}
