//! What a record carries beside its rows: settings that commit with them, and notes about them.
//!
//! Remarks are framed like changes, and follow them. [`Changes::iter`] passes over both kinds.

use super::Changes;
use super::change::{FIRST_NOTE, SETTING, put_entry};
use super::codec::{DecodeError, Input, put_counted};

/// Identifies the kind of a note. A reader that does not know the tag ignores the note.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct NoteTag(u8);

impl NoteTag {
    /// Panics if `tag` is below `FIRST_NOTE`, because the lower tags belong to changes and settings.
    pub const fn new(tag: u8) -> NoteTag {
        assert!(tag >= FIRST_NOTE, "that tag is not a note's");
        NoteTag(tag)
    }
}

/// Encoded remarks, ready to follow a record's changes.
#[derive(Clone, Debug, Default)]
pub(crate) struct Remarks(Vec<u8>);

impl Remarks {
    pub fn note(&mut self, tag: NoteTag, bytes: &[u8]) {
        put_entry(&mut self.0, tag.0, |output| output.extend_from_slice(bytes));
    }

    /// An empty value removes the setting.
    pub fn setting(&mut self, key: &str, value: &str) {
        put_entry(&mut self.0, SETTING, |output| {
            put_counted(output, key.as_bytes());
            put_counted(output, value.as_bytes());
        });
    }

    pub fn as_changes(&self) -> Changes<'_> {
        Changes::new(&self.0)
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl<'a> Changes<'a> {
    /// The first note with `tag`.
    pub fn note(self, tag: NoteTag) -> Option<&'a [u8]> {
        self.notes(tag).next()
    }

    pub fn notes(self, tag: NoteTag) -> impl Iterator<Item = &'a [u8]> {
        self.entries().flatten().filter(move |entry| entry.0 == tag.0).map(|(_, fields)| fields)
    }

    /// Each key and value, in order.
    pub fn settings(self) -> impl Iterator<Item = Result<(&'a str, &'a str), DecodeError>> {
        self.entries().filter(|entry| !matches!(entry, Ok((tag, _)) if *tag != SETTING)).map(
            |entry| {
                let mut fields = Input(entry?.1);
                Ok((fields.text()?, fields.text()?))
            },
        )
    }

    /// Appends the changes to `output` without their remarks, which apply only to the log that they came
    /// from.
    pub fn copy_bare(self, output: &mut Vec<u8>) -> Result<(), DecodeError> {
        for entry in self.entries() {
            let (tag, fields) = entry?;
            if tag != SETTING && tag < FIRST_NOTE {
                put_entry(output, tag, |output| output.extend_from_slice(fields));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::log::Change;

    #[test]
    fn remarks_come_back_and_stay_out_of_the_changes() {
        let mut bare = Vec::new();
        let mut remarks = Remarks::default();
        Change::ClearCounters.encode_into(&mut bare);
        remarks.note(NoteTag::new(FIRST_NOTE), b"note");
        remarks.setting("key", "value");
        let bytes = [&bare, remarks.as_bytes()].concat();
        let changes = Changes::new(&bytes);

        assert_eq!(changes.iter().collect::<Vec<_>>(), [Ok(Change::ClearCounters)]);
        assert_eq!(changes.note(NoteTag::new(FIRST_NOTE)), Some(&b"note"[..]));
        assert_eq!(changes.settings().collect::<Vec<_>>(), [Ok(("key", "value"))]);
        let mut copied = Vec::new();
        changes.copy_bare(&mut copied).unwrap();
        assert_eq!(copied, bare);
    }
}
