//! A connection's prepared statements. Each command about one starts with its id.

use std::collections::BTreeMap;

use super::parameters::{Parameters, malformed};
use crate::sql::{
    Charset, Code, MAX_PACKET_BYTES, SqlError, Statement, Value, check_room_to_prepare,
};

pub(super) struct Prepared {
    pub text: Vec<u8>,
    pub statement: Statement,
    parameters: Parameters,
    /// Whether long data was dropped for being too large. `COM_STMT_SEND_LONG_DATA` has no reply, so the next
    /// execution reports the error.
    overflowed: bool,
}

impl Prepared {
    fn long_data_bytes(&self) -> usize {
        self.parameters.long_data.values().map(Vec::len).sum()
    }
}

#[derive(Default)]
pub(super) struct PreparedStatements {
    all: BTreeMap<u32, Prepared>,
    last_id: u32,
    /// `text_bytes` and `long_data_bytes` are totals for all statements. Each is at most `MAX_PACKET_BYTES`.
    text_bytes: usize,
    long_data_bytes: usize,
}

/// The statement whose id starts `body`, and the rest of `body`.
fn find<'a, 'body>(
    all: &'a mut BTreeMap<u32, Prepared>,
    body: &'body [u8],
) -> Result<(&'a mut Prepared, &'body [u8]), SqlError> {
    let (&id, rest) = body.split_first_chunk().ok_or_else(malformed)?;
    let id = u32::from_le_bytes(id);
    let unknown =
        || Code::UnknownStatement.error(format!("Unknown prepared statement handler ({id})"));
    Ok((all.get_mut(&id).ok_or_else(unknown)?, rest))
}

impl PreparedStatements {
    pub fn add(&mut self, text: &[u8], statement: Statement) -> Result<u32, SqlError> {
        check_room_to_prepare(self.all.len(), self.text_bytes + text.len())?;
        self.last_id = self.last_id.wrapping_add(1);
        while self.last_id == 0 || self.all.contains_key(&self.last_id) {
            self.last_id = self.last_id.wrapping_add(1);
        }
        self.text_bytes += text.len();
        let text = text.to_vec();
        let parameters = Parameters::default();
        self.all.insert(self.last_id, Prepared { text, statement, parameters, overflowed: false });
        Ok(self.last_id)
    }

    /// The statement to execute, and the values of its parameters.
    pub fn bind<'body>(
        &mut self,
        body: &'body [u8],
        charset: Charset,
    ) -> Result<(&Prepared, Vec<Value<'body>>), SqlError> {
        let (prepared, rest) = find(&mut self.all, body)?;
        self.long_data_bytes -= prepared.long_data_bytes();
        let values = prepared.parameters.decode(rest, prepared.statement.parameters, charset);
        if std::mem::take(&mut prepared.overflowed) {
            let message = "long data for parameters is bigger than 'max_allowed_packet' bytes";
            return Err(Code::PacketTooLarge.error(message));
        }
        Ok((prepared, values?))
    }

    pub fn take_long_data(&mut self, body: &[u8]) {
        if let Ok((prepared, rest)) = find(&mut self.all, body)
            && let Some((&index, bytes)) = rest.split_first_chunk()
        {
            let index = u16::from_le_bytes(index);
            if self.long_data_bytes + bytes.len() > MAX_PACKET_BYTES {
                prepared.overflowed = true;
            } else if usize::from(index) < prepared.statement.parameters {
                self.long_data_bytes += bytes.len();
                prepared.parameters.long_data.entry(index).or_default().extend(bytes);
            }
        }
    }

    pub fn reset(&mut self, body: &[u8]) -> Result<(), SqlError> {
        let (prepared, _) = find(&mut self.all, body)?;
        self.long_data_bytes -= prepared.long_data_bytes();
        prepared.parameters.long_data.clear();
        prepared.overflowed = false;
        Ok(())
    }

    pub fn close(&mut self, body: &[u8]) {
        let id = body.first_chunk().map(|id| u32::from_le_bytes(*id));
        if let Some(prepared) = id.and_then(|id| self.all.remove(&id)) {
            self.text_bytes -= prepared.text.len();
            self.long_data_bytes -= prepared.long_data_bytes();
        }
    }

    /// Closes all statements. Their ids are not used again, so that a stale id cannot run another statement.
    pub fn clear(&mut self) {
        *self = PreparedStatements { last_id: self.last_id, ..PreparedStatements::default() };
    }
}
