//! `understudy import`: an SQLite file becomes a database, page for page.

use std::fmt::Display;
use std::fs::File;
use std::io::{Read, Seek};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use rusqlite::ErrorCode;
use rusqlite::config::DbConfig;
use rusqlite::{Connection, OpenFlags, OptionalExtension};

use super::directories::{hand_to_owner, local_path};
use super::progress::CopyProgressBar;
use super::target::NodeArguments;
use super::{Outcome, block_on};
use crate::admin::Import;
use crate::host::Host;
use crate::sql::{check_timeless, register_functions};
use crate::store::{PAGE_BYTES, TRAILER_BYTES, check_rows_can_be_found, quote};

const CHUNK_BYTES: u64 = 64 * PAGE_BYTES as u64;
const NOT_A_DATABASE: &str = "it is not an SQLite database file. If it is an SQL script, such as a \
    dump, run it with a MySQL client: `mariadb -h HOST -u root DATABASE < FILE`";

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// An SQLite database, which is only read
    file: PathBuf,
    #[command(flatten)]
    target: NodeArguments,
    /// The name of the new database [default: the file's, without its extension]
    #[arg(long, value_name = "NAME")]
    database: Option<String>,
    /// Import into the directory of a single server that is not running, instead of into ADDR
    #[arg(long, value_name = "DIR", value_parser = local_path, conflicts_with = "address")]
    data_dir: Option<PathBuf>,
}

pub(super) fn run(Arguments { file, target, database, data_dir }: Arguments) -> Outcome {
    let stem = || file.file_stem().unwrap_or_default().to_string_lossy().into_owned();
    let database = database.unwrap_or_else(stem);
    let import = Import::new(&database)?;
    let mut pages =
        rewrite(&file).map_err(|error| format!("cannot import {}: {error}", file.display()))?;
    let total_bytes = pages.metadata()?.len();
    let progress = CopyProgressBar::new();
    let mut next_chunk = || {
        let mut chunk = Vec::new();
        pages.by_ref().take(CHUNK_BYTES).read_to_end(&mut chunk)?;
        progress.show_bytes("import", pages.stream_position()?, total_bytes);
        Ok(Some(chunk).filter(|chunk| !chunk.is_empty()))
    };
    let mut chunks = std::iter::from_fn(|| next_chunk().transpose());
    let (address, config) = target.resolve()?;
    block_on(async {
        let host = Host::real_with_readers(config.storage.readable_by);
        let imported = match &data_dir {
            Some(directory) => import.run_at_rest(&host, &config, directory, chunks).await,
            None => import.run(&host, &config, &address, &mut chunks).await,
        };
        data_dir.as_deref().map(hand_to_owner).transpose()?;
        Ok(imported?)
    })?;
    drop(progress);
    println!("{} is now the database {database}.", file.display());
    Ok(())
}

/// Checks the SQLite file at `path`, and returns a consistent copy of it with the store's page size and room
/// for the store's page trailers. The copy has no name, so it disappears when the handle is closed.
pub fn rewrite(path: &Path) -> Outcome<File> {
    // For a missing file this gives a better error than SQLite, which only says that it cannot open it. Also,
    // SQLite cannot mistake an absolute path for a URI.
    let path = path.canonicalize()?;
    let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI;
    let source = Connection::open_with_flags(&path, flags)?;
    let first = |sql| source.query_row(sql, [], |row| row.get::<_, String>(0)).optional();
    let other_module = "SELECT name FROM sqlite_master WHERE type = 'table' AND rootpage = 0
                        AND replace(sql, ' ', '') NOT LIKE '%USINGfts5(%'";
    let other_module = first(other_module).map_err(|error| match error.sqlite_error_code() {
        Some(ErrorCode::NotADatabase) => NOT_A_DATABASE.to_owned(),
        _ => error.to_string(),
    });
    if let Some(table) = other_module? {
        return Err(format!(
            "{table} is a virtual table, and only fts5 ones replicate; drop it from a copy"
        )
        .into());
    }
    if let Some(encoding) = first("PRAGMA encoding")?.filter(|encoding| encoding != "UTF-8") {
        return Err(format!(
            "its text is {encoding}; make a UTF-8 copy with `sqlite3 OLD .dump | sqlite3 NEW`"
        )
        .into());
    }
    check_tables(&source)?;
    if let Some(damage) = first("PRAGMA integrity_check(1)")?.filter(|verdict| verdict != "ok") {
        return Err(format!("it is damaged: {damage}").into());
    }
    let copy = tempfile::NamedTempFile::new()?;
    let escaped = percent_encode(copy.path().as_os_str().as_bytes(), NON_ALPHANUMERIC);
    source.pragma_update(None, "page_size", PAGE_BYTES as i64)?;
    // The store never shrinks a file, which a database with `auto_vacuum` would do.
    source.pragma_update(None, "auto_vacuum", "NONE")?;
    // Unlike a plain `VACUUM`, this keeps every rowid.
    source.execute("VACUUM INTO ?1", [format!("file:{escaped}?reserve={TRAILER_BYTES}")])?;
    let mut file = copy.into_file();
    let mut header = [0; 21];
    file.read_exact(&mut header)?;
    if header[16..] != [(PAGE_BYTES >> 8) as u8, 0, 1, 1, TRAILER_BYTES as u8] {
        return Err("its pages reserve space for an extension, such as encryption".into());
    }
    file.rewind()?;
    Ok(file)
}

/// Refuses a table that the server could hold, but not read, write or replicate.
fn check_tables(source: &Connection) -> Outcome {
    // SQLite only looks these functions up here, and never calls them.
    register_functions(source, &(std::sync::Arc::new(<[u8; 16]>::default) as _))?;
    check_rows_can_be_found(source)?;
    let mut definitions = source.prepare(
        "SELECT tbl_name, sql FROM sqlite_schema WHERE type IN ('table', 'index') AND rootpage > 0 AND sql NOT NULL",
    )?;
    // Triggers are left out of the check, because one that does not work can be dropped after the import.
    source.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_TRIGGER, false)?;
    source.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_FKEY, false)?;
    for definition in definitions.query_map([], |row| <(String, String)>::try_from(row))? {
        let (table, sql) = definition?;
        let refuse = |cause: &dyn Display| format!("the table {table} would not work: {cause}");
        check_timeless(&sql).map_err(|error| refuse(&error.message))?;
        if !table.starts_with("sqlite_") {
            // To compile this, SQLite needs every function and collation that the table names.
            let insert = format!("INSERT INTO {} DEFAULT VALUES", quote(&table));
            source.prepare(&insert).map_err(|error| refuse(&error))?;
        }
    }
    Ok(())
}
