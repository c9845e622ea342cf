//! What clients do to the nodes, and what can be checked of that under any way of replicating.

pub(crate) mod application;
pub(crate) mod commits;
pub(crate) mod ledger;
pub(crate) mod names;
mod script;
pub(crate) mod series;

use std::cell::Ref;

use self::application::ApplicationWorkload;
use self::commits::Commits;
use self::ledger::Ledger;
use self::script::Script;
use self::series::Series;
use crate::stage::{Stage, Workload, WorkloadNodes};

/// The workloads of one run. A way's checkers may know more of one kind than the driver does.
pub(crate) struct Workloads<'a> {
    own: OwnWorkload<'a>,
    application: Option<ApplicationWorkload<'a>>,
    script: Script<'a>,
}

/// The simulator's own clients.
enum OwnWorkload<'a> {
    Ledger(Ledger<'a>),
    Series(Series<'a>),
}

impl<'a> Workloads<'a> {
    /// The simulator's own workload is time series for a mesh, which takes only points, and otherwise the
    /// ledger.
    pub fn new(stage: &'a Stage<'a>, nodes: WorkloadNodes) -> Workloads<'a> {
        let application = stage.scenario.application.as_deref();
        Workloads {
            own: match nodes.writable.iter().any(|node| stage.topology[*node].is_in_mesh()) {
                true => OwnWorkload::Series(Series::new(stage, nodes.clone())),
                false => OwnWorkload::Ledger(Ledger::new(stage, nodes.clone())),
            },
            application: application.map(|it| ApplicationWorkload::new(stage, it, nodes.clone())),
            script: Script::new(stage, nodes),
        }
    }

    pub fn all(&self) -> Vec<&dyn Workload> {
        let own: &dyn Workload = match &self.own {
            OwnWorkload::Ledger(ledger) => ledger,
            OwnWorkload::Series(series) => series,
        };
        let application = self.application.as_ref().map(|it| it as &dyn Workload);
        [own, &self.script].into_iter().chain(application).collect()
    }

    pub fn nodes(&self) -> &WorkloadNodes {
        self.script.workload_nodes()
    }

    pub fn ledger(&self) -> Option<&Ledger<'a>> {
        match &self.own {
            OwnWorkload::Ledger(ledger) => Some(ledger),
            OwnWorkload::Series(_) => None,
        }
    }

    /// The commits of the steps, and those of the application.
    pub fn other_commits(&self) -> impl Iterator<Item = Ref<'_, Commits>> {
        [self.script.commits()].into_iter().chain(self.application.iter().map(|it| it.commits()))
    }
}
