//! The SQLite file that every `import` step brings in.

use std::io::Read;
use std::sync::OnceLock;

use rusqlite::Connection;

/// The file has this one table, with an index, and its ids count from 1.
pub(crate) const IMPORTED_TABLE: &str = "items";
pub(crate) const IMPORTED_ROWS: usize = 300;
/// The command sends 64 pages at a time. With two, a small file still makes many records.
const CHUNK_BYTES: usize = 2 * 4096;

static PAGES: OnceLock<Vec<u8>> = OnceLock::new();

/// Has the command's own code rewrite a real file, once in a process. That happens on a thread of
/// its own and before a run begins, so that no run differs by having been the first.
pub(super) fn prepare() {
    let make = || rewritten().expect("a small SQLite file can be made in the temporary directory");
    PAGES.get_or_init(|| std::thread::spawn(make).join().expect("the file was made"));
}

pub(crate) fn imported_chunks() -> impl Iterator<Item = std::io::Result<Vec<u8>>> {
    let pages = PAGES.get().expect("the file is prepared before a run that imports it");
    pages.chunks(CHUNK_BYTES).map(|chunk| Ok(chunk.to_vec()))
}

fn rewritten() -> Result<Vec<u8>, Box<dyn std::error::Error>> {
    let file = tempfile::NamedTempFile::new()?;
    Connection::open(file.path())?.execute_batch(&format!(
        "PRAGMA synchronous = OFF;
         CREATE TABLE {IMPORTED_TABLE} (id INTEGER PRIMARY KEY, code INT UNIQUE, body TEXT);
         WITH RECURSIVE ids (id) AS (SELECT 1 UNION SELECT id + 1 FROM ids LIMIT {IMPORTED_ROWS})
         INSERT INTO {IMPORTED_TABLE} SELECT id, id * 7 % 1009, printf('%0100d', id) FROM ids"
    ))?;
    let mut pages = Vec::new();
    let rewritten = understudy::cli::rewrite_for_import(file.path());
    rewritten.map_err(|error| error.to_string())?.read_to_end(&mut pages)?;
    Ok(pages)
}
