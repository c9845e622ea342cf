//! InnoDB's rules for `MATCH … AGAINST`. The first two arguments of each function are the text to search for,
//! and whether that is in boolean mode.

use std::iter::Peekable;
use std::ops::RangeInclusive;
use std::str::Chars;

use super::MANY;
use crate::sql::builtins::{Binding, Call, Function};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::{Collation, DataType, Datum, Type};

pub(super) const FUNCTIONS: &[Function] = &[
    Function::scalar(&["#search_terms"], 2..=2, given, |call| {
        Ok(Datum::Text(serde_json::Value::from(index_terms(call)?).to_string().into()))
    })
    .taking_null(),
    Function::scalar(&["#search_candidates"], 2..=2, given, |call| {
        // An empty phrase is in no row.
        Ok(Datum::Text([index_terms(call)?, vec!["\"\"".to_owned()]].concat().join(" OR ").into()))
    })
    .taking_null(),
    Function::scalar(&["#search_matches"], 3..=MANY, given, |call| {
        Ok(Datum::Integer(Document::of(call, 2)?.matches(&parse(call)?).into()))
    })
    .taking_null(),
    Function::scalar(&["#relevance"], 5..=MANY, given, relevance).taking_null(),
];

/// InnoDB's defaults. The shorter of its stopwords are below the least length anyway.
const WORD_LENGTHS: RangeInclusive<usize> = 3..=84;
const STOPWORDS: &str =
    "about are com for from how that the this und was what when where who will with www";
const MAX_NESTING: usize = 32;
const MAX_WORDS: usize = 256;

fn given(_: &Binding) -> Result<Type> {
    Ok(Type::of(DataType::Any))
}

#[derive(Clone, Copy, PartialEq)]
enum Presence {
    Optional,
    Required,
    Forbidden,
}

#[derive(Clone, PartialEq)]
struct Word {
    text: String,
    is_prefix: bool,
}

enum Term {
    Word(Word),
    Phrase(Vec<Word>),
    Group(Vec<(Presence, Term)>),
}

fn is_word_character(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|it| !is_word_character(it)).filter(|word| !word.is_empty())
}

fn is_indexed(word: &str) -> bool {
    WORD_LENGTHS.contains(&word.chars().count())
        && !STOPWORDS.split(' ').any(|it| it.eq_ignore_ascii_case(word))
}

fn parse(call: &Call) -> Result<Term> {
    let text = if call.arguments[0].is_null() {
        "".into()
    } else {
        call.arguments[0].text(call.environment)?
    };
    if words(&text).nth(MAX_WORDS).is_some() {
        return Err(SqlError::unsupported(format!(
            "a full-text search for more than {MAX_WORDS} words"
        )));
    }
    group(&mut text.chars().peekable(), call.arguments[1].datum == Datum::Integer(1), 0)
}

fn group(text: &mut Peekable<Chars>, is_boolean: bool, depth: usize) -> Result<Term> {
    let malformed =
        |what: &str| Code::Syntax.error(format!("syntax error in a full-text search: {what}"));
    let mut terms = Vec::new();
    let mut presence = None;
    let mut is_closed = false;
    while let Some(character) = text.next() {
        let term = match character {
            '"' if text.clone().any(|it| it == '"') => {
                let phrase: String = text.by_ref().take_while(|it| *it != '"').collect();
                let from_first = words(&phrase).skip_while(|word| !is_indexed(word));
                Term::Phrase(
                    from_first
                        .map(|word| Word { text: word.to_owned(), is_prefix: false })
                        .collect(),
                )
            }
            first if is_word_character(first) => {
                let rest = std::iter::from_fn(|| text.next_if(|it| is_word_character(*it)));
                let word = [first].into_iter().chain(rest).collect();
                Term::Word(Word {
                    text: word,
                    is_prefix: is_boolean && text.next_if_eq(&'*').is_some(),
                })
            }
            _ if !is_boolean => continue,
            '+' | '-' if presence.is_some() => return Err(malformed("two operators in a row")),
            '+' | '-' => {
                presence =
                    Some(if character == '+' { Presence::Required } else { Presence::Forbidden });
                continue;
            }
            '(' if depth == MAX_NESTING => return Err(malformed("it nests too deeply")),
            '(' => group(text, is_boolean, depth + 1)?,
            ')' => {
                is_closed = true;
                break;
            }
            '~' | '<' | '>' | '@' => {
                return Err(SqlError::unsupported(format!(
                    "the operator {character} in a full-text search"
                )));
            }
            _ => continue,
        };
        let presence = presence.take().unwrap_or(Presence::Optional);
        // A short word is left out of the search, while a stopword is looked for and never found.
        if !matches!(&term, Term::Word(word) if !word.is_prefix && !WORD_LENGTHS.contains(&word.text.chars().count()))
        {
            terms.push((presence, term));
        }
    }
    if presence.is_some() || is_closed != (depth > 0) {
        return Err(malformed("an operator or a parenthesis lacks its other part"));
    }
    Ok(Term::Group(terms))
}

