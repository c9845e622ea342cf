//! Cuts a script into statements, and a statement into tokens.
//!
//! It works on bytes, since drivers put blobs between quotes without making them UTF-8.

use super::blocks::Blocks;
use super::influxql_token;
pub(super) use super::token::{Kind, Token};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::Charset;

/// The version that `/*!80000 ... */` comments are compared with.
const VERSION: u32 = 80040;
/// SQLite needs about a hundred bytes for each token that it parses.
const MAX_TOKENS: usize = 8 << 20;
/// Opens the comment in which a stored definition keeps what SQLite has no syntax for.
pub(in crate::sql) const NOTE_START: &str = "/*mysql1 ";

/// How text is read: its quotes, and the little else that a session decides.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(in crate::sql) struct Quoting {
    /// `ANSI_QUOTES`: double quotes hold a name, not a string.
    pub double_quoted_names: bool,
    /// `NO_BACKSLASH_ESCAPES`.
    pub plain_backslashes: bool,
    /// `PIPES_AS_CONCAT`.
    pub pipes_as_concat: bool,
    /// `REAL_AS_FLOAT`.
    pub real_as_float: bool,
    /// The text came to `/query`, where a few statements have InfluxQL's meaning.
    pub speaks_influx: bool,
    /// The text is InfluxQL, and not SQL.
    pub is_influxql: bool,
    /// The text comes from SQLite's schema, not from a client.
    pub stored: bool,
    /// What the text was decoded from.
    pub charset: Charset,
}

impl Quoting {
    pub const STORED: Quoting = Quoting {
        double_quoted_names: true,
        plain_backslashes: true,
        pipes_as_concat: true,
        real_as_float: false,
        speaks_influx: false,
        is_influxql: false,
        stored: true,
        charset: Charset::Utf8,
    };
}

pub(super) fn syntax_error(
    source: &[u8],
    offset: usize,
    complaint: &str,
    quoting: Quoting,
) -> SqlError {
    let near = String::from_utf8_lossy(&source[offset..source.len().min(offset + 60)]);
    let line = 1 + source[..offset].iter().filter(|byte| **byte == b'\n').count();
    let language = if quoting.is_influxql { "InfluxQL" } else { "SQL" };
    Code::Syntax.error(format!(
        "You have an error in your {language} syntax: {complaint} near '{near}' at line {line}"
    ))
}

fn is_word_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'$' | 0x80..)
}

pub(super) struct Lexer<'a> {
    source: &'a [u8],
    offset: usize,
    quoting: Quoting,
    in_versioned_comment: bool,
}

impl<'a> Lexer<'a> {
    pub fn new(source: &'a [u8], quoting: Quoting) -> Lexer<'a> {
        let offset = if source.starts_with("\u{feff}".as_bytes()) { 3 } else { 0 };
        Lexer { source, offset, quoting, in_versioned_comment: false }
    }

    /// An earlier statement of the script may have changed `sql_mode`.
    pub fn set_quoting(&mut self, quoting: Quoting) {
        self.quoting = quoting;
    }

    /// Whether anything but semicolons, space and comments is left.
    pub fn has_more(&mut self) -> bool {
        loop {
            match (self.skip_space(), self.byte(0)) {
                (Ok(()), Some(b';')) => self.offset += 1,
                (Ok(()), None) => return false,
                _ => return true,
            }
        }
    }

    /// The tokens of the next statement, with its parentheses matched.
    pub fn statement(&mut self) -> Result<Vec<Token>> {
        let source = self.source;
        let mut tokens: Vec<Token> = Vec::with_capacity(32);
        let (mut open, mut parameters) = (Vec::new(), 0);
        let mut blocks = Blocks::default();
        while let Some(mut token) = self.token(tokens.last())? {
            match (token.kind, token.text(source)) {
                (Kind::Symbol, b";") if tokens.is_empty() => continue,
                (Kind::Symbol, b";") if !blocks.is_open_after(source, &tokens) => break,
                (Kind::Symbol, b"(") => open.push(tokens.len()),
                (Kind::Symbol, b")") => match open.pop() {
                    Some(index) => tokens[index].link = tokens.len() as u32,
                    None => return Err(self.error(token.start as usize, "unmatched )")),
                },
                (Kind::Parameter, _) => (token.link, parameters) = (parameters, parameters + 1),
                _ => {}
            }
            if tokens.len() == MAX_TOKENS {
                return Err(Code::PacketTooLarge
                    .error(format!("the statement has more than {MAX_TOKENS} tokens; split it")));
            }
            tokens.push(token);
        }
        match open.pop() {
            Some(index) => Err(self.error(tokens[index].start as usize, "unclosed (")),
            None => Ok(tokens),
        }
    }

    fn error(&self, offset: usize, complaint: &str) -> SqlError {
        syntax_error(self.source, offset, complaint, self.quoting)
    }

    fn byte(&self, ahead: usize) -> Option<u8> {
        self.source.get(self.offset + ahead).copied()
    }

    pub fn rest(&self) -> &'a [u8] {
        &self.source[self.offset..]
    }

