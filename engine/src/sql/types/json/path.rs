//! Paths into a JSON document, such as `$.tags[last]`.

use std::collections::BTreeSet;
use std::fmt;
use std::ops::Range;
use std::sync::LazyLock;

use regex::Regex;

use super::{Json, Key, Quoted};
use crate::sql::error::{Code, Result};

#[derive(Clone, Debug, Default)]
pub(in crate::sql) struct Path {
    pub legs: Vec<Leg>,
}

#[derive(Clone, Debug)]
pub(in crate::sql) enum Leg {
    Member(Key),
    Element(Index),
    /// `.*`
    AnyMember,
    /// `[*]`
    AnyElement,
    /// `[1 to 3]`, which includes both ends.
    Range(Index, Index),
    /// `**`, which matches a value and all that is within it.
    Descendants,
}

#[derive(Clone, Copy, Debug)]
pub(in crate::sql) enum Index {
    FromFirst(u32),
    /// `last - 1`
    FromLast(u32),
}

impl Index {
    /// The place in an array of `length` elements, which may be beyond either end.
    fn offset(self, length: usize) -> i64 {
        match self {
            Index::FromFirst(it) => it.into(),
            Index::FromLast(it) => length as i64 - 1 - i64::from(it),
        }
    }

    /// The element's place, if the array has it.
    pub fn within(self, length: usize) -> Option<usize> {
        usize::try_from(self.offset(length)).ok().filter(|it| *it < length)
    }

    /// The element's place, or else the end of the array that it lies beyond.
    pub fn nearest(self, length: usize) -> usize {
        self.offset(length).clamp(0, length as i64) as usize
    }

    fn through(self, last: Index, length: usize) -> Range<usize> {
        let start = self.nearest(length);
        start..(last.offset(length) + 1).clamp(start as i64, length as i64) as usize
    }
}

impl Path {
    pub fn parse(text: &str) -> Result<Path> {
        let mut parser = Parser { rest: text };
        parser.path().ok_or_else(|| {
            let position = text.len() - parser.rest.len();
            let advice = if text.trim_ascii_start().starts_with('$') {
                ""
            } else {
                " A path starts with $: write '$.name' for 'name', and '$[2]' for 2."
            };
            Code::BadJsonPath.error(format!(
                "Invalid JSON path expression. The error is around character position {position}.{advice}"
            ))
        })
    }

    /// Whether the path has a wildcard or a range.
    pub fn can_match_many(&self) -> bool {
        !self.legs.iter().all(|leg| matches!(leg, Leg::Member(_) | Leg::Element(_)))
    }

    /// The values that the path matches, each once. If it `wraps`, an index or a range takes a value that is
    /// no array for an array of that value alone.
    pub fn find<'a>(&self, document: &'a Json, wraps: bool) -> Vec<&'a Json> {
        let mut matches = vec![document];
        let mut may_repeat = false;
        for leg in &self.legs {
            let mut next = Vec::new();
            let mut seen = BTreeSet::new();
            for value in matches {
                let is_indexed = wraps || matches!(value, Json::Array(_));
                let elements = if is_indexed { value.elements() } else { &[] };
                match (leg, value) {
                    (Leg::Member(name), Json::Object(members)) => next.extend(members.get(name)),
                    (Leg::AnyMember, Json::Object(members)) => next.extend(members.values()),
                    (Leg::AnyElement, Json::Array(_)) => next.extend(elements),
                    (Leg::Element(index), _) => {
                        next.extend(index.within(elements.len()).map(|at| &elements[at]));
                    }
                    (Leg::Range(first, last), _) => {
                        next.extend(&elements[first.through(*last, elements.len())]);
                    }
                    (Leg::Descendants, _) => descend(value, &mut seen, &mut next),
                    _ => {}
                }
            }
            // After `**`, an index can reach a scalar both as an element and as an array of itself.
            if may_repeat {
                seen.clear();
                next.retain(|value| seen.insert(*value));
            }
            may_repeat |= matches!(leg, Leg::Descendants);
            matches = next;
        }
        matches
    }
}

fn descend<'a>(value: &'a Json, seen: &mut BTreeSet<*const Json>, found: &mut Vec<&'a Json>) {
    if seen.insert(value) {
        found.push(value);
        value.children().for_each(|child| descend(child, seen, found));
    }
}

