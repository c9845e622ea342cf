//! The layout of a segment file, and the scan that reads one. `docs/storage.md` has the bytes.
//!
//! A segment is a header and then groups. A group is one packet of frames behind a header that
//! says how far the log was known to be synced when the group was written.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;

use super::codec::{DecodeError, Input, checksum};
use super::record::PACKET_BYTES_MAX;
use super::{Doing, FileError, Hash, Packer, Position, Record, Tip, Unpacker};
use crate::host::{Disk, File, OpenMode};
use crate::marks::Mark;

const MAGIC: &[u8; 8] = b"UNDSTLOG";
const VERSION: u32 = 1;
pub(super) const HEADER_BYTES: u64 = 48;
pub(super) const GROUP_HEADER_BYTES: usize = 28;

/// The file of the segment whose first record is at `first`.
pub(super) fn path(directory: &Path, first: Position) -> PathBuf {
    directory.join(format!("{:020}.log", first.0))
}

/// The first positions of the segments in `directory`, in order.
pub(super) fn list(disk: &dyn Disk, directory: &Path) -> Result<Vec<Position>, FileError> {
    let names = disk.list(directory).doing("list", directory)?;
    let first = |name: &String| name.strip_suffix(".log")?.parse().ok().map(Position);
    Ok(names.iter().filter_map(first).collect())
}

/// The bytes with which the segment after `previous` begins.
pub(super) fn header(previous: Tip, salt: u64) -> Vec<u8> {
    let mut header = MAGIC.to_vec();
    header.extend_from_slice(&VERSION.to_le_bytes());
    header.extend_from_slice(&salt.to_le_bytes());
    header.extend_from_slice(&previous.position.0.to_le_bytes());
    header.extend_from_slice(&previous.hash.0.to_le_bytes());
    header.extend_from_slice(&checksum(&header).to_le_bytes());
    header
}

/// Appends a group with the next packet of `packer` to `output`.
pub(super) fn put_group(output: &mut Vec<u8>, salt: u64, synced: Position, packer: &mut Packer) {
    let start = output.len();
    output.resize(start + GROUP_HEADER_BYTES, 0);
    packer.pack(output);
    let (header, packet) = output[start..].split_at_mut(GROUP_HEADER_BYTES);
    header.copy_from_slice(&GroupHeader::encode(salt, synced, packet));
}

/// An open segment file.
pub(super) struct Segment {
    pub path: PathBuf,
    pub file: Arc<dyn File>,
    /// A random number that is repeated in each group header, so that a client's blob cannot be mistaken
    /// for a group header.
    pub salt: u64,
    /// The record before this segment's first.
    pub previous: Tip,
}

impl Segment {
    /// Creates the file whole or not at all, so a header is never torn.
    pub fn create(
        disk: &(dyn Disk + 'static),
        directory: &Path,
        previous: Tip,
        salt: u64,
    ) -> Result<Segment, FileError> {
        let path = path(directory, previous.position.next());
        disk.replace(&path, &header(previous, salt)).doing("create", &path)?;
        let file = disk.open(&path, OpenMode::Write).doing("open", &path)?;
        Ok(Segment { path, file, salt, previous })
    }

    pub fn open(
        disk: &dyn Disk,
        directory: &Path,
        first: Position,
        mode: OpenMode,
    ) -> Result<Segment, FileError> {
        let path = path(directory, first);
        let file = disk.open(&path, mode).doing("open", &path)?;
        let mut header = [0; HEADER_BYTES as usize];
        file.read_at(&mut header, 0).doing("read", &path)?;
        let decode = || {
            let mut input = checked(&header)?;
            let magic = input.array()?;
            let version = input.u32()?;
            let salt = input.u64()?;
            let previous = Tip { position: Position(input.u64()?), hash: Hash(input.u128()?) };
            Ok::<_, DecodeError>((magic, version, salt, previous))
        };
        match decode() {
            Ok((_, found, ..)) if found > VERSION => {
                Err(FileError::FromTheFuture { path, found, known: VERSION })
            }
            Ok((magic, _, salt, previous))
                if &magic == MAGIC && previous.position.next() == first =>
            {
                Ok(Segment { path, file, salt, previous })
            }
            _ => Err(damage(&path, "its header is not valid")),
        }
    }
}

pub(super) fn damage(path: &Path, detail: impl std::fmt::Display) -> FileError {
    Mark::LogDamageFound.hit();
    FileError::damaged(path, detail)
}

/// The bytes before a trailing checksum, if it matches.
fn checked(bytes: &[u8]) -> Result<Input<'_>, DecodeError> {
    match bytes.split_last_chunk() {
        Some((covered, sum)) if checksum(covered) == u32::from_le_bytes(*sum) => Ok(Input(covered)),
        _ => Err(DecodeError::Invalid("a wrong checksum")),
    }
}

