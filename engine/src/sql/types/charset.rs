//! The character sets that a client may speak. Inside the server all text is UTF-8.

use std::borrow::Cow;

use encoding_rs::WINDOWS_1252;

use super::{Collation, Repertoire};
use crate::sql::error::{Code, Result};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) enum Charset {
    /// UTF-8. It also stands for `ascii` and `binary`, for which MySQL converts nothing either.
    #[default]
    Utf8,
    /// MySQL's `latin1` is really Windows-1252, with a character for every byte.
    Latin1,
}

impl From<Collation> for Charset {
    fn from(collation: Collation) -> Charset {
        if collation.repertoire() == Repertoire::Latin1 { Charset::Latin1 } else { Charset::Utf8 }
    }
}

impl Charset {
    /// Looks up a supported character set. In most of the others, one byte of a character can look like a
    /// quote or a backslash, which would defeat a client's escaping.
    pub fn named(name: &str) -> Result<Charset> {
        match &*name.to_ascii_lowercase() {
            "utf8mb4" | "utf8mb3" | "utf8" | "ascii" | "binary" => Ok(Charset::Utf8),
            "latin1" => Ok(Charset::Latin1),
            _ => Err(Code::UnknownCharacterSet.error(format!(
                "Understudy does not support the character set '{name}'; use utf8mb4, latin1 or binary"
            ))),
        }
    }

    /// A client's bytes as UTF-8. [`Charset::encode`] gives the same bytes back.
    pub fn decode(self, bytes: &[u8]) -> Cow<'_, [u8]> {
        match self {
            Charset::Latin1 if !bytes.is_ascii() => {
                WINDOWS_1252.decode_without_bom_handling(bytes).0.into_owned().into_bytes().into()
            }
            _ => bytes.into(),
        }
    }

    pub fn decode_name(self, bytes: &[u8]) -> String {
        String::from_utf8_lossy(&self.decode(bytes)).into_owned()
    }

    pub fn encode(self, text: &str) -> Cow<'_, [u8]> {
        if self == Charset::Utf8 { text.as_bytes().into() } else { Repertoire::Latin1.encode(text) }
    }
}
