//! Real `understudy` processes on loopback, with signals for process faults and a proxy for
//! network faults.

mod addresses;
mod binaries;
mod broker;
mod callers;
mod command;
mod machine;
mod process;
mod program;
mod proxy;

use std::borrow::Cow;
use std::path::Path;
use std::time::{Duration, Instant, UNIX_EPOCH};
use std::{fs, io};

use futures_util::future::LocalBoxFuture;
use rustix::process::Signal;
use tokio::net::TcpStream;
use understudy::admin::{Failover, FailoverEvent};
use understudy::host::Connection;

use self::addresses::Addresses;
pub(crate) use self::binaries::Binaries;
use self::broker::BrokerProcess;
use self::machine::RealMachine;
use self::process::{RealProcess, announcement};
pub(crate) use self::program::{Exec, Program};
use self::proxy::{Proxies, Target};
use super::{Breakage, CommandError, DiskChange, Links, STAYS_UP, Service, World};
use crate::credentials::Credentials;
use crate::scenario::Scenario;
use crate::scenario::Start;
use crate::story::{EventKind, NodeId, Recorder, TraceKind, Tracer, Violation};

/// How long a log line may take from a process to the story.
pub(crate) const SLACK: Duration = Duration::from_millis(300);
const POLL_INTERVAL: Duration = Duration::from_millis(10);

struct Real<'a> {
    binaries: &'a Binaries,
    program: Option<Program>,
    began: Instant,
    machines: Vec<RealMachine>,
    addresses: Addresses,
    credentials: Credentials,
    proxies: Proxies,
    broker: Option<BrokerProcess>,
    recorder: Recorder,
    prints_logs: bool,
}

/// Names the first step that real processes cannot be put through.
pub(crate) fn check_steps(scenario: &Scenario) -> Result<(), String> {
    if !scenario.small_bounds.is_empty() {
        let why = "it makes bounds small, which only the simulator can do; run it without --real";
        return Err(why.to_owned());
    }
    let steps = scenario.timeline.iter().chain(&scenario.finally);
    for (number, step) in (1..).zip(steps) {
        let what = match &step.start {
            Start::When(cue) => format!("waits for the mark {}", cue.mark),
            _ if step.action.needs_simulator() => format!("is `{}`", step.action.describe()),
            _ => continue,
        };
        return Err(format!(
            "step {number} {what}, which only the simulator can do; run it without --real"
        ));
    }
    Ok(())
}

/// Runs `play` among real processes, and leaves none behind.
pub(crate) fn run<T>(
    scenario: &Scenario,
    binaries: &Binaries,
    exec: Option<Exec>,
    recorder: &Recorder,
    prints_logs: bool,
    play: impl AsyncFnOnce(&dyn World) -> T,
) -> io::Result<T> {
    let directory = tempfile::tempdir()?;
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        // Finding a connection's caller among hundreds of processes is slow. If the timeline has only
        // calls, no link is ever cut and no replicant is held back to wait for its source, so callers need
        // not be known.
        let traces_callers = scenario.timeline.iter().any(|step| !step.action.is_call());
        let proxies = Proxies::new(traces_callers);
        let mut addresses = Addresses::default();
        let names = scenario.names();
        let configs = machine::written(scenario);
        let listeners = names.iter().map(|_| proxy::listen());
        let mut machines = Vec::new();
        let mut listeners = listeners.collect::<io::Result<Vec<_>>>()?;
        // The engine breaks ties between nodes by their addresses, so the ports must be in the same order
        // as the names.
        listeners.sort_by_key(proxy::port);
        for (index, listener) in listeners.into_iter().enumerate() {
            let machine = RealMachine::new(directory.path().join(&names[index]))?;
            let port = machine.address(Service::Http).port();
            addresses.add(configs[index].0.clone(), proxy::port(&listener));
            proxies.open(listener, Target { node: NodeId(index), port, is_broker: false })?;
            machines.push(machine);
        }
        let broker = BrokerProcess::start_if_named(scenario, &proxies, &mut addresses)?;
        let credentials = Credentials::new(scenario, calendar_ns(), Some(proxy::HOST));
        for (index, machine) in machines.iter().enumerate() {
            machine.install(&configs, NodeId(index), &addresses, &credentials)?;
        }
        let listeners = |it: &RealMachine| [Service::Mysql, Service::Http].map(|to| it.address(to));
        let nodes = Vec::from_iter(names.into_iter().zip(machines.iter().map(listeners)));
        let program = exec.map(|exec| Program::new(exec, &nodes));
        let began = Instant::now();
        let recorder = recorder.clone();
        let real = Real {
            binaries,
            program,
            began,
            machines,
            addresses,
            credentials,
            proxies,
            broker,
            recorder,
            prints_logs,
        };
        Ok(play(&real).await)
    })
}

