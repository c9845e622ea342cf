//! One process's view of a drive: the engine's `Disk` and `File`.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::MutexGuard;
use understudy::host::{Disk, DiskLock, File, OpenMode};

use super::directory::{Directory, Entry, SharedFile};
use super::{DiskOperation, DiskState, Drive};
use crate::story::NO_SPACE;
use crate::story::{Detail, TraceKind};
use crate::world::simulated::{time, trace};

/// Simulated disks are kept in memory, so a statement with an endless result must run out of space.
const SCRATCH_BYTES_MAX: u64 = 256 << 20;

const SIZE: &str = "size";
const RESIZE: &str = "resize";

#[derive(Clone)]
pub(in crate::world::simulated) struct Mount {
    pub(super) drive: Drive,
    pub(super) generation: u64,
}

impl Mount {
    /// Begins an operation. Fails if the process has ended, or if this operation triggers the trap that
    /// ends it. `name` is what the trace calls the operation.
    fn enter(
        &self,
        name: &'static str,
        operation: DiskOperation,
        path: &Path,
        [offset, length]: [usize; 2],
    ) -> io::Result<MutexGuard<'_, DiskState>> {
        let dead = || io::Error::other("the process has ended");
        let mut state = self.drive.0.lock();
        if state.generation != self.generation {
            return Err(dead());
        }
        let numbers = [operation as u64, offset as u64, length as u64];
        trace::record(path.as_os_str().as_encoded_bytes(), numbers);
        if let Some(trap) = state.sprung_trap(operation, path) {
            drop(state);
            (trap.spring)();
            return Err(dead());
        }
        if let Some((tracer, node)) = &state.tracer {
            tracer.write(time::now(), *node, TraceKind::Disk, || {
                describe(name, path, [offset, length], state.failure(operation))
            });
        }
        Ok(state)
    }

    /// Begins an operation on names, and returns the root directory. Fails if a disk fault stops the
    /// operation.
    fn root(
        &self,
        name: &'static str,
        operation: DiskOperation,
        path: &Path,
    ) -> io::Result<Directory> {
        let state = self.enter(name, operation, path, [0, 0])?;
        state.failure(operation).map_or_else(|| Ok(state.root.clone()), Err)
    }

    fn handle(&self, path: &Path, contents: SharedFile, access: FileAccess) -> Arc<dyn File> {
        Arc::new(Handle { mount: self.clone(), path: path.to_owned(), contents, access })
    }
}

/// An operation as a line of the trace. `failure` is what a fault in force does to operations of its kind.
fn describe(
    operation: &'static str,
    path: &Path,
    [offset, length]: [usize; 2],
    failure: Option<io::Error>,
) -> (String, Detail<'static>) {
    let file = path.display().to_string();
    let mut text = format!("{operation} {file}");
    let (offset, bytes) = match length {
        _ if operation == RESIZE => (None, Some(offset)),
        0 => (None, None),
        _ => (Some(offset), Some(length)),
    };
    text.extend(bytes.map(|bytes| format!(", {bytes} bytes")));
    text.extend(offset.map(|offset| format!(" at {offset}")));
    // An open file's size is known without the disk, so no fault touches that.
    let error = failure.filter(|_| operation != SIZE).map(|error| error.to_string());
    text.extend(error.iter().map(|error| format!(": {error}")));
    (text, Detail::Disk { operation, file, offset, bytes, error })
}

impl Disk for Mount {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Arc<dyn File>> {
        let creates = mode == OpenMode::Create;
        let operation = if creates { DiskOperation::Write } else { DiskOperation::Read };
        let (directory, name) =
            self.root(if creates { "create" } else { "open" }, operation, path)?.locate(path)?;
        let contents = match directory.get(&name) {
            Some(Entry::File(contents)) => contents,
            Some(Entry::Directory(_)) => return Err(ErrorKind::IsADirectory.into()),
            None if creates => {
                let contents = SharedFile::default();
                directory.change(None, Some((name, Entry::File(contents.clone()))));
                contents
            }
            None => return Err(ErrorKind::NotFound.into()),
        };
        if creates {
            contents.lock().resize(0);
        }
        let access = if mode == OpenMode::Read { FileAccess::Read } else { FileAccess::Write };
        Ok(self.handle(path, contents, access))
    }

    fn scratch(&self, directory: &Path) -> io::Result<Arc<dyn File>> {
        self.root("create_scratch", DiskOperation::Write, directory)?.descend(directory)?;
        Ok(self.handle(Path::new("scratch"), SharedFile::default(), FileAccess::Scratch))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        assert_eq!(from.parent(), to.parent(), "a rename stays within its directory");
        let root = self.root("rename", DiskOperation::Remove, to)?;
        let (directory, old) = root.locate(from)?;
        let (_, new) = root.locate(to)?;
        let entry = directory.get(&old).ok_or(ErrorKind::NotFound)?;
        directory.change(Some(old), Some((new, entry)));
        Ok(())
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        let (directory, name) = self.root("remove", DiskOperation::Remove, path)?.locate(path)?;
        match directory.get(&name).ok_or(ErrorKind::NotFound)? {
            Entry::File(_) => directory.change(Some(name), None),
            Entry::Directory(_) => return Err(ErrorKind::IsADirectory.into()),
        }
        Ok(())
    }

