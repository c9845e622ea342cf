//! Durations as people write them: `250ms`, `1.5s`, `10m`.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use jiff::fmt::friendly::{FractionalUnit, Spacing, SpanParser, SpanPrinter};
use serde::{Deserialize, Serialize};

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
        let parsed = SpanParser::new().parse_unsigned_duration(text);
        match parsed
            .map_err(|_| format!("`{text}` is not a duration, such as `250ms`, `1.5s` or `10m`"))?
        {
            duration if duration <= LONGEST => Ok(Span(duration)),
            _ => Err(format!("`{text}` is longer than a year")),
        }
    }
}

impl fmt::Display for Span {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_short = !self.0.is_zero() && self.0 < Duration::from_secs(1);
        let unit = if is_short { FractionalUnit::Millisecond } else { FractionalUnit::Second };
        let printer = SpanPrinter::new().spacing(Spacing::None).fractional(Some(unit));
        formatter.write_str(&printer.unsigned_duration_to_string(&self.0))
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
        for text in ["0s", "0.04ms", "1.5ms", "250ms", "2.001s", "1m30s", "3h"] {
            assert_eq!(text.parse::<Span>().unwrap().to_string(), text);
        }
        assert_eq!("90s".parse(), Ok(Span::millis(90_000)));
        assert_eq!("1.5m".parse(), Ok(Span::millis(90_000)));
        assert_eq!("40us".parse(), Ok(Span(Duration::from_micros(40))));
    }

    #[test]
    fn other_text_is_refused() {
        for text in ["", "5", "s", "-1s", "2 days", "infs", "99999999h"] {
            assert!(text.parse::<Span>().is_err(), "{text}");
        }
    }
}
