//! A mesh of real processes.

use std::fs;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use serde_json::json;

use crate::assert_contains;
use crate::harness::influx::{Client, Influx, mesh_config};
use crate::harness::{Server, eventually, free_port};

const BRISK: &str = "  heartbeat_interval_ms: 100\n  heartbeat_miss_threshold: 30\n";
const TINY_LOG: &str = "storage: {segment_bytes: 4096, log_max_bytes: 16384}\n";
const LINES: &str = "Content-Type: application/vnd.hyperbytedb.replicate+line.v1";
const CONTENTS: &str = "SELECT time, host, value FROM metrics.cpu ORDER BY time, host";

type Row = (i64, String, i64);

fn with_metrics<const N: usize>(extra: &str) -> [Influx; N] {
    let nodes = Influx::mesh(&format!("{BRISK}{extra}"));
    nodes[0].order("CREATE DATABASE metrics");
    nodes
        .iter()
        .for_each(|node| node.await_rows("SHOW DATABASES LIKE 'metrics'", &["metrics".to_owned()]));
    nodes
}

/// Writes points one at a time, and returns the rows that they make.
fn fill(node: &Influx, times: std::ops::Range<i64>) -> Vec<Row> {
    let write = |time| {
        node.post(&format!("cpu,host=a value={time}i {time}")).expect(204, "");
        (time, "a".to_owned(), time)
    };
    times.map(write).collect()
}

fn manifest(node: &Influx) -> serde_json::Value {
    node.send("GET /internal/sync/manifest", &[], "").json()
}

#[test]
fn three_nodes_take_writes_through_a_kill_and_end_equal() {
    let mut nodes = with_metrics::<3>("  replication: {mode: sync_quorum, min_acks: 1}\n");
    let is_over = AtomicBool::new(false);
    let counts = [0; 3].map(AtomicUsize::new);
    // Each has points of its own, and all fight over those of the host `shared`.
    let write = |index: usize, port: u16| {
        let mut acknowledged = Vec::<Row>::new();
        for time in (0..).take_while(|_| !is_over.load(Ordering::Relaxed)) {
            let lines = format!(
                "cpu,host=n{index} value={time}i {time}\ncpu,host=shared value={index}i {}",
                time % 7
            );
            match Client::connect(port)
                .and_then(|mut client| client.send("POST /write?db=metrics", &[], lines.as_bytes()))
            {
                Ok(reply) if reply.status == 204 => {
                    acknowledged.push((time, format!("n{index}"), time));
                    counts[index].fetch_add(1, Ordering::Relaxed);
                }
                _ => std::thread::sleep(std::time::Duration::from_millis(10)),
            }
        }
        acknowledged
    };
    let await_writes = |index: usize| {
        let goal = counts[index].load(Ordering::Relaxed) + 20;
        eventually("a node takes writes", || {
            (counts[index].load(Ordering::Relaxed) >= goal).then_some(())
        });
    };
    let ports = [0, 1, 2].map(|index| nodes[index].http_port);
    let acknowledged = std::thread::scope(|scope| {
        let writers = [0, 1, 2].map(|index| scope.spawn(move || write(index, ports[index])));
        let story = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            await_writes(2);
            nodes[2].kill();
            [0, 1].into_iter().for_each(await_writes);
            nodes[2].restart();
            await_writes(2);
        }));
        is_over.store(true, Ordering::Relaxed);
        story.unwrap();
        writers.map(|writer| writer.join().unwrap()).concat()
    });

    let contents = eventually("the nodes are equal", || {
        let [a, b, c] = nodes.each_ref().map(|node| node.try_query::<Row>(CONTENTS).unwrap());
        (a == b && b == c).then_some(a)
    });
    assert_eq!(acknowledged.iter().find(|row| contents.binary_search(row).is_err()), None);
    assert!(nodes[0].stop().success());
}

#[test]
fn a_quorum_that_times_out_says_so_and_the_write_is_still_delivered() {
    let [a, b] =
        with_metrics("  replication: {mode: sync_quorum, min_acks: 1, ack_timeout_ms: 1500}\n");
    assert_eq!(a.post("cpu,host=a value=1i 1").header("x-understudy-acks"), Some("1"));
    b.signal("STOP");
    let reply = a.post("cpu,host=a value=2i 1");
    b.signal("CONT");
    reply.expect(504, "only 0 of the 1 required peers");
    assert_eq!(reply.header("x-understudy-acks"), Some("0"));
    b.await_rows(CONTENTS, &[(1, "a".to_owned(), 2)]);
}

