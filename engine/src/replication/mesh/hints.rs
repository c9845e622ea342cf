//! Hinted handoff: this node's entries for a peer that is away, kept so that the log can move on.
//!
//! A file holds envelopes: `CFh1`, the entry's length (4 bytes), its CRC-32C (4), and the entry.
//! Losing a hint loses no data. The peer's progress then has a gap, which a full sync closes. A failed write
//! of hints stops the node all the same, since its log is on the same disk.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;

use super::Mesh;
use super::entry::Id;
use super::progress::VersionVector;
use crate::bounds::Bound;
use crate::host::{Address, File, Host, OpenError, OpenMode};
use crate::log::{Doing, FileError, Input, checksum};
use crate::marks::Mark;
use crate::store::StoreError;

const MAGIC: &[u8; 4] = b"CFh1";
const HEADER_BYTES: usize = 12;

pub(super) struct Hints {
    host: Host,
    directory: PathBuf,
    cap_bytes: u64,
    /// Oldest first.
    files: Vec<HintFile>,
    /// The last file, if this process created it and it has room. A file from an earlier process is never
    /// appended to, because it may end in a torn write.
    open: Option<Arc<dyn File>>,
    next_number: u64,
    /// Whether a hint has failed to fit under the cap. Later hints would follow a gap, and so be of no use.
    is_full: bool,
}

#[derive(Default)]
struct HintFile {
    name: String,
    size_bytes: u64,
    progress: VersionVector,
    /// How many of its envelopes have been counted as discarded.
    discarded: u64,
}

fn directory(root: &Path, peer: &Address) -> PathBuf {
    root.join("hints").join(format!("{}_{}", peer.host.replace(':', "_"), peer.port))
}

/// Removes the hints of a peer that is no longer a member.
pub(super) async fn remove(host: &Host, root: &Path, peer: &Address) {
    let disk = host.disk.clone();
    let directory = directory(root, peer);
    // If this fails, the next start removes the directory.
    let _ = host.blocking(move || disk.remove_directory(&directory)).await;
}

pub(super) async fn remove_all_but(host: &Host, root: &Path, peers: &[Address]) {
    let kept: Vec<PathBuf> = peers.iter().map(|peer| directory(root, peer)).collect();
    let disk = host.disk.clone();
    let all = root.join("hints");
    let job = move || {
        let mut found = disk
            .list(&all)?
            .into_iter()
            .map(|name| all.join(name))
            .filter(|path| !kept.contains(path));
        found.try_for_each(|path| disk.remove_directory(&path))
    };
    let _ = host.blocking(job).await;
}

impl Hints {
    pub async fn open(mesh: &Mesh, peer: &Address) -> Hints {
        let host = mesh.host.clone();
        let directory = directory(mesh.store.root(), peer);
        let disk = host.disk.clone();
        let listed = directory.clone();
        let list = move || disk.list(&listed);
        let names = host.blocking_with_descriptors(list).await.unwrap_or_default();
        let numbers =
            names.iter().filter_map(|name| name.strip_suffix(".hint")?.parse::<u32>().ok());
        let mut hints = Hints {
            next_number: numbers.max().map_or(1, |last| u64::from(last) + 1),
            files: names.into_iter().map(|name| HintFile { name, ..HintFile::default() }).collect(),
            cap_bytes: mesh.config.hint_bytes_max,
            open: None,
            is_full: false,
            host,
            directory,
        };
        for index in 0..hints.files() {
            hints.read(mesh, index).await;
        }
        hints
    }

    pub fn files(&self) -> usize {
        self.files.len()
    }

    pub fn size_bytes(&self) -> u64 {
        self.files.iter().map(|file| file.size_bytes).sum()
    }

    pub fn is_full(&self) -> bool {
        self.is_full
    }

    /// Accepts hints again. The peer is back, so the hints of its next absence follow no gap.
    pub fn reopen(&mut self) {
        self.is_full = false;
    }

    pub fn progress_of(&self, index: usize) -> &VersionVector {
        &self.files[index].progress
    }

    /// The last entry of each origin that has a hint.
    pub fn progress(&self) -> VersionVector {
        self.files.iter().flat_map(|file| file.progress.ends()).collect()
    }

