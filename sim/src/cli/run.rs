//! `run`: scenario files, under one seed or many.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::ops::Range;
use std::path::{Path, PathBuf};

use clap::Args;
use serde::Serialize;
use walkdir::WalkDir;

use super::cases::{Aftermath, Case, add_up};
use super::subject::{ApplicationFlag, Subject};
use super::view::{View, Worst};
use super::{Options, seed_range};
use crate::interrupt;
use crate::report::{Totals, shell_word};
use crate::run::{self, Outcome, Watch};
use crate::scenario::{Scenario, Span, read_text};
use crate::search::{Sweep, Sweeping};
use crate::story::seconds;
use crate::world::real::{self, Binaries, Exec};

#[derive(Args)]
pub(super) struct Run {
    /// Scenarios, as `docs/scenarios.md` describes them, or folders of them
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The seed [default: the file's first, or 0]
    #[arg(long, value_name = "N", conflicts_with = "seeds")]
    seed: Option<u64>,
    /// Run each of these seeds, tell the story of the first that fails or else of the worst, and shrink it
    #[arg(long, value_name = "A..B", value_parser = seed_range, conflicts_with = "stop_at")]
    seeds: Option<Range<u64>>,
    /// Run real processes on loopback in place of simulated ones
    #[arg(long, conflicts_with_all = ["seeds", "stop_at"])]
    real: bool,
    /// The server that --real runs, or that one node runs until its `upgrade` step; may be repeated
    /// [default: `understudy` beside this program]
    #[arg(long, value_name = "[NODE=]FILE", requires = "real")]
    binary: Vec<String>,
    /// Run this shell command while the timeline plays, with the nodes' addresses in its environment
    #[arg(long, value_name = "COMMAND", requires = "real")]
    exec: Option<String>,
    /// Fail unless the command has ended this long after the timeline [default: stop it after 5s]
    #[arg(long, value_name = "TIME", requires = "exec")]
    exec_wait: Option<Span>,
    /// Print the engine's logs to standard error
    #[arg(long, conflicts_with = "seeds")]
    logs: bool,
    #[command(flatten)]
    app: ApplicationFlag,
    #[command(flatten)]
    view: View,
    #[command(flatten)]
    aftermath: Aftermath,
}

#[derive(Serialize)]
struct BatchReport<'a> {
    #[serde(flatten)]
    totals: &'a Totals,
    files: Vec<FileReport>,
}

#[derive(Serialize)]
struct FileReport {
    file: String,
    ok: bool,
    worst_seed: u64,
}

impl Run {
    pub fn execute(self, options: &Options) -> Result<bool, String> {
        if self.seeds.as_ref().is_some_and(|seeds| seeds.end == u64::MAX) {
            return Err("--seeds has no end; write it as A..B, such as 0..1000".to_owned());
        }
        // Every file is read and checked before the first is played.
        let mut subjects = Vec::new();
        for path in &self.files {
            for file in scenario_files(path)? {
                let subject = Subject::load(&file, self.seed, &self.app)?;
                if self.real {
                    real::check_steps(&subject.scenario)
                        .map_err(|why| format!("{}: {why}", file.display()))?;
                }
                subjects.push(subject);
            }
        }
        match (subjects.len(), self.view.given_flag()) {
            (1, _) => self.run_one(subjects.remove(0), options),
            (count, Some(flag)) => Err(format!("{flag} shows one scenario, and there are {count}")),
            (_, None) => self.run_several(&subjects, options),
        }
    }

    fn run_one(&self, mut subject: Subject, options: &Options) -> Result<bool, String> {
        if self.real {
            self.view.trace.check_real()?;
        }
        let watch = self.view.watch(&subject, self.logs, options)?;
        let Some(seeds) = self.seeds.clone() else {
            let (outcome, replay) = self.play(&subject, subject.seed, watch)?;
            let case = Case::new(
                &subject.name(),
                subject.seed,
                &subject.scenario,
                &outcome,
                replay.clone(),
            );
            let ok =
                self.view.tell(&subject, &outcome, &Totals::of(&outcome, replay), None, options)?;
            return self.aftermath.write_junit(case.as_slice()).map(|()| ok);
        };
        let mut cases = self.sweep(&subject, seeds, options)?;
        let worst = worst(&cases);
        let first_failure = cases.iter().find_map(|case| Some(case.failure()?.seed));
        subject.seed = first_failure.or(worst.as_ref().map(|it| it.seed)).unwrap_or(subject.seed);
        let outcome = run::watched(&subject.scenario, subject.seed, watch);
        let aftermath = self.aftermath.shrink(&mut cases).and(self.aftermath.write_junit(&cases));
        self.view
            .tell(&subject, &outcome, &add_up(cases), worst, options)
            .and_then(|ok| aftermath.map(|()| ok))
    }

