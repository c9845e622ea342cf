//! Machines on madsim: the real engine over a simulated disk, network, clock and scheduler.

mod certificate_volume;
mod command;
mod descriptors;
mod disk;
mod faults;
mod import_file;
mod kafka;
mod marks;
mod mounts;
mod network;
mod observer;
mod process;
mod reseed;
mod spare;
mod sqlite;
mod time;
mod trace;
mod wiretap;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use madsim::runtime::Runtime;
use understudy::Node;
use understudy::admin::{Failover, FailoverEvent};
use understudy::config::Config;
use understudy::host::{Address, Connection, Host, Network, Tasks};
use understudy::marks::Mark;

use self::certificate_volume::CertificateVolume;
use self::disk::Drive;
pub(crate) use self::disk::{DiskEntry, DiskFault};
pub(crate) use self::import_file::{IMPORTED_ROWS, IMPORTED_TABLE, imported_chunks};
use self::kafka::{SimulatedBroker, Topics};
pub(crate) use self::marks::MarkDelay;
use self::marks::MarkHooks;
pub(crate) use self::mounts::BACKUP_DIRECTORY;
use self::mounts::Mounts;
use self::network::SimulatedNetwork;
pub(crate) use self::process::Death;
use self::process::SimulatedProcess;
pub(crate) use self::spare::Spare;
use self::time::MachineClock;
use super::{Breakage, CLUSTER_SECRET, CommandError, DiskChange, Links, STAYS_UP, Service, World};
use crate::credentials::Credentials;
use crate::rng::Rng;
use crate::scenario::{Action, Scenario, engine_config};
use crate::story::{EventKind, NodeId, Recorder, Tracer, Violation};

/// The largest difference between two machines' wall clocks, until a `clock` step changes one.
pub(crate) const CLOCK_SKEW: Duration = Duration::from_millis(100);

pub(crate) const DATA_DIRECTORY: &str = "/data";

pub(crate) struct Simulated {
    seed: u64,
    machines: Vec<SimulatedMachine>,
    network: SimulatedNetwork,
    topics: Topics,
    /// Each address that a config names as a Kafka broker, with its node.
    brokers: BTreeMap<Address, NodeId>,
    credentials: Credentials,
    recorder: Recorder,
    hooks: MarkHooks,
    rng: RefCell<Rng>,
    commands_run: Cell<usize>,
}

struct SimulatedMachine {
    config: RefCell<Config>,
    drive: Drive,
    certificates: CertificateVolume,
    /// A second disk, for a backup. It shares the first one's power and its errors, but is never
    /// damaged, wiped or replaced.
    backups: Drive,
    clock: MachineClock,
    file_limit: descriptors::Limit,
    /// Every process that the machine has run; the last may still live.
    processes: RefCell<Vec<SimulatedProcess>>,
}

impl SimulatedMachine {
    fn mounts(&self, backups: Option<&Drive>) -> Mounts {
        let own = self.drive.mount();
        let certificates = self.certificates.clone();
        Mounts { own, certificates, backups: backups.map(Drive::mount) }
    }
}

/// Runs `play` in a new world, and returns its output, or `None` after a panic. Call it on a new thread: the
/// seeds of hash maps, the bounds, the marks and the trace hash are thread-local, and are reset in no other
/// way.
pub(crate) fn simulate<T>(
    scenario: &Scenario,
    seed: u64,
    recorder: &Recorder,
    prints_logs: bool,
    play: impl AsyncFnOnce(&Simulated) -> T,
) -> Option<T> {
    sqlite::isolate(seed);
    let mut steps = scenario.timeline.iter().chain(&scenario.finally);
    if steps.any(|step| matches!(step.action, Action::Import(_))) {
        import_file::prepare();
    }
    observer::observe(recorder.clone(), seed, prints_logs);
    scenario.small_bounds.iter().for_each(|bound| bound.make_small());
    let runtime = Runtime::with_seed_and_config(seed, madsim::Config::default());
    let run = async {
        let world = Simulated::new(scenario, seed, recorder);
        reseed::schedule(scenario, recorder.tracer());
        let output = play(&world).await;
        (0..world.machines.len()).for_each(|node| world.kill(NodeId(node)));
        // Lets madsim drop the killed tasks, and with them their SQLite connections.
        time::sleep(Duration::from_millis(1)).await;
        Some(output)
    };
    catch_unwind(AssertUnwindSafe(|| runtime.block_on(run))).unwrap_or_else(|_| {
        let time = recorder.read(|story| story.events.last().map(|event| event.time));
        let evidence = observer::take_panic();
        let time = time.unwrap_or_default();
        recorder.violate(Violation::new(STAYS_UP, evidence, time));
        None
    })
}

/// The trace hash of this thread's run so far.
pub(crate) fn trace_hash() -> u64 {
    trace::hash()
}

