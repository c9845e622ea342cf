//! A read-only volume with a node's certificates, mounted beside its data. No fault of the data's
//! disk reaches it, so a wiped node can still prove who it is.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use understudy::host::File;

use crate::scenario::tls::DIRECTORY;

#[derive(Clone)]
pub(super) struct CertificateVolume(BTreeMap<PathBuf, Arc<Text>>);

impl CertificateVolume {
    pub fn new(files: impl IntoIterator<Item = (&'static str, String)>) -> CertificateVolume {
        let file = |(name, text)| (Path::new(DIRECTORY).join(name), Arc::new(Text(text)));
        CertificateVolume(files.into_iter().map(file).collect())
    }

    pub fn open(&self, path: &Path) -> Option<Arc<dyn File>> {
        Some(self.0.get(path)?.clone())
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
