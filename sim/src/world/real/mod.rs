//! Real `understudy` processes on loopback, with signals for process faults and a proxy for
//! network faults.

mod process;
mod proxy;

use std::cell::{Cell, RefCell};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{fs, io};

use futures_util::future::LocalBoxFuture;
use rustix::process::Signal;
use tokio::net::TcpStream;
use toml::{Table, Value};
use understudy::host::Connection;

use self::process::{Process, announced_standing};
use self::proxy::Proxies;
use super::{Breakage, DiskChange, Links, STAYS_UP, Service, World};
use crate::scenario::{Scenario, http_port, merge, replace_address};
use crate::story::{NodeId, Recorder, Violation, What};

/// How long a log line may take from a process to the story.
pub(crate) const SLACK: Duration = Duration::from_millis(300);
const POLL_INTERVAL: Duration = Duration::from_millis(10);

struct Real<'a> {
    binary: &'a Path,
    began: Instant,
    machines: Vec<Machine>,
    proxies: Proxies,
    recorder: Recorder,
    prints_logs: bool,
}

struct Machine {
    directory: PathBuf,
    mysql_port: u16,
    http_port: u16,
    process: RefCell<Option<Process>>,
    /// Between its start and a request to stop, when an exit is a failure.
    serving: Cell<bool>,
    paused: Cell<bool>,
}

/// Names the first step that real processes cannot be put through.
pub(crate) fn check_steps(scenario: &Scenario) -> Result<(), String> {
    match scenario.timeline.iter().position(|step| step.action.needs_simulator()) {
        None => Ok(()),
        Some(index) => Err(format!(
            "step {} is `{}`, which only the simulator can do; run it without --real",
            index + 1,
            scenario.timeline[index].action.describe()
        )),
    }
}

/// Runs `play` among real processes, and leaves none behind.
pub(crate) fn run<T>(
    scenario: &Scenario,
    binary: &Path,
    recorder: &Recorder,
    prints_logs: bool,
    play: impl AsyncFnOnce(&dyn World) -> T,
) -> io::Result<T> {
    let directory = tempfile::tempdir()?;
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let proxies = Proxies::default();
        let machines = set_up(scenario, directory.path(), &proxies).await?;
        let (began, recorder) = (Instant::now(), recorder.clone());
        Ok(play(&Real { binary, began, machines, proxies, recorder, prints_logs }).await)
    })
}

/// Writes each node's config, with free ports for its own and proxies for its peers'.
async fn set_up(scenario: &Scenario, root: &Path, proxies: &Proxies) -> io::Result<Vec<Machine>> {
    let (names, configs) = (scenario.names(), scenario.configs());
    // Held to the end, so that no port is handed out twice.
    let reserved = (0..2 * names.len()).map(|_| TcpListener::bind((Ipv4Addr::LOCALHOST, 0)));
    let reserved = reserved.collect::<io::Result<Vec<_>>>()?;
    let port = |index: usize| reserved[index].local_addr().map(|address| address.port());
    let mut machines = Vec::new();
    for (from, own) in configs.iter().enumerate() {
        let mut config = own.clone();
        for (to, peer) in configs.iter().enumerate() {
            let address = format!("{}:{}", names[to], http_port(peer));
            if own.to_string().contains(&address) {
                let proxy = proxies.open(NodeId(from), NodeId(to), port(2 * to + 1)?).await?;
                replace_address(&mut config, &address, &proxy.to_string());
            }
        }
        let (mysql_port, http_port) = (port(2 * from)?, port(2 * from + 1)?);
        let directory = root.join(&names[from]);
        fs::create_dir(&directory)?;
        confine(&mut config, &directory.join("data"), mysql_port, http_port);
        fs::write(directory.join("config.toml"), config.to_string())?;
        let (process, serving, paused) = Default::default();
        machines.push(Machine { directory, mysql_port, http_port, process, serving, paused });
    }
    Ok(machines)
}

