//! Causes faults, keeps track of those in force, and ends them.

use std::time::Duration;

use futures_util::future::join_all;

use super::Stage;
use crate::scenario::{Action, Span, Step, Term};
use crate::story::{EventKind, Harm, NodeId, Story};
use crate::world::simulated::{Death, DiskFault, MarkDelay, Simulated};
use crate::world::{Breakage, DiskChange, LinkFault, Links};

const STARTS_AND_STOPS: &str = "a node starts and stops cleanly, in bounded time";
const PROCESS_PATIENCE: Duration = Duration::from_secs(120);

pub(super) struct InForce {
    step: usize,
    node: NodeId,
    effect: FaultEffect,
    /// Whether the fault is suspended. A flapping partition is suspended half of the time.
    dormant: bool,
    flap: Option<Flap>,
}

#[derive(Clone, Copy)]
struct Flap {
    half_period: Duration,
    next_turn: Duration,
}

enum FaultEffect {
    Links(Vec<LinkFault>),
    Disk(DiskFault),
    FileLimit(u64),
    Pause,
    Delay(MarkDelay),
}

impl InForce {
    pub fn is_on_network(&self) -> bool {
        matches!(self.effect, FaultEffect::Links(_))
    }

    fn pauses(&self, node: NodeId) -> bool {
        self.node == node && matches!(self.effect, FaultEffect::Pause)
    }

    fn causes_disk_errors(&self) -> bool {
        matches!(self.effect, FaultEffect::Disk(DiskFault::Failing(_) | DiskFault::Full))
    }
}

