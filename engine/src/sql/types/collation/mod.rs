//! Character sets, and the orders of their text.

mod order;
mod prefix;
mod repertoire;
mod table;

use std::cmp::Ordering;
use std::fmt;

use order::{Order, Rule};
pub(crate) use repertoire::Repertoire;
use rusqlite::functions::FunctionFlags;
use table::Table;

use crate::sql::error::{Code, Result, SqlError};
use crate::store::{SORT_KEY_FUNCTION, create_collation};

/// A position in [`DEFINITIONS`]. It is not MySQL's number, and must not be stored.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Collation(u8);

struct Definition {
    name: &'static str,
    id: u16,
    repertoire: Repertoire,
    order: &'static Order,
}

/// The first collation of each character set is its default.
static DEFINITIONS: [Definition; 43] = {
    use Repertoire::{Ascii, Binary, Latin1, Utf8mb3, Utf8mb4, Utf16};
    const fn define(name: &'static str, id: u16, of: Repertoire, by: &'static Order) -> Definition {
        Definition { name, id, repertoire: of, order: by }
    }
    [
        define("utf8mb4_0900_ai_ci", 255, Utf8mb4, &order::AI_CI),
        define("utf8mb4_0900_bin", 309, Utf8mb4, &order::BINARY),
        define("utf8mb4_bin", 46, Utf8mb4, &order::BIN),
        define("binary", 63, Binary, &order::BINARY),
        // MySQL leaves the numbers from 1024 to collations that it does not come with.
        define("utf8mb4_ascii_ci", 1024, Utf8mb4, &order::NOCASE),
        define("rtrim", 1025, Utf8mb4, &order::RTRIM),
        define("utf8mb3_general_ci", 33, Utf8mb3, &order::GENERAL),
        define("utf8mb3_unicode_ci", 192, Utf8mb3, &order::UNICODE),
        define("utf8mb3_bin", 83, Utf8mb3, &order::BIN),
        define("utf8mb4_0900_as_ci", 305, Utf8mb4, &order::AS_CI),
        define("utf8mb4_0900_as_cs", 278, Utf8mb4, &order::AS_CS),
        define("utf8mb4_general_ci", 45, Utf8mb4, &order::GENERAL),
        define("utf8mb4_unicode_ci", 224, Utf8mb4, &order::UNICODE),
        define("utf8mb4_unicode_520_ci", 246, Utf8mb4, &order::UNICODE_520),
        define("utf8mb3_unicode_520_ci", 214, Utf8mb3, &order::UNICODE_520),
        define("latin1_swedish_ci", 8, Latin1, &order::LATIN1_SWEDISH),
        define("latin1_general_ci", 48, Latin1, &order::LATIN1_GENERAL),
        define("latin1_bin", 47, Latin1, &order::LATIN1_BIN),
        define("ascii_general_ci", 11, Ascii, &order::GENERAL),
        define("ascii_bin", 65, Ascii, &order::BIN),
        define("utf8mb3_ascii_ci", 1026, Utf8mb3, &order::NOCASE),
        define("utf16_general_ci", 54, Utf16, &order::GENERAL),
        define("latin1_general_cs", 49, Latin1, &order::LATIN1_GENERAL_CS),
        define("utf8mb3_icelandic_ci", 193, Utf8mb3, &order::ICELANDIC),
        define("utf8mb4_icelandic_ci", 225, Utf8mb4, &order::ICELANDIC),
        define("utf8mb3_latvian_ci", 194, Utf8mb3, &order::LATVIAN),
        define("utf8mb4_latvian_ci", 226, Utf8mb4, &order::LATVIAN),
        define("utf8mb3_romanian_ci", 195, Utf8mb3, &order::ROMANIAN),
        define("utf8mb4_romanian_ci", 227, Utf8mb4, &order::ROMANIAN),
        define("utf8mb3_slovenian_ci", 196, Utf8mb3, &order::SLOVENIAN),
        define("utf8mb4_slovenian_ci", 228, Utf8mb4, &order::SLOVENIAN),
        define("utf8mb3_polish_ci", 197, Utf8mb3, &order::POLISH),
        define("utf8mb4_polish_ci", 229, Utf8mb4, &order::POLISH),
        define("utf8mb3_estonian_ci", 198, Utf8mb3, &order::ESTONIAN),
        define("utf8mb4_estonian_ci", 230, Utf8mb4, &order::ESTONIAN),
        define("utf8mb3_spanish_ci", 199, Utf8mb3, &order::SPANISH),
        define("utf8mb4_spanish_ci", 231, Utf8mb4, &order::SPANISH),
        define("utf8mb3_swedish_ci", 200, Utf8mb3, &order::SWEDISH),
        define("utf8mb4_swedish_ci", 232, Utf8mb4, &order::SWEDISH),
        define("utf8mb3_esperanto_ci", 209, Utf8mb3, &order::ESPERANTO),
        define("utf8mb4_esperanto_ci", 241, Utf8mb4, &order::ESPERANTO),
        define("utf8mb3_german2_ci", 212, Utf8mb3, &order::GERMAN2),
        define("utf8mb4_german2_ci", 244, Utf8mb4, &order::GERMAN2),
    ]
};

