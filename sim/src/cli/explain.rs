//! `explain`: when a failure was decided.

use std::io::{self, Write};
use std::num::NonZeroU64;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use clap::Args;
use parking_lot::Mutex;
use serde::Serialize;

use super::subject::{ApplicationFlag, Subject};
use super::{Options, write_file};
use crate::interrupt;
use crate::report::{Branch, FailureCurve, Totals, html};
use crate::run::{self, Outcome, Watch};
use crate::scenario::{Span, Step};
use crate::search::{self, Sweep, Symptom};
use crate::story::{TraceFilter, TraceFormat, TraceKind, Tracer, seconds};
use crate::ways::{self, Way};

/// A number that is drawn in the window, such as a step's or a packet's delay, takes effect this much later.
const AFTERMATH: Duration = Duration::from_millis(10);
/// The most events of the window that are printed.
const EVENTS_MAX: usize = 60;
/// The width of a bar that stands for all branches.
const BAR_WIDTH: f64 = 20.0;

#[derive(Args)]
pub(super) struct Explain {
    /// A scenario file, or the seed of a generated scenario
    #[arg(value_name = "FILE|SEED")]
    scenario: Option<PathBuf>,
    /// The seed [default: the file's first, or 0]
    #[arg(long, value_name = "N", required_unless_present = "scenario")]
    seed: Option<u64>,
    /// The way of replicating that a generated seed was explored with [default: standby]
    #[arg(long, value_parser = ways::named)]
    way: Option<&'static dyn Way>,
    #[command(flatten)]
    app: ApplicationFlag,
    /// How many runs branch off at each moment
    #[arg(long, value_name = "N", default_value = "16")]
    branches: NonZeroU64,
    /// Also draw the run and its curve as a web page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

#[derive(Serialize)]
struct ExplainReport<'a> {
    seed: u64,
    #[serde(flatten)]
    totals: &'a Totals,
    branches: &'a [Branch],
    window: Option<Window>,
}

/// The period in which failure became certain.
#[derive(Serialize)]
struct Window {
    from: f64,
    until: f64,
    /// Lines of the trace, as text.
    events: Vec<String>,
}

impl Explain {
    pub fn execute(self, options: &Options) -> Result<bool, String> {
        let subject = self.subject()?;
        let outcome = run::simulated(&subject.scenario, subject.seed);
        let totals = Totals::of(&outcome, subject.command(subject.seed));
        let curve = self.curve(&subject, &outcome, options);
        let window =
            curve.window.clone().filter(|_| !interrupt::is_raised()).map(|window| Window {
                from: window.start.as_secs_f64(),
                until: window.end.as_secs_f64(),
                events: events(&subject, window),
            });
        let mut text = format!("{}{}\n\n{totals}\n", subject.heading(), subject.scenario.story);
        text += &match outcome.is_ok() {
            true => "This run does not fail, so there is nothing to explain.\n".to_owned(),
            false => self.tell(&curve, window.as_ref()),
        };
        let report = ExplainReport {
            seed: subject.seed,
            totals: &totals,
            branches: &curve.branches,
            window,
        };
        options.report(outcome.is_ok(), &text, &report);
        if let Some(path) = &self.html {
            let curve = Some(&curve).filter(|_| !outcome.is_ok());
            write_file(path, &html::page(&subject.title(), &subject.scenario, &outcome, curve))?;
        }
        Ok(outcome.is_ok())
    }

    fn subject(&self) -> Result<Subject, String> {
        let number = |path: &Path| path.to_str()?.parse::<u64>().ok();
        match (self.scenario.as_deref().map(|path| number(path).ok_or(path)), self.seed) {
            (Some(Ok(_)), Some(_)) => Err("the seed is given twice; leave out --seed".to_owned()),
            (Some(Err(_)), _) if self.way.is_some() => {
                Err("a file names its own way; leave out --way".to_owned())
            }
            (Some(Err(file)), seed) => Subject::load(file, seed, &self.app),
            (Some(Ok(seed)), None) => Subject::generate(self.way, seed, &self.app),
            (None, seed) => {
                Subject::generate(self.way, seed.expect("clap asks for one of the two"), &self.app)
            }
        }
    }