impl Simulated {
    fn new(scenario: &Scenario, seed: u64, recorder: &Recorder) -> Simulated {
        let mut rng = Rng::new(seed, "machines");
        let credentials = Credentials::new(scenario, time::calendar_ns(), None);
        let machine = |(index, (name, config))| {
            let config = RefCell::new(node_config(config, scenario.tls));
            let tracer = recorder.tracer();
            let recorder = recorder.clone();
            let drive = Drive::new(Rng::new(seed, &format!("disk {name}")), move |path: &Path| {
                if path.starts_with(DATA_DIRECTORY) {
                    let what = EventKind::WriteFailed(path.display().to_string());
                    recorder.record(time::now(), NodeId(index), what);
                }
            });
            let clock = MachineClock::new(rng.up_to(Duration::from_secs(1000)));
            let skew_micros = CLOCK_SKEW.as_micros() as i64;
            clock.jump(rng.below(skew_micros as usize) as i64 - skew_micros / 2);
            SimulatedMachine {
                config,
                drive: drive.tracing(tracer, NodeId(index)),
                certificates: CertificateVolume::new(credentials.certificates.files(NodeId(index))),
                clock,
                file_limit: descriptors::Limit::default(),
                processes: RefCell::default(),
                backups: Drive::new(Rng::new(seed, &format!("backups {name}")), |_| {})
                    .tracing(tracer, NodeId(index)),
            }
        };
        let topology = scenario.topology();
        let sections = topology.nodes.iter().flat_map(|node| &node.physrep);
        let brokers = sections.flat_map(|section| section.kafka_brokers());
        Simulated {
            seed,
            brokers: brokers
                .filter(|it| scenario.nodes.contains_key(&it.host))
                .map(|it| (it.clone(), scenario.node(&it.host)))
                .collect(),
            machines: scenario
                .nodes
                .keys()
                .zip(scenario.configs())
                .enumerate()
                .map(machine)
                .collect(),
            network: SimulatedNetwork::new(scenario.names(), Rng::new(seed, "network"))
                .tracing(recorder.tracer()),
            topics: Topics::default(),
            credentials,
            recorder: recorder.clone(),
            hooks: MarkHooks::default(),
            rng: RefCell::new(rng),
            commands_run: Cell::default(),
        }
    }

    fn living(&self, node: NodeId) -> Option<SimulatedProcess> {
        let processes = self.machines[node.0].processes.borrow();
        processes.last().filter(|process| !process.status().ended).cloned()
    }

    fn launch(&self, node: NodeId) -> SimulatedProcess {
        let SimulatedMachine { config, drive, clock, file_limit, processes, .. } =
            &self.machines[node.0];
        let life = format!("node {} life {}", node.0, processes.borrow().len());
        let network = self.network.clone();
        let rng = Rng::new(self.seed, &life);
        let process = SimulatedProcess::new(
            node,
            drive.clone(),
            network,
            self.recorder.clone(),
            self.hooks.clone(),
            rng,
        );
        let table = file_limit.table();
        let host = Host::new(
            Arc::new(table.charge(self.machines[node.0].mounts(None))),
            self.tapped(node, table.charge(self.network.attach(node))),
            Arc::new(clock.clone()),
            Arc::new(process.clone()),
            Arc::new(process.clone()),
        );
        for (address, _) in self.brokers.iter().filter(|(_, host)| **host == node) {
            let Credentials { is_all_tls, certificates, .. } = &self.credentials;
            let tls = is_all_tls.then(|| certificates.acceptor(node));
            let rng = Rng::new(self.seed, &format!("Kafka at {address}, {life}"));
            let broker = SimulatedBroker::new(
                address.clone(),
                self.topics.clone(),
                tls,
                self.recorder.clone(),
                rng,
            );
            process.spawn(Box::pin(broker.serve(process.clone(), self.network.attach(node))));
        }
        process.spawn(Box::pin(serve(process.clone(), host, config.borrow().clone())));
        processes.borrow_mut().push(process.clone());
        process
    }

    /// Wraps `network` in a tap that reports traffic in the clear, if the scenario requires TLS everywhere.
    fn tapped(&self, node: NodeId, network: impl Network + 'static) -> Arc<dyn Network> {
        match self.credentials.is_all_tls {
            true => wiretap::tap(Arc::new(network), node, self.recorder.clone()),
            false => Arc::new(network),
        }
    }

    /// Waits until a node passes `mark` at a time that `counts`, and returns that node.
    pub async fn await_mark(
        &self,
        mark: Mark,
        counts: impl Fn(NodeId, Duration) -> bool + Send + 'static,
    ) -> NodeId {
        let node = self.hooks.wait_for(mark, counts).await;
        if let Some(tracer) = self.recorder.tracer() {
            tracer
                .step(time::now(), node, None, || format!("sets off a step that waits for {mark}"));
        }
        node
    }

    /// What a process would find in the node's data directory now, with each directory before its contents.
    pub fn data_directory(&self, node: NodeId) -> Vec<(PathBuf, DiskEntry)> {
        self.machines[node.0].drive.copy_out(Path::new(DATA_DIRECTORY))
    }

