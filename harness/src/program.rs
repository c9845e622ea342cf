//! One call of `understudy-sim`.

use std::ffi::{OsStr, OsString};
use std::ops::Range;
use std::path::PathBuf;
use std::process::{Command, ExitStatus, Stdio};
use std::time::Duration;
use std::{env, fmt, io};

use serde::de::DeserializeOwned;

const NAME: &str = "understudy-sim";
const VARIABLE: &str = "UNDERSTUDY_SIM";

/// Why there is no report. A run that breaks a promise is no error: its report says so.
#[derive(thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The program is not installed, or cannot be started.
    #[error(
        "cannot start `{}`: {source}. Install it with `cargo install --locked --path sim` in a \
         clone of Understudy, or set {VARIABLE} to its path",
        program.display()
    )]
    NoProgram { program: PathBuf, source: io::Error },
    /// A file or a setting is wrong. This is the simulator's message.
    #[error("{0}")]
    BadInput(String),
    /// The simulator was killed or interrupted, and so has not played every seed.
    #[error("the simulator ended early, with {status}: {message}")]
    EndedEarly { status: ExitStatus, message: String },
    /// The simulator is of another version than this crate.
    #[error("cannot read the simulator's report: {0}; install the version of this crate")]
    UnknownReport(#[source] serde_json::Error),
}

/// A test that returns an error prints it with `Debug`, so that has the message too.
impl fmt::Debug for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Call {
    pub program: Option<PathBuf>,
    command: &'static str,
    flags: Vec<(&'static str, OsString)>,
    files: Vec<PathBuf>,
}

impl Call {
    pub fn new(command: &'static str, files: Vec<PathBuf>) -> Call {
        Call { program: None, command, flags: Vec::new(), files }
    }

    /// Gives the flag `value`, in place of an earlier one.
    pub fn set(&mut self, flag: &'static str, value: impl AsRef<OsStr>) {
        self.flags.retain(|(known, _)| *known != flag);
        self.add(flag, value);
    }

    pub fn add(&mut self, flag: &'static str, value: impl AsRef<OsStr>) {
        self.flags.push((flag, value.as_ref().to_owned()));
    }

    pub fn set_seeds(&mut self, seeds: Range<u64>) {
        self.set("seeds", format!("{}..{}", seeds.start, seeds.end));
    }

    /// A command that the simulator has printed, as one that works outside a clone of Understudy.
    pub fn localise(&self, command: &mut String) {
        if let Some(rest) = command.strip_prefix("cargo sim ") {
            let program = self.program().display().to_string();
            let is_plain = program.chars().all(|it| it.is_alphanumeric() || "/._-".contains(it));
            *command = match is_plain {
                true => format!("{program} {rest}"),
                false => format!("'{}' {rest}", program.replace('\'', r"'\''")),
            };
        }
    }

    pub fn make<T: DeserializeOwned>(&self) -> Result<T, Error> {
        let program = self.program();
        let mut command = Command::new(&program);
        command.args([self.command, "--json"]).stdin(Stdio::null());
        for (flag, value) in &self.flags {
            let mut argument = OsString::from(format!("--{flag}="));
            argument.push(value);
            command.arg(argument);
        }
        let output = command.arg("--").args(&self.files).output();
        let output = output.map_err(|source| Error::NoProgram { program, source })?;
        let message = String::from_utf8_lossy(&output.stderr).trim().to_owned();
        match output.status.code() {
            Some(0 | 1) => serde_json::from_slice(&output.stdout).map_err(Error::UnknownReport),
            Some(2) => Err(Error::BadInput(message.trim_start_matches("error: ").to_owned())),
            _ => Err(Error::EndedEarly { status: output.status, message }),
        }
    }

    fn program(&self) -> PathBuf {
        let named = || env::var_os(VARIABLE).filter(|path| !path.is_empty()).map(PathBuf::from);
        self.program.clone().or_else(named).unwrap_or_else(|| NAME.into())
    }
}

/// A duration as the simulator's flags take it.
pub(crate) fn span(duration: Duration) -> String {
    format!("{}.{:09}s", duration.as_secs(), duration.subsec_nanos())
}
