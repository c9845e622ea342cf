//! SQLite's virtual file system, on `host`: a database file is a [`PageView`], and any other file
//! is [`Scratch`]. Locks and syncs do nothing, because the store provides both.

#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::{io, ptr, slice};

use parking_lot::Mutex;
use rusqlite::ffi;

use super::meter;
use super::page_view::PageView;
use super::scratch::Scratch;
use crate::host::Host;
use crate::log::{Doing, FileError};
use crate::store::ReaderSpace;
use crate::store::error::leave_cause;

/// The Julian day of 1970-01-01, in milliseconds.
const UNIX_EPOCH_JULIAN_MILLIS: i64 = 210_866_760_000_000;

/// One node's VFS. SQLite's registry is process-wide, and a simulation has many nodes.
pub(in crate::store) struct Vfs {
    name: CString,
    raw: *mut ffi::sqlite3_vfs,
    context: Arc<VfsContext>,
}

// SAFETY: only SQLite touches what `raw` points to, and changes it only under its own mutex.
unsafe impl Send for Vfs {}
// SAFETY: as for `Send`.
unsafe impl Sync for Vfs {}

struct VfsContext {
    host: Host,
    directory: PathBuf,
    reader_space: Arc<ReaderSpace>,
    /// The page views that SQLite is opening right now, by the made-up file name that stands for each.
    offered: Mutex<BTreeMap<String, Arc<PageView>>>,
}

impl Vfs {
    /// Scratch files go to the device of `directory`.
    pub fn register(host: &Host, directory: &Path, reader_space: Arc<ReaderSpace>) -> Arc<Vfs> {
        let name = CString::new(unique_name()).expect("the name has no zero byte");
        let host = host.clone();
        let directory = directory.to_owned();
        let context =
            Arc::new(VfsContext { host, directory, reader_space, offered: Mutex::default() });
        let raw = Box::into_raw(Box::new(ffi::sqlite3_vfs {
            iVersion: 2,
            szOsFile: size_of::<Handle>() as c_int,
            mxPathname: 64,
            zName: name.as_ptr(),
            pAppData: Arc::as_ptr(&context).cast_mut().cast(),
            xOpen: Some(open),
            xDelete: Some(delete),
            xAccess: Some(access),
            xFullPathname: Some(full_pathname),
            xCurrentTimeInt64: Some(current_time),
            // SAFETY: every other field is a pointer or an optional function, and may be null.
            // SQLite takes randomness and sleep from the default VFS, and loads no extension.
            ..unsafe { std::mem::zeroed() }
        }));
        // SAFETY: `raw`, its name and its context live until `drop` has unregistered it.
        let code = unsafe { ffi::sqlite3_vfs_register(raw, 0) };
        assert_eq!(code, ffi::SQLITE_OK, "SQLite initialises");
        Arc::new(Vfs { name, raw, context })
    }

    pub(super) fn name(&self) -> &CStr {
        &self.name
    }

    /// Calls `open` with a file name under which SQLite finds `page_view`.
    pub(super) fn offer<T>(&self, page_view: &Arc<PageView>, open: impl FnOnce(&str) -> T) -> T {
        let name = unique_name();
        self.context.offered.lock().insert(name.clone(), page_view.clone());
        let opened = open(&name);
        self.context.offered.lock().remove(&name);
        opened
    }
}

impl Drop for Vfs {
    fn drop(&mut self) {
        // SAFETY: each connection holds the `Vfs` until it has closed, so none is left.
        unsafe {
            ffi::sqlite3_vfs_unregister(self.raw);
            drop(Box::from_raw(self.raw));
        }
    }
}

fn unique_name() -> String {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    format!("understudy-{:016x}", NEXT.fetch_add(1, Ordering::Relaxed))
}

/// What SQLite's `sqlite3_file` pointer really points to.
#[repr(C)]
struct Handle {
    base: ffi::sqlite3_file,
    context: *const VfsContext,
    backing: Backing,
}

enum Backing {
    Database(Arc<PageView>),
    Scratch(Scratch, ScratchOwner),
}

/// Whose share of the disk a scratch file counts against.
#[derive(Clone, Copy)]
enum ScratchOwner {
    Readers,
    /// The file does not count against the readers' limit. It is either a journal, whose size the
    /// transaction's limit bounds, or is used by replay, which must not fail.
    Store,
}

impl VfsContext {
    fn scratch_outcome<T>(&self, result: io::Result<T>) -> Result<T, FileError> {
        result.doing("use a scratch file in", &self.directory)
    }
}

