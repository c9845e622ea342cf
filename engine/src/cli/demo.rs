//! `understudy demo`: a primary and a standby in one process, and a tour by a real MySQL client.

use std::net::{SocketAddr, TcpListener};
use std::path::Path;

use mysql::prelude::Queryable;
use mysql::{Conn, OptsBuilder, Row, Value};

use super::{Outcome, block_on, termination};
use crate::Node;
use crate::config::{Config, Format};
use crate::host::Host;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// Stop after the tour
    #[arg(long)]
    exit: bool,
}

pub(super) fn run(arguments: Arguments) -> Outcome {
    let directory = tempfile::Builder::new().prefix("understudy-demo-").tempdir()?;
    block_on(async {
        let terminated = termination()?;
        let ports = free_ports()?;
        let first = start(&directory.path().join("first"), "primary", ports[0], ports[1]).await?;
        let second = start(&directory.path().join("second"), "standby", ports[1], ports[0]).await?;
        let old = first.mysql_address();
        let new = second.mysql_address();
        tokio::task::spawn_blocking(move || tour(old, new)).await??;

        println!("\nConnect with any MySQL client, as root with no password:");
        for (role, address) in [("primary", new), ("standby", old)] {
            println!(
                "  mariadb -h {} -P {} -u root shop    # the {role}",
                address.ip(),
                address.port()
            );
        }
        if !arguments.exit {
            println!("Ctrl-C stops both servers and removes their data.");
            terminated.await;
        }
        second.stop().await?;
        Ok(first.stop().await?)
    })
}

/// Each node's config names the other's HTTP port, so both are chosen before either starts.
fn free_ports() -> Outcome<[u16; 2]> {
    let first = TcpListener::bind("127.0.0.1:0")?;
    let second = TcpListener::bind("127.0.0.1:0")?;
    Ok([first.local_addr()?.port(), second.local_addr()?.port()])
}

async fn start(directory: &Path, role: &str, own_port: u16, peer_port: u16) -> Outcome<Node> {
    let text = format!(
        "listener: {{port: 0}}
http: {{port: {own_port}}}
cluster:
  standby_remotes: [{{name: peer, address: '127.0.0.1:{peer_port}'}}]
  bootstrap_role: {role}
  bootstrap_epoch: 1
  replication: {{mode: sync_quorum, min_acks: 1}}"
    );
    let mut config = Config::parse(&text, Format::Yaml)?;
    config.set_data_dir(directory);
    Ok(Node::start(Host::real(), config).await?)
}

fn tour(first: SocketAddr, second: SocketAddr) -> Outcome {
    println!("Two servers are running: `first` on {first} and `second` on {second}.");

    println!("\n1. Write to the primary. Each commit returns once the standby has it on disk.");
    let mut primary = Terminal::open("first", first)?;
    primary.show("CREATE DATABASE shop")?;
    primary.show("CREATE TABLE shop.orders (id INT AUTO_INCREMENT PRIMARY KEY, item TEXT)")?;
    primary.show("INSERT INTO shop.orders (item) VALUES ('lamp'), ('curtain')")?;

    println!("\n2. The standby serves reads, and refuses writes.");
    let mut standby = Terminal::open("second", second)?;
    standby.show("SELECT * FROM shop.orders")?;
    match standby.show("INSERT INTO shop.orders (item) VALUES ('trapdoor')") {
        Err(refusal) => println!("    {refusal}"),
        Ok(()) => return Err("the standby took a write".into()),
    }

    println!("\n3. Fail over. The primary hands over all that it has, so nothing is lost.");
    primary.show("CALL assume_role('standby', 2)")?;
    standby.show("CALL assume_role('primary', 2)")?;

    println!("\n4. The new primary has the rows, and takes writes.");
    let mut primary = Terminal::open("second", second)?;
    primary.show("INSERT INTO shop.orders (item) VALUES ('spotlight')")?;
    primary.show("SELECT * FROM shop.orders")?;
    primary.show("SELECT role, epoch, replication_lag_millis FROM understudy.cluster_status")
}

/// A client that prints what it sends and what comes back.
struct Terminal {
    prompt: &'static str,
    connection: Conn,
}

impl Terminal {
    fn open(prompt: &'static str, address: SocketAddr) -> Outcome<Terminal> {
        let options = OptsBuilder::new()
            .ip_or_hostname(Some(address.ip().to_string()))
            .tcp_port(address.port())
            .user(Some("root"))
            .prefer_socket(false);
        Ok(Terminal { prompt, connection: Conn::new(options)? })
    }

    fn show(&mut self, sql: &str) -> Outcome {
        println!("  {}> {sql};", self.prompt);
        let rows: Vec<Row> = self.connection.query(sql).map_err(|error| match error {
            mysql::Error::MySqlError(error) => error.to_string(),
            other => other.to_string(),
        })?;
        for row in rows {
            let cell = |(index, column): (usize, &mysql::Column)| match row.as_ref(index) {
                Some(Value::Bytes(text)) => {
                    format!("{} = {}", column.name_str(), String::from_utf8_lossy(text))
                }
                _ => format!("{} = NULL", column.name_str()),
            };
            println!(
                "    {}",
                row.columns_ref().iter().enumerate().map(cell).collect::<Vec<_>>().join(", ")
            );
        }
        Ok(())
    }
}
