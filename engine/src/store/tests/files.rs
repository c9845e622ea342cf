//! What is on disk: checkpoints, damage, snapshots and set-aside histories.

use std::fs;
use std::ops::ControlFlow;
use std::path::PathBuf;

use super::*;

fn database_file(history: &Path) -> PathBuf {
    let mut files = fs::read_dir(history.join("databases")).unwrap();
    let path = files.next().unwrap().unwrap().path();
    assert!(files.next().is_none());
    path
}

fn dump_with_plain_sqlite(history: &Path) -> String {
    dump(&rusqlite::Connection::open(database_file(history)).unwrap()).unwrap()
}

/// Installs a snapshot of `source` on `target`, while `source` takes writes. `tamper` may alter each chunk.
async fn seed(
    source: &Fixture,
    target: &Fixture,
    tamper: impl Fn(&mut Vec<u8>),
) -> Result<(), StoreError> {
    let mut snapshot = source.store.history().snapshot().await?;
    let mut install = target.store.install(snapshot.manifest.clone()).await?;
    while let Some(mut chunk) = snapshot.next_chunk().await? {
        tamper(&mut chunk);
        install = install.write(chunk.into()).await?;
        source.commit("UPDATE t SET n = n + 1 WHERE id % 100 = 0").await;
        source.checkpoint().await;
    }
    install.finish().await
}

#[tokio::test]
async fn after_a_clean_stop_any_sqlite_opens_the_file() {
    let fixture = Fixture::new().await;
    fixture.commit(THOUSAND_ROWS).await;
    let contents = fixture.dump().await;
    assert!(matches!(
        open(fixture.directory.path(), &fixture.config).await,
        Err(StoreError::InUse(_))
    ));
    fixture.store.close().await.unwrap();
    assert!(dump_with_plain_sqlite(fixture.store.history().layout.root()) == contents);
}

#[tokio::test]
async fn a_damaged_page_is_named_and_neither_served_nor_sent() {
    let mut fixture = Fixture::new().await;
    fixture.commit(THOUSAND_ROWS).await;
    fixture.checkpoint().await;
    let path = database_file(fixture.store.history().layout.root());
    let mut bytes = fs::read(&path).unwrap();
    bytes[9 * 4096 + 2000] ^= 1;
    fs::write(&path, bytes).unwrap();
    fixture.crash().await;

    let read = fixture.query_at(&fixture.store.view().await, "SELECT sum(n) FROM t").map(drop);
    let sent = seed(&fixture, &Fixture::empty(fixture.config.clone()).await, |_| ()).await;
    for error in [read, sent].map(|outcome| outcome.unwrap_err().to_string()) {
        assert!(error.contains(".sqlite is damaged: page 10 fails its checksum"), "{error}");
    }
}

#[tokio::test]
async fn a_file_from_an_earlier_checkpoint_is_refused() {
    let fixture = Fixture::new().await;
    fixture.commit(THOUSAND_ROWS).await;
    fixture.checkpoint().await;
    let path = database_file(fixture.store.history().layout.root());
    let earlier = fs::read(&path).unwrap();
    fixture.commit("UPDATE t SET n = 2 WHERE id = 500").await;
    fixture.store.close().await.unwrap();
    fs::write(&path, earlier).unwrap();
    let error = open(fixture.directory.path(), &fixture.config).await.err().unwrap().to_string();
    assert!(error.contains("it is at position 3, but should be at 4"), "{error}");
}

#[tokio::test]
async fn a_snapshot_taken_under_writes_joins_up_with_the_log() {
    let source = Fixture::new().await;
    let mut target = Fixture::empty(StorageConfig::default()).await;
    source.commit(THOUSAND_ROWS).await;
    let outcome = seed(&source, &target, |chunk| chunk[5000] ^= 1).await;
    assert!(matches!(outcome, Err(StoreError::BadSnapshot(_))));
    assert_eq!(target.store.view().await.databases().count(), 0);

    seed(&source, &target, |_| ()).await.unwrap();
    target.follow(&source).await.unwrap();
    target.crash().await;
    assert!(target.dump().await == source.dump().await);
    assert!(target.store.set_aside().await.unwrap().is_empty());
}

#[tokio::test]
async fn a_history_that_loses_a_fork_stays_readable_until_it_is_removed() {
    let winner = Fixture::new().await;
    let mut loser = Fixture::empty(StorageConfig::default()).await;
    winner.commit(THOUSAND_ROWS).await;
    loser.follow(&winner).await.unwrap();
    loser.commit("INSERT INTO t VALUES (1001, 'lost', x'00ff')").await;
    let lost = loser.dump().await;
    seed(&winner, &loser, |_| ()).await.unwrap();
    loser.crash().await;
    assert_eq!(loser.number("SELECT count(*) FROM t").await, 1000);

    let [history] = loser.store.set_aside().await.unwrap().try_into().unwrap();
    let mut changes = Vec::new();
    let visit = |row: ChangeRow| {
        changes.push((row.operation, row.after.unwrap()));
        ControlFlow::Continue(())
    };
    loser.store.read_set_aside(history.id, visit).await.unwrap();
    assert_eq!(changes, [("insert", r#"[1001,"lost",{"hex":"00ff"}]"#.to_owned())]);
    assert!(dump_with_plain_sqlite(&history.directory) == lost);

    assert!(loser.store.remove_set_aside(history.id).await.unwrap());
    assert!(fs::read_dir(&history.directory).is_err());
    assert!(!loser.store.remove_set_aside(history.id).await.unwrap());
}

#[tokio::test]
async fn a_database_name_never_becomes_a_path() {
    let fixture = Fixture::empty(StorageConfig::default()).await;
    drop(fixture.store.create_database("../../ü/x").await.unwrap());
    fixture.store.close().await.unwrap();
    assert!(
        database_file(fixture.store.history().layout.root())
            .ends_with("databases/________x.2.sqlite")
    );
}
