//! Cuts a failing scenario down to a small one that fails in the same way, under as many seeds as it can.
//!
//! A file that fails under one seed only stops failing at the next change to the engine's timing, whether or
//! not the bug is fixed. So a cut is judged on several seeds, and is kept only if it fails about as often.

mod boosts;
mod cuts;

use std::ops::Range;

use super::Trial;
use crate::interrupt;
use crate::scenario::Scenario;

/// The seeds on which the result is rated. Shrinking itself uses none of them, so the rate is not flattered.
pub(crate) const RATED_SEEDS: Range<u64> = 0..20;
const FIRST_FRESH_SEED: u64 = 1000;
/// How many seeds a rate is estimated from.
const SAMPLE: usize = 12;
/// A failure that is rarer than this is followed by the seed that is known to fail.
const RARE: f64 = 0.2;
/// A higher rate than this is not worth a larger scenario, or more runs.
const ENOUGH: f64 = 0.85;
/// The fresh seeds that a cut of a rare failure is tried with.
const RARE_TRIES: usize = 3;
/// The rate is estimated again after this many cuts.
const CUTS_PER_ESTIMATE: usize = 8;

pub(crate) struct Shrunk {
    /// Its `seeds` hold one under which it fails.
    pub scenario: Scenario,
    /// How many of [`RATED_SEEDS`] it fails on. It is `None` after an [`interrupt`].
    pub failing_seeds: Option<usize>,
}

/// `fails` runs a scenario under a seed. It is called at most `budget` times, and then once for each of
/// [`RATED_SEEDS`]. With `keeps_steps`, the timeline stays as it is.
pub(crate) fn shrink(
    failed: Trial,
    keeps_steps: bool,
    budget: usize,
    fails: impl Fn(&Scenario, u64) -> bool,
) -> Shrunk {
    let mut shrinker = Shrinker {
        best: failed.scenario,
        failing_seed: failed.seed,
        rate: 0.0,
        keeps_steps,
        runs: Runs { fails: &fails, budget, next_seed: FIRST_FRESH_SEED },
    };
    shrinker.estimate();
    // Runs of the small scenario are cheap, so it is cut first, and made more likely to fail afterwards.
    shrinker.cut(budget * 2 / 5);
    shrinker.boost();
    shrinker.cut(0);
    let scenario = Scenario { seeds: vec![shrinker.failing_seed], ..shrinker.best };
    let rated = RATED_SEEDS.take_while(|_| !interrupt::is_raised());
    let failing_seeds = rated.filter(|seed| fails(&scenario, *seed)).count();
    Shrunk { scenario, failing_seeds: Some(failing_seeds).filter(|_| !interrupt::is_raised()) }
}

struct Shrinker<'a> {
    best: Scenario,
    failing_seed: u64,
    /// The share of seeds that a cut should still fail on.
    rate: f64,
    keeps_steps: bool,
    runs: Runs<'a>,
}

impl Shrinker<'_> {
    fn estimate(&mut self) {
        let sample = self.runs.sample(&self.best, 0);
        self.rate = self.rate.max(sample.len() as f64 / SAMPLE as f64);
    }

    /// Cuts until no cut is left that holds, or only `reserve` runs are.
    fn cut(&mut self, reserve: usize) {
        let mut cuts = cuts::cuts(&self.best, self.keeps_steps);
        let mut untried = cuts.len();
        let mut next = 0;
        let mut made = 0;
        while untried > 0 && self.runs.left() > reserve {
            next %= cuts.len();
            let Some(seed) = self.judge(&cuts[next]) else {
                next += 1;
                untried -= 1;
                continue;
            };
            self.best = cuts.swap_remove(next);
            self.failing_seed = seed;
            cuts = cuts::cuts(&self.best, self.keeps_steps);
            untried = cuts.len();
            made += 1;
            if made % CUTS_PER_ESTIMATE == 0 && self.rate < ENOUGH {
                self.estimate();
            }
        }
    }

    /// If `cut` fails about as often as the best so far, returns a seed under which it does.
    fn judge(&mut self, cut: &Scenario) -> Option<u64> {
        Scenario::parse(&cut.to_toml()).ok()?;
        if self.rate >= RARE {
            return self.runs.fails_at_rate(cut, self.rate.min(ENOUGH));
        }
        let known = self.runs.run(cut, self.failing_seed)?.then_some(self.failing_seed);
        known.or_else(|| (0..RARE_TRIES).find_map(|_| self.runs.run_fresh(cut).flatten()))
    }

    /// Makes each change that clearly raises the rate.
    fn boost(&mut self) {
        let mut failing = self.runs.sample(&self.best, 0).len();
        for boost in boosts::ALL.iter().filter(|_| !self.keeps_steps) {
            if failing as f64 >= ENOUGH * SAMPLE as f64 {
                break;
            }
            let mut boosted = self.best.clone();
            boost(&mut boosted);
            let text = boosted.to_toml();
            if text == self.best.to_toml() || Scenario::parse(&text).is_err() {
                continue;
            }
            let needed = failing + if failing < 2 { 1 } else { 2 };
            let seeds = self.runs.sample(&boosted, needed);
            if seeds.len() >= needed {
                self.best = boosted;
                self.failing_seed = seeds[0];
                failing = seeds.len();
            }
        }
        self.rate = failing as f64 / SAMPLE as f64;
    }
}

