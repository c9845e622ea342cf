use understudy::host::{Disk, File, OpenMode};

use super::*;

fn drives() -> impl Iterator<Item = Drive> {
    (0..200).map(|seed| Drive::new(Rng::new(seed, "disk"), |_| {}))
}

/// A file whose name and contents are durable.
fn durable(disk: &Mount, path: &str, bytes: &[u8]) -> Arc<dyn File> {
    let file = disk.open(path.as_ref(), OpenMode::Create).unwrap();
    file.write_at(bytes, 0).unwrap();
    file.sync().unwrap();
    disk.sync_directory("/".as_ref()).unwrap();
    file
}

fn read(drive: &Drive, path: &str) -> Option<Vec<u8>> {
    let file = drive.mount().open(path.as_ref(), OpenMode::Read).ok()?;
    let mut bytes = vec![0; file.size().unwrap() as usize];
    file.read_at(&mut bytes, 0).unwrap();
    Some(bytes)
}

#[test]
fn power_loss_loses_keeps_tears_and_reorders_only_what_was_not_synced() {
    let mut fates = BTreeSet::new();
    for drive in drives() {
        durable(&drive.mount(), "/file", &[1; 5000]).write_at(&[2; 824], 100).unwrap();
        drive.lose_power();
        let bytes = read(&drive, "/file").unwrap();
        assert!(bytes.len() == 5000 && bytes[..100] == [1; 100] && bytes[924..] == [1; 4076]);
        let fate = |sector: &[u8]| match sector {
            _ if *sector == [1; 412] => "old",
            _ if *sector == [2; 412] => "new",
            _ => "torn",
        };
        fates.insert((fate(&bytes[100..512]), fate(&bytes[512..924])));
    }
    for fate in [("old", "old"), ("new", "new"), ("old", "new"), ("new", "torn")] {
        assert!(fates.contains(&fate), "{fate:?}");
    }
}

#[test]
fn an_unsynced_length_is_old_or_new_with_zeros_in_the_gap() {
    let outcomes: BTreeSet<_> = drives()
        .map(|drive| {
            durable(&drive.mount(), "/file", b"ab").write_at(b"cd", 2).unwrap();
            drive.lose_power();
            read(&drive, "/file").unwrap()
        })
        .collect();
    for outcome in [&b"ab"[..], b"abcd", b"ab\0\0"] {
        assert!(outcomes.contains(outcome), "{outcome:?}");
    }
    assert!(outcomes.iter().all(|bytes| bytes.starts_with(b"ab")));
}

#[test]
fn a_rename_is_atomic_and_durable_only_with_its_directory() {
    for synced in [false, true] {
        let outcomes: BTreeSet<_> = drives()
            .map(|drive| {
                let disk = drive.mount();
                durable(&disk, "/role", b"old");
                durable(&disk, "/draft", b"new");
                disk.rename("/draft".as_ref(), "/role".as_ref()).unwrap();
                if synced {
                    disk.sync_directory("/".as_ref()).unwrap();
                }
                drive.lose_power();
                (read(&drive, "/role").unwrap(), read(&drive, "/draft").is_some())
            })
            .collect();
        assert!(outcomes.contains(&(b"new".to_vec(), false)));
        assert_eq!(outcomes.contains(&(b"old".to_vec(), true)), !synced);
        assert_eq!(outcomes.len(), if synced { 1 } else { 2 });
    }
}

#[test]
fn unsynced_creates_and_removals_may_be_undone() {
    let outcomes: BTreeSet<_> = drives()
        .map(|drive| {
            let disk = drive.mount();
            let removed = durable(&disk, "/removed", b"x");
            disk.remove_file("/removed".as_ref()).unwrap();
            assert_eq!(removed.size().unwrap(), 1);
            disk.open("/created".as_ref(), OpenMode::Create).unwrap().sync().unwrap();
            drive.lose_power();
            (read(&drive, "/removed").is_some(), read(&drive, "/created").is_some())
        })
        .collect();
    assert_eq!(outcomes.len(), 4);
}

