//! The words, strings and line ends of line protocol.

use std::borrow::Cow;

/// Where a word stands, which decides what ends it and what a backslash escapes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum WordContext {
    Measurement,
    /// A tag's key or value, or a field's key.
    Key,
}

impl WordContext {
    pub fn is_special(self, byte: u8) -> bool {
        matches!(byte, b',' | b' ') || (byte == b'=' && self == WordContext::Key)
    }
}

#[derive(Clone)]
pub(super) struct Scanner<'a> {
    text: &'a str,
    at: usize,
    /// Counts from 1.
    pub line: usize,
}

impl<'a> Scanner<'a> {
    pub fn new(text: &'a str) -> Scanner<'a> {
        Scanner { text, at: 0, line: 1 }
    }

    pub fn rest(&self) -> &'a str {
        &self.text[self.at..]
    }

    pub fn offset(&self) -> usize {
        self.at
    }

    fn peek(&self) -> Option<u8> {
        self.text.as_bytes().get(self.at).copied()
    }

    pub fn eat(&mut self, byte: u8) -> bool {
        let found = self.peek() == Some(byte);
        self.at += usize::from(found);
        found
    }

    fn take_until(&mut self, ends: impl Fn(u8) -> bool) -> &'a str {
        let rest = self.rest();
        let length = rest.bytes().position(ends).unwrap_or(rest.len());
        self.at += length;
        &rest[..length]
    }

    /// Skips spaces and tabs, and returns whether there were any.
    pub fn skip_blanks(&mut self) -> bool {
        !self.take_until(|byte| !matches!(byte, b' ' | b'\t')).is_empty()
    }

    pub fn is_at_line_end(&self) -> bool {
        self.peek().is_none_or(ends_line)
    }

    /// Skips line ends, blank lines and comments. Returns false at the end of the text.
    pub fn find_point(&mut self) -> bool {
        loop {
            match self.peek() {
                None => return false,
                Some(b' ' | b'\t') => self.at += 1,
                Some(b'#') => drop(self.take_until(ends_line)),
                Some(b'\r' | b'\n') => {
                    self.eat(b'\r');
                    self.eat(b'\n');
                    self.line += 1;
                }
                // Files that were concatenated have a byte-order mark in the middle too.
                Some(0xef) if self.rest().starts_with('\u{feff}') => self.at += 3,
                Some(_) => return true,
            }
        }
    }

    /// Skips a point that cannot be read. A string value may span lines, and those lines must not be read as
    /// points, so they are skipped too. If a quote is never properly closed, only its own line is skipped.
    pub fn skip_point(&mut self) {
        self.word(WordContext::Measurement);
        while self.eat(b',') {
            self.word(WordContext::Measurement);
        }
        loop {
            self.take_until(|byte| byte == b'=' || ends_line(byte));
            if !self.eat(b'=') {
                return;
            }
            let mut after = self.clone();
            let is_closed = after.string().is_ok();
            if is_closed
                && (after.is_at_line_end() || matches!(after.peek(), Some(b',' | b' ' | b'\t')))
            {
                *self = after;
            }
        }
    }

    /// Reads a name or a tag's value. A backslash before anything but a special byte is an ordinary
    /// character.
    pub fn word(&mut self, place: WordContext) -> Cow<'a, str> {
        let stops = |byte| place.is_special(byte) || byte == b'\\' || ends_line(byte);
        let mut word = Cow::Borrowed(self.take_until(stops));
        while self.eat(b'\\') {
            let escaped = self.peek().filter(|&byte| place.is_special(byte));
            self.at += usize::from(escaped.is_some());
            word.to_mut().push(escaped.unwrap_or(b'\\').into());
            word.to_mut().push_str(self.take_until(stops));
        }
        word
    }

    /// Reads a quoted string, if one comes next. The string may span lines.
    pub fn string(&mut self) -> Result<Option<Cow<'a, str>>, &'static str> {
        if !self.eat(b'"') {
            return Ok(None);
        }
        let stops = |byte| matches!(byte, b'"' | b'\\');
        let mut text = Cow::Borrowed(self.take_until(stops));
        while self.eat(b'\\') {
            let escaped = self.peek().filter(|&byte| stops(byte));
            self.at += usize::from(escaped.is_some());
            text.to_mut().push(escaped.unwrap_or(b'\\').into());
            text.to_mut().push_str(self.take_until(stops));
        }
        self.line += memchr::memchr_iter(b'\n', text.as_bytes()).count();
        if self.eat(b'"') { Ok(Some(text)) } else { Err("unbalanced quotes") }
    }

    /// Reads an unquoted value: a number, a boolean or a timestamp.
    pub fn bare(&mut self) -> &'a str {
        self.take_until(|byte| matches!(byte, b',' | b' ' | b'\t') || ends_line(byte))
    }
}

fn ends_line(byte: u8) -> bool {
    matches!(byte, b'\n' | b'\r')
}