/// Keeps a node to loopback and to its own directory, and has it announce its roles.
fn confine(config: &mut Table, data: &Path, mysql_port: u16, http_port: u16) {
    if let Some(Value::Table(cluster)) = config.get_mut("cluster") {
        cluster.remove("remotesapi");
        cluster.remove("secret_file");
    }
    let data = data.to_string_lossy().into_owned();
    let own = toml::toml! {
        data_dir = data
        log_level = "info"
        log_format = "json"
        listener = { host = "127.0.0.1", port = mysql_port }
        http = { host = "127.0.0.1", port = http_port }
    };
    merge(config, &own);
}

fn copy_directory(from: &Path, to: &Path) -> io::Result<()> {
    if to.exists() {
        fs::remove_dir_all(to)?;
    }
    if !from.exists() {
        return Ok(());
    }
    fs::create_dir(to)?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let target = to.join(entry.file_name());
        if entry.file_type()?.is_dir() {
            copy_directory(&entry.path(), &target)?;
        } else {
            fs::copy(entry.path(), target)?;
        }
    }
    Ok(())
}

impl Real<'_> {
    fn signal(&self, node: NodeId, signal: Signal) {
        if let Some(process) = self.machines[node.0].process.borrow_mut().as_mut() {
            process.signal(signal);
        }
    }

    fn launch(&self, node: NodeId) -> io::Result<Process> {
        let (recorder, began, prints_logs) = (self.recorder.clone(), self.began, self.prints_logs);
        let name = recorder.read(|story| story.name(node).to_owned());
        let config = self.machines[node.0].directory.join("config.toml");
        Process::spawn(self.binary, &config, move |line| {
            if prints_logs {
                eprintln!("{name} {line}");
            }
            if let Some(standing) = announced_standing(line) {
                recorder.record(began.elapsed(), node, What::Standing(standing));
            }
        })
    }

    /// Notices that the node's process has ended by itself. An error is what it said of why.
    fn reap(&self, node: NodeId) -> Result<(), String> {
        let machine = &self.machines[node.0];
        let exit = machine.process.borrow_mut().as_mut().and_then(Process::exit);
        let Some((status, last_line)) = exit else { return Ok(()) };
        if machine.serving.get() {
            let name = self.recorder.read(|story| story.name(node).to_owned());
            let evidence = format!("{name} ended by itself ({status}): {last_line}");
            self.recorder.violate(Violation { promise: STAYS_UP, evidence, time: self.now() });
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
                self.recorder.record(self.now(), node, What::Started);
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

    fn sleep(&self, duration: Duration) -> LocalBoxFuture<'static, ()> {
        Box::pin(tokio::time::sleep(duration))
    }

    fn connect(
        &self,
        node: NodeId,
        service: Service,
    ) -> LocalBoxFuture<'_, io::Result<Connection>> {
        let port = match service {
            Service::Mysql => self.machines[node.0].mysql_port,
            Service::Http => self.machines[node.0].http_port,
        };
        Box::pin(async move {
            // While the node is down, its port is free for any other program to take.
            if !self.has_process(node) {
                return Err(io::ErrorKind::ConnectionRefused.into());
            }
            let stream = TcpStream::connect(SocketAddr::from((Ipv4Addr::LOCALHOST, port))).await?;
            stream.set_nodelay(true)?;
            Ok(Box::new(stream) as Connection)
        })
    }

    fn start(&self, node: NodeId) -> LocalBoxFuture<'_, ()> {
        Box::pin(async move {
            if !self.is_running(node)
                && let Err(reason) = self.bring_up(node).await
            {
                self.recorder.record(self.now(), node, What::StartRefused(reason));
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
        if machine.process.take().is_some() {
            self.recorder.record(self.now(), node, What::Down);
        }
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
        let Machine { directory, paused, .. } = &self.machines[node.0];
        let (from, to) = match change {
            DiskChange::Wipe => ("nothing", "data"),
            DiskChange::Save => ("data", "saved"),
            DiskChange::Restore => ("saved", "data"),
        };
        // A copy is consistent only if the process stands still, and a signal takes a moment.
        self.signal(node, Signal::STOP);
        std::thread::sleep(5 * POLL_INTERVAL);
        copy_directory(&directory.join(from), &directory.join(to))
            .expect("the run's temporary directory can be changed");
        self.set_paused(node, paused.get());
    }
}
