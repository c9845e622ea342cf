//! The body of a record, which describes the change. A body contains no log position, so it means the same
//! in any log.

use bytes::Bytes;

use super::codec::{DecodeError, Input, put_counted};
use super::{Changes, Generation, Level, NodeId};

const TERM: u8 = 1;
const SETTING: u8 = 2;
const CREATE_DATABASE: u8 = 3;
const DROP_DATABASE: u8 = 4;
const TRANSACTION: u8 = 5;
const PAGES: u8 = 6;
const REPLACE_DATABASE: u8 = 7;
const REMARKS: u8 = 8;

/// A decoded body. Decoders ignore bytes after the fields that they know, which leaves later
/// versions room for more.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Body<'a> {
    /// Starts a run of records by one process; see [`super::Lineage`]. The nonce makes the hash
    /// of every term unique.
    Term {
        writer: NodeId,
        nonce: u64,
        level: Level,
        generation: Generation,
    },
    /// Sets a value that belongs to the whole cluster, such as its acknowledgement policy. An
    /// empty value removes it.
    Setting {
        key: &'a str,
        value: &'a str,
    },
    CreateDatabase {
        database: &'a str,
    },
    DropDatabase {
        database: &'a str,
    },
    Transaction {
        database: &'a str,
        changes: Changes<'a>,
    },
    /// Whole pages, from number `first` on, of a database that is staged to replace another.
    Pages {
        database: &'a str,
        first: u32,
        images: &'a [u8],
    },
    /// Replaces `database` with the database that is staged for it. If none is staged, no database has that
    /// name afterwards. The previous database of that name is dropped, or renamed to `keep_as`.
    ReplaceDatabase {
        database: &'a str,
        keep_as: Option<&'a str>,
        remarks: Changes<'a>,
    },
    /// Settings and notes that belong to no database.
    Remarks {
        remarks: Changes<'a>,
    },
}

impl<'a> Body<'a> {
    pub fn decode(bytes: &'a [u8]) -> Result<Body<'a>, DecodeError> {
        let mut input = Input(bytes);
        Ok(match input.u8()? {
            TERM => {
                let writer = NodeId(input.u64()?);
                let nonce = input.u64()?;
                // A term record written at format level 1 ends here, without a level or a generation.
                let (level, generation) = match input.0 {
                    [] => Default::default(),
                    _ => (Level(input.u8()?), Generation(input.u32()?)),
                };
                Body::Term { writer, nonce, level, generation }
            }
            SETTING => Body::Setting { key: input.text()?, value: input.text()? },
            CREATE_DATABASE => Body::CreateDatabase { database: input.text()? },
            DROP_DATABASE => Body::DropDatabase { database: input.text()? },
            TRANSACTION => {
                Body::Transaction { database: input.text()?, changes: Changes::new(input.0) }
            }
            PAGES => Body::Pages {
                database: input.text()?,
                first: input.u32()?,
                images: input.counted()?,
            },
            REPLACE_DATABASE => Body::ReplaceDatabase {
                database: input.text()?,
                keep_as: Some(input.text()?).filter(|name| !name.is_empty()),
                remarks: Changes::new(input.0),
            },
            REMARKS => Body::Remarks { remarks: Changes::new(input.0) },
            tag => return Err(DecodeError::Unknown { what: "record", tag }),
        })
    }

    pub fn encode(&self) -> Bytes {
        let mut output = Vec::new();
        self.encode_into(&mut output);
        output.into()
    }

    /// A transaction's changes come last, so more of them can be appended afterwards.
    pub fn encode_into(&self, output: &mut Vec<u8>) {
        let mut put = |tag: u8, name: &str| {
            output.push(tag);
            put_counted(output, name.as_bytes());
        };
        match *self {
            Body::Term { writer, nonce, level, generation } => {
                output.push(TERM);
                output.extend_from_slice(&writer.0.to_le_bytes());
                output.extend_from_slice(&nonce.to_le_bytes());
                output.push(level.0);
                output.extend_from_slice(&generation.0.to_le_bytes());
            }
            Body::Setting { key, value } => {
                put(SETTING, key);
                put_counted(output, value.as_bytes());
            }
            Body::CreateDatabase { database } => put(CREATE_DATABASE, database),
            Body::DropDatabase { database } => put(DROP_DATABASE, database),
            Body::Transaction { database, changes } => {
                put(TRANSACTION, database);
                output.extend_from_slice(changes.as_bytes());
            }
            Body::Remarks { remarks } => {
                output.push(REMARKS);
                output.extend_from_slice(remarks.as_bytes());
            }
            Body::Pages { database, first, images } => {
                put(PAGES, database);
                output.extend_from_slice(&first.to_le_bytes());
                put_counted(output, images);
            }
            Body::ReplaceDatabase { database, keep_as, remarks } => {
                put(REPLACE_DATABASE, database);
                put_counted(output, keep_as.unwrap_or_default().as_bytes());
                output.extend_from_slice(remarks.as_bytes());
            }
        }
    }
}
