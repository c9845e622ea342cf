//! The file system that a process sees: its machine's disk, its certificates and, for a command, a
//! second disk for backups.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use understudy::host::{Disk, DiskLock, File, OpenMode};

use super::certificate_volume::CertificateVolume;
use super::disk::Mount;

const MOUNT_POINT: &str = "/mnt";
/// Where each machine keeps its one backup.
pub(crate) const BACKUP_DIRECTORY: &str = "/mnt/backup";

pub(super) struct Mounts {
    pub own: Mount,
    pub certificates: CertificateVolume,
    pub backups: Option<Mount>,
}

impl Mounts {
    /// Does `work` on the disk that holds `path`, with the path as that disk knows it.
    fn at<T>(&self, path: &Path, work: impl FnOnce(&Mount, &Path) -> T) -> T {
        match (&self.backups, path.strip_prefix(MOUNT_POINT)) {
            (Some(backups), Ok(below)) => work(backups, &Path::new("/").join(below)),
            _ => work(&self.own, path),
        }
    }
}

impl Disk for Mounts {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Arc<dyn File>> {
        match self.certificates.open(path) {
            Some(file) => Ok(file),
            None => self.at(path, |disk, path| disk.open(path, mode)),
        }
    }

    fn scratch(&self, directory: &Path) -> io::Result<Arc<dyn File>> {
        self.at(directory, Mount::scratch)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let to: PathBuf = self.at(to, |_, to| to.to_owned());
        self.at(from, |disk, from| disk.rename(from, &to))
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        self.at(path, Mount::remove_file)
    }

    fn create_directory(&self, path: &Path) -> io::Result<()> {
        self.at(path, Mount::create_directory)
    }

    fn remove_directory(&self, path: &Path) -> io::Result<()> {
        self.at(path, Mount::remove_directory)
    }

    fn list(&self, path: &Path) -> io::Result<Vec<String>> {
        self.at(path, Mount::list)
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        self.at(path, Mount::sync_directory)
    }

    fn lock(&self, path: &Path) -> io::Result<DiskLock> {
        self.at(path, Mount::lock)
    }
}
