//! A disk that is as hostile as `docs/storage.md` allows.

mod contents;
mod directory;
mod mount;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use self::directory::{Directory, Entry};
pub(super) use self::mount::Mount;
use crate::rng::Rng;
use crate::scenario::DiskOperations;
use crate::story::{IO_ERROR, NO_SPACE, NodeId, Tracer};
use crate::world::DiskChange;

/// The range of a segment's header that holds its salt. Each group of records in the segment starts with
/// the same bytes.
const SALT: std::ops::Range<usize> = 12..20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DiskFault {
    Slow(Duration),
    Failing(DiskOperations),
    Full,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum DiskOperation {
    Read,
    /// An operation that needs free space.
    Write,
    /// An operation that changes the disk but needs no free space.
    Remove,
    Sync,
}

/// Ends the process just before a chosen change to the disk.
pub(super) struct Trap {
    /// Counting starts at the first change to a path that contains this.
    pub file: Option<String>,
    pub operations_to_pass: usize,
    pub spring: Box<dyn FnOnce() + Send>,
}

/// What a name on a disk stands for.
#[derive(Clone, Debug)]
pub(crate) enum DiskEntry {
    Directory,
    File(Vec<u8>),
}

/// Where a bit was flipped.
pub(super) struct Flip {
    pub path: PathBuf,
    pub offset: usize,
    /// Whether the bit is in the end of the log, where damage cannot be told from a torn write.
    pub is_in_log_tail: bool,
    pub is_in_newest_segment: bool,
}

/// A machine's disk. It outlives the processes that [`Drive::mount`] it.
#[derive(Clone)]
pub(super) struct Drive(Arc<Mutex<DiskState>>);

struct DiskState {
    root: Directory,
    saved: Directory,
    /// Only handles of this generation work. It is incremented when a process ends.
    generation: u64,
    locks: BTreeSet<PathBuf>,
    faults: Vec<DiskFault>,
    trap: Option<Trap>,
    on_failed_write: Box<dyn Fn(&Path) + Send>,
    rng: Rng,
    /// Where operations are traced, and as those of which node.
    tracer: Option<(Tracer, NodeId)>,
}

impl Drive {
    pub fn new(rng: Rng, on_failed_write: impl Fn(&Path) + Send + 'static) -> Drive {
        Drive(Arc::new(Mutex::new(DiskState {
            root: Directory::default(),
            saved: Directory::default(),
            generation: 0,
            locks: BTreeSet::new(),
            faults: Vec::new(),
            trap: None,
            on_failed_write: Box::new(on_failed_write),
            rng,
            tracer: None,
        })))
    }

    /// Adds the disk's operations to the trace as those of `node`, if there is a `tracer`.
    pub fn tracing(self, tracer: Option<&Tracer>, node: NodeId) -> Drive {
        self.0.lock().tracer = tracer.map(|tracer| (tracer.clone(), node));
        self
    }

    pub fn mount(&self) -> Mount {
        Mount { drive: self.clone(), generation: self.0.lock().generation }
    }

    /// Ends the current process's use of the disk: its handles, locks and trap are gone. What it wrote
    /// stays in the cache.
    pub fn unmount(&self) {
        let mut state = self.0.lock();
        state.generation += 1;
        state.locks.clear();
        state.trap = None;
    }

    pub fn lose_power(&self) {
        self.unmount();
        let state = &mut *self.0.lock();
        state.root.lose_cache(&mut state.rng);
    }

    pub fn change(&self, change: DiskChange) {
        let mut state = self.0.lock();
        match change {
            DiskChange::Wipe => state.root = Directory::default(),
            DiskChange::Save => state.saved = state.root.copy(),
            DiskChange::Restore => state.root = state.saved.copy(),
        }
    }

    pub fn set_faults(&self, faults: Vec<DiskFault>) {
        self.0.lock().faults = faults;
    }

    pub fn set_trap(&self, trap: Trap) {
        self.0.lock().trap = Some(trap);
    }

    /// Reads a file for the simulator itself, whatever faults are in force.
    pub fn read(&self, path: &Path) -> Vec<u8> {
        let located = self.0.lock().root.locate(path);
        let Ok(Some(Entry::File(file))) = located.map(|(directory, name)| directory.get(&name))
        else {
            return Vec::new();
        };
        let contents = file.lock();
        let mut bytes = vec![0; contents.length()];
        contents.read(&mut bytes, 0);
        bytes
    }

    /// All that is below `root`, with paths from there. A directory comes before its contents.
    pub fn copy_out(&self, root: &Path) -> Vec<(PathBuf, DiskEntry)> {
        let directory = self.0.lock().root.descend(root);
        let mut copied = Vec::new();
        for (name, entry) in directory.map(|it| it.entries()).unwrap_or_default() {
            let path = root.join(&name);
            match entry {
                Entry::File(_) => copied.push((name.into(), DiskEntry::File(self.read(&path)))),
                Entry::Directory(_) => {
                    copied.push((name.clone().into(), DiskEntry::Directory));
                    let below = self.copy_out(&path).into_iter();
                    copied.extend(below.map(|(path, entry)| (Path::new(&name).join(path), entry)));
                }
            }
        }
        copied
    }

    /// Damages a file whose path contains `part`.
    pub fn flip_bit(&self, part: &str) -> Option<Flip> {
        let mut files = self.0.lock().root.files();
        files.retain(|(path, file)| contains(path, part) && file.lock().length() > 0);
        let (path, file) = files.get(self.0.lock().rng.below(files.len()))?;
        let tail = self.log_tail(path);
        let offset = file.lock().flip_bit(&mut self.0.lock().rng)?;
        let is_in_log_tail = tail.is_some_and(|start| offset >= start);
        Some(Flip {
            path: path.clone(),
            offset,
            is_in_log_tail,
            is_in_newest_segment: tail.is_some(),
        })
    }

    /// If `path` is the newest segment of a log, returns the offset at which the groups of the last two
    /// syncs start. Two syncs count, because the last may never become durable, and then no later group
    /// shows that the one before it was synced.
    fn log_tail(&self, path: &Path) -> Option<usize> {
        let is_later_segment = |other: &PathBuf| {
            other.parent() == path.parent() && contains(other, ".log") && other.as_path() > path
        };
        let has_later = self.0.lock().root.files().iter().any(|(other, _)| is_later_segment(other));
        let bytes = self.read(path);
        let salt = bytes.get(SALT).filter(|_| contains(path, ".log") && !has_later)?;
        // After the salt, a group says how far the log was synced before it.
        let headers = (SALT.end..).zip(bytes[SALT.end..].windows(salt.len() + size_of::<u64>()));
        let mut syncs: Vec<_> = headers.filter(|(_, header)| header.starts_with(salt)).collect();
        syncs.dedup_by_key(|(_, header)| *header);
        Some(syncs.iter().nth_back(1).map_or(SALT.end, |(offset, _)| *offset))
    }

    /// The sizes of the log segments in each directory that has some.
    pub fn segment_sizes(&self) -> Vec<Vec<u64>> {
        let mut logs: BTreeMap<_, Vec<u64>> = BTreeMap::new();
        for (path, file) in self.0.lock().root.files() {
            if path.starts_with("data") && path.extension().is_some_and(|it| it == "log") {
                logs.entry(path.with_file_name("")).or_default().push(file.lock().length() as u64);
            }
        }
        logs.into_values().collect()
    }

    pub fn is_slow(&self) -> bool {
        self.0.lock().faults.iter().any(|fault| matches!(fault, DiskFault::Slow(_)))
    }

    /// How long a job that waits for this disk takes.
    pub fn latency(&self) -> Duration {
        let DiskState { faults, rng, .. } = &mut *self.0.lock();
        let usual = if rng.percent(5) { rng.micros(0..=8000) } else { rng.micros(50..=800) };
        faults.iter().fold(usual, |latency, fault| match fault {
            DiskFault::Slow(extra) => latency + *extra / 2 + rng.up_to(*extra),
            _ => latency,
        })
    }
}

impl DiskState {
    /// Counts an operation against the trap, and returns the trap if this operation triggers it.
    fn sprung_trap(&mut self, operation: DiskOperation, path: &Path) -> Option<Trap> {
        let trap = self.trap.as_mut().filter(|_| operation != DiskOperation::Read)?;
        if !trap.file.as_ref().is_none_or(|part| contains(path, part)) {
            return None;
        }
        trap.file = None;
        match trap.operations_to_pass.checked_sub(1) {
            Some(left) => trap.operations_to_pass = left,
            None => return self.trap.take(),
        }
        None
    }

    fn failure(&self, operation: DiskOperation) -> Option<io::Error> {
        use DiskOperations::{All, Reads, Syncs, Writes};
        self.faults.iter().find_map(|fault| match (fault, operation) {
            (DiskFault::Full, DiskOperation::Write) => {
                Some(io::Error::new(io::ErrorKind::StorageFull, NO_SPACE))
            }
            (DiskFault::Failing(All), _)
            | (DiskFault::Failing(Reads), DiskOperation::Read)
            | (DiskFault::Failing(Writes), DiskOperation::Write | DiskOperation::Remove)
            | (DiskFault::Failing(Syncs), DiskOperation::Sync) => Some(io::Error::other(IO_ERROR)),
            _ => None,
        })
    }
}

fn contains(path: &Path, part: &str) -> bool {
    path.to_string_lossy().contains(part)
}
