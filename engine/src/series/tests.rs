//! Tests the merge on a real store. Operations must give the same database in any order, however often they
//! are repeated, and whether they arrive directly or through an export.

#![allow(clippy::disallowed_methods)]

use std::sync::Arc;

use arbitrary::Unstructured;
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use rusqlite::types::ValueRef;
use tempfile::TempDir;

use super::line_protocol::{Precision, parse};
use super::*;
use crate::bounds::Bound;
use crate::config::StorageConfig;
use crate::host::{Host, Timestamp};
use crate::store::{Gate, Store, StoreOptions, quote};

type Stamped = (Stamp, Operation);

struct Fixture {
    _directory: TempDir,
    store: Arc<Store>,
}

impl Fixture {
    /// Opens a store whose limit on transactions is so small that a removal takes several.
    async fn new() -> Fixture {
        let directory = TempDir::new().unwrap();
        let config = StorageConfig { max_transaction_bytes: 64 << 10, ..StorageConfig::default() };
        let host = Host::real();
        let set_up = Arc::new(|_: &rusqlite::Connection| Ok(()));
        let store = Store::open(&host, directory.path(), StoreOptions::plain(config, set_up))
            .await
            .unwrap();
        store.set_gate(Gate::Open);
        Fixture { _directory: directory, store }
    }

    /// Merges into a database, which is made if need be, and returns all that it then shows.
    async fn merge(&self, database: &str, operations: &[Stamped]) -> String {
        self.spares_points(database, operations).await;
        Merger::finish_sweep(&self.store, database).await.unwrap().wait_durable().await.unwrap();
        let view = self.store.view().await;
        let survey = SeriesSchema { view: &view, database };
        let mut lines: Vec<_> =
            survey.policies().unwrap().iter().map(|policy| format!("{policy:?}")).collect();
        for (name, columns) in survey.measurements().unwrap() {
            let header: Vec<_> =
                columns.iter().map(|column| format!("{}:{}", column.name, column.kind)).collect();
            lines.push(format!("{name}({})", header.join(" ")));
            let list = columns
                .iter()
                .fold("time".to_owned(), |list, column| list + "," + &quote(&column.name));
            lines.extend(select(
                &survey,
                &format!("SELECT {list} FROM {} ORDER BY {list}", quote(&name)),
            ));
        }
        let list = "measurement, field, kind, time, tags, value";
        lines.extend(select(
            &survey,
            &format!("SELECT 'aside', {list} FROM _series_set_aside ORDER BY {list}"),
        ));
        lines.join("\n")
    }

    /// Merges into a database, and says whether that has kept points from a void expiry.
    async fn spares_points(&self, database: &str, operations: &[Stamped]) -> bool {
        drop(self.store.create_database(database).await.unwrap());
        let mut spares = false;
        for (stamp, operation) in operations {
            let mut merger = Merger::open(&self.store, database, operation).await.unwrap();
            merger.merge(*stamp, operation).unwrap();
            spares |= merger.has_spared_points();
            drop(merger.commit().await.unwrap());
        }
        spares
    }

    async fn export(&self, database: &str) -> Vec<Stamped> {
        let mut export = Export::new(&self.store, self.store.view().await, database);
        std::iter::from_fn(|| export.next_page().unwrap()).flatten().collect()
    }
}

fn select(survey: &SeriesSchema, sql: &str) -> Vec<String> {
    let show = |row: &rusqlite::Row| {
        let cells = (0..row.as_ref().column_count()).map(|index| match row.get_ref_unwrap(index) {
            ValueRef::Null => "-".to_owned(),
            ValueRef::Integer(number) => number.to_string(),
            ValueRef::Real(number) => format!("{number:?}"),
            ValueRef::Text(text) | ValueRef::Blob(text) => {
                String::from_utf8_lossy(text).into_owned()
            }
        });
        Ok(cells.collect::<Vec<_>>().join(" "))
    };
    survey
        .read(|sqlite, _| {
            Ok(sqlite.prepare(sql)?.query_map([], show)?.collect::<Result<_, _>>()?)
        })
        .unwrap()
}

fn stamp(clock: u64) -> Stamp {
    Origin { node: 1, incarnation: 0 }.stamp(clock)
}

/// A write of `lines` at `clock`, by a node that knew of a drop at `era`.
fn write(clock: u64, era: Option<u64>, lines: &str) -> Stamped {
    let (mut points, _) = parse(lines.as_bytes(), Precision::default(), Timestamp(0)).unwrap();
    points.policy = FIRST_POLICY.to_owned();
    points.sections.iter_mut().for_each(|section| section.era = era.map(stamp).unwrap_or_default());
    (stamp(clock), Operation::Write(points))
}

fn drop_measurement(clock: u64) -> Stamped {
    (stamp(clock), Mutation::DropMeasurement { measurement: "m".into() }.into())
}

