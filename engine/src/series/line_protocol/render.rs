//! Renders points as line protocol.

use super::scanner::WordContext;
use crate::log::{DecodeError, SqliteValue};
use crate::series::Points;
use crate::series::points::{ColumnKind, SeriesColumn};

/// Lines that read back as these points, with timestamps in nanoseconds.
pub(crate) fn render(points: &Points) -> Result<String, DecodeError> {
    let mut text = String::new();
    for section in &points.sections {
        let mut reader = section.reader();
        let mut values = vec![SqliteValue::Null; section.columns.len()];
        while let Some(time) = reader.next(&mut values)? {
            let pairs = |are_tags: bool| {
                let present = section.columns.iter().zip(&values).filter(move |(column, value)| {
                    column.is_tag() == are_tags && **value != SqliteValue::Null
                });
                present.map(|(column, value)| pair(column, *value))
            };
            let measurement = escape(&section.measurement, WordContext::Measurement);
            let series: Vec<_> = [measurement].into_iter().chain(pairs(true)).collect();
            let fields: Vec<_> = pairs(false).collect();
            text += &format!("{} {} {time}\n", series.join(","), fields.join(","));
        }
    }
    Ok(text)
}

fn pair(column: &SeriesColumn, value: SqliteValue) -> String {
    let plain = match value {
        SqliteValue::Integer(number) => number.to_string(),
        SqliteValue::Real(bits) => format!("{:?}", f64::from_bits(bits)),
        SqliteValue::Text(bytes) | SqliteValue::Blob(bytes) => {
            String::from_utf8_lossy(bytes).into_owned()
        }
        SqliteValue::Null | SqliteValue::Absent => String::new(),
    };
    let value = match column.kind {
        ColumnKind::Tag => escape(&plain, WordContext::Key),
        ColumnKind::Float => plain,
        ColumnKind::Integer => plain + "i",
        ColumnKind::Unsigned => format!("{}u", plain.trim_start()),
        ColumnKind::String => format!("\"{}\"", plain.replace('\\', "\\\\").replace('"', "\\\"")),
        ColumnKind::Boolean => (value != SqliteValue::Integer(0)).to_string(),
    };
    format!("{}={value}", escape(&column.name, WordContext::Key))
}

fn escape(word: &str, place: WordContext) -> String {
    let is_special = |letter: char| u8::try_from(letter).is_ok_and(|byte| place.is_special(byte));
    word.chars()
        .flat_map(|letter| is_special(letter).then_some('\\').into_iter().chain([letter]))
        .collect()
}
