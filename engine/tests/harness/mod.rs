//! Starts the real binary on loopback.

// Each test binary uses its own part of this, and all of them use the real machine.
#![allow(dead_code, clippy::disallowed_methods, clippy::disallowed_types)]

pub mod answers;
pub mod influx;

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::{Duration, Instant};

use mysql::prelude::{FromRow, Queryable};
use mysql::{Conn, OptsBuilder};
use tempfile::TempDir;

pub const BINARY: &str = env!("CARGO_BIN_EXE_understudy");
/// Generous, because a passing test never waits this long.
const PATIENCE: Duration = Duration::from_secs(60);

/// A server's config and data, and its process while it runs. Dropping it kills the process.
pub struct Server {
    directory: TempDir,
    pub port: u16,
    /// For the next start.
    pub environment: BTreeMap<&'static str, String>,
    pub flags: Vec<&'static str>,
    /// The soft and the hard limit on open files.
    pub file_limits: Option<(u64, u64)>,
    process: Option<Child>,
}

impl Server {
    /// Starts a server with this YAML config.
    pub fn start(config: &str) -> Server {
        let mut server = Server::prepare(config);
        server.restart();
        server
    }

    pub fn prepare(config: &str) -> Server {
        let server = Server {
            directory: TempDir::new().unwrap(),
            port: free_port(),
            environment: Default::default(),
            flags: Default::default(),
            file_limits: None,
            process: None,
        };
        server.configure(config);
        server
    }

    /// Replaces the config, for the next start.
    pub fn configure(&self, config: &str) {
        fs::write(self.directory.path().join("config.yaml"), config).unwrap();
    }

    pub fn data_dir(&self) -> PathBuf {
        self.directory.path().join("data")
    }

    /// A path in the server's working directory.
    pub fn file(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn command(&self) -> Command {
        let mut command = Command::new(BINARY);
        if let Some((soft, hard)) = self.file_limits {
            let script = format!("ulimit -Sn {soft} && ulimit -Hn {hard} && exec \"$0\" \"$@\"");
            command = Command::new("/bin/sh");
            command.args(["-c", &script, BINARY]);
        }
        command.current_dir(self.directory.path()).env_clear().envs(&self.environment);
        command.args(["serve", "--config", "config.yaml", "--data-dir", "data"]);
        command.args(["--port", &self.port.to_string()]).args(&self.flags);
        command
    }

    /// Starts the process and waits until it listens.
    pub fn restart(&mut self) {
        if let Err(log) = self.try_restart() {
            panic!("the server did not start:\n{log}");
        }
    }

    /// If the process exits instead of listening, returns what it printed.
    pub fn try_restart(&mut self) -> Result<(), String> {
        assert!(self.process.is_none(), "the server is running");
        let log = File::create(self.directory.path().join("stderr")).unwrap();
        let mut process = self.command().stdin(Stdio::null()).stderr(log).spawn().unwrap();
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, self.port));
        // The port is bound before the rest has started, so only a greeting counts.
        let greeting = || {
            let stream = std::net::TcpStream::connect(address).ok()?;
            stream.set_read_timeout(Some(PATIENCE)).ok()?;
            stream.peek(&mut [0]).ok().filter(|&bytes| bytes > 0)
        };
        let listens =
            eventually("the server greets or exits", || match process.try_wait().unwrap() {
                Some(_) => Some(false),
                None => greeting().map(|_| true),
            });
        if !listens {
            return Err(self.log());
        }
        self.process = Some(process);
        Ok(())
    }

    /// What the latest process has written to its standard error.
    pub fn log(&self) -> String {
        fs::read_to_string(self.directory.path().join("stderr")).unwrap_or_default()
    }

    /// Lines are written by a thread of their own, a moment after what they tell of.
    pub fn await_log(&self, phrase: &str) {
        eventually(phrase, || self.log().contains(phrase).then_some(()));
    }

    /// `kill -9`.
    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().unwrap();
            process.wait().unwrap();
        }
    }

    /// SIGTERM.
    pub fn stop(&mut self) -> ExitStatus {
        self.signal("TERM");
        self.process.take().unwrap().wait().unwrap()
    }

    pub fn signal(&self, name: &str) {
        let id = self.process.as_ref().expect("the server is running").id();
        let kill = Command::new("sh").args(["-c", &format!("kill -{name} {id}")]).status();
        assert!(kill.unwrap().success());
    }

    pub fn options(&self) -> OptsBuilder {
        OptsBuilder::new()
            .ip_or_hostname(Some("127.0.0.1"))
            .tcp_port(self.port)
            .user(Some("root"))
            .prefer_socket(false)
            .read_timeout(Some(PATIENCE))
    }

    pub fn connect(&self) -> Conn {
        Conn::new(self.options()).unwrap()
    }

    /// Runs statements on a connection of their own.
    pub fn run(&self, sql: &str) {
        if let Err(error) = self.try_query::<mysql::Row>(sql) {
            panic!("{sql}: {error}");
        }
    }

    /// The rows of the last statement.
    pub fn try_query<T: FromRow>(&self, sql: &str) -> mysql::Result<Vec<T>> {
        let mut connection = Conn::new(self.options())?;
        let mut results = connection.query_iter(sql)?;
        let mut rows = Vec::new();
        while let Some(result) = results.iter() {
            rows = result.collect::<Result<Vec<_>, _>>()?;
        }
        Ok(rows.into_iter().map(mysql::from_row).collect())
    }

    /// The error that `sql` must end in.
    pub fn refusal(&self, sql: &str) -> String {
        self.try_query::<mysql::Row>(sql).expect_err(sql).to_string()
    }

    /// Waits until `sql` gives these rows.
    pub fn await_rows<T: FromRow + PartialEq + Debug>(&self, sql: &str, expected: &[T]) {
        let deadline = Instant::now() + PATIENCE;
        loop {
            match self.try_query::<T>(sql) {
                Ok(rows) if rows == expected => return,
                found => assert!(Instant::now() < deadline, "{sql}: {found:?}, not {expected:?}"),
            }
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("--- the server on port {}:\n{}", self.port, self.log());
        }
    }
}

