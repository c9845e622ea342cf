//! A database's pages, at every position that a reader can still see.
//!
//! The file holds the last checkpoint. A commit adds versions of the pages that it changed, in memory,
//! labelled with its log position. A reader asks for a page as of its own position. So the writer can run
//! ahead of the log's sync while readers stay behind it, readers and the writer never wait for each other,
//! and only a checkpoint changes the file.

mod draft;
mod image;
mod open_files;
mod pool;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use parking_lot::RwLock;

pub(super) use draft::Draft;
pub(super) use image::{DatabaseId, Image, PageNumber, Trailer, offset_of};
pub(crate) use image::{PAGE_BYTES, TRAILER_BYTES};
pub(super) use pool::Pool;

use super::versions::{Horizon, Versions};
use crate::host::File;
use crate::log::{Doing, FileError, Position};
use crate::marks::Mark;
use crate::notices::Notice;
use open_files::FileSlot;
use pool::PooledPage;

/// Names one committed schema of one database, for as long as the node runs.
///
/// SQLite's cookie alone would not do: it repeats in a database that was dropped and made again,
/// and in one that a snapshot has replaced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SchemaStamp {
    serial: u64,
    cookie: u32,
}

pub(super) struct Pages {
    pub id: DatabaseId,
    serial: u64,
    pub path: PathBuf,
    pool: Arc<Pool>,
    file: FileSlot,
    /// The read lock is held during each read of the file, so that a checkpoint can wait for such reads to
    /// end by taking the write lock.
    state: RwLock<PagesState>,
    /// The first damage that a read of the file has found.
    damage: OnceLock<String>,
}

struct PagesState {
    /// The number of pages in the file. It is 0 until the database's first checkpoint creates the file.
    file_pages: PageNumber,
    /// The pages that some position sees differently from the file. A version of `None` is
    /// whatever the file holds.
    changed: BTreeMap<PageNumber, Versions<Option<PooledPage>>>,
    /// The number of pages, with a version for every commit to this database.
    counts: Versions<PageNumber>,
    schema_cookies: Versions<u32>,
}

impl Pages {
    fn new(id: DatabaseId, path: PathBuf, pool: Arc<Pool>, state: PagesState) -> Pages {
        let serial = pool.next_serial();
        let state = RwLock::new(state);
        Pages { id, serial, path, pool, file: FileSlot::default(), state, damage: OnceLock::new() }
    }

    /// An empty database, created by the record at `id`.
    pub fn create(id: DatabaseId, path: PathBuf, pool: Arc<Pool>) -> Pages {
        let first = Versions::new(id, Some(pool.hold_in_memory(&image::empty_database())));
        let changed = BTreeMap::from([(1, first)]);
        let counts = Versions::new(id, 1);
        let schema_cookies = Versions::new(id, 0);
        let state = PagesState { file_pages: 0, changed, counts, schema_cookies };
        Pages::new(id, path, pool, state)
    }

    /// Opens a file that the checkpoint at `written` left with `count` pages. Blocks.
    pub fn open(
        id: DatabaseId,
        path: PathBuf,
        pool: Arc<Pool>,
        (written, count): (Position, PageNumber),
    ) -> Result<Pages, FileError> {
        let counts = Versions::new(written, count);
        let schema_cookies = Versions::new(written, 0);
        let state =
            PagesState { file_pages: count, changed: BTreeMap::new(), counts, schema_cookies };
        let pages = Pages::new(id, path, pool, state);
        let file = pages.file()?;
        let path = &pages.path;
        let mut first = [0; PAGE_BYTES];
        file.read_at(&mut first, 0).doing("read", path)?;
        let found = Trailer::expect(&first, id, 1, path)?.position;
        if found != written {
            let detail = format!("it is at position {found}, but should be at {written}");
            return Err(FileError::damaged(path, detail));
        }
        if file.size().doing("measure", path)? != offset_of(count + 1) {
            return Err(FileError::damaged(path, format!("it should have {count} pages")));
        }
        pages.state.write().schema_cookies = Versions::new(written, image::schema_cookie(&first));
        Ok(pages)
    }

    fn file(&self) -> Result<Arc<dyn File>, FileError> {
        self.pool.open_files.get(&self.file, &self.path).doing("open", &self.path)
    }

    /// The last commit to this database as of `position`, and the page count that it left.
    pub fn extent_at(&self, position: Position) -> (Position, PageNumber) {
        *self.state.read().counts.at(position)
    }

    pub fn damage(&self) -> Option<&str> {
        self.damage.get().map(String::as_str)
    }