#[test]
fn a_crash_keeps_the_cache_and_ends_the_handles_and_locks() {
    let drive = drives().next().unwrap();
    let disk = drive.mount();
    let file = durable(&disk, "/file", b"a");
    let old_lock = disk.lock("/lock".as_ref()).unwrap();
    assert_eq!(disk.lock("/lock".as_ref()).err().unwrap().kind(), io::ErrorKind::WouldBlock);
    file.write_at(b"b", 0).unwrap();
    drive.unmount();
    assert!(file.write_at(b"c", 0).is_err() && disk.remove_file("/file".as_ref()).is_err());
    assert_eq!(read(&drive, "/file").unwrap(), b"b");
    let _new_lock = drive.mount().lock("/lock".as_ref()).unwrap();
    drop(old_lock);
    assert!(drive.mount().lock("/lock".as_ref()).is_err());
}

#[test]
fn a_trap_counts_changes_from_the_first_to_its_file() {
    let drive = drives().next().unwrap();
    let disk = drive.mount();
    let other = durable(&disk, "/other", b"0");
    let journal = durable(&disk, "/journal", b"0");
    let victim = drive.clone();
    let spring = Box::new(move || victim.unmount());
    drive.set_trap(Trap { file: Some("journal".into()), operations_to_pass: 2, spring });
    let results = [(&other, b"1"), (&journal, b"2"), (&other, b"3"), (&other, b"4")]
        .map(|(file, bytes)| file.write_at(bytes, 0).is_ok());
    assert_eq!(results, [true, true, true, false]);
    assert_eq!(read(&drive, "/other").unwrap(), b"3");
}

#[test]
fn a_sync_that_succeeds_after_a_failed_one_proves_nothing() {
    let outcomes = drives().map(|drive| {
        let file = durable(&drive.mount(), "/file", b"old");
        file.write_at(b"new", 0).unwrap();
        drive.set_faults(vec![DiskFault::Failing(DiskOperations::Syncs)]);
        assert!(file.sync().is_err());
        drive.set_faults(Vec::new());
        file.sync().unwrap();
        let cached = read(&drive, "/file").unwrap();
        drive.lose_power();
        [cached, read(&drive, "/file").unwrap()]
    });
    let outcomes: BTreeSet<_> = outcomes.collect();
    for outcome in [[b"old", b"old"], [b"new", b"old"], [b"new", b"new"]] {
        assert!(outcomes.contains(&outcome.map(Vec::from)), "{outcome:?}");
    }
}

#[test]
fn a_full_disk_still_reads_and_removes() {
    let drive = drives().next().unwrap();
    let file = durable(&drive.mount(), "/file", b"a");
    drive.set_faults(vec![DiskFault::Full]);
    assert_eq!(file.write_at(b"b", 1).unwrap_err().kind(), io::ErrorKind::StorageFull);
    assert_eq!(read(&drive, "/file").unwrap(), b"a");
    drive.mount().remove_file("/file".as_ref()).unwrap();
}

#[test]
fn a_restore_undoes_a_flipped_bit_and_a_wipe() {
    let drive = drives().next().unwrap();
    durable(&drive.mount(), "/file", &[0, 0xff, 0]);
    drive.change(DiskChange::Save);
    assert_eq!(
        drive.flip_bit("file").map(|flip| (flip.path, flip.offset)),
        Some(("file".into(), 1))
    );
    assert_eq!(read(&drive, "/file").unwrap()[1].count_zeros(), 1);
    drive.change(DiskChange::Wipe);
    assert_eq!(read(&drive, "/file"), None);
    drive.change(DiskChange::Restore);
    assert_eq!(read(&drive, "/file").unwrap(), [0, 0xff, 0]);
}

#[test]
fn the_segments_of_a_data_directory_are_found() {
    let drive = drives().next().unwrap();
    drive.mount().create_directory("/data".as_ref()).unwrap();
    durable(&drive.mount(), "/data/1.log", &[1; 70]);
    durable(&drive.mount(), "/events.log", &[1; 5]);
    assert_eq!(drive.segment_sizes(), [[70]]);
}