/// # Safety
///
/// `file` was filled in by [`open`] and is not closed. SQLite uses a file on one thread at a time.
unsafe fn parts<'a>(file: *mut ffi::sqlite3_file) -> (&'a mut Backing, &'a VfsContext) {
    // SAFETY: by this function's contract; the context outlives every file of its VFS.
    unsafe { (&mut (*file.cast::<Handle>()).backing, &*(*file.cast::<Handle>()).context) }
}

fn status(result: Result<c_int, FileError>) -> c_int {
    result.unwrap_or_else(|error| {
        leave_cause(error.into());
        ffi::SQLITE_IOERR
    })
}

unsafe extern "C" fn open(
    vfs: *mut ffi::sqlite3_vfs,
    name: *const c_char,
    file: *mut ffi::sqlite3_file,
    mut flags: c_int,
    granted: *mut c_int,
) -> c_int {
    // SAFETY: SQLite passes our VFS, `szOsFile` aligned bytes at `file`, a name for every main
    // database, and for `granted` either null or a place to write.
    unsafe {
        let context = &*(*vfs).pAppData.cast::<VfsContext>();
        (*file).pMethods = ptr::null();
        let backing = if flags & ffi::SQLITE_OPEN_MAIN_DB == 0 {
            let is_journal =
                flags & (ffi::SQLITE_OPEN_MAIN_JOURNAL | ffi::SQLITE_OPEN_SUBJOURNAL) != 0;
            let owner = if meter::is_measuring() && !is_journal {
                ScratchOwner::Readers
            } else {
                ScratchOwner::Store
            };
            Backing::Scratch(Scratch::Memory(Vec::new()), owner)
        } else {
            let name = CStr::from_ptr(name).to_string_lossy();
            let Some(page_view) = context.offered.lock().get(&*name).cloned() else {
                return ffi::SQLITE_CANTOPEN;
            };
            if !page_view.is_writable() {
                flags = flags & !ffi::SQLITE_OPEN_READWRITE | ffi::SQLITE_OPEN_READONLY;
            }
            Backing::Database(page_view)
        };
        let base = ffi::sqlite3_file { pMethods: &METHODS };
        file.cast::<Handle>().write(Handle { base, context, backing });
        if !granted.is_null() {
            *granted = flags;
        }
    }
    ffi::SQLITE_OK
}

unsafe extern "C" fn delete(_: *mut ffi::sqlite3_vfs, _: *const c_char, _: c_int) -> c_int {
    ffi::SQLITE_OK
}

/// No file has a name, so SQLite never finds a journal to recover from.
unsafe extern "C" fn access(
    _: *mut ffi::sqlite3_vfs,
    _: *const c_char,
    _: c_int,
    exists: *mut c_int,
) -> c_int {
    // SAFETY: SQLite passes a place to write.
    unsafe { *exists = 0 };
    ffi::SQLITE_OK
}

unsafe extern "C" fn full_pathname(
    _: *mut ffi::sqlite3_vfs,
    name: *const c_char,
    capacity: c_int,
    output: *mut c_char,
) -> c_int {
    // SAFETY: `name` is a C string, and `output` has `capacity` bytes, which is checked.
    unsafe {
        let length = CStr::from_ptr(name).count_bytes() + 1;
        if length > capacity as usize {
            return ffi::SQLITE_CANTOPEN;
        }
        ptr::copy_nonoverlapping(name, output, length);
    }
    ffi::SQLITE_OK
}

unsafe extern "C" fn current_time(vfs: *mut ffi::sqlite3_vfs, julian_millis: *mut i64) -> c_int {
    // SAFETY: SQLite passes our VFS and a place to write.
    unsafe {
        let context = &*(*vfs).pAppData.cast::<VfsContext>();
        *julian_millis = UNIX_EPOCH_JULIAN_MILLIS + context.host.wall_time().0.div_euclid(1000);
    }
    ffi::SQLITE_OK
}

static METHODS: ffi::sqlite3_io_methods = ffi::sqlite3_io_methods {
    iVersion: 1,
    xClose: Some(close),
    xRead: Some(read),
    xWrite: Some(write),
    xTruncate: Some(truncate),
    xSync: Some(succeed),
    xFileSize: Some(file_size),
    xLock: Some(succeed),
    xUnlock: Some(succeed),
    xCheckReservedLock: Some(check_reserved_lock),
    xFileControl: Some(file_control),
    xSectorSize: Some(sector_size),
    xDeviceCharacteristics: Some(device_characteristics),
    xShmMap: None,
    xShmLock: None,
    xShmBarrier: None,
    xShmUnmap: None,
    xFetch: None,
    xUnfetch: None,
};

