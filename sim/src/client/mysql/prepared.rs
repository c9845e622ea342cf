//! Prepared statements, used as a driver with a statement cache uses them.
//!
//! A statement's strings and whole numbers become parameters, so statements that differ only in
//! those share one handle. No handle is ever closed: each must go on working for as long as its
//! connection does, whatever happens to the schema or to the node meanwhile.

use std::collections::BTreeMap;

use mysql_common::packets::ComStmtExecuteRequestBuilder;
use mysql_common::proto::MySerialize;
use mysql_common::value::Value;

use super::channel::{Channel, Fields};
use crate::client::ClientError;
use crate::sql_tokens::{Token, tokens};

const COM_STMT_PREPARE: u8 = 0x16;

/// A statement with a `?` for each of its values.
#[derive(Debug, PartialEq)]
pub(super) struct Parameterized {
    template: String,
    values: Vec<Value>,
}

impl Parameterized {
    /// `None` for a statement that neither reads nor writes rows, and so takes no parameters.
    pub fn of(sql: &str) -> Option<Parameterized> {
        let mut tokens = tokens(sql);
        let (mut previous, mut previous_span) = tokens.next()?;
        if !previous.is_one_of(&["SELECT", "INSERT", "UPDATE", "DELETE", "REPLACE"]) {
            return None;
        }
        let mut template = String::new();
        let mut values = Vec::new();
        let mut copied = 0;
        for (token, span) in tokens {
            // The string in `x'00ff'` is no value by itself, nor is the number in `ORDER BY 1`.
            let has_prefix = matches!(previous, Token::Word(_)) && previous_span.end == span.start;
            let value = match &token {
                Token::Text(text) if !has_prefix => Some(Value::from(text)),
                Token::Word(word) if !previous.is("BY") => word.parse().ok().map(Value::Int),
                _ => None,
            };
            if let Some(value) = value {
                template.extend([&sql[copied..span.start], "?"]);
                values.push(value);
                copied = span.end;
            }
            previous = token;
            previous_span = span;
        }
        Some(Parameterized { template: template + &sql[copied..], values })
    }
}

/// The statements that one connection has prepared.
#[derive(Default)]
pub(super) struct PreparedStatements {
    /// The connection's last `USE` statement. A prepared statement stays bound to the database that it was
    /// prepared in.
    last_use: String,
    /// Each handle, by the `USE` that was in force and by the template.
    handles: BTreeMap<(String, String), u32>,
}

impl PreparedStatements {
    /// Takes note of a statement that has succeeded on the connection, in case it is a `USE`.
    pub fn follow(&mut self, sql: &str) {
        if tokens(sql).next().is_some_and(|(verb, _)| verb.is("USE")) {
            sql.clone_into(&mut self.last_use);
        }
    }

    /// Sends the command to execute a statement, which is first prepared if it is new.
    pub async fn execute(
        &mut self,
        channel: &mut Channel<'_>,
        Parameterized { template, values }: Parameterized,
    ) -> Result<(), ClientError> {
        let key = (self.last_use.clone(), template);
        let handle = match self.handles.get(&key) {
            Some(handle) => *handle,
            None => prepare(channel, &key.1).await?,
        };
        self.handles.insert(key, handle);
        let (request, _is_long) = ComStmtExecuteRequestBuilder::new(handle).build(&values);
        let mut command = Vec::new();
        request.serialize(&mut command);
        channel.command(&command).await
    }
}

async fn prepare(channel: &mut Channel<'_>, template: &str) -> Result<u32, ClientError> {
    channel.command(&[&[COM_STMT_PREPARE], template.as_bytes()].concat()).await?;
    let packet = channel.receive().await?;
    let mut fields = Fields(&packet);
    let _status = fields.bytes(1)?;
    let handle = fields.fixed(4)? as u32;
    // The server describes the parameters and the columns next. Each list that is not empty is followed by
    // an end packet.
    for count in [fields.fixed(2)?, fields.fixed(2)?].into_iter().filter(|count| *count > 0) {
        for _ in 0..=count {
            channel.receive().await?;
        }
    }
    Ok(handle)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_strings_and_whole_numbers_become_parameters() {
        let sql = "SELECT t1.a, 12 / 7.0, x'00ff', 'it''s \\\\ é' FROM `t 1` ORDER BY 1";
        let template = "SELECT t1.a, ? / 7.0, x'00ff', ? FROM `t 1` ORDER BY 1".to_owned();
        let values = vec![Value::Int(12), "it's \\ é".into()];
        assert_eq!(Parameterized::of(sql), Some(Parameterized { template, values }));
        assert_eq!(Parameterized::of("CREATE TABLE t (a CHAR(3))"), None);
    }
}
