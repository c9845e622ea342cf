//! The `reseed` step, from whose time on a run takes another course.

use std::sync::Arc;
use std::task::Wake;

use madsim::rand::RngCore;

use super::time;
use crate::rng::{self, Rng};
use crate::scenario::{Action, Scenario, Start};
use crate::story::Tracer;

/// madsim's own source cannot be replaced, so up to this many of its draws are thrown away.
const BURNT_DRAWS_MAX: usize = 10_000;

struct Reseed {
    seed: u64,
    step: usize,
    tracer: Option<Tracer>,
}

impl Wake for Reseed {
    fn wake(self: Arc<Reseed>) {
        if let Some(tracer) = &self.tracer {
            for node in tracer.nodes() {
                tracer.step(time::now(), node, Some(self.step), || {
                    format!("reseed (seed {})", self.seed)
                });
            }
        }
        rng::reseed(self.seed);
        let mut scheduler = madsim::rand::thread_rng();
        for _ in 0..=Rng::new(0, "scheduler").below(BURNT_DRAWS_MAX) {
            scheduler.next_u64();
        }
    }
}

/// Sets a timer for each `reseed` step. No task waits for it, so it does not make the timeline longer.
pub(super) fn schedule(scenario: &Scenario, tracer: Option<&Tracer>) {
    for (index, step) in scenario.timeline.iter().enumerate() {
        if let (&Action::Reseed { seed }, Start::At(time)) = (&step.action, &step.start) {
            time::wake_at(
                time.0,
                &Arc::new(Reseed { seed, step: index, tracer: tracer.cloned() }).into(),
            );
        }
    }
}
