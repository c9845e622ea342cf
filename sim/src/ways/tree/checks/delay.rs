//! A delayed replicant shows nothing from its log before the delay has passed.

use std::time::Duration;

use crate::story::{Check, Violation, seconds};
use crate::workloads::ledger::WriteId;
use crate::world::simulated::CLOCK_SKEW;

const PROMISE: &str = "a delayed replicant applies nothing early";
/// Checks the newest write that `node` shows at `now`. `id` is that write, and `began` is when its client
/// began it.
pub(in crate::ways::tree) fn check(
    node: &str,
    delay: Duration,
    (id, began): (WriteId, Duration),
    now: Duration,
) -> Check {
    if now + CLOCK_SKEW >= began + delay {
        return Ok(());
    }
    let evidence = format!(
        "{node} shows {id} after {}, though its delay is {}",
        seconds(now - began),
        seconds(delay)
    );
    Err(Violation::new(PROMISE, evidence, now))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_may_show_late_but_not_early() {
        let second = Duration::from_secs;
        let verdict = |now| check("b", second(5), (WriteId(0), second(2)), second(now));
        assert!(verdict(7).is_ok());
        assert!(verdict(6).is_err());
    }
}