/// Whether a member's name needs no quotes in a path, which is so for the identifiers of ECMAScript.
fn is_identifier(name: &str) -> bool {
    static IDENTIFIER: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r"^[\p{L}\p{Nl}$_][\p{L}\p{Nl}$\p{Mn}\p{Nd}\p{Pc}\u200C\u200D]*$")
            .expect("the pattern is valid")
    });
    if name.is_ascii() {
        name.starts_with(|first: char| !first.is_ascii_digit())
            && name.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'$' || it == b'_')
    } else {
        IDENTIFIER.is_match(name)
    }
}

/// A method that returns `None` leaves `rest` at the mistake.
struct Parser<'a> {
    rest: &'a str,
}

impl Parser<'_> {
    fn take(&mut self, word: &str) -> bool {
        self.rest = self.rest.trim_ascii_start();
        self.rest.strip_prefix(word).map(|rest| self.rest = rest).is_some()
    }

    fn path(&mut self) -> Option<Path> {
        if !self.take("$") {
            self.rest = self.rest.get(1..).unwrap_or(self.rest);
            return None;
        }
        let mut legs = Vec::new();
        while !self.rest.trim_ascii_start().is_empty() {
            legs.push(self.leg()?);
        }
        (!matches!(legs.last(), Some(Leg::Descendants))).then_some(Path { legs })
    }

    fn leg(&mut self) -> Option<Leg> {
        if self.take(".") {
            if self.take("*") { Some(Leg::AnyMember) } else { self.name().map(Leg::Member) }
        } else if self.take("[") {
            let leg = if self.take("*") { Leg::AnyElement } else { self.elements()? };
            self.take("]").then_some(leg)
        } else {
            (self.take("**") && !self.rest.starts_with('*')).then_some(Leg::Descendants)
        }
    }

    fn name(&mut self) -> Option<Key> {
        if self.rest.starts_with('"') {
            let mut strings = serde_json::Deserializer::from_str(self.rest).into_iter();
            let name = strings.next()?.ok()?;
            self.rest = &self.rest[strings.byte_offset()..];
            return Some(Key(name));
        }
        let ends = |it: char| it.is_ascii_whitespace() || matches!(it, '.' | '[' | '*');
        let (bare, rest) = self.rest.split_at(self.rest.find(ends).unwrap_or(self.rest.len()));
        self.rest = rest;
        let name = if bare.contains('\\') {
            serde_json::from_str(&format!("\"{bare}\"")).ok()?
        } else {
            bare.to_owned()
        };
        is_identifier(&name).then_some(Key(name))
    }

    fn elements(&mut self) -> Option<Leg> {
        let first = self.index()?;
        let is_spaced = |text: &str| text.starts_with(|it: char| it.is_ascii_whitespace());
        if !(is_spaced(self.rest) && self.take("to")) {
            return Some(Leg::Element(first));
        }
        let last = is_spaced(self.rest).then(|| self.index())??;
        match (first, last) {
            (Index::FromFirst(first), Index::FromFirst(last)) if first > last => None,
            (Index::FromLast(first), Index::FromLast(last)) if first < last => None,
            _ => Some(Leg::Range(first, last)),
        }
    }

    fn index(&mut self) -> Option<Index> {
        if !self.take("last") {
            return self.number().map(Index::FromFirst);
        }
        let Some(rest) = self.rest.trim_ascii_start().strip_prefix('-') else {
            return Some(Index::FromLast(0));
        };
        self.rest = rest.trim_ascii_start();
        self.number().map(Index::FromLast)
    }

    fn number(&mut self) -> Option<u32> {
        let rest = self.rest.trim_start_matches(|it: char| it.is_ascii_digit());
        let number = self.rest[..self.rest.len() - rest.len()].parse().ok()?;
        self.rest = rest;
        Some(number)
    }
}

impl fmt::Display for Index {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Index::FromFirst(it) => write!(out, "{it}"),
            Index::FromLast(0) => out.write_str("last"),
            Index::FromLast(it) => write!(out, "last-{it}"),
        }
    }
}

/// Prints the leg of a path that leads to the member.
impl fmt::Display for Key {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        if is_identifier(&self.0) {
            write!(out, ".{}", self.0)
        } else {
            write!(out, ".{}", Quoted(&self.0))
        }
    }
}

impl fmt::Display for Path {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("$")?;
        self.legs.iter().try_for_each(|leg| match leg {
            Leg::Member(name) => write!(out, "{name}"),
            Leg::Element(index) => write!(out, "[{index}]"),
            Leg::AnyMember => out.write_str(".*"),
            Leg::AnyElement => out.write_str("[*]"),
            Leg::Range(first, last) => write!(out, "[{first} to {last}]"),
            Leg::Descendants => out.write_str("**"),
        })
    }
}
