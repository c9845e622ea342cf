//! Frozen tables that give each character a list of 16-bit weights. `ci/weights.py` writes them.
//!
//! A table is read in place, as little-endian 16-bit words:
//!
//! | Words | What they hold |
//! |---|---|
//! | 2 | The length of the index, and the number of blocks |
//! | The index | For each run of 128 code points, the number of its block |
//! | 128 for each block | An entry for each code point |
//! | The rest | Lists of weights, each after its length |
//!
//! An entry is zero if the weights are [`Implicit`], the only weight if it is below [`LIST`], and otherwise
//! [`LIST`] plus the offset of a list.

const HEADER: usize = 2;
const BLOCK: usize = 128;
const LIST: u16 = 0x8000;
/// The weight of U+FFFD, which older collations give to every character above U+FFFF.
const REPLACEMENT: u16 = 0xFFFD;

pub(super) struct Table {
    words: &'static [[u8; 2]],
    implicit: Implicit,
    /// The weight of each ASCII character that has exactly one, and otherwise zero.
    ascii: [u16; BLOCK],
}

/// How to compute the weights of a character that a table does not list.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Implicit {
    CodePoint,
    Uca400,
    Uca520,
    Uca900,
    /// The table has the letters of one language, and the others weigh what they do in [`UNICODE`].
    Tailored,
    /// A lower level of UCA 9.0.0, where all such characters have this weight.
    Level(u16),
    /// The table maps characters to characters, and its "weights" are UTF-16.
    Unchanged,
}

macro_rules! tables {
    ($($name:ident = $file:literal $implicit:expr, $checksum:literal;)+) => {
        $(pub(super) static $name: Table =
            Table::new(include_bytes!(concat!("tables/", $file, ".bin")), $implicit);)+

        #[cfg(test)]
        static CHECKSUMS: &[(&str, &Table, u32)] = &[$(($file, &$name, $checksum)),+];
    };
}

tables! {
    PRIMARY_0900 = "0900_primary" Implicit::Uca900, 0x7B1B_8505;
    SECONDARY_0900 = "0900_secondary" Implicit::Level(0x20), 0xA1D0_E74B;
    TERTIARY_0900 = "0900_tertiary" Implicit::Level(0x02), 0xC10B_AB34;
    UNICODE_520 = "unicode_520" Implicit::Uca520, 0xB2E3_4846;
    UNICODE = "unicode" Implicit::Uca400, 0x4C17_BADE;
    GENERAL = "general" Implicit::CodePoint, 0x3EED_D769;
    LATIN1_SWEDISH = "latin1_swedish" Implicit::CodePoint, 0x3A62_F63E;
    LATIN1_GENERAL = "latin1_general" Implicit::CodePoint, 0x13DE_4F43;
    LATIN1_GENERAL_CS = "latin1_general_cs" Implicit::CodePoint, 0x35F0_4142;
    LATIN1_BIN = "latin1_bin" Implicit::CodePoint, 0x83EA_77F3;
    ICELANDIC = "icelandic" Implicit::Tailored, 0xBD6E_FF4A;
    LATVIAN = "latvian" Implicit::Tailored, 0x7882_BCAA;
    ROMANIAN = "romanian" Implicit::Tailored, 0x921B_AB70;
    SLOVENIAN = "slovenian" Implicit::Tailored, 0xFD6E_3EAF;
    POLISH = "polish" Implicit::Tailored, 0x5B0E_8697;
    ESTONIAN = "estonian" Implicit::Tailored, 0x78EB_5127;
    SPANISH = "spanish" Implicit::Tailored, 0x687C_ECC4;
    SWEDISH = "swedish" Implicit::Tailored, 0x044A_DAA4;
    ESPERANTO = "esperanto" Implicit::Tailored, 0x9403_E4AA;
    GERMAN2 = "german2" Implicit::Tailored, 0x96A5_A595;
    UPPER_0900 = "0900_upper" Implicit::Unchanged, 0xAC43_5E57;
    LOWER_0900 = "0900_lower" Implicit::Unchanged, 0x0BF9_84C0;
    UPPER_520 = "unicode_520_upper" Implicit::Unchanged, 0x8C87_DF75;
    LOWER_520 = "unicode_520_lower" Implicit::Unchanged, 0x53E3_53DC;
    UPPER_GENERAL = "general_upper" Implicit::Unchanged, 0x5828_3023;
    LOWER_GENERAL = "general_lower" Implicit::Unchanged, 0xB1E6_451D;
    UPPER_LATIN1 = "latin1_upper" Implicit::Unchanged, 0x43BF_7FF0;
    LOWER_LATIN1 = "latin1_lower" Implicit::Unchanged, 0x4154_7A5D;
}

/// The weights of one character.
#[derive(Clone)]
pub(super) enum Weights {
    Listed(&'static [[u8; 2]]),
    Computed { weights: [u16; 4], next: u8, end: u8 },
}

impl Weights {
    pub fn of<const N: usize>(given: [u16; N]) -> Weights {
        let mut weights = [0; 4];
        weights[..N].copy_from_slice(&given);
        Weights::Computed { weights, next: 0, end: N as u8 }
    }

    /// The bytes of the character in UTF-8.
    pub fn utf8(character: char) -> Weights {
        let mut bytes = [0; 4];
        let end = character.encode_utf8(&mut bytes).len() as u8;
        Weights::Computed { weights: bytes.map(u16::from), next: 0, end }
    }
}

impl Iterator for Weights {
    type Item = u16;

