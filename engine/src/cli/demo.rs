//! `understudy demo`: a small cluster in one process, and a tour of it in SQL.

use std::net::TcpListener;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::select_all;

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
    /// Show three servers that replace their primary by themselves
    #[arg(long)]
    automatic: bool,
}

const NAMES: [&str; 3] = ["first", "second", "third"];
const ELECTION_PATIENCE: Duration = Duration::from_secs(30);

/// A running server, and its name in the tour.
type Member = (&'static str, Node);

pub(super) fn run(arguments: Arguments) -> Outcome {
    let directory = tempfile::Builder::new().prefix("understudy-demo-").tempdir()?;
    block_on(async {
        let terminated = termination()?;
        let mut members = start(directory.path(), arguments.automatic).await?;
        let list =
            members.iter().map(|(name, node)| format!("`{name}` on {}", node.mysql_address()));
        println!("These servers are running: {}.", Vec::from_iter(list).join(", "));
        show_replication(&members).await?;
        match arguments.automatic {
            true => show_election(&mut members).await?,
            false => show_failover(&members).await?,
        }
        println!("\n4. The new primary has the rows, and takes writes.");
        let mut primary = Terminal::open(await_primary(&members).await?).await?;
        primary.show("INSERT INTO shop.orders (item) VALUES ('spotlight')").await?;
        primary.show("SELECT * FROM shop.orders").await?;
        primary
            .show("SELECT role, epoch, replication_lag_millis FROM understudy.cluster_status")
            .await?;

        println!("\nConnect with any MySQL client, as root with no password:");
        members.sort_by_key(|(_, node)| node.engine().replication.is_read_only());
        for ((_, node), role) in members.iter().zip(["primary", "standby"]) {
            let address = node.mysql_address();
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
        for (_, node) in members {
            node.stop().await?;
        }
        Ok(())
    })
}

async fn start(directory: &Path, is_automatic: bool) -> Outcome<Vec<Member>> {
    let (names, mode) =
        if is_automatic { (&NAMES[..], "automatic") } else { (&NAMES[..2], "manual") };
    // Each node's config names the others' HTTP ports, so all are chosen before any node starts.
    let probes: Vec<_> =
        names.iter().map(|_| TcpListener::bind("127.0.0.1:0")).collect::<Result<_, _>>()?;
    let addresses: Vec<_> =
        probes.into_iter().map(|it| it.local_addr()).collect::<Result<_, _>>()?;
    let remote = |(name, address)| format!("{{name: {name}, address: '{address}'}}");
    let remotes = Vec::from_iter(names.iter().zip(&addresses).map(remote)).join(", ");
    let mut members = Vec::new();
    for (&name, address) in names.iter().zip(&addresses) {
        let role = if members.is_empty() { "primary" } else { "standby" };
        let text = format!(
            "listener: {{port: 0}}
http: {{port: {}}}
cluster:
  standby_remotes: [{remotes}]
  bootstrap_role: {role}
  bootstrap_epoch: 1
  replication: {{mode: sync_quorum}}
  failover: {{mode: {mode}}}",
            address.port()
        );
        let mut config = Config::parse(&text, Format::Yaml)?;
        config.set_data_dir(directory.join(name));
        members.push((name, Node::start(Host::real(), config).await?));
    }
    Ok(members)
}

async fn await_primary(members: &[Member]) -> Outcome<&Member> {
    let leads = members.iter().map(|member| {
        Box::pin(async move {
            let replication = &member.1.engine().replication;
            while replication.leadership.while_leading(async {}).await.is_none() {}
            member
        })
    });
    let first = tokio::time::timeout(ELECTION_PATIENCE, select_all(leads)).await;
    Ok(first.map_err(|_| "no server has become the primary")?.0)
}

async fn show_replication(members: &[Member]) -> Outcome {
    println!("\n1. Write to the primary. Each commit returns once a standby has it on disk.");
    let mut primary = Terminal::open(await_primary(members).await?).await?;
    primary.show("CREATE DATABASE shop").await?;
    primary.show("CREATE TABLE shop.orders (id INT AUTO_INCREMENT PRIMARY KEY, item TEXT)").await?;
    primary.show("INSERT INTO shop.orders (item) VALUES ('lamp'), ('curtain')").await?;

    println!("\n2. A standby serves reads, and refuses writes.");
    let mut standby = Terminal::open(&members[1]).await?;
    // Of two standbys, this may be the one that the last commit has not waited for.
    if members.len() > 2 {
        standby.show("SET cluster_read_consistency = 'linearizable'").await?;
    }
    standby.show("SELECT * FROM shop.orders").await?;
    match standby.show("INSERT INTO shop.orders (item) VALUES ('trapdoor')").await {
        Err(refusal) => println!("    {refusal}"),
        Ok(()) => return Err("the standby took a write".into()),
    }
    Ok(())
}

async fn show_failover(members: &[Member]) -> Outcome {
    println!("\n3. Fail over. The primary hands over all that it has, so nothing is lost.");
    Terminal::open(&members[0]).await?.show("CALL assume_role('standby', 2)").await?;
    Terminal::open(&members[1]).await?.show("CALL assume_role('primary', 2)").await
}

async fn show_election(members: &mut Vec<Member>) -> Outcome {
    println!("\n3. Stop the primary. The other two elect one of themselves, with no operator.");
    members.remove(0).1.stop().await?;
    let mut elected = Terminal::open(await_primary(members).await?).await?;
    elected.show("SELECT @@cluster_role, @@cluster_failover_mode").await
}

/// A session that prints each statement and what comes back.
struct Terminal {
    prompt: &'static str,
    session: Session,
}

impl Terminal {
    async fn open((prompt, node): &Member) -> Outcome<Terminal> {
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
