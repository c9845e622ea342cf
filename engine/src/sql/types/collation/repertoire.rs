//! The character sets that a column or an expression may have.

use std::borrow::Cow;

use encoding_rs::{EncoderResult, WINDOWS_1252};

use crate::sql::error::{Code, Result, SqlError};

/// The characters that a character set has, and the bytes that MySQL would hold them in. Whatever its
/// repertoire, text is held here as UTF-8.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::IntoStaticStr)]
#[strum(serialize_all = "lowercase")]
pub(crate) enum Repertoire {
    Binary,
    Ascii,
    Latin1,
    Utf8mb3,
    Utf16,
    Utf8mb4,
}

/// MySQL's other character sets.
const REFUSED: &str = "armscii8 big5 cp1250 cp1251 cp1256 cp1257 cp850 cp852 cp866 cp932 dec8 eucjpms \
    euckr gb18030 gb2312 gbk geostd8 greek hebrew hp8 keybcs2 koi8r koi8u latin2 latin5 latin7 macce \
    macroman sjis swe7 tis620 ucs2 ujis utf16 utf16le utf32";

/// What `latin1` has for the bytes from 0x80 to 0x9F.
const WINDOWS_CHARACTERS: &str = "€\u{81}‚ƒ„…†‡ˆ‰Š‹Œ\u{8d}Ž\u{8f}\u{90}‘’“”•–—˜™š›œ\u{9d}žŸ";

impl Repertoire {
    pub(super) fn named(name: &str) -> Result<Repertoire> {
        Ok(match &*name.to_ascii_lowercase() {
            "binary" => Repertoire::Binary,
            "ascii" => Repertoire::Ascii,
            "latin1" => Repertoire::Latin1,
            "utf8" | "utf8mb3" => Repertoire::Utf8mb3,
            "utf8mb4" => Repertoire::Utf8mb4,
            other if REFUSED.split(' ').any(|it| it == other) => {
                return Err(SqlError::unsupported(format!("the character set '{other}'")));
            }
            _ => {
                let message = format!("Unknown character set: '{name}'");
                return Err(Code::UnknownCharacterSet.error(message));
            }
        })
    }

    pub fn has(self, character: char) -> bool {
        match self {
            Repertoire::Binary | Repertoire::Utf16 | Repertoire::Utf8mb4 => true,
            Repertoire::Utf8mb3 => character <= '\u{FFFF}',
            Repertoire::Ascii => character.is_ascii(),
            Repertoire::Latin1 => {
                matches!(character, '\0'..='\x7F' | '\u{A0}'..='\u{FF}')
                    || WINDOWS_CHARACTERS.contains(character)
            }
        }
    }

    /// The offset of the first character that the set lacks.
    pub fn first_missing(self, text: &str) -> Option<usize> {
        if matches!(self, Repertoire::Binary | Repertoire::Utf8mb4) || text.is_ascii() {
            return None;
        }
        text.find(|character| !self.has(character))
    }

    /// Puts `?` for each character that the set lacks.
    pub fn replace_missing(self, text: &str) -> String {
        text.chars().map(|it| if self.has(it) { it } else { '?' }).collect()
    }

    pub fn encode(self, text: &str) -> Cow<'_, [u8]> {
        match self {
            Repertoire::Latin1 if !text.is_ascii() => latin1_bytes(text).into(),
            Repertoire::Utf16 => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            _ => text.as_bytes().into(),
        }
    }

    /// Like [`Repertoire::encode`], for text that may have characters which the set lacks.
    pub fn encode_lossy(self, text: &str) -> Cow<'_, [u8]> {
        match self.first_missing(text) {
            Some(_) => self.encode(&self.replace_missing(text)).into_owned().into(),
            None => self.encode(text),
        }
    }

    /// Reads bytes as far as they are valid, and also gives those that are left.
    pub fn decode(self, bytes: &[u8]) -> (Cow<'_, str>, &[u8]) {
        if self == Repertoire::Latin1 {
            return (WINDOWS_1252.decode_without_bom_handling(bytes).0, &[]);
        } else if self == Repertoire::Utf16 {
            let units = bytes.as_chunks().0.iter().map(|unit| u16::from_be_bytes(*unit));
            let text: String = char::decode_utf16(units).map_while(Result::ok).collect();
            let rest = &bytes[2 * text.encode_utf16().count()..];
            return (text.into(), rest);
        }
        let text = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
        let end = self.first_missing(text).unwrap_or(text.len());
        (text[..end].into(), &bytes[end..])
    }
}

/// As in MySQL, a character that the set lacks becomes `?`.
fn latin1_bytes(mut text: &str) -> Vec<u8> {
    let mut encoder = WINDOWS_1252.new_encoder();
    let mut bytes = Vec::with_capacity(text.len());
    loop {
        let (result, read) =
            encoder.encode_from_utf8_to_vec_without_replacement(text, &mut bytes, true);
        let EncoderResult::Unmappable(_) = result else { return bytes };
        bytes.push(b'?');
        text = &text[read..];
    }
}
