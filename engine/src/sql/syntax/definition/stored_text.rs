//! Looks into the text of a definition as SQLite keeps it.

use crate::sql::error::{Code, Result};
use crate::sql::syntax::lexer::{Kind, Lexer};
use crate::sql::syntax::{Cursor, Quoting, Source, quote_name};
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

/// The definition of a table that was renamed. As in MySQL, the constraints that were named after the table
/// follow it.
pub(in crate::sql) fn with_constraints_renamed(
    definition: &str,
    from: &str,
    to: &str,
) -> Result<String> {
    let source = Source::new(definition.into(), Quoting::STORED)?;
    let mut cursor = source.cursor();
    let mut renamed = String::new();
    let mut copied = 0;
    while !cursor.is_done() {
        if !cursor.eat("CONSTRAINT") {
            cursor.at += 1;
        } else if let Some(token) = cursor.tokens.get(cursor.at)
            && let Some((table, rest)) = cursor.name()?.split_at_checked(from.len())
            && table.eq_ignore_ascii_case(from)
            && (rest.starts_with("_ibfk_") || rest.starts_with("_chk_"))
        {
            renamed += &definition[copied..token.start as usize];
            renamed += &quote_name(&[to, rest].concat());
            copied = token.end as usize;
        }
    }
    Ok(renamed + &definition[copied..])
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

/// The names and keywords in a text, apart from collations and the functions that SQLite's text calls.
pub(in crate::sql) fn names_in(text: &str, quoting: Quoting) -> Vec<String> {
    let mut lexer = Lexer::new(text.as_bytes(), quoting);
    let mut names = Vec::new();
    // The body of a trigger is several statements to the lexer.
    while lexer.has_more()
        && let Ok(tokens) = lexer.statement()
    {
        let mut cursor = Cursor::new(text.as_bytes(), &tokens, quoting);
        while !cursor.is_done() {
            let start = cursor.at;
            let is_word = cursor.kind(0) == Some(Kind::Word);
            if cursor.eat("COLLATE") {
                cursor.at += 1;
            } else if is_word && !(quoting.stored && cursor.is_ahead(1, "("))
                || cursor.kind(0) == Some(Kind::QuotedName)
            {
                names.extend(cursor.name());
            }
            cursor.at = cursor.at.max(start + 1);
        }
    }
    names
}

/// Makes the text inside `SQLITE('…')` fit to follow `head` in a stored definition. It must end no
/// statement, close no parenthesis that it has not opened, and hold no note. Its comments are left out.
pub(in crate::sql) fn one_piece(head: &str, text: &str) -> Result<String> {
    let whole = format!("{head} {text}");
    let mut lexer = Lexer::new(whole.as_bytes(), Quoting::STORED);
    let tokens = lexer.statement()?;
    let start = tokens.partition_point(|token| (token.start as usize) < head.len());
    let is_foreign = |kind| {
        matches!(kind, Kind::Note | Kind::Parameter | Kind::UserVariable | Kind::SystemVariable)
    };
    if lexer.has_more() || start == tokens.len() || tokens.iter().any(|it| is_foreign(it.kind)) {
        return Err(
            Code::Syntax.error("SQLITE('…') must hold one expression, query or trigger body")
        );
    }
    let piece =
        Cursor::new(whole.as_bytes(), &tokens, Quoting::STORED).excerpt(start..tokens.len());
    Ok(String::from_utf8_lossy(&piece).into_owned())
}