fn delete(clock: u64, host: &str, to: i64) -> Stamped {
    let tags = Some(Condition::Equals { tag: "host".into(), value: host.into() });
    (stamp(clock), Mutation::Delete(Selection { tags, to, ..Selection::default() }).into())
}

/// Merges `operations` both forwards and backwards, and checks the measurements that they leave.
async fn expect(mut operations: Vec<Stamped>, expected: &[&str]) {
    let fixture = Fixture::new().await;
    for database in ["forwards", "backwards"] {
        let shown = fixture.merge(database, &operations).await;
        assert_eq!(shown.lines().skip(1).collect::<Vec<_>>(), expected, "{database}");
        operations.reverse();
    }
}

#[tokio::test]
async fn fields_merge_one_by_one_and_the_later_line_or_write_wins() {
    let operations =
        vec![write(1, None, "m a=1,b=1 5\nm,host=x a=1 5"), write(2, None, "m b=2,c=9 5\nm c=2 5")];
    expect(operations, &["m(a:float b:float c:float host:tag)", "5 1.0 - - x", "5 1.0 2.0 2.0 -"])
        .await;
}

#[tokio::test]
async fn a_delete_takes_the_earlier_fields_of_a_point_and_leaves_the_later() {
    let early =
        write(1, None, "m,host=x a=1,b=1 5\nm,host=y a=1 5\nm,host=x a=1 4\nm,host=x a=1 6");
    let operations = vec![early, delete(2, "x", 5), write(3, None, "m,host=x b=3 5")];
    expect(operations, &["m(a:float b:float host:tag)", "5 - 3.0 x", "5 1.0 - y", "6 1.0 - x"])
        .await;
}

