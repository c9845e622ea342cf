//! One real process, which is killed when its handle is dropped.

use std::io::{self, BufRead, BufReader};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::thread::{self, JoinHandle};

use rustix::process::{Pid, Signal, kill_process};

use crate::story::Detail;
use crate::world::ROLE_TARGET;

pub(super) struct RealProcess {
    child: Child,
    /// Reads the log to its end, and returns the last line.
    listener: Option<JoinHandle<String>>,
}

impl RealProcess {
    /// Starts the process. `on_line` gets each line of its standard output and standard error. Its standard
    /// input stays open and empty.
    pub fn spawn(
        mut command: Command,
        mut on_line: impl FnMut(&str) + Send + 'static,
    ) -> io::Result<RealProcess> {
        die_with_the_simulator(&mut command);
        let (output, end) = io::pipe()?;
        let child = command.stdin(Stdio::piped()).stdout(end.try_clone()?).stderr(end).spawn()?;
        let lines = BufReader::new(output).lines().map_while(Result::ok);
        let listen = move || lines.inspect(|line| on_line(line)).last().unwrap_or_default();
        Ok(RealProcess { child, listener: Some(thread::spawn(listen)) })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&mut self, signal: Signal) {
        // Once a child has been reaped, its id may belong to an unrelated process.
        if matches!(self.child.try_wait(), Ok(None)) {
            kill_process(Pid::from_child(&self.child), signal).expect("a child takes signals");
        }
    }

    /// The process's exit status and its last line of output, if it has ended.
    pub fn exit(&mut self) -> Option<(ExitStatus, String)> {
        let status = self.child.try_wait().ok()??;
        let last_line = self.listener.take().and_then(|listener| listener.join().ok());
        Some((status, last_line.unwrap_or_default()))
    }

    /// Kills the process, and returns once all of its output has been read.
    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
        let _reaped = self.child.wait();
        let _read_to_the_end = self.listener.take().map(JoinHandle::join);
    }
}

impl Drop for RealProcess {
    fn drop(&mut self) {
        self.kill();
    }
}

/// The fields of a log line, if it is about the node's role.
pub(super) fn announcement(line: &str) -> Option<impl Fn(&str) -> Option<String>> {
    let line = serde_json::from_str::<serde_json::Value>(line).ok();
    let line = line.filter(|line| line["target"] == ROLE_TARGET)?;
    Some(move |name: &str| line.get(name).map(ToString::to_string))
}

/// Has the kernel kill the process if the simulator is killed before it can do that itself.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
pub(super) fn die_with_the_simulator(command: &mut Command) {
    use std::os::unix::process::CommandExt;

    let ask = || Ok(rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?);
    // SAFETY: between the fork and the exec, this makes one system call and allocates nothing.
    unsafe { command.pre_exec(ask) };
}

#[cfg(not(target_os = "linux"))]
pub(super) fn die_with_the_simulator(_: &mut Command) {}

/// A line of a server's output, for the trace. What is no JSON, such as a panic, counts as an error.
pub(super) fn log_line(line: &str) -> (String, Detail<'static>) {
    let detail = |level: &str| Detail::Log { level: level.to_owned(), file: None, line: None };
    let Ok(serde_json::Value::Object(mut fields)) = serde_json::from_str(line) else {
        return (line.to_owned(), detail("ERROR"));
    };
    let [level, message, ..] = ["level", "message", "timestamp", "target"]
        .map(|name| fields.remove(name).and_then(|it| it.as_str().map(str::to_owned)));
    let others = fields.iter().map(|(name, value)| format!(" {name}={value}"));
    (message.into_iter().chain(others).collect(), detail(&level.unwrap_or_default()))
}
