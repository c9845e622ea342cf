//! The text files that users write.

use std::fs;
use std::path::Path;

use understudy::config::decode_text;

/// Reads a text file in any encoding that the engine accepts for a config. Errors name the file.
pub(crate) fn read_text(path: &Path) -> Result<String, String> {
    let bytes = fs::read(path).map_err(|error| format!("{}: {error}", path.display()))?;
    decode_text(&bytes).map_err(|error| format!("{}: {error}", path.display()))
}