    fn skip_while(&mut self, holds: impl Fn(u8) -> bool) {
        self.offset += self.rest().iter().take_while(|byte| holds(**byte)).count();
    }

    fn skip_comment(&mut self) -> Result<()> {
        let length = self.rest()[2..].windows(2).position(|pair| pair == b"*/");
        let unclosed = || self.error(self.offset, "unclosed comment");
        self.offset += 4 + length.ok_or_else(unclosed)?;
        Ok(())
    }

    fn skip_space(&mut self) -> Result<()> {
        let stored = self.quoting.stored;
        loop {
            self.skip_while(|byte| byte.is_ascii_whitespace());
            match self.rest() {
                [b'-', b'-', ..] if self.quoting.is_influxql => self.skip_while(|it| it != b'\n'),
                [b'/', b'*', ..] if self.quoting.is_influxql => self.skip_comment()?,
                _ if self.quoting.is_influxql => return Ok(()),
                [b'#', ..] => self.skip_while(|byte| byte != b'\n'),
                // To MySQL, `5--3` is a subtraction.
                [b'-', b'-', rest @ ..] if stored || rest.first().is_none_or(|it| *it <= b' ') => {
                    self.skip_while(|byte| byte != b'\n');
                }
                [b'*', b'/', ..] if self.in_versioned_comment => {
                    self.in_versioned_comment = false;
                    self.offset += 2;
                }
                [b'/', b'*', b'!', rest @ ..] if !stored => {
                    let digits = rest.iter().take(6).take_while(|it| it.is_ascii_digit()).count();
                    let digits = &rest[..if digits < 5 { 0 } else { digits }];
                    if digits.iter().fold(0, |sum, it| 10 * sum + u32::from(it - b'0')) > VERSION {
                        self.skip_comment()?;
                    } else {
                        self.in_versioned_comment = true;
                        self.offset += 3 + digits.len();
                    }
                }
                // Of the optimizer's hints, only this one can change a result.
                rest @ [b'/', b'*', b'+', ..] if !stored => {
                    let start = self.offset;
                    self.skip_comment()?;
                    let mut words = rest[..self.offset - start].split(|it| !is_word_byte(*it));
                    if words.any(|word| word.eq_ignore_ascii_case(b"SET_VAR")) {
                        return Err(SqlError::unsupported("the hint SET_VAR; use SET"));
                    }
                }
                rest @ [b'/', b'*', ..] if !(stored && rest.starts_with(NOTE_START.as_bytes())) => {
                    self.skip_comment()?;
                }
                _ => return Ok(()),
            }
        }
    }

