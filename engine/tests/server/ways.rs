//! Accounts, secrets, TLS and the commands, with each of the other ways of replicating.

use std::fs;

use mysql::prelude::Queryable;

use crate::accounts::assert_denied;
use crate::command::Ending;
use crate::harness::influx::mesh_config;
use crate::harness::{Server, eventually, free_port};
use crate::operations::under_load;
use crate::tls::Authority;
use crate::{SCHEMA, assert_contains};

const TLS: &str = "tls_cert: cert.pem, tls_key: key.pem, tls_ca: ca.pem";
const WITH_CONFIG: [&str; 2] = ["--config", "config.yaml"];
const READER: &str = "CREATE USER u IDENTIFIED BY 'p'; GRANT SELECT ON *.* TO u";

/// A server that speaks only TLS. Production has both secrets, and a copy only the follower's.
fn start(
    authority: &Authority,
    port: u16,
    is_production: bool,
    sections: &str,
    cluster: &str,
) -> Server {
    let secret = if is_production { "secret_file: secret," } else { "" };
    let mut server = Server::prepare(&format!(
        "http: {{port: {port}, {TLS}}}\n{sections}\n\
         cluster: {{{secret} follower_secret_file: follower, heartbeat_interval_ms: 100, {cluster}}}"
    ));
    fs::write(server.file("secret"), "production").unwrap();
    fs::write(server.file("follower"), "read only").unwrap();
    authority.be_trusted_by(&server);
    authority.certify(&server, "127.0.0.1", 4000);
    server.restart();
    server
}

/// What `verify` prints once it succeeds, which on a busy machine may not be at once.
fn verified(server: &Server, others: &[&str]) -> String {
    eventually("verify succeeds", || {
        let output = server.operate("verify", others).args(WITH_CONFIG).output().unwrap();
        let printed = String::from_utf8(output.stdout).unwrap();
        assert!(
            printed
                .lines()
                .all(|line| line.contains("the same") || line.starts_with("not compared")),
            "{printed}"
        );
        output.status.success().then_some(printed)
    })
}

fn await_difference(server: &Server, phrase: &str) {
    eventually(phrase, || {
        server.operate("verify", &WITH_CONFIG).fails().contains(phrase).then_some(())
    });
}

#[test]
fn replicants_need_only_the_follower_secret_and_are_drawn_and_verified_with_their_source() {
    let authority = Authority::new();
    let ports = [(); 2].map(|()| free_port());
    let source = start(&authority, ports[0], true, "name: orders", "");
    source.run(&format!(
        "{SCHEMA}; {READER}; CREATE TABLE app.bulky (x INT); INSERT INTO app.bulky VALUES (1)"
    ));
    let section = format!(
        "name: copy\nphysrep: {{replicate_from: 'orders @127.0.0.1:{}', ignore: [bulky]}}",
        ports[0]
    );
    let mut replicant = start(&authority, ports[1], false, &section, "");
    source.write("a needle");
    replicant.await_notes(&["a needle"]);
    let tree = replicant.await_health();
    assert!(tree.starts_with(&source.http_listener()) && tree.lines().count() == 2, "{tree}");
    assert_contains(&tree, &format!("└─ {} (copy)  read-only", replicant.http_listener()));

    let mut user = replicant.log_in("u", "p").unwrap();
    user.query_drop("SELECT * FROM understudy.tree_status").unwrap();
    assert_denied(
        &mut user,
        &[
            "SELECT * FROM comdb2_transaction_logs",
            "SELECT * FROM understudy.log_records(1, 2, 0)",
            "CALL sys.cmd.stop_replication()",
        ],
    );

    let printed = under_load(|| source.write("load"), || verified(&source, &[]));
    assert_contains(&printed, "are the same at position");
    replicant.miswrite_needle();
    await_difference(&source, "the table app.t differs");
}

