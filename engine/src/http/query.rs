//! `/query`: runs InfluxQL, or this server's SQL.

use std::sync::Arc;

use hyper::StatusCode;
use hyper::header::CONTENT_TYPE;

use super::exchange::{Exchange, HttpError, HttpResult, Payload, form_value, typed};
use super::results::Results;
use crate::sql::{Code, Language, Outcome, Script, Session, SqlError, scratch_failed};

const FORM_BYTES_MAX: usize = 1 << 20;
/// The rows in each document of a chunked answer, unless the request gives `chunk_size`.
const CHUNK_ROWS: usize = 10_000;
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
    let chunk_rows = parameter("chunked").filter(|it| it == "true").map(|_| {
        parameter("chunk_size")
            .and_then(|it| it.parse().ok())
            .filter(|it| *it > 0)
            .unwrap_or(CHUNK_ROWS)
    });
    let mut results = Results::new(epoch.transpose().map_err(HttpError::bad)?, chunk_rows);
    let named = |name| parameter(name).filter(|it| !it.is_empty());
    let is_influxql = match named("language").as_deref() {
        None | Some("influxql") => true,
        Some("sql") if named("rp").is_some() => {
            return Err(HttpError::bad("rp works only in InfluxQL; in SQL, test the column _rp"));
        }
        Some("sql") => false,
        Some(_) => return Err(HttpError::bad("language must be influxql or sql")),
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
    let language =
        if is_influxql { Language::Influxql { policy: named("rp") } } else { Language::Sql };
    session.speak_influx(named("db"), language);
    // As in InfluxDB, no statement runs unless all of them parse.
    if is_influxql && let Err(error) = session.check_syntax(text.as_bytes()) {
        let message = with_hint(&session, &text, &error);
        return Err(HttpError::bad(format!("error parsing query: {message}")));
    }
    session.show_activity(text.as_bytes());
    let mut status = StatusCode::OK;
    for statement_id in 0.. {
        results.begin_statement(statement_id);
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
            Ok(Outcome::Rows(rows)) if rows.count > 0 => {
                if rows.size_bytes() >= LARGE_RESULT_BYTES {
                    exchange.server.host.tasks.step_aside();
                }
                let pushed = results.push_rows(rows);
                pushed.and_then(|()| results.json.spill_in_pieces(&space).map_err(scratch_failed))
            }
            outcome => outcome.map(drop),
        };
        if let Err(error @ SqlError { code, message }) = &ran {
            status = match code {
                Code::Syntax if statement_id == 0 && !is_influxql => {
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
            results.fail(&if is_influxql {
                with_hint(&session, &text, error)
            } else {
                message.clone()
            });
        }
        if ran.is_err() || !script.has_more() {
            break;
        }
    }
    Ok(typed(status, "application/json", Payload(results.finish())))
}

/// The message of an error in InfluxQL, with advice if the client may have meant SQL.
fn with_hint(session: &Session, text: &str, SqlError { code, message }: &SqlError) -> String {
    match matches!(code, Code::Syntax | Code::Unsupported) && session.parses_as_sql(text.as_bytes())
    {
        true => format!(
            "{message}; /query reads InfluxQL, so if this is SQL, add language=sql to the request"
        ),
        false => message.clone(),
    }
}

/// Whether a request whose last statement gave `last` relies on a transaction that would have to outlast the
/// request. A transaction that has only read may simply end with the request.
fn leaves_transaction(session: &Session, last: &Outcome, had_autocommit: bool) -> bool {
    let status = session.status();
    let has_begun = status.in_transaction || (had_autocommit && !status.autocommit);
    session.has_uncommitted_writes() || (has_begun && !matches!(last, Outcome::Rows(_)))
}
