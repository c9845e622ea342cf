//! Just enough of SQL's lexical rules to tell a statement's words from its strings.

use std::ops::Range;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Token<'a> {
    /// A keyword, a name or a number.
    Word(&'a str),
    /// A name in backticks, without them.
    Name(String),
    /// A string, without its quotes and escapes.
    Text(String),
    Symbol(char),
}

impl Token<'_> {
    pub fn is_one_of(&self, keywords: &[&str]) -> bool {
        matches!(self, Token::Word(word) if keywords.iter().any(|it| it.eq_ignore_ascii_case(word)))
    }

    pub fn is(&self, keyword: &str) -> bool {
        self.is_one_of(&[keyword])
    }

    /// The token's text without quotes, or `None` for a symbol.
    pub fn unquoted(&self) -> Option<&str> {
        match self {
            Token::Word(word) => Some(word),
            Token::Name(text) | Token::Text(text) => Some(text),
            Token::Symbol(_) => None,
        }
    }
}

/// Each token, with where it is in `sql`.
pub(crate) fn tokens(sql: &str) -> impl Iterator<Item = (Token<'_>, Range<usize>)> {
    let mut end = 0;
    std::iter::from_fn(move || {
        let rest = skip_blanks(&sql[end..]);
        let is_in_word = |letter: char| letter.is_alphanumeric() || "_$.".contains(letter);
        let (token, length) = match rest.chars().next()? {
            '`' => unquote(rest, Token::Name),
            '\'' | '"' => unquote(rest, Token::Text),
            letter if is_in_word(letter) => {
                let length = rest.find(|letter| !is_in_word(letter)).unwrap_or(rest.len());
                (Token::Word(&rest[..length]), length)
            }
            symbol => (Token::Symbol(symbol), symbol.len_utf8()),
        };
        let start = sql.len() - rest.len();
        end = start + length;
        Some((token, start..end))
    })
}

fn skip_blanks(mut rest: &str) -> &str {
    loop {
        rest = rest.trim_start();
        let comments = [("/*", "*/"), ("-- ", "\n"), ("#", "\n")];
        let Some((_, closer)) = comments.iter().find(|(opener, _)| rest.starts_with(opener)) else {
            return rest;
        };
        rest = rest.split_once(closer).map_or("", |(_, after)| after);
    }
}

/// Reads the quoted token at the start of `rest`. Returns the token and its length in bytes.
fn unquote<'a>(rest: &str, token: fn(String) -> Token<'a>) -> (Token<'a>, usize) {
    let mut letters = rest.chars();
    let quote = letters.next().expect("it starts with a quote");
    let mut text = String::new();
    while let Some(letter) = letters.next() {
        match letter {
            '\\' if quote != '`' => match letters.next() {
                Some('0') => text.push('\0'),
                Some('b') => text.push('\x08'),
                Some('n') => text.push('\n'),
                Some('r') => text.push('\r'),
                Some('t') => text.push('\t'),
                Some('Z') => text.push('\x1a'),
                Some(wildcard @ ('%' | '_')) => text.extend(['\\', wildcard]),
                other => text.extend(other),
            },
            _ if letter != quote => text.push(letter),
            _ if letters.as_str().starts_with(quote) => text.extend(letters.next()),
            _ => break,
        }
    }
    (token(text), rest.len() - letters.as_str().len())
}