fn calendar_ns() -> i64 {
    UNIX_EPOCH.elapsed().expect("the clock is set").as_nanos() as i64
}

impl Real<'_> {
    fn signal(&self, node: NodeId, signal: Signal) {
        if let Some(process) = self.machines[node.0].process.borrow_mut().as_mut() {
            process.signal(signal);
        }
    }

    fn launch(&self, node: NodeId) -> io::Result<RealProcess> {
        let recorder = self.recorder.clone();
        let began = self.began;
        let prints_logs = self.prints_logs;
        let name = recorder.read(|story| story.name(node).to_owned());
        let command = self.machines[node.0].command(&self.binaries.of(node), "serve");
        let process = RealProcess::spawn(command, move |line| {
            if prints_logs {
                super::print_log(format_args!("{name} {line}"));
            }
            if let Some(tracer) = recorder.tracer() {
                tracer.write(began.elapsed(), node, TraceKind::Log, || process::log_line(line));
            }
            if let Some(fields) = announcement(line) {
                recorder.note_announcement(began.elapsed(), node, fields);
            }
        })?;
        self.proxies.callers().add(process.id(), node);
        Ok(process)
    }

    /// Cleans up if the node's process has exited. After an unsuccessful exit, the error has its status and
    /// its last line of output.
    fn reap(&self, node: NodeId) -> Result<(), String> {
        let machine = &self.machines[node.0];
        let exit = machine.process.borrow_mut().as_mut().and_then(RealProcess::exit);
        let Some((status, last_line)) = exit else { return Ok(()) };
        if machine.serving.get() {
            let name = self.recorder.read(|story| story.name(node).to_owned());
            let evidence = format!("{name} ended by itself ({status}): {last_line}");
            self.recorder.violate(Violation::new(STAYS_UP, evidence, self.now()));
        }
        self.kill(node);
        if status.success() { Ok(()) } else { Err(format!("{status}: {last_line}")) }
    }

    fn has_process(&self, node: NodeId) -> bool {
        self.machines[node.0].process.borrow().is_some()
    }

    async fn bring_up(&self, node: NodeId) -> Result<(), String> {
        let machine = &self.machines[node.0];
        machine.process.replace(Some(self.launch(node).map_err(|error| error.to_string())?));
        while self.has_process(node) {
            if self.connect(node, Service::Mysql).await.is_ok() {
                machine.serving.set(true);
                self.proxies.set_up(node, true);
                self.recorder.record(self.now(), node, EventKind::Started);
                break;
            }
            self.sleep(POLL_INTERVAL).await;
            self.reap(node)?;
        }
        Ok(())
    }
}