/// Spends the budget.
struct Runs<'a> {
    fails: &'a dyn Fn(&Scenario, u64) -> bool,
    budget: usize,
    /// No seed is used twice, so that a scenario is not fitted to a few.
    next_seed: u64,
}

impl Runs<'_> {
    fn left(&self) -> usize {
        if interrupt::is_raised() { 0 } else { self.budget }
    }

    /// Whether the run fails, or `None` if no run is left.
    fn run(&mut self, scenario: &Scenario, seed: u64) -> Option<bool> {
        self.budget = self.left().checked_sub(1)?;
        Some((self.fails)(scenario, seed))
    }

    /// Like [`Runs::run`] with a fresh seed, which it returns if the run fails.
    fn run_fresh(&mut self, scenario: &Scenario) -> Option<Option<u64>> {
        self.next_seed += 1;
        Some(self.run(scenario, self.next_seed)?.then_some(self.next_seed))
    }

    /// The failing ones among [`SAMPLE`] seeds. It gives up once they cannot be `needed` any more.
    fn sample(&mut self, scenario: &Scenario, needed: usize) -> Vec<u64> {
        let mut failing = Vec::new();
        for left in (1..=SAMPLE).rev() {
            if failing.len() + left >= needed {
                failing.extend(self.run_fresh(scenario).flatten());
            }
        }
        failing
    }

    /// Tells a scenario that fails at `rate` from one that fails at a third of that, by Wald's sequential
    /// test. For the former, it returns a failing seed.
    fn fails_at_rate(&mut self, scenario: &Scenario, rate: f64) -> Option<u64> {
        const ODDS_TO_ACCEPT: f64 = 8.0;
        const ODDS_TO_REJECT: f64 = 0.25;
        let mut odds = 1.0;
        while odds > ODDS_TO_REJECT {
            match self.run_fresh(scenario)? {
                Some(seed) if odds * 3.0 >= ODDS_TO_ACCEPT => return Some(seed),
                Some(_) => odds *= 3.0,
                None => odds *= (1.0 - rate) / (1.0 - rate / 3.0),
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rng::{Recipe, Rng};
    use crate::scenario::{Action, Span, Start, Step};
    use crate::ways::{self, standby::Standby};

    fn pauses_b(scenario: &Scenario) -> bool {
        let pauses = |step: &Step| {
            step.action == Action::Pause {}
                && step.on == ["b"]
                && matches!(step.start, Start::At(_))
        };
        scenario.workload.writers > 0
            && scenario.nodes.contains_key("a")
            && scenario.timeline.iter().any(pauses)
    }

    fn shrink_large(fails: impl Fn(&Scenario, u64) -> bool) -> Shrunk {
        let is_large = |scenario: &Scenario| {
            scenario.nodes.len() > 3
                && scenario.timeline.len() > 10
                && !scenario.small_bounds.is_empty()
        };
        let mut generated = (0..).map(|seed| ways::generate(&Standby, &Recipe::new(seed)));
        let scenario = generated.find(|scenario| is_large(scenario) && pauses_b(scenario)).unwrap();
        let seed = (0..).find(|seed| fails(&scenario, *seed)).unwrap();
        let shrunk = shrink(Trial { scenario, seed }, false, 1000, &fails);
        assert!(fails(&shrunk.scenario, shrunk.scenario.seeds[0]));
        shrunk
    }

    #[test]
    fn all_that_the_failure_does_not_need_is_cut() {
        let Shrunk { scenario: small, failing_seeds } =
            shrink_large(|scenario, seed| seed % 2 == 1 && pauses_b(scenario));
        assert_eq!((small.nodes.len(), small.timeline.len(), small.workload.writers), (2, 1, 1));
        assert!(matches!(small.timeline[0].start, Start::At(time) if time < Span::millis(1000)));
        assert!(small.every_node.is_empty() && small.small_bounds.is_empty());
        assert_eq!(failing_seeds, Some(10));
    }

    #[test]
    fn a_rare_failure_gets_the_load_that_makes_it_common() {
        let shrunk = shrink_large(|scenario, seed| {
            let percent = 5000 / scenario.workload.rest.0.as_millis() as usize;
            pauses_b(scenario) && Rng::new(seed, "test").percent(percent)
        });
        assert_eq!(shrunk.scenario.timeline.len(), 1);
        assert!(shrunk.failing_seeds > Some(10), "{:?}", shrunk.failing_seeds);
    }
}