unsafe extern "C" fn close(file: *mut ffi::sqlite3_file) -> c_int {
    // SAFETY: SQLite closes an open file once, and frees the memory itself.
    unsafe { file.cast::<Handle>().drop_in_place() };
    ffi::SQLITE_OK
}

unsafe extern "C" fn read(
    file: *mut ffi::sqlite3_file,
    buffer: *mut c_void,
    length: c_int,
    offset: i64,
) -> c_int {
    // SAFETY: SQLite passes an open file and `length` bytes, which are zeroed here before a slice
    // is made of them. A short read must leave zeros in any case.
    let ((backing, context), buffer) = unsafe {
        buffer.write_bytes(0, length as usize);
        (parts(file), slice::from_raw_parts_mut(buffer.cast::<u8>(), length as usize))
    };
    meter::note_effort(buffer.len());
    let found = match backing {
        Backing::Database(page_view) => page_view.read(buffer, offset as u64),
        Backing::Scratch(scratch, _) => {
            context.scratch_outcome(scratch.read(buffer, offset as u64))
        }
    };
    let code =
        |found| if found < buffer.len() { ffi::SQLITE_IOERR_SHORT_READ } else { ffi::SQLITE_OK };
    status(found.map(code))
}

unsafe extern "C" fn write(
    file: *mut ffi::sqlite3_file,
    bytes: *const c_void,
    length: c_int,
    offset: i64,
) -> c_int {
    // SAFETY: SQLite passes an open file and `length` bytes.
    let ((backing, context), bytes) =
        unsafe { (parts(file), slice::from_raw_parts(bytes.cast::<u8>(), length as usize)) };
    let written = match backing {
        Backing::Database(page_view) => page_view.write(bytes, offset as u64),
        Backing::Scratch(scratch, owner) => {
            let create = || match owner {
                ScratchOwner::Readers => context.reader_space.file(),
                ScratchOwner::Store => context.host.disk.scratch(&context.directory),
            };
            context.scratch_outcome(scratch.write(bytes, offset as u64, create))
        }
    };
    status(written.map(|()| ffi::SQLITE_OK))
}

unsafe extern "C" fn truncate(file: *mut ffi::sqlite3_file, size: i64) -> c_int {
    // SAFETY: SQLite passes an open file.
    match unsafe { parts(file) } {
        (Backing::Database(page_view), _) => {
            page_view.truncate(size as u64);
            ffi::SQLITE_OK
        }
        (Backing::Scratch(scratch, _), context) => {
            status(context.scratch_outcome(scratch.truncate(size as u64)).map(|()| ffi::SQLITE_OK))
        }
    }
}

unsafe extern "C" fn file_size(file: *mut ffi::sqlite3_file, output: *mut i64) -> c_int {
    // SAFETY: SQLite passes an open file.
    let size = match unsafe { parts(file) } {
        (Backing::Database(page_view), _) => Ok(page_view.size_bytes()),
        (Backing::Scratch(scratch, _), context) => context.scratch_outcome(scratch.size_bytes()),
    };
    status(size.map(|size| {
        // SAFETY: SQLite passes a place to write.
        unsafe { *output = size as i64 };
        ffi::SQLITE_OK
    }))
}

unsafe extern "C" fn succeed(_: *mut ffi::sqlite3_file, _: c_int) -> c_int {
    ffi::SQLITE_OK
}

unsafe extern "C" fn check_reserved_lock(_: *mut ffi::sqlite3_file, held: *mut c_int) -> c_int {
    // SAFETY: SQLite passes a place to write.
    unsafe { *held = 0 };
    ffi::SQLITE_OK
}

unsafe extern "C" fn file_control(_: *mut ffi::sqlite3_file, _: c_int, _: *mut c_void) -> c_int {
    ffi::SQLITE_NOTFOUND
}

unsafe extern "C" fn sector_size(_: *mut ffi::sqlite3_file) -> c_int {
    512
}

unsafe extern "C" fn device_characteristics(_: *mut ffi::sqlite3_file) -> c_int {
    ffi::SQLITE_IOCAP_POWERSAFE_OVERWRITE | ffi::SQLITE_IOCAP_SAFE_APPEND
}
