//! The errors of file operations, and the reasons for which a log halts.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, io};

use crate::host::OpenError;
use crate::notices::Notice;

/// A file of the data directory cannot be used.
#[derive(Debug, thiserror::Error)]
pub(crate) enum FileError {
    /// The operating system refused.
    #[error("cannot {action} {}: {source}", path.display())]
    Io { action: &'static str, path: PathBuf, source: io::Error },
    /// The file does not hold what was synced to it.
    #[error(
        "{} {}: {detail}; restore the data directory, or move it away and let a primary \
         seed this server again",
        path.display(),
        Notice::Damage
    )]
    Damaged { path: PathBuf, detail: String },
    /// A later release wrote the file.
    #[error(
        "{} has format version {found}, but this version of Understudy reads up to {known}; \
         upgrade it",
        path.display()
    )]
    FromTheFuture { path: PathBuf, found: u32, known: u32 },
}

impl FileError {
    pub fn damaged(path: &Path, detail: impl fmt::Display) -> FileError {
        FileError::Damaged { path: path.to_owned(), detail: detail.to_string() }
    }

    pub fn is_not_found(&self) -> bool {
        matches!(self, FileError::Io { source, .. } if source.kind() == io::ErrorKind::NotFound)
    }
}

impl OpenError for FileError {
    fn lacks_descriptors(&self) -> bool {
        matches!(self, FileError::Io { source, .. } if source.lacks_descriptors())
    }
}

/// Adds the action and the path to an I/O error, which makes it a [`FileError`].
pub(crate) trait Doing<T> {
    fn doing(self, action: &'static str, path: &Path) -> Result<T, FileError>;
}

impl<T> Doing<T> for io::Result<T> {
    fn doing(self, action: &'static str, path: &Path) -> Result<T, FileError> {
        self.map_err(|source| match source.kind() {
            io::ErrorKind::UnexpectedEof => FileError::damaged(path, "it is too short"),
            _ => FileError::Io { action, path: path.to_owned(), source },
        })
    }
}

/// Why a log takes no more records. It never starts again in this process: after a failed sync
/// nobody knows what the disk holds until recovery has read it.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Halt {
    #[error("this server has stopped writing until it is restarted: {0}")]
    Failed(Arc<str>),
    #[error(
        "this server has stopped writing, because its files were removed or moved: {0}. Do not stop \
         it, since {only}: take a backup with `understudy backup` first, or fail over to a standby",
        only = Notice::FilesLost
    )]
    FilesLost(Arc<str>),
    #[error("the log is closed: {}, or being seeded again", Notice::Stopping)]
    Closed,
}

impl Halt {
    pub fn is_failure(&self) -> bool {
        !matches!(self, Halt::Closed)
    }

    /// The cause alone, without the consequences and the advice that the full message adds.
    pub fn cause(&self) -> String {
        match self {
            Halt::Failed(cause) | Halt::FilesLost(cause) => cause.to_string(),
            Halt::Closed => self.to_string(),
        }
    }
}
