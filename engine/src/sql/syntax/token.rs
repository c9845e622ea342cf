//! The pieces that the lexer cuts a statement into.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Word,
    QuotedName,
    String,
    /// Digits, perhaps with a point.
    Exact,
    /// A number with an exponent.
    Float,
    /// `x'41'`.
    Bytes,
    /// `0x41`, which is a number where one is expected.
    Hexadecimal,
    /// `b'101'` or `0b101`.
    Bits,
    Parameter,
    UserVariable,
    SystemVariable,
    Symbol,
    Note,
    /// InfluxQL's `/…/`.
    Pattern,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Token {
    pub kind: Kind,
    pub start: u32,
    pub end: u32,
    /// For `(`, the index of its `)`; for a parameter, its number from 0.
    pub link: u32,
}

impl Token {
    pub fn text(self, source: &[u8]) -> &[u8] {
        &source[self.start as usize..self.end as usize]
    }

    /// Whether this is the keyword or symbol.
    pub fn is(self, source: &[u8], word: &str) -> bool {
        matches!(self.kind, Kind::Word | Kind::Symbol)
            && self.text(source).eq_ignore_ascii_case(word.as_bytes())
    }
}
