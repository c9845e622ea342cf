//! `understudy demo`: a primary and a standby in one process, and a tour of them in SQL.

use std::net::TcpListener;
use std::path::Path;
use std::sync::Arc;

use super::{Outcome, block_on, termination};
use crate::Node;
use crate::accounts::Proof;
use crate::config::{Config, Format};
use crate::host::Host;
use crate::host::RemoteEnd;
use crate::sql::{self, ResultColumn, Script, Session, Value};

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
        tour(&first, &second).await?;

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

async fn tour(first: &Node, second: &Node) -> Outcome {
    println!(
        "Two servers are running: `first` on {} and `second` on {}.",
        first.mysql_address(),
        second.mysql_address()
    );

    println!("\n1. Write to the primary. Each commit returns once the standby has it on disk.");
    let mut primary = Terminal::open("first", first).await?;
    primary.show("CREATE DATABASE shop").await?;
    primary.show("CREATE TABLE shop.orders (id INT AUTO_INCREMENT PRIMARY KEY, item TEXT)").await?;
    primary.show("INSERT INTO shop.orders (item) VALUES ('lamp'), ('curtain')").await?;

    println!("\n2. The standby serves reads, and refuses writes.");
    let mut standby = Terminal::open("second", second).await?;
    standby.show("SELECT * FROM shop.orders").await?;
    match standby.show("INSERT INTO shop.orders (item) VALUES ('trapdoor')").await {
        Err(refusal) => println!("    {refusal}"),
        Ok(()) => return Err("the standby took a write".into()),
    }

    println!("\n3. Fail over. The primary hands over all that it has, so nothing is lost.");
    primary.show("CALL assume_role('standby', 2)").await?;
    standby.show("CALL assume_role('primary', 2)").await?;

    println!("\n4. The new primary has the rows, and takes writes.");
    let mut primary = Terminal::open("second", second).await?;
    primary.show("INSERT INTO shop.orders (item) VALUES ('spotlight')").await?;
    primary.show("SELECT * FROM shop.orders").await?;
    primary.show("SELECT role, epoch, replication_lag_millis FROM understudy.cluster_status").await
}

/// A session that prints each statement and what comes back.
struct Terminal {
    prompt: &'static str,
    session: Session,
}

impl Terminal {
    async fn open(prompt: &'static str, node: &Node) -> Outcome<Terminal> {
        let engine = node.engine();
        let address = node.mysql_address();
        let own_end = RemoteEnd::new(address, address.port());
        let login = engine.begin_login("root", &own_end).await.finish(Proof::Clear(b"")).await?;
        let client = Arc::new(engine.replication.clients.register());
        Ok(Terminal { prompt, session: Session::new(engine.clone(), client, login, false) })
    }

    async fn show(&mut self, sql: &str) -> Outcome {
        println!("  {}> {sql};", self.prompt);
        let outcome = self.session.run(&mut Script::new(sql.as_bytes(), false)).await?;
        let sql::Outcome::Rows(mut rows) = outcome else { return Ok(()) };
        let columns = rows.columns.clone();
        while let Some(chunk) = rows.next_chunk()? {
            let cell = |(value, column): (Value, &ResultColumn)| {
                format!("{} = {}", column.name, value.text().unwrap_or("NULL".into()))
            };
            let cells = Vec::from_iter(chunk.values().zip(columns.iter().cycle()).map(cell));
            cells.chunks(columns.len()).for_each(|row| println!("    {}", row.join(", ")));
        }
        Ok(())
    }
}
