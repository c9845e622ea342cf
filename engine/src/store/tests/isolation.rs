//! What readers and writers see of each other.

use futures_util::FutureExt;

use super::*;

#[tokio::test]
async fn a_view_keeps_its_rows_through_commits_checkpoints_and_a_drop() {
    let fixture =
        Fixture::with_config(StorageConfig { page_memory_bytes: 64 << 10, ..Default::default() })
            .await;
    fixture.commit(THOUSAND_ROWS).await;
    let mut views = Vec::new();
    for _ in 0..3 {
        fixture.checkpoint().await;
        views.push(fixture.store.view().await);
        fixture.commit("UPDATE t SET n = n + 1").await;
    }
    fixture.checkpoint().await;
    fixture.store.drop_database("APP").await.unwrap().unwrap().wait_durable().await.unwrap();
    fixture.checkpoint().await;

    let sums: Vec<_> =
        views.iter().map(|view| fixture.number_at(view, "SELECT sum(n) FROM t")).collect();
    assert_eq!(sums, [1000, 2000, 3000]);
    assert_eq!(fixture.store.view().await.databases().count(), 0);
    drop(views);
    assert_eq!(fixture.store.context.pool.held_bytes(), 0);
}

#[tokio::test]
async fn the_next_writer_sees_a_commit_at_once_and_readers_only_when_it_is_durable() {
    let fixture = Fixture::new().await;
    fixture.commit("CREATE TABLE t (n)").await;

    // Nothing here yields, so on this one-thread runtime the log's task cannot run.
    let mut first = fixture.store.begin("app").now_or_never().unwrap().unwrap();
    fixture.step(&mut first, "INSERT INTO t VALUES (1)").unwrap();
    assert!(fixture.store.begin("app").now_or_never().is_none());
    let commit = first.commit().now_or_never().unwrap().unwrap();
    let mut second = fixture.store.begin("app").now_or_never().unwrap().unwrap();
    assert_eq!(
        second.read(fixture.scope(), |sqlite| rows(sqlite, "SELECT n FROM t")).unwrap().len(),
        1
    );
    assert_eq!(fixture.number("SELECT count(*) FROM t").now_or_never(), Some(0));

    assert_eq!(second.commit().await.unwrap().position(), commit.position());
    commit.wait_durable().await.unwrap();
    assert_eq!(fixture.number("SELECT count(*) FROM t").await, 1);
}

#[tokio::test]
async fn a_commit_that_meets_a_closed_gate_leaves_nothing() {
    let fixture = Fixture::new().await;
    fixture.commit("CREATE TABLE t (n)").await;
    let mut transaction = fixture.store.begin("app").await.unwrap();
    fixture.step(&mut transaction, "INSERT INTO t VALUES (1)").unwrap();
    fixture.store.set_gate(Gate::Closed("closed".into()));
    assert!(matches!(transaction.commit().await, Err(StoreError::ReadOnly(_))));

    fixture.store.set_gate(Gate::Open);
    fixture.commit("INSERT INTO t VALUES (2)").await;
    assert_eq!(fixture.number("SELECT sum(n) FROM t").await, 2);
}

#[tokio::test]
async fn another_database_can_be_read_but_not_written() {
    let fixture = Fixture::new().await;
    fixture.commit("CREATE TABLE t AS SELECT 7 AS n").await;
    fixture.store.create_database("main").await.unwrap().unwrap().wait_durable().await.unwrap();
    let attached = ["app".to_owned()];
    let alias = quote(&schema_alias("app"));
    let scope = Scope { attached: &attached, ..fixture.scope() };

    let mut transaction = fixture.store.begin("main").await.unwrap();
    transaction.schema(scope, &format!("CREATE TABLE u AS SELECT n FROM {alias}.t")).unwrap();
    assert!(
        transaction
            .statement(scope, |sqlite| rows(sqlite, &format!("DELETE FROM {alias}.t")))
            .is_err()
    );
    transaction.commit().await.unwrap().wait_durable().await.unwrap();
    let join = format!("SELECT t.n + u.n FROM u, {alias}.t");
    let sum = fixture.store.view().await.read(Some("main"), scope, |sqlite| rows(sqlite, &join));
    assert_eq!(sum.unwrap(), [[Value::Integer(14)]]);
}

#[tokio::test]
async fn an_endless_write_stops_at_the_size_limit_and_an_endless_read_when_interrupted() {
    const ENDLESS: &str = "WITH RECURSIVE c(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM c)";
    let fixture = Fixture::with_config(StorageConfig {
        max_transaction_bytes: 100_000,
        ..Default::default()
    })
    .await;
    fixture.commit("CREATE TABLE t (n)").await;
    let mut transaction = fixture.store.begin("app").await.unwrap();
    let outcome =
        fixture.step(&mut transaction, &format!("{ENDLESS} INSERT INTO t SELECT n FROM c"));
    assert!(matches!(outcome, Err(StoreError::TooLarge { .. })) && transaction.is_aborted());
    drop(transaction);
    fixture.commit("INSERT INTO t VALUES (1)").await;
    assert_eq!(fixture.number("SELECT count(*) FROM t").await, 1);

    fixture.interrupt.raise();
    let outcome =
        fixture.query_at(&fixture.store.view().await, &format!("{ENDLESS} SELECT max(n) FROM c"));
    assert!(outcome.unwrap_err().to_string().contains("interrupted"));
}
