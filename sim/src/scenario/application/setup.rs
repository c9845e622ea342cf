//! An application's setup: a script of statements, as the `mysql` client reads it.

use crate::sql_tokens::{Place, Token, quote_name, skip_blanks, tokens};

/// A statement must fit in one packet of the protocol.
const STATEMENT_BYTES_MAX: usize = 15 << 20;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct SetupStatement {
    /// Its line in the file, or `None` if the simulator has added it.
    pub line: Option<usize>,
    pub sql: String,
}

/// The statements that create `database` and load `script` into it.
///
/// A dump may name the database that it was made of. That name is replaced with `database`.
pub(super) fn statements(script: &str, database: &str) -> Result<Vec<SetupStatement>, String> {
    let own = quote_name(database);
    let added = |sql| SetupStatement { line: None, sql };
    let mut statements = Vec::new();
    let mut dumped = None::<String>;
    let mut creation = added(format!("CREATE DATABASE {own}"));
    for (line, sql) in split(script)? {
        let Some((verb, name, span)) = named_database(sql) else {
            statements.push(SetupStatement { line: Some(line), sql: sql.to_owned() });
            continue;
        };
        let first = dumped.get_or_insert_with(|| name.clone());
        if *first != name {
            return Err(format!(
                "line {line}: it names the databases `{first}` and `{name}`, and an application \
                 has one; dump only that"
            ));
        }
        let sql = format!("{}{own}{}", &sql[..span.start], &sql[span.end..]);
        let statement = SetupStatement { line: Some(line), sql };
        // The statement that creates the database is kept for its character set and collation.
        if verb.is("CREATE") {
            creation = statement;
        } else if verb.is("ALTER") {
            statements.push(statement);
        }
    }
    Ok([creation, added(format!("USE {own}"))].into_iter().chain(statements).collect())
}

/// The verb of a statement about a database, with the database's name and where that is.
fn named_database(sql: &str) -> Option<(Token<'_>, String, std::ops::Range<usize>)> {
    // A dump puts its `DROP DATABASE` in a conditional comment.
    let code = sql.strip_prefix("/*!").map_or(sql, |it| it.trim_start_matches(char::is_numeric));
    let skipped = sql.len() - code.len();
    let mut tokens = tokens(code).map(|(token, at)| (token, at.start + skipped..at.end + skipped));
    let (verb, _) = tokens.next()?;
    let is_about_database = verb.is("USE")
        || verb.is_one_of(&["CREATE", "DROP", "ALTER"])
            && tokens.next()?.0.is_one_of(&["DATABASE", "SCHEMA"]);
    let mut names = tokens.take_while(|_| is_about_database);
    let (name, span) = names.find(|(token, _)| !token.is_one_of(&["IF", "NOT", "EXISTS"]))?;
    let is_left_out = name.is_one_of(&["DEFAULT", "CHARACTER", "CHARSET", "COLLATE"]);
    Some((verb, name.unquoted().filter(|_| !is_left_out)?.to_owned(), span))
}

/// Each statement of a script, with its line.
fn split(script: &str) -> Result<Vec<(usize, &str)>, String> {
    let mut statements = Vec::new();
    let mut delimiter = ";";
    let mut rest = script;
    let mut line = 1;
    loop {
        let start = skip_blanks(rest, Place::BeforeStatement);
        line += rest[..rest.len() - start.len()].matches('\n').count();
        if start.is_empty() {
            return Ok(statements);
        }
        let first = tokens(start).next();
        let (length, skipped) = match first.filter(|(token, _)| token.is("DELIMITER")) {
            Some((_, span)) => {
                let argument = start[span.end..].lines().next().unwrap_or_default();
                let named = argument.split_whitespace().next();
                delimiter = named.ok_or(format!("line {line}: `DELIMITER` names no delimiter"))?;
                (0, span.end + argument.len())
            }
            None => match find_delimiter(start, delimiter) {
                Some(end) => (end, end + delimiter.len()),
                None => (start.len(), start.len()),
            },
        };
        if length > STATEMENT_BYTES_MAX {
            return Err(format!("line {line}: the statement is longer than 15 MiB"));
        } else if length > 0 {
            statements.push((line, start[..length].trim_end()));
        }
        line += start[..skipped].matches('\n').count();
        rest = &start[skipped..];
    }
}

fn find_delimiter(text: &str, delimiter: &str) -> Option<usize> {
    let unquoted = tokens(text).filter(|(it, _)| matches!(it, Token::Word(_) | Token::Symbol(_)));
    // A delimiter such as `$$` may be the end of a word.
    unquoted
        .flat_map(|(_, span)| span)
        .find(|&at| text.as_bytes()[at..].starts_with(delimiter.as_bytes()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_script_is_split_as_the_mysql_client_splits_it() {
        let script = "/*M!999999\\- sandbox */\n--\n-- it's a dump;\n/*!40101 SET a = ';' */;\n\
            INSERT INTO `t;` VALUES ('a;\\'b'); ;\ndelimiter $$\n\
            CREATE TRIGGER g BEGIN x; --\n y; END$$\nDELIMITER ;\nSELECT 1 # end;";
        let expected = [
            (4, "/*!40101 SET a = ';' */"),
            (5, "INSERT INTO `t;` VALUES ('a;\\'b')"),
            (7, "CREATE TRIGGER g BEGIN x; --\n y; END"),
            (10, "SELECT 1 # end;"),
        ];
        assert_eq!(split(script).unwrap(), expected);
    }

    #[test]
    fn a_dump_is_loaded_into_the_applications_database() {
        let dump = "SET a = 1; /*!40000 DROP DATABASE IF EXISTS `live`*/;\
            CREATE DATABASE /*!32312 IF NOT EXISTS*/ `live` /*!1 x */; USE live;";
        let loaded = statements(dump, "b`ank").unwrap().into_iter().map(|it| it.sql);
        let created = "CREATE DATABASE /*!32312 IF NOT EXISTS*/ `b``ank` /*!1 x */";
        assert_eq!(Vec::from_iter(loaded), [created, "USE `b``ank`", "SET a = 1"]);
        assert!(statements("USE a;\nUSE b;", "a").unwrap_err().starts_with("line 2"));
    }
}
