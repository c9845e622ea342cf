//! InfluxQL's tokens. They differ from SQL's in their escapes, and in durations and regular expressions.

use super::token::Kind;

/// The kind and the length of the token at the start of `rest`, or what is wrong with it. `previous` is the
/// text of the token before it, which tells a regular expression from a division.
pub(super) fn read(rest: &[u8], previous: &[u8]) -> Result<(Kind, usize), &'static str> {
    let run = |from: usize, holds: fn(&u8) -> bool| {
        from + rest[from..].iter().take_while(|byte| holds(byte)).count()
    };
    let starts_pattern = || {
        let leads = [",", "(", ".", "=", "=~", "!~", "SELECT", "FROM", "BY"];
        leads.iter().any(|lead| previous.eq_ignore_ascii_case(lead.as_bytes()))
    };
    Ok(match rest {
        [b'"', ..] => (Kind::QuotedName, quoted_length(rest)?),
        [b'\'', ..] => (Kind::String, quoted_length(rest)?),
        [b'/', ..] if starts_pattern() => {
            let end = rest.windows(2).position(|pair| pair[0] != b'\\' && pair[1] == b'/');
            (Kind::Pattern, 2 + end.ok_or("unclosed regular expression")?)
        }
        [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => {
            let digits = run(0, u8::is_ascii_digit);
            match rest.get(digits) {
                Some(b'.') => (Kind::Float, run(digits + 1, u8::is_ascii_digit)),
                // A duration is a word that starts with a digit, as it is to SQL's lexer.
                Some(b'a'..=b'z' | b'A'..=b'Z' | 0x80..) => {
                    (Kind::Word, run(digits, |it| it.is_ascii_alphanumeric() || *it >= 0x80))
                }
                _ => (Kind::Exact, digits),
            }
        }
        [b'a'..=b'z' | b'A'..=b'Z' | b'_', ..] => {
            (Kind::Word, run(0, |it| it.is_ascii_alphanumeric() || *it == b'_'))
        }
        [b'<' | b'>' | b'!', b'=', ..]
        | [b'=' | b'!', b'~', ..]
        | [b'<', b'>', ..]
        | [b':', b':', ..] => (Kind::Symbol, 2),
        [first, ..] if b"(),;.+-*/%=<>&|^".contains(first) => (Kind::Symbol, 1),
        [b'$', ..] => return Err("bound parameters are not supported; found one"),
        _ => return Err("unexpected character"),
    })
}

fn quoted_length(rest: &[u8]) -> Result<usize, &'static str> {
    let mut at = 1;
    loop {
        match rest[at..] {
            [] | [b'\n', ..] => return Err("unclosed quote"),
            [b'\\', b'n' | b'\\' | b'"' | b'\'', ..] => at += 2,
            [b'\\', ..] => return Err("bad escape"),
            [byte, ..] if byte == rest[0] => return Ok(at + 1),
            _ => at += 1,
        }
    }
}

/// What a string or a quoted name stands for.
pub(super) fn unquote(quoted: &[u8]) -> Vec<u8> {
    let mut bytes = quoted[1..quoted.len() - 1].iter().copied();
    let unescaped = std::iter::from_fn(|| match bytes.next()? {
        b'\\' => bytes.next().map(|it| if it == b'n' { b'\n' } else { it }),
        byte => Some(byte),
    });
    unescaped.collect()
}