    fn curve(&self, subject: &Subject, outcome: &Outcome, options: &Options) -> FailureCurve {
        let Some(violation) = outcome.story.violations.first() else {
            return FailureCurve::default();
        };
        let symptom = Symptom::of(violation);
        let sweep = Sweep::new(0..self.branches.get(), options.jobs());
        search::explain(outcome.elapsed.max(violation.time), |time| {
            let failed = sweep.map(|branch| {
                let mut scenario = subject.scenario.clone();
                scenario.timeline.push(Step::reseed(Span(time), branch));
                symptom.shows(&scenario, subject.seed)
            });
            let share = failed.iter().filter(|it| **it).count() as f64 / failed.len() as f64;
            (!interrupt::is_raised()).then_some(share)
        })
    }

    fn tell(&self, curve: &FailureCurve, window: Option<&Window>) -> String {
        let mut text = format!(
            "From each of these moments, {} runs went on with fresh randomness. This share of them fails in the same way:\n\n",
            self.branches
        );
        for Branch { time, failing } in &curve.branches {
            let bar = "#".repeat((failing * BAR_WIDTH).round() as usize);
            text += format!("{:>9}  {:3.0}%  {bar}", seconds(*time), failing * 100.0).trim_end();
            text += "\n";
        }
        if window.is_some() && curve.branches[0].failing > 0.5 {
            text += "\nMost timings fail from the start, so the scenario's steps matter more than any one moment.\n";
        }
        match window {
            Some(Window { from, until, events }) => {
                text += &format!(
                    "\nFailure became certain between {from:.3}s and {until:.3}s. This happened then, and just after:\n\n"
                );
                text + &events.join("\n") + "\n"
            }
            None if curve.branches.iter().all(|branch| branch.failing == 1.0) => {
                text + "\nNo timing avoids this failure: the scenario's configs and steps decide it. To find which, shrink it with `run FILE --seeds`.\n"
            }
            None => text,
        }
    }
}

/// The trace of the window, with as many kinds of line as fit.
fn events(subject: &Subject, window: Range<Duration>) -> Vec<String> {
    use TraceKind::{Client, Disk, Log, Mark, Peer, Step};
    let kinds = [Step, Mark, Log, Client, Disk, Peer];
    let mut lines = Vec::new();
    for count in (1..=kinds.len()).rev() {
        let times = window.start..=window.end + AFTERMATH;
        let filter = TraceFilter { nodes: Vec::new(), kinds: kinds[..count].to_vec(), times };
        let written = SharedBuffer::default();
        let tracer = Tracer::new(
            subject.scenario.names(),
            filter,
            TraceFormat::Text,
            Box::new(written.clone()),
        );
        run::watched(
            &subject.scenario,
            subject.seed,
            Watch { tracer: Some(tracer.clone()), ..Watch::default() },
        );
        tracer.finish().expect("memory takes any text");
        let fewer =
            Vec::from_iter(String::from_utf8_lossy(&written.0.lock()).lines().map(String::from));
        // A few lines of one more kind may say less than the two ends of many.
        if !fewer.is_empty() || lines.is_empty() {
            lines = fewer;
        }
        if lines.len() <= EVENTS_MAX {
            return lines;
        }
    }
    let left_out = EVENTS_MAX / 2..lines.len() - EVENTS_MAX / 2;
    lines.splice(left_out.clone(), [format!("(and {} more)", left_out.len())]);
    lines
}

#[derive(Clone, Default)]
struct SharedBuffer(Arc<Mutex<Vec<u8>>>);

impl Write for SharedBuffer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
