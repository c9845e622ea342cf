//! `explore`: a generated scenario for each seed.

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::PathBuf;
use std::time::Instant;

use clap::Args;
use serde::Serialize;

use super::run::replay_command;
use super::{Options, seed_range, write_file};
use crate::report::{Failure, Totals, html};
use crate::run;
use crate::scenario::{Scenario, Span};
use crate::shrink::shrink;
use crate::story::Violation;
use crate::sweep::Sweep;
use crate::ways::{self, Way};

const REPEATS: &str = "a seed repeats exactly";
/// One seed in this many is run twice. It is prime, so that every shard and way gets its share.
const REPEAT_EVERY: u64 = 23;

#[derive(Args)]
pub(super) struct Explore {
    /// From A up to but not including B; with --for, B may be left out
    #[arg(long, value_name = "A..B", value_parser = seed_range)]
    seeds: Range<u64>,
    /// The way of replicating [default: each in turn]
    #[arg(long, value_parser = ways::named)]
    way: Option<&'static dyn Way>,
    /// Take only the Ith of N equal shares of the seeds, counting from 1
    #[arg(long, value_name = "I/N", value_parser = shard, default_value = "1/1")]
    shard: (u64, usize),
    /// Begin no seed after this much real time, such as 10m
    #[arg(long = "for", value_name = "TIME")]
    time_limit: Option<Span>,
    /// Where shrunk scenarios go
    #[arg(long, value_name = "DIR", default_value = "target/failures")]
    failures: PathBuf,
    /// The most runs to spend on shrinking each kind of failure
    #[arg(long, value_name = "N", default_value_t = 500)]
    shrink_runs: usize,
    /// Fail if no seed has reached some mark on the way's paths
    #[arg(long)]
    require_marks: bool,
    /// Draw the first failure, or else the first seed, as a web page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

#[derive(Serialize)]
struct ExploreReport<'a> {
    ok: bool,
    #[serde(flatten)]
    totals: &'a Totals,
    marks_missed: &'a [String],
}

impl Explore {
    pub fn execute(self, options: &Options) -> Result<bool, String> {
        let (index, stride) = self.shard;
        let seeds = self.seeds.start.saturating_add(index - 1)..self.seeds.end;
        if seeds.end == u64::MAX && self.time_limit.is_none() {
            return Err("--seeds has no end; give one, or a time with --for".to_owned());
        }
        let time_limit = self.time_limit.map(|limit| limit.0);
        let sweep = Sweep { seeds, stride, jobs: options.jobs(), time_limit };
        let began = Instant::now();
        let each = sweep.map(|seed| self.explore(seed));
        let mut totals = each.into_iter().fold(Totals::default(), Totals::add);
        let secs = began.elapsed().as_secs_f64();

        // Failures of the same promise mostly come from one bug, so only the first failure of each is
        // shrunk.
        let mut shrunk = BTreeSet::from([REPEATS]);
        for failure in totals.failures.iter_mut().filter(|_| self.shrink_runs > 0) {
            if shrunk.insert(failure.violation.promise) {
                failure.shrunk = Some(self.shrink(failure)?.display().to_string());
            }
        }
        if let Some(path) = &self.html {
            let seed = totals.failures.first().map_or(sweep.seeds.start, |failure| failure.seed);
            let scenario = self.scenario(seed);
            let outcome = run::simulated(&scenario, seed, false);
            write_file(path, &html::page(scenario.way, &scenario, &outcome, None))?;
        }

        let expected = self.ways().iter().flat_map(|way| ways::expected_marks(*way));
        let missed: BTreeSet<_> = expected.filter(|mark| !totals.marks.contains(mark)).collect();
        let missed: Vec<String> = missed.iter().map(|mark| format!("{mark:?}")).collect();
        let excuses = totals.excuses.iter().map(|(excuse, count)| format!("{excuse:?} {count}"));
        let excuses: Vec<String> = excuses.collect();
        let text = format!(
            "{totals}{:.1} seeds and {:.0} simulated seconds a second\nexcuses: {}\nmarks missed: {}\n",
            totals.seeds as f64 / secs,
            totals.elapsed.as_secs_f64() / secs,
            if excuses.is_empty() { "none".to_owned() } else { excuses.join(", ") },
            if missed.is_empty() { "none".to_owned() } else { missed.join(", ") }
        );
        let ok = totals.failures.is_empty() && (missed.is_empty() || !self.require_marks);
        options.print(&text, &ExploreReport { ok, totals: &totals, marks_missed: &missed });
        Ok(ok)
    }

    fn ways(&self) -> &[&'static dyn Way] {
        if self.way.is_some() { self.way.as_slice() } else { ways::ALL }
    }

    fn scenario(&self, seed: u64) -> Scenario {
        ways::generate(self.ways()[(seed % self.ways().len() as u64) as usize], seed)
    }

    fn explore(&self, seed: u64) -> Totals {
        let scenario = self.scenario(seed);
        let mut outcome = run::simulated(&scenario, seed, false);
        if seed.is_multiple_of(REPEAT_EVERY)
            && outcome.is_ok()
            && run::simulated(&scenario, seed, false).trace_hash != outcome.trace_hash
        {
            let evidence = "a second run had another trace hash".to_owned();
            let time = outcome.elapsed;
            outcome.story.violations.push(Violation::new(REPEATS, evidence, time));
        }
        Totals::of(&outcome, replay_command(scenario.way, seed))
    }

    fn shrink(&self, failure: &Failure) -> Result<PathBuf, String> {
        let Failure { seed, violation: Violation { promise, .. }, replay, .. } = failure;
        eprintln!("shrinking seed {seed} (`{replay}`), which breaks: {promise}");
        let budget = if *promise == run::ENDS { 0 } else { self.shrink_runs };
        let mut small = shrink(self.scenario(*seed), *seed, budget, |scenario, seed| {
            let violations = run::simulated(scenario, seed, false).story.violations;
            violations.first().is_some_and(|broken| broken.promise == *promise)
        });
        small.story = format!("Shrunk from a generated run that broke this promise: {promise}.");
        let path = self.failures.join(format!("{}-{seed}.toml", small.way));
        write_file(&path, &small.to_toml()).map(|()| path)
    }
}

fn shard(text: &str) -> Result<(u64, usize), String> {
    let parts =
        text.split_once('/').and_then(|(index, of)| index.parse().ok().zip(of.parse().ok()));
    let is_valid = |(index, of): &(u64, usize)| (1..=*of as u64).contains(index);
    parts
        .filter(is_valid)
        .ok_or_else(|| "write it as I/N with I from 1 to N, such as 2/4".to_owned())
}
