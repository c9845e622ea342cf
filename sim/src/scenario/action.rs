//! What a step does.

use std::num::{NonZeroU32, NonZeroU64};

use serde::{Deserialize, Serialize};
use toml::{Table, Value};
use understudy::marks::Mark;

use super::command::{BackupCall, FailoverCall, ImportCall, RestoreCall, VerifyCall, is_false};
use super::{LoadChange, Span, one_or_many};
use crate::story::Fault;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "do", rename_all = "snake_case", deny_unknown_fields)]
pub(crate) enum Action {
    Sql(SqlCall),
    Http(HttpCall),
    Failover(FailoverCall),
    Backup(BackupCall),
    Restore(RestoreCall),
    Import(ImportCall),
    Verify(VerifyCall),
    Wait {},
    Load(LoadChange),
    /// Gives every stream of random numbers a new source.
    Reseed {
        #[serde(default)]
        seed: u64,
    },

    Start {},
    Stop {},
    Restart {},
    /// A restart after which a real node runs the common binary, in place of the one that
    /// `--binary NODE=FILE` gave it.
    Upgrade {},
    /// A restart with an edited config.
    Reconfigure {
        /// Keys to merge into the node's config.
        #[serde(default, skip_serializing_if = "Table::is_empty")]
        config: Table,
        /// Keys to take out first, such as `physrep.ignore`.
        #[serde(default, with = "one_or_many", skip_serializing_if = "Vec::is_empty")]
        without: Vec<String>,
    },
    Crash(Moment),
    PowerLoss(Moment),
    Pause {},
    Resume {},
    /// Holds up each task that passes one of `marks`, or any mark if none is named, for at most `latency`.
    Delay {
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        marks: Vec<Mark>,
        latency: Span,
    },

    Partition {
        #[serde(default, with = "one_or_many", skip_serializing_if = "Vec::is_empty")]
        from: Vec<String>,
        /// Only what `on` sends is lost.
        #[serde(default, skip_serializing_if = "is_false")]
        one_way: bool,
        /// The link comes and goes with this period.
        flap: Option<Span>,
        /// Whether the nodes in `on` are cut off from their own clients too.
        #[serde(default, skip_serializing_if = "is_false")]
        clients: bool,
    },
    SlowNetwork {
        /// The nodes to and from which the network is slow. If there are none, it is slow to all.
        #[serde(default, with = "one_or_many", skip_serializing_if = "Vec::is_empty")]
        from: Vec<String>,
        latency: Option<Span>,
        bytes_per_second: Option<NonZeroU64>,
    },
    /// Open connections go silent for good; new ones work.
    BlackHole {},
    Reset {},
    /// The node gets a new IP address, and its name points to the old one while the fault lasts.
    MoveAddress {},
    /// Ends every network fault.
    Heal {},

    SlowDisk {
        latency: Span,
    },
    FailDisk {
        #[serde(default)]
        fails: DiskOperations,
    },
    FillDisk {},
    /// The node can open no file or socket while it has this many open.
    LimitFiles {
        limit: u64,
    },
    FlipBit {
        /// A part of the path of the file to damage.
        file: Option<String>,
    },
    Wipe {},
    SaveDisk {},
    RestoreDisk {},

    Clock {
        forward: Option<Span>,
        back: Option<Span>,
        /// The clock's speed: how many seconds the node counts in one true second.
        rate: Option<f64>,
    },
}

/// When a crash or a power loss happens, relative to the node's disk operations. The default is at once.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Moment {
    /// Wait until the node changes a file whose path contains this.
    pub file: Option<String>,
    /// The process ends just before a change to the disk. The seed picks that change from this many,
    /// counted from the first change to `file`, or else from the start of the step.
    pub within_operations: Option<NonZeroU32>,
}