    pub fn schema_at(&self, position: Position) -> SchemaStamp {
        SchemaStamp { serial: self.serial, cookie: self.state.read().schema_cookies.at(position).1 }
    }

    pub fn read(
        &self,
        number: PageNumber,
        position: Position,
        image: &mut Image,
    ) -> Result<(), FileError> {
        let state = self.state.read();
        match state.changed.get(&number).and_then(|versions| versions.at(position).1.as_ref()) {
            Some(held) => held.read(image),
            None => self.read_file(number, image),
        }
    }

    /// Reads a page as of `position`, and fills in its trailer as a checkpoint at that position would.
    pub fn read_with_trailer(
        &self,
        number: PageNumber,
        position: Position,
        image: &mut Image,
    ) -> Result<(), FileError> {
        self.read(number, position, image)?;
        Trailer { position, number }.write(image, self.id);
        Ok(())
    }

    /// The caller has locked the state.
    fn read_file(&self, number: PageNumber, image: &mut Image) -> Result<(), FileError> {
        let read = self
            .file()
            .and_then(|file| file.read_at(image, offset_of(number)).doing("read", &self.path));
        // Ask after the read, which may have overlapped a write of the history that has the file now.
        if self.pool.is_retired(self.serial) {
            let reason = format!("{}; start the transaction again", Notice::WentBack);
            return Err(std::io::Error::other(reason)).doing("read", &self.path);
        }
        read?;
        Trailer::expect(image, self.id, number, &self.path).map(drop).inspect_err(|damage| {
            self.damage.get_or_init(|| damage.to_string());
        })
    }

    /// Makes a finished draft the database's state from `position` on.
    pub fn install(&self, draft: Draft, position: Position, horizon: &Horizon) {
        let mut state = self.state.write();
        state.counts.push(position, draft.count(), horizon);
        if let Some(cookie) = draft.schema_cookie.filter(|new| new != state.schema_cookies.latest())
        {
            state.schema_cookies.push(position, cookie, horizon);
        }
        for (number, held) in draft.written {
            state.versions_of(number).push(position, Some(held), horizon);
        }
    }

    /// The pages that a checkpoint at `position` must write. If there are any, the first page is among
    /// them, because its trailer records the position that the file is at.
    pub fn dirty_at(&self, position: Position) -> Result<Vec<PageNumber>, FileError> {
        let mut state = self.state.write();
        let dirty = state.changed.iter().filter(|(_, versions)| versions.at(position).1.is_some());
        let mut dirty: Vec<_> = dirty.map(|(&number, _)| number).collect();
        if dirty.first().is_some_and(|&first| first != 1) {
            let held = self.hold_from_file(1)?;
            *state.versions_of(1).up_to(position).1 = Some(held);
            dirty.insert(0, 1);
        }
        Ok(dirty)
    }

    /// Before a checkpoint at `position` overwrites a page, saves the file's image of it for
    /// older readers. That is why a slow reader never holds up a checkpoint.
    pub fn preserve(
        &self,
        number: PageNumber,
        position: Position,
        horizon: &Horizon,
    ) -> Result<(), FileError> {
        let mut state = self.state.write();
        let in_file = number <= state.file_pages;
        let versions = state.versions_of(number);
        versions.prune(horizon);
        for version in versions.up_to(position).0.filter(|version| version.is_none() && in_file) {
            Mark::PagePreserved.hit();
            *version = Some(self.hold_from_file(number)?);
        }
        Ok(())
    }

    /// Called once the checkpoint at `position` is in the file. Frees the page versions that can now be
    /// read from the file.
    pub fn settle(&self, position: Position, horizon: &Horizon) -> Result<(), FileError> {
        let mut state = self.state.write();
        // Open the new file now. An open file stays readable after it is unlinked, so readers can continue
        // if the database is dropped.
        if state.file_pages == 0 {
            self.file()?;
        }
        state.file_pages = state.counts.at(position).1;
        state.changed.retain(|_, versions| {
            *versions.up_to(position).1 = None;
            versions.prune(horizon);
            !matches!(versions.sole(), Some(None))
        });
        Ok(())
    }

    fn hold_from_file(&self, number: PageNumber) -> Result<PooledPage, FileError> {
        let mut image = [0; PAGE_BYTES];
        self.read_file(number, &mut image)?;
        self.pool.hold(&image)
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        self.pool.open_files.close(&self.file);
    }
}

impl PagesState {
    fn versions_of(&mut self, number: PageNumber) -> &mut Versions<Option<PooledPage>> {
        self.changed.entry(number).or_insert_with(|| Versions::new(Position::ZERO, None))
    }
}
