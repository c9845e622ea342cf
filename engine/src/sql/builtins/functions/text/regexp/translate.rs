//! Rewrites a pattern from the syntax of ICU, which MySQL uses, to that of the `regex` crate.

use std::str::Chars;

use crate::sql::error::{Code, Result, SqlError};

/// The characters that end a line, as they are written inside brackets.
const LINE_ENDS: &str = r"\n-\r\x{85}\x{2028}\x{2029}";

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Flags {
    pub ignores_case: bool,
    pub is_multiline: bool,
    pub dot_matches_all: bool,
    /// Only `\n` ends a line.
    pub has_unix_lines: bool,
}

/// How the subject ends. In ICU `$` also matches before a last line break. The `regex` crate cannot look
/// ahead, so each kind of subject gets a translation that is right for it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Ending {
    Plain,
    /// With its only line break.
    OnlyBreak,
    /// With a line break, and `$` has to consume it. That tells only whether there is a match.
    LastBreak,
}

#[derive(Default)]
pub(super) struct Translation {
    pub pattern: String,
    /// It has a `^` or a `$` for each line.
    pub has_line_anchor: bool,
    /// A match may include the line break that a `$` stands before.
    pub overruns: bool,
}

struct Translator<'a> {
    source: &'a str,
    rest: Chars<'a>,
    flags: Flags,
    ending: Ending,
    /// The flags outside each open group.
    outer: Vec<Flags>,
    out: Translation,
}

/// What an escape stands for.
enum Escape {
    Literal(char),
    Class(String),
}

pub(super) fn translate(source: &str, flags: Flags, ending: Ending) -> Result<Translation> {
    let out = Translation::default();
    let mut translator =
        Translator { source, rest: source.chars(), flags, ending, outer: Vec::new(), out };
    translator.push(if flags.ignores_case { "(?i)" } else { "" });
    let mut can_repeat = false;
    while let Some(next) = translator.rest.next() {
        can_repeat = translator.item(next, can_repeat)?;
    }
    if translator.outer.is_empty() { Ok(translator.out) } else { Err(mismatched_parenthesis()) }
}

pub(super) fn refusal(what: &str) -> SqlError {
    SqlError::unsupported(format!("{what} in a regular expression"))
}

pub(super) fn illegal_argument() -> SqlError {
    Code::BadRegexArgument.error("Illegal argument to a regular expression.")
}

fn mismatched_parenthesis() -> SqlError {
    Code::RegexParenthesis.error("Mismatched parenthesis in regular expression.")
}

fn bad_escape() -> SqlError {
    Code::BadRegexEscape.error("Unrecognized escape sequence in regular expression.")
}

impl<'a> Translator<'a> {
    fn push(&mut self, text: &str) {
        self.out.pattern.push_str(text);
    }

    fn push_literal(&mut self, literal: char) {
        self.push(&regex::escape(literal.encode_utf8(&mut [0; 4])));
    }

    fn is_at(&self, options: &[char]) -> bool {
        self.rest.as_str().starts_with(options)
    }

    fn eat(&mut self, text: &str) -> bool {
        let rest = self.rest.as_str().strip_prefix(text);
        rest.map(|rest| self.rest = rest.chars()).is_some()
    }