/// The members of a cluster, none of them started. The first is the primary at epoch 1. `extra`
/// goes at the end of each config, so indented lines extend the `cluster` section.
pub fn members<const N: usize>(extra: &str) -> [Server; N] {
    let configs = member_configs::<N>(extra);
    configs.map(|config| Server::prepare(&config))
}

pub fn member_configs<const N: usize>(extra: &str) -> [String; N] {
    let ports: [u16; N] = std::array::from_fn(|_| free_port());
    std::array::from_fn(|own| {
        let remote = |other: usize| {
            let port = ports[other];
            format!(
                "  - name: node{other}\n    remote_url_template: http://127.0.0.1:{port}/{{database}}\n"
            )
        };
        let remotes: String = (0..N).filter(|&other| other != own).map(remote).collect();
        let role = if own == 0 { "primary" } else { "standby" };
        let port = ports[own];
        format!(
            "cluster:\n  standby_remotes:\n{remotes}  bootstrap_role: {role}\n  bootstrap_epoch: 1\n  \
             remotesapi:\n    port: {port}\n{extra}"
        )
    })
}

/// Like [`members`], but running, and no longer going on alone.
pub fn cluster<const N: usize>(extra: &str) -> [Server; N] {
    let mut servers = members::<N>(extra);
    servers.iter_mut().rev().for_each(Server::restart);
    servers[0].await_rows("SELECT @@cluster_alone", &[false]);
    servers
}

/// A port below the range that the system hands out by itself, so that it stays free while its
/// server is down. Each process walks its own stretch of them.
pub fn free_port() -> u16 {
    static TAKEN: AtomicU16 = AtomicU16::new(0);
    let start = (std::process::id() % 100) as u16 * 200;
    loop {
        let port = 10_000 + (start + TAKEN.fetch_add(1, Ordering::Relaxed)) % 20_000;
        // The probe must not listen: a child that another test is just starting holds a copy of it
        // for a moment, which would pass for the server, or keep the server from binding.
        let probe = tokio::net::TcpSocket::new_v4().unwrap();
        probe.set_reuseaddr(true).unwrap();
        if probe.bind((Ipv4Addr::LOCALHOST, port).into()).is_ok() {
            return port;
        }
    }
}

/// `to` must not exist yet.
pub fn copy_directory(from: &Path, to: &Path) {
    assert!(Command::new("cp").arg("-R").args([from, to]).status().unwrap().success());
}

/// Polls until `look` finds something.
pub fn eventually<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}
