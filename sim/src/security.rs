//! Turns on TLS and accounts in a share of the generated scenarios, whatever their way.

use crate::rng::Rng;
use crate::scenario::{Action, Scenario, Span, Start, Step, merge};

/// TLS handshakes and password hashes are slow, so few seeds use TLS or accounts.
const TLS_PERCENT: usize = 5;
const ACCOUNTS_PERCENT: usize = 12;
/// The share of the scenarios with accounts that also change the password of `root`.
const ROOT_PASSWORD_PERCENT: usize = 25;

pub(crate) fn generate(scenario: &mut Scenario, rng: &mut Rng) {
    scenario.tls = rng.percent(TLS_PERCENT);
    if scenario.tls && rng.percent(50) {
        merge(&mut scenario.every_node, &toml::toml! { http.require_client_cert = true });
    }
    // A mesh's own workload changes accounts, by the rules of a mesh.
    let is_mesh = !scenario.topology().mesh().is_empty();
    scenario.workload.accounts = !is_mesh && rng.percent(ACCOUNTS_PERCENT);
    if scenario.workload.accounts && rng.percent(ROOT_PASSWORD_PERCENT) {
        // The statement is sent to every node, and succeeds on those that take writes at that moment.
        for (password, earliest_millis) in [("first", 500), ("second", 3000)] {
            let start = Start::At(Span::millis(earliest_millis + rng.below(2500) as u64));
            let action = Action::attempt(format!("ALTER USER root IDENTIFIED BY '{password}'"));
            scenario
                .timeline
                .push(Step { on: scenario.names(), ..Step::on_no_node(start, action) });
        }
    }
}
