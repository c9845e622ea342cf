//! Where nodes run: simulated machines on madsim, or real processes on loopback. Everything above
//! this module serves both.

mod links;
pub(crate) mod real;
pub(crate) mod simulated;

use std::borrow::Cow;
use std::io;
use std::path::Path;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use understudy::admin::{Failover, FailoverEvent};
use understudy::host::Connection;

pub(crate) use links::{LinkFault, Links};

use crate::credentials::Credentials;
use crate::story::{NodeId, Tracer};

pub(crate) const CLUSTER_SECRET: &str = "the nodes of one run share this secret";
/// The engine logs each role that it takes under this target.
const ROLE_TARGET: &str = "understudy::role";
pub(crate) const ENDS: &str = "a run comes to an end";
const STAYS_UP: &str = "a node neither panics nor spins";

#[derive(Clone, Copy, Debug)]
pub(crate) enum Service {
    Mysql,
    Http,
}

/// How a connection ends when neither side closed it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Breakage {
    Reset,
    Silence,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum DiskChange {
    Wipe,
    /// Takes a crash-consistent copy, as a volume snapshot does.
    Save,
    /// Goes back to the last copy, or to an empty disk if none was taken.
    Restore,
}

/// Why `understudy failover` failed.
pub(crate) struct CommandError {
    pub message: String,
    /// Whether the command's last call may still take effect.
    pub is_uncertain: bool,
}

/// The machines and the network that a run's nodes are on. A world itself records its nodes' starts, exits
/// and role changes in the story.
pub(crate) trait World {
    /// The true time since the world was made.
    fn now(&self) -> Duration;
    /// The true time of day, in nanoseconds since 1970.
    fn calendar_ns(&self) -> i64;
    fn sleep(&self, duration: Duration) -> LocalBoxFuture<'static, ()>;
    /// Dials a node as a client on the node's own machine would. Partitions do not affect that, except one
    /// with `clients`.
    fn connect(&self, node: NodeId, service: Service)
    -> LocalBoxFuture<'_, io::Result<Connection>>;
    /// The passwords and certificates that clients need once they are connected.
    fn credentials(&self) -> &Credentials;
    /// Adds a client's event to the trace hash, if the world has one.
    fn trace(&self, _event: &[u8]) {}
    /// Where the run's trace is written, if it is.
    fn tracer(&self) -> Option<&Tracer>;
    /// Replaces the scenario's addresses in `text`, such as `a:8086`, with those that the nodes really use.
    fn to_nodes<'t>(&self, text: &'t str) -> Cow<'t, str> {
        text.into()
    }
    /// The reverse of [`World::to_nodes`].
    fn to_scenario(&self, text: String) -> String {
        text
    }

    /// Starts the node unless it runs. Ends when it serves, or when its process has ended.
    fn start(&self, node: NodeId) -> LocalBoxFuture<'_, ()>;
    /// Asks the node to stop, and waits until it has. An error is the one that the node gave while
    /// stopping.
    fn stop(&self, node: NodeId) -> LocalBoxFuture<'_, Result<(), String>>;
    fn kill(&self, node: NodeId);
    /// From its next start, the node runs the common binary. Simulated nodes have no other.
    fn upgrade(&self, _node: NodeId) {}
    /// Whether some node began the run on another build. The workloads then keep to what the last release
    /// can do.
    fn has_old_nodes(&self) -> bool {
        false
    }
    fn set_paused(&self, node: NodeId, paused: bool);
    fn is_running(&self, node: NodeId) -> bool;

    fn set_links(&self, links: Links);
    /// Breaks the node's open connections to its peers.
    fn break_connections(&self, node: NodeId, breakage: Breakage);
    /// Wipes, saves or restores the node's disk. The node must be down, unless the disk is only saved.
    fn change_disk(&self, node: NodeId, change: DiskChange);

    /// Runs `understudy failover` on the machine of a node. Returns `None` if that node is down. Dropping
    /// the future kills the command.
    fn fail_over<'a>(
        &'a self,
        node: NodeId,
        command: Failover,
        tell: &'a dyn Fn(FailoverEvent),
    ) -> LocalBoxFuture<'a, Option<Result<(), CommandError>>>;

    /// A file that a trigger writes; empty if there is none.
    fn read_file(&self, node: NodeId, path: &Path) -> Vec<u8>;
    /// The values of a Kafka topic.
    fn read_topic(&self, topic: &str) -> Vec<Vec<u8>>;
    /// Whether `from` has ever tried to connect to `to`.
    fn has_dialled(&self, from: NodeId, to: NodeId) -> bool;

    /// The user's program that runs beside the timeline, if there is one.
    fn program(&self) -> Option<&real::Program> {
        None
    }

    /// Gives access to the faults that only a simulated world can cause. Returns `None` for real processes.
    fn simulated(&self) -> Option<&simulated::Simulated> {
        None
    }
}

impl dyn World + '_ {
    /// Runs `work`, and returns `None` if `limit` passes first.
    pub async fn timeout<T>(&self, limit: Duration, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            output = work => Some(output),
            () = self.sleep(limit) => None,
        }
    }
}

/// Prints a line to standard error. Unlike `eprintln!`, it does not panic once a reader such as `head` has
/// closed the pipe, which would be taken for a panic of the node that logged the line.
fn print_log(line: std::fmt::Arguments<'_>) {
    let _closed = io::Write::write_all(&mut io::stderr(), format!("{line}\n").as_bytes());
}
