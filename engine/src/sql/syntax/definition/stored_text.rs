//! Looks into the text of a definition as SQLite keeps it.

use super::cursor::{Cursor, Source};
use super::lexer::{Kind, Quoting};
use crate::sql::error::{Code, Result};
use crate::store::rowid_names::DISGUISE;

/// With no argument, or with none after the format, these tell the present time.
const TIME_FUNCTIONS: &[&str] =
    &["date (", "time (", "datetime (", "julianday (", "unixepoch (", "strftime (", "timediff ("];
const CLOCK_ARGUMENTS: &[&str] = &["now", "localtime", "utc"];

/// Refuses a table or an index whose generated columns, checks or keys read the clock or the time
/// zone. SQLite would take it, and then fail every statement that has to work them out.
/// `CURRENT_TIMESTAMP` and its like are left to SQLite, which takes them only in a check, where they work.
pub(crate) fn check_timeless(definition: &str) -> Result<()> {
    let source = Source::new(definition.into(), Quoting::STORED)?;
    let mut cursor = source.cursor();
    let is_index = cursor.is_any(&["CREATE INDEX", "CREATE UNIQUE"]);
    // The expression that the cursor is in ends before this token.
    let mut end = 0;
    while !cursor.is_done() {
        if cursor.at < end && reads_clock(cursor.clone())? {
            return Err(Code::Other.error(
                "a generated column, a check or an index cannot compute with the present time or the time zone",
            ));
        }
        let opens =
            if is_index { cursor.eat("ON") } else { cursor.eat_any(&["AS", "CHECK"]).is_some() };
        if !opens {
            cursor.at += 1;
        } else if is_index {
            // A table may be called `date`.
            (cursor.at, end) = (cursor.at + 1, usize::MAX);
        } else if cursor.is("(") {
            end = end.max(cursor.tokens[cursor.at].link as usize);
        }
    }
    Ok(())
}

fn reads_clock(mut cursor: Cursor) -> Result<bool> {
    let Some(function) = cursor.eat_any(TIME_FUNCTIONS) else {
        return Ok(false);
    };
    if function == "strftime (" {
        cursor.skip_until(&[","]);
        cursor.eat(",");
    }
    let is_alone = |cursor: &Cursor| cursor.is_ahead(1, ",") || cursor.is_ahead(1, ")");
    let mut is_first = true;
    while !cursor.is(")") && !cursor.is_done() {
        if cursor.kind(0) == Some(Kind::String) && is_alone(&cursor) {
            let word = cursor.string()?.to_ascii_lowercase();
            if CLOCK_ARGUMENTS.contains(&word.as_str()) || is_first && word.starts_with("subsec") {
                return Ok(true);
            }
        }
        cursor.skip_until(&[","]);
        cursor.eat(",");
        is_first = false;
    }
    Ok(is_first)
}

/// The definition, with a disguise on every name that reads as `column`.
pub(in crate::sql) fn with_disguise(definition: &str, column: &str) -> Result<String> {
    let source = Source::new(definition.into(), Quoting::STORED)?;
    let (cursor, mut disguised, mut copied) = (source.cursor(), String::new(), 0);
    for token in cursor.tokens {
        let quotes = match token.kind {
            Kind::Word => 0,
            Kind::QuotedName => 1,
            _ => continue,
        };
        let (start, end) = (token.start as usize + quotes, token.end as usize - quotes);
        if definition[start..end].eq_ignore_ascii_case(column) {
            disguised.extend([&definition[copied..end], DISGUISE]);
            copied = end;
        }
    }
    Ok(disguised + &definition[copied..])
}

/// The table from which a full-text index reads its content.
pub(in crate::sql) fn content_table(definition: &str) -> Option<String> {
    let source = Source::new(definition.into(), Quoting::STORED).ok()?;
    let mut cursor = source.cursor();
    cursor.eat("CREATE VIRTUAL").then_some(())?;
    while !cursor.is_done() && !cursor.eat("content =") {
        cursor.at += 1;
    }
    cursor.name().ok()
}

/// `renamed` is the view or trigger `original` after SQLite has renamed tables in it, token for token.
/// Returns it with each of `names` back in its place, except as the table that a trigger is on.
pub(in crate::sql) fn with_names_kept(
    original: &str,
    renamed: &str,
    names: &[String],
) -> Result<String> {
    let [old, new] = [original, renamed].map(|sql| Source::new(sql.into(), Quoting::STORED));
    let (old, new) = (old?, new?);
    let (mut old, new) = (old.cursor(), new.cursor());
    if old.is("CREATE TRIGGER") {
        old.skip_until(&["WHEN", "BEGIN"]);
    }
    let (mut kept, mut copied_until) = (String::new(), 0);
    for (was, is) in old.tokens.iter().zip(new.tokens).skip(old.at) {
        let unquoted = old.clone().name().or_else(|_| old.clone().string());
        if was.text(old.text) != is.text(new.text)
            && unquoted.is_ok_and(|name| names.iter().any(|it| it.eq_ignore_ascii_case(&name)))
        {
            kept += &renamed[copied_until..is.start as usize];
            kept += &original[was.start as usize..was.end as usize];
            copied_until = is.end as usize;
        }
        old.at += 1;
    }
    Ok(kept + &renamed[copied_until..])
}
