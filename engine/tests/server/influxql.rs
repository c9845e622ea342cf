//! InfluxQL on `/query`. `ci/influxql.py` compares its answers with InfluxDB's; these tests are about the rest.

use serde_json::{Value, json};

use crate::harness::influx::Influx;

const POINTS: &str = "soil,plot=north wet=1 1000000000\n\
                      soil,plot=North wet=2 2000000000\n\
                      soil wet=4 3000000000";

fn with_points(server: Influx) -> Influx {
    server.order("CREATE DATABASE metrics");
    server.post(POINTS).expect(204, "");
    server
}

#[track_caller]
fn series(server: &Influx, parameters: &str, query: &str) -> Value {
    let reply = server.ask_with(&format!("&epoch=s{parameters}"), query);
    assert!(!reply.body.contains("\"error\""), "{reply:?}");
    serde_json::from_str::<Value>(&reply.body).unwrap()["results"][0]["series"].take()
}

#[test]
fn influxql_is_the_default_and_an_error_on_sql_says_so() {
    let server = with_points(Influx::single());
    let query = "SELECT sum(wet) FROM soil WHERE plot != 'north' AND time >= 1s AND time < 4s \
                 GROUP BY time(1s) fill(0)";
    assert_eq!(
        series(&server, "", query),
        json!([{"name": "soil", "columns": ["time", "sum"], "values": [[1, 0], [2, 2], [3, 4]]}])
    );
    server.ask_with("", "SELECT 1").expect(400, "add language=sql");
    server.ask_with("", "SELECT avg(wet) FROM soil").expect(200, "add language=sql");
    server
        .ask_with("", "SELECT mode(wet) FROM soil")
        .expect(200, "does not support the function mode");
    server.ask_with("&language=flux", "SELECT 1").expect(400, "influxql or sql");
    server.ask_with("&language=sql&rp=week", "SELECT 1").expect(400, "only in InfluxQL");
    server.ask_with("&rp=week", "SELECT * FROM soil").expect(200, "retention policy not found");
    server.send("GET /query?db=none&q=SHOW+SERIES", &[], "").expect(200, "Unknown database");
    server.ask_with("", "DROP MEASUREMENT soil; SELEC").expect(400, "InfluxQL syntax");
    assert_eq!(series(&server, "", "SELECT count(wet) FROM soil")[0]["values"], json!([[0, 3]]));
}

#[test]
fn names_and_strings_stay_text() {
    let server = with_points(Influx::single());
    server.post("a`'b,k`'=v`'); f`'=1,column1=18446744073709551615u 0").expect(204, "");
    let query = r#"SELECT "f`'" AS "x\"`", column1 FROM "a`'b" WHERE "k`'" = 'v`\');' GROUP BY *"#;
    assert_eq!(
        series(&server, "", query),
        json!([{
            "name": "a`'b",
            "tags": {"k`'": "v`');"},
            "columns": ["time", "x\"`", "column1"],
            "values": [[0, 1, u64::MAX]],
        }])
    );
    server.ask_with("", "SELECT sum(column1) FROM /a/").expect(200, "2^63");
    assert_eq!(series(&server, "", "SELECT * FROM _series_columns"), Value::Null);
}

#[test]
fn a_query_needs_the_privilege_on_the_database_that_it_reads() {
    let server = with_points(Influx::single());
    server.order("CREATE DATABASE other; CREATE USER agent; GRANT INSERT ON metrics.* TO agent");
    server.order("GRANT SELECT ON other.* TO agent");
    server.ask_with("&u=agent", "SHOW MEASUREMENTS").expect(200, "soil");
    for query in [
        "SELECT * FROM metrics..soil",
        "SELECT * FROM (SELECT * FROM metrics.autogen./.*/)",
        "SHOW SERIES ON metrics",
        "SHOW TAG VALUES FROM metrics..soil WITH KEY = plot",
        "SHOW MEASUREMENTS ON metrics WHERE plot = 'north'",
    ] {
        let line = format!("GET /query?u=agent&db=other&q={}", query.replace(' ', "+"));
        server.send(&line, &[], "").expect(403, "denied");
    }
    server
        .ask_with("&u=agent", "SELECT * FROM other..a, metrics..soil")
        .expect(400, "two databases");
}

