//! Reads through the tokens of one statement.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::LazyLock;

use super::lexer::{Kind, Lexer, NOTE_START, Quoting, Token, syntax_error};
use super::{influxql_token, literal};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::Value;

/// The words that end an expression or a table, and so cannot be a name without quotes. MySQL reserves more,
/// but SQLite's own tables have columns such as `key` and `rank`.
static RESERVED: LazyLock<BTreeSet<&str>> = LazyLock::new(|| {
    "ALL AND AS ASC BETWEEN BY CASE COLLATE CROSS DEFAULT DELETE DESC DISTINCT DIV ELSE EXCEPT \
     EXISTS FOR FORCE FROM GROUP HAVING IGNORE IN INNER INSERT INTERSECT INTO IS JOIN LEFT LIKE \
     LIMIT LOCK NATURAL NOT NULL ON OR ORDER OUTER PARTITION RIGHT SELECT SET STRAIGHT_JOIN THEN \
     UNION UPDATE USE USING VALUES WHEN WHERE WITH XOR"
        .split(' ')
        .collect()
});

pub(in crate::sql) fn reserved_words() -> impl Iterator<Item = &'static str> {
    RESERVED.iter().copied()
}

pub(super) const MAX_NAME_CHARACTERS: usize = 256;
/// Keeps the recursion of the parser, and of SQLite's, far from the end of a task's stack.
pub(super) const MAX_DEPTH: usize = 100;
/// A run of operators is read in a loop, but its tree is walked and dropped by recursion. SQLite has the same
/// limit.
pub(super) const MAX_HEIGHT: usize = 1000;
/// SQLite's limit on the columns of a table or a result, and on the terms of most lists.
const MAX_COLUMNS: usize = 2000;

/// One statement, kept for later.
#[derive(Debug)]
pub(in crate::sql) struct Source {
    text: Vec<u8>,
    tokens: Vec<Token>,
    quoting: Quoting,
}

impl Source {
    pub fn new(text: Vec<u8>, quoting: Quoting) -> Result<Source> {
        let tokens = Lexer::new(&text, quoting).statement()?;
        Ok(Source { text, tokens, quoting })
    }

    pub fn cursor(&self) -> Cursor<'_> {
        Cursor::new(&self.text, &self.tokens, self.quoting)
    }
}

#[derive(Clone)]
pub(in crate::sql) struct Cursor<'a> {
    pub(super) text: &'a [u8],
    pub(super) tokens: &'a [Token],
    pub quoting: Quoting,
    /// The index of the next token.
    pub at: usize,
    /// How many calls of [`Cursor::nested`] are running.
    depth: usize,
    /// No tree that the innermost of those calls has read so far is higher than this.
    height: usize,
}

/// A name in backticks, which MySQL and SQLite read alike.
pub(in crate::sql) fn quote_name(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}

pub(super) fn too_high() -> SqlError {
    Code::TooDeep.error(format!("an expression has more than {MAX_HEIGHT} operators in a row"))
}

