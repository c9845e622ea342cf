//! Limits the disk space that readers use: unread results, sorts, temporary tables, and old versions of
//! pages.
//!
//! Readers share a device with the log, and a node whose log finds the device full refuses writes until it
//! is restarted. So readers get at most half of the available space, and must give it back when writes need
//! it.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use super::StoreError;
use super::pages::Pool;
use crate::host::{File, Host, Instant};
use crate::log::Position;
use crate::marks::Mark;
use crate::notices::Notice;

/// A file is charged for in steps of at most this size, so that few writes ask how full the disk is.
const CHARGE_STEP_BYTES_MAX: u64 = 1 << 20;
/// A file that has not been used for this long may be closed to make room for one that is in use.
const STALLED_AFTER: Duration = Duration::from_secs(1);
/// A record takes disk space three times: in the log, and as pages in a checkpoint's journal and in the
/// database file.
const COPIES_OF_A_RECORD: u64 = 3;

pub(crate) struct ReaderSpace {
    host: Host,
    directory: PathBuf,
    limit_bytes: u64,
    /// The pool's spilled pages count as readers' space, since they include versions that only old
    /// snapshots see.
    pool: Arc<Pool>,
    state: Mutex<SpaceUsage>,
}

#[derive(Default)]
struct SpaceUsage {
    last_id: u64,
    files: BTreeMap<u64, ScratchUsage>,
    file_bytes: u64,
    leases: BTreeMap<u64, Weak<dyn Revocable>>,
}

struct ScratchUsage {
    file: Arc<dyn File>,
    bytes: u64,
    used_at: Instant,
}

impl SpaceUsage {
    fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    fn close(&mut self, id: u64) {
        self.file_bytes -= self.files.remove(&id).map_or(0, |charged| charged.bytes);
    }

    /// The file that has been unused for longest, and since when.
    fn stalest(&self) -> Option<(Instant, u64)> {
        self.files.iter().map(|(&id, charged)| (charged.used_at, id)).min()
    }
}

impl ReaderSpace {
    pub(super) fn new(
        host: &Host,
        directory: &Path,
        limit_bytes: u64,
        pool: Arc<Pool>,
    ) -> Arc<ReaderSpace> {
        let host = host.clone();
        let directory = directory.to_owned();
        Arc::new(ReaderSpace { host, directory, limit_bytes, pool, state: Mutex::default() })
    }

    /// Creates a scratch file that counts against the readers' space. It is removed when its handle is
    /// dropped, or earlier if the space is needed, after which every use of the handle fails.
    pub fn file(self: &Arc<ReaderSpace>) -> io::Result<Arc<dyn File>> {
        let file = self.host.disk.scratch(&self.directory)?;
        let mut state = self.state.lock();
        let id = state.next_id();
        state.files.insert(id, ScratchUsage { file, bytes: 0, used_at: self.host.now() });
        Ok(Arc::new(ReaderFile { space: self.clone(), id }))
    }

