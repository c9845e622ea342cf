//! Reads a directory of segments to its end and changes nothing, also while a server writes to it.

use std::path::{Path, PathBuf};

use super::recovery::synced_beyond;
use super::segment::{self, Scan, Segment};
use super::{FileError, Position, Record};
use crate::host::{Host, OpenMode};

pub(crate) struct Inspector {
    host: Host,
    directory: PathBuf,
    scan: Scan,
}

impl Inspector {
    /// Starts with the segment that holds `from`, or with the oldest. Blocks.
    pub fn open(host: &Host, directory: &Path, from: Position) -> Result<Inspector, FileError> {
        let firsts = segment::list(&*host.disk, directory)?;
        let first = firsts.iter().rfind(|&&first| first <= from).or(firsts.first());
        let first = *first.ok_or_else(|| FileError::damaged(directory, "it has no segment"))?;
        let scan = Scan::new(Segment::open(&*host.disk, directory, first, OpenMode::Read)?);
        Ok(Inspector { host: host.clone(), directory: directory.to_owned(), scan })
    }

    /// The next records; `None` at the end. Blocks.
    pub fn read(&mut self) -> Result<Option<Vec<Record>>, FileError> {
        loop {
            if let Some(records) = self.scan.next_group()? {
                return Ok(Some(records));
            }
            let disk = &*self.host.disk;
            let scan = &mut self.scan;
            let own = scan.segment.previous.position.next();
            let next = segment::list(disk, &self.directory)?.into_iter().find(|&first| first > own);
            let synced = synced_beyond(&scan.segment, scan.offset)?;
            // A running server may have written the next group after the read above, but before the two
            // checks that followed it. Read again, so that this is not mistaken for damage.
            if let Some(records) = scan.next_group()? {
                return Ok(Some(records));
            }
            let next =
                next.map(|first| Segment::open(disk, &self.directory, first, OpenMode::Read));
            match next.transpose()? {
                Some(next) if next.previous == scan.tip => *scan = Scan::new(next),
                None if synced <= scan.tip.position => return Ok(None),
                _ => {
                    return Err(scan.damage_here("records that were synced are unreadable or gone"));
                }
            }
        }
    }
}
