//! SQLite's other files: journals, sorts and temporary tables. No recovery ever reads them.

use std::io;
use std::sync::Arc;

use crate::bounds::Bound;
use crate::host::File;

/// A file that stays in memory while it is small.
pub(super) enum Scratch {
    Memory(Vec<u8>),
    Spilled(Arc<dyn File>),
}

impl Scratch {
    pub fn size_bytes(&self) -> io::Result<u64> {
        match self {
            Scratch::Memory(bytes) => Ok(bytes.len() as u64),
            Scratch::Spilled(file) => file.size(),
        }
    }

    /// Returns the number of bytes read, which is less than the buffer's length at the end of the file.
    pub fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let length = self.size_bytes()?.saturating_sub(offset).min(buffer.len() as u64) as usize;
        match self {
            _ if length == 0 => {}
            Scratch::Memory(bytes) => {
                buffer[..length].copy_from_slice(&bytes[offset as usize..][..length]);
            }
            Scratch::Spilled(file) => file.read_at(&mut buffer[..length], offset)?,
        }
        Ok(length)
    }

    pub fn write(
        &mut self,
        bytes: &[u8],
        offset: u64,
        create: impl FnOnce() -> io::Result<Arc<dyn File>>,
    ) -> io::Result<()> {
        match self {
            Scratch::Spilled(file) => file.write_at(bytes, offset),
            Scratch::Memory(held)
                if offset + bytes.len() as u64 > Bound::ScratchMemoryBytes.get() as u64 =>
            {
                let file = create()?;
                file.write_at(held, 0)?;
                file.write_at(bytes, offset)?;
                *self = Scratch::Spilled(file);
                Ok(())
            }
            Scratch::Memory(held) => {
                let start = offset as usize;
                held.resize(held.len().max(start), 0);
                let (over, past) = bytes.split_at(bytes.len().min(held.len() - start));
                held[start..][..over.len()].copy_from_slice(over);
                held.extend_from_slice(past);
                Ok(())
            }
        }
    }

    pub fn truncate(&mut self, size_bytes: u64) -> io::Result<()> {
        match self {
            Scratch::Memory(bytes) => bytes.truncate(size_bytes as usize),
            Scratch::Spilled(_) if size_bytes == 0 => *self = Scratch::Memory(Vec::new()),
            Scratch::Spilled(file) => file.set_size(size_bytes)?,
        }
        Ok(())
    }
}
