//! The functions of regular expressions. They take time in proportion to the subject for each match, so they
//! refuse what needs backtracking.

mod search;
mod translate;

use std::borrow::Cow;

use regex::Regex;
use search::Search;
use translate::Flags;

use super::result;
use super::string::{bad_parameters, integer_or, shared_collation};
use crate::sql::builtins::{Binding, Call, Function};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::{DataType, Datum, Repertoire, Type};

pub(super) const FUNCTIONS: &[Function] = &[
    Function::scalar(&["regexp_like"], 2..=3, like_type, like),
    Function::scalar(&["regexp_instr"], 2..=6, instr_type, instr)
        .with_numbers(|at| matches!(at, 2..=4)),
    Function::scalar(&["regexp_substr"], 2..=5, substr_type, substr)
        .with_numbers(|at| matches!(at, 2 | 3)),
    Function::scalar(&["regexp_replace"], 3..=6, replace_type, replace)
        .with_numbers(|at| matches!(at, 3 | 4)),
];

/// Checks that the first `count` arguments are all text or all bytes. A number goes with either.
fn check(binding: &Binding, count: usize, function: &str) -> Result<()> {
    let types = binding.arguments[..count].iter().map(|it| it.of);
    let mut strings = types.filter(|it| it.data_type.is_text() || it.data_type.is_binary());
    if let Some(first) = strings.next()
        && let Some(other) = strings.find(|it| it.data_type.is_text() != first.data_type.is_text())
    {
        return Err(Code::CharsetMismatch.error(format!(
            "Character set '{}' cannot be used in conjunction with '{}' in call to {function}.",
            first.collation.name(),
            other.collation.name()
        )));
    }
    result::comparable(&binding.arguments[..2], function)
}

fn like_type(binding: &Binding) -> Result<Type> {
    check(binding, 2, "regexp_like")?;
    result::truth(binding)
}

fn instr_type(binding: &Binding) -> Result<Type> {
    check(binding, 2, "regexp_instr")?;
    result::total(binding, DataType::BIGINT)
}

fn substr_type(binding: &Binding) -> Result<Type> {
    check(binding, 2, "regexp_substr")?;
    let arguments = binding.arguments;
    result::merged(binding, &arguments[..2], "regexp_substr", &|measure| measure(&arguments[0]))
}

fn replace_type(binding: &Binding) -> Result<Type> {
    check(binding, 3, "regexp_replace")?;
    result::merged(binding, &binding.arguments[..2], "regexp_replace", &|_| u64::MAX)
}

/// Reads an argument as text. MySQL takes bytes for `latin1` here.
fn text<'a>(call: &Call<'a>, index: usize) -> Result<Cow<'a, str>> {
    match &call.arguments[index].datum {
        Datum::Bytes(bytes) => Ok(Repertoire::Latin1.decode(bytes).0),
        _ => call.arguments[index].text(call.environment),
    }
}

fn string(call: &Call, text: String) -> Datum<'static> {
    match call.result.collation.repertoire() {
        Repertoire::Binary => Datum::Bytes(Repertoire::Latin1.encode(&text).into_owned().into()),
        narrow if narrow.first_missing(&text).is_some() => {
            Datum::Text(narrow.replace_missing(&text).into())
        }
        _ => Datum::Text(text.into()),
    }
}

/// Reads the letters of the argument at `index`. Where they say nothing of case, the collation does.
fn flags(call: &Call, index: usize, function: &str) -> Result<Flags> {
    let collation = shared_collation(call, function)?;
    let mut flags = Flags { ignores_case: collation.ignores_case(), ..Flags::default() };
    let letters = call.arguments.get(index).map(|it| it.text(call.environment)).transpose()?;
    for letter in letters.unwrap_or_default().chars() {
        match letter {
            'c' | 'i' => flags.ignores_case = letter == 'i',
            'm' => flags.is_multiline = true,
            'n' => flags.dot_matches_all = true,
            'u' => flags.has_unix_lines = true,
            _ => return Err(Code::BadArguments.error(format!("Incorrect arguments to {function}"))),
        }
    }
    Ok(flags)
}

fn out_of_bounds() -> SqlError {
    Code::RegexIndexOutOfBounds.error("Index out of bounds in regular expression search.")
}

/// The offset of a position that counts characters from 1. It may be just after the last.
fn offset(subject: &str, position: i128, function: &str) -> Result<usize> {
    let skipped = usize::try_from(position - 1).map_err(|_| bad_parameters(function))?;
    let mut starts = subject.char_indices().map(|(at, _)| at).chain([subject.len()]);
    starts.nth(skipped).ok_or_else(out_of_bounds)
}

fn like<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let subject = text(call, 0)?;
    let search = Search::new(&text(call, 1)?, flags(call, 2, "regexp_like")?, &subject, 0)?;
    Ok(Datum::Integer(search.finds_any()?.into()))
}

