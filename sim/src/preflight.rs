//! Finds, before a scenario is played, the mistakes that would make its verdict mean nothing.

use std::sync::Arc;
use std::time::Duration;

use crate::run::{self, Outcome};
use crate::scenario::{Action, Application, Crew, Scenario, Span, Start, Step};
use crate::tally::TransactionCounts;
use crate::ways::{Way, standby::Standby};
use crate::workloads::application::VALID;
use crate::world::ENDS;

/// The pause between two transactions of a trial.
const REST: Duration = Duration::from_millis(20);
/// About how often a trial tries each transaction. A longer one follows only if some transaction has
/// not committed.
const TRIES: [u32; 2] = [10, 500];

pub(crate) fn check(scenario: &Scenario) -> Result<(), String> {
    check_load(scenario)?;
    scenario.application.as_deref().map_or(Ok(()), check_application)
}

/// Fails if the scenario has keys for clients that it lacks.
pub(crate) fn check_load(scenario: &Scenario) -> Result<(), String> {
    let changes = || scenario.load_changes();
    let workload = &scenario.workload;
    let sets_pace = workload.app_clients.is_some()
        || workload.app_rest.is_some()
        || changes().any(|change| change.concerns_application());
    let load = scenario.load_at_start();
    if scenario.expect.max_time_without_writes.is_some()
        && !load.has_writers()
        && !changes().any(|change| load.changed(change).has_writers())
    {
        return Err("`max_time_without_writes` needs writers or an application".to_owned());
    }
    if sets_pace && scenario.application.is_none() {
        return Err("`app_clients` and `app_rest` need `app`, or --app".to_owned());
    }
    Ok(())
}

/// Runs the application on one server with no faults. Whatever fails there is the application's own
/// mistake.
pub(crate) fn check_application(application: &Application) -> Result<(), String> {
    if application.is_built_in() {
        return Ok(());
    }
    let blame = |why| format!("{}: {why}", application.name.display());
    let mut doubt = None;
    for tries in TRIES {
        let outcome = run::simulated(&trial(application, tries), 0);
        let mut violations = outcome.story.violations.iter();
        if let Some(broken) = violations.find(|it| [VALID, ENDS].contains(&it.promise)) {
            return Err(blame(broken.evidence.clone()));
        }
        doubt = find_doubt(application, &outcome);
        if doubt.is_none() {
            break;
        }
    }
    doubt.map(blame).map_or(Ok(()), Err)
}

fn trial(application: &Application, tries: u32) -> Scenario {
    let mut application = Application {
        crew: Crew { clients: 1, rest: REST },
        distance: Duration::ZERO,
        is_on_trial: true,
        ..application.clone()
    };
    application.transactions.iter_mut().for_each(|transaction| transaction.weight = 1);
    let length = Span(REST * tries * application.transactions.len() as u32);
    let mut scenario = Scenario::new(Standby.name(), String::new());
    scenario.configure("server", &toml::Table::new());
    scenario.workload.writers = 0;
    scenario.workload.readers = 0;
    scenario.workload.hard_sql = false;
    scenario.application = Some(Arc::new(application));
    scenario.timeline.push(Step::on_no_node(Start::After(length), Action::Wait {}));
    scenario
}

/// Describes a transaction that has never worked as it is meant to.
fn find_doubt(application: &Application, outcome: &Outcome) -> Option<String> {
    let mut counts = application.transactions.iter().zip(&outcome.tally.transactions);
    counts.find_map(|(transaction, counts)| {
        let TransactionCounts { name, committed, failed, lost, proven, last_error, .. } = counts;
        let why = if *committed == 0 {
            format!("all of {failed} tries failed, the last with {}", last_error.as_ref()?)
        } else if *lost > 0 {
            "`kept` no longer finds the row of a commit, though nothing has failed. It must look \
             for a row that no later transaction changes or deletes"
                .to_owned()
        } else if transaction.kept.is_some() && *proven == 0 {
            format!("`kept` finds no row after any of {committed} commits")
        } else {
            return None;
        };
        Some(format!("transaction `{name}`: {why}"))
    })
}
