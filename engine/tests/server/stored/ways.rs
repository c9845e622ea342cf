//! Each way of replicating goes on from what it has stored, without starting afresh.

use std::fs;

use serde_json::json;

use super::{open, prepare};
use crate::assert_contains;
use crate::harness::free_port;
use crate::harness::influx::{Influx, mesh_config};

/// Nodes 1 and 2 took writes while the other was down, and were killed with hints for each other.
/// Node 1's first ones have left its log. Node 3 wrote one point and was removed.
#[test]
fn a_mesh_of_format_1_merges_from_its_hints() {
    // The members and the hints are stored by address. `free_port` never hands these out.
    let ports = [30081, 30082];
    let nodes = [0, 1].map(|index| {
        let id = index + 1;
        let http_port = ports[index];
        let config = mesh_config(id, http_port, &ports, "  heartbeat_interval_ms: 500\n");
        Influx { server: open(&format!("format-1-mesh/node{id}"), &config), http_port }
    });
    for (node, peer) in nodes.iter().zip([2, 1]) {
        let status =
            "SELECT node_id, hint_bytes, replication_lag_millis FROM understudy.mesh_status";
        node.await_rows(status, &[(Some(peer), 0, Some(0))]);
        let manifest = node.send("GET /internal/sync/manifest", &[], "").json();
        assert_eq!([&manifest["hints_discarded"], &manifest["full_syncs_sent"]], [0, 0]);
    }
    for node in &nodes {
        let texts = |sql: &str| node.try_query::<String>(sql).unwrap();
        assert_eq!(
            texts(
                "SELECT concat_ws(' ', time, host, value, other, _rp) FROM metrics.cpu ORDER BY time"
            ),
            ["1 a 1 1", "2 b 2 century", "3 c 3", "6 d 6"]
        );
        let kinds = "SELECT i, u, s, b FROM metrics.kinds WHERE time = 1";
        node.await_rows(kinds, &[(-1, u64::MAX, "text".to_owned(), true)]);
        assert_eq!(
            texts("SELECT value FROM metrics._series_set_aside ORDER BY 1"),
            ["0.5", "text"]
        );
        assert_eq!(texts("SHOW MEASUREMENTS ON metrics"), ["cpu", "filler", "kinds"]);
        assert_contains(&node.refusal("USE gone"), "1049");
        node.send("GET /query?db=metrics&u=reader&p=stored&q=SHOW+RETENTION+POLICIES", &[], "")
            .expect(200, r#"["century","873600h0m0s""#);
    }
    nodes[1].post("cpu,host=a value=7i 1").expect(204, "");
    nodes[0].await_rows("SELECT value, other FROM metrics.cpu WHERE time = 1", &[(7, true)]);
}

/// Both were killed. The master was stopped, and the receiver had failed at a task that was too large
/// for it. Before that it had set a copy aside, skipped a task, and detached a database.
#[test]
fn a_master_and_a_receiver_of_format_1_go_on_from_their_places() {
    let port = free_port();
    let brisk = "cluster: {heartbeat_interval_ms: 50}";
    let config = format!("{brisk}\nhttp: {{port: {port}}}\ncross_cluster: {{mode: master}}");
    let master = open("format-1-cross-cluster/master", &config);
    let databases = "cross_cluster_databases()";
    let states = "db_name execution_set state";
    assert_eq!(
        master.columns(databases, states),
        ["app 1 stopped", "detached 0 stopped", "forked 0 disabled"]
    );
    assert_eq!(
        master.columns("cross_cluster_sent_tasks(3)", "task_id operation_type is_truncated"),
        ["21 APPEND 1", "24 APPEND 0", "25 UPSERT 0"]
    );

    let section = format!("{{mode: receiver, master: ['127.0.0.1:{port}']}}");
    let config = format!("{brisk}\nname: west\nhttp: {{port: 0}}\ncross_cluster: {section}");
    let receiver = open("format-1-cross-cluster/receiver", &config);
    assert_eq!(receiver.columns("cross_cluster_metrics()", "status workers"), ["FAILED 3"]);
    receiver.await_notes(&["seeded", "applied"]);
    receiver.await_rows("SELECT note FROM forked_set_aside_1.t", &["lost".to_owned()]);
    receiver.run("CREATE TABLE detached.own (id INT)");

    [&receiver, &master].iter().for_each(|server| server.run("CALL cross_cluster_start()"));
    receiver.await_notes(&["seeded", "applied", "waiting", "gap"]);
    let tasks = ["APPEND", "UPSERT", "APPEND"];
    receiver.await_columns("cross_cluster_received_tasks()", "operation_type", &tasks);
    let expected = ["app 1 replicating", "detached 0 detached", "forked 0 diverged"];
    receiver.await_columns(databases, states, &expected);
    master.run("CALL cross_cluster_set_enabled('detached', false)");
    master.await_columns(
        "cross_cluster_receivers()",
        "receiver_id caught_up",
        &["558b35a99386a1b9 1"],
    );
}

/// A source that is its own metadb, and a replicant that ignores a table. The replicant's trigger
/// had published one row, and could not publish the next, nor the new column after it.
#[test]
fn a_tree_of_format_1_keeps_its_tables_its_filter_and_its_cursor() {
    let port = free_port();
    let config = format!("name: orders\nhttp: {{port: {port}}}\nphysrep: {{i_am_metadb: true}}");
    let source = open("format-1-tree/source", &config);
    assert_eq!(source.columns("tree_fanouts()", "dbname fanout"), ["copy 3"]);
    let tables = "SELECT concat_ws(' ', dbname, ignores, source_dbname) \
                  FROM replica_tree.nodes JOIN replica_tree.connections USING (dbname, host) \
                  UNION ALL SELECT host FROM replica_tree.sources";
    source.await_rows(tables, &[r#"copy ["app.cards"] orders"#, "far.example"].map(str::to_owned));

    let config = format!(
        "name: copy\nhttp: {{port: {}}}\nphysrep: {{replicate_from: 'orders @127.0.0.1:{port}', \
         ignore: [app.cards], qdump: [{{queue: app.t, file: out/t.jsonl}}]}}",
        free_port()
    );
    let mut replicant = prepare("format-1-tree/replicant", &config);
    fs::create_dir(replicant.file("out")).unwrap();
    replicant.restart();
    source.run("INSERT INTO app.cards VALUES (3)");
    source.write("new");
    let events = replicant.await_events("out/t.jsonl", 3);
    assert_eq!(
        Vec::from_iter(events.iter().map(|event| &event["after"])),
        [
            &json!({"id": 2, "note": "unpublished"}),
            &json!(null),
            &json!({"id": 3, "note": "new", "later": null})
        ]
    );
    replicant.await_rows("SELECT count(*) FROM app.cards", &[0]);
    assert!(replicant.data_dir().join("history-000001").exists(), "it took a snapshot");
}

/// Two measurements of 40 hosts in 2 racks, with a point each minute for 26 minutes, and no index of a tag.
#[test]
fn points_of_format_1_gain_their_indexes_even_if_the_server_is_killed_meanwhile() {
    let http_port = free_port();
    let mut server = open("format-1-points", &format!("http: {{port: {http_port}}}"));
    server.await_log("indexing the tags of metrics.cpu");
    server.kill();
    server.restart();
    let node = Influx { server, http_port };
    let indexes =
        "SELECT name FROM metrics.sqlite_schema WHERE name LIKE '_series_tag:%' ORDER BY 1";
    node.await_rows(indexes, &["cpu", "mem"].map(|it| format!("_series_tag:\"{it}\":host")));
    node.ask_with("&epoch=m", "SELECT last(v) FROM mem WHERE host = 'h7'").expect(200, "[[25,25]]");
    node.order("DELETE WHERE host = 'h7'");
    node.await_rows("SELECT count(*), sum(host = 'h7') FROM metrics.cpu", &[(39 * 26, 0)]);
}