    /// Takes what comes before `end`, and `end` too.
    fn until(&mut self, end: &str) -> Option<&'a str> {
        let (taken, rest) = self.rest.as_str().split_once(end)?;
        self.rest = rest.chars();
        Some(taken)
    }

    fn syntax_error(&self) -> SqlError {
        let at = self.source[..self.source.len() - self.rest.as_str().len()].chars().count();
        Code::RegexSyntax
            .error(format!("Syntax error in regular expression on line 1, character {at}."))
    }

    /// Translates what starts with `first`, and says whether a quantifier may follow.
    fn item(&mut self, first: char, can_repeat: bool) -> Result<bool> {
        match first {
            '*' | '+' | '?' | '{' if can_repeat => return self.quantifier(first).map(|()| false),
            '*' | '+' | '?' | '{' | '}' => return Err(self.syntax_error()),
            '(' if self.eat("?#") => {
                return self.until(")").map(|_| can_repeat).ok_or_else(mismatched_parenthesis);
            }
            '(' => return self.group().map(|()| false),
            ')' => {
                self.flags = self.outer.pop().ok_or_else(mismatched_parenthesis)?;
                self.push(")");
            }
            '|' => self.push("|"),
            '[' => self.class()?,
            '.' if self.flags.dot_matches_all => self.push(r"(?:\r\n|(?s:.))"),
            '.' if self.flags.has_unix_lines => self.push(r"[^\n]"),
            '.' => self.push(&format!("[^{LINE_ENDS}]")),
            '^' | '$' if self.flags.is_multiline => {
                self.out.has_line_anchor = true;
                self.line_anchor(first);
            }
            '^' => self.push(r"\A"),
            '$' => self.end_anchor()?,
            '\\' => return self.outer_escape(),
            // ICU folds case fully. Of the letters that fold to several, this is the one in daily use.
            'ß' if self.flags.ignores_case => self.push("(?:ß|ss)"),
            's' | 'S' if self.flags.ignores_case && self.eat_second_s() => self.push("(?:ß|ss)"),
            _ => self.push_literal(first),
        }
        Ok(first != '|')
    }

    fn eat_second_s(&mut self) -> bool {
        let after = self.rest.as_str().strip_prefix(['s', 'S']);
        after.is_some_and(|it| !it.starts_with(['*', '+', '?', '{'])) && self.rest.next().is_some()
    }

    fn line_anchor(&mut self, anchor: char) {
        let flags = if self.flags.has_unix_lines { "m" } else { "mR" };
        self.push(&format!("(?{flags}:{anchor})"));
    }

    fn end_anchor(&mut self) -> Result<()> {
        match self.ending {
            Ending::Plain => self.push(r"\z"),
            Ending::OnlyBreak => self.line_anchor('$'),
            Ending::LastBreak => {
                let after = self.rest.as_str().trim_start_matches(')');
                if !after.is_empty() && !after.starts_with('|') {
                    return Err(refusal(
                        "'$' before more of the pattern, on lines that end with a break,",
                    ));
                }
                self.out.overruns = true;
                let any = format!(r"\r\n|[{LINE_ENDS}]");
                self.push(&format!(
                    r"(?:{})?\z",
                    if self.flags.has_unix_lines { r"\n" } else { &any }
                ));
            }
        }
        Ok(())
    }

    fn quantifier(&mut self, first: char) -> Result<()> {
        self.out.pattern.push(first);
        if first == '{' {
            let bad =
                || Code::BadRegexInterval.error("Incorrect description of a {min,max} interval.");
            let interval = self.until("}").ok_or_else(bad)?;
            let (least, most) = interval.split_once(',').unwrap_or((interval, ""));
            let number =
                |it: &str| it.parse::<u32>().ok().filter(|_| !it.starts_with('+')).ok_or_else(bad);
            let least = number(least)?;
            if !most.is_empty() && number(most)? < least {
                let message = "The maximum is less than the minimum in a {min,max} interval.";
                return Err(Code::ReversedRegexInterval.error(message));
            }
            self.push(&format!("{interval}}}"));
        }
        if self.eat("?") {
            self.push("?");
        } else if self.eat("+") {
            return Err(refusal("a possessive quantifier"));
        }
        Ok(())
    }

    fn group(&mut self) -> Result<()> {
        self.outer.push(self.flags);
        if !self.eat("?") {
            self.push("(");
        } else if ["=", "!", "<=", "<!"].into_iter().any(|it| self.eat(it)) {
            return Err(refusal("look-ahead or look-behind"));
        } else if self.eat(">") {
            return Err(refusal("an atomic group"));
        } else if self.eat("<") {
            let name = self.until(">").ok_or_else(|| self.syntax_error())?;
            self.push(&format!("(?P<{name}>"));
        } else {
            self.inline_flags()?;
        }
        Ok(())
    }

    fn inline_flags(&mut self) -> Result<()> {
        let mut is_on = true;
        let end = loop {
            match self.rest.next() {
                Some('-') => is_on = false,
                Some('i') => self.flags.ignores_case = is_on,
                Some('m') => self.flags.is_multiline = is_on,
                Some('s') => self.flags.dot_matches_all = is_on,
                Some(flag @ ('d' | 'u' | 'w' | 'x')) => {
                    return Err(refusal(&format!("the flag '{flag}'")));
                }
                Some(end @ (':' | ')')) => break end,
                _ => return Err(self.syntax_error()),
            }
        };
        if end == ')' {
            self.outer.pop();
        }
        self.push(&format!("(?{}i{end}", if self.flags.ignores_case { "" } else { "-" }));
        Ok(())
    }

    /// Translates an escape outside brackets, and says whether a quantifier may follow.
    fn outer_escape(&mut self) -> Result<bool> {
        if let Some(anchor) = ["A", "b", "B", "z"].into_iter().find(|it| self.eat(it)) {
            self.push(&format!(r"\{anchor}"));
            return Ok(false);
        } else if self.eat("Z") {
            return self.end_anchor().map(|()| false);
        } else if self.eat("R") {
            self.push(&format!(r"(?:\r\n|[{LINE_ENDS}])"));
        } else if self.eat("Q") {
            let quoted = self.until(r"\E");
            let quoted =
                quoted.unwrap_or_else(|| std::mem::replace(&mut self.rest, "".chars()).as_str());
            self.push(&regex::escape(quoted));
        } else {
            match self.escape()? {
                Escape::Literal(literal) => self.push_literal(literal),
                Escape::Class(class) => self.push(&class),
            }
        }
        Ok(true)
    }

    fn escape(&mut self) -> Result<Escape> {
        let letter = self.rest.next().ok_or_else(bad_escape)?;
        let negation = if letter.is_ascii_uppercase() { "^" } else { "" };
        Ok(match letter {
            'd' | 'D' | 's' | 'S' | 'w' | 'W' => Escape::Class(format!(r"\{letter}")),
            'h' | 'H' => Escape::Class(format!(r"[{negation}\t\p{{Zs}}]")),
            'v' | 'V' => Escape::Class(format!("[{negation}{LINE_ENDS}]")),
            'p' | 'P' => {
                let name = self.eat("{").then(|| self.until("}")).flatten();
                Escape::Class(format!(
                    "[{negation}{}]",
                    property(name.ok_or_else(illegal_argument)?)?
                ))
            }
            'a' => Escape::Literal('\x07'),
            'e' => Escape::Literal('\x1B'),
            'f' => Escape::Literal('\x0C'),
            'n' => Escape::Literal('\n'),
            'r' => Escape::Literal('\r'),
            't' => Escape::Literal('\t'),
            'x' if self.eat("{") => code_point(self.until("}"))?,
            'x' => code_point(self.hex_digits(1, 2))?,
            'u' => code_point(self.hex_digits(4, 4))?,
            'U' => code_point(self.hex_digits(8, 8))?,
            '1'..='9' | 'k' => return Err(refusal("a back reference")),
            '0' | 'c' | 'G' | 'N' | 'Q' | 'X' => return Err(refusal(&format!(r"'\{letter}'"))),
            _ => Escape::Literal(letter),
        })
    }

    fn hex_digits(&mut self, least: usize, most: usize) -> Option<&'a str> {
        let rest = self.rest.as_str();
        let (digits, rest) =
            rest.split_at(rest.bytes().take(most).take_while(u8::is_ascii_hexdigit).count());
        self.rest = rest.chars();
        (digits.len() >= least).then_some(digits)
    }

    /// Translates a class after its opening bracket.
    fn class(&mut self) -> Result<()> {
        let unclosed = || {
            Code::RegexBracket
                .error("The regular expression contains an unclosed bracket expression.")
        };
        let mut depth = 0_usize;
        let mut next = '[';
        let mut is_first = false;
        // The literal just before, which may start a range.
        let mut previous = None;
        loop {
            let was_first = std::mem::take(&mut is_first);
            let start = previous.take();
            match next {
                '[' if let Some(name) = self.posix_name() => match name.strip_prefix('^') {
                    Some(name) => self.push(&format!("[^{}]", property(name)?)),
                    None => self.push(&format!("[{}]", property(name)?)),
                },
                '[' => {
                    let opening = if self.eat("^") { "[^" } else { "[" };
                    self.push(opening);
                    depth += 1;
                    is_first = true;
                }
                ']' if !was_first => {
                    self.push("]");
                    depth -= 1;
                }
                '&' if !was_first && self.eat("&") => self.push("&&"),
                '-' if !was_first && self.eat("-") => self.push("--"),
                '-' | '&' if start.is_none() && !was_first && self.is_at(&['[']) => {
                    return Err(refusal(&format!("'{next}' between classes")));
                }
                '-' if let Some(start) = start
                    && !self.is_at(&[']', '[']) =>
                {
                    let first = self.rest.next().ok_or_else(unclosed)?;
                    self.range(start, first)?;
                }
                _ => match self.class_member(next)? {
                    Escape::Literal(literal) => {
                        self.push_literal(literal);
                        previous = Some(literal);
                    }
                    Escape::Class(class) => self.push(&class),
                },
            }
            if depth == 0 {
                return Ok(());
            }
            next = self.rest.next().ok_or_else(unclosed)?;
        }
    }

    fn class_member(&mut self, first: char) -> Result<Escape> {
        if first == '\\' { self.escape() } else { Ok(Escape::Literal(first)) }
    }

    fn range(&mut self, start: char, first_of_end: char) -> Result<()> {
        match self.class_member(first_of_end)? {
            Escape::Literal(end) if end >= start => {
                self.push("-");
                self.push_literal(end);
                Ok(())
            }
            Escape::Literal(_) => Err(Code::ReversedRegexRange.error(
                "The regular expression contains an [x-y] character range where x comes after y.",
            )),
            Escape::Class(_) => Err(refusal("a range that ends with a class")),
        }
    }

    /// Takes the rest of a class such as `[:alpha:]`.
    fn posix_name(&mut self) -> Option<&'a str> {
        let rest = self.rest.as_str().strip_prefix(':')?;
        let (name, rest) = rest.split_at(rest.find([':', ']']).filter(|at| *at > 0)?);
        self.rest = rest.strip_prefix(":]")?.chars();
        Some(name)
    }
}

fn code_point(digits: Option<&str>) -> Result<Escape> {
    let number = digits.and_then(|it| u32::from_str_radix(it, 16).ok());
    number.and_then(char::from_u32).map(Escape::Literal).ok_or_else(bad_escape)
}

/// A named class, as it is written inside brackets. In ICU those of POSIX reach beyond ASCII.
fn property(name: &str) -> Result<String> {
    let class = match &*name.to_ascii_lowercase() {
        "alnum" => r"\p{Alphabetic}\d",
        "blank" => r"\t\p{Zs}",
        "graph" => r"[^\s\p{Cc}\p{Cn}]",
        "print" => r"[^\s\p{Cc}\p{Cn}]\p{Zs}",
        "word" => r"\w",
        "xdigit" => r"\d\p{Hex_Digit}",
        _ if name.contains(['<', '>', '}']) => return Err(illegal_argument()),
        _ => return Ok(format!(r"\p{{{name}}}")),
    };
    Ok(class.to_owned())
}
