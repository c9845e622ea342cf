//! `/query`: this server's SQL, answered in InfluxDB 1.x's shapes.

use std::sync::Arc;

use hyper::StatusCode;
use hyper::header::CONTENT_TYPE;
use serde::Serialize;

use super::exchange::{Exchange, HttpError, HttpResult, Payload, form_value, typed};
use crate::host::Host;
use crate::log;
use crate::series::line_protocol::Precision;
use crate::sql::{Code, DataType, Outcome, Rows, Script, Session, SqlError, Value, scratch_failed};
use crate::store::{Spool, value_to_json};

const FORM_BYTES_MAX: usize = 1 << 20;
/// The limit on an answer, which is needed because a statement's result is assembled in memory.
const ANSWER_BYTES_MAX: usize = 32 << 20;
/// Encoding a result of this size takes long enough to hold up other tasks.
const LARGE_RESULT_BYTES: u64 = 256 << 10;
const LEFT_OPEN: &str = "the request ends inside a transaction, which was rolled back: a \
                         transaction cannot outlast its request, so end it with COMMIT";

pub(super) async fn query(mut exchange: Exchange<'_>) -> HttpResult {
    let login = exchange.log_in().await?;
    let is_multipart =
        exchange.header(CONTENT_TYPE.as_str()).is_some_and(|kind| kind.starts_with("multipart/"));
    let form = exchange.body(FORM_BYTES_MAX).await?;
    let parameter = |name| form_value(&form.bytes, name).or_else(|| exchange.parameter(name));
    let missing = if is_multipart {
        "send q in the URL or in a URL-encoded form"
    } else {
        "missing required parameter \"q\""
    };
    let text =
        parameter("q").filter(|text| !text.trim().is_empty()).ok_or(HttpError::bad(missing))?;
    let epoch = parameter("epoch").filter(|epoch| epoch != "rfc3339").map(|epoch| epoch.parse());
    let mut results = Results {
        json: b"{\"results\":[".to_vec().into(),
        epoch: epoch.transpose().map_err(HttpError::bad)?,
    };

    let engine = exchange.server.engine.clone();
    let client = Arc::new(engine.replication.clients.register());
    let clients = engine.replication.clients.clone();
    let id = client.id();
    let _watch = exchange.hang_up_check.watch(&exchange.server.host, move || {
        clients.kill_connection(id);
    });
    let space = engine.store.reader_space().clone();
    let mut session = Session::new(engine, client, login, false);
    let mut script = Script::new(text.as_bytes(), true);
    session.speak_influx(parameter("db"));
    session.show_activity(text.as_bytes());
    let mut status = StatusCode::OK;
    for statement_id in 0.. {
        results.push(format!(
            "{}{{\"statement_id\":{statement_id}",
            if statement_id > 0 { "," } else { "" }
        ));
        let start = results.json.tail.len();
        let was_writing = session.has_uncommitted_writes();
        let had_autocommit = session.status().autocommit;
        let outcome = session.run(&mut script).await;
        let is_left_open = !script.has_more()
            && outcome
                .as_ref()
                .is_ok_and(|last| leaves_transaction(&session, last, had_autocommit));
        let ran = match outcome {
            _ if is_left_open => Err(Code::InTransaction.error(LEFT_OPEN)),
            Err(SqlError { code, message }) if was_writing && session.status().in_transaction => {
                Err(code.error(format!("{message}; the transaction was rolled back")))
            }
            Ok(Outcome::Rows(rows)) if rows.count > 0 => results
                .push_series(&exchange.server.host, rows)
                .and_then(|()| results.json.spill_in_pieces(&space).map_err(scratch_failed)),
            outcome => outcome.map(drop),
        };
        if let Err(SqlError { code, message }) = &ran {
            status = match code {
                Code::Syntax if statement_id == 0 => {
                    return Err(HttpError::bad(format!("error parsing query: {message}")));
                }
                Code::DatabaseDenied | Code::TableDenied | Code::RightNeeded
                    if statement_id == 0 =>
                {
                    return Err(HttpError::new(StatusCode::FORBIDDEN, message));
                }
                Code::InTransaction if is_left_open => StatusCode::BAD_REQUEST,
                Code::OutcomeUnknown => StatusCode::GATEWAY_TIMEOUT,
                _ => StatusCode::OK,
            };
            results.json.tail.truncate(start);
            results.push(",\"error\":");
            results.push_json(message);
        }
        results.push("}");
        if ran.is_err() || !script.has_more() {
            break;
        }
    }
    results.push("]}\n");
    Ok(typed(status, "application/json", Payload(results.json)))
}

