//! One file: what reads see, what is durable, and the changes between the two.

use std::sync::Arc;

use crate::rng::Rng;

const SECTOR_BYTES: usize = 512;
const BLOCK_BYTES: usize = 4096;
static ZEROS: [u8; BLOCK_BYTES] = [0; BLOCK_BYTES];

/// A file's bytes, in shared blocks. A copy is cheap, and blocks of zeros take no memory, which suits a
/// preallocated log.
#[derive(Clone, Default)]
struct Image {
    /// Every byte from `length` on is zero.
    blocks: Vec<Option<Arc<[u8; BLOCK_BYTES]>>>,
    length: usize,
}

/// Splits `length` bytes from `offset` at multiples of `unit`, as ranges within those bytes.
fn pieces(offset: usize, length: usize, unit: usize) -> impl Iterator<Item = (usize, usize)> {
    let mut start = 0;
    std::iter::from_fn(move || {
        let end = length.min(start + unit - (offset + start) % unit);
        (start < length).then(|| (std::mem::replace(&mut start, end), end))
    })
}

impl Image {
    fn read(&self, buffer: &mut [u8], offset: usize) {
        for (start, end) in pieces(offset, buffer.len(), BLOCK_BYTES) {
            let index = (offset + start) / BLOCK_BYTES;
            let within = (offset + start) % BLOCK_BYTES;
            let block = self.blocks.get(index).and_then(Option::as_deref).unwrap_or(&ZEROS);
            buffer[start..end].copy_from_slice(&block[within..][..end - start]);
        }
    }

    fn write(&mut self, bytes: &[u8], offset: usize) {
        for (start, end) in pieces(offset, bytes.len(), BLOCK_BYTES) {
            let index = (offset + start) / BLOCK_BYTES;
            let within = (offset + start) % BLOCK_BYTES;
            let piece = &bytes[start..end];
            self.length = self.length.max(offset + end);
            if self.blocks.get(index).is_none_or(Option::is_none) && *piece == ZEROS[..piece.len()]
            {
                continue;
            }
            if self.blocks.len() <= index {
                self.blocks.resize(index + 1, None);
            }
            let block = Arc::make_mut(self.blocks[index].get_or_insert_with(|| Arc::new(ZEROS)));
            block[within..][..piece.len()].copy_from_slice(piece);
        }
    }

    fn resize(&mut self, length: usize) {
        self.blocks.truncate(length.div_ceil(BLOCK_BYTES));
        if let Some(Some(block)) = self.blocks.get_mut(length / BLOCK_BYTES) {
            Arc::make_mut(block)[length % BLOCK_BYTES..].fill(0);
        }
        self.length = length;
    }
}

enum FileChange {
    Write { offset: usize, bytes: Vec<u8> },
    Resize(usize),
}

#[derive(Default)]
pub(super) struct FileContents {
    cached: Image,
    durable: Image,
    unsynced: Vec<FileChange>,
    /// Whether a failed sync has left data in the cache that no later sync will write.
    has_stranded_data: bool,
}

impl FileContents {
    pub fn length(&self) -> usize {
        self.cached.length
    }

    pub fn read(&self, buffer: &mut [u8], offset: usize) {
        self.cached.read(buffer, offset);
    }

    pub fn write(&mut self, bytes: &[u8], offset: usize) {
        self.cached.write(bytes, offset);
        self.unsynced.push(FileChange::Write { offset, bytes: bytes.to_vec() });
    }

    pub fn resize(&mut self, length: usize) {
        self.cached.resize(length);
        self.unsynced.push(FileChange::Resize(length));
    }

    pub fn sync(&mut self) {
        if !self.has_stranded_data {
            self.durable = self.cached.clone();
            return self.unsynced.clear();
        }
        for change in self.unsynced.drain(..) {
            match change {
                FileChange::Write { offset, bytes } => self.durable.write(&bytes, offset),
                FileChange::Resize(length) => self.durable.resize(length),
            }
        }
        self.durable.resize(self.cached.length);
    }

