//! Exact decimal arithmetic.

mod units;

use std::cmp::Ordering;
use std::fmt;

use units::Units;

/// The longest number that is parsed: long enough for any float, and short enough that no input makes
/// arithmetic slow.
const MAX_DIGITS: usize = 400;

/// `units` divided by ten to the power of `scale`.
#[derive(Clone, Debug, Default)]
pub(in crate::sql) struct Decimal {
    units: Units,
    scale: u32,
}

impl Decimal {
    pub fn parse(text: &str) -> Option<Decimal> {
        let text = text.trim();
        let (number, exponent) = match text.split_once(['e', 'E']) {
            Some((number, exponent)) => (number, exponent.parse::<i16>().ok()?),
            None => (text, 0),
        };
        let unsigned = number.strip_prefix(['-', '+']).unwrap_or(number);
        let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
        if number.len() > MAX_DIGITS || usize::from(exponent.unsigned_abs()) > MAX_DIGITS {
            return None;
        }
        if whole.is_empty() && fraction.is_empty() {
            return None;
        }
        let units = Units::from_digits(whole, fraction)?;
        let units = if number.starts_with('-') { units.negated() } else { units };
        Some(Decimal { units, scale: fraction.len() as u32 }.shifted(exponent.into()))
    }

    pub fn from_integer(number: i128) -> Decimal {
        Decimal { units: Units::Small(number), scale: 0 }
    }

    /// The nearest float.
    pub fn double(&self) -> f64 {
        match self.units.small() {
            // Both numbers are exact as floats, so the division is the only rounding.
            Some(units) if units.unsigned_abs() < 1 << f64::MANTISSA_DIGITS && self.scale <= 18 => {
                units as i64 as f64 / 10i64.pow(self.scale) as f64
            }
            _ => self.to_string().parse().unwrap_or_default(),
        }
    }

    pub fn scale(&self) -> u32 {
        self.scale
    }

    /// How the number compares with zero.
    pub fn sign(&self) -> Ordering {
        self.units.sign()
    }

    /// How many digits stand before the point.
    pub fn whole_digits(&self) -> u32 {
        self.units.digits().saturating_sub(self.scale)
    }

    pub fn significant_digits(&self) -> usize {
        self.units.to_string().trim_matches(['-', '0']).len()
    }

    pub fn whole(&self) -> Option<i128> {
        self.with_scale(0)?.units.small()
    }

    /// The nearest integer, or the nearest end of the range of an `i128`.
    pub fn nearest_integer(&self) -> i128 {
        let end = if self.sign().is_lt() { i128::MIN } else { i128::MAX };
        self.units_at(0).small().unwrap_or(end)
    }

    /// The same number with `scale` digits after the point, if that loses none.
    pub fn with_scale(&self, scale: u32) -> Option<Decimal> {
        Some(self.round(scale)).filter(|rounded| rounded.compare(self).is_eq())
    }

    fn units_at(&self, scale: u32) -> Units {
        match scale.checked_sub(self.scale) {
            Some(0) => self.units.clone(),
            Some(more) => self.units.times(&Units::power_of_ten(more)),
            None => self.units.rounded_quotient(&Units::power_of_ten(self.scale - scale)),
        }
    }

    /// Rounds half away from zero, or pads with zeros.
    pub fn round(&self, scale: u32) -> Decimal {
        Decimal { units: self.units_at(scale), scale }
    }

    pub fn truncate(&self, scale: u32) -> Decimal {
        let scale = scale.min(self.scale);
        Decimal { units: self.units.quotient(&Units::power_of_ten(self.scale - scale)), scale }
    }

    /// The number times ten to the power of `exponent`, which the caller keeps small.
    pub fn shifted(self, exponent: i32) -> Decimal {
        let scale = i64::from(self.scale) - i64::from(exponent);
        match u32::try_from(scale) {
            Ok(scale) => Decimal { units: self.units, scale },
            Err(_) => {
                Decimal { units: self.units.times(&Units::power_of_ten(-scale as u32)), scale: 0 }
            }
        }
    }

    pub fn compare(&self, other: &Decimal) -> Ordering {
        let scale = self.scale.max(other.scale);
        self.units_at(scale).compare(&other.units_at(scale))
    }

    pub fn plus(&self, other: &Decimal) -> Decimal {
        let scale = self.scale.max(other.scale);
        Decimal { units: self.units_at(scale).plus(&other.units_at(scale)), scale }
    }

    pub fn negated(&self) -> Decimal {
        Decimal { units: self.units.negated(), scale: self.scale }
    }

    pub fn times(&self, other: &Decimal) -> Decimal {
        Decimal { units: self.units.times(&other.units), scale: self.scale + other.scale }
    }

    /// The quotient to `scale` digits; `None` for a divisor of zero.
    pub fn divided_by(&self, other: &Decimal, scale: u32) -> Option<Decimal> {
        self.divide(other, scale, Units::rounded_quotient)
    }