impl Collation {
    /// `utf8mb4_0900_ai_ci`.
    pub const DEFAULT: Collation = Collation(0);
    /// `utf8mb4_0900_bin`, which is SQLite's own order.
    pub const CODE_POINTS: Collation = Collation(1);
    pub const UTF8MB4_BIN: Collation = Collation(2);
    pub const BINARY: Collation = Collation(3);
    /// `utf8mb4_ascii_ci`, which is SQLite's `NOCASE`.
    pub const NOCASE: Collation = Collation(4);
    pub const RTRIM: Collation = Collation(5);
    /// `utf8mb3_general_ci`, which MySQL gives to names.
    pub const SYSTEM: Collation = Collation(6);
    /// `utf8mb3_ascii_ci`, which tells names apart as this server does, in MySQL's character set for them.
    pub const NAMES: Collation = Collation(20);
    /// `utf16_general_ci`. Only the result of `CHAR(… USING utf16)` has it: no column and no connection.
    pub const UTF16: Collation = Collation(21);

    /// Those that a client can name.
    pub fn all() -> impl Iterator<Item = Collation> + Clone {
        (0..DEFINITIONS.len() as u8).map(Collation).filter(|it| *it != Collation::UTF16)
    }

    /// Reads back the name of any expression's collation.
    pub fn stored(name: &str) -> Result<Collation> {
        if name == Collation::UTF16.name() { Ok(Collation::UTF16) } else { Collation::named(name) }
    }

    pub fn named(name: &str) -> Result<Collation> {
        let mut usual = name.to_ascii_lowercase();
        if usual == "nocase" {
            return Ok(Collation::NOCASE);
        }
        if usual.starts_with("utf8_") {
            usual.insert_str("utf8".len(), "mb3");
        }
        Collation::all().find(|it| it.name() == usual).ok_or_else(|| {
            if include_str!("tables/refused.txt").split_whitespace().any(|it| it == usual) {
                SqlError::unsupported(format!("the collation '{usual}'"))
            } else {
                Code::UnknownCollation.error(format!("Unknown collation: '{name}'"))
            }
        })
    }

    /// The default collation of the character set of this name.
    pub fn of_charset(name: &str) -> Result<Collation> {
        Repertoire::named(name).map(Collation::default_of)
    }

    fn default_of(repertoire: Repertoire) -> Collation {
        Collation::all().find(|it| it.repertoire() == repertoire).unwrap_or(Collation::DEFAULT)
    }

    pub fn from_id(id: u16) -> Option<Collation> {
        Collation::all().find(|it| it.id() == id)
    }

    /// Where character sets share an order, this gives the collation of `utf8mb4`.
    pub fn from_sqlite_name(name: &str) -> Option<Collation> {
        let sharing = Collation::all().filter(|it| it.sqlite_name().eq_ignore_ascii_case(name));
        sharing.max_by_key(|it| it.repertoire())
    }

