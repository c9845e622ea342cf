//! How a command fails, and what that means for its connection.

use std::io;

use super::wire::PacketError;
use crate::sql::{Code, MAX_PACKET_BYTES, SqlError};

/// Why a command got no ordinary reply.
pub(super) enum CommandFailure {
    /// The client gets the error, and the connection stays open.
    Refused(SqlError),
    /// The client gets the error, and the connection is closed.
    Fatal(SqlError),
    Ended(io::Error),
}

impl From<SqlError> for CommandFailure {
    fn from(error: SqlError) -> CommandFailure {
        CommandFailure::Refused(error)
    }
}

impl From<io::Error> for CommandFailure {
    fn from(error: io::Error) -> CommandFailure {
        CommandFailure::Ended(error)
    }
}

pub(super) fn read_failure(error: PacketError) -> CommandFailure {
    match error {
        PacketError::TooLarge => CommandFailure::Fatal(Code::PacketTooLarge.error(format!(
            "Got a packet bigger than 'max_allowed_packet' bytes ({MAX_PACKET_BYTES})"
        ))),
        PacketError::Closed => CommandFailure::Ended(io::ErrorKind::UnexpectedEof.into()),
        PacketError::Io(error) => CommandFailure::Ended(error),
    }
}
