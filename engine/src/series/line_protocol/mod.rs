//! Influx line protocol, as InfluxDB 1.x reads it.
//!
//! One pass turns the text straight into the encoding that is merged, logged and sent. No point is ever built
//! as a separate value, which a third-party parser would have to do.

mod render;
mod scanner;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::collections::{BTreeSet, HashMap};
use std::str::FromStr;

pub(crate) use render::render;
use scanner::{Scanner, WordContext};

use super::metadata::PREFIX;
use super::points::{ColumnKind, POLICY_TAG, PointWriter, Section, SeriesColumn};
use super::{Points, Rejections, Result, SeriesError};
use crate::config::decode_text;
use crate::host::Timestamp;
use crate::log::SqliteValue;

/// SQLite allows 2,000 columns in a table. The rest are left for columns that other nodes add at the same
/// moment.
pub(super) const COLUMNS_MAX: usize = 1000;
const NAME_BYTES_MAX: usize = 255;
const SHOWN_LINE_CHARACTERS: usize = 200;

/// The unit of a timestamp.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Precision {
    pub nanoseconds: i64,
}

impl Default for Precision {
    fn default() -> Precision {
        Precision { nanoseconds: 1 }
    }
}

impl FromStr for Precision {
    type Err = String;

    fn from_str(text: &str) -> Result<Precision, String> {
        let nanoseconds = match text {
            "n" | "ns" => 1,
            "u" | "us" | "µ" => 1_000,
            "ms" => 1_000_000,
            "s" => 1_000_000_000,
            "m" => 60_000_000_000,
            "h" => 3_600_000_000_000,
            _ => return Err(format!("invalid precision \"{text}\" (use n, u, ms, s, m or h)")),
        };
        Ok(Precision { nanoseconds })
    }
}

/// Reads the points of `body`, and names the lines that it cannot read. A line without a timestamp
/// gets `now`.
///
/// Each line is checked by itself. Whether a line conflicts with the others depends on which of them the
/// database accepts, so a section may hold one column name twice, in another case or with another kind.
pub(crate) fn parse(
    body: &[u8],
    precision: Precision,
    now: Timestamp,
) -> Result<(Points, Rejections)> {
    let (text, flaws) = decode(body)?;
    let now = now.0.saturating_mul(1000);
    let mut batch = BatchParser {
        precision,
        now: now - now.rem_euclid(precision.nanoseconds),
        drafts: Vec::new(),
        by_name: HashMap::new(),
        current: 0,
    };
    let mut rejections = Rejections::default();
    let mut scanner = Scanner::new(&text);
    while scanner.find_point() {
        let mut start = scanner.clone();
        let is_sound = |end: &Scanner| flaws.range(start.offset()..end.offset()).next().is_none();
        if let Err(cause) = batch.read_point(&mut scanner, is_sound) {
            let shown = start.rest().chars().take_while(|letter| !matches!(letter, '\r' | '\n'));
            let shown: String = shown.take(SHOWN_LINE_CHARACTERS).collect();
            rejections.add(start.line, format!("unable to parse '{shown}': {cause}"));
            start.skip_point();
            scanner = start;
        }
    }
    let finish = |draft: SectionBuilder| Section { points: draft.writer.finish(), ..draft.section };
    let sections = batch.drafts.into_iter().map(finish).collect();
    Ok((Points { policy: String::new(), sections }, rejections))
}

/// Decodes `body`, with `?` in place of bytes that are not UTF-8. Also returns the offset in the text of the
/// first such `?` in each line.
fn decode(body: &[u8]) -> Result<(Cow<'_, str>, BTreeSet<usize>)> {
    let mut flaws = BTreeSet::new();
    if encoding_rs::Encoding::for_bom(body)
        .is_some_and(|(encoding, _)| encoding != encoding_rs::UTF_8)
    {
        let text = decode_text(body).map_err(|error| SeriesError::Invalid(error.to_string()))?;
        return Ok((text.into(), flaws));
    }
    // UTF-8 does not go through `decode_text`, which would change the line ends inside string values.
    if let Ok(text) = str::from_utf8(body) {
        return Ok((text.into(), flaws));
    }
    let mut text = String::with_capacity(body.len());
    for chunk in body.utf8_chunks() {
        text.push_str(chunk.valid());
        if !chunk.invalid().is_empty() {
            if flaws.is_empty() || chunk.valid().contains(['\r', '\n']) {
                flaws.insert(text.len());
            }
            text.push('?');
        }
    }
    Ok((text.into(), flaws))
}

struct BatchParser {
    precision: Precision,
    now: i64,
    /// One section for each measurement. Each has at least one point, except while its first is being read.
    drafts: Vec<SectionBuilder>,
    by_name: HashMap<String, usize>,
    /// The index in `drafts` of the last line's section, which the next line is likely to share.
    current: usize,
}