    /// Returns the intact entries of a hint file, or none if the file cannot be read.
    pub async fn read(&mut self, mesh: &Mesh, index: usize) -> Vec<(Id, Bytes)> {
        let file = &mut self.files[index];
        let disk = self.host.disk.clone();
        let path = self.directory.join(&file.name);
        let job = move || {
            disk.open(&path, OpenMode::Read).and_then(|file| file.read_all()).doing("read", &path)
        };
        let bytes = match self.host.blocking_with_descriptors(job).await {
            Ok(bytes) => Bytes::from(bytes),
            Err(error) => {
                tracing::warn!("{error}");
                return Vec::new();
            }
        };
        let (entries, discarded) = unwrap_all(&bytes);
        if discarded > file.discarded {
            Mark::HintDiscarded.hit();
            let count = discarded - file.discarded;
            let path = self.directory.join(&file.name);
            tracing::warn!(
                "discarded {count} hints in {}: a wrong magic or checksum",
                path.display()
            );
            mesh.hints_discarded.fetch_add(count, Ordering::Relaxed);
            file.discarded = discarded;
        }
        file.size_bytes = bytes.len() as u64;
        file.progress = entries.iter().map(|&(id, _)| id).collect();
        entries
    }

    /// Durably adds as many of `entries` as fit under the cap. If that fails, the node takes no more writes.
    pub async fn append(&mut self, mesh: &Mesh, entries: &[(Id, &[u8])]) -> Result<(), StoreError> {
        let room_bytes = self.cap_bytes.saturating_sub(self.size_bytes());
        let mut envelopes = Vec::new();
        let mut added = VersionVector::default();
        for &(id, entry) in entries {
            self.is_full |= (envelopes.len() + HEADER_BYTES + entry.len()) as u64 > room_bytes;
            if !self.is_full {
                wrap(entry, &mut envelopes);
                added.raise(id);
            }
        }
        if envelopes.is_empty() {
            return Ok(());
        }
        let open = self.open.take();
        if open.is_none() {
            self.files.push(HintFile {
                name: format!("{:010}.hint", self.next_number),
                ..HintFile::default()
            });
            self.next_number += 1;
        }
        let file = self.files.last_mut().expect("an open file is the last");
        let disk = self.host.disk.clone();
        let directory = self.directory.clone();
        let path = self.directory.join(&file.name);
        let offset = file.size_bytes;
        // Count the bytes before the write, since a write that fails may still take the space.
        file.size_bytes += envelopes.len() as u64;
        let write = move || {
            let create = || {
                disk.ensure_directory(&directory)?;
                let file = disk.open(&path, OpenMode::Create)?;
                disk.sync_directory(&directory).map(|()| file)
            };
            let file = open.map_or_else(create, Ok).doing("create", &path)?;
            file.write_at(&envelopes, offset).and_then(|()| file.sync()).doing("write", &path)?;
            Ok::<_, FileError>(file)
        };
        // The job itself stops the node, because the feeder is cancelled if its peer is removed meanwhile.
        // The directory is then removed too, so a missing file says nothing about the disk.
        let history = mesh.store.history();
        let job = move || {
            write().inspect_err(|error| {
                if !error.lacks_descriptors() && !error.is_not_found() {
                    Mark::HintWriteFailed.hit();
                    history.fail(error);
                }
            })
        };
        let written = self.host.blocking(job).await?;
        Mark::HintStored.hit();
        file.progress.merge(&added);
        self.open = (file.size_bytes < Bound::HintFileBytes.get() as u64).then_some(written);
        Ok(())
    }

    /// Removes the hint files whose entries are all on the peer's disk.
    pub async fn remove_covered(&mut self, durable: &VersionVector) {
        if self.files.last().is_some_and(|last| durable.covers(&last.progress)) {
            self.open = None;
        }
        let covered = self.files.extract_if(.., |file| durable.covers(&file.progress));
        let paths: Vec<PathBuf> = covered.map(|file| self.directory.join(file.name)).collect();
        if !paths.is_empty() {
            // Errors are ignored. A file that remains, or reappears after a power loss, is removed after the
            // next start.
            let disk = self.host.disk.clone();
            self.host
                .blocking(move || paths.iter().for_each(|path| drop(disk.remove_file(path))))
                .await;
        }
    }
}

fn wrap(entry: &[u8], output: &mut Vec<u8>) {
    output.extend_from_slice(MAGIC);
    output.extend_from_slice(&(entry.len() as u32).to_le_bytes());
    output.extend_from_slice(&checksum(entry).to_le_bytes());
    output.extend_from_slice(entry);
}

/// Returns the entries up to the first envelope whose end is uncertain, and how many envelopes were
/// discarded. It does not search for the next magic number, because a client's string could contain that.
fn unwrap_all(bytes: &Bytes) -> (Vec<(Id, Bytes)>, u64) {
    let mut input = Input(bytes);
    let mut entries = Vec::new();
    let mut discarded = 0;
    while !input.0.is_empty() {
        let (Ok(magic), Ok(length), Ok(sum)) = (input.array::<4>(), input.u32(), input.u32())
        else {
            return (entries, discarded + 1);
        };
        let entry = input
            .take(length as usize)
            .ok()
            .filter(|entry| !entry.is_empty() && checksum(entry) == sum);
        let Some(entry) = entry else { return (entries, discarded + 1) };
        match Id::of(entry) {
            Ok(id) if magic == *MAGIC => entries.push((id, bytes.slice_ref(entry))),
            _ => discarded += 1,
        }
    }
    (entries, discarded)
}