impl Stage<'_> {
    pub(super) async fn inflict(&self, index: usize, step: &Step, node: NodeId) {
        let world = self.world;
        let flap = match step.action {
            Action::Partition { flap: Some(Span(period)), .. } => {
                Some(Flap { half_period: period / 2, next_turn: world.now() + period / 2 })
            }
            _ => None,
        };
        let impose =
            |effect| self.impose(InForce { step: index, node, effect, dormant: false, flap });
        let tell = |text| {
            self.disturbances.set(self.disturbances.get() + 1);
            self.record(node, EventKind::Fault { step: index, kind: step.action.fault(), text });
        };
        let text = step.action.describe();
        match &step.action {
            Action::Crash(moment) | Action::PowerLoss(moment) if step.action.needs_simulator() => {
                let is_crash = matches!(step.action, Action::Crash(_));
                let death = if is_crash { Death::Exit } else { Death::PowerLoss };
                let came = self.simulated().end_process(node, death, moment).await;
                self.lift(|fault| fault.pauses(node));
                return tell(if came { text } else { text + ", at no such operation" });
            }
            Action::FlipBit { file } => {
                let place = self.simulated().flip_bit(node, file.as_deref().unwrap_or_default());
                place.as_ref().inspect(|(_, harm)| self.record(node, EventKind::DiskHarmed(*harm)));
                return tell(format!("{text}: {}", place.map_or("no such file".into(), |it| it.0)));
            }
            _ => tell(text),
        }
        match &step.action {
            Action::Start {} => self.start(node).await,
            Action::Stop {} => self.stop(node).await,
            Action::Restart {} => {
                self.stop(node).await;
                self.start(node).await;
            }
            Action::Upgrade {} => {
                self.stop(node).await;
                world.upgrade(node);
                self.start(node).await;
            }
            Action::Reconfigure { .. } => {
                // Edits apply in the timeline's order, also where a fault has held up an earlier one.
                let begun = |story: &Story| story.reconfigurations(node).map(|it| it.1).max();
                let last = self.recorder.read(begun).unwrap_or(index);
                self.simulated().reconfigure(node, self.scenario.config_after(node, last + 1));
                self.stop(node).await;
                self.start(node).await;
            }
            Action::Crash(_) => self.kill(node),
            Action::Pause {} => impose(FaultEffect::Pause),
            Action::Resume {} => self.lift(|fault| fault.pauses(node)),
            Action::Delay { marks, latency } => impose(FaultEffect::Delay(MarkDelay {
                node,
                marks: marks.clone(),
                latency: latency.0,
            })),

            Action::Partition { from, one_way, clients, .. } => {
                let mut far = self.named_or_all(from);
                far.retain(|other| {
                    !from.is_empty() || self.targets(step).all(|near| near != *other)
                });
                let mut cuts = vec![LinkFault::Cut { senders: vec![node], receivers: far.clone() }];
                if !one_way {
                    cuts.push(LinkFault::Cut { senders: far, receivers: vec![node] });
                }
                cuts.extend(clients.then_some(LinkFault::Clients(node)));
                impose(FaultEffect::Links(cuts));
            }
            &Action::SlowNetwork { ref from, latency, bytes_per_second } => {
                let latency = latency.unwrap_or_default().0;
                impose(FaultEffect::Links(vec![LinkFault::Slow {
                    node,
                    peers: self.named_or_all(from),
                    latency,
                    bytes_per_second,
                }]));
            }
            Action::BlackHole {} => world.break_connections(node, Breakage::Silence),
            Action::Reset {} => world.break_connections(node, Breakage::Reset),
            Action::MoveAddress {} => {
                self.simulated().move_address(node);
                impose(FaultEffect::Links(vec![LinkFault::StaleName(node)]));
            }

            Action::SlowDisk { latency } => impose(FaultEffect::Disk(DiskFault::Slow(latency.0))),
            Action::FailDisk { fails } => impose(FaultEffect::Disk(DiskFault::Failing(*fails))),
            Action::FillDisk {} => impose(FaultEffect::Disk(DiskFault::Full)),
            Action::LimitFiles { limit } => impose(FaultEffect::FileLimit(*limit)),
            Action::Wipe {} => self.replace_disk(node, DiskChange::Wipe),
            Action::RestoreDisk {} => self.replace_disk(node, DiskChange::Restore),
            Action::SaveDisk {} => world.change_disk(node, DiskChange::Save),

            Action::Clock { forward, back, rate } => {
                let micros = |span: &Option<Span>| span.unwrap_or_default().0.as_micros() as i64;
                self.simulated().set_clock(node, micros(forward) - micros(back), *rate);
            }
            Action::PowerLoss(_) | Action::FlipBit { .. } => unreachable!("handled above"),
            Action::Sql(_)
            | Action::Http(_)
            | Action::Failover(_)
            | Action::Backup(_)
            | Action::Restore(_)
            | Action::Import(_)
            | Action::Verify(_)
            | Action::Wait {}
            | Action::Load(_)
            | Action::Reseed { .. }
            | Action::Heal {} => {
                unreachable!("not a fault of one node")
            }
        }
    }

    fn named_or_all(&self, names: &[String]) -> Vec<NodeId> {
        let is_named = |node: &NodeId| names.iter().any(|name| name == self.name(*node));
        self.nodes().filter(|node| names.is_empty() || is_named(node)).collect()
    }

    pub(super) async fn undo(&self, index: usize, step: &Step) {
        self.lift(|fault| fault.step == index);
        if step.action.leaves_node_down() {
            self.disturbances.set(self.disturbances.get() + 1);
            join_all(self.targets(step).map(|node| self.start(node))).await;
        }
    }

    pub(super) async fn beside_flapping_links<T>(&self, work: impl Future<Output = T>) -> T {
        let flapping = async {
            loop {
                let began = self.flapping_began.notified();
                match self.turn_flapping_links() {
                    Some(wait) => drop(self.world.timeout(wait, began).await),
                    None => began.await,
                }
            }
        };
        tokio::select! {
            biased;
            output = work => output,
            never = flapping => never,
        }
    }

    /// Cuts or mends the flapping links that are due. Returns the time until the next one is.
    fn turn_flapping_links(&self) -> Option<Duration> {
        let now = self.world.now();
        let mut in_force = self.in_force.borrow_mut();
        let mut has_turned = false;
        for InForce { flap, dormant, .. } in in_force.iter_mut() {
            if let Some(flap) = flap.as_mut().filter(|flap| flap.next_turn <= now) {
                flap.next_turn = now + flap.half_period;
                *dormant ^= true;
                has_turned = true;
            }
        }
        if has_turned {
            self.world.set_links(links(&in_force));
        }
        in_force.iter().filter_map(|fault| Some(fault.flap?.next_turn - now)).min()
    }

    pub(super) fn is_for_good(&self, fault: &InForce) -> bool {
        self.scenario.timeline[fault.step].lasts == Some(Term::Ever)
    }

    /// Ends the faults of all nodes that are not lost, starts them, and restarts each that a disk
    /// error may have halted.
    pub(super) async fn mend(&self) {
        self.lift(|fault| !(self.is_lost(fault.node) && self.is_for_good(fault)));
        join_all(self.nodes().filter(|node| !self.is_lost(*node)).map(async |node| {
            if self.may_be_halted(node) && self.world.is_running(node) {
                self.record(
                    node,
                    EventKind::Repair("restart, since its disk had failed".to_owned()),
                );
                self.stop(node).await;
            }
            self.start(node).await;
        }))
        .await;
    }

    pub fn is_calm(&self) -> bool {
        self.in_force.borrow().is_empty()
            && self.nodes().all(|node| self.world.is_running(node) && !self.may_be_halted(node))
    }

    /// Whether a fault other than a partition is in force on the node. Such a fault slows or stops all that
    /// the node does, or all that it sends.
    pub(super) fn is_hindered(&self, node: NodeId) -> bool {
        let is_cut = |fault: &LinkFault| matches!(fault, LinkFault::Cut { .. });
        self.in_force.borrow().iter().any(|fault| {
            fault.node == node
                && !matches!(&fault.effect, FaultEffect::Links(all) if all.iter().all(is_cut))
        })
    }

    pub(super) fn flaps(&self, node: NodeId) -> bool {
        self.in_force.borrow().iter().any(|fault| fault.node == node && fault.flap.is_some())
    }

    /// Whether no other node can hear from this node, so that all must take it for dead.
    pub fn is_silent(&self, node: NodeId) -> bool {
        let silences = |fault: &InForce| match &self.scenario.timeline[fault.step].action {
            Action::Partition { from, flap: None, .. } => from.is_empty(),
            action => *action == Action::Pause {},
        };
        !self.world.is_running(node)
            || self.in_force.borrow().iter().any(|fault| fault.node == node && silences(fault))
    }

    /// Whether a partition is in force between the two nodes, even a one-way or a flapping one.
    pub(super) fn is_cut(&self, one: NodeId, other: NodeId) -> bool {
        let parts = |fault: &LinkFault| {
            let LinkFault::Cut { senders, receivers } = fault else { return false };
            let holds = |from, to| senders.contains(&from) && receivers.contains(&to);
            holds(one, other) || holds(other, one)
        };
        let in_force = self.in_force.borrow();
        in_force
            .iter()
            .any(|it| matches!(&it.effect, FaultEffect::Links(all) if all.iter().any(parts)))
    }

    pub async fn start(&self, node: NodeId) {
        // A pause holds a process, so one that met no process does not hold the next.
        if !self.world.is_running(node) {
            self.lift(|fault| fault.pauses(node));
        }
        if self.world.timeout(PROCESS_PATIENCE, self.world.start(node)).await.is_none() {
            self.give_up_on(node, "start");
        }
    }

    pub fn replace_disk(&self, node: NodeId, change: DiskChange) {
        self.kill(node);
        self.world.change_disk(node, change);
        let harm = if matches!(change, DiskChange::Wipe) { Harm::Wiped } else { Harm::Restored };
        self.record(node, EventKind::DiskHarmed(harm));
    }

    pub async fn stop(&self, node: NodeId) {
        self.lift(|fault| fault.pauses(node));
        let began = self.world.now();
        let is_explained = |complaint: &str| {
            let during = began..=self.world.now();
            let message = complaint.to_owned().into();
            self.recorder.read(|story| {
                story.harms(node).next().is_some()
                    || story.file_limit_explains(node, &during, &message)
            })
        };
        self.stopping.borrow_mut().push(node);
        let stopped = self.world.timeout(PROCESS_PATIENCE, self.world.stop(node)).await;
        self.stopping.borrow_mut().retain(|other| *other != node);
        match stopped {
            None => self.give_up_on(node, "stop"),
            Some(Err(complaint)) if !is_explained(&complaint) => {
                let name = self.name(node);
                self.violate(STARTS_AND_STOPS, format!("{name} failed to stop: {complaint}"));
            }
            Some(_) => {}
        }
    }

    fn kill(&self, node: NodeId) {
        self.world.kill(node);
        self.lift(|fault| fault.pauses(node));
    }

    fn give_up_on(&self, node: NodeId, verb: &str) {
        let hindered = |fault: &InForce| fault.node == node && !fault.is_on_network();
        if !self.in_force.borrow().iter().any(hindered) {
            let name = self.name(node);
            let limit = Span(PROCESS_PATIENCE);
            self.violate(STARTS_AND_STOPS, format!("{name} did not {verb} within {limit}"));
        }
        self.kill(node);
    }

    /// Whether the node's disk has returned errors since its current process started.
    pub(super) fn may_be_halted(&self, node: NodeId) -> bool {
        let now = self.world.now();
        self.recorder.read(|story| story.may_be_halted(node, &(now..=now)))
    }

    pub(super) fn simulated(&self) -> &Simulated {
        self.world.simulated().expect("a real run refuses such steps before it starts")
    }

    fn impose(&self, fault: InForce) {
        let node = fault.node;
        let causes_disk_errors = fault.causes_disk_errors();
        if fault.flap.is_some() {
            self.flapping_began.notify_waiters();
        }
        self.in_force.borrow_mut().push(fault);
        self.enforce(node, causes_disk_errors);
    }

    pub(super) fn lift(&self, ends: impl Fn(&InForce) -> bool) {
        let ended: Vec<_> =
            self.in_force.borrow_mut().extract_if(.., |fault| ends(fault)).collect();
        for fault in ended {
            self.record(fault.node, EventKind::Mended { step: fault.step });
            self.enforce(fault.node, fault.causes_disk_errors());
        }
    }

    /// Applies the faults in force to the world. It is called whenever a fault of `node` begins or ends.
    fn enforce(&self, node: NodeId, causes_disk_errors: bool) {
        if causes_disk_errors {
            self.record(node, EventKind::DiskHarmed(Harm::Errors));
        }
        let in_force = self.in_force.borrow();
        self.world.set_links(links(&in_force));
        self.world.set_paused(node, in_force.iter().any(|fault| fault.pauses(node)));
        if let Some(simulated) = self.world.simulated() {
            let on_disk = in_force.iter().filter_map(|fault| match fault.effect {
                FaultEffect::Disk(on_disk) if fault.node == node => Some(on_disk),
                _ => None,
            });
            simulated.set_disk_faults(node, on_disk.collect());
            let limits = in_force.iter().filter_map(|fault| match fault.effect {
                FaultEffect::FileLimit(limit) if fault.node == node => Some(limit),
                _ => None,
            });
            simulated.set_file_limit(node, limits.min());
            let delays = in_force.iter().filter_map(|fault| match &fault.effect {
                FaultEffect::Delay(delay) => Some(delay.clone()),
                _ => None,
            });
            simulated.set_delays(delays.collect());
        }
    }
}

fn links(in_force: &[InForce]) -> Links {
    let faults = in_force.iter().flat_map(|fault| match &fault.effect {
        FaultEffect::Links(links) if !fault.dormant => links.as_slice(),
        _ => &[],
    });
    Links(faults.cloned().collect())
}
