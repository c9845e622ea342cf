//! Whole numbers of any size, which allocate only beyond 128 bits.

use std::cmp::Ordering;
use std::fmt;

use mysql_common::num_bigint::{BigInt, Sign};

#[derive(Clone, Debug)]
pub(super) enum Units {
    Small(i128),
    /// Never a number that `Small` could hold.
    Big(BigInt),
}

impl Default for Units {
    fn default() -> Units {
        Units::Small(0)
    }
}

impl From<BigInt> for Units {
    fn from(number: BigInt) -> Units {
        i128::try_from(&number).map_or(Units::Big(number), Units::Small)
    }
}

impl Units {
    /// Reads two runs of ASCII digits as one number. Returns `None` if any byte is no digit.
    pub fn from_digits(high: &str, low: &str) -> Option<Units> {
        let mut digits = high.bytes().chain(low.bytes()).map(|digit| digit.wrapping_sub(b'0'));
        if high.len() + low.len() > i128::MAX.ilog10() as usize {
            let digits: Vec<u8> = digits.collect();
            return BigInt::from_radix_be(Sign::Plus, &digits, 10).map(Units::from);
        }
        let append = |sum, digit| (digit < 10).then(|| sum * 10 + i128::from(digit));
        digits.try_fold(0, append).map(Units::Small)
    }

    pub fn power_of_ten(exponent: u32) -> Units {
        let big = || Units::Big(BigInt::from(10).pow(exponent));
        10i128.checked_pow(exponent).map_or_else(big, Units::Small)
    }

    pub fn small(&self) -> Option<i128> {
        match self {
            Units::Small(number) => Some(*number),
            Units::Big(_) => None,
        }
    }

    fn big(&self) -> BigInt {
        match self {
            Units::Small(number) => (*number).into(),
            Units::Big(number) => number.clone(),
        }
    }

    fn combine(
        &self,
        other: &Units,
        small: fn(i128, i128) -> Option<i128>,
        big: fn(BigInt, BigInt) -> BigInt,
    ) -> Units {
        let quick = self.small().zip(other.small()).and_then(|(left, right)| small(left, right));
        quick.map_or_else(|| big(self.big(), other.big()).into(), Units::Small)
    }

    pub fn plus(&self, other: &Units) -> Units {
        self.combine(other, i128::checked_add, |left, right| left + right)
    }

    pub fn times(&self, other: &Units) -> Units {
        self.combine(other, i128::checked_mul, |left, right| left * right)
    }

    pub fn negated(&self) -> Units {
        self.times(&Units::Small(-1))
    }

    /// Divides by a number that is not zero, and rounds toward zero.
    pub fn quotient(&self, divisor: &Units) -> Units {
        self.combine(divisor, i128::checked_div, |left, right| left / right)
    }

    /// Divides by a number that is not zero, and rounds half away from zero.
    pub fn rounded_quotient(&self, divisor: &Units) -> Units {
        let two = Units::Small(2);
        let halves = self.times(&two).quotient(divisor);
        halves.plus(&Units::Small(halves.sign() as i128)).quotient(&two)
    }

    pub fn remainder(&self, divisor: &Units) -> Units {
        self.combine(divisor, i128::checked_rem, |left, right| left % right)
    }

    /// How the number compares with zero.
    pub fn sign(&self) -> Ordering {
        match self {
            Units::Small(number) => number.cmp(&0),
            Units::Big(number) => number.sign().cmp(&Sign::NoSign),
        }
    }

    pub fn compare(&self, other: &Units) -> Ordering {
        match (self, other) {
            (Units::Small(left), Units::Small(right)) => left.cmp(right),
            _ => self.big().cmp(&other.big()),
        }
    }

    /// How many digits the number has. Zero has none.
    pub fn digits(&self) -> u32 {
        match self {
            Units::Small(number) => number.unsigned_abs().checked_ilog10().map_or(0, |it| it + 1),
            Units::Big(number) => number.magnitude().to_string().len() as u32,
        }
    }
}

impl fmt::Display for Units {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Units::Small(number) => number.fmt(out),
            Units::Big(number) => number.fmt(out),
        }
    }
}