    /// Simulates a failed sync. The kernel gives up on the unsynced sectors, so a second sync succeeds and
    /// proves nothing. The kernel may drop those sectors from the cache or, as Linux does, go on serving
    /// them from there.
    pub fn fail_sync(&mut self, rng: &mut Rng) {
        let cached = self.cached.clone();
        self.lose_cache(rng);
        if rng.percent(70) {
            self.cached = cached;
            self.has_stranded_data = true;
        }
    }

    /// Discards the list of unsynced changes. This is for a scratch file, which never outlasts a power
    /// loss.
    pub fn forget_changes(&mut self) {
        self.unsynced.clear();
    }

    /// A durable copy of what reads see.
    pub fn copy(&self) -> FileContents {
        FileContents {
            cached: self.cached.clone(),
            durable: self.cached.clone(),
            ..FileContents::default()
        }
    }

    /// Simulates a power loss. Each unsynced sector is lost, kept or torn, whatever the order in which it
    /// was written.
    pub fn lose_cache(&mut self, rng: &mut Rng) {
        let kept_percent = *rng.pick(&[0, 0, 50, 50, 90, 100]);
        let mut lengths = vec![self.durable.length, self.cached.length];
        for change in std::mem::take(&mut self.unsynced) {
            match change {
                FileChange::Resize(length) if rng.percent(kept_percent) => {
                    self.durable.resize(length);
                    // The truncation is durable, so the file must not get its old length back, filled with
                    // zeros.
                    lengths[0] = length;
                }
                FileChange::Resize(_) => {}
                FileChange::Write { offset, mut bytes } => {
                    for (start, mut end) in pieces(offset, bytes.len(), SECTOR_BYTES) {
                        if !rng.percent(kept_percent) {
                            continue;
                        }
                        match rng.below(if kept_percent == 100 { 1 } else { 8 }) {
                            1 => end = start + rng.below(end - start),
                            2 => self.garble(&mut bytes[start..end], offset + start, rng),
                            _ => {}
                        }
                        self.durable.write(&bytes[start..end], offset + start);
                    }
                    lengths.push(self.durable.length);
                }
            }
        }
        let length = if kept_percent == 100 { self.cached.length } else { *rng.pick(&lengths) };
        self.durable.resize(length);
        self.cached = self.durable.clone();
        self.has_stranded_data = false;
    }

    /// Replaces the bytes that a write would change with noise. A byte that is rewritten with its old value
    /// is spared. A disk gets whole sectors, so it cannot tell such a byte from one outside the write,
    /// which it must not harm.
    fn garble(&self, bytes: &mut [u8], offset: usize, rng: &mut Rng) {
        let mut old = vec![0; bytes.len()];
        let mut noise = vec![0; bytes.len()];
        self.durable.read(&mut old, offset);
        rng.fill(&mut noise);
        for (index, byte) in
            bytes.iter_mut().enumerate().filter(|(index, byte)| **byte != old[*index])
        {
            *byte = noise[index];
        }
    }

    /// Flips a bit of a byte that is not zero, since damage to padding would show nothing.
    pub fn flip_bit(&mut self, rng: &mut Rng) -> Option<usize> {
        let blocks = self.durable.blocks.iter().enumerate();
        let used: Vec<usize> = blocks
            .filter_map(|(index, block)| Some((index * BLOCK_BYTES, block.as_ref()?)))
            .flat_map(|(start, block)| (start..).zip(block.iter()))
            .filter_map(|(offset, byte)| (*byte != 0).then_some(offset))
            .collect();
        let offset = *used.get(rng.below(used.len()))?;
        let mask = 1 << rng.below(8);
        for image in [&mut self.durable, &mut self.cached] {
            if offset < image.length {
                let mut byte = [0];
                image.read(&mut byte, offset);
                image.write(&[byte[0] ^ mask], offset);
            }
        }
        Some(offset)
    }
}
