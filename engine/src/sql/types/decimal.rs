//! Exact decimal arithmetic.

use std::cmp::Ordering;
use std::fmt;

use mysql_common::num_bigint::{BigInt, Sign};

/// The longest number that is parsed: long enough for any float, and short enough that no input makes
/// arithmetic slow.
const MAX_DIGITS: usize = 400;

/// `units` divided by ten to the power of `scale`.
#[derive(Clone, Debug, Default)]
pub(in crate::sql) struct Decimal {
    units: BigInt,
    scale: u32,
}

fn power_of_ten(exponent: u32) -> BigInt {
    BigInt::from(10).pow(exponent)
}

/// Rounds half away from zero.
fn divide_rounding(dividend: &BigInt, divisor: &BigInt) -> BigInt {
    let magnitude =
        (dividend.magnitude() * 2u8 + divisor.magnitude()) / (divisor.magnitude() * 2u8);
    BigInt::from_biguint(dividend.sign() * divisor.sign(), magnitude)
}

impl Decimal {
    pub fn parse(text: &str) -> Option<Decimal> {
        let text = text.trim();
        let (number, exponent) = match text.split_once(['e', 'E']) {
            Some((number, exponent)) => (number, i64::from(exponent.parse::<i16>().ok()?)),
            None => (text, 0),
        };
        let unsigned = number.strip_prefix(['-', '+']).unwrap_or(number);
        let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
        if number.len() > MAX_DIGITS || exponent.unsigned_abs() > MAX_DIGITS as u64 {
            return None;
        }
        let digits: Vec<u8> =
            whole.bytes().chain(fraction.bytes()).map(|digit| digit.wrapping_sub(b'0')).collect();
        if digits.is_empty() {
            return None;
        }
        let sign = if number.starts_with('-') { Sign::Minus } else { Sign::Plus };
        let units = BigInt::from_radix_be(sign, &digits, 10)?;
        let scale = fraction.len() as i64 - exponent;
        Some(match u32::try_from(scale) {
            Ok(scale) => Decimal { units, scale },
            Err(_) => Decimal { units: units * power_of_ten(-scale as u32), scale: 0 },
        })
    }

    pub fn scale(&self) -> u32 {
        self.scale
    }

    /// How many digits stand before the point.
    pub fn whole_digits(&self) -> u32 {
        let digits = self.units.magnitude().to_string().trim_start_matches('0').len();
        (digits as u32).saturating_sub(self.scale)
    }

    pub fn significant_digits(&self) -> usize {
        self.units.magnitude().to_string().trim_matches('0').len()
    }

    pub fn whole(&self) -> Option<i128> {
        self.with_scale(0)?.units.try_into().ok()
    }

    /// The same number with `scale` digits after the point, if that loses none.
    pub fn with_scale(&self, scale: u32) -> Option<Decimal> {
        Some(self.round(scale)).filter(|rounded| rounded.compare(self).is_eq())
    }

    pub fn round(&self, scale: u32) -> Decimal {
        let units = match scale.checked_sub(self.scale) {
            Some(0) => self.units.clone(),
            Some(more) => &self.units * power_of_ten(more),
            None => divide_rounding(&self.units, &power_of_ten(self.scale - scale)),
        };
        Decimal { units, scale }
    }

    pub fn truncate(&self, scale: u32) -> Decimal {
        let scale = scale.min(self.scale);
        Decimal { units: &self.units / power_of_ten(self.scale - scale), scale }
    }

    pub fn compare(&self, other: &Decimal) -> Ordering {
        let scale = self.scale.max(other.scale);
        self.round(scale).units.cmp(&other.round(scale).units)
    }

    pub fn plus(&self, other: &Decimal) -> Decimal {
        let scale = self.scale.max(other.scale);
        Decimal { units: self.round(scale).units + other.round(scale).units, scale }
    }

    pub fn negated(&self) -> Decimal {
        Decimal { units: -&self.units, scale: self.scale }
    }

    pub fn times(&self, other: &Decimal) -> Decimal {
        Decimal { units: &self.units * &other.units, scale: self.scale + other.scale }
    }

    /// The quotient to `scale` digits; `None` for a divisor of zero.
    pub fn divided_by(&self, other: &Decimal, scale: u32) -> Option<Decimal> {
        let dividend = &self.units * power_of_ten(other.scale + scale);
        let divisor = &other.units * power_of_ten(self.scale);
        (divisor.sign() != Sign::NoSign)
            .then(|| Decimal { units: divide_rounding(&dividend, &divisor), scale })
    }

    /// The remainder, which has the sign of `self`, or `None` for a divisor of zero.
    pub fn remainder(&self, other: &Decimal) -> Option<Decimal> {
        let scale = self.scale.max(other.scale);
        (other.units.sign() != Sign::NoSign)
            .then(|| Decimal { units: self.round(scale).units % other.round(scale).units, scale })
    }

    /// The `decimal` collation. Text that is no number sorts after the numbers.
    pub fn collate(left: &str, right: &str) -> Ordering {
        match (Decimal::parse(left), Decimal::parse(right)) {
            (Some(left), Some(right)) => left.compare(&right),
            (Some(_), None) => Ordering::Less,
            (None, Some(_)) => Ordering::Greater,
            (None, None) => left.cmp(right),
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
        Decimal { units: number.into(), scale: 0 }
    }
}

impl fmt::Display for Decimal {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scale = self.scale as usize;
        let digits = format!("{:0>width$}", self.units.magnitude().to_string(), width = scale + 1);
        let (whole, fraction) = digits.split_at(digits.len() - scale);
        let sign = if self.units.sign() == Sign::Minus { "-" } else { "" };
        write!(out, "{sign}{whole}{}{fraction}", if scale > 0 { "." } else { "" })
    }
}