pub(super) struct GroupHeader {
    /// Every record up to here had been synced before this group was written.
    pub synced: Position,
    packet_bytes: u32,
    packet_checksum: u32,
}

impl GroupHeader {
    pub fn encode(salt: u64, synced: Position, packet: &[u8]) -> [u8; GROUP_HEADER_BYTES] {
        let mut header = [0; GROUP_HEADER_BYTES];
        header[..8].copy_from_slice(&salt.to_le_bytes());
        header[8..16].copy_from_slice(&synced.0.to_le_bytes());
        header[16..20].copy_from_slice(&(packet.len() as u32).to_le_bytes());
        header[20..24].copy_from_slice(&checksum(packet).to_le_bytes());
        let sum = checksum(&header[..24]);
        header[24..].copy_from_slice(&sum.to_le_bytes());
        header
    }

    pub fn decode(salt: u64, bytes: &[u8]) -> Option<GroupHeader> {
        if !bytes.starts_with(&salt.to_le_bytes()) {
            return None;
        }
        let mut input = checked(bytes.get(..GROUP_HEADER_BYTES)?).ok()?;
        input.take(8).ok()?;
        let header = GroupHeader {
            synced: Position(input.u64().ok()?),
            packet_bytes: input.u32().ok()?,
            packet_checksum: input.u32().ok()?,
        };
        (header.packet_bytes as usize <= PACKET_BYTES_MAX).then_some(header)
    }
}

/// Reads a segment's records in order, checking each checksum and each link of the chain.
pub(super) struct Scan {
    pub segment: Segment,
    /// The last record returned.
    pub tip: Tip,
    /// Where the next group starts.
    pub offset: u64,
    /// The `synced` of the last group read.
    pub synced: Position,
    unpacker: Unpacker,
}

impl Scan {
    pub fn new(segment: Segment) -> Scan {
        let tip = segment.previous;
        let unpacker = Unpacker::default();
        Scan { segment, tip, offset: HEADER_BYTES, synced: tip.position, unpacker }
    }

    /// Whether the groups read so far hold only whole records.
    pub fn is_between_records(&self) -> bool {
        self.unpacker.is_between_records()
    }

    /// The records that the next group completes, or `None` where no valid group follows.
    pub fn next_group(&mut self) -> Result<Option<Vec<Record>>, FileError> {
        let Some(header) = self.read(self.offset, GROUP_HEADER_BYTES)? else { return Ok(None) };
        let Some(header) = GroupHeader::decode(self.segment.salt, &header) else { return Ok(None) };
        let start = self.offset + GROUP_HEADER_BYTES as u64;
        let packet = self.read(start, header.packet_bytes as usize)?;
        let Some(packet) = packet.filter(|packet| checksum(packet) == header.packet_checksum)
        else {
            return Ok(None);
        };
        // A torn write cannot leave a correct checksum, so any error from here on means damage.
        let records = self.unpacker.unpack(&packet).map_err(|error| self.damage_here(error))?;
        let mut tip = self.tip;
        for record in &records {
            if !record.follows(tip) {
                return Err(self.damage_here("the chain of hashes is broken"));
            }
            tip = record.tip();
        }
        self.tip = tip;
        self.synced = header.synced;
        self.offset = start + packet.len() as u64;
        Ok(Some(records))
    }

    pub fn damage_here(&self, detail: impl std::fmt::Display) -> FileError {
        let position = self.tip.position;
        let offset = self.offset;
        damage(&self.segment.path, format!("after position {position}, at byte {offset}, {detail}"))
    }

    fn read(&self, offset: u64, length: usize) -> Result<Option<Bytes>, FileError> {
        let mut bytes = vec![0; length];
        match self.segment.file.read_at(&mut bytes, offset) {
            Err(error) if error.kind() == std::io::ErrorKind::UnexpectedEof => Ok(None),
            result => result.doing("read", &self.segment.path).map(|()| Some(bytes.into())),
        }
    }
}
