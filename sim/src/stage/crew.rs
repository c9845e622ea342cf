//! Clients whose number and pace a step can change.

use std::ops::Range;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use super::{Stage, WakeReason};
use crate::rng::Rng;
use crate::scenario::{Crew, Load, LoadChange};
use crate::story::{NodeId, Output, Printed};

/// The most operations that a client makes in one burst.
const FLURRY_OPERATIONS: usize = 3;

/// Picks one kind of clients from the load.
pub(crate) type CrewOf = fn(Load) -> Crew;

/// One client's random numbers, and its rests between operations.
pub(crate) struct Pace<'a> {
    stage: &'a Stage<'a>,
    crew: CrewOf,
    pub rng: Rng,
    /// How many operations to make before the next rest.
    hurried: usize,
}

impl<'a> Stage<'a> {
    pub fn load(&self) -> Load {
        self.load.get()
    }

    pub fn pace(&'a self, name: &str, crew: CrewOf) -> Pace<'a> {
        Pace { stage: self, crew, rng: self.rng(name), hurried: 0 }
    }

    /// Runs `client` with each index that the crew comes to need. A client is made only then, so that a step
    /// which adds clients changes nothing before its own time.
    pub async fn staff<F: Future<Output = ()>>(&self, crew: CrewOf, client: impl Fn(usize) -> F) {
        let mut clients = FuturesUnordered::new();
        let mut hired = 0;
        while !self.is_over() {
            let changed = self.load_changed.notified();
            let needed = crew(self.load()).clients;
            clients.extend((hired..needed).map(&client));
            hired = hired.max(needed);
            tokio::select! {
                biased;
                () = changed => {}
                Some(()) = clients.next() => {}
            }
        }
        clients.count().await;
    }

    /// Waits while the crew does not need the client of this index. Returns `false` once the timeline is over.
    pub async fn await_turn(&self, crew: CrewOf, index: usize) -> bool {
        while !self.is_over() && index >= crew(self.load()).clients {
            self.load_changed.notified().await;
        }
        !self.is_over()
    }

    pub(super) fn change_load(&self, change: &LoadChange, description: String) {
        let time = self.world.now();
        let had_writers = self.load().has_writers();
        self.load.set(self.load().changed(change));
        match (had_writers, self.load().has_writers()) {
            (true, false) => self.lulls.borrow_mut().push(time..Duration::MAX),
            (false, true) => self.lulls.borrow_mut().last_mut().expect("it has begun").end = time,
            _ => {}
        }
        let printed = Printed::Text(String::new());
        self.recorder.note_output(Output { time, node: NodeId(0), request: description, printed });
        self.load_changed.notify_waiters();
        self.flurry.notify_waiters();
    }

    /// The periods in which no client was meant to write.
    pub(super) fn lulls(&self) -> Vec<Range<Duration>> {
        self.lulls.borrow().clone()
    }
}

impl Pace<'_> {
    pub async fn rest(&mut self) {
        if self.hurried > 0 {
            self.hurried -= 1;
            return;
        }
        let duration = self.rng.up_to(2 * (self.crew)(self.stage.load()).rest);
        if self.stage.rest(duration).await == WakeReason::Flurry {
            self.hurried = self.rng.below(FLURRY_OPERATIONS);
        }
    }
}
