//! One life of a node: its tasks, from a start to a stop, a crash or a power loss.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::task::{Poll, ready};
use std::time::Duration;

use madsim::runtime::{Handle, NodeHandle};
use parking_lot::Mutex;
use tokio::sync::Notify;
use understudy::host::{BoxFuture, Random, Tasks};
use understudy::marks::Mark;

use super::disk::Drive;
use super::marks::MarkHooks;
use super::network::SimulatedNetwork;
use super::{observer, time};
use crate::rng::Rng;
use crate::story::{EventKind, NodeId, Recorder, Violation};
use crate::world::{ENDS, STAYS_UP};

/// How often a job that waits for a slow disk checks whether the fault is over. So the job ends within this
/// long of the fault's end.
const SLOW_DISK_STEP: Duration = Duration::from_secs(1);

/// A node whose tasks are polled this often in one simulated second is spinning. madsim advances time by
/// less than 100 ns for each poll, so a task that never waits would take hours of real time to reach any
/// timeout.
const SPIN_POLLS: u32 = 1_000_000;

/// A task that runs this many millions of SQLite's instructions without a wait is taken for endless. A scan
/// takes about ten instructions for each row.
const ENDLESS_MILLIONS: u64 = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Death {
    /// The process ends and the machine goes on.
    Exit,
    PowerLoss,
}

