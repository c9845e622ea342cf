//! Files and directories, with no more durability than POSIX promises.
//!
//! Every call blocks. `docs/storage.md` lists what the engine assumes of an implementation.

use std::io;
use std::path::Path;
use std::sync::Arc;

use serde::Deserialize;

/// How [`Disk::open`] treats the path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum OpenMode {
    /// Open an existing file for reading only.
    Read,
    /// Open an existing file for reading and writing.
    Write,
    /// Create the file, or empty it if it exists.
    Create,
}

/// Which users of the machine may read a file or a directory. Only its owner may write it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Readers {
    /// The user that runs the process.
    #[default]
    Owner,
    /// The members of its group too.
    Group,
    /// Every user.
    Everyone,
}

/// Holds a [`Disk::lock`] until it is dropped or the process dies.
pub type DiskLock = Box<dyn Send + Sync>;

/// A file system. A create, rename or removal survives power loss only after
/// [`Disk::sync_directory`] on the directory that holds the name.
pub trait Disk: Send + Sync {
    /// Opens a file. It stays usable after its name is removed or renamed.
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Arc<dyn File>>;
    /// Opens an empty file on the device of `directory`. It has no name and ends with its handle.
    fn scratch(&self, directory: &Path) -> io::Result<Arc<dyn File>>;
    /// Renames a file within its directory, atomically replacing `to`.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    /// Removes a file's name.
    fn remove_file(&self, path: &Path) -> io::Result<()>;
    /// Creates one directory; fails with `AlreadyExists`, or with `NotFound` for a missing parent.
    fn create_directory(&self, path: &Path) -> io::Result<()>;
    /// Removes a directory and all that it holds, in no particular order.
    fn remove_directory(&self, path: &Path) -> io::Result<()>;
    /// The names in a directory, sorted.
    fn list(&self, path: &Path) -> io::Result<Vec<String>>;
    /// Makes the directory's names durable.
    fn sync_directory(&self, path: &Path) -> io::Result<()>;
    /// Creates and locks a file, which stands for its directory; fails with `WouldBlock` while another
    /// holder lives.
    fn lock(&self, path: &Path) -> io::Result<DiskLock>;
    /// How much more the device of `directory` can take, if that is known.
    fn free_bytes(&self, _directory: &Path) -> Option<u64> {
        None
    }
    /// Sets who may read a file or a directory. A disk that knows no users does nothing.
    fn set_readers(&self, _path: &Path, _readers: Readers) -> io::Result<()> {
        Ok(())
    }
}

/// An open file. Until [`File::sync`] returns, power loss may keep any subset of written sectors.
pub trait File: Send + Sync {
    /// Fills `buffer`, or fails with `UnexpectedEof`.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
    /// Writes all of `bytes`, growing the file with zeros as needed.
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    /// The length in bytes.
    fn size(&self) -> io::Result<u64>;
    /// Cuts the file, or grows it with zeros.
    fn set_size(&self, size: u64) -> io::Result<()>;
    /// Makes the contents and the length durable.
    fn sync(&self) -> io::Result<()>;
}

impl dyn File {
    pub(crate) fn read_all(&self) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; self.size()? as usize];
        self.read_at(&mut bytes, 0)?;
        Ok(bytes)
    }
}

impl dyn Disk {
    /// Makes sure that the directory exists and that its name is durable.
    pub(crate) fn ensure_directory(&self, path: &Path) -> io::Result<()> {
        match self.create_directory(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound && parent(path) != path => {
                self.ensure_directory(parent(path))?;
                self.create_directory(path)?;
            }
            // The process that created it may have died before the sync below.
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                return match self.sync_directory(parent(path)) {
                    // We may not open the parent, so the directory was made by another user and not by this
                    // server.
                    Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(()),
                    synced => synced,
                };
            }
            other => other?,
        }
        self.sync_directory(parent(path))
    }

    /// Durably replaces a file's contents; a crash leaves the old or the new.
    pub(crate) fn replace(&self, path: &Path, bytes: &[u8]) -> io::Result<()> {
        let draft = path.with_extension("draft");
        let file = self.open(&draft, OpenMode::Create)?;
        file.write_at(bytes, 0)?;
        file.sync()?;
        self.rename(&draft, path)?;
        self.sync_directory(parent(path))
    }
}

fn parent(path: &Path) -> &Path {
    match path.parent() {
        Some(parent) if parent.as_os_str().is_empty() => Path::new("."),
        Some(parent) => parent,
        None => path,
    }
}
