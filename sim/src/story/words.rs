//! Text and rows as one line of a story.

/// Joins the lines of `text`, and leaves out its middle if it has more than so many letters. The end of a
/// long reply matters as much as its start, since a ledger's newest entries are there. Control characters
/// are escaped, so that a server's text cannot drive a terminal.
pub(crate) fn one_line(text: &str, letters_max: usize) -> String {
    let text = text.trim_end();
    let excess = text.chars().count().saturating_sub(letters_max);
    let head = letters_max - letters_max / 3;
    let mut line = String::new();
    for (place, letter) in text.chars().enumerate() {
        match letter {
            _ if place == head && excess > 0 => line.push('…'),
            _ if place > head && place - head < excess => {}
            '\n' => line.push_str("; "),
            _ if letter.is_control() => line.extend(letter.escape_default()),
            _ => line.push(letter),
        }
    }
    line
}

/// Rows as evidence prints them: `(1, a), (2, b)`.
pub(crate) fn rows_in_words(rows: &[Vec<String>]) -> String {
    let each = Vec::from_iter(rows.iter().map(|row| format!("({})", row.join(", "))));
    if each.is_empty() { "no rows".to_owned() } else { one_line(&each.join(", "), 2000) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_is_bounded_and_has_no_control_characters() {
        assert_eq!(one_line("a\nb\x1b[2J\n", 9), "a; b\\u{1b}[2J");
        assert_eq!(one_line("aébcdé", 3), "aé…é");
    }
}
