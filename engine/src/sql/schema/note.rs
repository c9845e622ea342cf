//! What a MySQL definition says that SQLite's has no syntax for.
//!
//! It is kept as JSON in a comment inside the `CREATE TABLE` that SQLite stores. So it replicates,
//! follows a column through a rename, and leaves a file that any SQLite can read.

use serde::{Deserialize, Serialize};

use super::cursor::Cursor;
use super::lexer::NOTE_START;
use super::partitioning::Partitioning;
use crate::sql::error::{Code, Result};

#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Note {
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    pub data_type: Option<String>,
    /// A computed default, as the client wrote it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub default: Option<String>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub on_update_now: bool,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub comment: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub partitioning: Option<Partitioning>,
}

impl Note {
    /// The note that comes next, or an empty one.
    pub fn read(cursor: &mut Cursor) -> Result<Note> {
        let damaged =
            |error| Code::Other.error(format!("a note in the schema is damaged: {error}"));
        cursor
            .note()
            .map_or(Ok(Note::default()), |json| serde_json::from_slice(json).map_err(damaged))
    }

    /// With a space before it, or nothing if there is nothing to say.
    pub fn comment_sql(&self) -> String {
        if *self == Note::default() {
            return String::new();
        }
        // An escaped slash cannot end the comment.
        let json = serde_json::to_string(self).expect("a note is plain data").replace('/', "\\/");
        format!(" {NOTE_START}{json}*/")
    }
}
