//! How a command fails, and what that means for its connection.

use std::io;

use super::wire::ReadError;
use crate::sql::{Code, MAX_PACKET_BYTES, SqlError};

/// Why a command got no ordinary reply.
pub(super) enum Failure {
    /// The client is told, and may go on.
    Refused(SqlError),
    /// The client is told, and cut off.
    Fatal(SqlError),
    Ended(io::Error),
}

impl From<SqlError> for Failure {
    fn from(error: SqlError) -> Failure {
        Failure::Refused(error)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Failure {
        Failure::Ended(error)
    }
}

pub(super) fn read_failure(error: ReadError) -> Failure {
    match error {
        ReadError::TooLarge => Failure::Fatal(Code::PacketTooLarge.error(format!(
            "Got a packet bigger than 'max_allowed_packet' bytes ({MAX_PACKET_BYTES})"
        ))),
        ReadError::Closed => Failure::Ended(io::ErrorKind::UnexpectedEof.into()),
        ReadError::Io(error) => Failure::Ended(error),
    }
}
