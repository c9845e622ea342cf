//! The process of an operator's command, which runs the engine's own code on a simulated machine.

use std::sync::Arc;

use madsim::runtime::{Handle, NodeHandle};
use parking_lot::Mutex;
use understudy::config::Config;
use understudy::host::{BoxFuture, Host, Random, Tasks};

use super::disk::Drive;
use super::{Simulated, time};
use crate::rng::Rng;
use crate::story::NodeId;

impl Simulated {
    /// Runs `command` on a node's machine, with that node's config. Returns `None` if the node is down or
    /// goes down, since whatever ends a node ends the commands on its machine too. Dropping the future
    /// kills the command.
    pub async fn run_command<T>(
        &self,
        node: NodeId,
        command: impl AsyncFnOnce(&Host, &Config) -> T,
    ) -> Option<T> {
        let server = self.living(node)?;
        let machine = &self.machines[node.0];
        tokio::select! {
            biased;
            () = server.wait_until(|status| status.ended) => None,
            output = self.run_with_backups(node, &machine.backups, command) => {
                // One of the command's own disk operations may have triggered a crash of the node.
                Some(output).filter(|_| !server.status().ended)
            }
        }
    }

    /// Runs `command` on a node's machine, to which the disk `backups` is attached.
    pub(super) async fn run_with_backups<T>(
        &self,
        node: NodeId,
        backups: &Drive,
        command: impl AsyncFnOnce(&Host, &Config) -> T,
    ) -> T {
        let machine = &self.machines[node.0];
        let number = self.commands_run.replace(self.commands_run.get() + 1);
        let process = Arc::new(CommandProcess {
            tasks: Handle::current().create_node().build(),
            drive: machine.drive.clone(),
            rng: Mutex::new(Rng::new(self.seed, &format!("command {number}"))),
        });
        let host = Host::new(
            Arc::new(machine.mounts(Some(backups))),
            self.tapped(node, self.network.attach(node)),
            Arc::new(machine.clock.clone()),
            process.clone(),
            process.clone(),
        );
        let _exit = Exit { runtime: Handle::current(), process };
        let config = machine.config.borrow().clone();
        command(&host, &config).await
    }
}

/// Runs the tasks that a command spawns.
struct CommandProcess {
    tasks: NodeHandle,
    /// The disk whose latency the command's blocking jobs have.
    drive: Drive,
    rng: Mutex<Rng>,
}

/// A guard that kills all of a command's tasks when the command ends or is dropped.
struct Exit {
    runtime: Handle,
    process: Arc<CommandProcess>,
}

impl Drop for Exit {
    fn drop(&mut self) {
        self.runtime.kill(self.process.tasks.id());
    }
}

impl Tasks for CommandProcess {
    fn spawn(&self, task: BoxFuture<'static, ()>) {
        self.tasks.spawn(task);
    }

    fn spawn_blocking(&self, job: Box<dyn FnOnce() + Send>) {
        let latency = time::sleep(self.drive.latency());
        self.tasks.spawn(async move {
            latency.await;
            job();
        });
    }

    fn yield_now(&self) -> BoxFuture<'static, ()> {
        Box::pin(madsim::task::yield_now())
    }

    fn step_aside(&self) {}
}

impl Random for CommandProcess {
    fn fill(&self, bytes: &mut [u8]) {
        self.rng.lock().fill(bytes);
    }
}
