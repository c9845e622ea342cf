//! The periods in which this node leads. The hot-standby cluster begins and ends them, and the other ways of
//! replicating watch them.

use crate::host::Signal;

/// Whether this node leads. It also counts how often the node has begun to lead, so that a watcher notices
/// even a short interruption.
#[derive(Default)]
pub(super) struct Tenure(pub Signal<TenureState>);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct TenureState {
    number: u64,
    pub leads: bool,
}

impl Tenure {
    pub fn begin(&self) {
        self.0.update(|state| *state = TenureState { number: state.number + 1, leads: true });
    }

    pub fn end(&self) {
        self.0.update(|state| state.leads = false);
    }
}
