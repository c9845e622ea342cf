//! `/write`, `/query` and `/ping` on a server that is in no mesh.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::process::Command;

use flate2::Compression;
use flate2::write::GzEncoder;
use serde_json::json;

use crate::assert_contains;
use crate::command::{Ending, understudy};
use crate::harness::influx::Influx;
use crate::harness::{BINARY, Server, eventually, free_port, member_configs};

fn with_metrics() -> Influx {
    let server = Influx::single();
    server.order("CREATE DATABASE \"metrics\"; CREATE DATABASE metrics");
    server
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn all_five_types_reach_sql_and_query_and_outlive_a_crash() {
    let mut server = with_metrics();
    let line =
        r#"cpu,host=a\ b f=1.5,i=-2i,u=18446744073709551615u,s="it's \"so\"",b=t 1700000000"#;
    server
        .send(
            "POST /write?db=metrics&precision=s",
            &["Content-Encoding: gzip"],
            gzip(line.as_bytes()),
        )
        .expect(204, "");
    server.kill();
    server.restart();

    let row = (
        1_700_000_000_000_000_000i64,
        "a b".to_owned(),
        1.5,
        -2,
        u64::MAX,
        "it's \"so\"".to_owned(),
        true,
    );
    server.await_rows("SELECT time, host, f, i, u, s, b FROM metrics.cpu", &[row]);
    let values = json!([["2023-11-14T22:13:20Z", "a b", true, 1.5, -2, "it's \"so\"", u64::MAX]]);
    let series = json!([{ "name": "cpu", "columns": ["time", "host", "b", "f", "i", "s", "u"], "values": values }]);
    assert_eq!(
        server.ask("SELECT * FROM \"cpu\"; SELECT f FROM cpu WHERE i > 0").json(),
        json!({ "results": [{ "statement_id": 0, "series": series }, { "statement_id": 1 }] })
    );
    server
        .send("GET /query?language=sql&q=SELECT+time+FROM+metrics.cpu&epoch=ms", &[], "")
        .expect(200, "[[1700000000000]]");
    server
        .ask("SHOW DATABASES")
        .expect(200, r#""name":"databases","columns":["name"],"values":[["metrics"]]"#);
    server.ask("SELECT * FROM missing").expect(200, "\"error\":\"Table");
    server.ask("SELEC 1").expect(400, "error parsing query");
    let ping = server.send("GET /ping", &[], "");
    assert!(ping.status == 204 && ping.header("x-influxdb-version").is_some(), "{ping:?}");
}

#[test]
fn a_refused_write_names_its_cause_and_writes_nothing() {
    let server = with_metrics();
    server.post("cpu value=1 1").expect(204, "");
    server.run("CREATE TABLE metrics.plain (id INT)");
    server.post("fresh value 3").expect(400, "line 1: unable to parse 'fresh value 3'");
    server.post("cpu value=2i 2").expect(400, "line 1: field type conflict");
    server.post("plain id=1i").expect(400, "made by SQL");
    for (line, status, phrase) in [
        ("POST /write?db=metrics&precision=d", 400, "invalid precision"),
        ("POST /write", 400, "database is required"),
        ("POST /write?db=missing", 404, "database not found"),
        ("POST /write?db=metrics&rp=missing", 404, "retention policy not found"),
        ("PUT /write?db=metrics", 405, "POST"),
    ] {
        server.send(line, &[], "fresh value=1").expect(status, phrase);
    }
    let huge = vec![b' '; 25_000_001];
    let zipped = ["Content-Encoding: gzip"];
    server.send("POST /write?db=metrics", &[], &huge).expect(413, "25000000 bytes");
    let bomb = gzip(&huge[..1_000_001]).repeat(25);
    server.send("POST /write?db=metrics", &zipped, bomb).expect(413, "25000000 bytes");
    server.send("POST /write?db=metrics", &zipped, "fresh value=1").expect(400, "not valid gzip");

    server.ask("SHOW MEASUREMENTS").expect(200, r#""values":[["cpu"]]"#);
    server.await_rows("SELECT time, value FROM metrics.cpu", &[(1, 1.0)]);
}

#[test]
fn a_bad_line_costs_only_itself() {
    let [node] = Influx::mesh("");
    for server in [Influx::single(), node] {
        server.order("CREATE DATABASE metrics");
        server.post("cpu,host=a v=1 1").expect(204, "");
        let lines = [
            ("cpu v=2i,unseen=1 2", "field type conflict"),
            ("cpu v=3 3", ""),
            ("cpu v 4", "unable to parse 'cpu v 4'"),
            ("CPU v=5 5", r#""CPU" differs only in case"#),
            ("cpu V=6 6", r#""V" differs only in case"#),
            ("cpu host=7 7", "field type conflict"),
            ("cpu,both=a both=8 8", "field type conflict"),
            ("cpu v=9,w=1i 9", ""),
            ("cpu v=10,w=1 10", "field type conflict"),
            ("mem v=1 11", ""),
            ("Mem v=1 12", r#""Mem" differs only in case"#),
            ("cpu v=13 13", ""),
        ];
        let reply = server.post(&lines.map(|(line, _)| line).join("\n"));
        reply.expect(400, "partial write: line 1: ");
        let error = reply.json()["error"].as_str().unwrap().to_owned();
        assert!(error.ends_with(" dropped=8"), "{error}");
        for (number, (_, cause)) in (1..).zip(lines) {
            assert_eq!(
                error.contains(&format!("line {number}: {cause}")),
                !cause.is_empty(),
                "{error}"
            );
        }
        server.await_rows("SELECT time FROM metrics.cpu ORDER BY time", &[1, 3, 9, 13]);
        server.await_rows("SELECT time FROM metrics.mem", &[11]);
        server.ask("SELECT * FROM cpu").expect(200, r#""columns":["time","host","v","w"]"#);

        server.order("CREATE RETENTION POLICY hour ON metrics DURATION 1h DEFAULT");
        let reply = server.post("disk v=1i\ndisk v=2i,old=1 5\nnet v=1 5");
        reply.expect(400, "partial write: line 2: points beyond retention policy");
        reply.expect(400, "dropped=2");
        server.await_rows("SELECT v FROM metrics.disk", &[1]);
        server.ask("SHOW MEASUREMENTS").expect(200, r#"[["cpu"],["disk"],["mem"]]"#);
    }
}

#[test]
fn only_alter_changes_how_long_points_are_kept() {
    let [node] = Influx::mesh("");
    for server in [Influx::single(), node] {
        server.order("CREATE DATABASE metrics");
        for clauses in ["DURATION 1h", "DURATION 1h NAME other", "NAME other"] {
            let reply = server.ask(&format!("CREATE DATABASE metrics WITH {clauses}"));
            reply.expect(200, "conflicts with an existing policy");
        }
        server.order("CREATE DATABASE metrics WITH DURATION INF");
        server.ask("SHOW RETENTION POLICIES").expect(200, r#"[["autogen","0s","0s",1,true]]"#);

        let create = "CREATE DATABASE week WITH DURATION 7d NAME w";
        server.order(&format!("{create}; {create}; CREATE DATABASE week WITH NAME w"));
        server.order("CREATE DATABASE week");
        let twice = "ALTER RETENTION POLICY w ON week DURATION 7d DURATION 1h";
        assert_contains(&server.refusal(twice), "given twice");
        assert_contains(&server.refusal(&create.replace("7d", "1d")), "w, of DURATION 168h");
        assert_contains(&server.refusal("CREATE RETENTION POLICY w ON week DURATION 1d"), "ALTER");
        server
            .ask("SHOW RETENTION POLICIES ON week")
            .expect(200, r#"["w","168h0m0s","0s",1,true]"#);
    }
}

#[test]
fn a_delete_that_names_an_unknown_tag_is_refused() {
    let server = with_metrics();
    server.post("cpu,host=a v=1 1\ncpu,host=b v=1 2\nmem,zone=z v=1 3").expect(204, "");
    for delete in [
        "DELETE FROM cpu WHERE hots != 'a'",
        "DELETE FROM cpu WHERE zone IS NULL",
        "DELETE FROM cpu WHERE host = 'b' OR NOT (hots IN ('a'))",
        "DROP SERIES FROM cpu WHERE hots = ''",
        "DROP SERIES WHERE hots <> 'a'",
        "DELETE WHERE \"hots\" NOT IN ('a') AND time < 9",
    ] {
        server.ask(delete).expect(200, "so nothing was deleted");
    }
    server.await_rows("SELECT time FROM metrics.cpu ORDER BY time", &[1, 2]);
    server.order("DROP SERIES WHERE HOST = 'a'");
    server.await_rows("SELECT time FROM metrics.cpu UNION SELECT time FROM metrics.mem", &[2, 3]);
}

#[test]
fn a_request_that_ends_inside_a_transaction_is_refused() {
    let server = with_metrics();
    server.order("CREATE TABLE t (n INT PRIMARY KEY)");
    for script in [
        "BEGIN",
        "SET autocommit = 0",
        "BEGIN; INSERT INTO t VALUES (1)",
        "SET autocommit = 0; INSERT INTO t VALUES (1);",
        "START TRANSACTION; INSERT INTO t VALUES (1); SELECT * FROM t; -- done",
    ] {
        server.ask(script).expect(400, "ends inside a transaction");
    }
    let twice = "BEGIN; INSERT INTO t VALUES (1); INSERT INTO t VALUES (1); COMMIT";
    server.ask(twice).expect(200, "the transaction was rolled back");
    server.order("BEGIN; INSERT INTO t VALUES (2); COMMIT; BEGIN; SELECT * FROM t");
    server.order("SET autocommit = 0; INSERT INTO t VALUES (3); COMMIT");
    server.await_rows("SELECT n FROM metrics.t ORDER BY n", &[2, 3]);
}

#[test]
fn a_read_only_server_expires_nothing() {
    let mut server = Influx::single();
    server.order("CREATE DATABASE metrics WITH DURATION 1h");
    // The server may expire the old point before it stops; then this starts again.
    eventually("the server stops with a point that is too old", || {
        server.post("cpu v=1i").expect(204, "");
        server.run("UPDATE metrics.cpu SET time = 0");
        assert!(server.stop().success());
        let printed = understudy(&["log"]).arg(server.data_dir()).succeeds();
        let has_expired = printed.lines().last().unwrap().contains("\"delete\"");
        has_expired.then(|| server.restart()).is_none().then_some(())
    });
    let config = server.file("config.yaml");
    let writable = std::fs::read_to_string(&config).unwrap();
    std::fs::write(&config, format!("{writable}\nbehavior: {{read_only: true}}")).unwrap();
    server.restart();

    // A server that starts later and has expired a point has had as many rounds as this one.
    let witness = Influx::single();
    witness.order("CREATE DATABASE metrics WITH DURATION 1h");
    witness.post("cpu v=1i").expect(204, "");
    witness.run("UPDATE metrics.cpu SET time = 0");
    witness.await_rows("SELECT count(*) FROM metrics.cpu", &[0]);
    server.await_rows("SELECT v FROM metrics.cpu", &[1]);
}

#[test]
fn query_compares_time_with_the_dates_that_it_shows() {
    let server = with_metrics();
    server.post("cpu v=1i 1000000000\ncpu v=2i 86400000000001\ncpu v=3i").expect(204, "");
    for (condition, values) in [
        ("time = '1970-01-02T00:00:00.000000001Z'", "[[2]]"),
        ("'1970-01-02' > cpu.time", "[[1]]"),
        ("time BETWEEN 1000000000 AND '1970-01-02T02:00:00+01:00'", "[[1],[2]]"),
        ("time > now() - INTERVAL 1 HOUR", "[[3]]"),
        ("time < 1.5e9", "[[1]]"),
    ] {
        server.ask(&format!("SELECT v FROM cpu WHERE {condition} ORDER BY v")).expect(200, values);
    }
    server.ask("SELECT v FROM cpu WHERE time > 'today'").expect(200, "'today' is not a time");
    server.ask("EXPLAIN SELECT v FROM cpu WHERE time > '2020-01-01'").expect(200, "USING INDEX");
}

#[test]
fn names_stay_text() {
    let server = with_metrics();
    server.post(r#"a"b`c';--,t"*/=x f`'=1 1"#).expect(204, "");
    server.post(r#"a"b`c';--,u?=y f`'=2,g/*=t 1"#).expect(204, "");
    server.await_rows("SELECT `f``'` FROM metrics.`a\"b``c';--` ORDER BY 1", &[1.0, 2.0]);
}

#[test]
fn deletes_drops_and_retention_remove_points() {
    let server = with_metrics();
    let times = "SELECT time FROM metrics.cpu ORDER BY time";
    server
        .post("cpu,host=a v=1 1\ncpu,host=b v=1 2\ncpu,host=a v=1 3\ncpu v=1 1000000000\nmem v=1 1")
        .expect(204, "");
    server.ask("DELETE FROM cpu WHERE v = 1").expect(200, "is a field");
    server.order("DELETE FROM cpu WHERE (host = 'a' OR host IN ('c')) AND time < 3");
    server.order("DELETE WHERE time >= '1970-01-01T00:00:01Z' AND time < now() - 1h30m");
    server.await_rows(times, &[2, 3]);
    server.order("DROP MEASUREMENT mem");
    server.post("mem v=\"another type\" 1").expect(204, "");
    server.run("DROP TABLE metrics.mem");
    server.post("mem v=t 1").expect(204, "");

    server.order("CREATE RETENTION POLICY hour ON metrics DURATION 1h REPLICATION 1 DEFAULT");
    server.ask("SHOW RETENTION POLICIES").expect(200, r#"["hour","1h0m0s","0s",1,true]"#);
    server.order("ALTER RETENTION POLICY hour ON metrics DURATION INF");
    server.post("cpu v=1 4\ncpu v=1 9000000000000000000").expect(204, "");
    server.order("ALTER RETENTION POLICY hour ON metrics DURATION 1h");
    server.await_rows(times, &[2, 3, 9_000_000_000_000_000_000i64]);
    server.order("DROP RETENTION POLICY hour ON metrics");
    server.await_rows(times, &[2, 3]);
}

#[test]
fn a_delete_of_points_is_of_the_database_that_it_names() {
    let server = with_metrics();
    let lines = "cpu,host=a v=1 1\ncpu,host=b v=1 1";
    let hosts = |database: &str| {
        let sql = format!("SELECT host FROM {database}.cpu ORDER BY host");
        server.try_query::<String>(&sql).unwrap().concat()
    };
    server.run("CREATE DATABASE other; CREATE USER agent; GRANT ALL ON metrics.* TO agent");
    server.post(lines).expect(204, "");
    server.send("POST /write?db=other", &[], lines).expect(204, "");
    for delete in ["DROP+SERIES", "DELETE"] {
        let line = format!("POST /query?language=sql&db=metrics&u=agent&q={delete}+FROM+other.cpu");
        server.send(&line, &[], "").expect(403, "other");
    }
    server.order("DROP SERIES FROM other.cpu WHERE host = 'a'");
    assert_eq!(["metrics", "other"].map(hosts), ["ab", "b"]);

    // Outside a mesh, a MySQL client's DELETE is SQL, and so part of its transaction.
    server.run("SET autocommit = 0; DELETE FROM metrics.cpu; ROLLBACK");
    let refusal = server.refusal("SET autocommit = 0; DROP SERIES FROM metrics.cpu");
    assert_contains(&refusal, "send it with autocommit on");
    server.run("USE metrics; DROP SERIES FROM other.cpu");
    assert_eq!(["metrics", "other"].map(hosts), ["ab", ""]);
}

#[test]
fn the_points_of_an_imported_file_go_on_expiring() {
    let mut old = Influx::single();
    old.order("CREATE DATABASE metrics WITH DURATION 1h");
    old.post("cpu v=1i\ncpu,host=a v=2i").expect(204, "");
    assert!(old.stop().success());
    let file = old.data_dir().join("history-000001/databases/metrics.2.sqlite");
    let mut new = Server::prepare("");
    let mut import = Command::new(BINARY);
    import
        .arg("import")
        .arg(file)
        .args(["--database", "metrics", "--data-dir"])
        .arg(new.data_dir());
    import.succeeds();
    new.restart();
    new.run("UPDATE metrics.cpu SET time = 0 WHERE v = 1");
    new.await_rows("SELECT v FROM metrics.cpu", &[2]);
}

#[test]
fn accounts_guard_write_and_query() {
    let server = with_metrics();
    server
        .send("POST /write?db=metrics", &["Origin: http://localhost"], "cpu v=1")
        .expect(403, "web page");
    server.run("CREATE USER agent IDENTIFIED BY 'secret'; GRANT SELECT ON metrics.* TO agent");
    server
        .send("POST /write?db=metrics&u=agent&p=wrong", &[], "cpu v=1")
        .expect(401, "Access denied");
    server.send("POST /write?db=metrics&u=agent&p=secret", &[], "cpu v=1").expect(403, "INSERT");
    server
        .send("GET /query?db=metrics&u=agent&p=secret&q=DROP+MEASUREMENT+cpu", &[], "")
        .expect(403, "DROP");
    server.run("GRANT INSERT ON metrics.* TO agent");
    server
        .send("POST /write?db=metrics", &["Authorization: Basic YWdlbnQ6c2VjcmV0"], "cpu v=1")
        .expect(204, "");
}

#[test]
fn a_primary_takes_points_under_its_policy_and_its_standby_goes_on_from_them() {
    let [mut primary, standby] = member_configs::<2>(crate::QUORUM).map(|config| {
        let http_port =
            config.split("port: ").nth(1).unwrap().lines().next().unwrap().parse().unwrap();
        Influx { server: Server::start(&config), http_port }
    });
    primary.order("CREATE DATABASE metrics");
    primary.post("cpu a=1,b=1 5").expect(204, "");
    standby.post("cpu a=9 5").expect(503, "standby");
    primary.kill();
    standby.assume("primary", 2);
    standby.run("SET GLOBAL cluster_ack_timeout_ms = 50");
    standby.post("cpu b=3 5").expect(503, "no quorum");
    standby.run("CALL go_on_alone()");
    standby.post("cpu b=2 5").expect(204, "");
    standby.await_rows("SELECT a, b FROM metrics.cpu", &[(1.0, 2.0)]);
}

#[test]
fn a_server_that_is_in_no_mesh_has_no_internal_routes() {
    let http_port = free_port();
    let config = format!("http: {{port: {http_port}}}\nbehavior: {{read_only: true}}");
    let server = Influx { server: Server::start(&config), http_port };
    server.send("GET /internal/sync/manifest", &[], "").expect(409, "not in a mesh");
    server.post("cpu v=1").expect(503, "read_only");
}

#[test]
fn a_tag_may_have_a_name_of_the_rowid() {
    let server = with_metrics();
    for line in ["trap v=2 2", "trap,oid=1.3.6 v=1,rowid=7i 1"] {
        server.post(line).expect(204, "");
    }
    let sql = "SELECT oid, rowid FROM metrics.trap ORDER BY time";
    server.await_rows(sql, &[(Some("1.3.6".to_owned()), Some(7)), (None, None)]);
}

#[test]
fn clients_get_what_their_protocol_says() {
    let server = with_metrics();
    let v2 = "POST /api/v2/write?org=any&bucket=metrics/autogen&precision=s";
    server.send(v2, &[], "cpu value=1 1000000000\ncpu value=2").expect(204, "");
    server
        .ask("SELECT sum(value) FROM cpu WHERE time > now() - 3600000000000")
        .expect(200, "[[2.0]]");
    server.ask("SELECT x'00ff'").expect(200, r#"{"hex":"00ff"}"#);
    let refused = server.send("POST /write?db=metrics&u=nobody&p=x", &[], "#".repeat(5 << 20));
    assert_eq!((refused.status, &refused.header("www-authenticate").unwrap()[..5]), (401, "basic"));

    let request = |length: usize, body: &str| {
        let mut stream = TcpStream::connect(("127.0.0.1", server.http_port)).unwrap();
        let head = "POST /write?db=metrics HTTP/1.1\r\nHost: localhost";
        write!(stream, "{head}\r\nContent-Length: {length}\r\n\r\n{body}").unwrap();
        stream
    };
    let _stalled = [(); 20].map(|()| request(20 << 20, "cpu"));
    let mut half_closed = request(11, "cpu value=3");
    let mut answer = String::new();
    half_closed.shutdown(Shutdown::Write).unwrap();
    half_closed.read_to_string(&mut answer).unwrap();
    assert_contains(&answer, "204 No Content");
}

#[test]
fn queries_of_points_tell_tags_apart_and_round_times_down() {
    let server = with_metrics();
    server.post("cpu,host=A v=1 61000000001\ncpu,host=a v=2 121000000001").expect(204, "");
    let minute = "time / 60000000000 * 60000000000";
    server
        .ask(&format!("SELECT {minute} FROM cpu WHERE host = 'a'"))
        .expect(200, "[[120000000000]]");
    server
        .ask("SELECT count(DISTINCT host) FROM cpu WHERE host IN ('A', 'b')")
        .expect(200, "[[1]]");
    let shifted = "SELECT (time - 5) / 60000000000 * 60000000000 FROM metrics.cpu";
    assert_contains(&server.refusal(shifted), "x DIV n * n");
}
