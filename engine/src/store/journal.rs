//! The checkpoint journal: a copy of a checkpoint's pages, written before they overwrite anything in the
//! database files. Every call blocks.
//!
//! The log holds rows, not pages, so it cannot repair a file that power loss left half old and half new.
//! The journal can, because it is complete and synced before the manifest names its position.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::manifest::{DatabaseFile, Layout, Manifest};
use super::pages::{DatabaseId, Image, PAGE_BYTES, PageNumber, Pages, Trailer, offset_of};
use crate::bounds::Bound;
use crate::host::{Disk, File, OpenMode};
use crate::log::{Doing, FileError, Position};

/// An entry is a database's id, followed by a page with its trailer filled in.
const ENTRY_BYTES: usize = 8 + PAGE_BYTES;

/// Writes and syncs the journal of the checkpoint at `position`, and returns its page count.
pub(super) fn write(
    disk: &dyn Disk,
    layout: &Layout,
    position: Position,
    dirty: &[(Arc<Pages>, Vec<PageNumber>)],
) -> Result<u64, FileError> {
    let path = layout.journal(position);
    let file = disk.open(&path, OpenMode::Create).doing("create", &path)?;
    let mut slice = Vec::new();
    let mut image = [0; PAGE_BYTES];
    let mut count = 0;
    for (pages, numbers) in dirty {
        for numbers in numbers.chunks(Bound::JournalSlicePages.get()) {
            slice.clear();
            for &number in numbers {
                pages.read_with_trailer(number, position, &mut image)?;
                slice.extend_from_slice(&pages.id.0.to_le_bytes());
                slice.extend_from_slice(&image);
            }
            file.write_at(&slice, count * ENTRY_BYTES as u64).doing("write", &path)?;
            count += numbers.len() as u64;
        }
    }
    file.sync().doing("sync", &path)?;
    disk.sync_directory(layout.root()).doing("sync", layout.root())?;
    Ok(count)
}

/// Copies the journal of `manifest`'s checkpoint into the database files and syncs them. Doing it
/// twice is harmless. Returns false if there is no such journal.
pub(super) fn play(
    disk: &dyn Disk,
    layout: &Layout,
    manifest: &Manifest,
) -> Result<bool, FileError> {
    let path = layout.journal(manifest.position());
    let journal = match disk.open(&path, OpenMode::Read).doing("open", &path) {
        Err(error) if error.is_not_found() => return Ok(false),
        journal => journal?,
    };
    let mut targets = JournalTargets {
        disk,
        layout,
        position: manifest.position(),
        files: manifest.files_by_id(),
        open: BTreeMap::new(),
    };
    let mut slice = Vec::new();
    for first in (0..manifest.journal_pages).step_by(Bound::JournalSlicePages.get()) {
        let entries =
            (manifest.journal_pages - first).min(Bound::JournalSlicePages.get() as u64) as usize;
        slice.resize(entries * ENTRY_BYTES, 0);
        journal.read_at(&mut slice, first * ENTRY_BYTES as u64).doing("read", &path)?;
        for entry in slice.as_chunks::<ENTRY_BYTES>().0 {
            let (id, image) = entry.split_first_chunk().expect("an entry starts with an id");
            let image = image.try_into().expect("an entry ends with a page");
            targets.write(Position(u64::from_le_bytes(*id)), image, &path)?;
        }
    }
    targets.sync_and_close()?;
    disk.sync_directory(&layout.databases()).doing("sync", &layout.databases())?;
    Ok(true)
}

/// The database files that a journal writes to.
struct JournalTargets<'a> {
    disk: &'a dyn Disk,
    layout: &'a Layout,
    position: Position,
    files: BTreeMap<DatabaseId, &'a DatabaseFile>,
    open: BTreeMap<DatabaseId, (PathBuf, Arc<dyn File>)>,
}

impl JournalTargets<'_> {
    fn sync_and_close(&mut self) -> Result<(), FileError> {
        for (path, file) in std::mem::take(&mut self.open).values() {
            file.sync().doing("sync", path)?;
        }
        Ok(())
    }

    fn write(&mut self, id: DatabaseId, image: &Image, journal: &Path) -> Result<(), FileError> {
        let damaged = || FileError::damaged(journal, "a page fails its checksum");
        let trailer = Trailer::read(image, id).filter(|trailer| trailer.position == self.position);
        let number = trailer.ok_or_else(damaged)?.number;
        if self.open.len() == Bound::CheckpointOpenFiles.get() && !self.open.contains_key(&id) {
            self.sync_and_close()?;
        }
        let (path, file) = match self.open.entry(id) {
            Entry::Occupied(open) => open.into_mut(),
            Entry::Vacant(vacant) => {
                let name = self.files.get(&id).ok_or_else(damaged)?.first_name();
                let path = self.layout.database(name, id);
                let file = match self.disk.open(&path, OpenMode::Write).doing("open", &path) {
                    Err(error) if error.is_not_found() => {
                        self.disk.open(&path, OpenMode::Create).doing("create", &path)?
                    }
                    file => file?,
                };
                vacant.insert((path, file))
            }
        };
        file.write_at(image, offset_of(number)).doing("write", path)
    }
}

/// Removes every journal, and every database file that `manifest` does not list. The
/// checkpoint of `manifest` must be in the files.
pub(super) fn sweep(
    disk: &dyn Disk,
    layout: &Layout,
    manifest: &Manifest,
) -> Result<(), FileError> {
    let listed: BTreeSet<_> =
        manifest.databases.iter().map(|file| layout.database(file.first_name(), file.id)).collect();
    let remove_where = |directory: &Path, is_litter: &dyn Fn(&str, &PathBuf) -> bool| {
        for name in disk.list(directory).doing("list", directory)? {
            let path = directory.join(&name);
            if is_litter(&name, &path) {
                disk.remove_file(&path).doing("remove", &path)?;
            }
        }
        Ok(())
    };
    remove_where(layout.root(), &|name, _| name.starts_with("journal-"))?;
    remove_where(&layout.databases(), &|name, path| {
        name.ends_with(".sqlite") && !listed.contains(path)
    })
}
