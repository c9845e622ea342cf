//! Whether a node takes writes of its own.

use serde::Serialize;

use super::Mesh;
use crate::notices::Notice;
use crate::store::StoreError;

/// Whether this node takes writes, or why not. Within one process, the state only moves down this list.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Intake {
    #[default]
    Active,
    Draining,
    Removed,
    Stopped,
}

impl Mesh {
    pub fn check_intake(&self) -> Result<(), StoreError> {
        let reason = match self.intake.get() {
            Intake::Active => return Ok(()),
            Intake::Draining => "this node is draining; write to another, or restart it",
            Intake::Removed => {
                "this node was removed from the mesh; write to another, or restart it"
            }
            Intake::Stopped => Notice::Stopping.phrase(),
        };
        Err(StoreError::ReadOnly(reason.into()))
    }

    pub(super) fn close_intake(&self, reason: Intake) {
        self.intake.update(|intake| *intake = reason.max(*intake));
    }
}
