//! A read-only volume with a node's certificates, mounted beside its data. No fault of the data's
//! disk reaches it, so a wiped node can still prove who it is.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use understudy::host::{Disk, DiskLock, File, OpenMode};

use crate::scenario::tls::DIRECTORY;

#[derive(Clone)]
pub(super) struct CertificateVolume(BTreeMap<PathBuf, Arc<Text>>);

impl CertificateVolume {
    pub fn new(files: impl IntoIterator<Item = (&'static str, String)>) -> CertificateVolume {
        let file = |(name, text)| (Path::new(DIRECTORY).join(name), Arc::new(Text(text)));
        CertificateVolume(files.into_iter().map(file).collect())
    }

    pub fn mount_beside<D: Disk>(&self, data: D) -> impl Disk + use<D> {
        Mounts { certificates: self.clone(), data }
    }
}

struct Mounts<D> {
    certificates: CertificateVolume,
    data: D,
}

impl<D: Disk> Disk for Mounts<D> {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Arc<dyn File>> {
        match self.certificates.0.get(path) {
            Some(text) => Ok(text.clone()),
            None => self.data.open(path, mode),
        }
    }

    fn scratch(&self, directory: &Path) -> io::Result<Arc<dyn File>> {
        self.data.scratch(directory)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.data.rename(from, to)
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        self.data.remove_file(path)
    }

    fn create_directory(&self, path: &Path) -> io::Result<()> {
        self.data.create_directory(path)
    }

    fn remove_directory(&self, path: &Path) -> io::Result<()> {
        self.data.remove_directory(path)
    }

    fn list(&self, path: &Path) -> io::Result<Vec<String>> {
        self.data.list(path)
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        self.data.sync_directory(path)
    }

    fn lock(&self, path: &Path) -> io::Result<DiskLock> {
        self.data.lock(path)
    }
}

struct Text(String);

impl File for Text {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let mut rest = self.0.as_bytes().get(offset as usize..).unwrap_or_default();
        io::Read::read_exact(&mut rest, buffer)
    }

    fn write_at(&self, _bytes: &[u8], _offset: u64) -> io::Result<()> {
        Err(ErrorKind::ReadOnlyFilesystem.into())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.0.len() as u64)
    }

    fn set_size(&self, _size: u64) -> io::Result<()> {
        Err(ErrorKind::ReadOnlyFilesystem.into())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