    fn next(&mut self) -> Option<u16> {
        match self {
            Weights::Listed(rest) => rest.split_off_first().map(|word| u16::from_le_bytes(*word)),
            Weights::Computed { next, end, .. } if next == end => None,
            Weights::Computed { weights, next, .. } => {
                *next += 1;
                Some(weights[usize::from(*next - 1)])
            }
        }
    }
}

impl Table {
    const fn new(bytes: &'static [u8], implicit: Implicit) -> Table {
        let mut table = Table { words: bytes.as_chunks().0, implicit, ascii: [0; BLOCK] };
        let mut point = 0;
        while point < BLOCK {
            table.ascii[point] = match (table.entry(point as u32), implicit) {
                (0, Implicit::CodePoint) => point as u16,
                (0, Implicit::Level(weight)) => weight,
                (0, Implicit::Tailored) => UNICODE.ascii[point],
                (LIST.., _) => 0,
                (weight, _) => weight,
            };
            point += 1;
        }
        table
    }

    const fn word(&self, at: usize) -> usize {
        u16::from_le_bytes(self.words[at]) as usize
    }

    const fn entry(&self, point: u32) -> u16 {
        let run = point as usize / BLOCK;
        if run >= self.word(0) {
            return 0;
        }
        let block = HEADER + self.word(0) + self.word(HEADER + run) * BLOCK;
        self.word(block + point as usize % BLOCK) as u16
    }

    /// The weight of a byte that is an ASCII character with exactly one weight.
    pub fn ascii_weight(&self, byte: u8) -> Option<u16> {
        self.ascii.get(usize::from(byte)).copied().filter(|weight| *weight != 0)
    }

    /// Whether the character is outside a table of the Unicode Collation Algorithm.
    pub fn is_unlisted(&self, character: char) -> bool {
        self.entry(character.into()) == 0
            && match self.implicit {
                Implicit::Uca400 | Implicit::Uca520 | Implicit::Uca900 => true,
                Implicit::Tailored => UNICODE.is_unlisted(character),
                _ => false,
            }
    }

    pub fn weights(&self, character: char) -> Weights {
        match self.entry(character.into()) {
            0 if self.implicit == Implicit::Tailored => UNICODE.weights(character),
            0 => self.implicit_weights(character.into()),
            weight @ ..LIST => Weights::of([weight]),
            entry => {
                let lists = HEADER + self.word(0) + self.word(1) * BLOCK;
                let at = lists + usize::from(entry - LIST);
                Weights::Listed(&self.words[at + 1..][..self.word(at)])
            }
        }
    }

    /// Looks a character up in a table of upper or lower case.
    pub fn map(&self, character: char) -> char {
        char::decode_utf16(self.weights(character)).flatten().next().unwrap_or(character)
    }

    fn implicit_weights(&self, point: u32) -> Weights {
        use Implicit::{CodePoint, Level, Uca400, Uca900, Unchanged};
        let derived = |base: u16| Weights::of([base + (point >> 15) as u16, point as u16 | 0x8000]);
        match (self.implicit, point) {
            (Unchanged, _) => Weights::of([]),
            (CodePoint | Uca400, 0x10000..) => Weights::of([REPLACEMENT]),
            (CodePoint, _) => Weights::of([point as u16]),
            (Uca900 | Level(_), 0xAC00..=0xD7A3) => self.hangul_weights(point - 0xAC00),
            (Level(weight), _) => Weights::of([weight]),
            // Tangut, then the common Han characters, then their extensions.
            (Uca900, 0x17000..=0x18AFF) => Weights::of([0xFB00, (point - 0x17000) as u16 | 0x8000]),
            (_, 0x4E00..=0x9FA5) | (Uca900, 0x9FA6..=0x9FD5) => derived(0xFB40),
            (_, 0x3400..=0x4DB5)
            | (Uca900, 0x20000..=0x2A6D6 | 0x2A700..=0x2B734)
            | (Uca900, 0x2B740..=0x2B81D | 0x2B820..=0x2CEA1) => derived(0xFB80),
            _ => derived(0xFBC0),
        }
    }

    /// A Hangul syllable weighs what its two or three letters do.
    fn hangul_weights(&self, syllable: u32) -> Weights {
        let weight = |letter| match (self.entry(letter), self.implicit) {
            (0, Implicit::Level(weight)) | (weight, _) => weight,
        };
        let initial = weight(0x1100 + syllable / 588);
        let vowel = weight(0x1161 + syllable % 588 / 28);
        match syllable % 28 {
            0 => Weights::of([initial, vowel]),
            last => Weights::of([initial, vowel, weight(0x11A7 + last)]),
        }
    }
}

#[cfg(test)]
mod tests {
    /// An index that was built with other weights would lose rows. A new order needs a new table and name.
    #[test]
    fn no_weight_ever_changes() {
        for (name, table, expected) in super::CHECKSUMS {
            let listing = |it| table.weights(it).flat_map(u16::to_be_bytes).chain([b',']);
            let planes = ('\0'..'\u{30000}').chain('\u{E0000}'..'\u{E0200}').chain([char::MAX]);
            let bytes: Vec<u8> = planes.flat_map(listing).collect();
            assert_eq!(crc_fast::crc32_iso_hdlc(&bytes), *expected, "{name}");
        }
    }
}
