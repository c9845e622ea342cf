//! Tests of the log on a real disk. The effects of power loss are tested in the simulator.

#![allow(clippy::disallowed_methods)]

use std::fs;

use arbitrary::Unstructured;
use bytes::Bytes;
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use tempfile::TempDir;

use super::*;

struct Fixture {
    host: Host,
    directory: TempDir,
    config: StorageConfig,
}

impl Fixture {
    fn new(segment_bytes: u64) -> Fixture {
        let log_max_bytes = 4 * segment_bytes;
        let config = StorageConfig {
            segment_bytes,
            log_max_bytes,
            log_cache_bytes: 0,
            ..Default::default()
        };
        let fixture = Fixture { host: Host::real(), directory: TempDir::new().unwrap(), config };
        LogWriter::create(&fixture.host, fixture.directory.path(), Tip::default()).unwrap();
        fixture
    }

    async fn open(&self) -> Result<LogWriter, FileError> {
        LogWriter::open(
            &self.host,
            self.directory.path().to_owned(),
            &self.config,
            Lineage::default(),
        )
        .await
    }

    fn first_segment(&self) -> PathBuf {
        segment::path(self.directory.path(), Position(1))
    }

    /// A log of three groups, one record each, that was not closed. Returns the file up to the
    /// end of its last group, and where that group starts.
    async fn three_groups(&self) -> (Vec<u8>, usize) {
        let log = self.open().await.unwrap();
        let records = commit_each(&log, &[10, 10, 10]).await;
        let group_bytes = segment::GROUP_HEADER_BYTES + records[0].size_bytes() as usize;
        let end = segment::HEADER_BYTES as usize + 3 * group_bytes;
        let bytes = fs::read(self.first_segment()).unwrap()[..end].to_vec();
        log.close().await;
        (bytes, end - group_bytes)
    }

    async fn recover_from(&self, bytes: &[u8]) -> Result<Position, FileError> {
        fs::write(self.first_segment(), bytes).unwrap();
        let log = self.open().await?;
        log.close().await;
        Ok(log.durable())
    }
}

async fn commit_each(log: &LogWriter, sizes: &[usize]) -> Vec<Record> {
    let mut records = Vec::new();
    for &size in sizes {
        let record = log.append(None, vec![0xab; size].into()).unwrap();
        log.wait_durable(record.position).await.unwrap();
        records.push(record);
    }
    records
}

async fn read_all(log: &Arc<Log>, after: Position) -> Result<Vec<Record>, ReadError> {
    let mut reader = log.reader(after);
    let mut records = Vec::new();
    while reader.position() < log.durable() {
        records.extend(reader.read().await?);
    }
    Ok(records)
}

#[tokio::test]
async fn records_come_back_across_segments_and_restarts() {
    let fixture = Fixture::new(1024);
    let log = fixture.open().await.unwrap();
    let mut records = commit_each(&log, &[1, 900, 900, 700_000, 0, 5]).await;
    log.close().await;
    let log = fixture.open().await.unwrap();
    records.extend(commit_each(&log, &[7]).await);
    for after in 0..=records.len() {
        assert!(read_all(&log, Position(after as u64)).await.unwrap() == records[after..]);
    }
}

#[tokio::test]
async fn a_tear_anywhere_in_the_last_group_is_cut_and_kept() {
    let fixture = Fixture::new(1 << 20);
    let (bytes, last_group) = fixture.three_groups().await;
    assert_eq!(fixture.recover_from(&bytes).await.unwrap(), Position(3));
    for length in (last_group + 8..bytes.len()).step_by(9) {
        assert_eq!(fixture.recover_from(&bytes[..length]).await.unwrap(), Position(2));
    }
    let names = fixture.host.disk.list(fixture.directory.path()).unwrap();
    assert!(names.iter().any(|name| name.starts_with("cut-after-2-")));
}

#[tokio::test]
async fn damage_anywhere_before_the_last_group_is_refused_and_left_alone() {
    let fixture = Fixture::new(1 << 20);
    let (bytes, last_group) = fixture.three_groups().await;
    for offset in 0..last_group {
        let mut damaged = bytes.clone();
        damaged[offset] ^= 0x10;
        let error = fixture.recover_from(&damaged).await.unwrap_err().to_string();
        assert!(error.contains("00000000000000000001.log is damaged"), "byte {offset}: {error}");
        assert_eq!(fs::read(fixture.first_segment()).unwrap(), damaged);
    }
}

