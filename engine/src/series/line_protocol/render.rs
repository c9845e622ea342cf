//! From points back to text.

use super::scanner::Place;
use crate::log::{DecodeError, Value};
use crate::series::Points;
use crate::series::points::{Column, Kind};

/// Lines that read back as these points, with timestamps in nanoseconds.
pub(crate) fn render(points: &Points) -> Result<String, DecodeError> {
    let mut text = String::new();
    for section in &points.sections {
        let (mut reader, mut values) = (section.reader(), vec![Value::Null; section.columns.len()]);
        while let Some(time) = reader.next(&mut values)? {
            let pairs = |are_tags: bool| {
                let present = section.columns.iter().zip(&values).filter(move |(column, value)| {
                    column.is_tag() == are_tags && **value != Value::Null
                });
                present.map(|(column, value)| pair(column, *value))
            };
            let measurement = escape(&section.measurement, Place::Measurement);
            let series: Vec<_> = [measurement].into_iter().chain(pairs(true)).collect();
            let fields: Vec<_> = pairs(false).collect();
            text += &format!("{} {} {time}\n", series.join(","), fields.join(","));
        }
    }
    Ok(text)
}

fn pair(column: &Column, value: Value) -> String {
    let plain = match value {
        Value::Integer(number) => number.to_string(),
        Value::Real(bits) => format!("{:?}", f64::from_bits(bits)),
        Value::Text(bytes) | Value::Blob(bytes) => String::from_utf8_lossy(bytes).into_owned(),
        Value::Null | Value::Absent => String::new(),
    };
    let value = match column.kind {
        Kind::Tag => escape(&plain, Place::Key),
        Kind::Float => plain,
        Kind::Integer => plain + "i",
        Kind::Unsigned => format!("{}u", plain.trim_start()),
        Kind::String => format!("\"{}\"", plain.replace('\\', "\\\\").replace('"', "\\\"")),
        Kind::Boolean => (value != Value::Integer(0)).to_string(),
    };
    format!("{}={value}", escape(&column.name, Place::Key))
}

fn escape(word: &str, place: Place) -> String {
    let is_special = |letter: char| u8::try_from(letter).is_ok_and(|byte| place.is_special(byte));
    word.chars()
        .flat_map(|letter| is_special(letter).then_some('\\').into_iter().chain([letter]))
        .collect()
}
