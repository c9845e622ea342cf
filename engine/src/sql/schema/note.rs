//! What a MySQL definition says that SQLite's has no syntax for.
//!
//! It is kept as JSON in a comment inside the statement that SQLite stores. So it replicates,
//! follows a column through a rename, and leaves a file that any SQLite can read.

use std::ops::Not;

use serde::{Deserialize, Serialize};

use super::{Origin, Partitioning};
use crate::sql::error::{Code, Result};
use crate::sql::syntax::{Cursor, NOTE_START};
use crate::sql::types::Collation;

#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Note {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    pub data_type: Option<String>,
    #[serde(skip_serializing_if = "Not::not")]
    pub unsigned: bool,
    /// The column's values were adjusted to its type by MySQL's rules. Those of format 1 were not.
    #[serde(skip_serializing_if = "Not::not")]
    pub adjusted: bool,
    /// MySQL's name for the collation of a column, or for the default one of a table or a database.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub collation: Option<String>,
    /// A default of `CURRENT_TIMESTAMP`. An older note has the client's text of any computed default here,
    /// which had SQLite's meaning.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub default: Option<String>,
    #[serde(skip_serializing_if = "Not::not")]
    pub on_update_now: bool,
    /// The column counts, though it is not the rowid.
    #[serde(skip_serializing_if = "Not::not")]
    pub auto_increment: bool,
    #[serde(skip_serializing_if = "Not::not")]
    pub not_null: bool,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub comment: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub partitioning: Option<Partitioning>,
    /// What follows `REFERENCES`, in a check that stands for a foreign key into another database.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub parent: Option<String>,
    /// The source of a check, an index expression, a view, a trigger, or a column's default or value.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<Origin>,
    /// The length of a key's part.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prefix: Option<u32>,
    #[serde(skip_serializing_if = "Not::not")]
    pub fulltext: bool,
    /// The index was made for a foreign key, or the names of the view's columns are its query's.
    #[serde(skip_serializing_if = "Not::not")]
    pub implicit: bool,
    /// The check is not enforced, the index is invisible, or the view's source no longer binds.
    #[serde(skip_serializing_if = "Not::not")]
    pub inactive: bool,
    /// The view says `SQL SECURITY INVOKER`.
    #[serde(skip_serializing_if = "Not::not")]
    pub invoker: bool,
    /// The columns of a view, under the names that its query gives them.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub columns: Vec<Note>,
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

    pub fn of_source(source: &Option<Origin>) -> Note {
        Note { source: source.clone(), ..Note::default() }
    }

    pub fn collation(&self) -> Result<Option<Collation>> {
        self.collation.as_deref().map(Collation::stored).transpose()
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
