//! Bytes that wait for a client: in memory while they are few, and then in a reader's file.

use std::io;
use std::sync::Arc;

use super::ReaderSpace;
use crate::bounds::Bound;
use crate::host::File;

const LENGTH_BYTES: u64 = 8;

/// A queue of chunks. All of them are added before the first is taken out.
#[derive(Default)]
pub(crate) struct Spool {
    /// The bytes still in memory, which come after the chunks in the file.
    pub tail: Vec<u8>,
    /// Holds the spilled chunks, each preceded by its length.
    file: Option<Arc<dyn File>>,
    write_offset: u64,
    read_offset: u64,
    spilled_bytes: u64,
}

impl From<Vec<u8>> for Spool {
    fn from(tail: Vec<u8>) -> Spool {
        Spool { tail, ..Spool::default() }
    }
}

impl Spool {
    /// How much has not been taken out.
    pub fn size_bytes(&self) -> u64 {
        self.spilled_bytes + self.tail.len() as u64
    }

    /// Moves the tail to the file once it is long, as one chunk.
    pub fn spill_whole(&mut self, space: &Arc<ReaderSpace>) -> io::Result<()> {
        self.spill(space, usize::MAX)
    }

    /// Moves the tail to the file once it is long, as chunks that each take little memory.
    pub fn spill_in_pieces(&mut self, space: &Arc<ReaderSpace>) -> io::Result<()> {
        self.spill(space, Bound::ResultChunkBytes.get())
    }

    /// Moves the tail to the file in chunks of `chunk_bytes`, if it is long enough. An error leaves the
    /// spool unchanged.
    fn spill(&mut self, space: &Arc<ReaderSpace>, chunk_bytes: usize) -> io::Result<()> {
        if self.tail.len() < Bound::ResultChunkBytes.get() {
            return Ok(());
        }
        let file = self.file.clone().map_or_else(|| space.file(), Ok)?;
        let mut offset = self.write_offset;
        for chunk in self.tail.chunks(chunk_bytes) {
            file.write_at(&(chunk.len() as u64).to_le_bytes(), offset)?;
            file.write_at(chunk, offset + LENGTH_BYTES)?;
            offset += LENGTH_BYTES + chunk.len() as u64;
        }
        self.file = Some(file);
        self.write_offset = offset;
        self.spilled_bytes += self.tail.len() as u64;
        self.tail.clear();
        self.tail.shrink_to(2 * Bound::ResultChunkBytes.get());
        Ok(())
    }

    /// Takes out the next chunk, or `None` after the last.
    pub fn next_chunk(&mut self) -> io::Result<Option<Vec<u8>>> {
        let Some(file) = &self.file else {
            return Ok(Some(std::mem::take(&mut self.tail)).filter(|tail| !tail.is_empty()));
        };
        let mut length = [0; LENGTH_BYTES as usize];
        file.read_at(&mut length, self.read_offset)?;
        let mut chunk = vec![0; u64::from_le_bytes(length) as usize];
        file.read_at(&mut chunk, self.read_offset + LENGTH_BYTES)?;
        self.read_offset += LENGTH_BYTES + chunk.len() as u64;
        self.spilled_bytes -= chunk.len() as u64;
        if self.spilled_bytes == 0 {
            self.file = None;
        }
        Ok(Some(chunk))
    }
}