    fn run_several(&self, subjects: &[Subject], options: &Options) -> Result<bool, String> {
        let mut each = match &self.seeds {
            Some(seeds) => {
                let sweeps =
                    subjects.iter().map(|subject| self.sweep(subject, seeds.clone(), options));
                sweeps.collect::<Result<Vec<_>, _>>()?
            }
            None => self.play_each_once(subjects, options)?,
        };
        let mut aftermath = Ok(());
        let mut files = Vec::new();
        let mut text = String::new();
        for cases in &mut each {
            let Some(worst) = worst(cases) else { continue };
            if self.seeds.is_some() {
                aftermath = aftermath.and(self.aftermath.shrink(cases));
            }
            let ok = cases.iter().all(|case| case.failure().is_none());
            text += &format!("{:6}  {}\n", if ok { "ok" } else { "FAILED" }, cases[0].suite);
            files.push(FileReport { file: cases[0].suite.clone(), ok, worst_seed: worst.seed });
        }
        let cases = Vec::from_iter(each.into_iter().flatten());
        let aftermath = aftermath.and(self.aftermath.write_junit(&cases));
        let totals = add_up(cases);
        let ok = totals.failures.is_empty();
        options.report(ok, &format!("{text}\n{totals}"), &BatchReport { totals: &totals, files });
        aftermath.map(|()| ok)
    }

    fn sweep(
        &self,
        subject: &Subject,
        seeds: Range<u64>,
        options: &Options,
    ) -> Result<Vec<Case>, String> {
        let sweep = Sweep::new(seeds, options.jobs());
        let sweeping = sweep.begin();
        let cases = sweeping.map(sweeping.seeds(), |seed| self.case(subject, seed, &sweeping));
        cases.into_iter().filter_map(Result::transpose).collect()
    }

    /// Returns a list for each file, which is empty if its run was interrupted.
    fn play_each_once(
        &self,
        subjects: &[Subject],
        options: &Options,
    ) -> Result<Vec<Vec<Case>>, String> {
        // Real processes need the machine to themselves, and the logs of two runs would mix.
        let jobs = if self.real || self.logs { 1 } else { options.jobs() };
        let sweep = Sweep::new(0..subjects.len() as u64, jobs);
        let sweeping = sweep.begin();
        let cases =
            sweeping.map(subjects.iter(), |subject| self.case(subject, subject.seed, &sweeping));
        cases.into_iter().map(|case| case.map(Vec::from_iter)).collect()
    }

    /// Plays one run of a sweep, and names it at once if it fails.
    fn case(
        &self,
        subject: &Subject,
        seed: u64,
        sweeping: &Sweeping,
    ) -> Result<Option<Case>, String> {
        let watch = Watch { prints_logs: self.logs, ..Watch::default() };
        let (outcome, replay) = self.play(subject, seed, watch)?;
        let case = Case::new(&subject.name(), seed, &subject.scenario, &outcome, replay);
        Ok(case.inspect(|case| case.announce(sweeping)))
    }

    /// Returns the outcome, and the command that repeats the run.
    fn play(
        &self,
        subject: &Subject,
        seed: u64,
        watch: Watch,
    ) -> Result<(Outcome, String), String> {
        let scenario = &subject.scenario;
        if !self.real {
            return Ok((run::watched(scenario, seed, watch), subject.command(seed)));
        }
        if !scenario.expect.marks.is_empty() {
            interrupt::say(
                "note: real processes do not show their marks, so expect.marks is not checked",
            );
        }
        let binaries = Binaries::new(scenario, &self.binary)?;
        let mut replay = subject.command(seed) + " --real";
        replay.extend(self.exec.iter().map(|it| format!(" --exec {}", shell_word(it.as_ref()))));
        replay.extend(self.exec_wait.map(|wait| format!(" --exec-wait {wait}")));
        let exec = self.exec.clone().map(|command| Exec { command, wait: self.exec_wait });
        Ok((run::real(scenario, seed, &binaries, exec, watch)?, replay))
    }
}

/// The file itself, or the `.toml` files in the folder and below it. Those leave out applications, and
/// the configs that a scenario names.
fn scenario_files(path: &Path) -> Result<Vec<PathBuf>, String> {
    if !path.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    let is_shown = |entry: &walkdir::DirEntry| {
        entry.depth() == 0 || !entry.file_name().as_encoded_bytes().starts_with(b".")
    };
    let mut files = Vec::new();
    for entry in WalkDir::new(path).sort_by_file_name().into_iter().filter_entry(is_shown) {
        let file = entry.map_err(|error| error.to_string())?.into_path();
        files.extend(
            Some(file)
                .filter(|file| file.extension().is_some_and(|it| it.eq_ignore_ascii_case("toml"))),
        );
    }
    let named = files.iter().flat_map(|file| Scenario::files_named_in(file));
    let named = BTreeSet::from_iter(named.flat_map(|file| file.canonicalize()));
    files.retain(|file| {
        !is_application(file) && !file.canonicalize().is_ok_and(|it| named.contains(&it))
    });
    match files.is_empty() {
        true => Err(format!("{} holds no scenario; their names end in .toml", path.display())),
        false => Ok(files),
    }
}

fn is_application(file: &Path) -> bool {
    let table = read_text(file).ok().and_then(|text| text.parse::<toml::Table>().ok());
    table.is_some_and(|keys| keys.contains_key("database") && !keys.contains_key("way"))
}

fn worst(cases: &[Case]) -> Option<Worst> {
    let cost = |case: &&Case| (case.totals.cost(), Reverse(case.number));
    let Case { number: seed, totals, .. } = cases.iter().max_by_key(cost)?;
    let text = format!(
        "worst seed: {seed}, which lost {} of {} acknowledged writes and took none for {}\n",
        totals.lost_acked_writes,
        totals.acked_writes,
        seconds(totals.time_without_writes)
    );
    Some(Worst { seed: *seed, text })
}