#[derive(Default)]
struct SectionBuilder {
    section: Section,
    writer: PointWriter,
    places: HashMap<SeriesColumn, usize>,
    /// The columns of the measurement's last line, in order. Most lines repeat them.
    last_line_columns: Vec<usize>,
    /// For each column, the number of the last line that used it.
    last_lines: Vec<usize>,
}

impl BatchParser {
    /// Reads one point into the batch. After an error, the batch is unchanged. `is_sound` is called at the
    /// end of the point, and says whether the point's text was valid UTF-8.
    fn read_point(
        &mut self,
        scanner: &mut Scanner,
        is_sound: impl Fn(&Scanner) -> bool,
    ) -> Result<(), String> {
        let line = scanner.line;
        self.select_section(&scanner.word(WordContext::Measurement))?;
        let draft = &self.drafts[self.current];
        let columns = draft.section.columns.len();
        let size_bytes = draft.writer.size_bytes();
        let time = self.read_values(scanner).and_then(|time| match is_sound(scanner) {
            true => Ok(time),
            false => Err("it is not UTF-8".to_owned()),
        });
        let draft = &mut self.drafts[self.current];
        match time {
            Ok(time) => {
                draft.writer.end_point(time);
                draft.section.lines.push(line);
            }
            Err(_) if draft.section.lines.is_empty() => {
                self.by_name.remove(&draft.section.measurement);
                self.drafts.pop();
            }
            Err(_) => draft.truncate(columns, size_bytes),
        }
        time.map(drop)
    }

    /// Reads what follows the measurement into the current draft, and returns the time.
    fn read_values(&mut self, scanner: &mut Scanner) -> Result<i64, String> {
        let line = scanner.line;
        let draft = &mut self.drafts[self.current];
        let mut ordinal = 0;
        while scanner.eat(b',') {
            let key = scanner.word(WordContext::Key);
            let value = if scanner.eat(b'=') { scanner.word(WordContext::Key) } else { "".into() };
            if key.is_empty() || value.is_empty() {
                return Err(format!(
                    "missing tag {}",
                    if key.is_empty() { "key" } else { "value" }
                ));
            } else if scanner.eat(b'=') {
                return Err(format!("invalid tag format: escape the = in the value of \"{key}\""));
            }
            draft.put(
                &mut ordinal,
                line,
                &key,
                ColumnKind::Tag,
                SqliteValue::Text(value.as_bytes()),
            )?;
        }
        scanner.skip_blanks();
        if scanner.is_at_line_end() {
            return Err("missing fields".to_owned());
        }
        loop {
            let key = scanner.word(WordContext::Key);
            if key.is_empty() || !scanner.eat(b'=') {
                return Err("invalid field format: write each field as key=value".to_owned());
            }
            let mut put =
                |kind, value: SqliteValue| draft.put(&mut ordinal, line, &key, kind, value);
            match scanner.string()? {
                Some(text) => put(ColumnKind::String, SqliteValue::Text(text.as_bytes()))?,
                None => match scanner.bare() {
                    "" => return Err(format!("missing field value for \"{key}\"")),
                    text => read_bare_value(text, put)?,
                },
            }
            if !scanner.eat(b',') {
                break;
            }
        }
        let time = match (scanner.skip_blanks(), scanner.is_at_line_end()) {
            (_, true) => self.now,
            (true, false) => read_time(scanner.bare(), self.precision)?,
            (false, false) => return Err("text follows the closing quote of a string".to_owned()),
        };
        scanner.skip_blanks();
        if !scanner.is_at_line_end() {
            return Err("text follows the timestamp".to_owned());
        }
        Ok(time)
    }

    fn select_section(&mut self, measurement: &str) -> Result<(), String> {
        let current = self.drafts.get(self.current);
        if current.is_some_and(|draft| draft.section.measurement == measurement) {
            return Ok(());
        }
        self.current = match self.by_name.get(measurement) {
            Some(&known) => known,
            None => {
                check_measurement(measurement)?;
                let section = Section { measurement: measurement.to_owned(), ..Section::default() };
                self.by_name.insert(measurement.to_owned(), self.drafts.len());
                self.drafts.push(SectionBuilder { section, ..SectionBuilder::default() });
                self.drafts.len() - 1
            }
        };
        Ok(())
    }
}

impl SectionBuilder {
    /// Adds a value to the current point. `ordinal` is the value's index within its line, and is advanced.
    fn put(
        &mut self,
        ordinal: &mut usize,
        line: usize,
        key: &str,
        kind: ColumnKind,
        value: SqliteValue,
    ) -> Result<(), String> {
        let is_meant = |column: &SeriesColumn| column.kind == kind && column.name == key;
        let index = match self.last_line_columns.get(*ordinal) {
            Some(&index) if is_meant(&self.section.columns[index]) => index,
            _ => {
                let index = self.find(SeriesColumn { name: key.to_owned(), kind })?;
                self.last_line_columns.truncate(*ordinal);
                self.last_line_columns.push(index);
                index
            }
        };
        *ordinal += 1;
        if std::mem::replace(&mut self.last_lines[index], line) == line && kind == ColumnKind::Tag {
            return Err(format!("duplicate tags: \"{key}\""));
        }
        self.writer.value(index, value);
        Ok(())
    }

