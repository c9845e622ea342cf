//! Entries, which the nodes of a mesh exchange. The origin encodes an entry once; every log, hint and session
//! then carries those bytes.

use bytes::Bytes;

use crate::log::{Body, DecodeError, Input, Record, put_counted};
use crate::replication::note_tags::MESH_ENTRY_NOTE;
use crate::series::{Operation, Origin, Stamp};

const VERSION: u8 = 1;
const SERIES: u8 = 1;
const SETTING: u8 = 2;

/// Identifies an entry across the mesh.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Id {
    pub origin: Origin,
    /// Numbers the origin's entries from 1. Zero marks a piece of a full sync, which does not advance
    /// progress.
    pub sequence: u64,
}

#[derive(Clone, Debug)]
pub(super) enum EntryAction {
    Series {
        database: String,
        operation: Operation,
    },
    /// Of two values for one key, the greater wins.
    Setting {
        key: String,
        value: String,
    },
}

#[derive(Clone, Debug)]
pub(super) struct MeshEntry {
    pub id: Id,
    pub stamp: Stamp,
    pub action: EntryAction,
    pub bytes: Bytes,
}

impl Id {
    /// Decodes only the id of an encoded entry.
    pub fn of(entry: &[u8]) -> Result<Id, DecodeError> {
        Id::decode(&mut Input(entry))
    }

    fn decode(input: &mut Input) -> Result<Id, DecodeError> {
        match input.u8()? {
            VERSION => {
                let origin = Origin { node: input.u32()?, incarnation: input.u64()? };
                Ok(Id { origin, sequence: input.u64()? })
            }
            tag => Err(DecodeError::Unknown { what: "mesh entry", tag }),
        }
    }
}

impl MeshEntry {
    /// Encodes a new entry. `stamp` must have been made by the origin in `id`.
    pub fn new(id: Id, stamp: Stamp, action: EntryAction) -> MeshEntry {
        let mut bytes = vec![VERSION];
        bytes.extend_from_slice(&id.origin.node.to_le_bytes());
        for number in [id.origin.incarnation, id.sequence, stamp.clock] {
            bytes.extend_from_slice(&number.to_le_bytes());
        }
        match &action {
            EntryAction::Series { database, operation } => {
                bytes.push(SERIES);
                put_counted(&mut bytes, database.as_bytes());
                operation.encode_into(&mut bytes);
            }
            EntryAction::Setting { key, value } => {
                bytes.push(SETTING);
                put_counted(&mut bytes, key.as_bytes());
                put_counted(&mut bytes, value.as_bytes());
            }
        }
        MeshEntry { id, stamp, action, bytes: bytes.into() }
    }

    pub fn full_sync_piece(stamp: Stamp, action: EntryAction) -> MeshEntry {
        let origin = Origin { node: stamp.node, incarnation: stamp.run.into() };
        MeshEntry::new(Id { origin, sequence: 0 }, stamp, action)
    }

    /// Converts the entry for a peer at the first format level, where an expiry is an ordinary delete.
    pub fn without_policy_version(mut self) -> MeshEntry {
        if let EntryAction::Series { operation, .. } = &mut self.action
            && operation.forget_policy_version()
        {
            return MeshEntry::new(self.id, self.stamp, self.action);
        }
        self
    }

    pub fn decode(bytes: Bytes) -> Result<MeshEntry, DecodeError> {
        let input = &mut Input(&bytes);
        let id = Id::decode(input)?;
        let stamp = id.origin.stamp(input.u64()?);
        let action = match (input.u8()?, input.text()?.to_owned()) {
            (SERIES, database) => EntryAction::Series {
                database,
                operation: Operation::decode(&bytes.slice_ref(input.0))?,
            },
            (SETTING, key) => EntryAction::Setting { key, value: input.text()?.to_owned() },
            (tag, _) => return Err(DecodeError::Unknown { what: "mesh action", tag }),
        };
        Ok(MeshEntry { id, stamp, action, bytes })
    }
}

/// The entries that a record of this node's log carries.
pub(super) fn in_record(record: &Record) -> Result<Vec<(Id, &[u8])>, DecodeError> {
    let (Body::Transaction { changes: remarks, .. } | Body::Remarks { remarks }) =
        Body::decode(&record.body)?
    else {
        return Ok(Vec::new());
    };
    remarks.notes(MESH_ENTRY_NOTE).map(|entry| Ok((Id::of(entry)?, entry))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::Timestamp;
    use crate::series::line_protocol::{Precision, parse};

    #[test]
    fn the_encoding_is_stable_and_no_cut_of_it_panics() {
        let origin = Origin { node: 2, incarnation: 3 };
        let (points, _) = parse(b"m,t=a f=1i 5", Precision::default(), Timestamp(0)).unwrap();
        let action =
            EntryAction::Series { database: "d".into(), operation: Operation::Write(points) };
        let bytes = MeshEntry::new(Id { origin, sequence: 4 }, origin.stamp(9), action).bytes;
        let expected: [&[u8]; 5] = [
            b"\x01\x02\0\0\0\x03\0\0\0\0\0\0\0\x04\0\0\0\0\0\0\0\x09\0\0\0\0\0\0\0",
            b"\x01\x01d\x01\0\x01m",
            &[0; 16],
            b"\x02\0\x01t\x02\x01f",
            b"\x10\x01\x03\x01a\x02\x01\x02\0\x05\0\0\0\0\0\0\0",
        ];
        assert_eq!(bytes, expected.concat());

        let MeshEntry { id, stamp, action, .. } = MeshEntry::decode(bytes.clone()).unwrap();
        assert_eq!(MeshEntry::new(id, stamp, action).bytes, bytes);
        let later = MeshEntry::decode([&[VERSION + 1], &bytes[1..]].concat().into()).unwrap_err();
        assert!(later.to_string().contains("mesh entry of kind 2, which only a newer version"));
        let whole_cuts =
            (0..bytes.len()).filter(|&length| MeshEntry::decode(bytes.slice(..length)).is_ok());
        assert_eq!(whole_cuts.count(), 1, "only the cut before the first measurement is an entry");
    }
}
