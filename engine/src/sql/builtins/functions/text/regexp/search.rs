//! Finds a pattern's matches in one subject, as ICU would.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use regex::{Captures, Regex};

use super::translate::{Ending, Flags, illegal_argument, refusal, translate};
use crate::sql::error::Result;

/// How many compiled patterns each thread keeps.
const CACHED_PATTERNS: usize = 8;
/// Bounds the time and memory of compiling, which are many times the pattern's size.
const MAX_PATTERN_BYTES: usize = 64 << 10;
/// The line breaks that ICU knows and the `regex` crate does not.
const RARE_BREAKS: [char; 5] = ['\x0B', '\x0C', '\u{85}', '\u{2028}', '\u{2029}'];

struct Compiled {
    source: String,
    flags: Flags,
    ending: Ending,
    regex: Regex,
    has_line_anchor: bool,
    overruns: bool,
}

thread_local! {
    /// The newest come first.
    static CACHE: RefCell<VecDeque<Rc<Compiled>>> = const { RefCell::new(VecDeque::new()) };
}

fn compile(source: &str, flags: Flags, ending: Ending) -> Result<Rc<Compiled>> {
    CACHE.with_borrow_mut(|cache| {
        let is_wanted =
            |it: &&Rc<Compiled>| (it.flags, it.ending, &*it.source) == (flags, ending, source);
        if let Some(cached) = cache.iter().find(is_wanted) {
            return Ok(cached.clone());
        }
        match source.len() {
            0 => return Err(illegal_argument()),
            1..=MAX_PATTERN_BYTES => {}
            _ => return Err(refusal(&format!("more than {MAX_PATTERN_BYTES} bytes"))),
        }
        let translation = translate(source, flags, ending)?;
        let regex = Regex::new(&translation.pattern).map_err(|error| {
            let error = error.to_string();
            let reason = error.lines().last().unwrap_or_default().trim_start_matches("error: ");
            refusal(&format!("this construct ({reason})"))
        })?;
        let compiled = Rc::new(Compiled {
            source: source.to_owned(),
            flags,
            ending,
            regex,
            has_line_anchor: translation.has_line_anchor,
            overruns: translation.overruns,
        });
        cache.truncate(CACHED_PATTERNS - 1);
        cache.push_front(compiled.clone());
        Ok(compiled)
    })
}

pub(super) struct Search<'a> {
    compiled: Rc<Compiled>,
    subject: &'a str,
    /// The length of the line break that the subject ends with.
    last_break: usize,
    /// Where to look next.
    from: Option<usize>,
}

impl<'a> Search<'a> {
    pub fn new(pattern: &str, flags: Flags, subject: &'a str, from: usize) -> Result<Search<'a>> {
        let is_break = |it: char| {
            it == '\n' || !flags.has_unix_lines && (it == '\r' || RARE_BREAKS.contains(&it))
        };
        let pair = subject.strip_suffix("\r\n").filter(|_| !flags.has_unix_lines);
        let body = pair.or_else(|| subject.strip_suffix(is_break));
        let ending = match body {
            None => Ending::Plain,
            Some(body) if body.contains(is_break) || subject.ends_with(RARE_BREAKS) => {
                Ending::LastBreak
            }
            Some(_) => Ending::OnlyBreak,
        };
        let compiled = compile(pattern, flags, ending)?;
        if compiled.has_line_anchor && !flags.has_unix_lines && subject.contains(RARE_BREAKS) {
            return Err(refusal("line breaks other than CR and LF for '^' and '$'"));
        }
        let last_break = body.map_or(0, |body| subject.len() - body.len());
        Ok(Search { compiled, subject, last_break, from: Some(from) })
    }

    pub fn regex(&self) -> &Regex {
        &self.compiled.regex
    }

    pub fn finds_any(mut self) -> Result<bool> {
        if self.compiled.has_line_anchor && !self.compiled.overruns {
            return Ok(self.next_match()?.is_some());
        }
        Ok(self.regex().is_match(self.subject))
    }

    /// Unlike the `regex` crate's iterators, ICU finds an empty match right after another match.
    pub fn next_match(&mut self) -> Result<Option<Captures<'a>>> {
        let found = self.from.take().and_then(|from| self.regex().captures_at(self.subject, from));
        let Some(captures) = found else { return Ok(None) };
        let whole = captures.get_match();
        if self.last_break > 0 && whole.end() == self.subject.len() {
            let Compiled { source, has_line_anchor, overruns, .. } = &*self.compiled;
            if *overruns {
                return Err(refusal(
                    "the place of a match of '$', on lines that end with a break,",
                ));
            }
            // In ICU no line starts after the last line break.
            if *has_line_anchor && whole.is_empty() && source.replace("[^", "").contains('^') {
                let is_certain = source.starts_with('^') && !source.contains('|');
                return if is_certain {
                    Ok(None)
                } else {
                    Err(refusal("'^' after the last line break"))
                };
            }
        }
        let step = self.subject[whole.end()..].chars().next().map(char::len_utf8);
        self.from =
            if whole.is_empty() { step.map(|it| whole.end() + it) } else { Some(whole.end()) };
        Ok(Some(captures))
    }

    /// Finds the match of this number, which counts from 1.
    pub fn nth_match(&mut self, occurrence: i128) -> Result<Option<Captures<'a>>> {
        for _ in 1..occurrence {
            if self.next_match()?.is_none() {
                break;
            }
        }
        self.next_match()
    }
}
