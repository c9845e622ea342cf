//! One page of a SQLite file, and the trailer that guards it on disk.
//!
//! Every database reserves the last 16 bytes of each page, which SQLite then leaves alone:
//! the position at which the page was written, its number, and a checksum.

use std::path::Path;

use crate::log::{FileError, Position, checksum};
use crate::marks::Mark;

pub(crate) const PAGE_BYTES: usize = 4096;
pub(crate) const TRAILER_BYTES: usize = 16;
const TRAILER: usize = PAGE_BYTES - TRAILER_BYTES;
const CHECKSUM: usize = PAGE_BYTES - 4;

pub(in crate::store) type Image = [u8; PAGE_BYTES];

/// Counts from 1, as in SQLite.
pub(in crate::store) type PageNumber = u32;

/// Identifies a database by the position of the record that created it. That is unique within a history,
/// even if a dropped database had the same name.
pub(in crate::store) type DatabaseId = Position;

pub(in crate::store) fn offset_of(number: PageNumber) -> u64 {
    u64::from(number - 1) * PAGE_BYTES as u64
}

/// SQLite's count of schema changes, which is in the header on the first page.
pub(super) fn schema_cookie(first: &Image) -> u32 {
    u32::from_be_bytes([first[40], first[41], first[42], first[43]])
}

/// What a trailer says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::store) struct Trailer {
    pub position: Position,
    pub number: PageNumber,
}

impl Trailer {
    pub fn write(self, image: &mut Image, database: DatabaseId) {
        image[TRAILER..TRAILER + 8].copy_from_slice(&self.position.0.to_le_bytes());
        image[TRAILER + 8..CHECKSUM].copy_from_slice(&self.number.to_le_bytes());
        let sum = sum(image, database);
        image[CHECKSUM..].copy_from_slice(&sum);
    }

    /// `None` if the page is damaged, or another database's.
    pub fn read(image: &Image, database: DatabaseId) -> Option<Trailer> {
        let (position, rest) = image[TRAILER..].split_first_chunk()?;
        let trailer = Trailer {
            position: Position(u64::from_le_bytes(*position)),
            number: u32::from_le_bytes(*rest.first_chunk()?),
        };
        (image[CHECKSUM..] == sum(image, database) && trailer.number > 0).then_some(trailer)
    }

    /// Reads the trailer of what should be page `number` of the file at `path`. Reports damage if it is
    /// not.
    pub fn expect(
        image: &Image,
        database: DatabaseId,
        number: PageNumber,
        path: &Path,
    ) -> Result<Trailer, FileError> {
        Trailer::read(image, database).filter(|trailer| trailer.number == number).ok_or_else(|| {
            Mark::PageDamageFound.hit();
            FileError::damaged(path, format!("page {number} fails its checksum"))
        })
    }
}

fn sum(image: &Image, database: DatabaseId) -> [u8; 4] {
    (checksum(&image[..CHECKSUM]) ^ checksum(&database.0.to_le_bytes())).to_le_bytes()
}

/// The only page of an empty database, after SQLite's "Database File Format".
pub(super) fn empty_database() -> Image {
    let mut image = [0; PAGE_BYTES];
    let mut put =
        |offset: usize, bytes: &[u8]| image[offset..][..bytes.len()].copy_from_slice(bytes);
    put(0, b"SQLite format 3\0");
    put(16, &(PAGE_BYTES as u16).to_be_bytes());
    put(18, &[1, 1]); // A rollback journal, not a WAL.
    put(20, &[(PAGE_BYTES - TRAILER) as u8]);
    put(21, &[64, 32, 32]); // Payload fractions, fixed by the format.
    put(28, &1u32.to_be_bytes()); // Pages in the file.
    put(44, &4u32.to_be_bytes()); // Schema format.
    put(56, &1u32.to_be_bytes()); // UTF-8.
    put(100, &[0x0d]); // `sqlite_schema`: a table leaf with no cells,
    put(105, &(TRAILER as u16).to_be_bytes()); // whose content area is empty.
    image
}
