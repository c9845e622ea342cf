//! The pages that an open transaction has written, which only its own connection sees.

use std::collections::BTreeMap;

use super::pool::PooledPage;
use super::{Image, PAGE_BYTES, PageNumber, Pages, image};
use crate::log::{FileError, Position};

pub(in crate::store) struct Draft {
    /// The page count of the commit that this builds on.
    base_count: PageNumber,
    count: PageNumber,
    /// Holds every page past `base_count`.
    pub(super) written: BTreeMap<PageNumber, PooledPage>,
    /// `None` unless the first page is written.
    pub(super) schema_cookie: Option<u32>,
}

impl Draft {
    /// Starts from the latest commit. The caller holds the database's write lock.
    pub fn new(pages: &Pages) -> Draft {
        let count = pages.extent_at(Position::MAX).1;
        Draft { base_count: count, count, written: BTreeMap::new(), schema_cookie: None }
    }

    pub fn count(&self) -> PageNumber {
        self.count
    }

    /// Reads the page into `image` if the draft has it, and returns whether it does.
    pub fn read(&self, number: PageNumber, image: &mut Image) -> Result<bool, FileError> {
        self.written.get(&number).map_or(Ok(false), |held| held.read(image).map(|()| true))
    }

    pub fn write(
        &mut self,
        pages: &Pages,
        number: PageNumber,
        image: &Image,
    ) -> Result<(), FileError> {
        // SQLite may leave holes, but every page of a file must carry a checksum.
        while self.count + 1 < number {
            self.written.insert(self.count + 1, pages.pool.hold(&[0; PAGE_BYTES])?);
            self.count += 1;
        }
        self.written.insert(number, pages.pool.hold(image)?);
        self.count = self.count.max(number);
        if number == 1 {
            self.schema_cookie = Some(image::schema_cookie(image));
        }
        Ok(())
    }

    /// Shrinks the draft to `count` pages. SQLite does this when a rollback undoes the growth of the file.
    pub fn truncate(&mut self, count: PageNumber) {
        assert!(count >= self.base_count, "only VACUUM shrinks a database, and it is refused");
        self.count = self.count.min(count);
        self.written.split_off(&(self.count + 1));
    }
}