#[tokio::test]
async fn after_a_clean_stop_even_the_last_record_is_protected() {
    let fixture = Fixture::new(1 << 20);
    let (unclosed, _) = fixture.three_groups().await;
    let mut bytes = fs::read(fixture.first_segment()).unwrap();
    bytes[unclosed.len() - 1] ^= 1;
    assert!(matches!(fixture.recover_from(&bytes).await, Err(FileError::Damaged { .. })));
}

#[tokio::test]
async fn a_hole_with_valid_groups_of_the_same_sync_behind_it_is_a_tear() {
    let fixture = Fixture::new(1 << 30);
    let log = fixture.open().await.unwrap();
    commit_each(&log, &[10, 900_000]).await;
    let mut bytes = fs::read(fixture.first_segment()).unwrap();
    log.close().await;
    bytes[300_000..300_512].fill(0);
    assert_eq!(fixture.recover_from(&bytes).await.unwrap(), Position(1));
}

#[tokio::test]
async fn a_segment_from_the_future_is_refused_by_name() {
    let fixture = Fixture::new(1024);
    let mut header = fs::read(fixture.first_segment()).unwrap();
    header[8] = 2;
    let sum = checksum(&header[..44]);
    header[44..].copy_from_slice(&sum.to_le_bytes());
    let error = fixture.recover_from(&header).await.unwrap_err();
    assert!(matches!(error, FileError::FromTheFuture { found: 2, known: 1, .. }), "{error}");
}

#[tokio::test]
async fn at_the_cap_a_reader_is_cut_loose_but_the_checkpoint_stalls_intake() {
    let fixture = Fixture::new(1024);
    let log = fixture.open().await.unwrap();
    let holds = Holds::default();
    holds.set("reader", Position::ZERO);
    commit_each(&log, &[1000, 1000, 1000, 1]).await;
    log.trim(Position::ZERO, &holds).await.unwrap();
    assert!(futures_util::FutureExt::now_or_never(log.wait_for_room()).is_none());

    log.trim(Position(4), &holds).await.unwrap();
    log.wait_for_room().await.unwrap();
    assert!(matches!(read_all(&log, Position(0)).await, Err(ReadError::Gone(Position(1)))));
    assert_eq!(read_all(&log, Position(1)).await.unwrap().len(), 3);
}

#[tokio::test]
async fn a_copy_must_continue_the_chain() {
    let source = Fixture::new(1024);
    let copy = Fixture::new(1024);
    let records = commit_each(&source.open().await.unwrap(), &[1, 2]).await;
    let log = copy.open().await.unwrap();
    commit_each(&log, &[9]).await;
    assert!(matches!(
        log.append_copies(records[1..].to_vec()),
        Err(CopyError::DoesNotFollow { .. })
    ));
}

#[test]
fn no_bytes_make_a_decoder_panic() {
    let mut decoded = 0;
    for seed in 0..2000 {
        let mut noise = [0; 256];
        ChaCha8Rng::seed_from_u64(seed).fill_bytes(&mut noise);
        // Small numbers make valid tags and lengths, so that decoding gets somewhere.
        let mut input = Unstructured::new(&noise);
        let mut byte =
            || if input.ratio(1, 2).ok()? { Some(0) } else { input.int_in_range(0..=6u8).ok() };
        let bytes: Bytes = (0..100).filter_map(|_| byte()).collect();
        for bytes in [bytes, Bytes::copy_from_slice(&noise)] {
            decoded += Unpacker::default().unpack(&bytes).map_or(0, |records| records.len());
            decoded += usize::from(Body::decode(&bytes).is_ok());
            decoded += Changes::new(&bytes).iter().flatten().count();
            decoded += Changes::new(&bytes).settings().flatten().count();
            decoded += Row::new(0, &bytes).values().flatten().count();
        }
    }
    assert!(decoded > 2000, "the inputs no longer reach the decoders");
}