fn instr<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let subject = text(call, 0)?;
    let position = integer_or(call, 2, 1)?;
    let occurrence = integer_or(call, 3, 1)?;
    let option = integer_or(call, 4, 0)?;
    if !matches!(option, 0 | 1) {
        let message = "Incorrect arguments to regexp_instr: return_option must be 1 or 0.";
        return Err(Code::BadArguments.error(message));
    }
    let start = offset(&subject, position, "regexp_instr").ok().filter(|at| *at < subject.len());
    let start = start.or(subject.is_empty().then_some(0)).ok_or_else(out_of_bounds)?;
    // This function alone hides what is before the position, so that `^` matches there.
    let rest = &subject[start..];
    let mut search = Search::new(&text(call, 1)?, flags(call, 5, "regexp_instr")?, rest, 0)?;
    let found = search.nth_match(occurrence)?.map(|it| it.get_match());
    let at = found.map(|it| if option == 0 { it.start() } else { it.end() });
    Ok(Datum::Integer(at.map_or(0, |at| position + rest[..at].chars().count() as i128)))
}

fn substr<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let subject = text(call, 0)?;
    let start = offset(&subject, integer_or(call, 2, 1)?, "regexp_substr")?;
    let mut search =
        Search::new(&text(call, 1)?, flags(call, 4, "regexp_substr")?, &subject, start)?;
    let found = search.nth_match(integer_or(call, 3, 1)?)?;
    Ok(found.map_or(Datum::Null, |it| string(call, it[0].to_owned())))
}

fn replace<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let subject = text(call, 0)?;
    let start = offset(&subject, integer_or(call, 3, 1)?, "regexp_replace")?;
    let occurrence = integer_or(call, 4, 0)?;
    let mut search =
        Search::new(&text(call, 1)?, flags(call, 5, "regexp_replace")?, &subject, start)?;
    let mut found = search.nth_match(occurrence)?.filter(|_| !subject.is_empty());
    let template = text(call, 2)?;
    let pieces = if found.is_some() { pieces(&template, search.regex())? } else { Vec::new() };
    let mut replaced = String::new();
    let mut copied = 0;
    while let Some(captures) = found {
        let whole = captures.get_match();
        replaced.push_str(&subject[copied..whole.start()]);
        copied = whole.end();
        for piece in &pieces {
            let piece = match piece {
                Piece::Text(text) => text,
                Piece::Group(number) => captures.get(*number).map_or("", |it| it.as_str()),
            };
            let length = replaced.len() + piece.len() + subject.len() - copied;
            if !call.environment.has_room(length as u128, "regexp_replace")? {
                return Ok(Datum::Null);
            }
            replaced.push_str(piece);
        }
        found = if occurrence == 0 { search.next_match()? } else { None };
    }
    Ok(string(call, replaced + &subject[copied..]))
}

/// A part of the text that replaces a match.
enum Piece {
    Text(String),
    Group(usize),
}

fn pieces(template: &str, regex: &Regex) -> Result<Vec<Piece>> {
    let mut pieces = Vec::new();
    let mut literal = String::new();
    let mut rest = template.chars();
    while let Some(next) = rest.next() {
        match next {
            '\\' if rest.as_str().starts_with(['u', 'U']) => {
                return Err(translate::refusal(r"'\u' in the replacement"));
            }
            '\\' => literal.extend(rest.next()),
            '$' => {
                let (number, after) = group(rest.as_str(), regex)?;
                pieces.extend([Piece::Text(std::mem::take(&mut literal)), Piece::Group(number)]);
                rest = after.chars();
            }
            _ => literal.push(next),
        }
    }
    pieces.push(Piece::Text(literal));
    Ok(pieces)
}

/// Reads the name or number after a `$`. A number takes only as many digits as still name a group.
fn group<'a>(text: &'a str, regex: &Regex) -> Result<(usize, &'a str)> {
    let bad_name = || Code::BadCaptureGroup.error("A capture group has an invalid name.");
    if let Some(braced) = text.strip_prefix('{') {
        let (name, rest) = braced.split_once('}').ok_or_else(bad_name)?;
        return Ok((
            regex.capture_names().position(|it| it == Some(name)).ok_or_else(bad_name)?,
            rest,
        ));
    }
    let mut number = 0;
    let mut length = 0;
    for digit in text.chars().map_while(|it| it.to_digit(10)) {
        match number * 10 + digit as usize {
            longer if longer < regex.captures_len() => number = longer,
            _ if length == 0 => return Err(out_of_bounds()),
            _ => break,
        }
        length += 1;
    }
    if length == 0 { Err(bad_name()) } else { Ok((number, &text[length..])) }
}
