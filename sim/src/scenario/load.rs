//! How hard the clients work, which a step can change.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Span;

/// A server takes this many connections by default.
pub(super) const CLIENTS_MAX: usize = 1000;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Load {
    /// The workload's writers. Its readers have the same `rest`.
    pub workload: Crew,
    pub application: Crew,
}

/// Clients of one kind.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Crew {
    pub clients: usize,
    /// A client's mean pause between two operations.
    pub rest: Duration,
}

/// The keys of a `load` step. What it leaves out stays as it is.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct LoadChange {
    pub writers: Option<usize>,
    pub rest: Option<Span>,
    pub app_clients: Option<usize>,
    pub app_rest: Option<Span>,
}

impl Load {
    pub fn changed(self, change: &LoadChange) -> Load {
        Load {
            workload: self.workload.changed(change.writers, change.rest),
            application: self.application.changed(change.app_clients, change.app_rest),
        }
    }

    pub fn has_writers(self) -> bool {
        self.workload.clients + self.application.clients > 0
    }
}

impl Crew {
    pub(super) fn changed(self, clients: Option<usize>, rest: Option<Span>) -> Crew {
        Crew {
            clients: clients.unwrap_or(self.clients),
            rest: rest.map_or(self.rest, |rest| rest.0),
        }
    }
}

impl LoadChange {
    pub fn concerns_application(&self) -> bool {
        self.app_clients.is_some() || self.app_rest.is_some()
    }

    pub(super) fn check(&self) -> Result<(), &'static str> {
        if *self == LoadChange::default() {
            Err("`load` needs `writers`, `rest`, `app_clients` or `app_rest`")
        } else if self.writers.max(self.app_clients) > Some(CLIENTS_MAX) {
            Err("there are at most 1000 clients of each kind")
        } else {
            Ok(())
        }
    }
}
