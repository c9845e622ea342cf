//! Writes a number as MySQL does.

use crate::sql::types::{DataType, Datum, Operand};

/// The text of a `DOUBLE`: the fewest digits that read back as the same number.
pub(in crate::sql) fn double_text(number: f64) -> String {
    let size = number.abs();
    let has_fraction = size >= 1.0 && size.fract() != 0.0;
    if size == 0.0 || (1e-15..1e15).contains(&size) || has_fraction {
        number.to_string()
    } else {
        format!("{number:e}")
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
            (Datum::Double(number), _) => double_text(*number),
            _ => String::new(),
        }
    }
}