    /// Holds `view`, a snapshot at `position`, in a lease. The lease is revoked if writes need the disk
    /// space that the snapshot's pages take.
    pub fn lease<V: Send + 'static>(
        self: &Arc<ReaderSpace>,
        position: Position,
        view: V,
    ) -> Lease<V> {
        let held = Arc::new(LeasedView { position, view: Mutex::new(Some(view)) });
        let mut state = self.state.lock();
        let id = state.next_id();
        state.leases.insert(id, Arc::downgrade(&held) as Weak<dyn Revocable>);
        Lease { space: self.clone(), id, held }
    }

    /// Takes space back from readers if they leave too little for a record of `record_bytes`: first by
    /// closing their files, then by revoking old snapshots. Returns whether a snapshot was revoked, in
    /// which case the next checkpoint frees its pages.
    pub(super) fn make_room(&self, record_bytes: u64, latest: impl FnOnce() -> Position) -> bool {
        let mut state = self.state.lock();
        // This limit is looser than the one for growing a file. Otherwise, once readers had reached their
        // limit, every write would evict one of them.
        let is_tight = |state: &SpaceUsage| {
            let held = self.held_bytes(state);
            let left = || self.free_bytes().saturating_sub(COPIES_OF_A_RECORD * record_bytes);
            held > 0 && (held > self.limit_bytes || held / 2 > left())
        };
        while is_tight(&state) {
            let Some((_, stalest)) = state.stalest() else {
                let leases = Vec::from_iter(state.leases.values().filter_map(Weak::upgrade));
                drop(state);
                let latest = latest();
                return leases.iter().filter(|lease| lease.revoke_before(latest)).count() > 0;
            };
            Mark::ReaderEvicted.hit();
            state.close(stalest);
        }
        false
    }

    fn held_bytes(&self, state: &SpaceUsage) -> u64 {
        state.file_bytes + self.pool.spilled_bytes()
    }

    fn free_bytes(&self) -> u64 {
        self.host.disk.free_bytes(&self.directory).unwrap_or(u64::MAX)
    }

    /// Returns the file with this `id`, after reserving the space for it to be `size_bytes` long.
    fn reach(&self, id: u64, size_bytes: u64) -> io::Result<Arc<dyn File>> {
        let mut state = self.state.lock();
        let now = self.host.now();
        let charged = state.files.get_mut(&id).ok_or_else(no_room)?;
        charged.used_at = now;
        if size_bytes <= charged.bytes {
            return Ok(charged.file.clone());
        }
        let step_bytes = (self.limit_bytes / 64).clamp(1, CHARGE_STEP_BYTES_MAX);
        let more_bytes = size_bytes.next_multiple_of(step_bytes) - charged.bytes;
        while self.held_bytes(&state) + more_bytes
            > self.limit_bytes.min(self.free_bytes().saturating_sub(more_bytes))
        {
            let stalled = state.stalest().filter(|(then, _)| now.since(*then) >= STALLED_AFTER);
            Mark::ReaderEvicted.hit();
            state.close(stalled.map_or(id, |(_, stalled)| stalled));
            stalled.ok_or_else(no_room)?;
        }
        state.file_bytes += more_bytes;
        let charged = state.files.get_mut(&id).expect("a file in use is not stalled");
        charged.bytes += more_bytes;
        Ok(charged.file.clone())
    }
}

fn no_room() -> io::Error {
    io::Error::other(format!(
        "{}, who together may take storage.reader_max_bytes and half of the disk's free space; ask \
         for less, or try again",
        Notice::NoReaderSpace
    ))
}

struct ReaderFile {
    space: Arc<ReaderSpace>,
    id: u64,
}

impl File for ReaderFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.space.reach(self.id, 0)?.read_at(buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.space.reach(self.id, offset + bytes.len() as u64)?.write_at(bytes, offset)
    }

    fn size(&self) -> io::Result<u64> {
        self.space.reach(self.id, 0)?.size()
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.space.reach(self.id, size)?.set_size(size)
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for ReaderFile {
    fn drop(&mut self) {
        self.space.state.lock().close(self.id);
    }
}

/// Holds a client's snapshot between its statements. The store can revoke it to free disk space.
pub(crate) struct Lease<V> {
    space: Arc<ReaderSpace>,
    id: u64,
    held: Arc<LeasedView<V>>,
}

struct LeasedView<V> {
    position: Position,
    view: Mutex<Option<V>>,
}

trait Revocable: Send + Sync {
    /// Revokes the snapshot if it is older than `position`. Returns true only if this call revoked it.
    fn revoke_before(&self, position: Position) -> bool;
}

impl<V: Send> Revocable for LeasedView<V> {
    fn revoke_before(&self, position: Position) -> bool {
        self.position < position && self.view.lock().take().is_some()
    }
}

impl<V: Clone> Lease<V> {
    pub fn view(&self) -> Result<V, StoreError> {
        self.held.view.lock().clone().ok_or(StoreError::SnapshotTooOld)
    }
}

impl<V> Drop for Lease<V> {
    fn drop(&mut self) {
        self.space.state.lock().leases.remove(&self.id);
    }
}
