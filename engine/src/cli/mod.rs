//! The command line. It never runs in the simulator, so it may use the machine directly, without `host`.

#![allow(clippy::disallowed_methods, clippy::disallowed_types)]

mod alone;
mod backup;
mod check;
mod demo;
mod directories;
mod environment;
mod failover;
mod import;
mod log;
mod progress;
mod restore;
mod serve;
mod set_aside;
mod status;
mod target;
mod verify;

use std::error::Error;
use std::io::{self, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use clap_complete::Shell;
use tokio::runtime::Runtime;
use tokio::signal::unix::{SignalKind, signal};
use tracing_appender::non_blocking::{ErrorCounter, NonBlockingBuilder, WorkerGuard};

use crate::config::{LogFormat, LogLevel};

pub use import::rewrite as rewrite_for_import;

/// A replicated SQL server whose failovers can be rehearsed.
#[derive(Parser)]
#[command(name = "understudy", version)]
enum Command {
    /// Run a server. With no config it is a single server on 127.0.0.1:3306.
    Serve(serve::Arguments),
    /// Find the mistakes in a config, its secrets and its certificates, without starting.
    CheckConfig(check::Arguments),
    /// Draw every node that can be found from one, and fail if something needs attention.
    Status(status::Arguments),
    /// Move the primary's role to a standby. It is safe to run again after an interruption.
    Failover(failover::Arguments),
    /// Let a primary acknowledge writes without its quorum, until the standbys have caught up. First make
    /// sure that no other server was promoted.
    GoOnAlone(alone::Arguments),
    /// List the transactions that a node has set aside, or print them as statements.
    SetAside(set_aside::Arguments),
    /// Compare the contents of nodes while writes go on.
    Verify(verify::Arguments),
    /// Copy a running node into a directory, or add what is new to an earlier backup.
    Backup(backup::Arguments),
    /// Make a data directory from a backup, up to a position or a time.
    Restore(restore::Arguments),
    /// Print the records of a log, one JSON object a line.
    Log(log::Arguments),
    /// Make a database from an SQLite file.
    Import(import::Arguments),
    /// Start a primary and a standby, show a failover, and keep both serving.
    Demo(demo::Arguments),
    /// Print a script that completes these commands in a shell.
    Completions { shell: Shell },
}

type Outcome<T = ()> = Result<T, Box<dyn Error + Send + Sync>>;

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    // A broken invariant must stop the process, and not just the task that found it.
    let report_panic = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report_panic(panic);
        std::process::abort();
    }));
    crate::configure_sqlite();
    let outcome = match Command::parse() {
        Command::Serve(arguments) => serve::run(arguments),
        Command::CheckConfig(arguments) => check::run(arguments),
        Command::Status(arguments) => status::run(arguments),
        Command::Failover(arguments) => failover::run(arguments),
        Command::GoOnAlone(arguments) => alone::run(arguments),
        Command::SetAside(arguments) => set_aside::run(arguments),
        Command::Verify(arguments) => verify::run(arguments),
        Command::Backup(arguments) => backup::run(arguments),
        Command::Restore(arguments) => restore::run(arguments),
        Command::Log(arguments) => log::run(arguments),
        Command::Import(arguments) => import::run(arguments),
        Command::Demo(arguments) => demo::run(arguments),
        Command::Completions { shell } => print_completions(shell),
    };
    outcome.map_or_else(
        |error| {
            // A broken pipe only means that the reader of the output, such as `head`, has stopped reading.
            if error
                .downcast_ref::<io::Error>()
                .is_none_or(|it| it.kind() != io::ErrorKind::BrokenPipe)
            {
                eprintln!("understudy: {error}");
            }
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn print_completions(shell: Shell) -> Outcome {
    // Generate into memory, because the generator panics if its writer fails, as a closed pipe does.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Command::command(), "understudy", &mut script);
    Ok(io::stdout().write_all(&script)?)
}

/// Runs `work` on a new runtime, and does not wait for any tasks that it leaves running.
fn block_on(work: impl Future<Output = Outcome>) -> Outcome {
    let runtime = runtime()?;
    let outcome = runtime.block_on(work);
    runtime.shutdown_background();
    outcome
}

/// Half of the cores run tasks. Syncs, checkpoints, long statements and the kernel's network code
/// need the rest, and every further worker costs wake-ups on each request.
fn runtime() -> io::Result<Runtime> {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    tokio::runtime::Builder::new_multi_thread()
        .worker_threads(cores.div_ceil(2))
        // A finished sync wakes its task through the global queue, and a whole group of commits waits for
        // that task, so the queue is checked at every tick.
        .global_queue_interval(1)
        // SQLite recurses on deep expressions, and expects a main thread's stack.
        .thread_stack_size(8 << 20)
        .enable_all()
        .build()
}

/// Completes at SIGTERM or Ctrl-C. From this call on, neither kills the process.
fn termination() -> io::Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            biased;
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// Replaces control characters with spaces. Names come from clients and from other machines, and must not be
/// able to send escape sequences to the terminal.
fn printable(text: &str) -> String {
    text.replace(char::is_control, " ")
}

/// How many log lines are buffered while the reader of stderr is slow or gone. Further lines are dropped.
const WAITING_LOG_LINES_MAX: usize = 10_000;

/// A guard that, when it is dropped, gives the last log lines a moment to be written.
struct Logging(Option<WorkerGuard>, ErrorCounter);

impl Drop for Logging {
    fn drop(&mut self) {
        // If the queue is full, dropping the guard would print a complaint to standard output, which may be
        // just as stuck as stderr.
        if self.1.dropped_lines() > 0 {
            std::mem::forget(self.0.take());
        }
    }
}

#[must_use]
fn log_to_stderr(level: LogLevel, format: LogFormat) -> Logging {
    let level = match level {
        LogLevel::Trace => tracing::Level::TRACE,
        LogLevel::Debug => tracing::Level::DEBUG,
        LogLevel::Info => tracing::Level::INFO,
        LogLevel::Warning => tracing::Level::WARN,
        LogLevel::Error => tracing::Level::ERROR,
    };
    // A stderr that is closed, or that nobody reads, must not stop a server.
    let (writer, guard) = NonBlockingBuilder::default()
        .buffered_lines_limit(WAITING_LOG_LINES_MAX)
        .finish(io::stderr());
    let logging = Logging(Some(guard), writer.error_counter());
    let lines = tracing_subscriber::fmt()
        .with_max_level(level)
        .with_writer(writer)
        .with_ansi(false)
        .log_internal_errors(false);
    match format {
        LogFormat::Text => lines.init(),
        LogFormat::Json => lines.json().flatten_event(true).init(),
    }
    logging
}
