//! A program of the user's, which runs against the real nodes while the timeline plays.

use std::cell::RefCell;
use std::io;
use std::net::SocketAddr;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process_group};

use super::POLL_INTERVAL;
use super::process::die_with_the_simulator;
use crate::interrupt;
use crate::scenario::Span;

/// How long a program may go on after the timeline, unless the user says.
const DEFAULT_WAIT: Duration = Duration::from_secs(5);
/// How long a program gets to end once it has been asked to.
const STOP_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub(crate) struct Exec {
    /// A line for `sh -c`.
    pub command: String,
    /// The time after the timeline within which the program must end by itself. Without it, one that
    /// goes on is stopped, and that is no failure.
    pub wait: Option<Span>,
}

/// The program and all that it has started are killed when this is dropped.
pub(crate) struct Program {
    exec: Exec,
    variables: Vec<(String, String)>,
    child: RefCell<Option<Child>>,
}

impl Program {
    /// `nodes` has each node's name, and the addresses of its MySQL and HTTP listeners.
    pub(super) fn new(exec: Exec, nodes: &[(String, [SocketAddr; 2])]) -> Program {
        let names = Vec::from_iter(nodes.iter().map(|(name, _)| name.as_str()));
        let mut variables = vec![("UNDERSTUDY_NODES".to_owned(), names.join(","))];
        for (place, service) in ["MYSQL", "HTTP"].into_iter().enumerate() {
            let all = Vec::from_iter(nodes.iter().map(|(_, it)| it[place].to_string()));
            variables.push((format!("UNDERSTUDY_{service}"), all.join(",")));
            for (name, addresses) in nodes {
                let name = name.to_uppercase().replace(|it: char| !it.is_ascii_alphanumeric(), "_");
                let key = format!("UNDERSTUDY_{name}_{service}");
                variables.push((format!("{key}_PORT"), addresses[place].port().to_string()));
                variables.push((key, addresses[place].to_string()));
            }
        }
        Program { exec, variables, child: RefCell::default() }
    }

    /// Its output goes to standard error, since standard output is the report's.
    pub fn start(&self) -> Result<(), String> {
        let mut command = Command::new("sh");
        command.args(["-c", &self.exec.command]).envs(self.variables.iter().cloned());
        command.stdin(Stdio::null()).stdout(io::stderr()).process_group(0);
        die_with_the_simulator(&mut command);
        let child = command.spawn().map_err(|error| format!("cannot start `sh`: {error}"))?;
        self.child.replace(Some(child));
        Ok(())
    }

    /// Waits for the program's end, or stops it. An error says how it has failed.
    pub async fn finish(&self) -> Result<(), String> {
        let command = &self.exec.command;
        let wait = self.exec.wait.unwrap_or(Span(DEFAULT_WAIT));
        let mut status = self.await_exit(wait.0).await;
        let was_stopped = status.is_none();
        if was_stopped {
            self.signal(Signal::TERM);
            let term = Signal::TERM.as_raw();
            let is_own =
                |it: &ExitStatus| it.signal() != Some(term) && it.code() != Some(128 + term);
            status = self.await_exit(STOP_PATIENCE).await.filter(is_own);
        }
        self.kill();
        match status {
            Some(status) if !status.success() => Err(format!("`{command}` ended with {status}")),
            _ if !was_stopped => Ok(()),
            _ if self.exec.wait.is_some() => {
                Err(format!("`{command}` had not ended {wait} after the timeline"))
            }
            _ => {
                interrupt::say(&format!(
                    "note: `{command}` was still running {wait} after the timeline, and was \
                     stopped; with --exec-wait that is a failure"
                ));
                Ok(())
            }
        }
    }

    async fn await_exit(&self, limit: Duration) -> Option<ExitStatus> {
        let deadline = std::time::Instant::now() + limit;
        loop {
            let status = self.child.borrow_mut().as_mut()?.try_wait().ok().flatten();
            if status.is_some() || std::time::Instant::now() >= deadline {
                return status;
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    fn signal(&self, signal: Signal) {
        if let Some(child) = self.child.borrow().as_ref() {
            let _has_ended = kill_process_group(Pid::from_child(child), signal);
        }
    }

    fn kill(&self) {
        self.signal(Signal::KILL);
        let _reaped = self.child.take().map(|mut child| child.wait());
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        self.kill();
    }
}
