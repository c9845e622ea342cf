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

impl Cursor<'_> {
    /// From after a database's name to the end of the statement.
    pub fn database_options(&mut self) -> Result<DatabaseOptions> {
        let mut clauses = CollationClauses::default();
        while !self.is_done() {
            self.eat("DEFAULT");
            self.refuse_any(&["READ ONLY"])?;
            if !clauses.read(self)? {
                self.expect("ENCRYPTION")?;
                self.no_encryption()?;
            }
        }
        Ok(DatabaseOptions { collation: clauses.chosen()? })
    }

    fn no_encryption(&mut self) -> Result<()> {
        self.eat("=");
        let is_off = self.name()?.eq_ignore_ascii_case("N");
        if is_off { Ok(()) } else { Err(SqlError::unsupported("ENCRYPTION")) }
    }

    /// In `ALTER TABLE` a comma ends them; elsewhere it may stand between two.
    pub(super) fn table_options(&mut self, spans_commas: bool) -> Result<TableOptions> {
        let mut options = TableOptions::default();
        let mut clauses = CollationClauses::default();
        loop {
            self.refuse_any(&["TABLESPACE", "DATA DIRECTORY", "INDEX DIRECTORY", "UNION"])?;
            self.eat("DEFAULT");
            if !clauses.read(self)? && !self.table_option(&mut options)? {
                return Ok(TableOptions { collation: clauses.chosen()?, ..options });
            }
            if spans_commas {
                self.eat(",");
            }
        }
    }

    fn table_option(&mut self, options: &mut TableOptions) -> Result<bool> {
        let known =
            ["WITHOUT ROWID", "STRICT", "AUTO_INCREMENT", "COMMENT", "ENGINE", "ENCRYPTION"];
        let Some(option) = self.eat_any(&known).or_else(|| self.eat_any(IGNORED_OPTIONS)) else {
            return Ok(false);
        };
        self.eat("=");
        match option {
            "WITHOUT ROWID" => options.without_rowid = true,
            "STRICT" => options.strict = true,
            "AUTO_INCREMENT" => options.next_key = Some(self.number()?),
            "COMMENT" => options.comment = Some(self.string()?),
            "ENCRYPTION" => self.no_encryption()?,
            "ENGINE" => {
                let engine = self.name()?;
                if !ENGINES.iter().any(|known| known.eq_ignore_ascii_case(&engine)) {
                    return Err(SqlError::unsupported(format!("the storage engine '{engine}'")));
                }
            }
            _ if self.is_done() => return Err(self.expected("a value")),
            _ => self.skip(),
        }
        Ok(true)
    }

    /// These say how MySQL is to make a change, and not what the change is.
    pub(super) fn skip_algorithm_and_lock(&mut self) -> Result<()> {
        while self.eat_any(&["ALGORITHM", "LOCK"]).is_some() {
            self.eat("=");
            self.name()?;
        }
        Ok(())
    }
}
