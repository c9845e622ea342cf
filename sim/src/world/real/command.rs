//! Runs the real `understudy failover`, and parses its output back into [`FailoverEvent`]s.

use std::sync::mpsc;

use understudy::admin::{Failover, FailoverEvent};

use super::addresses::Addresses;
use super::process::RealProcess;
use super::{POLL_INTERVAL, Real};
use crate::story::NodeId;
use crate::world::{CommandError, World};

impl Real<'_> {
    pub(super) async fn run_failover(
        &self,
        node: NodeId,
        Failover { member, to, primary_lost, accept_loss, dry_run }: Failover,
        tell: &dyn Fn(FailoverEvent),
    ) -> Result<(), CommandError> {
        let mut command = self.machines[node.0].command(&self.binaries.of(node), "failover");
        command.arg(self.addresses.to_nodes(&member.to_string()));
        command.args(to.map(|to| format!("--to={}", self.addresses.to_nodes(&to))));
        command.args(primary_lost.then_some("--primary-lost"));
        command.args(accept_loss.then_some("--accept-loss"));
        command.args(dry_run.then_some("--dry-run"));
        let (sender, lines) = mpsc::channel();
        let process =
            RealProcess::spawn(command, move |line| drop(sender.send(line.to_owned()))).map_err(
                |error| CommandError { message: error.to_string(), is_uncertain: false },
            )?;
        self.proxies.callers().add(process.id(), node);
        let addresses = &self.addresses;
        let error = String::new();
        let mut run = RunningCommand { process, lines, addresses, tell, warnings: None, error };
        loop {
            let exit = run.process.exit();
            run.read_lines();
            match exit {
                Some((status, _)) if status.success() => return Ok(()),
                Some((status, _)) => {
                    let message = format!("{} ({status})", run.error);
                    return Err(CommandError { message, is_uncertain: run.warnings.is_some() });
                }
                None => self.sleep(POLL_INTERVAL).await,
            }
        }
    }
}

struct RunningCommand<'a> {
    process: RealProcess,
    lines: mpsc::Receiver<String>,
    addresses: &'a Addresses,
    tell: &'a dyn Fn(FailoverEvent),
    /// The warnings of the call that is under way, if one is. Only the next line of output shows that the
    /// call has succeeded.
    warnings: Option<Vec<String>>,
    error: String,
}

impl RunningCommand<'_> {
    fn read_lines(&mut self) {
        while let Ok(line) = self.lines.try_recv() {
            self.read(self.addresses.to_scenario(&line));
        }
    }

    fn read(&mut self, line: String) {
        if let Some(error) = line.strip_prefix("understudy: ") {
            error.clone_into(&mut self.error);
            return;
        } else if let Some(warning) = line.strip_prefix("  warning: ") {
            return self.warnings.get_or_insert_default().push(warning.to_owned());
        } else if let Some(reason) = line.strip_prefix("  refused: ") {
            self.warnings = None;
            return (self.tell)(FailoverEvent::Refused(reason.to_owned()));
        }
        self.warnings.take().map(FailoverEvent::Called).into_iter().for_each(self.tell);
        match line.split_once("> ").and_then(|(to, sql)| Some((to.parse().ok()?, sql))) {
            Some((address, sql)) => {
                self.warnings = Some(Vec::new());
                (self.tell)(FailoverEvent::Calling(address, sql.to_owned()));
            }
            None => (self.tell)(FailoverEvent::Note(line)),
        }
    }
}

/// The last call of a command that is killed may take effect, so the checkers must hear of it.
impl Drop for RunningCommand<'_> {
    fn drop(&mut self) {
        self.process.kill();
        self.read_lines();
    }
}
