//! What `run` and `explore` do with many runs: name each failure as it is found, shrink the failures, and
//! write a report for a CI system.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use clap::Args;
use quick_junit::{NonSuccessKind, Report, TestCase, TestCaseStatus, TestSuite};

use super::write_file;
use crate::interrupt;
use crate::report::{Failure, Totals};
use crate::run::Outcome;
use crate::scenario::Scenario;
use crate::search::{RATED_SEEDS, Shrunk, Sweeping, Symptom, Trial, shrink};
use crate::world::ENDS;

pub(super) const REPEATS: &str = "a seed repeats exactly";

/// One run among many.
pub(super) struct Case {
    /// The file or the way that the run belongs to.
    pub suite: String,
    /// The seed of the sweep. A guided exploration may run its scenario with another.
    pub number: u64,
    pub totals: Totals,
    /// The scenario, if it failed.
    failed: Option<Box<Scenario>>,
}

impl Case {
    /// Returns `None` for a run that was interrupted. `replay` is the command that repeats the run.
    pub fn new(
        suite: &str,
        number: u64,
        scenario: &Scenario,
        outcome: &Outcome,
        replay: String,
    ) -> Option<Case> {
        outcome.is_judged.then(|| Case {
            suite: suite.to_owned(),
            number,
            totals: Totals::of(outcome, replay),
            failed: (!outcome.is_ok()).then(|| Box::new(scenario.clone())),
        })
    }

    pub fn failure(&self) -> Option<&Failure> {
        self.totals.failures.first()
    }

    pub fn failed_trial(&self) -> Option<Trial> {
        Some(Trial { scenario: *self.failed.clone()?, seed: self.failure()?.seed })
    }

    /// Names the failure at once, so that it is known however the sweep ends.
    pub fn announce(&self, sweeping: &Sweeping) {
        if let Some(Failure { seed, violation, replay, .. }) = self.failure() {
            sweeping.say(&format!(
                "seed {seed} fails: {}; replay it with `{replay}`",
                violation.promise
            ));
        }
    }
}

#[derive(Args)]
pub(super) struct Aftermath {
    /// Where shrunk scenarios go
    #[arg(long, value_name = "DIR", default_value = "target/failures")]
    pub failures: PathBuf,
    /// The most runs to spend on shrinking each kind of failure
    #[arg(long, value_name = "N", default_value_t = 500)]
    shrink_runs: usize,
    /// Also write a JUnit report, with a test for each seed
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
}

impl Aftermath {
    /// Shrinks the first failure of each kind. The others of that kind mostly come from the same bug.
    pub fn shrink(&self, cases: &mut [Case]) -> Result<(), String> {
        let mut seen = BTreeSet::new();
        for case in cases.iter_mut().take_while(|_| self.shrink_runs > 0 && !interrupt::is_raised())
        {
            let Some(trial) = case.failed_trial() else { continue };
            let name = Path::new(&case.suite).file_stem().unwrap_or_default().to_string_lossy();
            let path = self.failures.join(format!("{name}-{}.toml", case.number));
            let failure = &mut case.totals.failures[0];
            let symptom = Symptom::of(&failure.violation);
            // Each run of a scenario that does not end takes long.
            if [REPEATS, ENDS].contains(&symptom.promise) || !seen.insert(symptom.clone()) {
                continue;
            }
            interrupt::say(&format!(
                "shrinking `{}`, which breaks: {}",
                failure.replay, symptom.promise
            ));
            let keeps_steps = symptom.is_an_omission(&trial.scenario, trial.seed);
            let fails = |scenario: &Scenario, seed| symptom.shows_first(scenario, seed);
            let Shrunk { mut scenario, failing_seeds } =
                shrink(trial, keeps_steps, self.shrink_runs, fails);
            scenario.story =
                format!("Shrunk from a run that broke this promise: {}.", symptom.promise);
            write_file(&path, &scenario.to_toml())?;
            failure.shrunk = Some(path.display().to_string());
            failure.shrunk_failing =
                failing_seeds.map(|count| count as f64 / RATED_SEEDS.count() as f64);
        }
        Ok(())
    }

    pub fn write_junit(&self, cases: &[Case]) -> Result<(), String> {
        let Some(path) = &self.junit else { return Ok(()) };
        let mut report = Report::new("understudy-sim");
        let mut names = Vec::from_iter(cases.iter().map(|case| &case.suite));
        names.sort();
        names.dedup();
        for name in names {
            let mut suite = TestSuite::new(name);
            suite.add_test_cases(cases.iter().filter(|case| case.suite == *name).map(test_case));
            report.add_test_suite(suite);
        }
        write_file(path, &report.to_string().expect("a report is plain text"))
    }
}

fn test_case(case: &Case) -> TestCase {
    let mut status = TestCaseStatus::success();
    if let Some(failure) = case.failure() {
        status = TestCaseStatus::non_success(NonSuccessKind::Failure);
        status.set_message(failure.violation.promise).set_description(failure.to_string());
    }
    let mut test = TestCase::new(format!("{} seed {}", case.suite, case.number), status);
    test.set_classname(&case.suite);
    test
}

pub(super) fn add_up(cases: impl IntoIterator<Item = Case>) -> Totals {
    cases.into_iter().map(|case| case.totals).fold(Totals::default(), Totals::add)
}