#[tokio::test]
async fn the_earliest_type_wins_and_a_tag_beats_a_field() {
    let operations = vec![write(1, None, "m a=1i,t=1 5"), write(2, None, "m,t=x a=2.5,b=t 6")];
    let aside = [r#"aside m a float 6 {"t":"x"} 2.5"#, "aside m t float 5 {} 1.0"];
    expect(operations, &["m(a:integer b:boolean t:tag)", "5 1 - -", "6 - 1 x", aside[0], aside[1]])
        .await;
}

#[tokio::test]
async fn a_drop_frees_the_names_even_against_a_write_that_had_not_heard_of_it() {
    let before = write(1, None, "m,old=x a=1,gone=1 5");
    let unaware = write(3, None, "m a=3 6");
    let operations = vec![before, drop_measurement(2), unaware, write(4, Some(2), "m a=\"new\" 7")];
    expect(operations, &["m(a:string)", "7 new", "aside m a float 6 {} 3.0"]).await;
}

#[tokio::test]
async fn a_change_of_policy_voids_an_expiry_and_whoever_keeps_its_points_says_so_once() {
    let put = |clock, duration_ns| -> Stamped {
        let name = FIRST_POLICY.to_owned();
        (stamp(clock), Mutation::PutPolicy { name, duration_ns, make_default: false }.into())
    };
    let expiry = Selection {
        policy: Some(FIRST_POLICY.to_owned()),
        to: 5,
        policy_version: Some(stamp(1)),
        ..Selection::default()
    };
    let operations = [
        put(1, 100),
        write(2, None, "m a=1 5\nm a=1 6"),
        (stamp(4), Mutation::Delete(expiry).into()),
        put(3, 0),
    ];
    let fixture = Fixture::new().await;
    for (database, order, spares) in [
        ("expired", [0, 1, 2, 3], false),
        ("changed_first", [0, 1, 3, 2], true),
        ("written_last", [0, 2, 3, 1], true),
    ] {
        let ordered = order.map(|index| operations[index].clone());
        assert_eq!(fixture.spares_points(database, &ordered).await, spares, "{database}");
        assert_eq!(fixture.merge(database, &[]).await.contains("\n5 1.0"), spares, "{database}");
    }
    let whole_state = fixture.export("changed_first").await;
    assert!(fixture.spares_points("expired", &whole_state).await);
    assert!(!fixture.spares_points("expired", &whole_state).await);
    assert_eq!(fixture.merge("expired", &[]).await, fixture.merge("changed_first", &[]).await);
}

/// Merges one operation, and says whether that has left a removal for further transactions.
async fn begins_sweep(fixture: &Fixture, (stamp, operation): Stamped) -> bool {
    let mut merger = Merger::open(&fixture.store, "d", &operation).await.unwrap();
    merger.merge(stamp, &operation).unwrap();
    let has_begun = merger.has_begun_sweep();
    drop(merger.commit().await.unwrap());
    has_begun
}

/// One transaction of the fixture looks at 64 rows, so a removal that needs no second has not scanned.
#[tokio::test]
async fn neither_a_delete_by_an_indexed_tag_nor_a_repeated_removal_scans_the_table() {
    let fixture = Fixture::new().await;
    let round = |number: u64| {
        let line =
            |host| format!("m,host=h{host},rack=r{} a=1 {}\n", host % 2, number << BLOCK_BITS);
        write(number + 2, Some(1), &String::from_iter((0..400).map(line)))
    };
    fixture.merge("d", &[drop_measurement(1), round(0), round(1), round(2)]).await;
    assert!(!begins_sweep(&fixture, delete(5, "h7", i64::MAX)).await);
    assert!(!begins_sweep(&fixture, drop_measurement(1)).await);
    for is_new in [true, false] {
        assert_eq!(begins_sweep(&fixture, delete(6, "", i64::MAX)).await, is_new);
    }
    let shown = fixture.merge("d", &[]).await;
    assert_eq!((shown.matches(" h7 ").count(), shown.matches(" h8 ").count()), (0, 3));
}

#[tokio::test]
async fn a_value_that_returns_behind_a_sweep_is_still_deleted() {
    let fixture = Fixture::new().await;
    let floats = String::from_iter((0..20).map(|time| format!("m,host=x a=1 {time}\n")));
    fixture.merge("d", &[write(2, None, &floats), write(3, None, "m,host=x a=3i 0")]).await;
    assert!(begins_sweep(&fixture, delete(4, "x", i64::MAX)).await);
    let shown = fixture.merge("d", &[write(1, None, "m,host=y a=5i 0")]).await;
    assert_eq!(shown.lines().skip(1).collect::<Vec<_>>(), ["m(a:integer host:tag)", "0 5 y"]);
}

fn draw_operations(draws: &mut Unstructured) -> arbitrary::Result<Vec<Stamped>> {
    let mut operations = Vec::new();
    let mut drops = vec![None];
    for clock in 1..=20 {
        let name = draws.choose(&[FIRST_POLICY, "short"])?.to_string();
        operations.push(match draws.int_in_range(0..=15)? {
            0 => drop_measurement(drops.push_mut(Some(clock)).unwrap_or_default()),
            1 | 2 => delete(clock, draws.choose(&["x", "y", ""])?, draws.int_in_range(0..=5)?),
            3 => (stamp(clock), Mutation::DropPolicy { name }.into()),
            4 => (
                stamp(clock),
                Mutation::PutPolicy { name, duration_ns: clock, make_default: draws.arbitrary()? }
                    .into(),
            ),
            _ => {
                let suffix = *draws.choose(&["", "", "i", "u"])?;
                let mut lines = String::new();
                let keys = [["", ",host=x", ",host=y,zone=z"], ["", ",host=x", ",c=tag"]]
                    [usize::from(draws.ratio(1, 8)?)];
                for _ in 0..*draws.choose(&[1, 2, 3, 70])? {
                    let tags = draws.choose(&keys)?;
                    let time = draws.int_in_range(0..=5)?;
                    let field =
                        *draws.choose(&["a", "b", if keys[2] == ",c=tag" { "a" } else { "c" }])?;
                    lines +=
                        &format!("m{tags} {field}={}{suffix} {time}\n", draws.arbitrary::<u8>()?);
                }
                let (stamp, mut operation) = write(clock, *draws.choose(&drops)?, &lines);
                if let Operation::Write(points) = &mut operation {
                    points.policy = name;
                }
                (stamp, operation)
            }
        });
    }
    Ok(operations)
}

#[tokio::test]
async fn any_order_with_repeats_and_exports_gives_the_same_database() {
    compare_orders(0..16).await;
}

#[tokio::test]
async fn any_order_gives_the_same_database_when_every_tag_is_indexed() {
    [Bound::UnindexedRows, Bound::IndexedTagValues, Bound::RowsExaminedPerRemoval]
        .into_iter()
        .for_each(Bound::make_small);
    compare_orders(16..24).await;
}

async fn compare_orders(seeds: std::ops::Range<u64>) {
    let fixture = Fixture::new().await;
    for seed in seeds {
        let mut generator = ChaCha8Rng::seed_from_u64(seed);
        let mut bytes = vec![0; 8 << 10];
        generator.fill_bytes(&mut bytes);
        let mut operations = draw_operations(&mut Unstructured::new(&bytes)).unwrap();
        let [ordered, shuffled, part, rest] =
            ["ordered", "shuffled", "part", "rest"].map(|name| format!("{name}{seed}"));
        let expected = fixture.merge(&ordered, &operations).await;

        operations.extend_from_within(5..10);
        operations.sort_by_cached_key(|_| generator.next_u64());
        assert_eq!(fixture.merge(&shuffled, &operations).await, expected, "seed {seed}");

        let (first, second) = operations.split_at(12);
        fixture.merge(&part, first).await;
        let detour = [second, &fixture.export(&part).await].concat();
        assert_eq!(fixture.merge(&rest, &detour).await, expected, "seed {seed}");
    }
}