impl World for Real<'_> {
    fn now(&self) -> Duration {
        self.began.elapsed()
    }

    fn calendar_ns(&self) -> i64 {
        calendar_ns()
    }

    fn sleep(&self, duration: Duration) -> LocalBoxFuture<'static, ()> {
        Box::pin(tokio::time::sleep(duration))
    }

    fn connect(
        &self,
        node: NodeId,
        service: Service,
    ) -> LocalBoxFuture<'_, io::Result<Connection>> {
        Box::pin(async move {
            let stream = TcpStream::connect(self.machines[node.0].address(service)).await?;
            stream.set_nodelay(true)?;
            Ok(Box::new(stream) as Connection)
        })
    }

    fn tracer(&self) -> Option<&Tracer> {
        self.recorder.tracer()
    }

    fn credentials(&self) -> &Credentials {
        &self.credentials
    }

    fn start(&self, node: NodeId) -> LocalBoxFuture<'_, ()> {
        Box::pin(async move {
            if !self.is_running(node)
                && let Err(reason) = self.bring_up(node).await
            {
                self.recorder.record(self.now(), node, EventKind::StartRefused(reason.into()));
            }
        })
    }

    fn stop(&self, node: NodeId) -> LocalBoxFuture<'_, Result<(), String>> {
        Box::pin(async move {
            if self.is_running(node) {
                self.machines[node.0].serving.set(false);
                self.signal(node, Signal::TERM);
            }
            while self.has_process(node) {
                self.sleep(POLL_INTERVAL).await;
                self.reap(node)?;
            }
            Ok(())
        })
    }

    fn kill(&self, node: NodeId) {
        let machine = &self.machines[node.0];
        machine.serving.set(false);
        machine.paused.set(false);
        self.proxies.set_up(node, false);
        if machine.process.take().is_some() {
            self.recorder.record(self.now(), node, EventKind::Down);
        }
    }

    fn upgrade(&self, node: NodeId) {
        self.binaries.upgrade(node);
    }

    fn has_old_nodes(&self) -> bool {
        self.binaries.are_mixed
    }

    fn set_paused(&self, node: NodeId, paused: bool) {
        self.machines[node.0].paused.set(paused);
        self.signal(node, if paused { Signal::STOP } else { Signal::CONT });
    }

    fn is_running(&self, node: NodeId) -> bool {
        if self.machines[node.0].serving.get() {
            let _in_the_story = self.reap(node);
        }
        self.has_process(node)
    }

    fn set_links(&self, links: Links) {
        self.proxies.set_links(links);
    }

    fn break_connections(&self, node: NodeId, breakage: Breakage) {
        self.proxies.break_connections(node, breakage);
    }

    fn change_disk(&self, node: NodeId, change: DiskChange) {
        // A copy of the disk is consistent only if the process is stopped, and the signal takes a moment to
        // arrive.
        self.signal(node, Signal::STOP);
        std::thread::sleep(5 * POLL_INTERVAL);
        let machine = &self.machines[node.0];
        machine.change_disk(change).expect("the run's temporary directory can be changed");
        self.set_paused(node, machine.paused.get());
    }

    fn to_nodes<'t>(&self, text: &'t str) -> Cow<'t, str> {
        self.addresses.to_nodes(text).into()
    }

    fn to_scenario(&self, text: String) -> String {
        self.addresses.to_scenario(&text)
    }

    fn fail_over<'a>(
        &'a self,
        node: NodeId,
        command: Failover,
        tell: &'a dyn Fn(FailoverEvent),
    ) -> LocalBoxFuture<'a, Option<Result<(), CommandError>>> {
        Box::pin(async move {
            Some(self.is_running(node).then(|| self.run_failover(node, command, tell))?.await)
        })
    }

    fn read_file(&self, node: NodeId, path: &Path) -> Vec<u8> {
        fs::read(self.machines[node.0].trigger_file(path)).unwrap_or_default()
    }

    fn read_topic(&self, topic: &str) -> Vec<Vec<u8>> {
        self.broker.as_ref().map(|broker| broker.read(topic)).unwrap_or_default()
    }

    fn program(&self) -> Option<&Program> {
        self.program.as_ref()
    }

    fn has_dialled(&self, from: NodeId, to: NodeId) -> bool {
        self.proxies.has_dialled(from, to)
    }
}