    fn token(&mut self, previous: Option<&Token>) -> Result<Option<Token>> {
        self.skip_space()?;
        let start = self.offset;
        let follows_name =
            start > 0 && (is_word_byte(self.source[start - 1]) || self.source[start - 1] == b'`');
        let kind = match self.rest() {
            [] => return Ok(None),
            rest if self.quoting.is_influxql => {
                let token =
                    influxql_token::read(rest, previous.map_or(&[], |it| it.text(self.source)));
                let (kind, length) = token.map_err(|complaint| self.error(start, complaint))?;
                self.advance(length, kind)
            }
            [b'"', ..] if self.quoting.double_quoted_names => self.quoted(Kind::QuotedName)?,
            [b'\'' | b'"', ..] => self.quoted(Kind::String)?,
            [b'`' | b'[', ..] => self.quoted(Kind::QuotedName)?,
            [prefix @ (b'x' | b'X' | b'b' | b'B'), b'\'', ..] => {
                self.offset += 1;
                self.quoted(if prefix | 0x20 == b'x' { Kind::Bytes } else { Kind::Bits })?
            }
            [b'0'..=b'9', ..] => self.number(),
            [b'.', b'0'..=b'9', ..] if !follows_name => self.number(),
            [b'/', b'*', ..] => self.skip_comment().map(|()| Kind::Note)?,
            [b'@', b'\'' | b'"' | b'`', ..] => {
                self.offset += 1;
                self.quoted(Kind::UserVariable)?
            }
            [b'@', rest @ ..] => {
                let is_system = rest.first() == Some(&b'@');
                self.offset += 1 + usize::from(is_system);
                self.skip_while(|byte| is_word_byte(byte) || byte == b'.');
                if is_system { Kind::SystemVariable } else { Kind::UserVariable }
            }
            [first, ..] if is_word_byte(*first) => {
                self.skip_while(is_word_byte);
                Kind::Word
            }
            [b'?', ..] => self.advance(1, Kind::Parameter),
            [b'<', b'=', b'>', ..] | [b'-', b'>', b'>', ..] => self.advance(3, Kind::Symbol),
            [b'<' | b'>' | b'!' | b'=' | b':', b'=', ..]
            | [b'<' | b'>' | b'-', b'>', ..]
            | [b'<', b'<', ..]
            | [b'|', b'|', ..]
            | [b'&', b'&', ..] => self.advance(2, Kind::Symbol),
            [first, ..] if b"(),;.+-*/%=<>!~&|^:".contains(first) => self.advance(1, Kind::Symbol),
            [b'{', ..] => return Err(SqlError::unsupported("ODBC's escapes in braces")),
            _ => return Err(self.error(start, "unexpected character")),
        };
        let text = &self.source[start..self.offset];
        if matches!(kind, Kind::Word | Kind::QuotedName)
            && (str::from_utf8(text).is_err() || text.contains(&0))
        {
            return Err(self.error(start, "a name that is not UTF-8 text"));
        }
        Ok(Some(Token { kind, start: start as u32, end: self.offset as u32, link: 0 }))
    }

    fn advance(&mut self, length: usize, kind: Kind) -> Kind {
        self.offset += length;
        kind
    }

    fn quoted(&mut self, kind: Kind) -> Result<Kind> {
        let start = self.offset;
        let quote = if self.source[start] == b'[' { b']' } else { self.source[start] };
        let escapes = kind == Kind::String && !self.quoting.plain_backslashes;
        let escape = if escapes { b'\\' } else { quote };
        self.offset += 1;
        while let Some(length) = memchr::memchr2(quote, escape, self.rest()) {
            self.offset += length;
            match (self.byte(0) == Some(quote), self.byte(1)) {
                (true, next) if next != Some(quote) => return Ok(self.advance(1, kind)),
                (_, None) => break,
                _ => self.offset += 2,
            }
        }
        Err(self.error(start, "unclosed quote"))
    }

    fn number(&mut self) -> Kind {
        let start = self.offset;
        let mut kind = Kind::Exact;
        self.skip_while(|byte| byte.is_ascii_digit());
        let has_point = self.byte(0) == Some(b'.');
        if has_point {
            self.offset += 1;
            self.skip_while(|byte| byte.is_ascii_digit());
        }
        if let [b'e' | b'E', b'0'..=b'9', ..] | [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] =
            self.rest()
        {
            kind = self.advance(2, Kind::Float);
            self.skip_while(|byte| byte.is_ascii_digit());
        }
        if has_point || kind == Kind::Float || !self.byte(0).is_some_and(is_word_byte) {
            return kind;
        }
        self.skip_while(is_word_byte);
        match &self.source[start..self.offset] {
            [b'0', b'x', digits @ ..]
                if !digits.is_empty() && digits.iter().all(u8::is_ascii_hexdigit) =>
            {
                Kind::Hexadecimal
            }
            [b'0', b'b', bits @ ..]
                if !bits.is_empty() && bits.iter().all(|it| b"01".contains(it)) =>
            {
                Kind::Bits
            }
            // A name may start with a digit.
            _ => Kind::Word,
        }
    }
}
