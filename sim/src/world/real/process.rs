//! One real `understudy serve` process.

use std::io::{self, BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::thread::{self, JoinHandle};

use rustix::process::{Pid, Signal, kill_process};

use crate::story::Standing;
use crate::world::{CLUSTER_SECRET, ROLE_TARGET};

pub(super) struct Process {
    child: Child,
    /// Reads the log to its end, and returns the last line.
    listener: Option<JoinHandle<String>>,
}

impl Process {
    pub fn spawn(
        binary: &Path,
        config: &Path,
        mut on_line: impl FnMut(&str) + Send + 'static,
    ) -> io::Result<Process> {
        let mut child = Command::new(binary)
            .args(["serve".as_ref(), "--config".as_ref(), config.as_os_str()])
            .env("UNDERSTUDY_CLUSTER_SECRET", CLUSTER_SECRET)
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()?;
        let log = BufReader::new(child.stderr.take().expect("stderr is piped"));
        let lines = log.lines().map_while(Result::ok);
        let listen = move || lines.inspect(|line| on_line(line)).last().unwrap_or_default();
        Ok(Process { child, listener: Some(thread::spawn(listen)) })
    }

    pub fn signal(&mut self, signal: Signal) {
        // Once a child has been reaped, its id may belong to a stranger.
        if matches!(self.child.try_wait(), Ok(None)) {
            kill_process(Pid::from_child(&self.child), signal).expect("a child takes signals");
        }
    }

    /// How it ended and its last words, if it has ended.
    pub fn exit(&mut self) -> Option<(ExitStatus, String)> {
        let status = self.child.try_wait().ok()??;
        let last_line = self.listener.take().and_then(|listener| listener.join().ok());
        Some((status, last_line.unwrap_or_default()))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.signal(Signal::KILL);
        let _reaped = self.child.wait();
        let _read_to_the_end = self.listener.take().map(JoinHandle::join);
    }
}

/// The role that a log line announces, if it does.
pub(super) fn announced_standing(line: &str) -> Option<Standing> {
    let line: serde_json::Value = serde_json::from_str(line).ok()?;
    let role = line["role"].as_str().filter(|_| line["target"] == ROLE_TARGET)?;
    Standing::from_parts(role, &line["epoch"].to_string())
}
