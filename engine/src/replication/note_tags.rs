//! The notes that the ways of replicating attach to records. The tags are stored, and are listed
//! together so that no two ways take the same one.

use crate::log::NoteTag;

/// What a cross-cluster master knows of a task.
pub(super) const TASK_NOTE: NoteTag = NoteTag::new(0x80);
/// The operation that a mesh node merged, as it travels between peers.
pub(super) const MESH_ENTRY_NOTE: NoteTag = NoteTag::new(0x90);
