//! Writes the results of `/query` in InfluxDB 1.x's JSON.

use std::collections::BTreeMap;

use jiff::Timestamp;
use jiff::tz::{Offset, TimeZone};
use serde::Serialize;

use crate::log;
use crate::series::line_protocol::Precision;
use crate::sql::{Code, DataType, Rows, SqlError, Value};
use crate::store::{Spool, value_to_json};

/// The limit on an answer, which is needed because a statement's result is assembled in memory.
const ANSWER_BYTES_MAX: usize = 32 << 20;

fn too_long() -> SqlError {
    let mebibytes = ANSWER_BYTES_MAX >> 20;
    Code::Other
        .error(format!("the answer exceeds {mebibytes} MiB; add a LIMIT, or use a MySQL client"))
}

pub(super) struct Results {
    pub json: Spool,
    /// The unit in which times are shown. With `None`, they are shown in RFC 3339 form.
    epoch: Option<Precision>,
    /// For `chunked`: the most rows in one document. Each statement and each series then starts a new one.
    chunk_rows: Option<usize>,
    statement_id: usize,
    /// Where the result of the present statement starts in the spool's tail, after its id.
    start: usize,
}

impl Results {
    pub fn new(epoch: Option<Precision>, chunk_rows: Option<usize>) -> Results {
        Results { json: Vec::new().into(), epoch, chunk_rows, statement_id: 0, start: 0 }
    }

    pub fn begin_statement(&mut self, statement_id: usize) {
        self.statement_id = statement_id;
        self.push(match (statement_id, self.chunk_rows) {
            (0, _) => "{\"results\":[",
            (_, None) => "},",
            (_, Some(_)) => "}]}\n{\"results\":[",
        });
        self.push(format!("{{\"statement_id\":{statement_id}"));
        self.start = self.json.tail.len();
    }

    /// Puts an error in the place of what the present statement has shown.
    pub fn fail(&mut self, message: &str) {
        self.json.tail.truncate(self.start);
        self.push(",\"error\":");
        self.push_json(message);
    }

    pub fn finish(mut self) -> Spool {
        self.push("}]}\n");
        self.json
    }

    fn push(&mut self, json: impl AsRef<[u8]>) {
        self.json.tail.extend_from_slice(json.as_ref());
    }

    fn push_json(&mut self, value: &(impl Serialize + ?Sized)) {
        serde_json::to_writer(&mut self.json.tail, value).expect("its keys are strings");
    }

    /// Cuts the rows into series. There must be at least one row.
    pub fn push_rows(&mut self, mut rows: Rows) -> Result<(), SqlError> {
        if rows.seen.iter().any(|seen| seen.longest_bytes > ANSWER_BYTES_MAX) {
            return Err(too_long());
        }
        let layout = rows.layout.take();
        let key_count = layout.as_ref().map_or(0, |it| 1 + it.tags.len());
        let zone = layout.as_ref().and_then(|it| it.zone.as_ref());
        let columns = rows.columns.clone();
        let types = rows.seen.iter().zip(&*columns).map(|(seen, column)| match layout {
            Some(_) => column.data_type.clone(),
            None => seen.data_type(&column.data_type),
        });
        let types = Vec::from_iter(types.skip(key_count));
        let names = Vec::from_iter(columns[key_count..].iter().map(|it| &*it.name));
        let is_time = |index: usize| {
            layout.as_ref().map_or(names[index] == "time", |it| it.has_time && index == 0)
        };
        let mut series: Option<Vec<Value>> = None;
        let mut count = 0;
        while let Some(chunk) = rows.next_chunk()? {
            for row in Vec::from_iter(chunk.values()).chunks(columns.len()) {
                let (keys, values) = row.split_at(key_count);
                let is_same = series.as_deref() == Some(keys);
                if is_same && self.chunk_rows != Some(count) {
                    self.push(",");
                } else {
                    self.separate_series(series.is_some(), is_same);
                    let mut texts = keys.iter().map(|it| it.text().unwrap_or_default());
                    let name = texts.next().or(rows.table.as_deref().map(Into::into));
                    let tags = layout.iter().flat_map(|it| &it.tags).zip(texts);
                    self.push_heading(
                        &name.unwrap_or_default(),
                        &tags.collect::<BTreeMap<_, _>>(),
                        &names,
                    );
                    series = Some(keys.iter().map(|it| it.clone().into_owned()).collect());
                    count = 0;
                }
                count += 1;
                for (index, (value, data_type)) in values.iter().zip(&types).enumerate() {
                    self.push(if index == 0 { "[" } else { "," });
                    match data_type.for_client(value.borrowed()) {
                        Value::Integer(time) if is_time(index) => self.push_time(time, zone),
                        value => self.push_value(data_type, value)?,
                    }
                }
                self.push("]");
                if self.json.size_bytes() > ANSWER_BYTES_MAX as u64 {
                    return Err(too_long());
                }
            }
        }
        self.push("]}]");
        Ok(())
    }

    /// Ends the series before, if there is one, and opens the next. That may go on with the same one.
    fn separate_series(&mut self, has_previous: bool, goes_on: bool) {
        if has_previous {
            self.push(if goes_on { "],\"partial\":true}" } else { "]}" });
            if self.chunk_rows.is_none() {
                return self.push(",{");
            }
            self.push("],\"partial\":true}]}\n");
            self.push(format!("{{\"results\":[{{\"statement_id\":{}", self.statement_id));
        }
        self.push(",\"series\":[{");
    }

    fn push_heading(
        &mut self,
        name: &str,
        tags: &BTreeMap<&String, impl Serialize>,
        columns: &[&str],
    ) {
        if !name.is_empty() {
            self.push("\"name\":");
            self.push_json(name);
            self.push(",");
        }
        if !tags.is_empty() {
            self.push("\"tags\":");
            self.push_json(tags);
            self.push(",");
        }
        self.push("\"columns\":");
        self.push_json(columns);
        self.push(",\"values\":[");
    }

    fn push_time(&mut self, time: i64, zone: Option<&TimeZone>) {
        if let Some(unit) = self.epoch {
            return self.push_json(&(time / unit.nanoseconds));
        }
        let time = Timestamp::from_nanosecond(time.into()).expect("64 bits span 584 years");
        self.push(match zone.map(|it| it.to_offset(time)).filter(|it| *it != Offset::UTC) {
            Some(offset) => format!("\"{}\"", time.display_with_offset(offset)),
            None => format!("\"{time}\""),
        });
    }

    fn push_value(&mut self, data_type: &DataType, value: Value) -> Result<(), SqlError> {
        match value {
            Value::Null => self.push("null"),
            Value::Integer(truth @ (0 | 1)) if *data_type == DataType::Boolean => {
                self.push_json(&(truth == 1))
            }
            Value::Integer(number) => self.push_json(&number),
            Value::Real(number) if number.is_infinite() => {
                return Err(Code::BadValue.error("a result is infinite, which JSON cannot show"));
            }
            // InfluxDB writes a whole float without a point, and its shell shows numbers as they are written.
            Value::Real(number)
                if *data_type == DataType::Any
                    && (number == 0.0 || (1e-6..1e21).contains(&number.abs())) =>
            {
                self.push(number.to_string())
            }
            Value::Real(number) => self.push_json(&number),
            Value::Decimal(digits) => self.push(&*digits),
            Value::Text(text) => self.push_json(&*text),
            Value::Blob(bytes) => self.push_json(&value_to_json(log::SqliteValue::Blob(&bytes))),
        }
        Ok(())
    }
}
