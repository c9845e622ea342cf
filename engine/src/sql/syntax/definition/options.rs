//! The options of tables and databases.

use super::tree::{DatabaseOptions, TableOptions};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::syntax::Cursor;
use crate::sql::types::Collation;

/// Options for MySQL's storage engines, which change no result.
const IGNORED_OPTIONS: &[&str] = &[
    "ROW_FORMAT",
    "KEY_BLOCK_SIZE",
    "MAX_ROWS",
    "MIN_ROWS",
    "AVG_ROW_LENGTH",
    "PACK_KEYS",
    "CHECKSUM",
    "DELAY_KEY_WRITE",
    "COMPRESSION",
    "AUTOEXTEND_SIZE",
    "STATS_PERSISTENT",
    "STATS_AUTO_RECALC",
    "STATS_SAMPLE_PAGES",
    "PASSWORD",
    "CONNECTION",
    "INSERT_METHOD",
    "ALGORITHM",
    "LOCK",
];
/// The engines whose tables hold their rows, as ours do.
const ENGINES: &[&str] =
    &["InnoDB", "MyISAM", "MEMORY", "HEAP", "Aria", "ARCHIVE", "CSV", "SQLite"];

/// `CHARACTER SET` and `COLLATE`, which may stand apart and in either order.
#[derive(Default)]
pub(super) struct CollationClauses {
    /// The default collation of the character set.
    pub charset: Option<Collation>,
    pub collation: Option<Collation>,
}

impl CollationClauses {
    /// Reads one clause, if it comes next.
    pub fn read(&mut self, cursor: &mut Cursor) -> Result<bool> {
        let Some(clause) = cursor.eat_any(&["CHARACTER SET", "CHAR SET", "CHARSET", "COLLATE"])
        else {
            return Ok(false);
        };
        cursor.eat("=");
        match clause {
            _ if cursor.eat("DEFAULT") => {}
            "COLLATE" => self.collation = Some(cursor.collation()?),
            _ => self.charset = Some(Collation::of_charset(&cursor.name()?)?),
        }
        Ok(true)
    }

    pub fn chosen(self) -> Result<Option<Collation>> {
        if let (Some(charset), Some(collation)) = (self.charset, self.collation)
            && charset.charset_name() != collation.charset_name()
        {
            return Err(Code::CollationMismatch.error(format!(
                "COLLATION '{}' is not valid for CHARACTER SET '{}'",
                collation.name(),
                charset.charset_name()
            )));
        }
        Ok(self.collation.or(self.charset))
    }
}

/// From after a database's name to the end of the statement.
pub(in crate::sql::syntax) fn database_options(cursor: &mut Cursor) -> Result<DatabaseOptions> {
    let mut clauses = CollationClauses::default();
    while !cursor.is_done() {
        cursor.eat("DEFAULT");
        cursor.refuse_any(&["READ ONLY"])?;
        if !clauses.read(cursor)? {
            cursor.expect("ENCRYPTION")?;
            no_encryption(cursor)?;
        }
    }
    Ok(DatabaseOptions { collation: clauses.chosen()? })
}

fn no_encryption(cursor: &mut Cursor) -> Result<()> {
    cursor.eat("=");
    let is_off = cursor.name()?.eq_ignore_ascii_case("N");
    if is_off { Ok(()) } else { Err(SqlError::unsupported("ENCRYPTION")) }
}

/// In `ALTER TABLE` a comma ends them; elsewhere it may stand between two.
pub(super) fn table_options(cursor: &mut Cursor, spans_commas: bool) -> Result<TableOptions> {
    let mut options = TableOptions::default();
    let mut clauses = CollationClauses::default();
    loop {
        cursor.refuse_any(&["TABLESPACE", "DATA DIRECTORY", "INDEX DIRECTORY", "UNION"])?;
        cursor.eat("DEFAULT");
        if !clauses.read(cursor)? && !table_option(cursor, &mut options)? {
            return Ok(TableOptions { collation: clauses.chosen()?, ..options });
        }
        if spans_commas {
            cursor.eat(",");
        }
    }
}

fn table_option(cursor: &mut Cursor, options: &mut TableOptions) -> Result<bool> {
    let known = ["WITHOUT ROWID", "STRICT", "AUTO_INCREMENT", "COMMENT", "ENGINE", "ENCRYPTION"];
    let Some(option) = cursor.eat_any(&known).or_else(|| cursor.eat_any(IGNORED_OPTIONS)) else {
        return Ok(false);
    };
    cursor.eat("=");
    match option {
        "WITHOUT ROWID" => options.without_rowid = true,
        "STRICT" => options.strict = true,
        "AUTO_INCREMENT" => options.next_key = Some(cursor.number()?),
        "COMMENT" => options.comment = Some(cursor.string()?),
        "ENCRYPTION" => no_encryption(cursor)?,
        "ENGINE" => {
            let engine = cursor.name()?;
            if !ENGINES.iter().any(|known| known.eq_ignore_ascii_case(&engine)) {
                return Err(SqlError::unsupported(format!("the storage engine '{engine}'")));
            }
        }
        _ if cursor.is_done() => return Err(cursor.expected("a value")),
        _ => cursor.skip(),
    }
    Ok(true)
}

/// These say how MySQL is to make a change, and not what the change is.
pub(super) fn skip_algorithm_and_lock(cursor: &mut Cursor) -> Result<()> {
    while cursor.eat_any(&["ALGORITHM", "LOCK"]).is_some() {
        cursor.eat("=");
        cursor.name()?;
    }
    Ok(())
}
