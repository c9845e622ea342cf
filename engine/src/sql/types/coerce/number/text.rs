//! Writes a number as MySQL does.

use crate::sql::types::{DataType, Datum, Decimal, FLOAT_DIGITS, Operand};

/// The text of a `DOUBLE`: the fewest digits that read back as the same number.
pub(in crate::sql) fn double_text(number: f64) -> String {
    let size = number.abs();
    let has_fraction = size >= 1.0 && size.fract() != 0.0;
    if !(size == 0.0 || (1e-15..1e15).contains(&size) || has_fraction) {
        return format!("{number:e}");
    }
    let shortest = number.to_string();
    match shortest.split_once('.') {
        // Where two last digits are equally near, Rust's shortest form takes the greater and MySQL the even one.
        Some((_, fraction)) if shortest.len() > FLOAT_DIGITS.into() => {
            let even = format!("{number:.*}", fraction.len());
            if even.parse() == Ok(number) { even } else { shortest }
        }
        _ => shortest,
    }
}

impl Decimal {
    /// The shortest decimal that reads back as this float, or `None` if the float is not finite.
    pub fn from_double(number: f64) -> Option<Decimal> {
        Decimal::parse(&double_text(number))
    }
}

/// The text of a `FLOAT`, which has six digits. A column may also hold a number that is no 32-bit float, and
/// that one keeps all of its digits.
fn float_text(number: f64) -> String {
    let is_single = f64::from(number as f32) == number;
    double_text(if is_single { format!("{number:.5e}").parse().unwrap_or(number) } else { number })
}

impl Operand<'_> {
    /// The text of an integer, a decimal or a float. Any other value has none.
    pub fn number_text(&self) -> String {
        match (&self.datum, &self.of.data_type) {
            (Datum::Integer(year), DataType::Year) => format!("{year:04}"),
            (Datum::Integer(number), _) => number.to_string(),
            (Datum::Decimal(number), DataType::Decimal { scale, .. }) => {
                number.round((*scale).into()).to_string()
            }
            (Datum::Decimal(number), _) => number.to_string(),
            (Datum::Double(number), DataType::Float) => float_text(*number),
            (Datum::Double(number), DataType::ScaledFloat { scale, .. }) => {
                format!("{number:.*}", usize::from(*scale))
            }
            (Datum::Double(number), _) => double_text(*number),
            _ => String::new(),
        }
    }
}