#[test]
fn a_query_that_asks_for_too_much_is_refused() {
    let server = with_points(Influx::single());
    for rest in [
        "time >= 0 AND time < 365d GROUP BY time(1ns)",
        "time < 365d GROUP BY time(1ns)",
        "time >= 0 AND time < 1000000s GROUP BY time(1s), plot",
    ] {
        let query = format!("SELECT mean(wet) FROM soil WHERE {rest}");
        server.ask_with("", &query).expect(200, "would fill more than");
    }
    let sparse = "SELECT mean(wet) FROM soil WHERE time < 365d GROUP BY time(1ns) fill(none)";
    assert_eq!(series(&server, "", sparse)[0]["values"], json!([[1, 1], [2, 2], [3, 4]]));

    let nested = |levels, columns: &str| {
        let wrap = |inner| format!("(SELECT {columns} FROM {inner})");
        format!("SELECT wet FROM {}", (0..levels).fold("soil".to_owned(), |inner, _| wrap(inner)))
    };
    assert_eq!(series(&server, "", &nested(6, "max(wet) AS wet"))[0]["values"], json!([[3, 4]]));
    server.ask_with("", &nested(7, "wet")).expect(200, "nest deeper");
    server.ask_with("", &nested(500, "wet")).expect(400, "nests deeper");
    let many = "min(wet) + max(wet) + sum(wet) + mean(wet) + count(wet) AS wet";
    server.ask_with("", &nested(6, many)).expect(200, "passes over measurements");
    let chain = |word: &str| format!("SELECT {}wet FROM soil", word.repeat(5000));
    server.ask_with("", &chain("wet + ")).expect(400, "operators in a row");
    server.ask_with("", &chain("/a/, ")).expect(400, "at most 256 regular expressions");
    let calls = Vec::from_iter((0..500).map(|it| format!("percentile(wet, {it})"))).join(", ");
    let long = format!("SELECT {calls} FROM soil WHERE {}wet > 0", "wet > 0 OR ".repeat(5000));
    server.ask_with("", &long).expect(200, "too complex");
    server.ask_with("", &chain("- ")).expect(400, "nests deeper");
    server.ask_with("", "SELECT /((a{99}){99}){99}/ FROM soil").expect(400, "regular expression");
}

#[test]
fn a_delete_takes_what_a_select_shows_in_its_language() {
    let [node] = Influx::mesh("");
    let node = with_points(node);
    let left = || series(&node, "", "SELECT wet FROM soil")[0]["values"].take();
    for refused in ["FROM Soil", "FROM soil WHERE Plot = 'north'", "FROM soil WHERE plot =~ /n/"] {
        node.ask_with("", &format!("DELETE {refused}")).expect(200, "\"error\"");
    }
    node.ask("DELETE FROM soil WHERE plot = 0").expect(200, "in single quotes");
    node.order("DELETE FROM soil WHERE plot != 'north'");
    assert_eq!(left(), json!([[1, 1], [3, 4]]));
    series(&node, "", "DELETE FROM soil WHERE plot != 'north'");
    assert_eq!(left(), json!([[1, 1]]));
}

/// A number of 2^63 or more fails the arithmetic of any query that looks at its point. So these points show
/// where a query has not been.
#[test]
fn a_query_reads_only_its_hosts_and_only_the_end_that_it_shows() {
    let server = Influx::single();
    server.order("CREATE DATABASE metrics");
    let line = |index: u64| {
        let host = index % 40;
        let hour = index / 40;
        let trap = if (host, hour) == (7, 15) { u64::MAX } else { 1 };
        format!(
            "cpu,host=h{host},rack=r{} v={hour}i,trap={trap}u {}\n",
            host % 2,
            hour * 3_600_000_000_000
        )
    };
    server.post(&String::from_iter((0..1200).map(line))).expect(204, "");
    let ask = |columns: &str, rest: &str| {
        server.ask_with("&epoch=h", &format!("SELECT {columns} FROM cpu WHERE {rest}"))
    };
    let untrapped = "(trap * 1 > 0 OR v < 0) AND";
    ask("sum(v)", &format!("{untrapped} host = 'h7'")).expect(200, "2^63");
    for (columns, rest, values) in [
        ("last(v)", "host = 'h7'", "[[29,29]]"),
        ("first(v)", "host = 'h7' GROUP BY host", "[[0,0]]"),
        ("last(v)", "rack = 'r1'", "[[29,29]]"),
        ("v", "host = 'h7' ORDER BY time DESC LIMIT 2 OFFSET 1", "[[28,28],[27,27]]"),
        ("v", "host =~ /h7/ AND time > 1h LIMIT 1", "[[2,2]]"),
    ] {
        ask(columns, &format!("{untrapped} {rest}")).expect(200, values);
    }
    let newest =
        "SELECT v FROM metrics.cpu WHERE host = 'h7' AND v != 28 ORDER BY time DESC LIMIT 2";
    server.await_rows(newest, &[29, 27]);
    server.await_rows(
        "SELECT time, v FROM metrics.cpu c WHERE c.host = 'h9' ORDER BY 1 LIMIT 1",
        &[(0, 0)],
    );
    server
        .ask_with("&language=sql", &format!("EXPLAIN {newest}"))
        .expect(200, "host=? AND time>? AND time<?");
    // SQLite tries a test of tags alone first, so in these the choice of hosts is mixed with a field.
    let of_hosts = |second: &str| format!("{untrapped} (host = 'h1' AND v >= 0 OR {second})");
    ask("count(v)", &of_hosts("v < 0")).expect(200, "2^63");
    ask("count(v)", &of_hosts("host =~ /^h(2|3)$/ AND v > 9")).expect(200, "[[0,70]]");
}
