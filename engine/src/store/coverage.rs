//! Up to which time a history is known to be complete.
//!
//! The time of the last record does not show this. A copy that has received no record for an hour may have
//! an idle source, or may be cut off from a busy one. Only the node that writes knows, so it reports its
//! coverage, and its copies pass that report on.

use std::time::Duration;

use super::{Coverage, Gate, History};

impl History {
    /// On a node that takes writes, the settled position at the current time. On any other node, the
    /// coverage that its source last reported.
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

    /// Stores the coverage that this history's source has reported, and returns whether it was accepted. A
    /// coverage past the end of the log is ignored, since another source may yet continue the log with
    /// other records.
    pub fn hear_coverage(&self, coverage: Coverage) -> bool {
        let is_held = coverage.position <= self.log.tip().position;
        if is_held {
            self.timeline.lock().heard_coverage = Some(coverage);
        }
        is_held
    }

    /// The time since the log was last known to be complete. Returns `None` if it has not been known to be
    /// complete since the node started.
    pub fn staleness(&self) -> Option<Duration> {
        let time = self.coverage()?.time;
        Some(self.context.host.wall_time().since(time))
    }
}
