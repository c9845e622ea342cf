//! What one SQLite connection sees when it reads its database file.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::log::{FileError, Position};
use crate::store::pages::{Draft, Image, PAGE_BYTES, PageNumber, Pages};

/// SQLite keeps its page cache from one statement to the next if these header bytes are the same.
const CACHE_KEY: Range<usize> = 24..40;
/// The file change counter, and its copy that says that the header's page count is valid.
const CHANGE_COUNTERS: [usize; 2] = [24, 92];

pub(in crate::store) struct PageView {
    pages: Arc<Pages>,
    view_mode: Mutex<ViewMode>,
}

enum ViewMode {
    /// The database as of one position, read-only.
    Fixed(FixedView),
    /// The latest commit, under the writes of the open transaction if it has made any.
    Latest(Option<Draft>),
}

#[derive(Default)]
struct FixedView {
    position: Position,
    /// What [`Pages::extent_at`] says of `position`.
    extent: (Position, PageNumber),
    /// Shown to SQLite as the file change counter. The writer never updates the real one.
    generation: u32,
    /// The header bytes at `CACHE_KEY`, kept so that each statement need not read the first page for them.
    cache_key: Option<[u8; CACHE_KEY.end - CACHE_KEY.start]>,
}

impl PageView {
    /// A read-only page view at `position`. The caller keeps `position` pinned for as long as the view is
    /// at it.
    pub fn fixed(pages: Arc<Pages>, position: Position) -> Arc<PageView> {
        let page_view =
            PageView { pages, view_mode: Mutex::new(ViewMode::Fixed(FixedView::default())) };
        page_view.move_to(position);
        Arc::new(page_view)
    }

    /// A writable page view of the latest commit. The caller holds the database's write lock whenever it
    /// uses it.
    pub fn latest(pages: Arc<Pages>) -> Arc<PageView> {
        Arc::new(PageView { pages, view_mode: Mutex::new(ViewMode::Latest(None)) })
    }

    /// Moves a read-only page view to `position`. Call it only between statements.
    pub fn move_to(&self, position: Position) {
        let ViewMode::Fixed(fixed) = &mut *self.view_mode.lock() else {
            unreachable!("a writer is not aimed")
        };
        let extent = self.pages.extent_at(position);
        fixed.position = position;
        if extent != fixed.extent {
            let generation = fixed.generation.wrapping_add(1);
            *fixed = FixedView { position, extent, generation, cache_key: None };
        }
    }

    /// What was written since the last call, if anything.
    pub fn take_draft(&self) -> Option<Draft> {
        match &mut *self.view_mode.lock() {
            ViewMode::Latest(draft) => draft.take(),
            ViewMode::Fixed(_) => None,
        }
    }

    pub(super) fn is_writable(&self) -> bool {
        matches!(*self.view_mode.lock(), ViewMode::Latest(_))
    }

    pub(super) fn size_bytes(&self) -> u64 {
        u64::from(self.count(&self.view_mode.lock())) * PAGE_BYTES as u64
    }

    fn count(&self, view_mode: &ViewMode) -> PageNumber {
        match view_mode {
            ViewMode::Fixed(fixed) => fixed.extent.1,
            ViewMode::Latest(Some(draft)) => draft.count(),
            ViewMode::Latest(None) => self.pages.extent_at(Position::MAX).1,
        }
    }

    /// Reads a range that lies within one page. Returns the number of bytes read, which is 0 past the end
    /// of the file.
    pub(super) fn read(&self, buffer: &mut [u8], offset: u64) -> Result<usize, FileError> {
        let view_mode = &mut *self.view_mode.lock();
        let start = (offset % PAGE_BYTES as u64) as usize;
        let number = PageNumber::try_from(offset / PAGE_BYTES as u64 + 1);
        let Some(number) = number.ok().filter(|&number| number <= self.count(view_mode)) else {
            return Ok(0);
        };
        if let ViewMode::Fixed(FixedView { cache_key: Some(key), .. }) = view_mode
            && (number, start..start + buffer.len()) == (1, CACHE_KEY)
        {
            buffer.copy_from_slice(key);
        } else if let Ok(image) = <&mut Image>::try_from(&mut *buffer) {
            self.read_page(view_mode, number, image)?;
        } else {
            let mut image = [0; PAGE_BYTES];
            self.read_page(view_mode, number, &mut image)?;
            buffer.copy_from_slice(&image[start..][..buffer.len()]);
        }
        Ok(buffer.len())
    }

    fn read_page(
        &self,
        view_mode: &mut ViewMode,
        number: PageNumber,
        image: &mut Image,
    ) -> Result<(), FileError> {
        match view_mode {
            ViewMode::Latest(Some(draft)) if draft.read(number, image)? => Ok(()),
            ViewMode::Latest(_) => self.pages.read(number, Position::MAX, image),
            ViewMode::Fixed(fixed) => {
                self.pages.read(number, fixed.position, image)?;
                if number == 1 {
                    for offset in CHANGE_COUNTERS {
                        image[offset..offset + 4].copy_from_slice(&fixed.generation.to_be_bytes());
                    }
                    fixed.cache_key = image[CACHE_KEY].try_into().ok();
                }
                Ok(())
            }
        }
    }

    pub(super) fn write(&self, bytes: &[u8], offset: u64) -> Result<(), FileError> {
        let image = bytes.try_into().expect("SQLite writes whole pages");
        let number = (offset / PAGE_BYTES as u64 + 1) as PageNumber;
        self.with_draft(|draft| draft.write(&self.pages, number, image))
    }

    pub(super) fn truncate(&self, size_bytes: u64) {
        self.with_draft(|draft| draft.truncate((size_bytes / PAGE_BYTES as u64) as PageNumber));
    }

    fn with_draft<T>(&self, change: impl FnOnce(&mut Draft) -> T) -> T {
        let ViewMode::Latest(draft) = &mut *self.view_mode.lock() else {
            unreachable!("SQLite does not write to a file that opened read-only")
        };
        change(draft.get_or_insert_with(|| Draft::new(&self.pages)))
    }
}