#[test]
fn a_receiving_cluster_needs_only_the_follower_secret_and_is_verified_under_load() {
    let authority = Authority::new();
    let port = free_port();
    let master = start(&authority, port, true, "cross_cluster: {mode: master}", "");
    let section = format!("cross_cluster: {{mode: slave, master: ['127.0.0.1:{port}']}}");
    let mut receiver = start(&authority, free_port(), true, &section, "");
    fs::write(receiver.file("secret"), "its own").unwrap();
    master.run(&format!(
        "{SCHEMA}; {READER}; CREATE DATABASE private; CALL cross_cluster_set_enabled('app', 1)"
    ));
    master.write("a needle");
    receiver.await_notes(&["a needle"]);
    assert_contains(
        &receiver.await_health(),
        &format!("└─ {}  writable", receiver.http_listener()),
    );

    let mut user = master.log_in("u", "p").unwrap();
    user.query_drop("CALL getRecentSlaveReplicationInfo()").unwrap();
    assert_denied(
        &mut user,
        &["CALL stopClusterReplication()", "CALL cross_cluster_set_enabled('private', 1)"],
    );

    // The command needs a member's secret of each cluster.
    fs::write(receiver.file("secret"), "its own\nproduction").unwrap();
    let printed = under_load(|| master.write("load"), || verified(&receiver, &[]));
    assert_contains(&printed, "are the same in app at the master's position");
    receiver.miswrite_needle();
    await_difference(&receiver, "the table app.t differs");
    receiver.run("CALL stopClusterReplication()");
    master.write("held up");
    assert_contains(&receiver.operate("verify", &WITH_CONFIG).fails(), "not compared");
}

#[test]
fn mesh_peers_share_accounts_over_tls_and_keep_out_the_follower_secret() {
    let authority = Authority::new();
    let ports = [(); 2].map(|()| free_port());
    let node = |index: usize| {
        let keys = format!(
            "node_id: {}, cluster_addr: '127.0.0.1:{}', peers: ['127.0.0.1:{}']",
            index + 1,
            ports[index],
            ports[1 - index]
        );
        start(&authority, ports[index], true, "", &keys)
    };
    let [first, mut second] = [0, 1].map(node);
    first.run(READER);
    let mut user = eventually("the account arrives", || {
        second.log_in("u", "p").ok().and_then(|mut it| {
            it.query_drop("SELECT * FROM understudy.mesh_status").ok().map(|()| it)
        })
    });
    assert_denied(&mut user, &["CALL drain_mesh_node()", "CREATE DATABASE metrics"]);
    assert_contains(&first.await_health(), "mesh peer");

    second.kill();
    fs::write(second.file("secret"), "read only").unwrap();
    fs::write(second.file("follower"), "unused").unwrap();
    second.restart();
    first.await_rows(
        "SELECT count(*) FROM understudy.mesh_status WHERE current_error LIKE '%only reads%'",
        &[1],
    );
}

#[test]
fn mesh_peers_are_verified_at_equal_watermarks_while_all_take_writes() {
    let ports = [(); 3].map(|()| free_port());
    let mut nodes =
        [0, 1, 2].map(|index| Server::start(&mesh_config(index + 1, ports[index], &ports, "")));
    nodes.iter().for_each(|node| node.run("CREATE DATABASE IF NOT EXISTS metrics"));
    let mut turn = 0;
    let write = || {
        turn += 1;
        // Each node meets the columns in an order of its own.
        let lines = format!("cpu,host=h{0} f{0}={turn}i,shared={turn}i {1}", turn % 3, turn % 50);
        assert_contains(&nodes[turn % 3].ask_http("POST /write?db=metrics", "", &lines), " 204 ");
    };
    let printed = under_load(write, || {
        nodes[0].await_rows("SELECT count(*) > 10 FROM metrics.cpu", &[true]);
        verified(&nodes[0], &[])
    });
    assert_eq!(printed.matches("are the same at equal watermarks").count(), 2, "{printed}");
    assert_contains(
        &nodes[0].get("/metrics"),
        "understudy_link_error{way=\"mesh\",direction=\"both\"",
    );

    nodes[0].ask_http("POST /write?db=metrics", "", "notes text=\"a needle\"");
    nodes[2].await_rows("SELECT count(*) FROM metrics.notes", &[1]);
    nodes[2].miswrite_needle();
    await_difference(&nodes[0], "the table metrics.notes differs");
}