impl Moment {
    pub fn is_now(&self) -> bool {
        *self == Moment::default()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum DiskOperations {
    #[default]
    All,
    Reads,
    Writes,
    Syncs,
}

/// SQL statements that run on one connection. All but the last must succeed. `rows`, `error` and `warning`
/// describe the answer to the last.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct SqlCall {
    #[serde(with = "one_or_many")]
    pub sql: Vec<String>,
    /// The steps with one name share a connection, so that a transaction can span them.
    pub connection: Option<String>,
    /// The user that makes the call. Without `user` and `password`, the simulator logs in as itself.
    pub user: Option<String>,
    pub password: Option<String>,
    /// The statements that read or write rows are prepared, each once, and then executed.
    #[serde(default, skip_serializing_if = "is_false")]
    pub prepared: bool,
    pub rows: Option<Vec<Vec<Value>>>,
    /// The last statement must fail with a message that contains this text.
    pub error: Option<String>,
    /// The last statement must succeed with a warning that contains this text. Without this key, it must
    /// give no warning.
    pub warning: Option<String>,
    /// Ask again until the answer is the expected one, for this long.
    pub within: Option<Span>,
    #[serde(default, skip_serializing_if = "is_false")]
    pub any_outcome: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct HttpCall {
    /// A method and a path, such as `GET /health`.
    pub http: String,
    /// The user that makes the call. Without `user` and `password`, the simulator uses its own credentials.
    pub user: Option<String>,
    pub password: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub headers: Vec<String>,
    pub body: Option<String>,
    /// The expected status. Without this key, any status from 200 to 299 is expected.
    pub status: Option<u16>,
    /// A status that the answer must not have. Any other status passes, and so does a lost connection.
    pub not_status: Option<u16>,
    pub contains: Option<String>,
    pub within: Option<Span>,
    #[serde(default, skip_serializing_if = "is_false")]
    pub any_outcome: bool,
}

impl Action {
    /// A statement whose outcome only the checkers judge.
    pub fn attempt(sql: impl Into<String>) -> Action {
        Action::Sql(SqlCall { sql: vec![sql.into()], any_outcome: true, ..SqlCall::default() })
    }

    /// Cuts the step's nodes off from those in `from`, or from all others if it is empty.
    pub fn partition(from: Vec<String>) -> Action {
        Action::Partition { from, one_way: false, flap: None, clients: false }
    }

    /// Slows all that the step's nodes send and receive.
    pub fn slow_network(latency: Span, bytes_per_second: Option<NonZeroU64>) -> Action {
        Action::SlowNetwork { from: Vec::new(), latency: Some(latency), bytes_per_second }
    }

    /// The nodes at the far end of a network fault.
    pub fn far_nodes_mut(&mut self) -> Option<&mut Vec<String>> {
        match self {
            Action::Partition { from, .. } | Action::SlowNetwork { from, .. } => Some(from),
            _ => None,
        }
    }

    /// Makes a call or a command expect nothing, so that only the checkers judge it.
    pub fn accept_any_outcome(&mut self) {
        match self {
            Action::Sql(call) => {
                *call = SqlCall {
                    rows: None,
                    error: None,
                    warning: None,
                    any_outcome: true,
                    ..call.clone()
                }
            }
            Action::Http(HttpCall { any_outcome, .. })
            | Action::Failover(FailoverCall { any_outcome, .. })
            | Action::Backup(BackupCall { any_outcome, .. })
            | Action::Restore(RestoreCall { any_outcome, .. })
            | Action::Import(ImportCall { any_outcome, .. })
            | Action::Verify(VerifyCall { any_outcome, .. }) => *any_outcome = true,
            _ => {}
        }
    }

    pub fn fault(&self) -> Fault {
        match self {
            Action::Clock { .. } => Fault::Clock,
            Action::Reconfigure { .. } => Fault::Reconfigured,
            Action::SlowNetwork { latency: Some(latency), bytes_per_second: None, .. } => {
                Fault::Latency(latency.0)
            }
            Action::SlowDisk { latency } => Fault::SlowDisk(latency.0),
            Action::FailDisk { .. } | Action::FillDisk {} => Fault::DiskErrors,
            Action::LimitFiles { .. } => Fault::FileLimit,
            _ if self.can_last() && !self.leaves_node_down() => Fault::Hindrance,
            _ => Fault::Instant,
        }
    }

    pub fn is_call(&self) -> bool {
        matches!(self, Action::Sql(_) | Action::Http(_))
    }

    pub fn is_reseed(&self) -> bool {
        matches!(self, Action::Reseed { .. })
    }

    /// Whether the action runs a command of the `understudy` binary.
    pub fn is_command(&self) -> bool {
        use Action::*;
        matches!(self, Failover(_) | Backup(_) | Restore(_) | Import(_) | Verify(_))
    }

    /// Whether the action works only on simulated machines, and not on real processes.
    pub fn needs_simulator(&self) -> bool {
        use Action::*;
        match self {
            Crash(moment) => !moment.is_now(),
            Backup(_) | Restore(_) | Import(_) | Verify(_) | Reconfigure { .. } => true,
            Partition { clients, .. } => *clients,
            PowerLoss(_) | MoveAddress {} | Clock { .. } | LimitFiles { .. } => true,
            SlowDisk { .. } | FailDisk { .. } | FillDisk {} | FlipBit { .. } => true,
            Reseed { .. } | Delay { .. } => true,
            _ => false,
        }
    }

    /// Whether the action leaves something to undo, so that its step may have a `for`.
    pub fn can_last(&self) -> bool {
        use Action::*;
        let on_network = matches!(self, Partition { .. } | SlowNetwork { .. } | MoveAddress {});
        let on_disk = matches!(self, SlowDisk { .. } | FailDisk { .. } | FillDisk {});
        let on_process = matches!(self, Pause {} | Delay { .. } | LimitFiles { .. });
        on_network || on_disk || on_process || self.leaves_node_down()
    }

    pub fn leaves_node_down(&self) -> bool {
        use Action::*;
        matches!(self, Stop {} | Crash(_) | PowerLoss(_) | Wipe {} | RestoreDisk {})
    }

    /// The value of `do`.
    pub fn name(&self) -> String {
        self.keys()["do"].as_str().expect("a tag is a name").to_owned()
    }

    /// The action as reports print it, such as `partition (from b, one_way)`.
    pub fn describe(&self) -> String {
        let mut keys = self.keys();
        let name = keys.remove("do").expect("an action has a tag");
        let details = keys.iter().map(|(key, value)| match value {
            Value::Boolean(true) => key.clone(),
            _ => format!("{key} {}", value.to_string().replace(['"', '[', ']'], "")),
        });
        let details = details.collect::<Vec<_>>().join(", ");
        let name = name.as_str().unwrap_or_default();
        if details.is_empty() { name.to_owned() } else { format!("{name} ({details})") }
    }

    /// The other node that a command names.
    pub(super) fn peer(&self) -> Option<&String> {
        match self {
            Action::Failover(call) => call.to.as_ref(),
            Action::Backup(call) => call.from.as_ref(),
            Action::Import(call) => call.into.as_ref(),
            _ => None,
        }
    }

    pub(super) fn keys(&self) -> Table {
        Table::try_from(self).expect("an action is a table")
    }

    pub(super) fn check(&self) -> Result<(), &'static str> {
        match self {
            Action::Sql(call) => {
                let succeeds = call.rows.is_some() || call.warning.is_some();
                let fails = call.error.is_some();
                if call.sql.is_empty() {
                    Err("`sql` has no statement")
                } else if fails && succeeds {
                    Err("a statement that ends in an `error` has no `rows` and no `warning`")
                } else if call.any_outcome && (fails || succeeds) {
                    Err("`any_outcome` leaves nothing to expect; remove one or the other")
                } else {
                    Ok(())
                }
            }
            Action::Http(call) => match call.http.split(' ').collect::<Vec<_>>()[..] {
                [_, path] if path.starts_with('/') && !call.http.contains(char::is_control) => {
                    Ok(())
                }
                _ => Err("`http` is a method and a path, such as `GET /health`"),
            },
            Action::Load(change) => change.check(),
            Action::Restore(RestoreCall { records_back: Some(_), time: Some(_), .. }) => {
                Err("a restore has `records_back` or `time`, not both")
            }
            Action::Clock { rate: Some(rate), .. } if !(0.1..=10.0).contains(rate) => {
                Err("a clock's `rate` is between 0.1 and 10")
            }
            Action::Partition { flap: Some(period), .. } if *period < Span::millis(10) => {
                Err("`flap` is at least 10ms")
            }
            _ => Ok(()),
        }
    }
}
