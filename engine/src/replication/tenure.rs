//! When this node leads: its cluster says so, and the other ways watch.

use crate::host::Signal;

/// Counts the times that this node has begun to lead, so that no watcher misses a short break.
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
