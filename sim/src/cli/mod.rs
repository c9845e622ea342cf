//! The `understudy-sim` command.

mod cases;
mod explain;
mod explore;
mod rehearse;
mod replay;
mod run;
mod stop;
mod subject;
mod trace;
mod view;

use std::io::Write;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::process::ExitCode;

use clap::{Args, CommandFactory, Parser, Subcommand};
use clap_complete::Shell;
use serde::Serialize;

use crate::interrupt;

/// Runs Understudy through failures, in a deterministic simulator or as real processes.
///
/// The exit status is 0 if every promise held, 1 if one was broken, 2 for bad input, and 130 if the work was
/// interrupted before it found a failure.
#[derive(Parser)]
#[command(name = "understudy-sim", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    options: Options,
}

#[derive(Args)]
struct Options {
    /// Print one JSON object in place of the text
    #[arg(long, global = true)]
    json: bool,
    /// How many seeds to run at once [default: one for each core]
    #[arg(long, global = true, value_name = "N")]
    jobs: Option<NonZeroUsize>,
}

#[derive(Subcommand)]
enum Command {
    /// Run scenario files, and print the story and the verdict
    Run(run::Run),
    /// Generate a scenario from each seed, run it, and shrink those that fail
    Explore(explore::Explore),
    /// Run one generated seed again, with the engine's logs
    Replay(replay::Replay),
    /// Find the moment at which a failing run was decided
    Explain(explain::Explain),
    /// Put your own config files through the usual emergencies, and see what each costs
    Rehearse(rehearse::Rehearse),
    /// Print a script that completes these commands in a shell
    Completions { shell: Shell },
}

#[derive(Serialize)]
struct Verdict<T> {
    ok: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    interrupted: bool,
    #[serde(flatten)]
    object: T,
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let Arguments { command, options } = Arguments::parse();
    interrupt::catch_signals();
    let passed = match command {
        Command::Run(run) => run.execute(&options),
        Command::Explore(explore) => explore.execute(&options),
        Command::Explain(explain) => explain.execute(&options),
        Command::Replay(replay) => replay.execute(&options),
        Command::Rehearse(rehearse) => rehearse.execute(&options),
        Command::Completions { shell } => {
            // Generate into a buffer: the generator panics if its writer fails, as a closed pipe would.
            let mut script = Vec::new();
            clap_complete::generate(
                shell,
                &mut Arguments::command(),
                "understudy-sim",
                &mut script,
            );
            // In a script for bash, the generator spells a name that has a hyphen in two ways.
            let script = String::from_utf8_lossy(&script)
                .replace("understudy__subcmd__sim", "understudy__sim");
            let _closed = std::io::stdout().write_all(script.as_bytes());
            Ok(true)
        }
    };
    match passed {
        Ok(true) if interrupt::is_raised() => ExitCode::from(130),
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(message) => {
            interrupt::say(&format!("error: {message}"));
            ExitCode::from(2)
        }
    }
}

impl Options {
    fn jobs(&self) -> usize {
        self.jobs.or(std::thread::available_parallelism().ok()).map_or(1, NonZeroUsize::get)
    }

    /// Prints the text, or else the object together with the verdict. `ok` says that no failure was found.
    fn report(&self, ok: bool, text: &str, object: &impl Serialize) {
        let interrupted = interrupt::is_raised();
        let note = if interrupted {
            "interrupted; the verdict below covers only the runs until then\n"
        } else {
            ""
        };
        self.print(
            &format!("{note}{text}"),
            &Verdict { ok: ok && !interrupted, interrupted, object },
        );
    }

    fn print(&self, text: &str, object: &impl Serialize) {
        let json = || serde_json::to_string(object).expect("a report is plain data") + "\n";
        let output = if self.json { json() } else { text.to_owned() };
        // A write error is ignored, since a reader such as `head` may have closed the pipe.
        let _closed = std::io::stdout().write_all(output.as_bytes());
    }
}

/// Reads seeds as `--seeds` takes them. `A..B` is from A up to but not including B, `A..` goes on for ever,
/// and `A` is that seed alone.
pub fn seed_range(text: &str) -> Result<Range<u64>, String> {
    let bounds = match text.split_once("..") {
        Some((start, "")) => start.parse().ok().map(|start| start..u64::MAX),
        Some((start, end)) => {
            start.parse().ok().zip(end.parse().ok()).map(|(start, end)| start..end)
        }
        None => text.parse().ok().map(|seed: u64| seed..seed.saturating_add(1)),
    };
    match bounds {
        Some(seeds) if !seeds.is_empty() => Ok(seeds),
        Some(_) => Err("it holds no seed; the end is not included".to_owned()),
        None => Err("write it as A..B, such as 0..1000".to_owned()),
    }
}

fn write_file(path: &std::path::Path, text: &str) -> Result<(), String> {
    let directory = path.parent().map_or(Ok(()), std::fs::create_dir_all);
    let written = directory.and_then(|()| std::fs::write(path, text));
    written.map_err(|error| format!("cannot write {}: {error}", path.display()))
}
