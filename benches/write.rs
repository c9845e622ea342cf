//! `/write` against bare prepared SQLite inserts of the same rows, on one node and in a mesh of three.
//!
//! Run it with `cargo bench -p understudy --bench write`. Rounds are interleaved, and each figure
//! is the median of its rounds.

#![allow(clippy::disallowed_methods, clippy::disallowed_types)]

#[path = "../engine/tests/harness/mod.rs"]
mod harness;

use std::fmt::Write;
use std::time::Instant;

use harness::influx::{Client, Influx};
// The same SQLite as the server's.
use libsqlite3_hotbundle as _;

const BATCH_POINTS: usize = 5000;
const BATCHES: usize = 120;
const POINTS: usize = BATCHES * BATCH_POINTS;
const HOSTS: usize = 100;
const ROUNDS: usize = 5;

const TABLE: &str = "CREATE TABLE cpu (time INTEGER NOT NULL, host TEXT, region TEXT, idle REAL, tasks INTEGER, used REAL)";
const KEY: &str = "CREATE UNIQUE INDEX point ON cpu (time, ifnull(host, ''), ifnull(region, ''))";
const HOST_KEY: &str = "CREATE INDEX host ON cpu (time >> 38, host, time)";

type Point = (i64, String, String, f64, i64, f64);

/// Each host reports every ten seconds.
fn point(index: usize) -> Point {
    let time = 1_700_000_000_000_000_000 + (index / HOSTS) as i64 * 10_000_000_000;
    let host = index % HOSTS;
    let used = (index * 7919 % 10_000) as f64 / 100.0;
    (
        time,
        format!("host-{host:03}"),
        format!("region-{}", host % 5),
        used / 2.0,
        (index % 400) as i64,
        used,
    )
}

fn lines(points: &[Point]) -> String {
    points.iter().fold(String::new(), |mut text, (time, host, region, idle, tasks, used)| {
        writeln!(
            text,
            "cpu,host={host},region={region} idle={idle},tasks={tasks}i,used={used} {time}"
        )
        .unwrap();
        text
    })
}

fn points_per_second(work: impl FnOnce()) -> f64 {
    let started = Instant::now();
    work();
    POINTS as f64 / started.elapsed().as_secs_f64()
}

/// In this process, a transaction for each batch, with no sync at all.
fn bare(points: &[Point], schema: &[&str]) -> f64 {
    let directory = tempfile::tempdir().unwrap();
    let sqlite = rusqlite::Connection::open(directory.path().join("bare.sqlite")).unwrap();
    sqlite.execute_batch("PRAGMA journal_mode = MEMORY; PRAGMA synchronous = OFF").unwrap();
    sqlite.execute_batch(&schema.join(";")).unwrap();
    let mut insert = sqlite.prepare("INSERT INTO cpu VALUES (?, ?, ?, ?, ?, ?)").unwrap();
    points_per_second(|| {
        for batch in points.chunks(BATCH_POINTS) {
            sqlite.execute_batch("BEGIN").unwrap();
            for (time, host, region, idle, tasks, used) in batch {
                insert.execute((time, host, region, idle, tasks, used)).unwrap();
            }
            sqlite.execute_batch("COMMIT").unwrap();
        }
    })
}

/// The clients are dealt out among the nodes. The time runs until every node has every point.
fn served(nodes: &[Influx], bodies: &[String], clients: usize) -> f64 {
    nodes.iter().for_each(|node| node.order("CREATE DATABASE metrics"));
    let write = |first: usize| {
        let mut client = Client::connect(nodes[first % nodes.len()].http_port).unwrap();
        for body in bodies.iter().skip(first).step_by(clients) {
            client.send("POST /write?db=metrics", &[], body.as_bytes()).unwrap().expect(204, "");
        }
    };
    let rate = points_per_second(|| {
        std::thread::scope(|scope| {
            (0..clients).for_each(|first| drop(scope.spawn(move || write(first))))
        });
        nodes
            .iter()
            .for_each(|node| node.await_rows("SELECT max(rowid) FROM metrics.cpu", &[POINTS]));
    });
    nodes.iter().for_each(|node| node.await_rows("SELECT count(*) FROM metrics.cpu", &[POINTS]));
    rate
}

fn main() {
    let points: Vec<Point> = (0..POINTS).map(point).collect();
    let bodies: Vec<String> = points.chunks(BATCH_POINTS).map(lines).collect();
    let quorum = "  replication: {mode: sync_quorum}\n";
    let cases: [(&str, &dyn Fn() -> f64); 5] = [
        ("bare SQLite, same table and indexes", &|| bare(&points, &[TABLE, KEY, HOST_KEY])),
        ("bare SQLite, no index", &|| bare(&points, &[TABLE])),
        ("/write, one node, 1 client", &|| served(&[Influx::single()], &bodies, 1)),
        ("/write, one node, 3 clients", &|| served(&[Influx::single()], &bodies, 3)),
        ("/write, three nodes, sync_quorum, 3 clients", &|| {
            served(&Influx::mesh::<3>(quorum), &bodies, 3)
        }),
    ];
    let rounds: Vec<_> = (0..ROUNDS).map(|_| cases.map(|(_, measure)| measure())).collect();
    let median = |case: usize| {
        let mut rates: Vec<f64> = rounds.iter().map(|round| round[case]).collect();
        rates.sort_by(f64::total_cmp);
        rates[ROUNDS / 2]
    };
    println!("{POINTS} points of 2 tags and 3 fields, in batches of {BATCH_POINTS}\n");
    println!("{:<44} {:>10} {:>8}", "", "points/s", "of bare");
    for (case, (name, _)) in cases.iter().enumerate() {
        println!("{name:<44} {:>10.0} {:>8.2}", median(case), median(case) / median(0));
    }
}