    fn create_directory(&self, path: &Path) -> io::Result<()> {
        let (directory, name) = self.root("look_up", DiskOperation::Read, path)?.locate(path)?;
        if directory.get(&name).is_some() {
            return Err(ErrorKind::AlreadyExists.into());
        }
        self.root("create_directory", DiskOperation::Write, path)?;
        directory.change(None, Some((name, Entry::Directory(Directory::default()))));
        Ok(())
    }

    fn remove_directory(&self, path: &Path) -> io::Result<()> {
        let mut entries = self.root("list", DiskOperation::Read, path)?.descend(path)?.entries();
        while !entries.is_empty() {
            let next = self.drive.0.lock().rng.below(entries.len());
            match entries.swap_remove(next) {
                (name, Entry::File(_)) => self.remove_file(&path.join(name))?,
                (name, Entry::Directory(_)) => self.remove_directory(&path.join(name))?,
            }
        }
        let (parent, name) =
            self.root("remove_directory", DiskOperation::Remove, path)?.locate(path)?;
        parent.change(Some(name), None);
        Ok(())
    }

    fn list(&self, path: &Path) -> io::Result<Vec<String>> {
        let entries = self.root("list", DiskOperation::Read, path)?.descend(path)?.entries();
        Ok(entries.into_iter().map(|(name, _)| name).collect())
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        self.root("sync_directory", DiskOperation::Sync, path)?.descend(path)?.sync();
        Ok(())
    }

    fn lock(&self, path: &Path) -> io::Result<DiskLock> {
        match self.open(path, OpenMode::Write) {
            Err(error) if error.kind() == ErrorKind::NotFound => self.open(path, OpenMode::Create),
            opened => opened,
        }?;
        if !self.drive.0.lock().locks.insert(path.to_owned()) {
            return Err(ErrorKind::WouldBlock.into());
        }
        Ok(Box::new(FileLock { mount: self.clone(), path: path.to_owned() }))
    }
}

struct FileLock {
    mount: Mount,
    path: PathBuf,
}

impl Drop for FileLock {
    fn drop(&mut self) {
        let mut state = self.mount.drive.0.lock();
        if state.generation == self.mount.generation {
            state.locks.remove(&self.path);
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum FileAccess {
    Read,
    Write,
    Scratch,
}

struct Handle {
    mount: Mount,
    path: PathBuf,
    contents: SharedFile,
    access: FileAccess,
}

impl Handle {
    fn enter(
        &self,
        name: &'static str,
        operation: DiskOperation,
        range: [usize; 2],
    ) -> io::Result<MutexGuard<'_, DiskState>> {
        if self.access == FileAccess::Read
            && matches!(operation, DiskOperation::Write | DiskOperation::Remove)
        {
            return Err(io::Error::other("the file is open for reading only"));
        }
        self.mount.enter(name, operation, &self.path, range)
    }
}

impl File for Handle {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let state = self.enter("read", DiskOperation::Read, [offset as usize, buffer.len()])?;
        state.failure(DiskOperation::Read).map_or(Ok(()), Err)?;
        let contents = self.contents.lock();
        if !buffer.is_empty() && (offset as usize).saturating_add(buffer.len()) > contents.length()
        {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        contents.read(buffer, offset as usize);
        Ok(())
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let mut state =
            self.enter("write", DiskOperation::Write, [offset as usize, bytes.len()])?;
        if self.access == FileAccess::Scratch && offset >= SCRATCH_BYTES_MAX {
            return Err(io::Error::new(io::ErrorKind::StorageFull, NO_SPACE));
        }
        let failure = state.failure(DiskOperation::Write);
        let written = if failure.is_some() { state.rng.below(bytes.len()) } else { bytes.len() };
        let mut contents = self.contents.lock();
        contents.write(&bytes[..written], offset as usize);
        if self.access == FileAccess::Scratch {
            contents.forget_changes();
        }
        failure.inspect(|_| (state.on_failed_write)(&self.path)).map_or(Ok(()), Err)
    }

    fn size(&self) -> io::Result<u64> {
        let _alive = self.enter(SIZE, DiskOperation::Read, [0, 0])?;
        Ok(self.contents.lock().length() as u64)
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        let grows = size as usize > self.contents.lock().length();
        let operation = if grows { DiskOperation::Write } else { DiskOperation::Remove };
        self.enter(RESIZE, operation, [size as usize, 0])?
            .failure(operation)
            .map_or(Ok(()), Err)?;
        self.contents.lock().resize(size as usize);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.enter("sync", DiskOperation::Sync, [0, 0])?;
        let Some(failure) = state.failure(DiskOperation::Sync) else {
            self.contents.lock().sync();
            return Ok(());
        };
        self.contents.lock().fail_sync(&mut state.rng);
        (state.on_failed_write)(&self.path);
        Err(failure)
    }
}