impl Death {
    pub(super) fn inflict_on(self, drive: &Drive) {
        match self {
            Death::Exit => drive.unmount(),
            Death::PowerLoss => drive.lose_power(),
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Status {
    /// The MySQL port and the HTTP port, once they are open.
    pub ports: Option<(u16, Option<u16>)>,
    pub asked_to_stop: bool,
    pub complaint: Option<String>,
    pub ended: bool,
}

#[derive(Clone)]
pub(super) struct SimulatedProcess(Arc<ProcessState>);

struct ProcessState {
    node: NodeId,
    /// The node to which this process's log lines and marks are attributed. It is `None` on a spare
    /// machine.
    speaker: Option<NodeId>,
    tasks: NodeHandle,
    drive: Drive,
    network: SimulatedNetwork,
    recorder: Recorder,
    hooks: MarkHooks,
    rng: Mutex<Rng>,
    status: Mutex<Status>,
    changed: Notify,
    /// The current simulated second, and the number of polls in it so far.
    polls: Mutex<(u64, u32)>,
    /// Whether one of the process's tasks is running.
    is_polled: AtomicBool,
    /// SQLite's instructions in the current poll.
    instructions: AtomicU64,
}

impl SimulatedProcess {
    pub fn new(
        node: NodeId,
        drive: Drive,
        network: SimulatedNetwork,
        recorder: Recorder,
        hooks: MarkHooks,
        rng: Rng,
    ) -> Self {
        SimulatedProcess(Arc::new(ProcessState {
            node,
            speaker: observer::writes_to(&recorder).then_some(node),
            tasks: Handle::current().create_node().build(),
            drive,
            network,
            recorder,
            hooks,
            rng: Mutex::new(rng),
            status: Mutex::default(),
            changed: Notify::new(),
            polls: Mutex::default(),
            is_polled: AtomicBool::default(),
            instructions: AtomicU64::default(),
        }))
    }

    pub fn status(&self) -> Status {
        self.0.status.lock().clone()
    }

    pub fn update(&self, change: impl FnOnce(&mut Status)) {
        change(&mut self.0.status.lock());
        self.0.changed.notify_waiters();
    }

    pub async fn wait_until(&self, holds: impl Fn(&Status) -> bool) {
        loop {
            let changed = self.0.changed.notified();
            if holds(&self.status()) {
                return;
            }
            changed.await;
        }
    }

    /// Adds to the story, unless the process is dead and only its last call is still returning.
    pub fn record(&self, what: EventKind) {
        if !self.status().ended {
            self.0.recorder.record(time::now(), self.0.node, what);
        }
    }

    pub fn set_paused(&self, paused: bool) {
        let runtime = Handle::current();
        let id = self.0.tasks.id();
        if paused { runtime.pause(id) } else { runtime.resume(id) }
    }

    /// Ends the process. This may be called from within the process, in the middle of a disk operation. The
    /// process's code then runs on to its next wait, but no longer reaches the disk, the network or the
    /// story.
    pub fn end(&self, death: Death) {
        if self.status().ended {
            return;
        }
        self.record(EventKind::Down);
        self.update(|status| status.ended = true);
        observer::silence(self.0.node);
        self.0.network.detach(self.0.node, death == Death::Exit);
        death.inflict_on(&self.0.drive);
        // Resume the tasks before killing them, or madsim would drop them while it holds its own lock.
        self.set_paused(false);
        Handle::current().kill(self.0.tasks.id());
    }

    fn fail(&self, promise: &'static str, how: &str) {
        let ProcessState { recorder, node, .. } = &*self.0;
        let evidence = recorder.read(|story| format!("{} {how}", story.name(*node)));
        recorder.violate(Violation::new(promise, evidence, time::now()));
        self.end(Death::Exit);
    }

    fn hold(&self, marks: impl IntoIterator<Item = Mark>) -> Option<BoxFuture<'static, ()>> {
        self.0.hooks.hold(self.0.node, marks, &mut self.0.rng.lock())
    }

    fn is_spinning(&self) -> bool {
        let (second, polls) = &mut *self.0.polls.lock();
        let now = time::now().as_secs();
        *polls = if std::mem::replace(second, now) == now { *polls + 1 } else { 0 };
        *polls > SPIN_POLLS
    }
}

impl Tasks for SimulatedProcess {
    fn spawn(&self, mut task: BoxFuture<'static, ()>) {
        if self.status().ended {
            return;
        }
        let process = self.clone();
        // A task often hands its next step to a new task or a job, so those are held up with it. Within a
        // poll, only the marks of that poll count as hit.
        let is_polled = self.0.is_polled.load(Ordering::Relaxed);
        let mut delay = self.hold(Mark::ALL.iter().copied().filter(|it| is_polled && it.was_hit()));
        self.0.tasks.spawn(std::future::poll_fn(move |context| {
            if let Some(delay) = &mut delay {
                ready!(delay.as_mut().poll(context));
            }
            process.0.instructions.store(0, Ordering::Relaxed);
            if process.is_spinning() {
                process.fail(STAYS_UP, "has tasks that keep running and never wait");
                return Poll::Ready(());
            }
            observer::set_speaker(process.0.speaker);
            let poll = AssertUnwindSafe(|| task.as_mut().poll(context));
            process.0.is_polled.store(true, Ordering::Relaxed);
            let (polled, marks) = Mark::hit_during(|| catch_unwind(poll));
            process.0.is_polled.store(false, Ordering::Relaxed);
            let marks = Vec::from_iter(marks.filter(|_| !process.status().ended));
            for &mark in &marks {
                observer::note_mark(mark);
                process.0.hooks.pass(process.0.node, mark);
            }
            delay = process.hold(marks);
            observer::set_speaker(None);
            polled.unwrap_or_else(|_| {
                process.fail(STAYS_UP, &observer::take_panic());
                Poll::Ready(())
            })
        }));
    }

    fn spawn_blocking(&self, job: Box<dyn FnOnce() + Send>) {
        let drive = self.0.drive.clone();
        let mut left = self.0.drive.latency();
        let first = time::sleep(left.min(SLOW_DISK_STEP));
        self.spawn(Box::pin(async move {
            first.await;
            while left > SLOW_DISK_STEP && drive.is_slow() {
                left -= SLOW_DISK_STEP;
                time::sleep(left.min(SLOW_DISK_STEP)).await;
            }
            job();
        }));
    }

    fn yield_now(&self) -> BoxFuture<'static, ()> {
        Box::pin(madsim::task::yield_now())
    }

    fn step_aside(&self) {}

    fn count_work(&self, instructions: u64) -> bool {
        let done = self.0.instructions.fetch_add(instructions, Ordering::Relaxed);
        let is_endless = done >= ENDLESS_MILLIONS * 1_000_000;
        if is_endless {
            let how = format!(
                "was killed in a statement that had run {ENDLESS_MILLIONS} million of SQLite's instructions"
            );
            self.fail(ENDS, &how);
        }
        is_endless
    }
}

impl Random for SimulatedProcess {
    fn fill(&self, bytes: &mut [u8]) {
        self.0.rng.lock().fill(bytes);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicU32;

    use madsim::runtime::Runtime;

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn process() -> (SimulatedProcess, Recorder) {
        let rng = || Rng::new(0, "test");
        let recorder = Recorder::new(vec!["a".into()], Duration::ZERO);
        let drive = Drive::new(rng(), |_| {});
        let network = SimulatedNetwork::new(vec!["a".into()], rng());
        let hooks = MarkHooks::default();
        (SimulatedProcess::new(NodeId(0), drive, network, recorder.clone(), hooks, rng()), recorder)
    }

    #[test]
    fn tasks_stand_still_in_a_pause_and_are_dropped_at_the_end() {
        Runtime::new().block_on(async {
            let (process, _) = process();
            let ticks = Arc::new(AtomicU32::new(0));
            let counter = ticks.clone();
            process.spawn(Box::pin(async move {
                loop {
                    time::sleep(SECOND).await;
                    counter.fetch_add(1, Ordering::Relaxed);
                }
            }));
            time::sleep(SECOND * 5 / 2).await;
            process.set_paused(true);
            time::sleep(10 * SECOND).await;
            process.end(Death::Exit);
            time::sleep(10 * SECOND).await;
            assert_eq!(Arc::into_inner(ticks).unwrap().into_inner(), 2);
        });
    }

    #[test]
    fn a_panic_or_a_spin_ends_the_process_and_fails_the_run() {
        let spin = async {
            loop {
                madsim::task::yield_now().await;
            }
        };
        let tasks: [BoxFuture<'static, ()>; 2] = [Box::pin(async { panic!() }), Box::pin(spin)];
        for task in tasks {
            Runtime::new().block_on(async {
                let (process, recorder) = process();
                process.spawn(task);
                process.wait_until(|status| status.ended).await;
                assert_eq!(recorder.story().violations[0].promise, STAYS_UP);
            });
        }
    }
}