    /// Ends the logs and the trace, since what follows is no part of the run.
    pub fn go_off_the_record(&self) {
        observer::stop_printing();
        self.recorder.tracer().inspect(|tracer| tracer.cut());
    }

    /// For each log on the node's disk, the sizes of its segments.
    pub fn segment_sizes(&self, node: NodeId) -> Vec<Vec<u64>> {
        self.machines[node.0].drive.segment_sizes()
    }
}

fn node_config(mut written: toml::Table, is_all_tls: bool) -> Config {
    if is_all_tls {
        kafka::secure(&mut written);
    }
    let mut config = engine_config(&written).expect("a scenario's configs are checked");
    config.set_data_dir(DATA_DIRECTORY);
    config.set_cluster_secret(CLUSTER_SECRET);
    config
}

/// What `understudy serve` does.
async fn serve(process: SimulatedProcess, host: Host, config: Config) {
    match Node::start(host, config).await {
        Ok(node) => {
            let http_port = node.http_address().map(|address| address.port());
            process.record(EventKind::Started);
            process.update(|status| status.ports = Some((node.mysql_address().port(), http_port)));
            process.wait_until(|status| status.asked_to_stop).await;
            let complaint = node.stop().await.err().map(|error| error.to_string());
            process.update(|status| status.complaint = complaint.filter(|_| !status.ended));
        }
        Err(error) => process.record(EventKind::StartRefused(error.to_string().into())),
    }
    process.end(Death::Exit);
}

impl World for Simulated {
    fn now(&self) -> Duration {
        time::now()
    }

    fn calendar_ns(&self) -> i64 {
        time::calendar_ns()
    }

    fn sleep(&self, duration: Duration) -> LocalBoxFuture<'static, ()> {
        Box::pin(time::sleep(duration))
    }

    fn connect(
        &self,
        node: NodeId,
        service: Service,
    ) -> LocalBoxFuture<'_, io::Result<Connection>> {
        let ports = self.living(node).and_then(|process| process.status().ports);
        let port = ports.and_then(|(mysql, http)| match service {
            Service::Mysql => Some(mysql),
            Service::Http => http,
        });
        // Nothing ever listens on port 0.
        Box::pin(self.network.connect_client(node, port.unwrap_or(0)))
    }

    fn tracer(&self) -> Option<&Tracer> {
        self.recorder.tracer()
    }

    fn credentials(&self) -> &Credentials {
        &self.credentials
    }

    fn trace(&self, event: &[u8]) {
        trace::record(event, [0; 3]);
    }

    fn start(&self, node: NodeId) -> LocalBoxFuture<'_, ()> {
        let process = self.living(node).unwrap_or_else(|| self.launch(node));
        Box::pin(async move {
            process.wait_until(|status| status.ports.is_some() || status.ended).await;
        })
    }

    fn stop(&self, node: NodeId) -> LocalBoxFuture<'_, Result<(), String>> {
        Box::pin(async move {
            let Some(process) = self.living(node) else { return Ok(()) };
            process.update(|status| status.asked_to_stop = true);
            process.wait_until(|status| status.ended).await;
            process.status().complaint.map_or(Ok(()), Err)
        })
    }

    fn kill(&self, node: NodeId) {
        self.living(node).inspect(|process| process.end(Death::Exit));
    }

    fn set_paused(&self, node: NodeId, paused: bool) {
        self.living(node).inspect(|process| process.set_paused(paused));
    }

    fn is_running(&self, node: NodeId) -> bool {
        self.living(node).is_some()
    }

    fn set_links(&self, links: Links) {
        self.network.set_links(links);
    }

    fn break_connections(&self, node: NodeId, breakage: Breakage) {
        self.network.break_connections(node, breakage);
    }

    fn change_disk(&self, node: NodeId, change: DiskChange) {
        self.machines[node.0].drive.change(change);
    }

    fn fail_over<'a>(
        &'a self,
        node: NodeId,
        command: Failover,
        tell: &'a dyn Fn(FailoverEvent),
    ) -> LocalBoxFuture<'a, Option<Result<(), CommandError>>> {
        Box::pin(async move {
            let ended =
                self.run_command(node, async |host, config| command.run(host, config, tell).await);
            Some(ended.await?.map_err(|error| CommandError {
                message: error.to_string(),
                is_uncertain: error.is_uncertain(),
            }))
        })
    }

    fn read_file(&self, node: NodeId, path: &Path) -> Vec<u8> {
        self.machines[node.0].drive.read(path)
    }

    fn read_topic(&self, topic: &str) -> Vec<Vec<u8>> {
        let topics = self.topics.lock();
        topics.get(topic).into_iter().flatten().map(|value| value.to_vec()).collect()
    }

    fn has_dialled(&self, from: NodeId, to: NodeId) -> bool {
        let is_broker = |port| self.brokers.iter().any(|(it, node)| (*node, it.port) == (to, port));
        self.network.dialled_ports(from, to).into_iter().any(|port| !is_broker(port))
    }

    fn simulated(&self) -> Option<&Simulated> {
        Some(self)
    }
}
