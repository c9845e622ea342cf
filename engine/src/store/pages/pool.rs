//! Room for pages that are not in their files yet: memory up to a limit, then a scratch file.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use super::image::{Image, PAGE_BYTES};
use super::open_files::OpenFiles;
use crate::host::{Disk, File, Host};
use crate::log::{Doing, FileError, checksum};
use crate::marks::Mark;

pub(in crate::store) struct Pool {
    disk: Arc<dyn Disk>,
    pub(super) open_files: OpenFiles,
    directory: PathBuf,
    memory_limit_bytes: u64,
    memory_bytes: AtomicU64,
    spilled_bytes: AtomicU64,
    spill: Mutex<Spill>,
    databases_opened: AtomicU64,
    /// The serial of the first database that is not retired.
    first_current: AtomicU64,
}

/// The scratch file exists only while a page is in it.
#[derive(Default)]
struct Spill {
    file: Option<Arc<dyn File>>,
    size_bytes: u64,
    free_offsets: Vec<u64>,
}

/// A page's image, held in the pool until this is dropped.
pub(super) struct PooledPage {
    pool: Arc<Pool>,
    place: PageLocation,
}

enum PageLocation {
    Memory(Box<[u8]>),
    Spilled { file: Arc<dyn File>, offset: u64, checksum: u32 },
}

impl Pool {
    pub fn new(host: &Host, directory: &Path, memory_limit_bytes: u64) -> Arc<Pool> {
        Arc::new(Pool {
            disk: host.disk.clone(),
            open_files: OpenFiles::new(host),
            directory: directory.to_owned(),
            memory_limit_bytes,
            memory_bytes: AtomicU64::new(0),
            spilled_bytes: AtomicU64::new(0),
            spill: Mutex::default(),
            databases_opened: AtomicU64::new(0),
            first_current: AtomicU64::new(0),
        })
    }

    /// A number that no other database in this pool has had.
    pub fn next_serial(&self) -> u64 {
        self.databases_opened.fetch_add(1, Ordering::Relaxed)
    }

    /// Ends the reading of their files by the databases that were opened before `serial`, because another
    /// history is about to write those files.
    pub fn retire_before(&self, serial: u64) {
        self.first_current.store(serial, Ordering::SeqCst);
    }

    pub(super) fn is_retired(&self, serial: u64) -> bool {
        serial < self.first_current.load(Ordering::SeqCst)
    }

    pub fn held_bytes(&self) -> u64 {
        self.memory_bytes.load(Ordering::Relaxed) + self.spilled_bytes()
    }

    pub fn spilled_bytes(&self) -> u64 {
        self.spilled_bytes.load(Ordering::Relaxed)
    }

    pub(super) fn hold(self: &Arc<Pool>, image: &Image) -> Result<PooledPage, FileError> {
        if self.memory_bytes.load(Ordering::Relaxed) < self.memory_limit_bytes {
            return Ok(self.hold_in_memory(image));
        }
        Mark::PageSpilled.hit();
        let (file, offset) = self.take_slot()?;
        self.spilled_bytes.fetch_add(PAGE_BYTES as u64, Ordering::Relaxed);
        let place = PageLocation::Spilled { file: file.clone(), offset, checksum: checksum(image) };
        let held = PooledPage { pool: self.clone(), place };
        file.write_at(image, offset).doing("write a scratch file in", &self.directory)?;
        Ok(held)
    }

    /// Holds a page in memory even if that exceeds the limit, so it cannot fail.
    pub(super) fn hold_in_memory(self: &Arc<Pool>, image: &Image) -> PooledPage {
        self.memory_bytes.fetch_add(PAGE_BYTES as u64, Ordering::Relaxed);
        PooledPage { pool: self.clone(), place: PageLocation::Memory(image.as_slice().into()) }
    }

    fn take_slot(&self) -> Result<(Arc<dyn File>, u64), FileError> {
        let mut spill = self.spill.lock();
        let file = match &spill.file {
            Some(file) => file.clone(),
            None => {
                let file = self.disk.scratch(&self.directory);
                spill.file.insert(file.doing("create a scratch file in", &self.directory)?).clone()
            }
        };
        let offset = spill.free_offsets.pop().unwrap_or(spill.size_bytes);
        spill.size_bytes = spill.size_bytes.max(offset + PAGE_BYTES as u64);
        Ok((file, offset))
    }
}

impl PooledPage {
    pub fn read(&self, image: &mut Image) -> Result<(), FileError> {
        match &self.place {
            PageLocation::Memory(held) => image.copy_from_slice(held),
            PageLocation::Spilled { file, offset, checksum: expected } => {
                let directory = &self.pool.directory;
                file.read_at(image, *offset).doing("read a scratch file in", directory)?;
                if checksum(image) != *expected {
                    return Err(FileError::damaged(directory, "a scratch page fails its checksum"));
                }
            }
        }
        Ok(())
    }
}

impl Drop for PooledPage {
    fn drop(&mut self) {
        match self.place {
            PageLocation::Memory(_) => {
                self.pool.memory_bytes.fetch_sub(PAGE_BYTES as u64, Ordering::Relaxed);
            }
            PageLocation::Spilled { offset, .. } => {
                self.pool.spilled_bytes.fetch_sub(PAGE_BYTES as u64, Ordering::Relaxed);
                let mut spill = self.pool.spill.lock();
                spill.free_offsets.push(offset);
                if (spill.free_offsets.len() * PAGE_BYTES) as u64 == spill.size_bytes {
                    *spill = Spill::default();
                }
            }
        }
    }
}
