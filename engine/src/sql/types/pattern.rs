//! InfluxQL's regular expressions, which have Go's syntax. Matching takes linear time.

use regex::{Regex, RegexBuilder};

use crate::sql::error::{Code, Result};

const MAX_COMPILED_BYTES: usize = 4 << 20;

/// It holds the expression in the syntax of the `regex` crate, and is known to compile. The compiled form is
/// not kept, since a statement may hold thousands.
#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) struct Pattern(String);

impl Pattern {
    pub fn from_go(source: &str) -> Result<Pattern> {
        let pattern = Pattern(translate(source));
        Pattern::compile(&pattern.0).map(|_| pattern)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Compiles what [`Pattern::as_str`] has returned.
    pub fn compile(text: &str) -> Result<Regex> {
        RegexBuilder::new(text).size_limit(MAX_COMPILED_BYTES).build().map_err(|error| {
            let error = error.to_string();
            let cause = error.lines().last().unwrap_or_default();
            Code::Syntax.error(format!("a regular expression cannot be used: {cause}"))
        })
    }

    pub fn regex(&self) -> Regex {
        Pattern::compile(&self.0).expect("it compiled when it was read")
    }
}

/// Go's `\d`, `\s`, `\w` and `\b` know only ASCII, and its classes neither nest nor have operators.
fn translate(source: &str) -> String {
    let mut text = String::new();
    // Where the members of the open class start in `text`.
    let mut class = None;
    let mut rest = source;
    while let Some(letter) = rest.chars().next() {
        let mut length = letter.len_utf8();
        match (letter, rest[length..].chars().next()) {
            ('\\', Some(escaped)) => {
                length += escaped.len_utf8();
                text.push_str(match escaped {
                    'd' => "[0-9]",
                    'D' => "[^0-9]",
                    's' => r"[\t\n\f\r ]",
                    'S' => r"[^\t\n\f\r ]",
                    'w' => "[0-9A-Za-z_]",
                    'W' => "[^0-9A-Za-z_]",
                    'b' => r"(?-u:\b)",
                    'B' => r"(?-u:\B)",
                    '<' | '>' | '/' => &rest[1..length],
                    _ => &rest[..length],
                });
            }
            ('[', next) if class.is_none() => {
                length += usize::from(next == Some('^'));
                text.push_str(&rest[..length]);
                class = Some(text.len());
            }
            ('[', Some(':')) if let Some(end) = rest.find(":]") => {
                length = end + 2;
                text.push_str(&rest[..length]);
            }
            (']', _) if class.is_some_and(|start| start < text.len()) => {
                class = None;
                text.push(']');
            }
            ('[' | ']' | '&' | '~', _) | ('-', Some('-')) if class.is_some() => {
                text.extend(['\\', letter]);
            }
            _ => text.push(letter),
        }
        rest = &rest[length..];
    }
    text
}

#[cfg(test)]
mod tests {
    use super::Pattern;

    #[test]
    fn patterns_mean_what_they_mean_in_go() {
        for (source, text, matches) in [
            (r"^\w+$", "zürich", false),
            (r"^[\w.]+\/\d$", "a.b/1", true),
            (r"\<a\>", "a", false),
            (r"^[a&&b]$", "&", true),
            (r"^[][]+$", "[]", true),
            (r"^[[:alpha:]-]+$", "a-b", true),
        ] {
            assert_eq!(
                Pattern::from_go(source).unwrap().regex().is_match(text),
                matches,
                "{source}"
            );
        }
    }
}