/// Whether a request whose last statement gave `last` relies on a transaction that would have to outlast the
/// request. A transaction that has only read may simply end with the request.
fn leaves_transaction(session: &Session, last: &Outcome, had_autocommit: bool) -> bool {
    let status = session.status();
    let has_begun = status.in_transaction || (had_autocommit && !status.autocommit);
    session.has_uncommitted_writes() || (has_begun && !matches!(last, Outcome::Rows(_)))
}

fn too_long() -> SqlError {
    let mebibytes = ANSWER_BYTES_MAX >> 20;
    Code::Other
        .error(format!("the answer exceeds {mebibytes} MiB; add a LIMIT, or use a MySQL client"))
}

struct Results {
    json: Spool,
    /// The unit in which the `time` column is shown. With `None`, times are shown in RFC 3339 form.
    epoch: Option<Precision>,
}

impl Results {
    fn push(&mut self, json: impl AsRef<[u8]>) {
        self.json.tail.extend_from_slice(json.as_ref());
    }

    fn push_json(&mut self, value: &(impl Serialize + ?Sized)) {
        serde_json::to_writer(&mut self.json.tail, value).expect("it has no map");
    }

    fn push_series(&mut self, host: &Host, mut rows: Rows) -> Result<(), SqlError> {
        if rows.seen.iter().any(|seen| seen.longest_bytes > ANSWER_BYTES_MAX) {
            return Err(too_long());
        }
        if rows.size_bytes() >= LARGE_RESULT_BYTES {
            host.tasks.step_aside();
        }
        let columns = rows.columns.clone();
        let types: Vec<_> = rows
            .seen
            .iter()
            .zip(&*columns)
            .map(|(seen, column)| seen.data_type(&column.data_type))
            .collect();
        self.push(",\"series\":[{");
        if let Some(table) = &rows.table {
            self.push("\"name\":");
            self.push_json(table);
            self.push(",");
        }
        self.push("\"columns\":");
        self.push_json(&columns.iter().map(|column| &column.name).collect::<Vec<_>>());
        let mut separator = ",\"values\":[[";
        while let Some(chunk) = rows.next_chunk()? {
            for (value, index) in chunk.values().zip((0..columns.len()).cycle()) {
                self.push(separator);
                self.push_value(&columns[index].name, &types[index], value);
                separator = if index + 1 == columns.len() { "],[" } else { "," };
            }
            if self.json.size_bytes() > ANSWER_BYTES_MAX as u64 {
                return Err(too_long());
            }
        }
        self.push("]]}]");
        Ok(())
    }

    fn push_value(&mut self, name: &str, data_type: &DataType, value: Value) {
        match data_type.for_client(value) {
            Value::Null => self.push("null"),
            Value::Integer(truth @ (0 | 1)) if *data_type == DataType::Boolean => {
                self.push_json(&(truth == 1))
            }
            Value::Integer(time) if name == "time" => match self.epoch {
                Some(unit) => self.push_json(&(time / unit.nanoseconds)),
                None => self.push_json(
                    &jiff::Timestamp::from_nanosecond(time.into())
                        .expect("64 bits span 584 years")
                        .to_string(),
                ),
            },
            Value::Integer(number) => self.push_json(&number),
            Value::Real(number) => self.push_json(&number),
            Value::Decimal(digits) => self.push(&*digits),
            Value::Text(text) => self.push_json(&*text),
            Value::Blob(bytes) => self.push_json(&value_to_json(log::SqliteValue::Blob(&bytes))),
        }
    }
}
