//! The real binary: its process and files, and hot standby between several of them.

#![allow(clippy::disallowed_methods, clippy::disallowed_types)]

mod accounts;
mod acknowledgement;
mod automatic;
mod backups;
mod command;
mod cross_cluster;
mod crowding;
mod docs;
mod doors;
mod failover;
mod forks;
#[path = "../harness/mod.rs"]
mod harness;
mod incidents;
mod influxql;
mod limits;
mod mesh;
mod operations;
mod privileges;
mod process;
mod redo;
mod rescue;
mod restores;
mod secrets;
mod series;
mod stored;
mod tls;
mod tree;
mod triggers;
mod ways;

use harness::Server;

const QUORUM: &str = "  replication: {mode: sync_quorum, min_acks: 1}\n";
const ASYNC: &str = "  replication: {mode: async}\n";
const SCHEMA: &str =
    "CREATE DATABASE app; CREATE TABLE app.t (id INT AUTO_INCREMENT PRIMARY KEY, note TEXT)";
const NOTES: &str = "SELECT note FROM app.t ORDER BY id";

/// A running cluster whose members all have the [`SCHEMA`].
fn settled_cluster<const N: usize>(extra: &str) -> [Server; N] {
    let servers = harness::cluster(extra);
    servers[0].run(SCHEMA);
    servers.iter().for_each(|server| server.await_notes(&[]));
    servers
}

impl Server {
    fn write(&self, note: &str) {
        self.run(&format!("INSERT INTO app.t (note) VALUES ('{note}')"));
    }

    fn await_notes(&self, notes: &[&str]) {
        self.await_rows(NOTES, &notes.iter().map(|note| note.to_string()).collect::<Vec<_>>());
    }

    fn await_standing(&self, role: &str, epoch: u64) {
        let sql = "SELECT @@GLOBAL.dolt_cluster_role, @@GLOBAL.dolt_cluster_role_epoch";
        self.await_rows(sql, &[(role.to_owned(), epoch)]);
    }

    /// Changes the role, and returns the warnings.
    fn assume(&self, role: &str, epoch: u64) -> Vec<String> {
        use mysql::prelude::Queryable;
        let mut connection = self.connect();
        let status: Vec<i64> =
            connection.query(format!("CALL dolt_assume_cluster_role('{role}', {epoch})")).unwrap();
        assert_eq!(status, [0]);
        connection
            .query_map("SHOW WARNINGS", |(_, _, message): (String, u32, String)| message)
            .unwrap()
    }

    /// Waits until some remote's `current_error` contains `phrase`.
    fn await_error(&self, phrase: &str) {
        let sql = format!(
            "SELECT count(*) > 0 FROM dolt_cluster.dolt_cluster_status WHERE current_error LIKE '%{phrase}%'"
        );
        self.await_rows(&sql, &[true]);
    }
}

fn assert_contains(text: &str, phrase: &str) {
    assert!(text.contains(phrase), "`{phrase}` is not in: {text}");
}
