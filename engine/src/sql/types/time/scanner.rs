//! The pieces of the text of a date or a time: numbers, fractions and offsets.

use super::zone::offset_seconds;
use super::{MAX_DIGITS, SECOND, resolution};

#[derive(Clone, Copy, Debug, Default)]
pub(in crate::sql) struct Fraction {
    pub micros: u32,
    /// How many digits were written, up to six.
    pub digits: u8,
    /// The digits after the sixth make at least half a microsecond.
    pub rounds_up: bool,
}

/// A number that is split at its point.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::sql) struct Numeral {
    pub is_negative: bool,
    /// Without the sign, and at most `i64::MAX`.
    pub whole: i64,
    pub fraction: Fraction,
}

/// What is left to read of a text.
#[derive(Clone, Copy)]
pub(in crate::sql) struct Scanner<'a>(pub &'a [u8]);

pub(in crate::sql) fn is_space(byte: &u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

impl<'a> Scanner<'a> {
    pub fn take_while(&mut self, test: fn(&u8) -> bool) -> &'a [u8] {
        let (taken, rest) = self.0.split_at(self.0.iter().take_while(|it| test(it)).count());
        self.0 = rest;
        taken
    }

    pub fn take(&mut self, byte: u8) -> bool {
        self.0.strip_prefix(&[byte]).map(|rest| self.0 = rest).is_some()
    }

    pub fn is_at_digit(self) -> bool {
        self.0.first().is_some_and(u8::is_ascii_digit)
    }

    /// Reads up to `width` digits, and returns their value, which stops at `i64::MAX`, and their count.
    pub fn number(&mut self, width: usize) -> (i64, usize) {
        let count = self.0.iter().take(width).take_while(|it| it.is_ascii_digit()).count();
        let (digits, rest) = self.0.split_at(count);
        self.0 = rest;
        let append =
            |sum: i64, digit: &u8| sum.saturating_mul(10).saturating_add((digit - b'0').into());
        (digits.iter().fold(0, append), count)
    }

    /// Reads the digits that follow a point.
    pub fn fraction(&mut self) -> Fraction {
        let (value, count) = self.number(MAX_DIGITS.into());
        let digits = count as u8;
        let rounds_up = self.take_while(u8::is_ascii_digit).first().is_some_and(|it| *it >= b'5');
        Fraction { micros: (value * resolution(digits)) as u32, digits, rounds_up }
    }

    /// Takes a separator only if a digit follows it.
    pub(super) fn take_before_digit(&mut self, byte: u8) -> bool {
        matches!(self.0, [_, b'0'..=b'9', ..]) && self.take(byte)
    }

    /// What is left, without the spaces at its end.
    pub(super) fn rest(self) -> &'a [u8] {
        &self.0[..self.0.len() - self.0.iter().rev().take_while(|it| is_space(it)).count()]
    }

    /// Reads an offset from UTC, which has to end the text.
    pub(super) fn offset(&mut self) -> Result<Option<i32>, Flaw> {
        match self.rest() {
            b"-00:00" => Err(Flaw::Malformed),
            text @ [b'+' | b'-', _, _, b':', _, _] => {
                self.0 = &[];
                str::from_utf8(text).ok().and_then(offset_seconds).map(Some).ok_or(Flaw::Malformed)
            }
            [b'+' | b'-', ..] => Err(Flaw::Malformed),
            _ => Ok(None),
        }
    }
}

impl Numeral {
    /// Splits plain digits, with or without a sign and a point.
    pub fn new(text: &str) -> Numeral {
        let mut scanner = Scanner(text.as_bytes());
        let is_negative = scanner.take(b'-') && text.bytes().any(|it| matches!(it, b'1'..=b'9'));
        let (whole, _) = scanner.number(usize::MAX);
        scanner.take(b'.');
        let fraction = scanner.fraction();
        Numeral { is_negative, whole, fraction }
    }

    /// The number as so many seconds, in microseconds that stop at the bounds of their type.
    pub fn micros(self) -> i64 {
        let magnitude =
            self.whole.saturating_mul(SECOND).saturating_add(self.fraction.micros.into());
        if self.is_negative { -magnitude } else { magnitude }
    }
}

/// What is wrong with a text or a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::sql) enum Flaw {
    Malformed,
    /// It is well formed, but there is no such value, as with 30 February.
    OutOfRange,
}
