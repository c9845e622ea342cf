//! Whether two runs fail in the same way.

use crate::run;
use crate::scenario::Scenario;
use crate::stage::AS_SCRIPTED;
use crate::story::Violation;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Symptom {
    pub promise: &'static str,
    /// One promise stands for all that a scenario expects, so its failures are told apart by their evidence.
    /// This is that evidence without its numbers.
    wording: Option<String>,
    /// The name of the application's `never` query, if that is what failed.
    rule: Option<String>,
}

impl Symptom {
    pub fn of(violation: &Violation) -> Symptom {
        let wording = (violation.promise == AS_SCRIPTED)
            .then(|| violation.evidence.replace(|letter: char| letter.is_ascii_digit(), ""));
        Symptom { promise: violation.promise, wording, rule: violation.rule().map(String::from) }
    }

    /// Whether the scenario fails in this way under `seed`, whatever else it breaks.
    pub fn shows(&self, scenario: &Scenario, seed: u64) -> bool {
        let violations = run::simulated(scenario, seed).story.violations;
        violations.iter().any(|violation| Symptom::of(violation) == *self)
    }

    /// Whether this is the first thing to go wrong. A cut that makes a scenario fail earlier for another reason
    /// would leave a file that still fails once the bug is fixed.
    pub fn shows_first(&self, scenario: &Scenario, seed: u64) -> bool {
        let violations = run::simulated(scenario, seed).story.violations;
        violations.first().is_some_and(|violation| Symptom::of(violation) == *self)
    }

    /// Whether the failure is that something which the scenario expects did not happen, such as a change of
    /// roles. It then fails without any of its steps too, so cutting steps would show nothing.
    pub fn is_an_omission(&self, scenario: &Scenario, seed: u64) -> bool {
        self.wording.is_some()
            && self.shows(&Scenario { timeline: Vec::new(), ..scenario.clone() }, seed)
    }
}
