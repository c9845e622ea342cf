//! Durations as people write them: `250ms`, `1.5s`, `10m`.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

const UNIT_MICROS: [(&str, u64); 5] =
    [("h", 3_600_000_000), ("m", 60_000_000), ("s", 1_000_000), ("ms", 1000), ("us", 1)];
const LONGEST: Duration = Duration::from_secs(366 * 24 * 3600);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct Span(pub Duration);

impl Span {
    pub const fn millis(millis: u64) -> Span {
        Span(Duration::from_millis(millis))
    }
}

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Span, String> {
        let invalid = || format!("`{text}` is not a duration, such as `250ms`, `1.5s` or `10m`");
        let unit_start = text.find(|letter: char| letter.is_alphabetic()).ok_or_else(invalid)?;
        let (number, unit) = text.split_at(unit_start);
        let (_, scale) = UNIT_MICROS.iter().find(|(name, _)| *name == unit).ok_or_else(invalid)?;
        let number = number.trim().parse::<f64>().ok().filter(|number| *number >= 0.0);
        let micros = (number.ok_or_else(invalid)? * *scale as f64).round();
        match Duration::from_micros(micros as u64) {
            duration if duration <= LONGEST => Ok(Span(duration)),
            _ => Err(format!("`{text}` is longer than a year")),
        }
    }
}

impl fmt::Display for Span {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let micros = self.0.as_micros() as u64;
        let (unit, scale) = match micros {
            0 => ("s", 1_000_000),
            1..1000 => ("us", 1),
            1000..1_000_000 => ("ms", 1000),
            _ if micros.is_multiple_of(UNIT_MICROS[0].1) => UNIT_MICROS[0],
            _ => ("s", 1_000_000),
        };
        write!(formatter, "{}{unit}", micros as f64 / scale as f64)
    }
}

impl TryFrom<String> for Span {
    type Error = String;

    fn try_from(text: String) -> Result<Span, String> {
        text.parse()
    }
}

impl From<Span> for String {
    fn from(span: Span) -> String {
        span.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_span_reads_back_as_it_was_written() {
        for text in ["0s", "40us", "1.5ms", "250ms", "2.001s", "90s", "3h"] {
            assert_eq!(text.parse::<Span>().unwrap().to_string(), text);
        }
        assert_eq!("10m".parse(), Ok(Span::millis(600_000)));
    }

    #[test]
    fn other_text_is_refused() {
        for text in ["", "5", "s", "-1s", "2 days", "infs", "99999999h"] {
            assert!(text.parse::<Span>().is_err(), "{text}");
        }
    }
}
