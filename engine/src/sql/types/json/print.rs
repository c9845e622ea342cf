//! The text of a JSON value, as MySQL prints it.

use std::fmt::{self, Display, Formatter, Write};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::Json;
use crate::sql::types;

/// So many bytes make one line of base64.
const BASE64_LINE_BYTES: usize = 57;

/// Prints text as a JSON string.
pub(in crate::sql) struct Quoted<'a>(pub &'a str);

impl Display for Quoted<'_> {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        out.write_str(&serde_json::to_string(self.0).map_err(|_| fmt::Error)?)
    }
}

/// The alternate form, `{:#}`, is that of `JSON_PRETTY`.
impl Display for Json {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        self.print(0, out)
    }
}

impl Json {
    /// The text of the value, but a string's without its quotes and escapes.
    pub fn unquoted(&self) -> String {
        match self {
            Json::String(it) => it.clone(),
            Json::Date(it) => it.to_string(),
            Json::Time(it) => it.text(6),
            Json::DateTime(it) => it.text(6),
            Json::Opaque(kind, bytes) => {
                let lines = bytes.chunks(BASE64_LINE_BYTES).map(|it| BASE64_STANDARD.encode(it));
                format!("base64:type{kind}:{}", lines.collect::<Vec<_>>().join("\n"))
            }
            other => other.to_string(),
        }
    }

    fn print(&self, level: usize, out: &mut Formatter) -> fmt::Result {
        match self {
            Json::Null => out.write_str("null"),
            Json::Boolean(it) => write!(out, "{it}"),
            Json::Integer(it) => write!(out, "{it}"),
            Json::Decimal(it) => write!(out, "{it}"),
            Json::Double(it) => out.write_str(&double_text(*it)),
            Json::String(it) => Quoted(it).fmt(out),
            Json::Date(_) | Json::Time(_) | Json::DateTime(_) | Json::Opaque(..) => {
                Quoted(&self.unquoted()).fmt(out)
            }
            Json::Array(elements) if elements.is_empty() => out.write_str("[]"),
            Json::Array(elements) => {
                for (index, element) in elements.iter().enumerate() {
                    punctuate(if index == 0 { "[" } else { ", " }, level + 1, out)?;
                    element.print(level + 1, out)?;
                }
                punctuate("", level, out)?;
                out.write_char(']')
            }
            Json::Object(members) if members.is_empty() => out.write_str("{}"),
            Json::Object(members) => {
                for (index, (name, value)) in members.iter().enumerate() {
                    punctuate(if index == 0 { "{" } else { ", " }, level + 1, out)?;
                    write!(out, "{}: ", Quoted(&name.0))?;
                    value.print(level + 1, out)?;
                }
                punctuate("", level, out)?;
                out.write_char('}')
            }
        }
    }
}

/// Writes `mark`. The alternate form then starts a line that is indented to `level`.
fn punctuate(mark: &str, level: usize, out: &mut Formatter) -> fmt::Result {
    if out.alternate() {
        write!(out, "{}\n{:indent$}", mark.trim_end(), "", indent = 2 * level)
    } else {
        out.write_str(mark)
    }
}

/// A double always shows a point or an exponent, so that it does not read back as an integer.
pub(super) fn double_text(number: f64) -> String {
    let text = types::double_text(number);
    if text.contains(['.', 'e']) { text } else { text + ".0" }
}