#[cfg(test)]
mod tests {
    use arbitrary::Unstructured;
    use rand_chacha::ChaCha8Rng;
    use rand_chacha::rand_core::{Rng, SeedableRng};

    use super::*;
    use crate::host::Timestamp;
    use crate::replication::mesh::entry::{EntryAction, MeshEntry};
    use crate::series::line_protocol::{Precision, parse, render};
    use crate::series::{Operation, Origin};

    fn file() -> (Vec<Bytes>, Vec<u8>) {
        let origin = Origin { node: 1, incarnation: 7 };
        let entry = |sequence| {
            let action = EntryAction::Setting { key: "key".into(), value: "CFh1".into() };
            MeshEntry::new(Id { origin, sequence }, origin.stamp(sequence), action).bytes
        };
        let entries = [1, 2, 3].map(entry);
        let mut file = Vec::new();
        entries.iter().for_each(|entry| wrap(entry, &mut file));
        (entries.into(), file)
    }

    fn sequences(file: Vec<u8>) -> (Vec<u64>, u64) {
        let (entries, discarded) = unwrap_all(&file.into());
        (entries.iter().map(|(id, _)| id.sequence).collect(), discarded)
    }

    #[test]
    fn a_wrong_magic_costs_one_hint_and_other_formats_are_discarded() {
        let (_, mut file) = file();
        assert_eq!(sequences(file.clone()), (vec![1, 2, 3], 0));
        file[0] = b'X';
        assert_eq!(sequences(file), (vec![2, 3], 1));
        assert_eq!(sequences(br#"{"database":"metrics"}"#.into()), (vec![], 1));
    }

    #[test]
    fn no_changed_bit_and_no_cut_yields_another_entry() {
        let (entries, file) = file();
        for bit in 0..file.len() * 8 {
            let mut changed = file.clone();
            changed[bit / 8] ^= 1 << (bit % 8);
            for (damaged, must_notice) in [(changed, true), (file[..bit / 8].to_vec(), false)] {
                let (read, discarded) = unwrap_all(&damaged.into());
                assert!(
                    read.len() < 3 && read.iter().all(|(_, entry)| entries.contains(entry)),
                    "bit {bit}"
                );
                assert!(discarded > 0 || !must_notice, "bit {bit}");
            }
        }
    }

    #[test]
    fn no_hint_or_entry_causes_a_panic() {
        let origin = Origin { node: 1, incarnation: 7 };
        let lines = b"m,t=a f=1i,g=\"x\",h=true 5\nm,t=b f=2i,k=1.5 6\nn u=3u 7";
        let operation =
            Operation::Write(parse(lines, Precision::default(), Timestamp(0)).unwrap().0);
        let action = EntryAction::Series { database: "d".into(), operation };
        let sound = MeshEntry::new(Id { origin, sequence: 1 }, origin.stamp(1), action).bytes;
        let mut decoded = 0;
        for seed in 0..5000 {
            let mut noise = [0; 64];
            let mut entry = sound.to_vec();
            let mut file = Vec::new();
            ChaCha8Rng::seed_from_u64(seed).fill_bytes(&mut noise);
            let mut choices = Unstructured::new(&noise);
            let mut change = |bytes: &mut Vec<u8>| {
                let at = choices.choose_index(bytes.len()).unwrap();
                // A run of high bytes makes a huge count or length.
                let (byte, run): (u8, usize) =
                    (choices.arbitrary().unwrap(), *choices.choose(&[1, 1, 1, 4, 9]).unwrap());
                bytes.splice(at..=at, std::iter::repeat_n(byte, run));
            };
            // Change the entry before its checksum is computed, so that the damage reaches the entry's own
            // decoder.
            change(&mut entry);
            wrap(&entry, &mut file);
            wrap(&sound, &mut file);
            if seed % 4 == 0 {
                change(&mut file);
            }
            for (_, bytes) in unwrap_all(&file.into()).0.into_iter().filter(|it| it.1 != sound) {
                if let Ok(MeshEntry {
                    action: EntryAction::Series { operation: Operation::Write(points), .. },
                    ..
                }) = MeshEntry::decode(bytes)
                {
                    decoded += usize::from(render(&points).is_ok());
                }
            }
        }
        assert!(decoded > 500, "the inputs no longer reach the decoders");
    }
}