impl<'a> Cursor<'a> {
    pub(super) fn new(text: &'a [u8], tokens: &'a [Token], quoting: Quoting) -> Cursor<'a> {
        Cursor { text, tokens, quoting, at: 0, depth: 0, height: 0 }
    }

    pub(super) fn kind(&self, ahead: usize) -> Option<Kind> {
        self.tokens.get(self.at + ahead).map(|token| token.kind)
    }

    pub fn is_done(&self) -> bool {
        self.at >= self.tokens.len()
    }

    pub fn is_ahead(&self, ahead: usize, word: &str) -> bool {
        self.tokens.get(self.at + ahead).is_some_and(|token| token.is(self.text, word))
    }

    /// Whether these keywords and symbols, separated by spaces, come next.
    pub fn is(&self, phrase: &str) -> bool {
        // Most phrases that are tried differ in their first letter.
        let next = self.tokens.get(self.at).and_then(|token| self.text.get(token.start as usize));
        if !next
            .zip(phrase.as_bytes().first())
            .is_some_and(|(ours, it)| ours.eq_ignore_ascii_case(it))
        {
            return false;
        }
        let mut words = phrase.as_bytes().split(|byte| *byte == b' ').zip(self.at..);
        words.all(|(word, index)| {
            self.tokens.get(index).is_some_and(|token| {
                token.text(self.text).eq_ignore_ascii_case(word)
                    && matches!(token.kind, Kind::Word | Kind::Symbol)
            })
        })
    }

    pub fn is_any(&self, phrases: &[&str]) -> bool {
        phrases.iter().any(|phrase| self.is(phrase))
    }

    pub fn eat(&mut self, phrase: &str) -> bool {
        let found = self.is(phrase);
        if found {
            self.at += 1 + phrase.bytes().filter(|&byte| byte == b' ').count();
        }
        found
    }

    pub fn eat_any(&mut self, phrases: &[&'static str]) -> Option<&'static str> {
        phrases.iter().copied().find(|phrase| self.eat(phrase))
    }

    pub fn expect(&mut self, phrase: &str) -> Result<()> {
        if self.eat(phrase) { Ok(()) } else { Err(self.expected(phrase)) }
    }

    pub fn expect_any(&mut self, phrases: &[&'static str]) -> Result<&'static str> {
        self.eat_any(phrases).ok_or_else(|| self.expected(&phrases.join(" or ")))
    }

    pub fn expect_end(&self) -> Result<()> {
        if self.is_done() { Ok(()) } else { Err(self.expected("the end of the statement")) }
    }

    pub fn expected(&self, what: &str) -> SqlError {
        let end = self.tokens.last().map_or(0, |token| token.end);
        let offset = self.tokens.get(self.at).map_or(end, |token| token.start);
        syntax_error(
            &self.text[..end as usize],
            offset as usize,
            &format!("expected {what}"),
            self.quoting,
        )
    }

    /// Refuses by name whichever of these comes next.
    pub fn refuse_any(&self, phrases: &[&str]) -> Result<()> {
        let found = phrases.iter().find(|phrase| self.is(phrase));
        found.map_or(Ok(()), |phrase| Err(SqlError::unsupported(phrase.trim_end_matches(" ("))))
    }

    /// Passes one token, or all that is in parentheses.
    pub fn skip(&mut self) {
        self.at = 1 + if self.is("(") { self.tokens[self.at].link as usize } else { self.at };
    }

    /// Passes everything before one of `stops` or a closing parenthesis.
    pub fn skip_until(&mut self, stops: &[&str]) -> Range<usize> {
        let start = self.at;
        while !self.is_done() && !self.is(")") && !self.is_any(stops) {
            self.skip();
        }
        start..self.at
    }

    /// The next token in capitals, if it is a word.
    pub fn keyword(&self) -> Option<String> {
        let token = self.tokens.get(self.at).filter(|token| token.kind == Kind::Word)?;
        Some(String::from_utf8_lossy(token.text(self.text)).to_ascii_uppercase())
    }

    /// Whether a name that cannot be taken for a keyword comes next.
    pub fn is_name(&self) -> bool {
        match self.kind(0) {
            Some(Kind::Word) => self.keyword().is_some_and(|word| !RESERVED.contains(&*word)),
            kind => kind == Some(Kind::QuotedName),
        }
    }

    pub fn is_string(&self) -> bool {
        self.kind(0) == Some(Kind::String)
    }

    /// A name. As in SQLite, a string serves where nothing but a name can stand.
    pub fn name(&mut self) -> Result<String> {
        if !matches!(self.kind(0), Some(Kind::Word | Kind::QuotedName | Kind::String)) {
            return Err(self.expected("a name"));
        }
        match self.string()? {
            name if name.contains('\0') => Err(Code::Syntax.error("a name cannot hold a NUL")),
            name if name.chars().count() > MAX_NAME_CHARACTERS => Err(Code::NameTooLong
                .error(format!("a name has at most {MAX_NAME_CHARACTERS} characters"))),
            name => Ok(name),
        }
    }

    /// The text of a string or a name.
    pub fn string(&mut self) -> Result<String> {
        let token = self.tokens.get(self.at).ok_or_else(|| self.expected("a string"))?;
        let bytes = match token.kind {
            Kind::Word => token.text(self.text).into(),
            Kind::String | Kind::QuotedName => self.unquote(token.text(self.text), token.kind),
            _ => return Err(self.expected("a string")),
        };
        let text = String::from_utf8(bytes.into_owned()).map_err(|_| self.expected("UTF-8"))?;
        self.at += 1;
        Ok(text)
    }

    /// The text of a string, where a name will not do.
    pub fn quoted_string(&mut self) -> Result<String> {
        if self.is_string() { self.string() } else { Err(self.expected("a string")) }
    }

    /// The text of a string in any spelling, such as `_utf8mb4'a'` or `0x61`.
    pub(super) fn text_constant(&mut self) -> Result<String> {
        String::from_utf8(self.bytes_constant()?).map_err(|_| self.expected("UTF-8"))
    }

    pub(super) fn bytes_constant(&mut self) -> Result<Vec<u8>> {
        let start = self.clone();
        match self.literal()? {
            Some(Value::Text(text)) => Ok(text.into_owned().into()),
            Some(Value::Blob(bytes)) => Ok(bytes.into_owned()),
            _ => Err(start.expected("a string")),
        }
    }

    /// `name` or `database.name`.
    pub fn qualified_name(&mut self) -> Result<(Option<String>, String)> {
        let first = self.name()?;
        Ok(if self.eat(".") { (Some(first), self.name()?) } else { (None, first) })
    }

    /// Items separated by commas.
    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.eat(",") {
            items.push(item(self)?);
        }
        Ok(items)
    }

    /// A list that has no more items than a table may have columns.
    pub(super) fn columns<T>(
        &mut self,
        mut item: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut count = 0;
        self.list(|this| {
            count += 1;
            if count > MAX_COLUMNS {
                return Err(Code::Other.error(format!("a list has at most {MAX_COLUMNS} columns")));
            }
            item(this)
        })
    }

    /// A list in parentheses, which may be empty.
    pub(super) fn optional_list<T>(
        &mut self,
        item: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        self.parenthesized(|this| if this.is(")") { Ok(Vec::new()) } else { this.list(item) })
    }

    pub fn parenthesized<T>(&mut self, inner: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.expect("(")?;
        let parsed = inner(self)?;
        self.expect(")").map(|()| parsed)
    }

    /// Reads a subtree. Every recursion of the parser passes through here.
    pub(super) fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.depth == MAX_DEPTH {
            let message = format!("the statement nests deeper than {MAX_DEPTH} levels");
            return Err(Code::TooDeep.error(message));
        }
        let siblings = std::mem::take(&mut self.height);
        self.depth += 1;
        let parsed = parse(self);
        self.depth -= 1;
        self.height = self.height.max(siblings);
        parsed
    }

    /// Notes that this many levels of nodes are put on top of what the present subtree holds so far.
    pub(super) fn grow(&mut self, levels: usize) -> Result<()> {
        self.height += levels;
        if self.height > MAX_HEIGHT { Err(too_high()) } else { Ok(()) }
    }

    /// `(a, b)`, if a parenthesis comes next.
    pub fn optional_name_list(&mut self) -> Result<Vec<String>> {
        if self.is("(") { self.name_list() } else { Ok(Vec::new()) }
    }

    /// `(a, b)`.
    pub fn name_list(&mut self) -> Result<Vec<String>> {
        self.parenthesized(|this| this.columns(Cursor::name))
    }

    pub fn number<T: std::str::FromStr>(&mut self) -> Result<T> {
        let token = self.tokens.get(self.at).filter(|token| token.kind == Kind::Exact);
        let number =
            token.and_then(|token| str::from_utf8(token.text(self.text)).ok()?.parse().ok());
        let number = number.ok_or_else(|| self.expected("a whole number in range"))?;
        self.at += 1;
        Ok(number)
    }

    /// The name in the next token, which is a variable, in lower case and without its `@`s.
    pub(super) fn variable(&mut self) -> String {
        let text = self.tokens[self.at].text(self.text);
        self.at += 1;
        let name = match text {
            [b'@', b'\'' | b'"' | b'`', ..] => self.unquote(&text[1..], Kind::QuotedName),
            [b'@', b'@', name @ ..] | [_, name @ ..] | name @ [] => name.into(),
        };
        String::from_utf8_lossy(&name).to_lowercase()
    }

    /// The contents of a note, if one comes next.
    pub fn note(&mut self) -> Option<&'a [u8]> {
        let text = self.tokens.get(self.at).filter(|it| it.kind == Kind::Note)?.text(self.text);
        self.at += 1;
        text.get(NOTE_START.len()..text.len() - 2)
    }

    /// A constant, if one comes next: a string or a number with its sign, but not NULL.
    pub fn literal(&mut self) -> Result<Option<Value<'a>>> {
        match literal::read(self.text, self.tokens.get(self.at..).unwrap_or(&[]), self.quoting) {
            Some((Some(value), length)) => {
                self.at += length;
                Ok(Some(value))
            }
            Some((None, _)) => Err(self.expected("a valid constant")),
            None => Ok(None),
        }
    }

    fn unquote(&self, quoted: &'a [u8], kind: Kind) -> Cow<'a, [u8]> {
        if self.quoting.is_influxql {
            return influxql_token::unquote(quoted).into();
        }
        literal::unquote(quoted, kind == Kind::String && !self.quoting.plain_backslashes)
    }

    /// These tokens exactly as the client typed them.
    pub fn typed(&self, range: Range<usize>) -> &'a [u8] {
        match &self.tokens[range] {
            [] => &[],
            [first, .., last] => &self.text[first.start as usize..last.end as usize],
            [only] => only.text(self.text),
        }
    }

    /// These tokens without the comments between them, fit to be part of another statement.
    pub fn excerpt(&self, range: Range<usize>) -> Vec<u8> {
        self.join(range, |token| token.text(self.text).into())
    }

    /// These tokens with their names and strings quoted anew, for SQLite or for a MySQL client.
    pub fn requoted(&self, range: Range<usize>, quote_string: fn(&str) -> String) -> String {
        let joined = self.join(range, |token| {
            let text = token.text(self.text);
            let plain = || String::from_utf8_lossy(&self.unquote(text, token.kind)).into_owned();
            match token.kind {
                Kind::String => quote_string(&plain()).into_bytes().into(),
                Kind::QuotedName => quote_name(&plain()).into_bytes().into(),
                _ => text.into(),
            }
        });
        String::from_utf8_lossy(&joined).into_owned()
    }

    /// These tokens, which SQLite understands as they are, in its quoting.
    pub fn verbatim(&self, range: Range<usize>) -> String {
        self.requoted(range, |text| Value::from(text).literal())
    }

    fn join(&self, range: Range<usize>, spell: impl Fn(Token) -> Cow<'a, [u8]>) -> Vec<u8> {
        let (mut joined, mut end) = (Vec::new(), u32::MAX);
        for token in &self.tokens[range] {
            // Two minus signs side by side would open a comment in SQLite.
            if token.start > end || (joined.last() == Some(&b'-') && token.is(self.text, "-")) {
                joined.push(b' ');
            }
            joined.extend_from_slice(&spell(*token));
            end = token.end;
        }
        joined
    }

    /// Everything that is left.
    pub fn rest(&mut self) -> Range<usize> {
        let start = self.at.min(self.tokens.len());
        self.at = self.tokens.len();
        start..self.at
    }

    pub(super) fn without_parentheses(&self, mut range: Range<usize>) -> Range<usize> {
        while let [first, .., _] = self.tokens[range.clone()]
            && first.is(self.text, "(")
            && first.link as usize == range.end - 1
        {
            range = range.start + 1..range.end - 1;
        }
        range
    }

    /// Reads up to and past a closing parenthesis, and returns what was before it in SQLite's quoting.
    pub fn verbatim_inside(&mut self) -> Result<String> {
        let inside = self.skip_until(&[]);
        self.expect(")")?;
        Ok(self.verbatim(self.without_parentheses(inside)))
    }
}
