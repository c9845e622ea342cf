//! What `run` and `replay` show of one run.

use std::path::PathBuf;

use clap::Args;
use serde::Serialize;

use super::stop::{Stop, StopReport};
use super::subject::Subject;
use super::trace::TraceArguments;
use super::{Options, write_file};
use crate::report::{Query, Totals, html, text};
use crate::run::{Outcome, Watch};
use crate::story::seconds;

#[derive(Args)]
pub(super) struct View {
    /// Also draw the run as a web page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    #[command(flatten)]
    stop: Stop,
    #[command(flatten)]
    pub trace: TraceArguments,
}

#[derive(Serialize)]
struct RunReport<'a> {
    way: &'a str,
    story: &'a str,
    /// The seed whose events are printed.
    seed: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    worst_seed: Option<u64>,
    #[serde(flatten)]
    totals: &'a Totals,
    queries: Vec<Query<'a>>,
    /// Counted from 1.
    skipped_steps: Vec<usize>,
    #[serde(flatten)]
    stop: &'a StopReport,
}

/// The seed of a sweep that cost most, and a line that says so.
pub(super) struct Worst {
    pub seed: u64,
    pub text: String,
}

impl View {
    /// The first of its flags that is given.
    pub fn given_flag(&self) -> Option<&'static str> {
        let flags = [
            ("--html", self.html.is_some()),
            ("--stop-at", self.stop.stop_at.is_some()),
            ("--trace", self.trace.is_given()),
        ];
        flags.into_iter().find_map(|(flag, is_given)| is_given.then_some(flag))
    }

    pub fn watch(
        &self,
        subject: &Subject,
        prints_logs: bool,
        options: &Options,
    ) -> Result<Watch, String> {
        let inspection = self.stop.inspection(&subject.scenario)?;
        let tracer = self.trace.open(&subject.scenario, options.json)?;
        Ok(Watch { prints_logs, inspection, tracer })
    }

    /// Prints the run's events, and `totals`, which may be those of a whole sweep.
    pub fn tell(
        &self,
        subject: &Subject,
        outcome: &Outcome,
        totals: &Totals,
        worst: Option<Worst>,
        options: &Options,
    ) -> Result<bool, String> {
        let Subject { scenario, seed, .. } = subject;
        let traced = self.trace.finish();
        let stop = self.stop.conclude(scenario, outcome)?;
        let mut told = subject.heading() + &text::story(scenario, outcome) + "\n";
        for violation in outcome.story.violations.iter().skip(1) {
            told += &format!("also broken\n{violation}\n");
        }
        told += &stop.text;
        told.extend(worst.as_ref().map(|worst| &*worst.text));
        if outcome.is_judged || worst.is_some() {
            told += &totals.to_string();
        } else {
            told.extend(totals.failures.iter().map(|failure| format!("{failure}\n")));
            told +=
                &format!("stopped at {}; the checkers have not run\n", seconds(outcome.elapsed));
        }
        let ok = totals.failures.is_empty();
        let worst_seed = worst.map(|worst| worst.seed);
        let report = RunReport {
            way: scenario.way,
            story: &scenario.story,
            seed: *seed,
            worst_seed,
            totals,
            queries: Query::all_in(outcome),
            skipped_steps: outcome.story.skipped_steps.iter().map(|index| index + 1).collect(),
            stop: &stop,
        };
        options.report(ok, &told, &report);
        if let Some(path) = &self.html {
            write_file(path, &html::page(&subject.title(), scenario, outcome, None))?;
        }
        traced.map(|()| ok)
    }
}