    fn definition(self) -> &'static Definition {
        &DEFINITIONS[usize::from(self.0)]
    }

    fn rule(self) -> Rule {
        self.definition().order.rule
    }

    pub fn name(self) -> &'static str {
        self.definition().name
    }

    /// MySQL's number for the collation.
    pub fn id(self) -> u16 {
        self.definition().id
    }

    pub fn sqlite_name(self) -> &'static str {
        self.definition().order.sqlite_name
    }

    pub fn repertoire(self) -> Repertoire {
        self.definition().repertoire
    }

    pub fn charset_name(self) -> &'static str {
        self.repertoire().into()
    }

    pub fn max_char_bytes(self) -> u32 {
        match self.repertoire() {
            Repertoire::Utf8mb4 | Repertoire::Utf16 => 4,
            Repertoire::Utf8mb3 => 3,
            _ => 1,
        }
    }

    /// Whether it is the default of its character set.
    pub fn is_default(self) -> bool {
        self == Collation::default_of(self.repertoire())
    }

    /// Whether spaces at the end of a text make no difference.
    pub fn pads(self) -> bool {
        matches!(self.rule(), Rule::TrimmedBytes | Rule::PaddedBytes | Rule::Padded(_))
    }

    /// Whether each character equals only itself.
    pub fn is_exact(self) -> bool {
        matches!(self.rule(), Rule::Bytes | Rule::TrimmedBytes | Rule::PaddedBytes)
    }

    pub fn ignores_case(self) -> bool {
        self.name().ends_with("_ci")
    }

    /// The collation that the `BINARY` attribute of a column stands for.
    pub fn binary_of_same_charset(self) -> Collation {
        let is_bin = |it: &Collation| it.name().strip_suffix("_bin") == Some(self.charset_name());
        Collation::all().find(is_bin).unwrap_or(Collation::BINARY)
    }

    pub fn compare(self, left: &str, right: &str) -> Ordering {
        self.rule().compare(left, right)
    }

    /// Bytes that compare as the text does.
    pub fn sort_key(self, text: &str) -> Vec<u8> {
        self.rule().sort_key(text)
    }

    /// Whether two texts are equal without padding, as a part of a longer text has to be.
    pub fn is_same_text(self, left: &str, right: &str) -> bool {
        self.rule().is_same_text(left, right)
    }

    /// Whether one character matches another in `LIKE`, which never takes `ß` for `ss`.
    pub fn is_same_character(self, left: char, right: char) -> bool {
        self.rule().is_same_character(left, right)
    }

    pub fn to_upper(self, text: &str) -> String {
        if text.is_ascii() {
            return text.to_ascii_uppercase();
        }
        let [upper, _] = self.case_tables();
        text.chars().map(|it| upper.map(it)).collect()
    }

    pub fn to_lower(self, text: &str) -> String {
        if text.is_ascii() {
            return text.to_ascii_lowercase();
        }
        let [_, lower] = self.case_tables();
        text.chars().map(|it| lower.map(it)).collect()
    }

    /// Each generation of collations knows the letters of its own version of Unicode.
    fn case_tables(self) -> [&'static Table; 2] {
        match self.rule() {
            _ if self.repertoire() == Repertoire::Latin1 => {
                [&table::UPPER_LATIN1, &table::LOWER_LATIN1]
            }
            _ if self.name().ends_with("_520_ci") => [&table::UPPER_520, &table::LOWER_520],
            Rule::Padded(_) | Rule::PaddedBytes => [&table::UPPER_GENERAL, &table::LOWER_GENERAL],
            _ => [&table::UPPER_0900, &table::LOWER_0900],
        }
    }

    /// Teaches a connection the orders that SQLite lacks.
    pub fn register(connection: &rusqlite::Connection) -> rusqlite::Result<()> {
        for collation in Collation::all() {
            let name = collation.sqlite_name();
            let rule = collation.rule();
            let is_built_in = matches!(rule, Rule::Bytes | Rule::FoldedAscii | Rule::TrimmedBytes);
            if !is_built_in && Collation::from_sqlite_name(name) == Some(collation) {
                create_collation(connection, name, collation.definition().order)?;
            }
        }
        let flags = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_DIRECTONLY;
        connection.create_scalar_function(SORT_KEY_FUNCTION, 2, flags, |call| {
            let collation = Collation::from_sqlite_name(&call.get::<String>(0)?);
            let text: String = call.get(1)?;
            Ok(collation.map(|it| it.sort_key(&text)))
        })
    }
}

impl fmt::Debug for Collation {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(self.name())
    }
}

#[cfg(test)]
mod tests {
    use super::Collation;
    use crate::store::TextOrder;

    /// Every text of up to two characters, of kinds that expand, are ignored, or weigh less than a space.
    fn samples() -> Vec<String> {
        let characters = "aAzéßs \t\0中가😀\u{301}\u{FFFD}".chars().map(String::from);
        let parts: Vec<String> = characters.chain([String::new()]).collect();
        parts
            .iter()
            .flat_map(|first| parts.iter().map(move |last| format!("{first}{last}")))
            .collect()
    }

    #[test]
    fn keys_compare_as_their_texts_do() {
        let samples = samples();
        for collation in Collation::all() {
            let keyed: Vec<_> = samples.iter().map(|it| (it, collation.sort_key(it))).collect();
            for (left, left_key) in &keyed {
                for (right, right_key) in &keyed {
                    let order = collation.compare(left, right);
                    assert_eq!(order, left_key.cmp(right_key), "{collation:?} {left:?} {right:?}");
                    let stored =
                        collation.definition().order.compare(left.as_bytes(), right.as_bytes());
                    assert_eq!(stored, order, "in SQLite: {collation:?} {left:?} {right:?}");
                }
            }
        }
    }

    #[test]
    fn bounds_hold_every_text_with_the_prefix() {
        for collation in Collation::all() {
            for prefix in samples() {
                let lower = collation.lower_bound(&prefix);
                let upper = collation.upper_bound(&prefix);
                for suffix in ["", "\0", "\t\t", " ", "z", "\u{FFFD}\u{FFFD}", "\u{10FFFF}"] {
                    let text = format!("{prefix}{suffix}");
                    let is_within = lower.iter().all(|it| collation.compare(it, &text).is_le())
                        && upper.iter().all(|it| collation.compare(&text, it).is_lt());
                    assert!(is_within, "{collation:?} {lower:?} {text:?} {upper:?}");
                }
            }
        }
    }
}
