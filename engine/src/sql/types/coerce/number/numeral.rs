//! Finds the number that a string starts with.

use crate::sql::types::Decimal;

/// How many digits MySQL's decimal arithmetic has room for.
pub(in crate::sql) const WORKING_DIGITS: u32 = 81;

/// The start of a string, as far as it looks like a number.
pub(super) struct Numeral<'a> {
    /// The number as it was written, with its sign and its exponent. It is empty if there is no digit.
    text: &'a str,
    pub is_negative: bool,
    whole: &'a str,
    fraction: &'a str,
    exponent: i64,
    /// Nothing but white space follows the number.
    pub is_complete: bool,
}

fn is_space(byte: &u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

fn split_sign(bytes: &[u8]) -> (bool, &[u8]) {
    match bytes {
        [sign @ (b'-' | b'+'), rest @ ..] => (*sign == b'-', rest),
        _ => (false, bytes),
    }
}

fn split_digits(bytes: &[u8]) -> (&str, &[u8]) {
    let (digits, rest) = bytes.split_at(bytes.iter().take_while(|it| it.is_ascii_digit()).count());
    (str::from_utf8(digits).unwrap_or_default(), rest)
}

impl<'a> Numeral<'a> {
    /// Reads a number that may have a fraction and an exponent.
    pub fn of(string: &'a [u8]) -> Numeral<'a> {
        Numeral::scan(string, true)
    }

    /// Reads a number that ends at a point or an `e`.
    pub fn of_integer(string: &'a [u8]) -> Numeral<'a> {
        Numeral::scan(string, false)
    }

    fn scan(string: &'a [u8], is_real: bool) -> Numeral<'a> {
        let start = &string[string.iter().take_while(|it| is_space(it)).count()..];
        let (is_negative, rest) = split_sign(start);
        let (whole, rest) = split_digits(rest);
        let (fraction, mut rest) = match rest {
            [b'.', rest @ ..] if is_real => split_digits(rest),
            _ => ("", rest),
        };
        let mut exponent = 0;
        if whole.is_empty() && fraction.is_empty() {
            rest = start;
        } else if is_real && let [b'e' | b'E', signed @ ..] = rest {
            let (is_negative, unsigned) = split_sign(signed);
            let (digits, after) = split_digits(unsigned);
            if !digits.is_empty() {
                let size = i64::from(digits.parse().unwrap_or(u32::MAX));
                exponent = if is_negative { -size } else { size };
                rest = after;
            }
        }
        let text = str::from_utf8(&start[..start.len() - rest.len()]).unwrap_or_default();
        let is_complete = rest.iter().all(is_space);
        Numeral { text, is_negative, whole, fraction, exponent, is_complete }
    }

    pub fn has_digits(&self) -> bool {
        !self.text.is_empty()
    }

    /// The nearest float, which is infinite if the number is too large.
    pub fn double(&self) -> f64 {
        self.text.parse().unwrap_or_default()
    }

    /// The number, or `None` if it has more whole digits than a decimal has room for.
    pub fn decimal(&self) -> Option<Decimal> {
        let room = i64::from(WORKING_DIGITS);
        let written = self.whole.len() + self.fraction.len();
        if self.exponent == 0 && written as i64 <= room {
            return Some(Decimal::parse(self.text).unwrap_or_default());
        }
        let digits = || self.whole.chars().chain(self.fraction.chars());
        let zeros = digits().take_while(|digit| *digit == '0').count();
        let whole_digits = self.whole.len() as i64 - zeros as i64 + self.exponent;
        if zeros == written || whole_digits <= -room {
            return Some(Decimal::default());
        }
        if whole_digits > room {
            return None;
        }
        let kept: String = digits().skip(zeros).take(WORKING_DIGITS as usize).collect();
        let size = Decimal::parse(&kept)?.shifted((whole_digits - kept.len() as i64) as i32);
        Some(if self.is_negative { size.negated() } else { size }.truncate(WORKING_DIGITS))
    }

    /// The nearest integer, or the nearest end of the range of an `i128`.
    pub fn integer(&self) -> i128 {
        let end = if self.is_negative { i128::MIN } else { i128::MAX };
        self.decimal().map_or(end, |exact| exact.nearest_integer())
    }
}
