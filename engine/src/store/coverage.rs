//! Up to which time a history is known to be complete.
//!
//! The last record does not tell: a copy that has had none for an hour may have an idle source, or
//! be cut off from a busy one. Only the node that writes can say, and its copies pass its word on.

use std::time::Duration;

use super::{Coverage, Gate, History};

impl History {
    /// The present on a node that writes, and the last word of its source on any other.
    pub fn coverage(&self) -> Option<Coverage> {
        let writes = self.context.gate.read(|gate| *gate == Gate::Open);
        if !writes || self.is_in_doubt() || self.log.halt().is_some() {
            return self.timeline.lock().heard_coverage;
        }
        loop {
            let position = self.log.settled();
            let time = self.context.host.wall_time();
            if self.log.settled() == position {
                return Some(Coverage { position, time });
            }
        }
    }

    /// Takes the word of the source that this history follows, and returns whether it has. Past the
    /// end of the log it is of no use, since another source may yet continue the log with other records.
    pub fn hear_coverage(&self, coverage: Coverage) -> bool {
        let is_held = coverage.position <= self.log.tip().position;
        if is_held {
            self.timeline.lock().heard_coverage = Some(coverage);
        }
        is_held
    }

    /// For how long the log may have lacked writes. `None` if it has not been complete since the start.
    pub fn staleness(&self) -> Option<Duration> {
        let time = self.coverage()?.time;
        Some(self.context.host.wall_time().since(time))
    }
}