#[test]
fn hints_outlive_the_log_and_a_restart_and_a_spoilt_one_is_made_up_for() {
    let [mut a, mut b] = with_metrics(TINY_LOG);
    b.kill();
    let hints = a.data_dir().join(format!("hints/127.0.0.1_{}", b.http_port));
    let mut rows = Vec::new();
    for time in 0..30 {
        let before = manifest(&a)["peers"][0]["hint_bytes"].as_u64();
        rows.extend(fill(&a, time..time + 1));
        if time % 5 == 0 || time == 29 {
            eventually("a hint is kept", || {
                (manifest(&a)["peers"][0]["hint_bytes"].as_u64() > before).then_some(())
            });
        }
    }
    a.kill();
    let file = fs::read_dir(&hints).unwrap().map(|entry| entry.unwrap().path()).max().unwrap();
    let mut bytes = fs::read(&file).unwrap();
    assert!(bytes.starts_with(b"CFh1"));
    bytes[..4].copy_from_slice(b"JSON");
    fs::write(&file, bytes).unwrap();

    a.restart();
    b.restart();
    b.await_rows(CONTENTS, &rows);
    eventually("the hints are deleted", || {
        fs::read_dir(&hints).unwrap().next().is_none().then_some(())
    });
    assert_contains(
        &a.send("GET /metrics", &[], "").body,
        "understudy_mesh_hints_discarded_total 1\n",
    );
}

#[test]
fn a_new_node_gets_what_has_left_the_log_and_an_old_one_drains_and_leaves() {
    let [a, b] = with_metrics(TINY_LOG);
    a.run("CREATE USER agent IDENTIFIED BY 'secret'");
    let mut rows = fill(&a, 0..60);
    assert!(manifest(&a)["log_start"].as_u64() > Some(0));
    let http_port = free_port();
    let c = Influx {
        server: Server::start(&mesh_config(3, http_port, &[a.http_port], BRISK)),
        http_port,
    };
    c.await_rows(CONTENTS, &rows);
    c.send("GET /query?u=agent&p=secret&language=sql&q=SELECT+1", &[], "").expect(200, "[[1]]");

    rows.extend(fill(&a, 60..70));
    a.run("CALL remove_mesh_node(1)");
    a.post("cpu value=1i").expect(503, "removed");
    drop(a);
    rows.extend(fill(&c, 70..71));
    b.await_rows(CONTENTS, &rows);
    for (node, other) in [(&b, 3), (&c, 2)] {
        node.await_rows(
            "SELECT node_id, state FROM understudy.mesh_status",
            &[(other, "active".to_owned())],
        );
    }
}

/// Node 2 moves to an address that no config of node 1 names. Its announcement is older than node 1's
/// last word on it, which has the old address, so node 1 does not dial the new one.
#[test]
fn a_node_at_a_new_address_outbids_what_was_said_of_its_old_one() {
    let await_delivery = |node: &Influx| {
        node.await_rows("SELECT replication_lag_millis FROM understudy.mesh_status", &[Some(0)])
    };
    for is_removed in [true, false] {
        let [mut a, mut old] = with_metrics("");
        await_delivery(&old);
        a.kill();
        old.kill();
        let new = Server::start(&mesh_config(2, free_port(), &[a.http_port], BRISK));
        new.signal("STOP");
        a.restart();
        if is_removed {
            a.run("CALL remove_mesh_node(2)");
        } else {
            old.restart();
            await_delivery(&old);
            old.kill();
        }
        let rows = fill(&a, 0..3);
        new.signal("CONT");
        new.await_rows(CONTENTS, &rows);
    }
}

#[test]
fn a_single_server_brings_its_points_into_a_mesh() {
    let mut a = Influx::single();
    a.order("CREATE DATABASE metrics");
    let rows = fill(&a, 0..3);
    assert!(a.stop().success());
    let ports = [a.http_port, free_port()];
    a.configure(&mesh_config(1, ports[0], &ports, BRISK));
    a.restart();
    Server::start(&mesh_config(2, ports[1], &ports, BRISK)).await_rows(CONTENTS, &rows);
}

#[test]
fn sql_that_cannot_be_merged_is_refused_and_the_rest_replicates() {
    let [a, b] = with_metrics("");
    let rows = fill(&a, 0..3);
    for sql in [
        "INSERT INTO metrics.cpu (time) VALUES (1)",
        "UPDATE metrics.cpu SET value = 0",
        "CREATE TABLE metrics.t (id INT)",
        "DROP TABLE metrics.cpu",
    ] {
        assert_contains(&a.refusal(sql), "POST /write");
    }
    assert_contains(&a.refusal("DELETE FROM metrics.cpu WHERE value = 1"), "tags and time only");
    assert_contains(&a.refusal("DELETE FROM metrics.cpu LIMIT 1"), "by time and tags");
    for opening in ["BEGIN", "SET autocommit = 0"] {
        for delete in ["DELETE FROM metrics.cpu", "DROP SERIES FROM metrics.cpu"] {
            assert_contains(&a.refusal(&format!("{opening}; {delete}")), "cannot be rolled back");
        }
    }
    a.run("DELETE FROM metrics.cpu WHERE host = 'a' AND time BETWEEN 0 AND 1");
    b.await_rows(CONTENTS, &rows[2..]);
    b.run("DROP SERIES FROM metrics.cpu WHERE host = 'a'");
    a.await_rows::<Row>(CONTENTS, &[]);
    b.run("DROP DATABASE metrics");
    a.await_rows::<String>("SHOW DATABASES LIKE 'metrics'", &[]);
}

