//! The SQLite file that every `import` step brings in.

use std::io::Read;
use std::sync::OnceLock;

use rusqlite::Connection;

/// The file has this one table, with an index, and its ids count from 1.
pub(crate) const IMPORTED_TABLE: &str = "items";
pub(crate) const IMPORTED_ROWS: usize = 300;
/// The size of the chunks in which the file is sent. The real command sends 64 pages at a time. With two
/// pages, even a small file makes many records.
const CHUNK_BYTES: usize = 2 * 4096;

static PAGES: OnceLock<Vec<u8>> = OnceLock::new();

/// Builds the file's pages, once in each process, by letting the command's own code rewrite a real file.
/// That happens on a separate thread and before the run begins, so that the first run does not differ from
/// later ones.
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
