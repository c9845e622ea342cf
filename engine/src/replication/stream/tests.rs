//! Tests of how each end of the stream handles damaged or unexpected input from the other.

#![allow(clippy::disallowed_methods)]

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use arbitrary::Unstructured;
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use tempfile::TempDir;

use super::*;
use crate::config::StorageConfig;
use crate::host::Host;
use crate::log::{Hash, Level, Packer, Tip};
use crate::replication::peer::{Link, MessageKind, PeerError};
use crate::store::{Gate, Interrupt, Scope, Store, StoreOptions};

const PATIENCE: Duration = Duration::from_secs(60);

type Messages = Vec<(MessageKind, Vec<u8>)>;

async fn open(directory: &TempDir) -> Arc<Store> {
    let host = Host::real();
    let config = StorageConfig::default();
    Store::open(&host, directory.path(), StoreOptions::plain(config, Arc::new(|_| Ok(()))))
        .await
        .unwrap()
}

/// A snapshot and the records after it, as a source sends them, and where they end.
async fn transcript() -> (Messages, Position) {
    let directory = TempDir::new().unwrap();
    let store = open(&directory).await;
    store.set_gate(Gate::Open);
    let create_table = async |database, sql| {
        drop(store.create_database(database).await.unwrap());
        let mut transaction = store.begin(database).await.unwrap();
        transaction.schema(Scope { attached: &[], interrupt: &Interrupt::default() }, sql).unwrap();
        transaction.commit().await.unwrap().wait_durable().await.unwrap();
    };
    let control =
        |message: Downstream| (MessageKind::Control, serde_json::to_vec(&message).unwrap());
    create_table("a", "CREATE TABLE t (x)").await;
    create_table("b", "CREATE TABLE t (x)").await;
    let mut snapshot = store.history().snapshot().await.unwrap();
    let mut messages = vec![control(Downstream::Seed(snapshot.manifest.clone()))];
    while let Some(chunk) = snapshot.next_chunk().await.unwrap() {
        messages.push((MessageKind::Pages, chunk));
    }
    messages.extend(
        [Downstream::SeedEnd, Downstream::Heartbeat { floor: Position(1), coverage: None }]
            .map(control),
    );
    create_table("a", "CREATE TABLE u AS SELECT 1 AS y").await;
    let log = store.history().log().clone();
    let records = log.reader(snapshot.manifest.position()).read().await.unwrap();
    let mut packet = Vec::new();
    Packer::new(&records).pack(&mut packet);
    messages.push((MessageKind::Records, packet));
    (messages, log.durable())
}

fn mutate(messages: &mut Messages, choices: &mut Unstructured) -> arbitrary::Result<()> {
    // Half of the changes go to the manifest, which has the most fields.
    let index = if choices.arbitrary()? { 0 } else { choices.choose_index(messages.len())? };
    let other = choices.choose_index(messages.len())?;
    let payload = &mut messages[index].1;
    let digits: Vec<_> = (0..payload.len()).filter(|&at| payload[at].is_ascii_digit()).collect();
    match choices.int_in_range(0..=7)? {
        0 => payload.truncate(choices.choose_index(payload.len())?),
        1 => {
            let at = choices.choose_index(payload.len())?;
            payload[at] = choices.arbitrary()?;
        }
        2 => messages.swap(index, other),
        3 => messages.insert(other, messages[index].clone()),
        _ => {
            // The last digit of a number, so that the short numbers are hit as often as the hashes.
            let ends: Vec<_> = digits.iter().filter(|&&at| !digits.contains(&(at + 1))).collect();
            let at = **choices.choose(&ends)?;
            let number =
                choices.choose(&["0", "1", "2", "7", "4294967295", "18446744073709551615"])?;
            payload.splice(at..=at, number.bytes());
        }
    }
    Ok(())
}

struct Until(Position);

impl Follower for Until {
    fn heard(&self, _: Option<Position>) {}

    async fn reached(&self, durable: Position) -> Result<ControlFlow<()>, PeerError> {
        Ok(if durable >= self.0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    }
}

/// Whether a new follower ends with the whole history.
async fn follow(messages: &Messages, end: Position) -> bool {
    let host = Host::real();
    let directory = TempDir::new().unwrap();
    let store = open(&directory).await;
    let (near, far) = tokio::io::duplex(1 << 20);
    let [mut source, mut follower] =
        [near, far].map(|end| Link::new(&host, Box::new(end), PATIENCE));
    source.trust();
    follower.trust();
    for (kind, payload) in messages {
        source.sender.send_with(*kind, |output| output.extend(payload)).await.unwrap();
    }
    // This message is invalid at any point of a stream, so the follower never waits for more.
    source.sender.send(&"the end").await.unwrap();
    let _ = receive(&host, &store, &mut follower, PATIENCE, &Until(end)).await;
    let is_whole = store.history().settle().await.is_ok() && store.view().await.position() == end;
    // Whatever the follower was sent, its directory must still open.
    store.close().await.unwrap();
    open(&directory).await.close().await.unwrap();
    is_whole
}

#[tokio::test]
async fn no_stream_or_snapshot_causes_a_panic_or_spoils_the_directory() {
    let (messages, end) = transcript().await;
    assert!(follow(&messages, end).await);
    let mut refused = 0;
    for seed in 0..150 {
        let mut noise = [0; 64];
        let mut mutated = messages.clone();
        ChaCha8Rng::seed_from_u64(seed).fill_bytes(&mut noise);
        if mutate(&mut mutated, &mut Unstructured::new(&noise)).is_ok() {
            refused += usize::from(!follow(&mutated, end).await);
        }
    }
    assert!(refused > 75, "the changes no longer matter to the follower");
}

struct Plain;

impl Source for Plain {}

/// A lineage of format level 1 has only the last 256 terms, though its log may have more.
#[tokio::test]
async fn where_terms_are_forgotten_the_next_record_tells_a_prefix_from_a_fork() {
    let host = Host::real();
    let directory = TempDir::new().unwrap();
    let store = open(&directory).await;
    store.set_gate(Gate::Open);
    let history = store.history();
    store.create_database("a").await.unwrap().unwrap().wait_durable().await.unwrap();
    let tip = history.log().tip();
    history.set_write_epoch(None);
    store.create_database("b").await.unwrap().unwrap().wait_durable().await.unwrap();
    let mut forgetful = history.log().lineage();
    forgetful.forget_before(Position::MAX, 1);

    for (tip, is_prefix) in [(tip, true), (Tip { hash: Hash(1), ..tip }, false)] {
        let (near, far) = tokio::io::duplex(1 << 20);
        let [mut source, mut follower] =
            [near, far].map(|end| Link::new(&host, Box::new(end), PATIENCE));
        source.level = Level::CURRENT;
        let theirs = forgetful.as_of(tip);
        let first = tokio::select! {
            biased;
            first = follower.receiver.expect() => first.unwrap(),
            error = send(&host, &store, &mut source, &theirs, PATIENCE, &Plain) => panic!("{error}"),
        };
        assert_eq!(matches!(first, Downstream::Continue(_)), is_prefix);
    }
}