#[test]
fn replicate_serves_both_styles_and_sync_shows_what_it_took() {
    let [a, b] = with_metrics("");
    let page = [
        LINES,
        "X-Hyperbytedb-DB: metrics",
        "X-Hyperbytedb-RP: autogen",
        "X-Hyperbytedb-Precision: u",
    ];
    let route = "POST /internal/replicate";
    let sync = "X-Hyperbytedb-Sync: true";
    a.send(route, &page, "cpu,host=a value=1i 1").expect(204, "");
    let acknowledged = a.send(route, &[&page[..], &[sync]].concat(), "cpu,host=a value=2i 1");
    let position = acknowledged.json()["ack_seq"].as_u64().unwrap();
    acknowledged.expect(200, &format!(r#"{{"ok":true,"ack_seq":{position}}}"#));
    b.await_rows(CONTENTS, &[(1000, "a".to_owned(), 2)]);
    a.send(route, &page[1..], "").expect(415, "Content-Type");
    a.send(route, &page[..1], "").expect(400, "X-Hyperbytedb-DB");
    a.send(route, &[LINES, "X-Hyperbytedb-DB: missing"], "cpu value=1i").expect(404, "missing");

    let entry = &a.send(&format!("GET /internal/sync/wal?after={}", position - 1), &[], "").json()
        ["entries"][0];
    assert_eq!(
        (&entry["lines"], &entry["origin"]),
        (&json!("cpu,host=a value=2i 1000\n"), &manifest(&a)["origin"])
    );
    let beyond = a.send("GET /internal/sync/wal?after=9999", &[], "").json();
    assert_eq!(beyond["log_end"], manifest(&a)["log_end"]);
    b.send("GET /internal/sync/metadata", &[], "")
        .expect(200, r#"{"kind":"integer","name":"value"}"#);
    let mutation = json!({ "database": "metrics", "mutation": { "type": "delete", "measurement": "cpu", "to": 1000 } });
    b.send("POST /internal/replicate-mutation", &[sync], mutation.to_string())
        .expect(200, "ack_seq");
    a.await_rows::<Row>(CONTENTS, &[]);
    b.send("POST /internal/replicate-mutation", &[], "{}").expect(400, "not a mutation");
}

#[test]
fn with_a_secret_the_internal_routes_ask_for_it() {
    let secret = tempfile::NamedTempFile::new().unwrap();
    fs::write(&secret, "open sesame\n").unwrap();
    let [a] = Influx::mesh(&format!("  secret_file: {}\n", secret.path().display()));
    let route = "GET /internal/sync/manifest";
    let refusal = a.send(route, &[], "");
    refusal.expect(401, "cluster secret");
    let challenge = refusal.header("www-authenticate").unwrap().strip_prefix("hmac ").unwrap();
    let signed = |secret: &str, challenge, line, database, body: &str| {
        let header = |name: &str| (name == "x-hyperbytedb-db").then_some(database);
        let value =
            understudy::sign_request(secret.as_bytes(), challenge, line, header, body.as_bytes());
        format!("Authorization: {value}")
    };
    a.send(route, &[&signed("open sesame", challenge, route, "", "")], "")
        .expect(200, "\"node_id\":1");

    a.order("CREATE DATABASE metrics");
    let write = "POST /internal/replicate";
    let body = "cpu v=1";
    let send = |authorization: String| {
        a.send(write, &[LINES, "X-Hyperbytedb-DB: metrics", &authorization], body)
    };
    send(signed("open sesame", challenge, write, "metrics", body)).expect(204, "");
    for wrong in [
        signed("open barley", challenge, write, "metrics", body),
        signed("open sesame", "0000000000000000-0", write, "metrics", body),
        signed("open sesame", challenge, route, "metrics", body),
        signed("open sesame", challenge, write, "other", body),
        signed("open sesame", challenge, write, "metrics", "cpu v=2"),
    ] {
        send(wrong).expect(401, "signed");
    }
}

#[test]
fn a_wiped_node_among_five_takes_one_full_sync() {
    let mut nodes = with_metrics::<5>(TINY_LOG);
    let mut rows = Vec::new();
    for (node, first) in nodes.iter().cycle().zip((0..400).step_by(20)) {
        rows.extend(fill(node, first..first + 20));
    }
    nodes.iter().for_each(|node| node.await_rows(CONTENTS, &rows));
    let syncs = |nodes: &[Influx]| -> u64 {
        nodes[..4].iter().map(|node| manifest(node)["full_syncs_sent"].as_u64().unwrap()).sum()
    };
    let before = syncs(&nodes);
    nodes[4].server.kill();
    fs::remove_dir_all(nodes[4].data_dir()).unwrap();
    nodes[4].server.restart();
    nodes[4].await_rows(CONTENTS, &rows);
    // A node that went on to send a sync would do so before it sent this point.
    for (node, time) in nodes.iter().zip(400..) {
        rows.extend(fill(node, time..time + 1));
    }
    nodes[4].await_rows(CONTENTS, &rows);
    assert_eq!(syncs(&nodes) - before, 1);
}
