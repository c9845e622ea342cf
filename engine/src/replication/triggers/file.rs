//! A JSON Lines file whose end is mended after a crash or a failed write. Every call blocks.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::de::IgnoredAny;

use super::event::OPENING;
use crate::bounds::Bound;
use crate::host::{Disk, File, OpenMode, Readers};
use crate::log::{Doing, FileError};
use crate::marks::Mark;
use crate::notices::Notice;

pub(super) struct LinesFile {
    path: PathBuf,
    readers: Readers,
    end: FileEnd,
}

/// What is known of the end of the file.
#[derive(Clone, Copy, PartialEq, Eq)]
enum FileEnd {
    Unchecked,
    Whole,
    /// A write or sync failed, so nothing after this offset can be trusted, even if it reads back.
    DoubtfulAfter(u64),
}

impl LinesFile {
    pub fn new(path: PathBuf, readers: Readers) -> LinesFile {
        LinesFile { path, readers, end: FileEnd::Unchecked }
    }

    /// Cuts off a half-written end, unless the file is known to have none.
    pub fn mend(&mut self, disk: &(dyn Disk + 'static)) -> Result<(), FileError> {
        if self.end == FileEnd::Whole {
            return Ok(());
        }
        match disk.open(&self.path, OpenMode::Read) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            _ => self.append(disk, &[]),
        }
    }

    /// Durably appends `lines`. The file is opened anew each time, so it can be rotated by moving it away.
    pub fn append(&mut self, disk: &(dyn Disk + 'static), lines: &[u8]) -> Result<(), FileError> {
        let path = &self.path;
        // If two servers share the file, the lock keeps one from mistaking the other's write for a torn end.
        let _lock = disk.lock(path).doing("open", path)?;
        let file = disk.open(path, OpenMode::Write).doing("open", path)?;
        let size = file.size().doing("measure", path)?;
        if size == 0 {
            // It may be a new file, whose name is not yet durable.
            self.end = FileEnd::Unchecked;
        }
        let start = match self.end {
            FileEnd::Whole => size,
            FileEnd::DoubtfulAfter(offset) => offset.min(size),
            FileEnd::Unchecked => {
                let directory = path.parent().filter(|it| !it.as_os_str().is_empty());
                disk.sync_directory(directory.unwrap_or(Path::new("."))).doing("sync", path)?;
                let end = whole_lines_end(&file, size).doing("append to", path)?;
                // Only warn on failure. If another user created the file for the server, its permissions are
                // up to that user.
                if let Err(error) = disk.set_readers(path, self.readers) {
                    tracing::warn!("cannot set who may read {}: {error}", path.display());
                }
                end
            }
        };
        let is_first =
            std::mem::replace(&mut self.end, FileEnd::DoubtfulAfter(start)) != FileEnd::Whole;
        if start < size {
            Mark::TriggerFileMended.hit();
            file.set_size(start).doing("cut", path)?;
        }
        if is_first {
            file.sync().doing("sync", path)?;
        }
        for (piece, offset) in lines
            .chunks(Bound::TriggerPieceBytes.get())
            .zip((start..).step_by(Bound::TriggerPieceBytes.get()))
        {
            file.write_at(piece, offset).and_then(|()| file.sync()).doing("write", path)?;
        }
        self.end = FileEnd::Whole;
        Ok(())
    }
}

/// Where the first torn line starts. Its events were never counted as delivered, so they come again.
fn whole_lines_end(file: &Arc<dyn File>, size: u64) -> io::Result<u64> {
    let read = |start: u64, end: u64| {
        let mut bytes = vec![0; (end - start) as usize];
        file.read_at(&mut bytes, start).map(|()| bytes)
    };
    let head = read(0, size.min(OPENING.len() as u64))?;
    if !OPENING.starts_with(&head) && str::from_utf8(&head).is_ok_and(|text| !text.contains('\0')) {
        return Err(io::Error::other(format!("it {}; name another file", Notice::ForeignFile)));
    }
    let mut start = size.saturating_sub(Bound::TriggerPieceBytes.get() as u64);
    while start > 0 {
        let before = start.saturating_sub(Bound::TriggerPieceBytes.get() as u64);
        if let Some(index) = memchr::memrchr(b'\n', &read(before, start)?) {
            start = before + index as u64 + 1;
            break;
        }
        start = before;
    }
    let is_whole = |line: &&[u8]| {
        let is_json = |text| serde_json::from_str::<IgnoredAny>(text).is_ok();
        line.ends_with(b"\n") && str::from_utf8(line).is_ok_and(is_json)
    };
    let tail = read(start, size)?;
    let whole = tail.split_inclusive(|&byte| byte == b'\n').take_while(is_whole);
    Ok(start + whole.map(|line| line.len() as u64).sum::<u64>())
}

#[cfg(test)]
#[allow(clippy::disallowed_methods)]
mod tests {
    use super::*;
    use crate::host::Host;

    const LINE: &str = "{\"operation\":1}\n";

    fn after_append(contents: &str) -> Result<String, FileError> {
        let directory = tempfile::TempDir::new().unwrap();
        let path = directory.path().join("events");
        std::fs::write(&path, contents).unwrap();
        LinesFile::new(path.clone(), Readers::Owner)
            .append(&*Host::real().disk, LINE.as_bytes())?;
        Ok(std::fs::read_to_string(path).unwrap())
    }

    #[tokio::test]
    async fn a_torn_end_is_cut_and_a_strangers_file_is_left_alone() {
        let long = LINE.repeat(Bound::TriggerPieceBytes.get() / 8);
        let huge = format!("{{\"operation\":\"{}", "x".repeat(3 * Bound::TriggerPieceBytes.get()));
        for kept in ["", LINE, &long] {
            for torn in ["", "{\"oper", "\0\0\0\0}\n{\"operation\":2}\n", &huge] {
                assert!(after_append(&format!("{kept}{torn}")).unwrap() == format!("{kept}{LINE}"));
            }
        }
        assert!(after_append("my notes\n").unwrap_err().to_string().contains("other than events"));
    }

    #[tokio::test]
    async fn mending_makes_no_file_and_waits_for_another_writer() {
        let directory = tempfile::TempDir::new().unwrap();
        let disk = Host::real().disk;
        let path = directory.path().join("events");
        let mut file = LinesFile::new(path.clone(), Readers::Owner);
        file.mend(&*disk).unwrap();
        assert!(!path.exists());

        std::fs::write(&path, format!("{LINE}{{\"oper")).unwrap();
        let writer = disk.lock(&path).unwrap();
        assert!(file.mend(&*disk).is_err());
        drop(writer);
        file.mend(&*disk).unwrap();
        assert_eq!(std::fs::read_to_string(path).unwrap(), LINE);
    }
}
