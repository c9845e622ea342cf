//! Adds an application, changes of the load and long transactions to a share of the generated scenarios,
//! whatever their way.

use std::path::Path;
use std::sync::Arc;

use crate::rng::Rng;
use crate::scenario::{
    Action, Application, BUILT_IN, LoadChange, PRIMARY, Scenario, Span, SqlCall, Start, Step, Term,
};

const APPLICATION_PERCENT: usize = 8;
const LOAD_PERCENT: usize = 10;
const LONG_TRANSACTION_PERCENT: usize = 8;
/// The share of the slow networks that are slow toward one node only.
const ONE_LINK_PERCENT: usize = 25;

pub(crate) fn generate(scenario: &mut Scenario, rng: &mut Rng) {
    let takes_sql = scenario.topology().mesh().is_empty();
    if takes_sql && rng.percent(APPLICATION_PERCENT) {
        let [name, ..] = rng.pick(&BUILT_IN);
        let application = Application::load(Path::new(""), Path::new(name));
        scenario.application = Some(Arc::new(application.expect("it is built in")));
        scenario.workload.app_clients = Some(1 + rng.below(3));
        scenario.workload.app_rest = Some(Span::millis(500));
    }
    if rng.percent(LOAD_PERCENT) {
        change_load(scenario, rng);
    }
    if takes_sql && rng.percent(LONG_TRANSACTION_PERCENT) {
        add_long_transaction(scenario, rng);
    }
    let names = scenario.names();
    for step in &mut scenario.timeline {
        if let Action::SlowNetwork { from, .. } = &mut step.action
            && step.lasts.is_some_and(|term| term != Term::Ever)
            && rng.percent(ONE_LINK_PERCENT)
        {
            from.extend(Some(rng.pick(&names).clone()).filter(|name| !step.on.contains(name)));
        }
    }
}

/// For a second or two, there are more clients, or none.
pub(crate) fn change_load(scenario: &mut Scenario, rng: &mut Rng) {
    let load = scenario.load_at_start();
    let has_application = scenario.application.is_some();
    let times = |factor: usize| {
        Action::Load(LoadChange {
            writers: Some((load.workload.clients * factor).min(100)),
            app_clients: has_application.then_some((load.application.clients * factor).min(100)),
            ..LoadChange::default()
        })
    };
    let start = Start::At(moment(scenario, rng));
    let length = Span::millis(500 + rng.below(1500) as u64);
    scenario.timeline.push(Step::on_no_node(start, times(*rng.pick(&[0, 2, 4]))));
    scenario.timeline.push(Step::on_no_node(Start::After(length), times(1)));
}

/// A transaction stays open for a while, through whatever faults come meanwhile.
fn add_long_transaction(scenario: &mut Scenario, rng: &mut Rng) {
    let step = |start, sql: &[&str]| {
        let call = SqlCall {
            sql: sql.iter().map(|sql| (*sql).to_owned()).collect(),
            connection: Some("long".to_owned()),
            any_outcome: true,
            ..SqlCall::default()
        };
        let step = Step::new(start, PRIMARY, Action::Sql(call));
        Step { is_optional: true, ..step }
    };
    let opening = [
        "CREATE DATABASE IF NOT EXISTS jottings",
        "CREATE TABLE IF NOT EXISTS jottings.note (number INT)",
        "BEGIN",
        "INSERT INTO jottings.note VALUES (1)",
    ];
    let start = Start::At(moment(scenario, rng));
    let pause = Start::After(Span::millis(1 + rng.below(3000) as u64));
    let ending = *rng.pick(&["COMMIT", "COMMIT", "ROLLBACK"]);
    let closing = ["INSERT INTO jottings.note VALUES (2)", ending];
    scenario.timeline.extend([step(start, &opening), step(pause, &closing)]);
}

fn moment(scenario: &Scenario, rng: &mut Rng) -> Span {
    Span::millis(1 + rng.below(scenario.length().0.as_millis() as usize + 1) as u64)
}