    /// The quotient, cut off after `scale` digits; `None` for a divisor of zero.
    pub fn truncated_quotient(&self, other: &Decimal, scale: u32) -> Option<Decimal> {
        self.divide(other, scale, Units::quotient)
    }

    fn divide(
        &self,
        other: &Decimal,
        scale: u32,
        by: fn(&Units, &Units) -> Units,
    ) -> Option<Decimal> {
        let dividend = self.units.times(&Units::power_of_ten(other.scale + scale));
        let divisor = other.units.times(&Units::power_of_ten(self.scale));
        divisor.sign().is_ne().then(|| Decimal { units: by(&dividend, &divisor), scale })
    }

    /// The remainder, which has the sign of `self`, or `None` for a divisor of zero.
    pub fn remainder(&self, other: &Decimal) -> Option<Decimal> {
        let scale = self.scale.max(other.scale);
        let units = || self.units_at(scale).remainder(&other.units_at(scale));
        other.sign().is_ne().then(|| Decimal { units: units(), scale })
    }

    /// The `decimal` collation. Text that is no number sorts after the numbers.
    pub fn collate(left: &str, right: &str) -> Ordering {
        if let (Some(left), Some(right)) = (PlainDigits::of(left), PlainDigits::of(right)) {
            return left.compare(&right);
        }
        match (Decimal::parse(left), Decimal::parse(right)) {
            (Some(left), Some(right)) => left.compare(&right),
            (Some(_), None) => Ordering::Less,
            (None, Some(_)) => Ordering::Greater,
            (None, None) => left.cmp(right),
        }
    }
}

/// A number as columns store it, without the zeros at either end. It compares without being parsed.
struct PlainDigits<'a> {
    is_negative: bool,
    whole: &'a [u8],
    fraction: &'a [u8],
}

impl<'a> PlainDigits<'a> {
    fn of(text: &'a str) -> Option<PlainDigits<'a>> {
        let unsigned = text.strip_prefix('-').unwrap_or(text).as_bytes();
        let (mut whole, mut fraction) = match unsigned.iter().position(|it| !it.is_ascii_digit()) {
            None => (unsigned, &[][..]),
            Some(point) => (&unsigned[..point], unsigned[point..].strip_prefix(b".")?),
        };
        if whole.is_empty() || text.len() > MAX_DIGITS || !fraction.iter().all(u8::is_ascii_digit) {
            return None;
        }
        while let [b'0', rest @ ..] = whole {
            whole = rest;
        }
        while let [rest @ .., b'0'] = fraction {
            fraction = rest;
        }
        let is_zero = whole.is_empty() && fraction.is_empty();
        Some(PlainDigits { is_negative: text.starts_with('-') && !is_zero, whole, fraction })
    }

    fn compare(&self, other: &PlainDigits<'a>) -> Ordering {
        let magnitude = |it: &PlainDigits<'a>| (it.whole.len(), it.whole, it.fraction);
        match (self.is_negative, other.is_negative) {
            (false, false) => magnitude(self).cmp(&magnitude(other)),
            (true, true) => magnitude(other).cmp(&magnitude(self)),
            (left, right) => right.cmp(&left),
        }
    }
}

impl PartialEq for Decimal {
    fn eq(&self, other: &Decimal) -> bool {
        self.compare(other).is_eq()
    }
}

impl From<i64> for Decimal {
    fn from(number: i64) -> Decimal {
        Decimal::from_integer(number.into())
    }
}

impl fmt::Display for Decimal {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scale = self.scale as usize;
        let units = self.units.to_string();
        let (sign, digits) = units.split_at(self.sign().is_lt().into());
        let (whole, fraction) = digits.split_at(digits.len().saturating_sub(scale));
        let point = if scale > 0 { "." } else { "" };
        write!(out, "{sign}{whole:0>1}{point}{fraction:0>scale$}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Indexes that are already stored depend on this order.
    #[test]
    fn plain_digits_collate_as_their_numbers_compare() {
        let long = "9".repeat(50);
        let sizes =
            ["0", "0.00", "00.5", "0.50", "0.05", "1", "1.", "9.99", "10", "1e1", ".5", &long];
        let numbers: Vec<String> =
            sizes.iter().flat_map(|it| [it.to_string(), format!("-{it}")]).collect();
        for left in &numbers {
            for right in &numbers {
                let expected =
                    Decimal::parse(left).unwrap().compare(&Decimal::parse(right).unwrap());
                assert_eq!(Decimal::collate(left, right), expected, "{left} and {right}");
            }
            assert!(Decimal::collate(left, "1.2.3").is_lt());
            assert!(Decimal::collate(left, &"0".repeat(MAX_DIGITS + 1)).is_lt());
        }
    }
}
