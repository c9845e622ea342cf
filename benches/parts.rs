//! Criterion benchmarks of the engine's parts, and of one simulated seed: `cargo bench --bench parts`.

#![allow(clippy::disallowed_methods, clippy::disallowed_types)]

use std::path::Path;
use std::time::{Duration, Instant};

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use tempfile::TempDir;
use tokio::runtime::Runtime;
use understudy::benchmarks::{BenchStore, encode_records, group_tasks, parse_lines};

const BATCH: usize = 1000;

fn computation(criterion: &mut Criterion) {
    let line =
        |index| format!("cpu,host=host-{},region=west used=0.5,tasks=7i {index}\n", index % 100);
    let lines: String = (0..BATCH).map(line).collect();
    let mut group = criterion.benchmark_group("computation");
    group.throughput(Throughput::Elements(BATCH as u64));
    group.bench_function("record encoding", |bencher| bencher.iter(|| encode_records(BATCH)));
    group.bench_function("task grouping", |bencher| bencher.iter(|| group_tasks(BATCH as u64)));
    group.bench_function("line protocol", |bencher| bencher.iter(|| parse_lines(&lines)));
}

fn store(criterion: &mut Criterion) {
    let runtime = Runtime::new().unwrap();
    let directory = TempDir::new().unwrap();
    let source = runtime.block_on(BenchStore::with_table(&directory.path().join("source")));
    let copy = runtime.block_on(BenchStore::empty(&directory.path().join("copy")));
    let mut group = criterion.benchmark_group("store");

    group.throughput(Throughput::Elements(BATCH as u64)).bench_function("apply", |bencher| {
        let time_one = |_| {
            runtime.block_on(source.insert(BATCH, 1));
            let started = Instant::now();
            runtime.block_on(copy.follow(&source));
            started.elapsed()
        };
        bencher.iter_custom(|iterations| (0..iterations).map(time_one).sum::<Duration>());
    });
    group.bench_function("capture", |bencher| {
        bencher.iter(|| runtime.block_on(source.insert(1, BATCH)))
    });
    for commits in [1, 16, 64] {
        group.throughput(Throughput::Elements(commits as u64));
        group.bench_function(format!("group commit of {commits}"), |bencher| {
            bencher.iter(|| runtime.block_on(source.insert(commits, 1)));
        });
    }
}

fn simulator(criterion: &mut Criterion) {
    let scenario =
        Path::new(env!("CARGO_MANIFEST_DIR")).join("../scenarios/standby/lost-primary.toml");
    // `test_scenario` plays its seed a second time, to see that it repeats.
    criterion.benchmark_group("simulator").throughput(Throughput::Elements(2)).bench_function(
        "seed",
        |bencher| {
            bencher.iter(|| understudy_sim::test_scenario(&scenario, 0..1).unwrap());
        },
    );
}

criterion_group! {
    name = parts;
    config = Criterion::default().sample_size(20).warm_up_time(Duration::from_secs(1)).measurement_time(Duration::from_secs(2));
    targets = computation, store, simulator
}
criterion_main!(parts);