impl Term {
    /// Collects, once each, the words that count for a row.
    fn wanted<'a>(&'a self, found: &mut Vec<&'a Word>) {
        let own = match self {
            Term::Word(word) => std::slice::from_ref(word),
            Term::Phrase(words) => words,
            Term::Group(terms) => {
                let allowed = terms.iter().filter(|(presence, _)| *presence != Presence::Forbidden);
                return allowed.for_each(|(_, term)| term.wanted(found));
            }
        };
        for word in own.iter().filter(|word| word.is_prefix || is_indexed(&word.text)) {
            if !found.contains(&word) {
                found.push(word);
            }
        }
    }
}

/// The wanted words in FTS5's syntax. None has a quote in it.
fn index_terms(call: &Call) -> Result<Vec<String>> {
    let search = parse(call)?;
    let mut wanted = Vec::new();
    search.wanted(&mut wanted);
    Ok(wanted
        .iter()
        .map(|word| format!("\"{}\"{}", word.text, if word.is_prefix { "*" } else { "" }))
        .collect())
}

/// The words of each searched column of one row.
struct Document {
    columns: Vec<Vec<String>>,
    collation: Collation,
}

impl Document {
    fn of(call: &Call, first_column: usize) -> Result<Document> {
        let all = &call.arguments[first_column..];
        let columns = all
            .iter()
            .filter(|it| !it.is_null())
            .map(|column| Ok(words(&column.text(call.environment)?).map(str::to_owned).collect()));
        Ok(Document { columns: columns.collect::<Result<_>>()?, collation: all[0].of.collation })
    }

    fn is(&self, own: &str, word: &Word) -> bool {
        let end = own.char_indices().nth(word.text.chars().count()).filter(|_| word.is_prefix);
        self.collation.is_same_text(&own[..end.map_or(own.len(), |(at, _)| at)], &word.text)
    }

    fn count(&self, word: &Word) -> usize {
        self.columns.iter().flatten().filter(|own| self.is(own, word) && is_indexed(own)).count()
    }

    fn matches(&self, term: &Term) -> bool {
        match term {
            Term::Word(word) => self.count(word) > 0,
            Term::Phrase(phrase) if phrase.is_empty() => false,
            Term::Phrase(phrase) => {
                let mut runs = self.columns.iter().flat_map(|column| column.windows(phrase.len()));
                runs.any(|run| run.iter().zip(phrase).all(|(own, word)| self.is(own, word)))
            }
            Term::Group(terms) => {
                let with = |wanted| {
                    terms
                        .iter()
                        .filter(move |(it, _)| *it == wanted)
                        .map(|(_, term)| self.matches(term))
                };
                with(Presence::Required).all(|is_there| is_there)
                    && !with(Presence::Forbidden).any(|is_there| is_there)
                    && with(Presence::Required)
                        .chain(with(Presence::Optional))
                        .any(|is_there| is_there)
            }
        }
    }
}

/// Further arguments are the number of rows, a JSON array of how many have each wanted word, and the columns.
fn relevance<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let search = parse(call)?;
    let document = Document::of(call, 4)?;
    if !document.matches(&search) {
        return Ok(Datum::Double(0.0));
    }
    let rows = call.arguments[2].double(call.environment)?;
    let counts: Vec<f64> = serde_json::from_str(&call.arguments[3].text(call.environment)?)
        .map_err(|error| Code::Other.error(error))?;
    let mut wanted = Vec::new();
    search.wanted(&mut wanted);
    let weights =
        wanted.into_iter().zip(counts).filter(|(_, count)| *count > 0.0).map(|(word, count)| {
            // A word that is in every row still counts a little.
            let rarity = if count < rows { rows / count } else { 1.0001 }.log10();
            (document.count(word) as f64 * rarity * rarity) as f32
        });
    Ok(Datum::Double(weights.sum::<f32>().into()))
}
