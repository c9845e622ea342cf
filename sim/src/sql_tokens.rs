//! Just enough of SQL's lexical rules to tell a statement's words from its strings, and to quote values.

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
        let rest = skip_blanks(&sql[end..], Place::InStatement);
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

/// Where in a script some blanks are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Place {
    InStatement,
    /// Here a conditional comment, `/*! … */`, is not skipped, since the server runs it as a statement.
    BeforeStatement,
}

/// Skips the blanks and comments at the start of `rest`.
pub(crate) fn skip_blanks(mut rest: &str, place: Place) -> &str {
    loop {
        rest = rest.trim_start();
        // Within a statement, `--1` is a number. Before one, any two dashes begin a comment.
        let is_dashed = rest.strip_prefix("--").is_some_and(|it| {
            place == Place::BeforeStatement || it.chars().next().is_none_or(char::is_whitespace)
        });
        let closer = match rest {
            _ if is_dashed || rest.starts_with('#') => "\n",
            _ if rest.starts_with("/*!") && place == Place::BeforeStatement => return rest,
            _ if rest.starts_with("/*") => "*/",
            _ => return rest,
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

/// What a statement does to its transaction, going by its first words.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verb {
    Read,
    Write,
    Begin,
    Commit,
    Rollback,
    /// It changes the schema or the accounts, and commits by itself.
    Define,
    /// It changes no data, but may commit an open transaction.
    EndsTransaction,
    Other,
}

impl Verb {
    pub fn of(sql: &str) -> Verb {
        const WRITES: [&str; 4] = ["INSERT", "UPDATE", "DELETE", "REPLACE"];
        let mut tokens = tokens(sql).map(|(token, _)| token);
        let Some(first) = tokens.find(|token| *token != Token::Symbol('(')) else {
            return Verb::Other;
        };
        let mut has =
            |count, words: &[&str]| tokens.by_ref().take(count).any(|it| it.is_one_of(words));
        match first.unquoted().unwrap_or_default().to_ascii_uppercase().as_str() {
            "WITH" if writes_after_its_tables(sql, &WRITES) => Verb::Write,
            "SELECT" | "WITH" | "TABLE" | "VALUES" => Verb::Read,
            word if WRITES.contains(&word) => Verb::Write,
            "BEGIN" | "START" => Verb::Begin,
            "COMMIT" => Verb::Commit,
            "ROLLBACK" if !has(2, &["TO"]) => Verb::Rollback,
            "CREATE" | "DROP" if has(1, &["TEMPORARY"]) => Verb::Other,
            "CREATE" | "DROP" | "ALTER" | "RENAME" | "TRUNCATE" | "GRANT" | "REVOKE" => {
                Verb::Define
            }
            "LOCK" | "UNLOCK" => Verb::EndsTransaction,
            "SET" if has(3, &["autocommit", "session.autocommit"]) => Verb::EndsTransaction,
            _ => Verb::Other,
        }
    }
}

/// Whether the statement that follows the tables of a `WITH` begins with one of `verbs`.
fn writes_after_its_tables(sql: &str, verbs: &[&str]) -> bool {
    let mut depth = 0;
    let mut outermost = tokens(sql).map(|(token, _)| token).filter(|token| {
        depth += i32::from(*token == Token::Symbol('(')) - i32::from(*token == Token::Symbol(')'));
        depth == 0
    });
    outermost.find(|it| it.is("SELECT") || it.is_one_of(verbs)).is_some_and(|it| !it.is("SELECT"))
}

/// A value as SQL spells it. Whatever it holds, it stays one value in any statement.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Literal(String);

impl Literal {
    pub fn null() -> Literal {
        Literal("NULL".to_owned())
    }

    pub fn integer(number: i64) -> Literal {
        Literal::number(&number.to_string()).expect("it is a number")
    }

    /// Returns `None` unless `digits` are those of a finite number.
    pub fn number(digits: &str) -> Option<Literal> {
        digits.parse::<f64>().ok().filter(|number| number.is_finite())?;
        Some(Literal(if digits.starts_with('-') {
            format!("({digits})")
        } else {
            digits.to_owned()
        }))
    }

    pub fn text(text: &str) -> Literal {
        Literal(format!("'{}'", text.replace('\\', r"\\").replace('\'', "''").replace('\0', r"\0")))
    }

    pub fn bytes(bytes: &[u8]) -> Literal {
        Literal(format!("x'{}'", hex::encode(bytes)))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

pub(crate) fn quote_name(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}