    fn find(&mut self, column: SeriesColumn) -> Result<usize, String> {
        if let Some(&index) = self.places.get(&column) {
            return Ok(index);
        }
        let index = self.section.columns.len();
        if index == COLUMNS_MAX {
            return Err(format!("a measurement has at most {COLUMNS_MAX} tags and fields"));
        }
        check_name(&column.name)?;
        if ["time", POLICY_TAG, "_rowid_"].iter().any(|own| column.is_named(own)) {
            let name = column.name;
            return Err(format!("\"{name}\" cannot name a tag or a field: it is reserved"));
        }
        self.places.insert(column.clone(), index);
        self.section.columns.push(column);
        self.last_lines.push(0);
        Ok(index)
    }

    /// Discards a partly read point, and the columns that only that point has used.
    fn truncate(&mut self, columns: usize, size_bytes: usize) {
        for column in self.section.columns.drain(columns..) {
            self.places.remove(&column);
        }
        self.last_lines.truncate(columns);
        self.last_line_columns.clear();
        self.writer.truncate(size_bytes);
    }
}

fn read_bare_value(
    text: &str,
    put: impl FnOnce(ColumnKind, SqliteValue) -> Result<(), String>,
) -> Result<(), String> {
    let invalid = |what: &str| format!("invalid {what} `{text}`");
    let digits = &text[..text.floor_char_boundary(text.len() - 1)];
    match text.as_bytes() {
        b"t" | b"T" | b"true" | b"True" | b"TRUE" => {
            put(ColumnKind::Boolean, SqliteValue::Integer(1))
        }
        b"f" | b"F" | b"false" | b"False" | b"FALSE" => {
            put(ColumnKind::Boolean, SqliteValue::Integer(0))
        }
        [b'0'..=b'9' | b'-', .., b'i'] => {
            let number = digits.parse().map_err(|_| invalid("or out-of-range integer"))?;
            put(ColumnKind::Integer, SqliteValue::Integer(number))
        }
        [b'0'..=b'9' | b'-', .., b'u'] => {
            let number: u64 = digits.parse().map_err(|_| invalid("or out-of-range unsigned"))?;
            match i64::try_from(number) {
                Ok(number) => put(ColumnKind::Unsigned, SqliteValue::Integer(number)),
                // This is how the SQL layer stores a BIGINT UNSIGNED that is too large for an SQLite integer.
                Err(_) => {
                    put(ColumnKind::Unsigned, SqliteValue::Blob(format!("{number:>20}").as_bytes()))
                }
            }
        }
        [b'0'..=b'9' | b'-' | b'.', ..] => {
            let number = text.parse().ok().filter(|number: &f64| number.is_finite());
            // Adding 0.0 turns -0 into 0, as storing the number in a column would.
            let number = number.ok_or_else(|| invalid("number"))? + 0.0;
            put(ColumnKind::Float, SqliteValue::Real(number.to_bits()))
        }
        _ => Err(invalid("boolean or number") + "; a string needs double quotes"),
    }
}

fn read_time(text: &str, precision: Precision) -> Result<i64, String> {
    let digits = text.strip_prefix('-').unwrap_or(text);
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err(format!("bad timestamp `{text}`"));
    }
    let time = text.parse().ok().and_then(|time: i64| time.checked_mul(precision.nanoseconds));
    time.filter(|time| (i64::MIN + 2..i64::MAX).contains(time)).ok_or_else(|| {
        format!(
            "time outside range: `{text}` is not within the years 1677 to 2262; check the precision"
        )
    })
}

pub(super) fn check_name(name: &str) -> Result<(), String> {
    if name.len() > NAME_BYTES_MAX {
        Err(format!("a name is at most {NAME_BYTES_MAX} bytes long"))
    } else if name.contains(|letter: char| letter.is_control() && letter != '\t') {
        Err(format!("the name {name:?} holds a control character"))
    } else {
        Ok(())
    }
}

pub(super) fn check_measurement(name: &str) -> Result<(), String> {
    if name.is_empty() {
        return Err("missing measurement".to_owned());
    }
    let folded = name.to_ascii_lowercase();
    match ["sqlite_", PREFIX].into_iter().find(|prefix| folded.starts_with(prefix)) {
        Some(prefix) => Err(format!("the name of a measurement cannot start with {prefix}")),
        None => check_name(name),
    }
}
