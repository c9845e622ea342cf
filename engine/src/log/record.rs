//! A record's envelope, and the frames that carry records on disk and between peers.

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_128;

use super::codec::{DecodeError, Input};
use super::{Epoch, Hash, Position, Tip};
use crate::bounds::Bound;
use crate::config::StorageConfig;
use crate::host::Timestamp;

/// The maximum length of a packet. It is part of the stored format, so the two bounds in it may never grow.
pub(super) const PACKET_BYTES_MAX: usize =
    Bound::PacketBytes.usual() + Bound::FrameBodyBytes.usual() + COMMIT_HEADER_BYTES;
const COMMIT_HEADER_BYTES: usize = 1 + 4 + 8 + 8 + 8 + 16;

const PART: u8 = 1;
const COMMIT: u8 = 2;

/// One committed change to the node's state. Cloning shares the body.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Record {
    pub position: Position,
    pub epoch: Option<Epoch>,
    /// When it was committed, by its writer's clock.
    pub time: Timestamp,
    pub hash: Hash,
    /// An encoded [`super::Body`].
    pub body: Bytes,
}

impl Record {
    pub fn after(previous: Tip, epoch: Option<Epoch>, time: Timestamp, body: Bytes) -> Record {
        let position = previous.position.next();
        let mut record = Record { position, epoch, time, hash: Hash::default(), body };
        record.hash = record.hash_after(previous.hash);
        record
    }

    pub fn tip(&self) -> Tip {
        Tip { position: self.position, hash: self.hash }
    }

    /// Whether this record is intact, and is the one that was written directly after `previous`.
    pub fn follows(&self, previous: Tip) -> bool {
        self.position == previous.position.next() && self.hash == self.hash_after(previous.hash)
    }

    /// About what the record takes on disk.
    pub fn size_bytes(&self) -> u64 {
        (COMMIT_HEADER_BYTES + self.body.len()) as u64
    }

    fn hash_after(&self, previous: Hash) -> Hash {
        let mut covered = [0; 56];
        covered[..16].copy_from_slice(&previous.0.to_le_bytes());
        covered[16..40].copy_from_slice(self.envelope().as_flattened());
        covered[40..].copy_from_slice(&xxh3_128(&self.body).to_le_bytes());
        Hash(xxh3_128(&covered))
    }

    fn envelope(&self) -> [[u8; 8]; 3] {
        let epoch = self.epoch.map_or(0, |epoch| epoch.0 + 1);
        [self.position.0.to_le_bytes(), epoch.to_le_bytes(), self.time.0.to_le_bytes()]
    }
}

/// Cuts records into packets of whole frames. A small record is one commit frame; a large one is
/// part frames and then a commit frame. A part frame has its packet to itself, so that cutting off
/// an unfinished record never takes a whole one with it.
pub(crate) struct Packer<'a> {
    records: &'a [Record],
    /// How much of the first record's body is already packed.
    packed_bytes: usize,
}

impl<'a> Packer<'a> {
    pub fn new(records: &'a [Record]) -> Packer<'a> {
        Packer { records, packed_bytes: 0 }
    }

    pub fn is_done(&self) -> bool {
        self.records.is_empty()
    }

    /// Appends the next packet to `output`.
    pub fn pack(&mut self, output: &mut Vec<u8>) {
        let start = output.len();
        while let Some(record) = self.records.first()
            && output.len() - start < Bound::PacketBytes.get()
        {
            let rest = &record.body[self.packed_bytes..];
            let length = rest.len().min(Bound::FrameBodyBytes.get());
            let commits = length == rest.len();
            if !commits && output.len() > start {
                break;
            }
            output.push(if commits { COMMIT } else { PART });
            output.extend_from_slice(&(length as u32).to_le_bytes());
            output.extend_from_slice(&rest[..length]);
            self.packed_bytes += length;
            if commits {
                output.extend_from_slice(record.envelope().as_flattened());
                output.extend_from_slice(&record.hash.0.to_le_bytes());
                *self = Packer::new(&self.records[1..]);
            }
        }
    }
}

/// Puts records together again from packets.
#[derive(Default)]
pub(crate) struct Unpacker {
    parts: Vec<u8>,
}

impl Unpacker {
    /// Whether the packets so far ended with a whole record.
    pub(super) fn is_between_records(&self) -> bool {
        self.parts.is_empty()
    }

    /// The records that `packet` completes. Their hashes are not checked here.
    pub fn unpack(&mut self, packet: &Bytes) -> Result<Vec<Record>, DecodeError> {
        let mut records = Vec::new();
        let mut input = Input(packet);
        while !input.0.is_empty() {
            let kind = input.u8()?;
            let length = input.u32()?;
            let slice = input.take(length as usize)?;
            if (self.parts.len() + slice.len()) as u64 > StorageConfig::TRANSACTION_BYTES_CEILING {
                return Err(DecodeError::Invalid("a record past the size limit"));
            }
            match kind {
                PART => self.parts.extend_from_slice(slice),
                COMMIT => records.push(Record {
                    position: Position(input.u64()?),
                    epoch: input.u64()?.checked_sub(1).map(Epoch),
                    time: Timestamp(input.u64()? as i64),
                    hash: Hash(input.u128()?),
                    body: if self.parts.is_empty() {
                        packet.slice_ref(slice)
                    } else {
                        self.parts.extend_from_slice(slice);
                        std::mem::take(&mut self.parts).into()
                    },
                }),
                tag => return Err(DecodeError::Unknown { what: "frame", tag }),
            }
        }
        Ok(records)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chain(sizes: &[usize]) -> Vec<Record> {
        let mut tip = Tip::default();
        let record = |&size: &usize| {
            let body = Vec::from_iter((0..size).map(|index| (index % 251) as u8));
            let record = Record::after(tip, Some(Epoch(0)), Timestamp(-1), body.into());
            tip = record.tip();
            record
        };
        sizes.iter().map(record).collect()
    }

    #[test]
    fn records_of_any_size_come_back_from_bounded_packets() {
        let records = chain(&[
            0,
            1,
            Bound::FrameBodyBytes.get(),
            Bound::FrameBodyBytes.get() + 1,
            9,
            3 << 20,
            5,
        ]);
        let mut packer = Packer::new(&records);
        let mut unpacker = Unpacker::default();
        let mut unpacked = Vec::new();
        while !packer.is_done() {
            let mut packet = Vec::new();
            packer.pack(&mut packet);
            assert!(packet.len() <= PACKET_BYTES_MAX);
            unpacked.extend(unpacker.unpack(&packet.into()).unwrap());
        }
        assert!(unpacked == records);
    }

    #[test]
    fn the_hash_covers_every_field_and_the_record_before() {
        let [first, second] = chain(&[3, 3]).try_into().unwrap();
        assert!(second.follows(first.tip()));
        assert!(!second.follows(Tip { hash: Hash(1), ..first.tip() }));
        for changed in [
            Record { epoch: None, ..second.clone() },
            Record { time: Timestamp(0), ..second.clone() },
            Record { body: Bytes::from_static(b"abc"), ..second.clone() },
        ] {
            assert!(!changed.follows(first.tip()));
        }
    }
}
